"""What one part of the daemon uses up or stalls, the others do not miss. docs/limits.md has the list."""
import contextlib
import ctypes
import os
import re
import resource
import signal

import pytest

from harness import configure, wait_until
from network import Hosts, Server, call, echo, echoes
from nodes import (children_of, common_key, configure_both, keeper_of, key_files, peer, reload, shimmed, start_daemon,
                   status, wait_for_peer, wait_for_stages, write_script)

PR_SET_CHILD_SUBREAPER = 36


@pytest.fixture
def pair(make_lab):
    """A lab without QKD, in which alice calls bob."""
    lab = make_lab()
    configure_both(lab, qkd="off", rekey="0.3s", max_key_age="10m")
    configure(lab.bob, "peer alice", address=None)
    return lab


def test_a_command_may_say_much_and_leave_jobs_behind(pair, tmp_path):
    body = f"head -c 300000 /dev/zero | tr '\\0' x >&2; yes >&2 & (sleep 0.05; echo >> {tmp_path}/jobs) &"
    configure(pair.alice, "peer bob", key_command=write_script(tmp_path / "command", body))
    start_daemon(pair, pair.bob)
    alice = start_daemon(pair, pair.alice, preexec_fn=lambda: ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1))
    wait_for_stages(pair.alice, 2)
    assert peer(pair.alice)["failures"] == 0 and "its messages after the first 4096 bytes were dropped" in alice.log()
    assert (tmp_path / "jobs").exists()
    wait_until(lambda: len(children_of(alice.pid)) == 1, "the orphans to be reaped")


def test_an_exec_that_hangs_stalls_nothing_and_never_runs_late(pair, tmp_path):
    command = write_script(tmp_path / "command", f'echo "$MUCKLE_EVENT $MUCKLE_STAGE" >> {tmp_path}/events')
    configure(pair.alice, "peer bob", key_command=command)
    configure(pair.alice, "node", command_timeout="0.5s")
    start_daemon(pair, pair.bob)
    alice = start_daemon(pair, pair.alice, env=shimmed(exec_while=tmp_path / "hang"))
    wait_for_peer(pair.alice, state="up")
    (tmp_path / "hang").touch()
    wait_for_peer(pair.alice, state="down", reason="did not end within 500ms, and was killed")
    (tmp_path / "hang").unlink()
    wait_for_peer(pair.alice, state="up")
    wait_until(lambda: not children_of(keeper_of(alice)), "the killed children to be gone")


def test_a_child_that_will_not_die_is_left_behind(pair, tmp_path):
    body = f"while [ -e {tmp_path}/hang ] && [ $((n += 1)) -lt 900 ]; do sleep 0.2; done"
    configure(pair.alice, "peer bob", key_command=write_script(tmp_path / "command", body))
    configure(pair.alice, "node", command_timeout="0.3s")
    (tmp_path / "hang").touch()
    alice = start_daemon(pair, pair.alice, env=shimmed(unkillable=1))
    alice.wait_for_log("did not end within")
    assert children_of(keeper_of(alice))
    (tmp_path / "hang").unlink()
    wait_until(lambda: not children_of(keeper_of(alice)), "it to be reaped when it does end")


def limited(count):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (count, count))}


def test_forwards_and_strangers_leave_descriptors_for_the_keys(pair, tmp_path):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    configure(pair.alice, "peer bob", key_command=write_script(tmp_path / "command", "cat > /dev/null"))
    configure(pair.alice, "node", max_strangers_per_address=512, handshake_timeout="2m")
    configure_both(pair, rekey="1s")
    with Server(echo) as server, contextlib.ExitStack() as clients:
        configure(pair.alice, "forward web", listen=pair.port + 2, peer="bob")
        configure(pair.bob, "service web", address=server.address, allow="alice")
        start_daemon(pair, pair.bob)
        alice = start_daemon(pair, pair.alice, **limited(1024)).wait_for_log("limit on open files is 1024")
        caps = r"open files is 1024.* only (\d+) forwarded and (\d+) unauthenticated"
        forwarded, strangers = map(int, re.search(caps, alice.log()).groups())
        assert forwarded > 200 and strangers > 100
        wait_for_peer(pair.alice, state="up")
        for port in [pair.port + 2] * 700 + [pair.port + 1] * 500:
            with contextlib.suppress(ConnectionResetError):
                clients.enter_context(call(port))
        wait_until(lambda: status(pair.alice)["forwarded"]["failures"] == 700 - forwarded)
        wait_until(lambda: status(pair.alice)["strangers"]["failures"] == 500 - strangers)
        wait_for_stages(pair.alice, 1)
        assert status(pair.alice)["forwarded"]["open"] == forwarded and peer(pair.alice)["failures"] == 0

        for number in range(50):
            configure(pair.alice, f"peer new-{number}", qkd="off")
        reload(alice)
        fewer = int(re.findall(caps, alice.wait_for_log(caps, 2).log())[1][0])
        assert fewer < forwarded
        wait_until(lambda: status(pair.alice)["forwarded"]["open"] == fewer)
        alice.stop(status=0)
    assert not key_files(pair)[0].exists() and "Too many open files" not in alice.log()


