"""Mixing with a network that fails, or with the last release; and the keys that a failing link spends over time."""
import pytest

from bridges import Simulator, simulators
from harness import configure, run, wait_until
from network import Relay
from nodes import (common_key, configure_both, fall_asleep, key_files, peer, reload, shimmed, sources, start_daemon,
                   start_daemons, wait_for_peer, wait_for_stages)
from routers import Sites
from test_mixing import alice_dials, drawn, mixed_in


@pytest.mark.parametrize("fault", ["down", "empty", "down at bob"])
def test_status_names_the_network_that_gives_no_key_and_the_other_keeps_its_key(make_lab, fault):
    lab = make_lab("--networks", 2)
    _, b = simulators(lab)
    alice_dials(lab)
    for config in lab.alice, lab.bob:
        configure(config, "kme b", timeout="300ms")
    sound = lab.bob.read_text()
    if fault == "down":
        b.process.stop()
    elif fault == "empty":
        b.set_link(rate=0, fill=0)
    else:
        configure(lab.bob, "kme b", url=f"https://127.0.0.1:{lab.port + 3}")
    bob, _ = start_daemon(lab, lab.bob), start_daemon(lab, lab.alice)
    for config in [lab.alice] + [lab.bob] * (fault == "down at bob"):
        wait_for_peer(config, reason="QKD network 'b': no QKD key")
    wait_until(lambda: peer(lab.alice)["failures"] >= 3)
    if fault == "down":
        b.start()
    elif fault == "empty":
        b.set_link(rate=None, fill=None)
    else:
        lab.bob.write_text(sound)
        reload(bob)
    common_key(key_files(lab))
    assert drawn(lab.alice)[0] == 1 and mixed_in(lab.alice) == ["a", "b"]


@pytest.mark.parametrize("policy", ["required", "preferred"])
def test_a_standing_link_goes_on_without_a_network_only_under_preferred(make_lab, policy):
    lab = make_lab("--networks", 2)
    a, _ = simulators(lab)
    alice_dials(lab, qkd=policy, rekey="300ms", max_key_age="1m")
    start_daemons(lab)
    a.process.stop()
    for config in lab.alice, lab.bob:
        if policy == "required":
            wait_for_peer(config, state="down", reason="QKD network 'a'")
        else:
            wait_until(lambda: mixed_in(config) == ["b"])
    a.start()
    wait_for_stages(lab.alice, 2)
    wait_until(lambda: mixed_in(lab.alice) == mixed_in(lab.bob) == ["a", "b"])


@pytest.mark.parametrize("dials", ["alice", "bob"])
def test_a_peer_with_one_network_gets_the_one_that_is_named_first(make_lab, dials):
    lab = make_lab("--networks", 2)
    simulators(lab)
    configure_both(lab, qkd="preferred")
    configure(lab.alice, "peer bob", kme="b, a")
    configure(lab.bob, "peer alice", kme="b")
    configure(*((lab.bob, "peer alice") if dials == "alice" else (lab.alice, "peer bob")), address=None)
    start_daemons(lab)
    assert mixed_in(lab.alice) == mixed_in(lab.bob) == ["b"]


def test_a_stage_without_the_qkd_network_is_not_called_qkd(make_lab):
    lab = make_lab("--networks", 2)
    Simulator(lab, "kme-b.conf")
    alice_dials(lab, qkd="preferred")
    for config in lab.alice, lab.bob:
        configure(config, "kme a", timeout="300ms")
        configure(config, "kme b", kind="dske")
    for config, daemon in zip((lab.alice, lab.bob), start_daemons(lab)):
        assert {"dske", "qkd"} & set(peer(config)["sources"]) == {"dske"}
        assert {"dske", "qkd"} & sources(daemon.wait_for_log("accepted").log()) == {"dske"}
    for config in lab.alice, lab.bob:
        configure(config, "kme b", kind=None)
        run("reload", "-c", config)
        assert "qkd" not in peer(config)["sources"]


