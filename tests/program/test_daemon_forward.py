"""TCP forwarding, and what a reload does to links and connections."""
import contextlib
import functools
import http.server
import random
import resource
import select
import shutil
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import PATIENCE, SANITIZED, configure, run, wait_until
from network import Server, call, echo, echoes, read_all, read_exactly, reset
from nodes import (common_key, configure_both, key_files, memory_of, peer, reload, renew, sources, start_daemon,
                   start_daemons, status, wait_for_peer, wait_for_stages)


@pytest.fixture
def forwarding(make_lab):
    """forwarding(serve) gives a lab in which alice's port `lab.local` leads to that server, behind bob."""
    with contextlib.ExitStack() as servers:
        def make(serve=echo, flags=(), **forward):
            lab = make_lab(*flags)
            lab.local, lab.server = lab.port + 2, servers.enter_context(Server(serve))
            configure(lab.alice, "forward web", listen=lab.local, peer="bob", **forward)
            configure(lab.bob, "service web", address=lab.server.address, allow="alice")
            return lab
        yield make


def start(lab):
    lab.kme_process = lab.start_kme()
    return start_daemons(lab)


def is_reset(connection):
    with pytest.raises(ConnectionResetError):
        read_all(connection)
    return True


def is_refused(port):
    with pytest.raises(ConnectionResetError), call(port) as connection:
        read_all(connection)
    return True


def test_curl_fetches_a_file_from_an_http_server(forwarding, tmp_path):
    (tmp_path / "file").write_bytes(content := random.randbytes(20 << 20))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    lab = forwarding(lambda connection: handler(connection, ("127.0.0.1", 0), None))
    configure(lab.bob, "peer alice", address=None)
    alice, bob = start(lab)
    curl = ["curl", "-sSf", "--noproxy", "*", f"http://127.0.0.1:{lab.local}/file"]
    assert subprocess.run(curl, stdout=subprocess.PIPE, timeout=PATIENCE, check=True).stdout == content
    assert sources(alice.log()) == {"classical", "post-quantum", "resumption"}
    wait_until(lambda: status(lab.bob)["forwarded"] == {"open": 0, "total": 1, "failures": 0})
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.2", lab.local))


def test_1000_connections_at_once_over_a_link_of_2_kbit(forwarding):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    lab = forwarding(flags=("--key-rate", "2000", "--rekey", "2"))
    configure(lab.kme, "link west-east", fill=2)
    lab.start_kme()
    for config in lab.bob, lab.alice:
        configure(config, "node", handshake_timeout="1m")
        start_daemon(lab, config, prefix=("prlimit", "--nofile=1024:"))
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(call(lab.local)) for _ in range(1000)]
        for index, connection in enumerate(connections):
            connection.sendall(b"%04d" % index)
        assert [int(read_exactly(connection, 4)) for connection in connections] == list(range(1000))
        assert status(lab.bob)["forwarded"] == {"open": 1000, "total": 1000, "failures": 0}
    wait_until(lambda: status(lab.alice)["forwarded"] == {"open": 0, "total": 1000, "failures": 0})


@pytest.mark.parametrize("stage, wanted", [("full", {"qkd", "state"}), ("resume-qkd", {"qkd", "resumption"})])
def test_a_stage_with_qkd_for_each_connection(forwarding, stage, wanted):
    lab = forwarding(stage=stage)
    configure_both(lab, continuity="required")
    configure(lab.bob, "peer alice", address=None)
    alice, _ = start(lab)
    connections = [call(lab.local) for _ in range(20)]
    assert all(echoes(connection) for connection in connections)
    lines = alice.wait_for_log("forward web: stage 1", 20).log().splitlines()
    assert all(wanted <= sources(line) for line in lines if "forward web" in line)


