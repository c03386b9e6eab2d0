"""muckle check, and with it the loading of every file that a configuration names."""
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from harness import MUCKLE, configure


def line_of(path, start):
    number = next(i for i, line in enumerate(path.read_text().splitlines(), 1) if line.startswith(start))
    return f"{path}:{number}: "


def test_check_changes_nothing(muckle, lab):
    before = set(lab.dir.rglob("*"))
    done = muckle("check", "-c", "muckle.conf", cwd=lab.alice.parent)
    assert f"peer bob: 127.0.0.1:{lab.port}; mode kem; QKD required; rekey 2m, max_key_age 6m" in done.stdout
    assert done.stdout.endswith("\nok\n") and done.stderr == ""
    assert set(lab.dir.rglob("*")) == before


def test_files_as_windows_saves_them(muckle, make_lab):
    lab = make_lab("--mode", "psk", name="my lab \u00e4")
    clean = muckle("check", "-c", lab.alice).stdout
    files = [lab.alice, lab.root, lab.dir / "kme/server-ca.pem", *lab.alice.parent.glob("*.p[es][mk]")]
    texts = {path: path.read_text().replace("\n", "\r\n") for path in files}
    for encoding in "utf-8-sig", "utf-16":
        for path, text in texts.items():
            path.write_bytes(text.encode(encoding))
        assert muckle("check", "-c", lab.alice).stdout == clean


def test_key_and_chain_in_one_file(muckle, lab):
    for section, prefix in ("node", ""), ("kme", "sae-"):
        key, cert = lab.alice.with_name(f"{prefix}key.pem"), lab.alice.with_name(f"{prefix}cert.pem")
        configure(lab.alice, section, key=None)
        assert "private key" in muckle("check", "-c", lab.alice, status=1).stderr
        cert.write_text(key.read_text() + cert.read_text())
        assert f"run: chmod 600 {cert}" in muckle("check", "-c", lab.alice, status=1).stderr
        cert.chmod(0o600)
        muckle("check", "-c", lab.alice)


@pytest.mark.skipif(os.geteuid() != 0, reason="giving files to other users takes root")
def test_a_key_that_root_shares_with_a_service(muckle):
    service = 54321
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        folder = Path(name)
        muckle("lab", folder / "lab")
        # The build folder may be closed to other users.
        as_service = dict(executable=shutil.copy(MUCKLE, folder), user=service, group=service, extra_groups=[])
        conf, key = folder / "lab/alice/muckle.conf", folder / "lab/alice/key.pem"
        for path in [folder, *folder.rglob("*")]:
            os.chown(path, 0 if path == key else service, -1)
        refusal = muckle("check", "-c", conf, status=1, **as_service).stderr
        assert f"{key}: Permission denied; it belongs to root, so let user {service} read it" in refusal
        key.chmod(0o640)
        assert "run: chmod 600" in muckle("check", "-c", conf, status=1).stderr
        os.chown(key, 0, service)
        muckle("check", "-c", conf)
        muckle("check", "-c", conf, **as_service)
        for state_dir, repair in ("/", "choose a folder of the user"), ("/absent/state", "make it for the user"):
            configure(conf, "node", state_dir=state_dir)
            assert repair in muckle("check", "-c", conf, status=1, **as_service).stderr
        for mode in 0o660, 0o644:
            key.chmod(mode)
            assert "run: chmod 640" in muckle("check", "-c", conf, status=1).stderr


def test_listeners_that_can_share_a_port(muckle, lab):
    configure(lab.alice, "node", listen="7000, [2001:db8::1]:7000, 127.0.0.1:7001, 127.0.0.2:7001")
    muckle("check", "-c", lab.alice)


def test_a_quoted_word_may_look_like_shell_syntax(muckle, lab):
    for command in "sh -c 'cat > key && true'", "echo '>' 2 'a>b' '$HOME;'":
        configure(lab.alice, "peer bob", key_command=command)
        muckle("check", "-c", lab.alice)


