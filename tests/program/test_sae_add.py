"""muckle sae add, list and remove: a router in one command, all or nothing."""
import os
import re
import shutil
import socket
import subprocess

import pytest
from cryptography import x509

from harness import configure, run
from nodes import start_daemon, status
from routers import Router
from sites import make_pair


@pytest.fixture
def alice(lab):
    return make_pair(lab, qkd=False)[0]


def sae(node, *words, **options):
    return run("sae", *words, "-c", node.config, **options)


def router_of(lab, node, printed):
    """From nothing but what the command has printed."""
    sheet = dict(re.findall(r"(?m)^    (\S.*?)  +(\S.*)$", printed))
    shutil.copy(node.dir / "sae/ca.pem", lab.dir / "service-ca.pem")
    folder = shutil.copytree(os.path.dirname(sheet.get("certificate") or sheet["PSK"].split(" in ")[1]),
                             lab.dir / f"router-{len(list(lab.dir.iterdir()))}")
    router = object.__new__(Router)
    router.port, router.folder, router.name = int(sheet["server"].rpartition(":")[2]), folder, sheet.get("PSK identity")
    return router if router.name else Router(lab, None, router.port, None, None, folder)


def test_routers_come_and_go_while_the_daemon_runs(lab, alice):
    start_daemon(lab, alice.config)
    first = router_of(lab, alice, sae(alice, "add", "router-a", "--allow", "b1@bob", "--listen", lab.port + 6).stdout)
    assert first.get("/capabilities")["remoteSystemID"] == ["bob"]
    odd = "../it's #1@x"
    printed = sae(alice, "add", odd, "--psk", "--allow", "b1@BOB", "--allow", "b 2;@@bob", "--allow", "b1@BOB").stdout
    skip = router_of(lab, alice, printed)
    assert "randomStr" in skip.by_psk("/entropy")[0] and (skip.folder / "psk").read_text()[:16] not in printed
    for _ in range(2):
        sae(alice, "add", "router-a", "--allow", "b3@bob", "--listen", lab.port + 6, "--host", "127.0.0.1")
    assert sae(alice, "list").stdout.splitlines() == [
        "router-a: by certificate; shares keys with b1 at bob, b3 at bob", "b1: at bob",
        f"{odd}: by certificate or PSK; shares keys with b 2;@ at bob, b1 at bob", "b 2;@: at bob", "b3: at bob"]
    assert run("check", "-c", alice.config).stderr == "" and first.get("/capabilities")

    sae(alice, "remove", "router-a")
    assert first.refusal("/capabilities").startswith("401") and not (alice.dir / "sae/router-a").exists()
    assert [line.split(": ")[0] for line in sae(alice, "list").stdout.splitlines()] == ["b1", odd, "b 2;@"]
    second = router_of(lab, alice, sae(alice, "add", "router-a", "--allow", "b1@bob").stdout)
    assert second.get("/capabilities") and "revoked" in first.again().refusal("/capabilities")
    sae(alice, "remove", "b 2;@")
    assert "randomStr" in skip.by_psk("/entropy")[0]
    sae(alice, "remove", odd)
    sae(alice, "add", odd, "--psk", "--allow", "b1@bob")
    assert skip.by_psk("/entropy")[0] == ""


def test_a_refused_add_changes_nothing(lab, alice):
    def refused(*words, message, status=1):
        before = {path: content for path, content in alice.files().items() if "state" not in path.parent.name}
        assert message in sae(alice, *words, status=status).stderr
        assert before == {path: content for path, content in alice.files().items() if "state" not in path.parent.name}

    start_daemon(lab, alice.config)
    with socket.create_server(("127.0.0.1", lab.port + 6)):
        for flags in (), ("--psk",):
            refused("add", "a", "--allow", "b@bob", "--listen", lab.port + 6, *flags, message="nothing was changed")
    assert not status(alice.config)["reload_failed"]
    refused("add", "a" * 65, "--allow", "b@bob", "--listen", lab.port + 6, message="at most 64", status=2)
    sae(alice, "add", "a", "--allow", "b@bob", "--listen", lab.port + 6)
    refused("add", "c", "--allow", "d", message="router-b@bob", status=2)
    for words, message in [(("c", "--allow", "d@bop"), "did you mean 'bob'"), (("c", "--allow", "a@bob"), "this node"),
                           (("c", "--allow", "c@bob"), "this node"), (("b", "--allow", "d@bob"), "add it there"),
                           (("A", "--allow", "b@bob"), "letter case"), (("c", "--allow", "d]\n[x@bob"), "cannot be"),
                           (("a", "--allow", "b@bob", "--psk"), "is here already"),
                           (("c", "--allow", "b@bob", "--listen", lab.port + 7), "listens elsewhere"),
                           (("c", "--allow", "b@bob", "--host", "kme.example"), "does not name"),
                           (("c", "--allow", "b@bob", "--rsa"), "no RSA key")]:
        refused("add", *words, message=message)
    refused("remove", "aa", message="did you mean 'a'")
    run("sae", "client", alice.dir / "sae", "c")
    run("sae", "revoke", alice.dir / "sae", "--name", "c")
    refused("add", "c", "--allow", "b@bob", message="revoked")


def test_it_needs_no_option_and_takes_a_file_as_windows_saves_it(alice):
    alice.config.write_bytes(alice.config.read_text().rstrip().replace("\n", "\r\n").encode("utf-16"))
    printed = sae(alice, "add", "ca.pem", "--allow", "router-b@bob").stdout
    names = x509.load_pem_x509_certificate((alice.dir / "sae/server.pem").read_bytes()).extensions
    hosts = [str(name.value) for name in names.get_extension_for_class(x509.SubjectAlternativeName).value]
    assert re.findall(r"https://(\S+):8443", printed) == hosts and "127.0.0.1" in hosts
    assert "muckle sae add router-b --allow ca.pem@alice" in printed.replace("'", "")
    assert "sae ca.pem: by certificate" in run("check", "-c", alice.config).stdout


def test_with_a_ca_elsewhere_it_writes_the_sections_alone(lab, alice):
    run("sae", "server", folder := lab.dir / "ca elsewhere", "--host", "127.0.0.1")
    configure(alice.config, "key_service", listen=lab.port + 6, certificate=folder / "server.pem",
              key=folder / "server.key", client_ca=folder / "ca.pem", crl=folder / "crl.pem")
    assert f"{folder}/a/cert.pem" in sae(alice, "add", "a", "--allow", "b@bob").stdout
    (folder / "ca.key").unlink()
    assert "common name 'c'" in sae(alice, "add", "c", "--allow", "b@bob").stdout
    assert "copy it back" in run("sae", "client", folder, "c", status=1).stderr
    assert "have its CA revoke" in sae(alice, "remove", "c").stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="giving files away takes root")
def test_the_daemons_user_can_read_its_secrets_and_no_other(lab, alice):
    os.chown(alice.dir / "alice.key", 65534, 65534)
    sae(alice, "add", "a", "--allow", "b@bob", "--listen", lab.port + 6, umask=0o077)
    sae(alice, "add", "c", "--allow", "b@bob", "--psk", umask=0o077)
    readable = subprocess.run(["find", ".", "-type", "f", "-readable"], cwd=alice.dir / "sae", user=65534, group=65534,
                              extra_groups=[], capture_output=True, text=True).stdout.split()
    assert {name for name in readable if "issued" not in name} == {
        "./ca.pem", "./crl.pem", "./server.pem", "./server.key", "./c/psk"}
