"""A key manager that gives no key in time, or the same key twice."""
import pytest

from harness import configure
from kme_mock import Mock, key_reply
from nodes import configure_both, connect, exchange, listen, sources, start_daemon, wait_for_peer

EMPTY = 503, '{"message": "no keys"}'


def use(mock, *configs):
    for config in configs:
        configure(config, "kme", url=mock.url, insecure_http="yes", timeout="5m", ca=None, certificate=None, key=None)


@pytest.mark.parametrize("empty_at, alice_timeout", [("alice", "4s"), ("bob", "4s"), ("alice", "10s")])
def test_preferred_goes_without_qkd_before_either_end_gives_up(lab, empty_at, alice_timeout):
    configure_both(lab, qkd="preferred")
    configure(lab.alice, "node", handshake_timeout=alice_timeout)
    configure(lab.bob, "node", handshake_timeout="4s")
    configure(lab.bob, "peer alice", address=None)
    with Mock(EMPTY) as empty, Mock(key_reply()) as stocked:
        use(stocked, lab.alice, lab.bob)
        use(empty, getattr(lab, empty_at))
        daemons = start_daemon(lab, lab.bob), start_daemon(lab, lab.alice)
        for config, daemon in zip((lab.bob, lab.alice), daemons):
            assert "qkd" not in wait_for_peer(config, state="up")["sources"]
            daemon.wait_for_log("WITHOUT QKD")
        assert empty.requests


@pytest.mark.parametrize("flags", [(), ("--resume-qkd",)])
def test_a_key_that_served_a_resumed_stage_does_not_serve_again(lab, flags):
    again, other_bytes = (key_reply("1A1B2C3D-0000-f000-0000-00000000abcd", bytes(range(n, n + 32))) for n in (0, 1))
    with Mock(key_reply(), key_reply(), again, again, other_bytes, status=(404, "")) as kme:
        use(kme, lab.alice, lab.bob)
        exchange(lab)
        assert {"qkd", "resumption"} <= sources(exchange(lab, "--resume-qkd"))
        listen(lab)
        assert "was used before" in connect(lab, *flags, status=1).stderr
