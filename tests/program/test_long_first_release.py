"""The cuts and kills of test_stream_state.py, with the first release's program at either end, and calls both ways."""
import itertools
import shutil
import signal

import pytest

from network import Relay
from nodes import configure_both, shimmed, sources

MESSAGES = {"kem": 8, "signature": 9, "psk": 5}


class Pair:
    def __init__(self, lab, programs):
        self.lab, self.programs = lab, programs
        configure_both(lab, continuity="required")
        lab.start_kme()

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

    def begin(self, first):
        for name in "alice", "bob":
            shutil.rmtree(self.lab.dir / name / "state", ignore_errors=True)
        if not first:
            self.exchange("alice", "bob")

    def assert_goes_on(self, first):
        self.exchange("bob", "alice")
        assert "state" in self.exchange("alice", "bob") or first


@pytest.fixture(params=["alice", "bob", "neither"])
def make_pair(request, make_lab, first_release):
    return lambda mode: Pair(make_lab("--mode", mode), {request.param: first_release})


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("mode", MESSAGES)
def test_both_directions_work_after_a_cut_behind_each_message(make_pair, mode, first):
    pair = make_pair(mode)
    for number in range(1, MESSAGES[mode] + 1):
        pair.begin(first)
        bob = pair.listen("bob")
        with Relay(pair.lab.port, lambda frame, upstream: frame if frame[0] <= number else None) as relay:
            pair.start("alice", "connect", "bob", "--address", relay.address).finish(1)
        bob.wait_for_log("cut").stop()
        pair.assert_goes_on(first)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("victim", ["alice", "bob"])
def test_both_directions_work_after_a_kill_around_each_state_write(make_pair, victim, first):
    pair = make_pair("kem")
    for moment in itertools.count(1):
        pair.begin(first)
        faulty = {victim: shimmed(kill_at=moment)}
        ends = {"bob": pair.listen("bob", env=faulty.get("bob"))}
        ends["alice"] = pair.start("alice", "connect", "bob", env=faulty.get("alice")).finish(None)
        if ends["alice"].returncode == 0:
            break
        ends[victim].finish(-signal.SIGKILL)
        ends["bob"].stop()
        pair.assert_goes_on(first)
    assert moment > 2
