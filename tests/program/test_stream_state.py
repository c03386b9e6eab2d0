"""The chain of stages, through races and damage. Continuity is required, so a broken chain would show."""
import fcntl
import hashlib
import os
import queue
import stat
import threading

import pytest

from harness import PATIENCE, configure, run
from network import ALERT, Relay, call, read_frame
from nodes import configure_both, connect, exchange, listen, shimmed, sources, start_daemon


@pytest.fixture
def lab(strict_lab):
    return strict_lab()


def test_m8_waits_for_the_disk(lab, tmp_path):
    (flag := tmp_path / "stalled").touch()
    listen(lab, env=shimmed(stall="alice.state", stall_while=flag))
    frames = queue.Queue()
    with Relay(lab.port, lambda frame, upstream: frames.put(frame[0]) or frame) as relay:
        alice = lab.spawn("connect", "-c", lab.alice, "bob", "--address", relay.address)
        assert [frames.get(timeout=PATIENCE) for _ in range(7)] == list(range(1, 8))
        with pytest.raises(queue.Empty):
            frames.get(timeout=0.5)
        flag.unlink()
        alice.finish()


@pytest.mark.parametrize("first", [True, False])
def test_an_old_m7_that_comes_after_its_retry_changes_nothing(lab, first):
    """bob is a daemon, which is still there for the old m7."""
    configure(lab.bob, "peer alice", address=None)
    configure(lab.bob, "node", handshake_timeout="5m")
    configure(lab.alice, "node", handshake_timeout="3s")
    if not first:
        exchange(lab)
    bob = start_daemon(lab, lab.bob)
    held, release = threading.Event(), threading.Event()

    def hold_first_m7(frame, upstream):
        if frame[0] == 7 and not held.is_set():
            held.set()
            release.wait(PATIENCE)
        return frame
    with Relay(lab.port, hold_first_m7) as relay:
        configure(lab.alice, "peer bob", address=relay.address)
        alice = start_daemon(lab, lab.alice).wait_for_log("both ends have the key")
        release.set()
        bob.wait_for_log("in the name of 'alice', failed: another stage .* was accepted")
        alice.stop()
        bob.stop()
    assert "state" in sources(exchange(lab, "--address", f"127.0.0.1:{lab.port}"))


def test_both_peers_call_at_once(lab):
    for node in lab.alice, lab.bob:
        configure(node, "node", handshake_timeout="5s")
    for _ in range(3):
        ends = [listen(lab), lab.spawn("listen", "-c", lab.alice).wait_for_port(lab.port + 1)]
        ends += [lab.spawn("connect", "-c", lab.alice, "bob"), lab.spawn("connect", "-c", lab.bob, "alice")]
        for end in ends:
            end.finish()
    assert all("state" in sources(end.log()) for end in ends)


def test_several_processes_take_turns_on_one_chain(lab, ports):
    addresses = [f"127.0.0.1:{port}" for first in [ports()] for port in range(first, first + 6)]
    ends = [lab.spawn("listen", "-c", lab.bob, "--address", address).wait_for_log("listening") for address in addresses]
    ends += [lab.spawn("connect", "-c", lab.alice, "bob", "--address", address) for address in addresses]
    assert sum("state" in sources(end.finish().log()) for end in ends) == 10
    assert "state" in sources(exchange(lab))


def test_a_lock_that_stays_is_named(lab):
    exchange(lab)
    configure(lab.alice, "node", handshake_timeout="4s")
    with open(lab.states["alice"].with_suffix(".lock")) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "bob.lock locked" in connect(lab, status=1).stderr
        assert "locked" in run("reset", "-c", lab.alice, "bob", status=1).stderr
    start_daemon(lab, lab.alice)
    assert "locked by a running daemon" in connect(lab, status=1).stderr
    assert "locked by another muckle process" in run("daemon", "-c", lab.alice, status=1).stderr


def test_a_copy_of_m1_that_comes_first_does_not_burn_the_key(lab):
    bob = listen(lab)

    def race(frame, upstream):
        if frame[0] == 1:
            for copy in frame[:-1] + bytes([frame[-1] ^ 1]), frame:
                with call(lab.port) as forger:
                    forger.sendall(copy)
                    replies.append(read_frame(forger)[0])
        return frame
    replies = []
    with Relay(lab.port, race) as relay:
        exchange(lab, "--address", relay.address, listener=bob)
    assert replies == [ALERT, 2]


