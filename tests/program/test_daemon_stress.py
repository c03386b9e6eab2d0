"""The daemon under kills and floods."""
import collections
import contextlib
import hashlib
import hmac
import random
import resource
import signal
import threading
import time
import uuid

import pytest

from harness import SANITIZED, configure, wait_until
from network import Relay, call, read_frame
from nodes import (common_key, configure_both, key_files, memory_of, read_key, start_daemon, start_daemons, status,
                   wait_for_peer, wait_for_stages)


def test_both_ends_come_back_to_one_key_after_100_kills(make_lab):
    lab = make_lab("--rekey", "0.1")
    configure_both(lab, continuity="required")
    for node in lab.alice, lab.bob:
        configure(node, "kme", timeout="1s")
    starters = {"kme": lab.start_kme, "bob": lambda: start_daemon(lab, lab.bob),
                "alice": lambda: start_daemon(lab, lab.alice)}
    running = {name: start() for name, start in starters.items()}
    logs = list(running.values())
    for _ in range(100):
        # Half of the kills are aimed at the few milliseconds of a stage, which begins 0.1 s after the last.
        time.sleep(random.choice([random.uniform(0, 0.12), random.uniform(0.085, 0.11)]))
        victim = random.choice(list(running))
        running[victim].stop(signal.SIGKILL)
        old = [read_key(path) for path in key_files(lab)]
        running[victim] = starters[victim]()
        logs.append(running[victim])
        common_key(key_files(lab), unlike=old)
    assert not any(word in process.log() for process in logs for word in ("afresh", "damaged", "no common state"))


def record_m1(lab):
    """alice's first m1, which names the empty state."""
    frames = []
    with Relay(lab.port, lambda frame, upstream: frames.append(frame)) as relay:
        before = lab.alice.read_text()
        configure(lab.alice, "peer bob", address=relay.address)
        bob, alice = start_daemon(lab, lab.bob), start_daemon(lab, lab.alice)
        wait_until(lambda: frames)
        alice.stop()
        bob.stop()
    lab.alice.write_text(before)
    return frames[0]


def forge(m1):
    """The same with a new key ID. The empty state is no secret, so its MAC is right; only the binder is not."""
    at = m1.index(b"muckle-link-1") + len(b"muckle-link-1") + 16 + 1
    body = m1[4:at] + str(uuid.uuid4()).encode() + m1[at + 36:-96]
    key = hmac.digest(b"", b"state mac\0", hashlib.sha384)
    return m1[:4] + body + hmac.digest(key, body, hashlib.sha384) + m1[-48:]


@contextlib.contextmanager
def flood(port, m1, sources):
    """Holds 2,000 connections that idle, send garbage or forge m1, and keeps replacing the oldest."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    held, over = collections.deque(), threading.Event()

    def add():
        held.append(call(port, random.choice(sources)))
        with contextlib.suppress(OSError):
            held[-1].sendall(random.choice([b"", random.randbytes(100), m1[:-1], forge(m1)]))

    def churn():
        while not over.wait(0.005):
            held.popleft().close()
            add()
    for _ in range(2000):
        add()
    thread = threading.Thread(target=churn)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        for connection in held:
            connection.close()


@pytest.mark.parametrize("sources, cap", [(["127.0.0.2"], 64), ([f"127.0.1.{n}" for n in range(1, 201)], 512)])
def test_a_peer_rekeys_and_reconnects_under_a_flood(make_lab, sources, cap):
    lab = make_lab("--rekey", "0.3")
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    m1 = record_m1(lab)
    began = time.monotonic()
    alice, bob = start_daemons(lab)
    wait_for_stages(lab.bob, 2)
    quiet = memory_of(bob)
    with flood(lab.port, m1, sources):
        wait_for_stages(lab.bob, 3)
        alice.stop(signal.SIGKILL)
        start_daemon(lab, lab.alice)
        wait_for_peer(lab.alice, state="up")
        wait_for_stages(lab.bob, 3)
        common_key(key_files(lab))
        strangers = status(lab.bob)["strangers"]
    seconds = time.monotonic() - began
    assert 0 < strangers["open"] <= cap and strangers["failures"] > 2000 - cap
    assert 1 < strangers["kme_requests"] <= 10 * (seconds + 1) + 1
    assert bob.log().count("handshake from") <= 2 * (20 + seconds + 1)
    assert SANITIZED or memory_of(bob) - quiet < 30e6
    assert "were not logged" in bob.stop(status=0).log()


def test_first_contact_gets_its_share_of_the_budget_under_a_flood(lab):
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    m1 = record_m1(lab)
    start_daemon(lab, lab.bob)
    with flood(lab.port, m1, ["127.0.0.2"]):
        start_daemon(lab, lab.alice)
        wait_for_peer(lab.alice, state="up")


def test_replays_of_one_m1_cost_one_fetch(lab):
    configure(lab.bob, "peer alice", address=None)
    configure(lab.bob, "kme", timeout="1s")
    lab.start_kme()
    forged = forge(record_m1(lab))
    start_daemon(lab, lab.bob)
    for _ in range(2):
        connections = [call(lab.port) for _ in range(10)]
        for connection in connections:
            connection.sendall(forged)
        assert {read_frame(connection)[4] for connection in connections} == {22}
    assert status(lab.bob)["strangers"]["kme_requests"] == 1