def test_full_stages_do_not_crowd_out_the_link_s_stage(forwarding):
    lab = forwarding(flags=("--mode", "psk", "--rekey", "3600"))
    configure(lab.alice, "forward full", listen=lab.local + 1, peer="bob", service="web", stage="full")
    configure(lab.bob, "peer alice", address=None)
    start(lab)
    common_key(key_files(lab))
    states = [lab.dir / "alice/state/bob.state", lab.dir / "bob/state/alice.state"]
    sizes = []
    for _ in range(21):
        with call(lab.local + 1) as connection:
            assert echoes(connection)
        sizes.append([state.stat().st_size for state in states])
    used_key_ids = 20 * 16
    assert sizes[-1] == [size + used_key_ids for size in sizes[0]]
    with call(lab.local) as connection:
        assert echoes(connection)


def test_the_link_s_responder_can_forward_too_and_needs_no_kme(forwarding):
    lab = forwarding()
    configure(lab.alice, "service back", address=lab.server.address, allow="bob")
    configure(lab.bob, "forward other", listen=lab.port + 3, peer="alice", service="BACK")
    start(lab)
    lab.kme_process.stop()
    assert echoes(call(lab.local)) and echoes(call(lab.port + 3))


def test_half_close_in_each_direction(forwarding):
    def answer_at_the_end(connection):
        if read_exactly(connection, 1) == b"a":
            connection.sendall(read_all(connection)[::-1])
        else:
            connection.shutdown(socket.SHUT_WR)
            received.append(read_all(connection))
    received, lab = [], forwarding(answer_at_the_end)
    start(lab)
    with call(lab.local) as connection:
        connection.sendall(b"a123")
        connection.shutdown(socket.SHUT_WR)
        assert read_all(connection) == b"321"
    with call(lab.local) as connection:
        connection.sendall(b"b")
        assert read_all(connection) == b""
        connection.sendall(b"afterwards")
    wait_until(lambda: received == [b"afterwards"])


def test_a_service_may_speak_first_and_its_reset_is_passed_on(forwarding):
    lab = forwarding(lambda connection: (connection.sendall(b"220"), connection.recv(1), reset(connection)))
    start(lab)
    with call(lab.local) as connection:
        assert read_exactly(connection, 3) == b"220"
        connection.sendall(b"x")
        assert is_reset(connection)


@pytest.mark.parametrize("victim", ["alice", "bob"])
def test_a_killed_daemon_s_streams_do_not_pass_for_complete(forwarding, victim):
    def serve(connection):
        try:
            endings.append(echo(connection))
        except ConnectionResetError:
            endings.append("reset")
    endings, lab = [], forwarding(serve)
    alice, bob = start(lab)
    with call(lab.local) as connection:
        assert echoes(connection)
        (alice if victim == "alice" else bob).stop(signal.SIGKILL)
        assert is_reset(connection)
    assert wait_until(lambda: endings) == ["reset"]


def test_a_slow_reader_gets_all_of_a_stream_that_has_ended(forwarding):
    data = random.randbytes(16 << 10)
    lab = forwarding(lambda connection: (read_all(connection), connection.sendall(data)))
    start(lab)
    with socket.socket() as connection:
        connection.settimeout(PATIENCE)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.connect(("127.0.0.1", lab.local))
        connection.shutdown(socket.SHUT_WR)
        wait_until(lambda: status(lab.alice)["forwarded"] == {"open": 0, "total": 1, "failures": 0})
        assert read_all(connection) == data


def test_back_pressure_reaches_the_client(forwarding):
    go = threading.Event()
    lab = forwarding(lambda connection: (go.wait(PATIENCE), connection.sendall(b"%d" % len(read_all(connection)))))
    daemons = start(lab)
    with call(lab.local) as connection:
        sent = 0
        while select.select([], [connection], [], 1)[1]:
            sent += connection.send(bytes(1 << 16))
            assert sent < 200 << 20
        assert SANITIZED or all(memory_of(daemon) < 40e6 for daemon in daemons)
        go.set()
        connection.shutdown(socket.SHUT_WR)
        assert int(read_all(connection)) == sent


