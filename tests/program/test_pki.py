"""muckle pki, as an operator uses it."""
import datetime
import os
import pty
import re
import select
import shutil
import termios

import pytest

import harness
from pki_tools import Site, blocks, der, pki, private

STORED = harness.SOURCE / "tests/stored/v1/pki"


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def shown(path, field):
    return re.findall(rf"^  {field} +(.*)", pki("show", path).stdout, re.M)


def days_left(path):
    until = datetime.datetime.fromisoformat(shown(path, "until")[0].replace(" UTC", "+00:00"))
    return round((until - datetime.datetime.now(datetime.timezone.utc)) / datetime.timedelta(days=1))


def test_a_new_chain_verifies_for_its_name_and_key_alone(site):
    assert "valid for 'alice'" in site.verify(site.chain, "--name", "Alice", "--key", site.key).stdout
    assert shown(site.chain, "signature") == ["Ed25519", "ML-DSA-87"] * 2
    assert "is for 'alice', not for 'bob'" in site.verify(site.chain, "--name", "bob", status=1).stderr
    assert "does not match" in site.verify(site.node("bob"), "--key", site.key, status=1).stderr
    assert "is not trusted" in Site(site.dir / "other").verify(site.chain, status=1).stderr


def test_keys_are_private_and_nothing_but_a_chain_is_overwritten(site):
    kept = {path: path.read_bytes() for path in (site.key, site.public, site.trust, site.ca / "key.pem")}
    for path in site.key, site.root / "key.pem", site.ca / "key.pem":
        assert path.stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in pki("keygen", site.key, status=1).stderr
    assert "never overwritten" in pki("keygen", site.dir / "alice", status=1).stderr
    assert not (site.dir / "alice").exists()
    assert "never overwritten" in pki("root", site.root, status=1).stderr
    for path in kept:
        assert "is kept" in pki("issue", "--ca", site.ca, "--name", "alice", site.public, "-o", path, status=1).stderr
    assert kept == {path: path.read_bytes() for path in kept}

    pki("issue", "--ca", site.ca, "--name", "alice", "-", "-o", site.chain, "--days", 9, input=site.public.read_text())
    assert days_left(site.chain) == 9


def test_a_refused_issue_changes_nothing(site):
    chain, listed = site.chain.read_bytes(), pki("list", "--ca", site.ca).stdout
    issue = "issue", "--ca", site.ca, "--name", "bob", site.public, "-o"
    assert "other than a certificate of 'bob'" in pki(*issue, site.chain, status=1).stderr
    pki(*issue, "/proc/no/folder", status=1)
    assert (chain, listed) == (site.chain.read_bytes(), pki("list", "--ca", site.ca).stdout)


def test_verify_says_when_no_crl_covers_the_leaf(site):
    for folder, covered in (site.root, False), (site.ca, True):
        verdict = pki("verify", "--trust", site.trust, "--crl", folder / "crl.pem", site.chain).stdout
        assert ("no CRL of its CA" not in verdict) == covered


def test_no_certificate_outlasts_its_issuer(tmp_path):
    assert days_left(Site(tmp_path, "--days", 20).chain) == 20


@pytest.mark.parametrize("way", ["file", "name", "serial"])
@pytest.mark.parametrize("role", ["leaf", "intermediate"])
def test_revocation(site, way, role):
    bob = site.node("bob")
    issuer, target = (site.ca, site.chain) if role == "leaf" else (site.root, site.ca / "cert.pem")
    what = {"file": [target],
            "name": ["--name", "ALICE" if role == "leaf" else shown(site.chain, "issuer")[0]],
            "serial": ["--serial", ":".join(re.findall("..", shown(target, "serial")[0].upper()))]}[way]
    assert "revoked 1 certificate" in pki("revoke", "--ca", issuer, *what).stderr
    assert "already revoked" in pki("revoke", "--ca", issuer, *what).stderr
    assert re.search(f"the {role} certificate .* was revoked", site.verify(site.chain, status=1).stderr)
    site.verify(bob, status=0 if role == "leaf" else 1)
    assert re.findall(r"^(\w+)  revoked", pki("list", "--ca", issuer).stdout, re.M) == shown(target, "serial")[:1]


