"""muckle lab: what it writes, and what it leaves alone."""
import os
import resource
import shlex
import signal

import pytest


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_layout_and_private_modes(lab):
    for name in "root.pem", "kme.conf", "alice/muckle.conf", "alice/cert.pem", "bob/muckle.conf", "bob/cert.pem":
        assert (lab.dir / name).is_file()
    assert f"listen = 127.0.0.1:{lab.port}\n" in lab.bob.read_text()
    assert "key_file = keys/bob.key\n" in lab.alice.read_text()
    assert "rate" not in lab.kme.read_text()
    secrets = [path for path, content in files_of(lab.dir).items() if b"PRIVATE KEY" in content]
    assert len(secrets) == 6 and all(path.stat().st_mode & 0o777 == 0o600 for path in secrets)


def test_printed_commands_survive_a_shell(make_lab):
    lab = make_lab(name="it's a lab; $HOME")
    commands = [shlex.split(line) for line in lab.printed.stdout.splitlines() if line.startswith("  ")]
    assert [words[1:] for words in commands[:3]] == [
        ["kme", "-c", str(lab.kme)], ["listen", "-c", str(lab.bob)], ["connect", "-c", str(lab.alice), "bob"]]


@pytest.mark.parametrize("flags, alice, bob", [
    ([], "ML-KEM-768 + X25519", "ML-KEM-768 + X25519"),
    (["--kem", "hqc-128", "--bob-key", "frodokem-640-shake"], "HQC-1 + X25519", "FrodoKEM-640-SHAKE + X25519"),
    (["--plain", "--alice-key", "ML-KEM-1024", "--classical-kem", "NONE"], "ML-KEM-1024", "ML-KEM-768"),
    (["--mode", "signature", "--alice-key", "ml-dsa-44"], "ML-DSA-44 + Ed25519", "ML-DSA-87 + Ed25519"),
    (["--mode=psk", "--certs=known", "--classical-kem=p-384"], "ML-KEM-768 + X25519", "ML-KEM-768 + X25519"),
    (["--certs", "intermediate", "--rekey", "0.5"], "ML-KEM-768 + X25519", "ML-KEM-768 + X25519"),
])
def test_choices_pass_the_check(muckle, make_lab, flags, alice, bob):
    lab = make_lab(*flags)
    for node, keys in (lab.alice, alice), (lab.bob, bob):
        assert f"certificate: {keys}; verified" in muckle("check", "--strict", "-c", node).stdout


def test_a_moved_hub_gets_keys_through_its_relays(muckle, make_lab, spawn):
    lab = make_lab("--nodes", 4, "--relays", 2, "--key-rate", "2kbit/s", "--mode", "psk")
    assert lab.kme.read_text().count("rate = 2 kbit/s\n") == 3
    moved = lab.dir.rename(lab.dir.with_name("moved"))
    assert len({(moved / "bob" / f"{name}.psk").read_text() for name in ("alice", "node3", "node4")}) == 3
    assert (moved / "bob/node4.psk").read_text() == (moved / "node4/bob.psk").read_text()
    spawn("kme", "-c", moved / "kme.conf").wait_for_port(lab.port + 4).wait_for_port(lab.port + 5)
    assert muckle("qkd", "get", "-c", moved / "node4/muckle.conf", "bob").stdout
    assert "peer node4: connects to us" in muckle("check", "--strict", "-c", moved / "bob/muckle.conf").stdout


def test_nothing_is_overwritten(muckle, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    muckle("lab", tmp_path)
    before = files_of(tmp_path)
    assert "already exists" in muckle("lab", tmp_path, status=1).stderr
    assert files_of(tmp_path) == before and before[tmp_path / "notes.txt"] == b"mine"


def test_a_failed_lab_takes_only_its_own_files_away(muckle, tmp_path):
    def allow_only_small_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (16000, 16000))
    (tmp_path / "notes.txt").write_text("mine")
    assert "File too large" in muckle("lab", tmp_path, status=1, preexec_fn=allow_only_small_files).stderr
    assert os.listdir(tmp_path) == ["notes.txt"]


@pytest.mark.parametrize("flags, message", [
    (["--kem", "kyber"], "choose one of: ML-KEM-512"),
    (["--kem", "X25519"], "cannot be the post-quantum KEM"),
    (["--bob-key", "ML-DSA-87"], "cannot be a long-term KEM"),
    (["--mode", "signature", "--bob-key", "HQC-1"], "choose one of: ML-DSA-44"),
    (["--mode", "tls"], "not one of: kem, signature, psk"),
    (["--port", "65527"], "the most is 65526"),
    (["--port", "1", "--port", "2"], "--port is given twice"),
    (["--rekey", "soon"], "is not a duration"),
    (["--rekey", "--plain"], "--rekey needs a value"),
    (["--plain=yes"], "--plain takes no value"),
])
def test_a_wrong_call_writes_nothing(muckle, tmp_path, flags, message):
    assert message in muckle("lab", tmp_path / "lab", *flags, status=2).stderr
    assert not os.listdir(tmp_path)


def test_options_that_do_not_go_together_are_a_wrong_call(muckle, tmp_path):
    assert "hybrid certificate" in muckle("lab", tmp_path / "lab", "--plain", "--kem", "HQC-1", status=2).stderr
    assert not list(tmp_path.glob("lab/*"))
