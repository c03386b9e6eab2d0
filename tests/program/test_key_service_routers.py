"""The key service's side towards its routers: callers that hang up, their TLS, and their certificates' dates."""
import contextlib
import signal
import socket

import pytest

from harness import wait_until
from routers import Sites, service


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


def test_a_fetch_whose_reply_cannot_arrive_costs_no_key(sites):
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