def test_a_limit_below_the_reserve_is_named(pair):
    start_daemon(pair, pair.bob, **limited(80)).wait_for_log(r"does not cover that reserve.* raise it to at least \d+")


def test_names_that_hang_hold_up_no_other_name_and_no_end(pair, tmp_path):
    hosts = Hosts(tmp_path / "hosts")
    slow = [f"slow-{number}" for number in range(20)]
    with Server(echo) as server, contextlib.ExitStack() as clients:
        configure(pair.bob, "service web", address=f"localhost:{server.port}", allow="alice")
        configure(pair.alice, "forward web", listen=pair.port + 2, peer="bob")
        for number, name in enumerate(slow):
            hosts.set(f"{name}.test")
            configure(pair.bob, f"service {name}", address=f"{name}.test:{server.port}", allow="alice")
            configure(pair.alice, f"forward {name}", listen=f"127.0.1.{number + 1}:{pair.port + 3}", peer="bob")
        hosts.set("alice.test", "127.0.0.1")
        configure(pair.bob, "node", handshake_timeout="10m")
        configure(pair.bob, "peer alice", address=f"alice.test:{pair.port + 1}")
        bob = start_daemon(pair, pair.bob, env=shimmed(hosts=hosts.dir))
        start_daemon(pair, pair.alice)
        wait_for_peer(pair.alice, state="up")
        for number in [*range(20)] + [0] * 70:
            clients.enter_context(call(pair.port + 3, host=f"127.0.1.{number + 1}"))
        bob.wait_for_log("service slow", 90)
        assert echoes(clients.enter_context(call(pair.port + 2)))
        bob.stop(status=0)


def test_state_files_that_hang_hold_up_no_other_peer_and_no_end(pair, tmp_path):
    state = pair.alice.parent / "state"
    state.mkdir(mode=0o700, exist_ok=True)
    alice_settings = pair.alice.read_text()
    for number in range(20):
        os.mkfifo(state / f"stuck-{number}.state", 0o600)
        configure(pair.alice, f"peer stuck-{number}", qkd="off", address=f"127.0.0.1:{pair.port + 2}")
    with contextlib.ExitStack() as writers:
        for path in state.glob("stuck-*"):
            writers.callback(os.close, os.open(path, os.O_RDWR))
        alice = start_daemon(pair, pair.alice)
        start_daemon(pair, pair.bob)
        wait_for_peer(pair.alice, "bob", state="up")
        pair.alice.write_text(alice_settings)
        reload(alice)
        alice.stop(status=0)
    assert "whose disk does not answer" in alice.log() and not key_files(pair)[0].exists()


def test_a_reload_that_hangs_holds_up_no_rekey_and_no_end(pair, tmp_path):
    start_daemon(pair, pair.bob)
    alice = start_daemon(pair, pair.alice)
    wait_for_peer(pair.alice, state="up")
    os.mkfifo(stuck := tmp_path / "stuck")
    configure(pair.alice, "node", trust=stuck)
    with open(stuck, "r+b", buffering=0):
        alice.send_signal(signal.SIGHUP)
        key = common_key(key_files(pair))
        common_key(key_files(pair), unlike=[key])
        alice.stop(status=0)
    assert "without waiting for the configuration" in alice.log() and not key_files(pair)[0].exists()
