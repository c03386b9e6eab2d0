"""The metrics' port, as an HTTP server."""
import http.client
import socket

from harness import PATIENCE, configure
from nodes import start_daemon


def test_one_connection_serves_many_requests(lab):
    configure(lab.alice, "node", metrics=lab.port + 2)
    daemon = start_daemon(lab, lab.alice)
    client = http.client.HTTPConnection("127.0.0.1", lab.port + 2, timeout=PATIENCE)

    def ask(method, target):
        client.request(method, target)
        reply = client.getresponse()
        assert not reply.will_close
        return reply.status, reply.headers["Content-Type"], reply.read()
    status, kind, page = ask("GET", "/metrics?name=value")
    assert (status, kind) == (200, "text/plain; version=0.0.4; charset=utf-8") and b"\nmuckle_healthy 0\n" in page
    assert ask("HEAD", "/metrics") == (200, kind, b"")
    assert ask("GET", "/")[0] == 404 and ask("POST", "/metrics")[0] == 405
    assert ask("GET", "/key?remoteSystemID=bob")[0] == 404

    # As from nc, which ends its direction before it reads.
    with socket.create_connection(("127.0.0.1", lab.port + 2), timeout=PATIENCE) as plain:
        plain.sendall(b"GET /metrics HTTP/1.1\r\nHost: alice\r\n\r\n" * 2 + b"GET /metrics HTTP/1.0\n\n")
        plain.shutdown(socket.SHUT_WR)
        assert plain.makefile("rb").read().count(b"\nmuckle_healthy 0\n") == 3
    daemon.stop(status=0)
    client.close()