def test_renewing_a_crl_keeps_its_entries_and_its_length(site):
    pki("crl", "--ca", site.ca, "--days", 30)
    pki("revoke", "--ca", site.ca, site.chain)
    pki("crl", "--ca", site.ca)
    assert (days_left(site.ca / "crl.pem"), shown(site.ca / "crl.pem", "number")) == (30, ["4"])
    assert "was revoked" in site.verify(site.chain, status=1).stderr


def test_commands_at_once_lose_no_revocation(site, spawn):
    chains = [site.node(f"node{i}") for i in range(10)]
    commands = [command for chain in chains for command in (("revoke", chain), ("crl",))]
    for process in [spawn("pki", *command, "--ca", site.ca) for command in commands]:
        process.finish()
    assert len(shown(site.ca / "crl.pem", "revoked")) == 10
    assert shown(site.ca / "crl.pem", "number") == ["21"]


def test_a_lost_or_foreign_crl_is_never_started_afresh(site):
    shutil.copy(site.root / "crl.pem", site.ca / "crl.pem")
    assert "restore" in pki("revoke", "--ca", site.ca, site.chain, status=1).stderr
    (site.ca / "crl.pem").unlink()
    assert "restore" in pki("crl", "--ca", site.ca, status=1).stderr
    assert not (site.ca / "crl.pem").exists()


def test_passphrases(tmp_path):
    root, ca = tmp_path / "root", tmp_path / "ca"
    right, wrong = private(tmp_path / "right", "grüne Wiese\r\n"), private(tmp_path / "wrong", "other")
    pki("root", root, "--passphrase-file", right)
    assert pki("show", root).stdout.count("under a passphrase") == 2
    assert "BEGIN PRIVATE" not in (root / "key.pem").read_text()
    assert "--ca-passphrase-file" in pki("intermediate", ca, "--ca", root, status=1, start_new_session=True).stderr
    assert "wrong passphrase" in pki("intermediate", ca, "--ca", root, "--ca-passphrase-file", wrong, status=1).stderr
    pki("intermediate", ca, "--ca", root, "--ca-passphrase-file", "/dev/stdin", input="grüne Wiese\n")
    assert len(list((root / "issued").iterdir())) == 1


def test_a_passphrase_typed_on_a_terminal_is_not_echoed(tmp_path):
    pid, terminal = pty.fork()
    if pid == 0:
        os.execv(harness.MUCKLE, ["muckle", "pki", "root", str(tmp_path / "root"), "--ask-passphrase"])
    screen = b""
    for prompt, answer in (b"new CA: ", b"sesame\n"), (b"Verifying", b"sesame\n"), (b"offline", b""):
        while prompt not in screen:
            assert select.select([terminal], [], [], harness.PATIENCE)[0], screen
            screen += os.read(terminal, 1024)
        if answer:
            # OpenSSL prompts first, and turns the echo off a moment later.
            harness.wait_until(lambda: not termios.tcgetattr(terminal)[3] & termios.ECHO, "the echo to go off")
            os.write(terminal, answer)
    assert os.waitpid(pid, 0)[1] == 0 and b"sesame" not in screen
    os.close(terminal)
    pki("crl", "--ca", tmp_path / "root", "--passphrase-file", private(tmp_path / "phrase", "sesame"))


