"""muckle demo: what it prints is what happened, and it leaves nothing behind."""
import os
import re
import signal

import pytest

KEMS = ["ML-KEM-512", "ML-KEM-768", "ML-KEM-1024", "HQC-1", "HQC-3", "HQC-5",
        "FrodoKEM-640-SHAKE", "FrodoKEM-976-SHAKE", "FrodoKEM-1344-SHAKE"]


def numbers(pattern, text):
    return [int(found.replace(",", "")) for found in re.findall(pattern, text)]


@pytest.mark.parametrize("mode, kem", [*(("kem", kem) for kem in KEMS), ("signature", KEMS[1]), ("psk", KEMS[3])])
def test_demo(muckle, tmp_path, mode, kem):
    done = muckle("demo", "--mode", mode, "--kem", kem.lower(), cwd=tmp_path, env={**os.environ, "TMPDIR": "."})
    text = done.stdout
    assert done.stderr == "" and not os.listdir(tmp_path)
    assert max(map(len, text.splitlines())) < 80 and text.isascii() and "\x1b" not in text

    text, scene = text.split("\n6. ")
    assert re.findall(r"QKD\s+key\s+\w{8}\s+of\s+(\w)", scene) == ["a", "b"]
    assert re.search(r"alice ([0-9a-f]{16}) = bob \1", scene)[1] not in text
    assert len(refusals := re.findall(r"refused +(.*?)(?:\n   impostor|\Z)", scene, re.S)) == 2
    assert all("'a'" in refusal for refusal in refusals)

    keys = re.findall(r"alice ([0-9a-f]{16}) = bob \1", text)
    assert len(set(keys)) == 3
    messages, (first, later, resumed) = numbers(r"- ([\d,]+) bytes -", text), numbers(r", ([\d,]+) bytes,", text)
    assert sum(messages) == first
    if mode == "kem":
        assert "".join(re.findall(r"[<>](?=-|\|)", text)) == "><<>><><"
    if mode != "psk":
        chains = numbers(r"certificate -+ ([\d,]+)", text)
        assert len(chains) == 2 and first - 0.9 * sum(chains) > later > resumed

    secrets = re.findall(r"secrets +(.*?)\n   key", text, re.S)
    assert all(f"X25519, {kem}" in line for line in secrets)
    assert [("QKD key" in line, "state" in line) for line in secrets] == [(True, False), (True, True), (False, False)]
    assert re.findall(r"refused +([\w ]+):", text) == ["authentication failed", "QKD keys differ"]
    assert re.search(r"router-a ([0-9a-f]{16}) = router-b \1", text)[1] not in keys


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_on_disk(spawn, tmp_path, how):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    demo = spawn("demo", "--kem", KEMS[-1], env={**os.environ, "TMPDIR": str(scratch)},
                 preexec_fn=lambda: signal.signal(how, signal.SIG_DFL))
    while not os.listdir(scratch) and demo.poll() is None:
        pass  # the folder lives for a few milliseconds, so a sleep would miss it
    assert demo.stop(how).returncode in (-how, 0)
    assert not os.listdir(scratch)


def test_no_place_for_the_lab(muckle, tmp_path):
    assert "set TMPDIR" in muckle("demo", env={**os.environ, "TMPDIR": str(tmp_path / "absent")}, status=1).stderr
