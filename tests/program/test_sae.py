"""muckle sae, and what muckle check says of a key service."""
import re

import pytest
from cryptography import x509

from harness import SOURCE, configure, run
from nodes import reload, start_daemon
from pki_tools import OpenSSL
from routers import Router, remove_section


@pytest.fixture
def lab(make_lab):
    return make_lab("--key-service")


def test_the_printed_section_serves_the_certificates_that_were_made(lab):
    folder, port = lab.dir / "own ca", lab.port + 8
    remove_section(lab.alice, "key_service")
    section = run("sae", "server", folder, "--host", "127.0.0.1", "--host", "kme.example").stdout
    lab.alice.write_text(lab.alice.read_text() + section.replace(":8443", f":{port}"))
    (lab.dir / "service-ca.pem").write_text((folder / "ca.pem").read_text())
    configure(lab.alice, "sae router-a", certificate_name="edge 1/a")
    routers = []
    for name in "first", "second", "third":
        run("sae", "client", folder, "edge 1/a", "--out", folder / name)
        routers.append(Router(lab, "router-a", port, "router-b", "bob", folder / name))
    assert {path.stat().st_mode & 0o077 for path in (folder / "ca.key", folder / "first/key.pem")} == {0}
    report = run("check", "-c", lab.alice).stdout
    assert "sae router-a: by certificate or PSK; shares keys with router-b at bob" in report

    for name in "first", "second", "first":
        run("sae", "revoke", folder, folder / name / "cert.pem")
    assert len(x509.load_pem_x509_crl((folder / "crl.pem").read_bytes())) == 2
    alice = start_daemon(lab, lab.alice)
    assert [router.ask("/capabilities")[0] for router in routers] == [401, 401, 200]
    assert Router(lab, "router-a", port, "router-b", "bob").refusal("/capabilities").startswith("401 no valid client")

    for name in "server.pem", "server.key":
        (folder / name).unlink()
    run("sae", "server", folder, "--host", "127.0.0.1", "--days", 3)
    assert re.search(r"server.pem expires on .*; renew it", run("check", "-c", lab.alice).stderr)
    reload(alice)
    fresh = routers[2].again()
    assert fresh.get("/capabilities") == routers[2].get("/capabilities")
    assert fresh.http.sock.getpeercert()["serialNumber"] != routers[2].http.sock.getpeercert()["serialNumber"]


def test_wrong_calls_change_nothing(lab):
    folder = lab.dir / "service"
    before = {path: path.read_bytes() for path in lab.dir.rglob("*") if path.is_file()}
    for words, status, message in [
            (("server", folder, "--host", "a"), 1, "never overwritten"),
            (("server", lab.dir / "new", "--host", "a:1"), 2, "with no port"),
            (("client", folder, "x", "--out", lab.dir / "router-a"), 1, "never overwritten"),
            (("client", folder, "../x"), 2, "give --out"),
            (("client", lab.dir / "none", "x"), 1, "muckle sae server"),
            (("psk", lab.dir / "router-a/psk"), 1, "exists"),
            (("revoke", folder, lab.dir / "alice/sae-cert.pem"), 1, "did not issue"),
            (("revoke", folder, folder / "ca.pem"), 1, "did not issue")]:
        assert message in run("sae", *words, status=status).stderr
    assert before == {path: path.read_bytes() for path in lab.dir.rglob("*") if path.is_file()}


def test_check_names_the_line_and_the_mend(lab):
    good = lab.alice.read_text()
    for name, content in ("short", "abcd"), ("words", "correct horse battery staple"):
        (lab.alice.parent / name).write_text(content)
        (lab.alice.parent / name).chmod(0o600)
    for section, settings, message in [
            ("sae router-a", {"allow": "router-B"}, "did you mean 'router-b'"),
            ("sae router-a", {"allow": "router-a"}, "only SAEs that are at a peer"),
            ("sae router-a", {"allow": None}, "say where 'router-a' is"),
            ("sae router-a", {"peer": "bob"}, "remove one of the two"),
            ("sae router-b", {"peer": "bop"}, "did you mean 'bob'"),
            ("sae router-a", {"psk_file": "short"}, "has 2 bytes"),
            ("sae router-a", {"psk_file": "words"}, "psk_format = text"),
            ("sae other", {"allow": "router-b", "certificate_name": "router-a"}, "give each its own"),
            ("sae " + "x" * 101, {"peer": "bob"}, "cannot be an ID"),
            ("key_service", {"system_id": "site*"}, "as a pattern"),
            ("peer bob", {"system_id": "site[1"}, "as a pattern"),
            ("peer bob", {"system_id": "site?"}, "as a pattern"),
            ("key_service", {"certificate": None, "key": None}, "set 'certificate'"),
            ("key_service", {"key": "../router-a/key.pem"}, "does not match"),
            ("key_service", {"crl": "../service-ca.pem"}, "found no CRL"),
            ("key_service", {"listen": f"127.0.0.1:{lab.port + 1}"}, "in use")]:
        lab.alice.write_text(good)
        configure(lab.alice, section, **settings)
        assert re.search(rf"muckle.conf:\d+: .*{message}", run("check", "-c", lab.alice, status=1).stderr)
    lab.alice.write_text(good)
    assert run("check", "-c", lab.alice).stderr == ""
    run("sae", "server", lab.dir / "other", "--host", "other")
    configure(lab.alice, "key_service", crl="../other/crl.pem")
    assert "accepted only with its CRL" in run("check", "-c", lab.alice, status=1).stderr
    configure(lab.alice, "key_service", crl="../other/crl.pem, none")
    assert "no CA in 'client_ca' signed this" in run("check", "-c", lab.alice).stderr


def test_the_page_lists_every_setting():
    table = (SOURCE / "src/config/key_service.c").read_text()
    names = re.findall(r"\{ (?:SERVICE|SAE)\((\w+),", table)
    assert len(names) > 15
    assert [name for name in names if f"`{name}`" not in (SOURCE / "docs/key-service-reference.md").read_text()] == []


def test_the_hop_can_be_post_quantum(lab):
    start_daemon(lab, lab.alice)
    router = Router(lab, "router-a", lab.port + 6, "router-b", "bob")
    printed = router.by_psk("/entropy", "-groups", "X25519MLKEM768", command=OpenSSL(post_quantum=True).command)
    assert "randomStr" in printed[0] and "X25519MLKEM768" in printed[1]


def test_the_systems_rules_for_tls_hold(lab, monkeypatch):
    rules = lab.dir / "openssl.cnf"
    rules.write_text("openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nMinProtocol = TLSv1.3\n"
                     "CipherString = DEFAULT:!kDHE:!kDHEPSK:!aDSS\n")
    with monkeypatch.context() as patch:
        patch.setenv("OPENSSL_CONF", str(rules))
        start_daemon(lab, lab.alice)
    router = Router(lab, "router-a", lab.port + 6, "router-b", "bob")
    assert "randomStr" in router.by_psk("/entropy")[0]
    assert router.by_psk("/entropy", "-tls1_2")[0] == ""