def test_show_gives_one_fingerprint_for_a_key_and_no_secret(site):
    assert shown(site.key, "key") == shown(site.public, "key") == shown(site.chain, "key")[:1]
    printed = pki("keygen", site.dir / "new.key").stderr
    assert re.findall(r"with the key (.* \w{48});", printed) == shown(site.dir / "new.pub", "key")
    mixed = private(site.dir / "mixed.pub", blocks(site.public)[0] + blocks(site.dir / "new.pub")[1])
    assert len({shown(path, "key")[0] for path in (site.public, site.dir / "new.pub", mixed)}) == 3
    assert pki("public", site.key).stdout == site.public.read_text()
    printed = pki("show", site.key, site.ca).stdout
    assert printed.startswith(f"{site.key}:\nprivate key\n") and f"\n\n{site.ca}:\n" in printed
    for block in blocks(site.key) + blocks(site.ca / "key.pem"):
        assert der(block)[-8:].hex() not in printed and block.splitlines()[1][-16:] not in printed
    assert "hunter2" not in pki("show", private(site.dir / "secret", "hunter2"), status=1).stderr


def test_mistakes_are_named(site):
    later = private(site.dir / "later.pub", site.public.read_text().replace("version 1", "version 2"))
    two = private(site.dir / "two.pub", site.public.read_text() + pki("public", site.ca / "key.pem").stdout)
    classical = private(site.dir / "classical.pub", blocks(site.public)[1])
    half = private(site.dir / "half.pub", blocks(site.node("hqc", "--algorithm", "HQC-1").with_suffix(".pub"))[0])
    issue = "issue", "--ca", site.ca, "--name"
    for status, text, *args in [
        (2, "choose from ML-KEM-512", "keygen", site.dir / "new.key", "--algorithm", "RSA"),
        (2, "cannot name a node", *issue, "../bob", site.public),
        (2, "nodes only", "intermediate", site.dir / "third", "--ca", site.ca),
        (2, "just one of", "revoke", "--ca", site.ca),
        (2, "unknown option", "root", site.dir / "new", "--passphrase", "sesame"),
        (1, "no public key, but a private key", *issue, "bob", site.key),
        (1, "version 2", *issue, "bob", later),
        (1, "more than one node", *issue, "bob", two),
        (1, "no post-quantum key", *issue, "bob", classical),
        (1, "needs its X25519 key", *issue, "bob", half),
        (1, "not the folder of a CA", "list", "--ca", site.dir),
        (1, "no certificate with the name 'bob'", "revoke", "--ca", site.ca, "--name", "bob"),
        (1, "only its issuer", "revoke", "--ca", site.root, site.chain),
        (1, "is empty", "revoke", "--ca", site.ca, os.devnull),
        (1, "larger than the limit", "show", "/dev/zero"),
    ]:
        assert text in pki(*args, status=status).stderr
    (site.ca / "key.pem").chmod(0o644)
    assert "chmod 600" in pki("crl", "--ca", site.ca, status=1).stderr
    (site.ca / "version").write_text("muckle-ca 2\n")
    assert "muckle-ca 2" in pki("crl", "--ca", site.ca, status=1).stderr


def test_stored_files_still_open(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    root, ca = tmp_path / "root", tmp_path / "ca"
    for path in root / "key.pem", ca / "key.pem":
        path.chmod(0o600)
    verify = "verify", "--trust", root / "cert.pem", "--crl", root / "crl.pem", "--crl", ca / "crl.pem"
    for name in "ml-kem", "ml-dsa", "hqc", "frodokem", "plain":
        pki(*verify, "--name", name, "--key", tmp_path / f"{name}.key", tmp_path / f"{name}.pem")
    assert "was revoked" in pki(*verify, tmp_path / "revoked.pem", status=1).stderr

    pki("issue", "--ca", ca, "--name", "again", tmp_path / "ml-kem.pub", "-o", tmp_path / "again.pem")
    pki("revoke", "--ca", ca, "--name", "hqc")
    pki(*verify, "--key", tmp_path / "ml-kem.key", tmp_path / "again.pem")
    assert len(shown(ca / "crl.pem", "revoked")) == 2
    pki("revoke", "--ca", root, ca / "cert.pem", "--passphrase-file", private(tmp_path / "phrase", "sample"))
    assert "was revoked" in pki(*verify, tmp_path / "again.pem", status=1).stderr