def test_keys_derived_from_such_a_stage_are_not_called_qkd(make_lab):
    sites = Sites(make_lab("--networks", 2, "--key-service"))
    configure_both(sites.lab, qkd="preferred", keys_per_stage="unlimited")
    for config in sites.lab.alice, sites.lab.bob:
        configure(config, "kme a", kind="dske")
        configure(config, "kme b", timeout="300ms")
    sites.start().exchange()
    assert {"dske", "qkd"} & set(sites.a.get("router-b/status")["status_extension"]["muckle_sources"]) == {"dske"}
    assert "no QKD" in sites.a.get("/capabilities")["algorithm"]


def test_a_fetched_key_stays_with_its_network_when_a_reload_adds_another(make_lab):
    lab = make_lab("--networks", 2)
    simulators(lab)
    alice_dials(lab, kme="b", qkd="preferred")
    bob, lost = start_daemon(lab, lab.bob), []

    def lose_the_first_m2(frame, upstream):
        if upstream or lost:
            return frame
        lost.append(frame)
        configure(lab.bob, "peer alice", kme="b, a")
        reload(bob)
        return None

    with Relay(lab.port, lose_the_first_m2) as relay:
        configure(lab.alice, "peer bob", address=relay.address)
        start_daemon(lab, lab.alice)
        common_key(key_files(lab))
        wait_for_peer(lab.bob, state="up")
        assert lost and drawn(lab.alice) == [0, 1] and mixed_in(lab.bob) == ["b"]


@pytest.mark.parametrize("dials", ["we", "the release"])
def test_the_release_gets_one_network_under_preferred_and_no_key_under_required(make_lab, release, dials):
    lab = make_lab("--networks", 2)
    simulators(lab)
    configure(lab.bob, "peer alice", kme="a")
    configure(*((lab.bob, "peer alice") if dials == "we" else (lab.alice, "peer bob")), address=None)
    start_daemon(lab, lab.bob, program=release)
    alice = start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, reason="QKD network 'b'")
    assert not any(path.exists() for path in key_files(lab))
    configure(lab.alice, "peer bob", qkd="preferred")
    reload(alice)
    common_key(key_files(lab))
    wait_until(lambda: mixed_in(lab.alice) == ["a"])


@pytest.mark.parametrize("fault", [{"kem": "ML-KEM-1024"}, {"key_algorithms": "ML-KEM-1024"}], ids=["KEM", "keys"])
def test_two_ends_that_dial_in_vain_spend_no_more_than_a_sound_link(make_lab, fault):
    sound, failing = make_lab(name="sound"), make_lab(name="failing")
    for lab in sound, failing:
        Simulator(lab)
        configure_both(lab, rekey="500ms")
    repaired = failing.bob.read_text()
    configure(failing.bob, "peer alice", **fault)
    bob, _ = start_daemon(failing, failing.bob), start_daemon(failing, failing.alice)
    start_daemons(sound)

    def spent(lab):
        return drawn(lab.alice)[0] + drawn(lab.bob)[0]
    wait_until(lambda: drawn(failing.alice)[0] and drawn(failing.bob)[0])
    first = spent(failing), spent(sound)
    wait_for_stages(sound.alice, 12)
    assert 0 < spent(failing) - first[0] <= spent(sound) - first[1] + 1
    failing.bob.write_text(repaired)
    reload(bob)
    common_key(key_files(failing))


def test_only_a_change_to_the_peer_ends_its_pause(lab):
    Simulator(lab).set_link(corrupt="yes")
    alice_dials(lab)
    start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice, env=shimmed(slept=lab.dir / "slept"))
    while drawn(lab.alice)[0] < 9:
        failures = peer(lab.alice)["failures"]
        fall_asleep(lab.dir / "slept", 100)
        reload(alice)
        wait_until(lambda: peer(lab.alice)["failures"] > failures)
    wait_until(lambda: peer(lab.alice)["failures"] >= 9)
    before = drawn(lab.alice)
    for section, settings in [("peer carol", {"qkd": "off"}), ("node", {"max_strangers": 99}), ("peer bob", {})]:
        configure(lab.alice, section, **settings)
        reload(alice)
    run("pki", "crl", "--ca", lab.dir / "ca")
    reload(alice)
    assert drawn(lab.alice) == before
    configure(lab.alice, "kme", timeout="4s")
    reload(alice)
    wait_until(lambda: drawn(lab.alice)[0] >= before[0] + 3, timeout=20)
