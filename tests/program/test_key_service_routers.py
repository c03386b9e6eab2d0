"""The key service's side towards its routers: callers that hang up, their TLS, and their certificates' dates."""
import contextlib
import os
import shutil
import signal
import socket
import urllib.error

import pytest

from harness import configure, run, wait_until
from nodes import HTTP, metrics, reload, shimmed, start_daemon, status
from pki_tools import OpenSSL
from routers import Router, Sites, remove_section, service
from wireguard import Site


@pytest.fixture
def sites(make_lab):
    return Sites(make_lab("--key-service"))


@contextlib.contextmanager
def stopped(daemon):
    """What a caller does meanwhile has all happened when the daemon looks."""
    daemon.send_signal(signal.SIGSTOP)
    wait_until(lambda: open(f"/proc/{daemon.pid}/stat").read().rpartition(")")[2].split()[0] == "T")
    try:
        yield
    finally:
        daemon.send_signal(signal.SIGCONT)


def request_for(key, headers=""):
    return f"GET /api/v1/keys/router-a/dec_keys?key_ID={key['key_ID']} HTTP/1.1\r\nHost: bob\r\n{headers}\r\n".encode()


def test_a_reply_that_cannot_arrive_costs_no_key(sites):
    lab, b = sites.start().lab, sites.b
    keys = sites.a.draw(number=2)
    for requests, abort in [(request_for(keys[0]), False), (request_for(keys[0], "Connection: close\r\n"), False),
                            (request_for(keys[0]) + request_for(keys[1]), False), (request_for(keys[0]), True)]:
        b.get("/capabilities")
        with stopped(sites.bob):
            b.http.sock.sendall(requests)
            b.http.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([abort]) * 4 + bytes(4))
            b.http.close()
        wait_until(lambda: service(lab.bob)["connections"] == 0)
        assert service(lab.bob)["waiting"] == 2

    # A caller that ends only its own direction has its key, and so has one that aborts after reading.
    b.get("/capabilities")
    with stopped(sites.bob):
        b.http.sock.sendall(request_for(keys[0]))
        socket.socket.shutdown(b.http.sock, socket.SHUT_WR)
    assert keys[0]["key"].encode() in b.http.sock.recv(4096)
    b.http.close()
    assert b.fetch(keys[1:]) == keys[1:]
    b.http.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1]) * 4 + bytes(4))
    b.http.close()
    wait_until(lambda: service(lab.bob)["connections"] == 0)
    assert service(lab.bob)["waiting"] == 0
    assert all(b.refusal(*b.claim([key])).startswith("400") for key in keys)

    # The keys of a draw are wiped at the far node, where they would take up room until their lifetime ends.
    b.get("/capabilities")
    with stopped(sites.bob):
        b.send("router-a/enc_keys?number=5")
        b.http.close()
    wait_until(lambda: service(lab.bob)["abandoned"] == 1 and service(lab.alice)["waiting"] == 0)


def test_a_caller_that_ends_its_direction_reads_and_aborts_gets_no_key_twice(sites):
    lab, b = sites.start().lab, sites.b
    keys = sites.a.draw(number=5)
    for key in keys:
        b.get("/capabilities")
        with stopped(sites.bob):
            b.http.sock.sendall(request_for(key))
            socket.socket.shutdown(b.http.sock, socket.SHUT_WR)
            b.http.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes([1]) * 4 + bytes(4))
            b.http.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 0)
        assert key["key"].encode() in b.http.sock.recv(4096)
        b.http.close()
    wait_until(lambda: service(lab.bob)["connections"] == 0)
    assert all(b.refusal(*b.claim([key])).startswith("400") for key in keys)


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="network namespaces take root and ip")
def test_classical_tls_is_for_attached_networks(sites, spawn):
    lab, folder, node, router = sites.lab, sites.a.folder, Site(spawn, 1), Site(spawn, 2)
    node.run(f"ip link add wire type veth peer name wire netns {router.holder.pid}")
    for number, site in (1, node), (2, router):
        for command in ("link set lo up", f"address add {site.outer}/24 dev wire", "link set wire up",
                        f"address add 2001:db8::{number}/64 dev wire nodad"):
            site.run(f"ip {command}")
    for address in "198.51.100.7/32", "203.0.113.7/32", "2001:db8:1::7/128":
        router.run(f"ip address add {address} dev lo")
    for route in "198.51.100.0/24 via 192.0.2.2", "default dev wire", "2001:db8:1::/64 via 2001:db8::2":
        node.run(f"ip route add {route}")
    configure(lab.alice, "key_service", listen="[::]:8443")
    alice = start_daemon(lab, lab.alice, prefix=node.prefix)
    by_certificate = f"-cert {folder}/cert.pem -key {folder}/key.pem"

    def call(source, flags=by_certificate + " -groups X25519", command=("openssl",)):
        """Gives the HTTP status, or what the node's status says of a hop that it has accepted."""
        server = "[2001:db8::1]" if ":" in source else node.outer
        words = f"{' '.join(map(str, command))} s_client -quiet -connect {server}:8443 -bind {source}:0 {flags}"
        code = router.run(words, check=False, input="GET /entropy HTTP/1.0\n\n").stdout.split()[1]
        return service(lab.alice)["saes"][0]["tls"] if code == "200" else code

    assert service(lab.alice)["saes"][0]["tls"] is None
    assert [call(source) for source in (router.outer, "[2001:db8::2]")] == ["classical"] * 2
    assert [call(source) for source in ("198.51.100.7", "203.0.113.7", "[2001:db8:1::7]")] == ["401"] * 3
    assert call("198.51.100.7", by_certificate + " -tls1_2") == "401"
    alice.wait_for_log("198.51.100.7.*classical_tls = yes")
    assert call("198.51.100.7", f"-tls1_2 -psk {(folder / 'psk').read_text()} -psk_identity router-a") == "psk"
    assert call("198.51.100.7", by_certificate, OpenSSL(post_quantum=True).command) == "post-quantum"
    configure(lab.alice, "sae router-a", classical_tls="yes")
    reload(alice)
    assert "changed: [sae router-a]: classical_tls: no -> yes" in alice.log()
    assert call("198.51.100.7") == "classical"
    assert "its TLS is classical: TLSv1.3" in run("status", "-c", lab.alice, status=1).stdout


