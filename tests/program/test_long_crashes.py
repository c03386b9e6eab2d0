"""The chain of stages, through a cut or a kill at every moment. Continuity is required, so a break would show."""
import itertools
import shutil
import signal

import pytest

from network import Relay
from nodes import connect, exchange, listen, shimmed, sources

MESSAGES = {"kem": 8, "signature": 9, "psk": 5}


def forget_all(lab):
    for path in lab.states.values():
        shutil.rmtree(path.parent, ignore_errors=True)


def cut_after(number):
    """Passes messages up to m<number>, and cuts in place of the next frame."""
    return lambda frame, upstream: frame if frame[0] <= number else None


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("mode", MESSAGES)
def test_the_next_stage_succeeds_after_a_cut_behind_each_message(strict_lab, mode, first):
    lab = strict_lab("--mode", mode)
    exchange(lab)
    for number in range(1, MESSAGES[mode] + 1):
        if first:
            forget_all(lab)
        bob = listen(lab)
        with Relay(lab.port, cut_after(number)) as relay:
            connect(lab, "--address", relay.address, status=1)
        bob.wait_for_log("cut").stop()
        assert ("accepted" in bob.log()) == (number >= MESSAGES[mode] - 1)
        log = exchange(lab)
        assert first or "state" in sources(log)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("victim", ["alice", "bob"])
@pytest.mark.parametrize("mode", MESSAGES)
def test_the_next_stage_succeeds_after_a_kill_around_each_state_write(strict_lab, mode, victim, first):
    lab = strict_lab("--mode", mode)
    exchange(lab)
    changed = set()
    for moment in itertools.count(1):
        if first:
            forget_all(lab)
        before = None if first else lab.states[victim].read_bytes()
        faulty = {victim: shimmed(kill_at=moment)}
        bob = listen(lab, env=faulty.get("bob"))
        alice = connect(lab, env=faulty.get("alice"), status=None)
        if alice.returncode == 0:
            break
        assert (alice if victim == "alice" else bob.finish(None)).returncode == -signal.SIGKILL
        bob.stop()
        changed.add(lab.states[victim].exists() and lab.states[victim].read_bytes() != before)
        log = exchange(lab)
        assert first or "state" in sources(log)
    assert changed == {False, True}
