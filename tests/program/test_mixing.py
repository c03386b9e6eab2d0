"""Two QKD networks in each stage, from simulators that know nothing of each other; and stages that waste no key."""
import re

import pytest

from bridges import Simulator, simulators
from harness import configure, wait_until
from network import ALERT, Relay
from nodes import (common_key, configure_both, exchange, key_files, peer, reload, start_daemon, start_daemons,
                   status, wait_for_peer)

BUSY = bytes([ALERT, 0, 0, 1, 9])


def mixed_in(config):
    return [network["name"] for network in peer(config)["networks"] if network["mixed_in"]]


def drawn(config):
    """By the daemon's own count, for each KME."""
    return [kme["drawn"] for kme in status(config)["kmes"]]


def alice_dials(lab, **settings):
    configure(lab.bob, "peer alice", address=None)
    configure_both(lab, **settings)


def test_streams_and_links_take_a_key_from_each_network(make_lab):
    lab = make_lab("--networks", 2)
    simulators(lab)
    alice_dials(lab, rekey="300ms")
    configure(lab.bob, "peer alice", kme="b, a")
    assert "QKD from a, b" in exchange(lab)
    for daemon in start_daemons(lab):
        assert "QKD from a, b" in daemon.log()
    common_key(key_files(lab), unlike=[common_key(key_files(lab))])
    assert mixed_in(lab.alice) == mixed_in(lab.bob) == ["a", "b"]


def test_a_reload_that_gives_a_peer_another_network_withdraws_the_key(make_lab):
    lab = make_lab("--networks", 2)
    simulators(lab)
    alice_dials(lab, kme="a")
    alice, bob = start_daemons(lab)
    reload(alice)
    assert peer(lab.alice)["state"] == "up" and mixed_in(lab.alice) == ["a"]
    configure(lab.alice, "peer bob", kme="b")
    reload(alice)
    wait_until(lambda: not key_files(lab)[0].exists())
    assert mixed_in(lab.alice) == []
    configure(lab.bob, "peer alice", kme="b")
    reload(bob)
    common_key(key_files(lab))
    assert mixed_in(lab.alice) == mixed_in(lab.bob) == ["b"]


@pytest.mark.parametrize("faulty", [0, 1], ids=["a", "b"])
def test_both_ends_name_a_network_whose_keys_differ_and_the_other_keeps_its_key(make_lab, faulty):
    lab = make_lab("--networks", 2)
    networks = simulators(lab)
    alice_dials(lab)
    networks[faulty].set_link(corrupt="yes")
    start_daemon(lab, lab.bob), start_daemon(lab, lab.alice)
    for config in lab.alice, lab.bob:
        wait_for_peer(config, reason=f"QKD network '{'ab'[faulty]}': QKD keys differ")
    wait_until(lambda: peer(lab.alice)["failures"] >= 2)
    networks[faulty].set_link(corrupt="no")
    common_key(key_files(lab))
    assert drawn(lab.alice)[1 - faulty] == 1 < drawn(lab.alice)[faulty]


def test_a_key_serves_again_after_silence_or_busy_but_not_after_m2(lab):
    named = []

    def rule(frame, upstream):
        if upstream and frame[0] == 1:
            named.append(re.search(rb"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", frame)[0])
        if upstream or len(named) > 3:
            return frame
        in_place_of_m2, in_place_of_m3 = [(None, None), (BUSY, b""), (frame, None)][len(named) - 1]
        return in_place_of_m2 if frame[0] == 2 else in_place_of_m3

    Simulator(lab)
    alice_dials(lab)
    with Relay(lab.port, rule) as relay:
        configure(lab.alice, "peer bob", address=relay.address)
        start_daemons(lab)
    assert named[0] == named[1] == named[2] != named[3] and drawn(lab.alice) == [2]