def test_data_crosses_stages_and_reloads_unchanged(forwarding):
    lab = forwarding(flags=("--rekey", "0.2"))
    configure_both(lab, rekey_volume="1MiB")
    daemons = start(lab)
    with call(lab.local) as connection, ThreadPoolExecutor() as pool:
        while daemons[0].log().count("forward web: stage") < 10:
            data = random.randbytes(4 << 20)
            pool.submit(connection.sendall, data)
            random.choice(daemons).send_signal(signal.SIGHUP)
            assert read_exactly(connection, len(data)) == data


def test_the_timeout_is_for_idleness_alone(forwarding):
    lab = forwarding(idle_timeout="6s")
    alice, _ = start(lab)
    with call(lab.local) as connection:
        until = time.monotonic() + 7
        while time.monotonic() < until:
            assert echoes(connection)
            time.sleep(0.1)
        assert is_reset(connection)
    alice.wait_for_log("idle for 6s")


def test_the_peer_alone_decides_what_may_be_reached(forwarding):
    lab = forwarding(flags=("--nodes", 3))
    configure(lab.bob, "service private", address=lab.server.address, allow="node3")
    configure(lab.bob, "service dead", address=lab.port + 9, allow="alice")
    cases = {6: ("private", "not in its 'allow' list"), 7: ("missing", r"no \[service"), 8: ("dead", "cannot connect")}
    for offset, (name, _) in cases.items():
        configure(lab.alice, f"forward {name}", listen=lab.port + offset, peer="bob")
    _, bob = start(lab)
    for offset, (_, message) in cases.items():
        assert is_refused(lab.port + offset)
        bob.wait_for_log(message)
    assert lab.server.connections == []


def test_limits_and_a_missing_link_are_named(forwarding):
    lab = forwarding()
    configure(lab.alice, "node", max_forwarded=1, handshake_timeout="5s")
    lab.start_kme()
    alice = start_daemon(lab, lab.alice)
    with call(lab.local) as first:
        assert is_refused(lab.local) and is_reset(first)
    alice.wait_for_log("max_forwarded").wait_for_log("the link has no stage to resume from")


def test_a_peer_gets_no_more_than_its_share_of_the_forwards(forwarding):
    lab = forwarding(flags=("--nodes", 3))
    third = lab.dir / "node3/muckle.conf"
    configure(third, "forward web", listen=lab.port + 3, peer="bob")
    configure(lab.bob, "service web", allow="alice, node3")
    configure(lab.bob, "peer alice", max_forwarded=1)
    _, bob = start(lab)
    start_daemon(lab, third)
    wait_for_peer(third, state="up")
    with call(lab.local) as first:
        assert echoes(first) and is_refused(lab.local)
        bob.wait_for_log("alice: cannot forward a connection: this peer has reached max_forwarded")
        with call(lab.port + 3) as other:
            assert echoes(other)
    wait_until(lambda: status(lab.bob)["forwarded"]["open"] == 0)
    assert echoes(call(lab.local))


def test_a_reload_keeps_what_it_does_not_touch(forwarding):
    lab = forwarding()
    configure(lab.bob, "peer alice", address=None)
    alice, bob = start(lab)
    stage, connection = peer(lab.alice)["stage_id"], call(lab.local)
    assert echoes(connection)
    configure(lab.alice, "forward second", listen=lab.port + 3, peer="bob", service="web")
    reload(alice)
    reload(bob)
    second = call(lab.port + 3)
    assert echoes(connection) and echoes(second) and peer(lab.alice)["stage_id"] == stage

    lab.alice.write_text(lab.alice.read_text().split("[forward second]")[0])
    configure(lab.alice, "peer bob", rekey="0.2s")
    reload(alice)
    assert is_reset(second) and echoes(connection)
    with pytest.raises(ConnectionRefusedError):
        call(lab.port + 3)
    wait_for_stages(lab.alice, 2)
    assert peer(lab.alice)["failures"] == 0

    lab.bob.write_text(lab.bob.read_text().split("[service web]")[0])
    reload(bob)
    assert is_reset(connection)


