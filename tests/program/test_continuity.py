"""Under default settings, a copy of a node is refused, and one reset lets in a node that lost its state."""
import hashlib
import hmac
import shutil

import pytest

from harness import configure, run
from network import Relay
from nodes import (common_key, configure_both, connect, exchange, key_files, listen, peer, sources, start_daemon,
                   start_daemons, wait_for_peer, wait_for_stages)
from sites import make_node, make_pair

LOST, BACKUP = "has lost its state", "came back from a backup"
OTHER = {"alice": "bob", "bob": "alice"}


@pytest.fixture
def lab(make_lab):
    lab = make_lab()
    lab.start_kme()
    lab.configs = {"alice": lab.alice, "bob": lab.bob}
    lab.ports = {"bob": lab.port, "alice": lab.port + 1}
    return lab


def steal(lab, name, state=False):
    """Gives the thief's configuration."""
    folder = lab.dir / f"{name}-{'old' if state else 'stateless'}"
    left = ["keys", "*.sock", "*.draft~", *([] if state else ["state"])]
    shutil.copytree(lab.dir / name, folder, ignore=shutil.ignore_patterns(*left))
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


def standing_link(lab):
    """From alice alone, so that bob's chain stands still."""
    configure_both(lab, rekey="0.2s")
    configure(lab.bob, "peer alice", address=None)
    return dict(zip(OTHER, start_daemons(lab)))


@pytest.mark.parametrize("name", OTHER)
def test_daemons_refuse_a_stateless_copy_and_an_old_copy_in_both_roles(lab, name):
    victim = OTHER[name]
    for daemon in standing_link(lab).values():
        daemon.stop(status=0)
    copies = {LOST: steal(lab, name), BACKUP: steal(lab, name, state=True)}
    daemons = start_daemons(lab)
    wait_for_stages(lab.alice, 2)
    for daemon in daemons:
        daemon.stop(status=0)

    for cause, copy in copies.items():
        for caller in name, victim:
            for config, own in (copy, name), (lab.configs[victim], victim):
                address = f"127.0.0.1:{lab.ports[OTHER[own]]}" if own == caller else None
                configure(config, f"peer {OTHER[own]}", address=address)
            daemons = [start_daemon(lab, config) for config in (copy, lab.configs[victim])]
            assert wait_for_peer(lab.configs[victim], state="down", reason=f"'{name}' {cause}")["stages"] == 0
            assert peer(copy)["stages"] == 0 and not list(lab.dir.glob("*/keys/*.key"))
            for daemon in daemons:
                daemon.stop()
    for own in OTHER:
        configure(lab.configs[own], f"peer {OTHER[own]}", address=f"127.0.0.1:{lab.ports[OTHER[own]]}")
    assert_both_chains_go_on(lab)


def test_a_copy_that_calls_leaves_the_real_link_up(lab):
    daemons = standing_link(lab)
    copy = steal(lab, "bob")
    configure(copy, "node", listen=None)
    configure(copy, "peer alice", address=f"127.0.0.1:{lab.ports['alice']}")
    start_daemon(lab, copy)
    daemons["alice"].wait_for_log(f"'bob' {LOST}")
    wait_for_stages(lab.alice, 2)
    assert peer(lab.alice)["failures"] == 0 and peer(copy)["stages"] == 0


def test_an_old_copy_cannot_resume(lab):
    exchange(lab)
    copy = steal(lab, "alice", state=True)
    exchange(lab)
    exchange(lab)
    bob = listen(lab)
    assert BACKUP in run("connect", "-c", copy, "bob", "--resume", status=1).stderr
    assert "accepted" not in bob.stop().log()


@pytest.mark.parametrize("name", OTHER)
@pytest.mark.parametrize("cause", [LOST, BACKUP])
def test_both_ends_name_the_cause_and_one_reset_mends_it(lab, name, cause):
    daemons, other = standing_link(lab), OTHER[name]
    path = lab.dir / name / "state" / f"{other}.state"
    wait_for_stages(lab.alice, 1)
    backup = path.read_bytes()
    wait_for_stages(lab.alice, 3)
    old_key = common_key(key_files(lab))
    daemons[name].stop(status=0)
    path.write_bytes(backup) if cause == BACKUP else shutil.rmtree(path.parent)

    start_daemon(lab, lab.configs[name])
    wait_for_peer(lab.configs[name], state="down", reason=f"this node, '{name}', {cause}.*muckle reset {name}")
    wait_for_peer(lab.configs[other], state="down", reason=f"'{name}' {cause}.*muckle reset {name}")
    run("reset", "-c", lab.configs[other], name)
    for config in lab.configs.values():
        wait_for_peer(config, state="up")
    common_key(key_files(lab), unlike=[old_key])


def test_a_dead_machine_is_replaced_with_a_new_card_and_no_reset(lab):
    alice, bob = make_pair(lab, rekey="0.2s")
    daemons = [start_daemon(lab, node.config) for node in (alice, bob)]
    wait_for_stages(alice.config, 2)
    daemons[1].stop()
    new = make_node(lab, "bob", folder="new-bob")
    new.trust(alice)
    start_daemon(lab, new.config)
    alice.add(new.card, "--replace", "--fingerprint", new.fingerprint)
    common_key([alice.key_file, new.key_file])


@pytest.mark.parametrize("old", OTHER)
def test_a_chain_of_the_release_goes_on_and_one_more_stage_guards_both_directions(lab, release, old):
    programs = [{"program": release} if end == old else {} for end in ("alice", "bob")]
    assert "state" not in sources(call(lab, lab.alice, "bob", lab.bob, programs).log())
    assert "state" in sources(exchange(lab))
    assert_thieves_are_refused(lab)


@pytest.mark.parametrize("old", OTHER)
def test_one_reset_lets_in_the_release_after_it_came_back_from_a_backup(lab, release, old):
    new, path = OTHER[old], lab.dir / old / "state" / f"{OTHER[old]}.state"
    configure(lab.configs[old], f"peer {new}", continuity=None)
    programs = [{"program": release} if end == old else {} for end in ("alice", "bob")]
    call(lab, lab.alice, "bob", lab.bob, programs)
    backup = path.read_bytes()
    for _ in range(2):
        assert_both_chains_go_on(lab, **{old: release})
    path.write_bytes(backup)
    assert "no common state" in call(lab, lab.alice, "bob", lab.bob, programs).log()
    run("reset", "-c", lab.configs[new], old)
    assert call(lab, lab.alice, "bob", lab.bob, programs).returncode == 0
    assert_both_chains_go_on(lab, **{old: release})


@pytest.mark.parametrize("name", OTHER)
def test_a_needless_reset_is_refused_both_ways_until_the_other_follows(lab, name):
    exchange(lab)
    run("reset", "-c", lab.configs[name], OTHER[name])
    for caller, callee in OTHER.items():
        assert f"muckle reset {name}" in call(lab, lab.configs[caller], callee, lab.configs[callee]).log()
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
    assert stored[:10] == b"MUCKLEST\0\2"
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
    assert bytes.fromhex("0010 0011 01") + F(seed, b"state id")[:16] in frames[0]
    assert frames[1].endswith(bytes.fromhex("000a 0010 0001 01 0011 0001 00"))