def test_state_files_are_private_and_alone(lab):
    exchange(lab)
    for path in lab.states.values():
        assert stat.S_IMODE(path.stat().st_mode) == 0o600 and stat.S_IMODE(path.parent.stat().st_mode) == 0o700
        assert {file.suffix for file in path.parent.iterdir()} == {".state", ".lock", ""}


@pytest.mark.parametrize("damage", [lambda good: b"", lambda good: good[:-1], lambda good: bytes(2 << 20),
                                    lambda good: good[:99] + bytes([good[99] ^ 1]) + good[100:]])
def test_damage_blocks_the_peer_until_it_is_reset(lab, damage):
    exchange(lab)
    path = lab.states["alice"]
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert "is damaged" in connect(lab, status=1).stderr
    assert "muckle reset -c" in connect(lab, status=1).stderr
    run("reset", "-c", lab.alice, "bob")
    run("reset", "-c", lab.bob, "ALICE")
    assert "state" not in sources(exchange(lab))
    assert path.with_name("bob.state.damaged.1").read_bytes() == damaged


def test_with_continuity_preferred_damage_is_set_aside_and_the_chain_starts_afresh(lab):
    configure_both(lab, continuity="preferred")
    for content in b"first", b"second":
        exchange(lab)
        lab.states["bob"].write_bytes(content)
        assert "starts afresh" in exchange(lab)
    assert [path.read_bytes() for path in sorted(lab.states["bob"].parent.glob("*.damaged.*"))] == [b"first", b"second"]


def test_lost_state_is_refused(lab):
    exchange(lab)
    run("reset", "-c", lab.bob, "alice")
    listen(lab)
    assert "no common state" in connect(lab, status=1).stderr


def test_state_from_a_newer_release_is_left_alone(lab):
    exchange(lab)
    path = lab.states["alice"]
    body = bytearray(path.read_bytes()[:-48])
    body[len("MUCKLEST")] = 1
    path.write_bytes(newer := body + hashlib.sha384(body).digest())
    assert "from a later release" in connect(lab, status=1).stderr
    assert path.read_bytes() == newer and not list(path.parent.glob("*.damaged.*"))


def test_a_failed_save_fails_the_stage_and_keeps_the_chain(lab):
    exchange(lab)
    for name, path in lab.states.items():
        (obstacle := path.with_name(path.name + ".draft~")).mkdir()
        bob = listen(lab)
        log = connect(lab, input="data", status=1).stderr
        assert "cannot write" in (log if name == "alice" else bob.wait_for_log("failed").log())
        assert bob.stop().output() == b""
        obstacle.rmdir()
        assert "state" in sources(exchange(lab))


def test_resumption_needs_no_kme_and_leaves_the_chain_alone(lab):
    assert "resumption" not in sources(exchange(lab, "--resume"))
    without_key_id = [path.read_bytes() for path in lab.states.values()]
    assert sources(exchange(lab, "--resume-qkd")) == {"classical", "post-quantum", "qkd", "resumption"}
    assert all(path.read_bytes() not in without_key_id for path in lab.states.values())
    lab.kme_process.stop()
    before = [path.read_bytes() for path in lab.states.values()]
    log = exchange(lab, "--resume")
    assert sources(log) == {"classical", "post-quantum", "resumption"} and "its QKD key is" in log
    assert [path.read_bytes() for path in lab.states.values()] == before


def test_a_stage_too_old_for_either_end_gives_way_to_a_full_one(lab):
    for ahead in "alice", "bob":
        exchange(lab)
        late = {ahead: shimmed(clock=3600)}
        bob = listen(lab, env=late.get("bob"))
        log = connect(lab, "--resume", env=late.get("alice")).stderr
        assert {"qkd", "state"} <= sources(log) and ("the peer cannot resume" in log) == (ahead == "bob")
        bob.finish()


@pytest.mark.skipif(os.geteuid() != 0, reason="takes root")
def test_root_leaves_nothing_that_the_folder_s_owner_cannot_use(lab):
    folder = lab.states["alice"].parent
    run("reset", "-c", lab.alice, "bob")
    assert not folder.exists()
    folder.mkdir()
    os.chown(folder, 65534, 65534)
    exchange(lab)
    assert {path.name: path.stat().st_uid for path in folder.iterdir()} == dict.fromkeys(
        ["bob.state", "bob.lock", "first-qkd-keys"], 65534)
