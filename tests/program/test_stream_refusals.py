"""Each way for a handshake to fail has its own message, delivers nothing, and leaves `listen` waiting."""
import random
import shutil

import pytest

from harness import configure, run
from network import ALERT, Server, call, read_all, read_frame
from nodes import connect, exchange, listen, renew, shimmed


@pytest.fixture
def refuse(lab, tmp_path):
    """refuse(at_alice, at_bob) runs a handshake in which both ends have data waiting, and checks the two messages."""
    def check(at_alice, at_bob, kme=True, alice_env=None):
        if kme:
            lab.start_kme()
        (tmp_path / "secret").write_text("bob's secret")
        with open(tmp_path / "secret") as secret:
            bob = listen(lab, stdin=secret)
        done = connect(lab, input="alice's secret", status=1, env=alice_env)
        assert at_alice in done.stderr and len(done.stderr.splitlines()) == 1
        bob.wait_for_log(at_bob)
        assert done.stdout == "" and bob.output() == b"" and bob.poll() is None
    return check


def test_wrong_peer(lab):
    lab.alice.write_text(lab.alice.read_text().replace("[peer bob]", "[peer carol]"))
    configure(lab.alice, "peer carol", qkd="off")
    configure(lab.bob, "peer alice", qkd="off")
    bob = listen(lab)
    done = run("connect", "-c", lab.alice, "carol", input="secret", status=1)
    assert "'carol'" in done.stderr and "bob" in done.stderr
    assert bob.wait_for_log("wrong peer").output() == b""


def test_unknown_caller(lab, refuse):
    lab.bob.write_text(lab.bob.read_text().replace("[peer alice]", "[peer carol]"))
    refuse("unknown peer", "'alice'")


def test_untrusted_certificate(lab, make_lab, refuse):
    other = make_lab(name="other")
    for file in "cert.pem", "key.pem":
        shutil.copy(other.dir / "alice" / file, lab.dir / "alice" / file)
    configure(lab.alice, "node", trust=f"{lab.root}, {other.root}", crl=f"../ca/crl.pem, {other.dir}/ca/crl.pem")
    refuse("untrusted certificate", "trusted root")


def test_expired_certificate(lab, refuse):
    renew(lab, "bob", days=1)
    refuse("expired", "expired", alice_env=shimmed(clock=2 * 86400))


def test_revoked_certificate(lab, refuse):
    run("pki", "revoke", "--ca", lab.dir / "ca", "--name", "alice")
    configure(lab.bob, "node", crl=lab.dir / "ca/crl.pem")
    refuse("certificate revoked", "revoked")


def test_differing_qkd_keys(lab, refuse):
    configure(lab.kme, "link west-east", corrupt="yes")
    refuse("QKD keys differ", "QKD keys differ")


def test_empty_kme(lab, refuse):
    configure(lab.kme, "link west-east", rate=1, fill=0)
    refuse("no key", "no QKD key")


def test_unreachable_kme(lab, refuse):
    refuse("is unreachable", "no QKD key", kme=False)


def test_kme_with_the_wrong_certificate(lab, make_lab, refuse):
    configure(lab.alice, "kme", ca=make_lab(name="other").dir / "kme/server-ca.pem")
    refuse("certificate", "no QKD key")


def test_suite_mismatch(lab, refuse):
    configure(lab.bob, "peer alice", kem="ML-KEM-1024")
    refuse("suite mismatch", "ML-KEM-768")


def test_a_daemon_refuses_connect_before_it_fetches_a_key(lab):
    lab.start_kme()
    configure(lab.bob, "peer alice", address=None)
    bob = lab.spawn("daemon", "-c", lab.bob).wait_for_port(lab.port)
    assert "refused" in connect(lab, status=1).stderr
    bob.wait_for_log("'muckle connect' talks to 'muckle listen'")
    assert '"kme_requests": 0' in run("status", "-c", lab.bob, "--json", status=1).stdout


@pytest.mark.parametrize("serve, message", [
    (read_all, "the peer did not complete the handshake within 3s"),
    (lambda connection: (connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n"), read_all(connection)), "Muckle"),
])
def test_silent_or_garbled_responder(lab, serve, message):
    lab.start_kme()
    configure(lab.alice, "node", handshake_timeout="3s")
    with Server(serve) as server:
        done = connect(lab, "--address", server.address, status=1)
    assert message in done.stderr and done.stdout == ""


def test_listen_outlasts_silence_and_garbage(lab):
    lab.start_kme()
    configure(lab.bob, "node", handshake_timeout="3s")
    bob = listen(lab)
    with call(lab.port) as silent, call(lab.port) as garbled:
        # Much more than bob reads before he gives up, so his alert must outrun the reset that a close would send.
        garbled.sendall(b"GET " + random.randbytes(200000))
        assert read_frame(garbled)[0] == ALERT and read_all(garbled) == b""
        assert read_frame(silent)[0] == ALERT
    bob.wait_for_log("did not complete the handshake within 3s").wait_for_log("Muckle")
    with call(lab.port):
        exchange(lab, listener=bob)


@pytest.mark.parametrize("code", [13, 22, 23, 26])
def test_a_forged_alert_causes_no_second_try(lab, code):
    lab.start_kme()
    configure(lab.alice, "peer bob", qkd="preferred", kem="ML-KEM-768, ML-KEM-512")

    def refuse_all(connection):
        read_frame(connection)
        connection.sendall(bytes([ALERT, 0, 0, 1, code]))
    with Server(refuse_all) as server:
        assert "refused the handshake" in connect(lab, "--address", server.address, status=1).stderr
        assert len(server.connections) == 1
