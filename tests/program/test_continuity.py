"""After a single stage, a copy of a node's folder without its state is refused, whichever way it calls."""
import hashlib
import hmac
import shutil

import pytest

from harness import configure, run
from network import Relay
from nodes import (common_key, configure_both, connect, exchange, key_files, listen, sources, start_daemon, status,
                   wait_for_peer)

OTHER = {"alice": "bob", "bob": "alice"}


@pytest.fixture
def lab(make_lab):
    lab = make_lab()
    configure_both(lab, continuity="required")
    lab.start_kme()
    lab.configs = {"alice": lab.alice, "bob": lab.bob}
    lab.ports = {"bob": lab.port, "alice": lab.port + 1}
    return lab


def steal(lab, name):
    """Gives the thief's configuration."""
    folder = lab.dir / f"{name}-thief"
    shutil.copytree(lab.dir / name, folder, ignore=shutil.ignore_patterns("state", "keys", "*.sock"))
    configure(folder / "muckle.conf", f"peer {OTHER[name]}", continuity="preferred")
    return folder / "muckle.conf"


def call(lab, caller, name, callee, programs=({}, {})):
    """`caller` and `callee` are configurations, and `name` is the callee's. Gives the caller, once it has ended."""
    listener = lab.spawn("listen", "-c", callee, **programs[1]).wait_for_port(lab.ports[name])
    done = lab.spawn("connect", "-c", caller, name, **programs[0]).finish(None)
    succeeded = done.returncode == 0
    assert ("accepted" in (listener.finish() if succeeded else listener.stop()).log()) == succeeded
    return done


def assert_thieves_are_refused(lab, program=None):
    for name, victim in OTHER.items():
        thief, options = steal(lab, name), {"program": program} if program else {}
        assert "no common state" in call(lab, thief, victim, lab.configs[victim], (options, {})).log()
        assert "no common state" in call(lab, lab.configs[victim], name, thief, ({}, options)).log()


def assert_both_chains_go_on(lab, **programs):
    for name in "bob", "alice":
        options = [{"program": programs[end]} if end in programs else {} for end in (name, OTHER[name])]
        assert "state" in sources(call(lab, lab.configs[name], OTHER[name], lab.configs[OTHER[name]], options).log())


def test_listen_and_connect_refuse_the_thief_after_one_stage(lab):
    exchange(lab)
    assert_thieves_are_refused(lab)
    assert_both_chains_go_on(lab)


def test_a_thief_gains_nothing_by_running_the_release(lab, release):
    exchange(lab)
    assert_thieves_are_refused(lab, release)


def test_daemons_refuse_the_thief_after_one_stage(lab):
    configure(lab.bob, "peer alice", address=None)
    configure_both(lab, rekey="1h", max_key_age="2h")
    daemons = [start_daemon(lab, lab.bob), start_daemon(lab, lab.alice)]
    common_key(key_files(lab))
    assert wait_for_peer(lab.bob, state="up")["stages"] == 1
    for daemon in daemons:
        daemon.kill()
        daemon.wait()
    configure(lab.bob, "peer alice", address=f"127.0.0.1:{lab.ports['alice']}")

    for name, victim in OTHER.items():
        thief = steal(lab, name)
        daemons = [start_daemon(lab, lab.configs[victim]), start_daemon(lab, thief)]
        for daemon in daemons:
            daemon.wait_for_log("refused the handshake: no common state")
        assert [status(config)["peers"][0]["stages"] for config in (thief, lab.configs[victim])] == [0, 0]
        for daemon in daemons:
            daemon.stop()
    assert_both_chains_go_on(lab)


@pytest.mark.parametrize("old", OTHER)
def test_a_chain_of_the_release_goes_on_and_one_more_stage_guards_both_directions(lab, release, old):
    programs = [{"program": release} if end == old else {} for end in ("alice", "bob")]
    assert "state" not in sources(call(lab, lab.alice, "bob", lab.bob, programs).log())
    assert "state" in sources(exchange(lab))
    assert_thieves_are_refused(lab)


@pytest.mark.parametrize("old", OTHER)
def test_a_node_can_go_back_to_the_release(lab, release, old):
    exchange(lab)
    assert_both_chains_go_on(lab, **{old: release})
    assert_both_chains_go_on(lab)


@pytest.mark.parametrize("name", OTHER)
def test_a_reset_at_one_end_is_refused_both_ways_until_the_other_follows(lab, name):
    exchange(lab)
    run("reset", "-c", lab.configs[name], OTHER[name])
    for caller, callee in OTHER.items():
        assert "reset both" in call(lab, lab.configs[caller], callee, lab.configs[callee]).log()
    run("reset", "-c", lab.configs[OTHER[name]], name)
    exchange(lab)
    assert_both_chains_go_on(lab)


def test_under_preferred_the_thief_gets_in_but_both_ends_say_so(lab):
    configure_both(lab, continuity="preferred")
    exchange(lab)
    assert "starts afresh" in call(lab, steal(lab, "alice"), "bob", lab.bob).log()
    assert "starts afresh" in exchange(lab)
    configure_both(lab, continuity="required")
    assert_both_chains_go_on(lab)


def F(key, label):
    return hmac.digest(key, label + b"\0", hashlib.sha384)


def chains(lab, name):
    """The three SecStates in its file, up to the first that is empty."""
    stored = (lab.dir / name / "state" / f"{OTHER[name]}.state").read_bytes()
    assert stored[:10] == b"MUCKLEST\0\1"
    start = 10 + 2 + len("alicebob")
    return [stored[start + 49 * n + 1:][:48] for n in range(3)]


def test_the_stored_seed_is_as_the_protocol_page_says(lab):
    exchange(lab)
    state = chains(lab, "alice")[0]
    seed = F(state, b"seed")
    assert chains(lab, "alice") == [state, seed, seed] and chains(lab, "bob") == [seed, state, state]


def test_after_a_lost_receipt_the_offer_is_as_the_protocol_page_says(lab):
    bob = listen(lab)
    with Relay(lab.port, lambda frame, upstream: frame if frame[0] <= 8 else None) as relay:
        connect(lab, "--address", relay.address, status=1)
    bob.finish(1)
    seed = F(chains(lab, "alice")[0], b"seed")

    frames = []
    lab.spawn("listen", "-c", lab.alice).wait_for_port(lab.ports["alice"])
    with Relay(lab.ports["alice"], lambda frame, upstream: frames.append(frame) or frame) as relay:
        assert "state" in sources(run("connect", "-c", lab.bob, "alice", "--address", relay.address).stderr)
    assert frames[0][:-2 * 48].endswith(bytes.fromhex("0015 0010 0011 01") + F(seed, b"state id")[:16])
    assert frames[1].endswith(bytes.fromhex("0005 0010 0001 01"))
