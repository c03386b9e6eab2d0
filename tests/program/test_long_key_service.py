"""The key service over time and under load."""
import contextlib
import socket
import sys
import threading

import pytest

from harness import MUCKLE, PATIENCE, SOURCE, configure, run, wait_until
from nodes import configure_both, key_files, start_daemon, wait_for_stages
from routers import Router, Sites, far_sae, service

sys.path.append(str(SOURCE / "bench"))
import key_service as benchmark  # noqa: E402


@pytest.fixture
def sites(make_lab):
    return Sites(make_lab("--key-service"))


def test_slow_clients_are_let_go(sites):
    a = sites.start().a
    a.draw()
    address = "127.0.0.1", a.port
    silent = socket.create_connection(address, timeout=PATIENCE)
    halfway, deaf = (a.context.wrap_socket(socket.create_connection(address, timeout=PATIENCE),
                                           server_hostname="127.0.0.1") for _ in range(2))
    halfway.sendall(b"GET /capabilities HTTP/1.1\r\n")
    deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    deaf.sendall(b"GET /api/v1/keys/router-b/enc_keys?number=128&size=4096 HTTP/1.1\r\nHost: alice\r\n\r\n" * 16 +
                 b"GET /entropy?minentropy=4096 HTTP/1.1\r\nHost: alice\r\n\r\n" * 5000)
    sites.exchange()
    assert silent.recv(1) == b"" and halfway.recv(1) == b""
    wait_until(lambda: service(sites.lab.alice)["connections"] == 1)
    sites.alice.wait_for_log("the TLS handshake took over 10 s")
    sites.exchange()


def test_a_crowd_of_handshakes_stops_no_rekey_and_no_withdrawal(sites):
    lab, done = sites.lab, threading.Event()
    configure_both(lab, rekey="200ms", max_key_age="5s")
    sites.start()

    def call_again_and_again():
        while not done.is_set():
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", sites.a.port), PATIENCE) as raw:
                sites.a.context.wrap_socket(raw, server_hostname="127.0.0.1").close()
    threads = [threading.Thread(target=call_again_and_again) for _ in range(16)]
    try:
        for thread in threads:
            thread.start()
        wait_for_stages(lab.alice, 5)
        sites.exchange()
        sites.kme.stop()
        wait_until(lambda: not key_files(lab)[0].exists(), "the withdrawal")
        wait_until(lambda: not far_sae(lab.alice, "router-b")["ready"])
        assert sites.a.refusal("router-b/enc_keys").startswith("503")
        sites.alice.stop(status=0)
    finally:
        done.set()
        for thread in threads:
            thread.join()


def test_the_suites_with_certificates_that_skip_recommends(sites):
    lab, folder = sites.lab, sites.lab.dir / "rsa"
    start_daemon(lab, lab.bob)
    run("sae", "server", folder, "--host", "127.0.0.1", "--rsa")
    run("sae", "client", folder, "router-a")
    configure(lab.alice, "key_service", certificate=folder / "server.pem", key=folder / "server.key",
              client_ca=folder / "ca.pem", crl=folder / "crl.pem")
    start_daemon(lab, lab.alice)
    assert sites.b.curl("/entropy", "--tls-max", "1.2", "--ciphers", "ECDHE-ECDSA-AES256-GCM-SHA384")["randomStr"]
    (lab.dir / "service-ca.pem").write_text((folder / "ca.pem").read_text())
    router = Router(lab, "router-a", sites.a.port, "router-b", "bob", folder / "router-a")
    assert router.curl("/entropy", "--tls-max", "1.2", "--ciphers", "AES256-SHA256")["randomStr"]


def test_the_benchmark_runs_and_memory_stays_level():
    report = benchmark.measure(MUCKLE, rounds=1, many=100_000, link_bits=200_000, link_batches=1)
    assert all(value > 0 for kind in ("single", "batches") for row in report[kind].values() for value in row.values())
    assert all(rate > 0 for rate in report["slow_link"].values())
    assert report["daemons_megabytes"][-1] - report["daemons_megabytes"][1] < 2