def test_mistakes_name_their_line(muckle, lab):
    clean = lab.alice.read_text()
    with open(lab.dir / "huge", "wb") as huge:
        huge.truncate(1 << 34)
    for section, setting, value, message in [
        ("node", "certificate", "absent.pem", "absent.pem: No such file"),
        ("node", "key", "absent.pem", "absent.pem: No such file"),
        ("node", "key", "../bob/key.pem", "bob/key.pem"),
        ("node", "trust", "muckle.conf", "expected a certificate"),
        ("node", "trust", "../huge", "larger than the limit"),
        ("node", "crl", "/dev/zero", "larger than the limit"),
        ("node", "state_dir", "cert.pem/state", "cert.pem is not a folder"),
        ("kme", "url", "kme.example", "https://"),
        ("kme", "ca", "absent.pem", "No such file"),
        ("kme", "key", "absent.pem", "No such file"),
        ("kme", "passphrase_file", "absent", "No such file"),
        ("kme", "pin", "sha256//short", "pin"),
        ("peer bob", "kem", "ML-KEM-769", "ML-KEM-768"),
        ("peer bob", "mode", "tls", "signature"),
        ("peer bob", "aead", "AES", "AES-256-GCM"),
        ("peer bob", "known_certificates", "absent.pem", "No such file"),
        ("peer bob", "key_file", "./key.pem", "is in use by 'key' on line"),
        ("peer bob", "key_file", "../ca", "is a folder"),
        ("peer bob", "key_command", "./cert.pem", "is not executable"),
        ("peer bob", "key_command", "no-such-program", "no program 'no-such-program' on PATH"),
    ]:
        lab.alice.write_text(clean)
        configure(lab.alice, section, **{setting: value})
        error = muckle("check", "-c", lab.alice, status=1).stderr
        blamed = "certificate = cert.pem" if value == "../bob/key.pem" else f"{setting} = {value}"
        assert line_of(lab.alice, blamed) in error and message in error


def test_a_psk_that_is_open_empty_short_or_missing(muckle, make_lab):
    lab = make_lab("--mode", "psk")
    psk = lab.alice.with_name("bob.psk")
    for spoil, message in [
        (lambda: psk.chmod(0o604), "run: chmod 600"),
        (lambda: (psk.chmod(0o600), psk.write_text("")), "the PSK is empty"),
        (lambda: psk.write_text("c2hvcnQ=\n"), "too short"),
        (psk.unlink, "No such file"),
        (lambda: configure(lab.alice, "peer bob", psk_file=None), "has mode psk, but no PSK"),
    ]:
        spoil()
        assert message in muckle("check", "-c", lab.alice, status=1).stderr


def test_mode_psk_without_qkd_needs_no_other_file(muckle, tmp_path):
    muckle("psk", tmp_path / "pair.psk")
    conf = tmp_path / "muckle.conf"
    conf.write_text("[node]\nname = a\nlisten = 7000\n[peer b]\nmode = PSK\npsk_file = pair.psk\nqkd = off\n")
    assert "peer b: connects to us" in muckle("check", "--strict", "-c", conf).stdout


def test_own_chain_is_verified(muckle, make_lab):
    lab, other = make_lab(), make_lab(name="other")
    configure(lab.alice, "node", trust=other.root, crl=None)
    assert "--own-root" in muckle("check", "-c", lab.alice, status=1).stderr
    muckle("check", "-c", lab.alice, "--own-root", lab.root)
    configure(lab.bob, "node", crl="../ca/crl.pem")
    muckle("check", "-c", lab.bob)
    muckle("pki", "revoke", "--ca", lab.dir / "ca", "--name", "bob")
    assert "revoked" in muckle("check", "-c", lab.bob, status=1).stderr


def test_near_expiry_is_a_warning(muckle, lab):
    configure(lab.alice, "node", crl="../ca/crl.pem")
    assert "certificate" not in muckle("check", "-c", lab.alice, "--warn-days", 3649).stderr
    done = muckle("check", "-c", lab.alice, "--warn-days", 3651)
    for what in "certificate 'alice'", "certificate 'Lab CA'", "certificate 'Lab root'", "CRL of 'Lab CA'":
        assert f"{what} expires soon" in done.stderr
    assert done.stdout.endswith("ok, with 4 warnings\n")
    muckle("check", "-c", lab.alice, "--warn-days", 3651, "--strict", status=1)


def test_what_nobody_can_reach_is_a_warning(muckle, lab):
    configure(lab.alice, "node", listen=None)
    configure(lab.alice, "peer bob", address=None)
    configure(lab.alice, "service web", address=80, allow="bib")
    warnings = muckle("check", "-c", lab.alice).stderr
    for message in "neither end can connect", "no peer can reach this service", "did you mean 'bob'?":
        assert message in warnings


@pytest.mark.parametrize("path, message", [("absent.conf", "No such file"), (".", "Is a directory"),
                                           ("/dev/zero", "larger than the limit"), (shutil.which("sh"), "not text")])
def test_what_is_no_configuration(muckle, path, message):
    assert message in muckle("check", "-c", path, status=1).stderr
