"""A bridge between two simulators, and the commands that set up a site with two KMEs."""
import pytest

from bridges import Bridged, stock
from harness import run, wait_until
from nodes import common_key, key_files, peer, read_key


@pytest.mark.parametrize("caller", ["alice", "bob"])
def test_the_ends_have_a_key_in_common_and_name_the_bridge(make_lab, caller):
    sites = Bridged(make_lab("--bridge"), caller).start()
    for entry in sites.wait():
        assert "qkd" in entry["sources"] and entry["bridges"] == ["bridge"]
        assert (entry["role"] == "responder") == (entry["name"] == caller)
    key = common_key(key_files(sites.lab))
    assert key not in map(read_key, (sites.lab.dir / "bridge/keys").iterdir())
    assert peer(sites.bridge, caller)["bridged_keys"] == 1 and peer(sites.bridge, caller)["bridges"] == []
    assert "bridge" in run("status", "-c", sites.lab.alice).stdout.split("\nbob: up\n")[1].split("\n\n")[0]


def test_a_refusal_is_named_at_both_ends_and_costs_no_key(make_lab):
    sites = Bridged(make_lab("--bridge"))
    run("bridge", "remove", "-c", sites.bridge, "bob", "alice")
    for network in sites.a, sites.b:
        network.set_link(rate=0, fill=50)
    sites.start().wait_for_cause("bridge 'bridge' refuses to join")
    wait_until(lambda: peer(sites.lab.alice, "bob")["failures"] >= 2)
    assert [stock(sites.bridge, name) for name in ("alice", "bob")] == [49, 49]
    run("bridge", "add", "-c", sites.bridge, "alice", "bob")
    sites.wait()
    assert [stock(sites.bridge, name) for name in ("alice", "bob")] == [48, 48]


def test_a_removed_site_takes_its_pairs_along(make_lab):
    bridge = make_lab("--bridge").dir / "bridge/muckle.conf"
    assert "alice and bob" in run("bridge", "list", "-c", bridge).stdout
    assert "other settings" in run("bridge", "add", "-c", bridge, "alice", "bob", "--keys-per-second", 1,
                                   status=1).stderr
    assert "unknown peer 'carol'" in run("bridge", "add", "-c", bridge, "alice", "carol", status=1).stderr
    run("bridge", "add", "-c", bridge, "alice", "carol@bob")
    run("peer", "remove", "-c", bridge, "bob")
    assert run("bridge", "list", "-c", bridge).stdout == ""
    run("check", "--strict", "-c", bridge)
