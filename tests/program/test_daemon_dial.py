"""Finding the peer among several addresses, and ports that must wait for theirs."""
import contextlib
import socket
from pathlib import Path

import pytest

from harness import configure, wait_until
from network import Hosts, Server, black_hole, call, echo, echoes
from nodes import configure_both, fall_asleep, metrics, shimmed, start_daemon, wait_for_peer


@pytest.fixture
def pair(make_lab, tmp_path):
    """A lab without QKD, in which alice calls bob, and her port `lab.local` leads to an echo behind him."""
    lab = make_lab()
    configure_both(lab, qkd="off")
    configure(lab.bob, "peer alice", address=None)
    lab.local, lab.hosts = lab.port + 2, Hosts(tmp_path / "hosts")
    lab.env = shimmed(hosts=lab.hosts.dir)
    with Server(echo) as lab.server:
        configure(lab.alice, "forward web", listen=lab.local, peer="bob")
        configure(lab.bob, "service web", address=lab.server.address, allow="alice")
        yield lab


def forwards(lab):
    with call(lab.local) as connection:
        return echoes(connection)


def was_called(server):
    server.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        server.accept()[0].close()
        return True
    return False


@pytest.mark.parametrize("by_name", [True, False])
def test_addresses_are_raced_and_the_winner_goes_first(pair, by_name):
    pair.hosts.set("bob.test", "127.0.0.2", "127.0.0.1")
    pair.hosts.set("web.test", "127.0.0.2", "127.0.0.1")
    pair.hosts.set("slow.test")
    listed = f"slow.test:1, none.test:1, 127.0.0.2:{pair.port}, 127.0.0.3:{pair.port}, 127.0.0.1:{pair.port}"
    configure(pair.alice, "peer bob", address=f"bob.test:{pair.port}" if by_name else listed)
    configure(pair.bob, "service web", address=f"web.test:{pair.server.port}")
    # Waiting for a share of this would outlast the test's patience.
    for config in pair.alice, pair.bob:
        configure(config, "node", handshake_timeout="10m")
    with black_hole("127.0.0.2", pair.port), black_hole("127.0.0.2", pair.server.port):
        start_daemon(pair, pair.bob, env=pair.env)
        start_daemon(pair, pair.alice, env=pair.env)
        wait_for_peer(pair.alice, state="up", failures=0)
        assert forwards(pair)
    with socket.create_server(("127.0.0.2", pair.port)) as first, \
            socket.create_server(("127.0.0.2", pair.server.port)) as first_service:
        assert forwards(pair) and not was_called(first) and not was_called(first_service)


def test_an_address_that_answers_but_is_not_the_peer_goes_last(pair):
    with Server(lambda connection: None) as one, Server(lambda connection: connection.sendall(bytes(99))) as two:
        configure(pair.alice, "peer bob", address=f"{one.address}, {two.address}, 127.0.0.1:{pair.port}")
        start_daemon(pair, pair.bob)
        start_daemon(pair, pair.alice)
        wait_for_peer(pair.alice, state="up", failures=2)
        assert forwards(pair) and len(one.connections) == len(two.connections) == 1


def test_each_address_is_named_with_its_cause(pair):
    configure(pair.alice, "peer bob", address=f"none.test:1, 127.0.0.1:{pair.port}")
    start_daemon(pair, pair.alice, env=pair.env)
    wait_for_peer(pair.alice, reason=f"cannot find the host 'none.test'.*; cannot connect to 127.0.0.1:{pair.port}: ")


def test_a_link_comes_back_while_the_name_server_hangs(pair):
    pair.hosts.set("bob.test", "127.0.0.1")
    configure(pair.alice, "peer bob", address=f"bob.test:{pair.port}")
    bob = start_daemon(pair, pair.bob)
    start_daemon(pair, pair.alice, env=pair.env)
    wait_for_peer(pair.alice, state="up")
    pair.hosts.set("bob.test")
    bob.stop()
    wait_for_peer(pair.alice, state="down")
    start_daemon(pair, pair.bob)
    wait_for_peer(pair.alice, state="up")


def test_ports_wait_for_their_names(pair):
    pair.hosts.set("forward.test")
    configure(pair.bob, "node", listen=f"bob.test:{pair.port}", metrics=f"bob.test:{pair.port + 3}")
    configure(pair.alice, "forward web", listen=f"forward.test:{pair.local}")
    bob = start_daemon(pair, pair.bob, env=pair.env)
    alice = start_daemon(pair, pair.alice, env=pair.env)
    bob.wait_for_log(f"cannot listen on bob.test:{pair.port}: cannot find the host .*; waiting")
    alice.wait_for_log("still being looked up; waiting")
    assert "listening on" not in bob.log()
    for name in "bob.test", "forward.test":
        pair.hosts.set(name, "127.0.0.1")
    bob.wait_for_log("listening on bob.test", 2)
    alice.wait_for_log("listening on forward.test")
    wait_for_peer(pair.alice, state="up")
    assert forwards(pair) and metrics(pair.port + 3)


def test_an_unanswered_call_counts_towards_the_pause(pair, tmp_path):
    """Whole pauses would add up to more than the test's patience."""
    def calls():
        return {line.split()[1] for line in Path("/proc/net/tcp").read_text().splitlines()
                if f":{pair.port:04X} 02 " in line}

    def ten_more_minutes_pass_for_each_call():
        if new := calls() - seen:
            seen.update(new)
            fall_asleep(tmp_path / "slept", 600)
        return len(seen) > 14

    seen = set()
    configure(pair.alice, "node", handshake_timeout="10m")
    with black_hole("127.0.0.1", pair.port):
        start_daemon(pair, pair.alice, env=shimmed(slept=tmp_path / "slept"))
        wait_until(ten_more_minutes_pass_for_each_call)
