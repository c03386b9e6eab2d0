"""The commands that change a CA's folder: killed, on a full disk, at the same time, and with long CRLs."""
import datetime
import itertools
import resource
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from harness import run
from nodes import shimmed

QUICK = "--algorithm", "ML-DSA-44"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    top = tmp_path_factory.mktemp("cas")
    run("pki", "root", top / "ca", *QUICK)
    run("pki", "keygen", top / "bob.key")
    run("sae", "server", top / "sae", "--host", "a")
    for name, out in ("bob", "first"), ("bob", "second"), ("carol", "third"):
        run("pki", "issue", "--ca", top / "ca", "--name", name, top / "bob.pub", "--out", top / f"{out}.pem")
        run("sae", "client", top / "sae", name, "--out", top / out)
    return top


@pytest.fixture
def top(made, tmp_path):
    return shutil.copytree(made, tmp_path / "top")


def revoked(folder):
    return sorted(entry.serial_number for entry in x509.load_pem_x509_crl((folder / "crl.pem").read_bytes()))


def serials(top, kind, *names):
    paths = [top / (f"{name}.pem" if kind == "ca" else f"{name}/cert.pem") for name in names]
    return sorted(x509.load_pem_x509_certificate(path.read_bytes()).serial_number for path in paths)


def revoke(top, kind, *words, **options):
    return run(*(("pki", "revoke", "--ca") if kind == "ca" else ("sae", "revoke")), top / kind, *words, **options)


def files(top):
    return {str(path.relative_to(top)): path.read_bytes() for path in top.rglob("*") if path.is_file()}


# A command; the private keys that it makes, of which the last comes last; and a command that needs all of its files.
MAKERS = [
    (("pki", "root", "new", *QUICK), ["new/key.pem"], ("pki", "crl", "--ca", "new")),
    (("pki", "keygen", "new.key"), ["new.key"], ("pki", "show", "new.key", "new.pub")),
    (("sae", "server", "new", "--host", "a"), ["new/ca.key", "new/server.key"], ("sae", "client", "new", "x")),
    (("sae", "client", "sae", "new"), ["sae/new/key.pem"], ("sae", "revoke", "sae", "sae/new/cert.pem")),
]


@pytest.mark.parametrize("command, keys, use", MAKERS, ids=[" ".join(row[0][:2]) for row in MAKERS])
def test_a_killed_command_is_whole_or_can_be_run_again(made, tmp_path, command, keys, use):
    for moment in itertools.count(2, 5):
        top = shutil.copytree(made, tmp_path / str(moment))
        done = run(*command, cwd=top, env=shimmed(kill_at=moment), status=None)
        secrets = {name for name, content in files(top).items() if b"PRIVATE" in content} - set(files(made))
        assert secrets <= set(keys)
        if keys[-1] not in secrets:
            run(*command, cwd=top)
        run(*use, cwd=top)
        if done.returncode != -signal.SIGKILL:
            break
    assert done.returncode == 0 and moment > 3


def limit_files():
    """As on a full disk, an empty file can be made, and little can be written."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))


def test_a_full_disk_changes_nothing(top):
    before = files(top)
    for command in (*(row[0] for row in MAKERS), ("pki", "revoke", "--ca", "ca", "--name", "bob"),
                    ("pki", "crl", "--ca", "ca"), ("sae", "revoke", "sae", "--name", "bob"),
                    ("pki", "issue", "--ca", "ca", "--name", "bob", "bob.pub", "--out", "first.pem")):
        assert "cannot write" in run(*command, cwd=top, preexec_fn=limit_files, status=1).stderr
        assert files(top) == before


@pytest.mark.parametrize("kind", ["ca", "sae"])
def test_a_killed_revocation_leaves_the_old_list_or_the_new(top, kind):
    for moment in itertools.count(1):
        done = revoke(top, kind, "--name", "bob", env=shimmed(kill_at=moment), status=None)
        assert revoked(top / kind) in ([], serials(top, kind, "first", "second"))
        if done.returncode != -signal.SIGKILL:
            break
    assert revoked(top / kind) == serials(top, kind, "first", "second")


@pytest.mark.parametrize("kind", ["ca", "sae"])
def test_revocations_at_once_lose_nothing(top, kind):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda name: revoke(top, kind, "--name", name), ["bob", "carol"] * 3))
    assert revoked(top / kind) == serials(top, kind, "first", "second", "third")


@pytest.mark.parametrize("kind", ["ca", "sae"])
def test_revoking_outlasts_the_ca_and_a_damaged_record(top, kind):
    (top / kind / "issued/00.pem").write_text("-----BEGIN CERT")
    assert "00.pem" in revoke(top, kind, "--name", "bob", env=shimmed(clock=40 * 366 * 86400)).stderr
    assert revoked(top / kind) == serials(top, kind, "first", "second")


def test_a_serial_number_needs_only_the_name_of_its_record(top):
    serial, = serials(top, "ca", "third")
    (top / f"ca/issued/{serial:x}.pem").write_text("")
    revoke(top, "ca", "--serial", f"{serial:X}")
    assert revoked(top / "ca") == [serial]


def test_a_long_list_is_carried_over(top):
    ca = x509.load_pem_x509_certificate((top / "sae/ca.pem").read_bytes())
    key = serialization.load_pem_private_key((top / "sae/ca.key").read_bytes(), None)
    day = ca.not_valid_before
    entries = [x509.RevokedCertificateBuilder(serial, day).build() for serial in range(1, 8001)]
    crl = x509.CertificateRevocationListBuilder(ca.subject, day, day + datetime.timedelta(seconds=1), [], entries)
    (top / "sae/crl.pem").write_bytes(crl.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    revoke(top, "sae", top / "third/cert.pem")
    assert revoked(top / "sae") == [*range(1, 8001), *serials(top, "sae", "third")]


@pytest.mark.parametrize("content", [b"", b"words", "another CA's"])
def test_a_bad_list_is_never_replaced_by_a_shorter_one(top, content):
    if isinstance(content, str):
        run("sae", "server", top / "other", "--host", "a")
        content = (top / "other/crl.pem").read_bytes()
    (top / "sae/crl.pem").write_bytes(content)
    assert "restore" in revoke(top, "sae", "--name", "bob", status=1).stderr
    assert (top / "sae/crl.pem").read_bytes() == content