def health(port):
    try:
        return HTTP.open(f"http://127.0.0.1:{port}/health").status
    except urllib.error.HTTPError as refusal:
        return refusal.code


def test_a_node_is_unhealthy_when_its_router_would_get_no_key(sites):
    lab, port = sites.lab, sites.lab.port + 8
    configure(lab.alice, "node", metrics=port)
    sites.start().exchange()
    wait_until(lambda: health(port) == 200)

    def call_with_certificate(days):
        run("sae", "client", lab.dir / "service", "router-a", "--days", days, "--out", lab.dir / str(days))
        Router(lab, "router-a", sites.a.port, "router-b", "bob", lab.dir / str(days)).get("/capabilities")
    call_with_certificate(1)
    assert health(port) == 503 and "certificate of SAE router-a expires" in status(lab.alice)["reason"]
    sites.alice.wait_for_log(r"warning: the certificate of SAE router-a expires in 2\d h")
    call_with_certificate(20)
    assert health(port) == 200 and status(lab.alice)["reason"] is None
    assert 'muckle_expiry_timestamp_seconds{what="sae_certificate",where="router-a"}' in metrics(port)
    assert "warning: sae_certificate router-a expires" in run("status", "-c", lab.alice).stdout

    for section in "key_service", "sae router-a", "sae router-b":
        remove_section(lab.bob, section)
    reload(sites.bob)
    wait_until(lambda: health(port) == 503)
    assert "router-b" in status(lab.alice)["reason"] and metrics(port)["muckle_healthy"] == "0"


def test_an_expired_certificate_takes_its_keys_with_it(sites):
    lab, later = sites.lab, sites.lab.dir / "later"
    run("sae", "client", lab.dir / "service", "router-a", "--days", 1, "--out", lab.dir / "short")
    lab.start_kme()
    start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice, env=shimmed(clock=2 * 86400, clock_while=later))
    lasting = sites.wait().a.draw()
    short = Router(lab, "router-a", sites.a.port, "router-b", "bob", lab.dir / "short")
    short.draw(number=2)
    sites.b.draw()
    later.touch()
    wait_until(lambda: [service(node)["waiting"] for node in (lab.alice, lab.bob)] == [0, 1])
    assert "expired" in short.refusal("router-b/enc_keys") and "SAE router-a expired" in status(lab.alice)["reason"]
    assert sites.b.fetch(lasting) == lasting and "reload" not in alice.log()


def test_a_purge_wipes_an_sae_s_keys_at_both_sites(sites):
    lab = sites.start().lab
    for name in "router-a", "router-b":
        sites.a.draw(number=2)
        sites.b.draw(number=3)
        assert "wiped 3 keys" in run("sae", "purge", name, "-c", lab.alice).stdout
        assert service(lab.alice)["waiting"] == 0
        wait_until(lambda: service(lab.bob)["waiting"] == 0)
    assert "no such SAE" in run("sae", "purge", "router-A", "-c", lab.alice, status=1).stderr
    sites.exchange()
