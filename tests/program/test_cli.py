"""What holds for every command: help, wrong calls and exit statuses."""
import base64
import re

import pytest

from harness import CRYPTO, every_help


def test_every_command_has_regular_help(muckle):
    commands = dict(every_help())
    assert ("psk",) in commands
    for words, text in commands.items():
        usage, *rest = text.splitlines()
        assert usage.startswith(" ".join(["Usage: muckle", *words]) + " ")
        assert "Options:" in rest and max(map(len, rest)) < 80, text
        assert muckle("help", *words).stdout == muckle(*words, "-h").stdout == text
        assert "--help" in muckle(*words, "--no-such-option", status=2).stderr


def test_version_names_the_crypto_libraries(muckle):
    version = muckle("--version").stdout
    assert re.match(r"muckle \d+\.\d+\.\d+\n.*OpenSSL \d", version)
    assert bool(re.search(r"AWS-LC.* \d", version)) == (CRYPTO == "aws-lc")


@pytest.mark.parametrize("words, message", [
    ([], "Usage: muckle COMMAND"),
    (["pks2"], "unknown command 'pks2'; did you mean"),
    (["spk"], "did you mean 'psk'?"),
    (["a\x1b[2J\nb"], r"'a\x1b[2J\x0ab'"),
    (["psk"], "FILE is missing"),
    (["psk", ""], "FILE: the value is empty"),
    (["psk", "a", "b"], "unexpected argument 'b'"),
    (["qkd", "status", "-ca", "x"], "did you mean '--ca'?"),
    (["check", "-c="], "the value is empty"),
    (["psk", "--hlep"], "did you mean '--help'?"),
])
def test_wrong_calls(muckle, tmp_path, words, message):
    done = muckle(*words, status=2, cwd=tmp_path)
    assert message in done.stderr and done.stdout == ""
    assert not list(tmp_path.iterdir())


def test_output_that_cannot_be_written_is_a_failure(muckle):
    with open("/dev/full", "wb") as full:
        for words in ["--version"], ["psk", "-"]:
            assert "No space left" in muckle(*words, stdout=full, status=1).stderr


def test_psk_is_private_fresh_and_never_overwritten(muckle, tmp_path):
    path = tmp_path / "-pair.psk"
    done = muckle("psk", "--", path.name, cwd=tmp_path)
    first = path.read_text()
    tag, key = first.strip().split(":")
    assert tag == "muckle-psk-v1" and len(base64.b64decode(key)) == 32
    assert path.stat().st_mode & 0o777 == 0o600 and key not in done.stdout + done.stderr
    assert "already exists" in muckle("psk", path, status=1).stderr
    assert path.read_text() == first != muckle("psk", "-").stdout
