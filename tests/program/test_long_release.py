"""The cuts and kills of test_long_crashes.py, with the release's program at either end, and calls both ways."""
import itertools
import shutil
import signal

import pytest

from network import Relay
from nodes import configure_both, shimmed, sources

MESSAGES = 8


class Pair:
    def __init__(self, lab, programs, first):
        self.lab, self.programs, self.first = lab, programs, first
        configure_both(lab, continuity="required")
        lab.start_kme()
        self.exchange("alice", "bob")

    def start(self, name, *args, **options):
        program = {"program": self.programs[name]} if name in self.programs else {}
        return self.lab.spawn(*args[:1], "-c", getattr(self.lab, name), *args[1:], **program, **options)

    def listen(self, name, **options):
        return self.start(name, "listen", **options).wait_for_port(self.lab.port + (name == "alice"))

    def exchange(self, caller, callee):
        listener = self.listen(callee)
        log = self.start(caller, "connect", callee).finish().log()
        listener.finish()
        return sources(log)

    def begin(self):
        for name in ("alice", "bob") if self.first else ():
            shutil.rmtree(self.lab.dir / name / "state", ignore_errors=True)

    def assert_goes_on(self):
        self.exchange("bob", "alice")
        assert "state" in self.exchange("alice", "bob") or self.first


@pytest.fixture(params=["alice first", "alice later", "bob first", "bob later", "neither first"])
def pair(request, lab, release):
    """Who runs the release, and which stage is disturbed."""
    old, stage = request.param.split()
    return Pair(lab, {old: release}, stage == "first")


def test_both_directions_work_after_a_cut_behind_each_message(pair):
    for number in range(1, MESSAGES + 1):
        pair.begin()
        bob = pair.listen("bob")
        with Relay(pair.lab.port, lambda frame, upstream: frame if frame[0] <= number else None) as relay:
            pair.start("alice", "connect", "bob", "--address", relay.address).finish(1)
        bob.wait_for_log("cut").stop()
        pair.assert_goes_on()


@pytest.mark.parametrize("victim", ["alice", "bob"])
def test_both_directions_work_after_a_kill_around_each_state_write(pair, victim):
    for moment in itertools.count(1):
        pair.begin()
        faulty = {victim: shimmed(kill_at=moment)}
        ends = {"bob": pair.listen("bob", env=faulty.get("bob"))}
        ends["alice"] = pair.start("alice", "connect", "bob", env=faulty.get("alice")).finish(None)
        if ends["alice"].returncode == 0:
            break
        ends[victim].finish(-signal.SIGKILL)
        ends["bob"].stop()
        pair.assert_goes_on()
    assert moment > 2