@pytest.mark.parametrize("section, fault, message", [
    ("node", {"trust": "missing.pem"}, "missing.pem"),
    ("node", {"listen": "127.0.0.1:1"}, "'listen' needs a restart"),
    ("peer bob", {"rekye": "1s"}, "did you mean 'rekey'"),
    ("pear bob", {"rekey": "1s"}, "did you mean [peer]"),
    ("node", {"max_strangers": "many"}, "max_strangers"),
    ("forward busy", {"peer": "bob"}, "Address already in use"),
])
def test_a_reload_is_all_or_nothing(forwarding, section, fault, message):
    lab = forwarding()
    alice, _ = start(lab)
    configure(lab.alice, "forward new", listen=lab.port + 3, peer="bob", service="web")
    configure(lab.alice, "peer bob", key_file="moved.key")
    good = lab.alice.read_text()
    configure(lab.alice, section, **fault, **({"listen": lab.server.port} if "forward" in section else {}))
    reload(alice, "reload failed")
    assert message in run("reload", "-c", lab.alice, status=1).stderr
    assert message in status(lab.alice)["reload_error"] and echoes(call(lab.local))
    lab.alice.write_text(good)
    common_key(key_files(lab))
    with pytest.raises(ConnectionRefusedError):
        call(lab.port + 3)
    run("reload", "-c", lab.alice)
    assert status(lab.alice)["reload_error"] is None and echoes(call(lab.port + 3))


def revoke_alice(lab):
    """In a copy of the CA, so that bob's old settings let her in again."""
    copy = shutil.copytree(lab.dir / "ca", lab.dir / "ca-copy")
    run("pki", "revoke", "--ca", copy, "--name", "alice")
    configure(lab.bob, "node", crl=copy / "crl.pem")


def remove_alice(lab):
    configure(lab.bob, "service web", allow="node3")
    configure(lab.bob, "peer alice", key_file=None, sae_id="carol")
    lab.bob.write_text(lab.bob.read_text().replace("[peer alice]", "[peer carol]"))


@pytest.mark.parametrize("drop, refusal", [(revoke_alice, "revoked"), (remove_alice, "unknown peer")])
def test_a_removed_or_revoked_peer_loses_keys_and_connections(forwarding, drop, refusal):
    lab = forwarding(flags=("--nodes", 3))
    _, bob = start(lab)
    start_daemon(lab, lab.dir / "node3/muckle.conf")
    other, connection = wait_for_peer(lab.bob, "node3", state="up"), call(lab.local)
    assert echoes(connection)
    before = lab.bob.read_text()
    drop(lab)
    reload(bob)
    assert is_reset(connection) and is_refused(lab.local)
    wait_until(lambda: not key_files(lab)[1].exists())
    wait_for_peer(lab.alice, state="down", reason=refusal)
    assert wait_for_peer(lab.bob, "node3", state="up")["stage_id"] == other["stage_id"]
    lab.bob.write_text(before)
    reload(bob)
    if drop is remove_alice:  # which erased bob's state
        run("reset", "-c", lab.alice, "bob")
    common_key(key_files(lab))


def test_a_peer_that_is_revoked_while_away_loses_its_key_too(forwarding):
    lab = forwarding()
    alice, bob = start(lab)
    alice.stop(signal.SIGKILL)
    assert wait_for_peer(lab.bob, state="down")["key_age"] is not None
    revoke_alice(lab)
    reload(bob)
    wait_until(lambda: not key_files(lab)[1].exists())


def test_a_renewed_certificate_is_taken_up(forwarding):
    lab = forwarding(flags=("--rekey", "0.3"))
    alice, _ = start(lab)
    connection, expiry = call(lab.local), peer(lab.bob)["certificate_expires"]
    renew(lab, "alice", days=30)
    reload(alice)
    wait_until(lambda: peer(lab.bob)["certificate_expires"] < expiry)
    assert echoes(connection)
