"""A bridge between two simulators, and the commands that set up a site with two KMEs."""
import pytest

from bridges import Bridged, make_site, network_flags, stock
from harness import SOURCE, run, wait_until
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


def test_the_commands_choose_networks_or_say_what_is_missing(make_lab, tmp_path):
    x, y = make_lab(name="x"), make_lab(name="y")
    both = make_site(tmp_path, "both", 1, *network_flags(y, "Y", 0), *network_flags(x, "x", 1))
    twin = make_site(tmp_path, "twin", 2, *network_flags(x, "x", 0), *network_flags(y, "y", 1))
    one = make_site(tmp_path, "one", 3, *network_flags(x, "x", 0)[2:])
    assert "network: x:bob;\nnetwork: y:alice;\n" in both.card.read_text() and "version: 1;" in one.card.read_text()

    for node, card, flags, message in [
        (both, one, [], "the one that 'one' is in: y, x"),
        (both, one, ["--network", "z"], "this node is in no network 'z'"),
        (both, one, ["--network", "y"], "this node's own SAE ID"),
        (one, both, [], "the one that this node is in: x, y"),
        (one, both, ["--network", "z"], "its card has: x, y"),
        (one, both, ["--via", "nobody"], "unknown peer 'nobody'"),
        (one, both, ["--via", "a", "--network", "x"], "do not go together"),
    ]:
        before = node.files()
        done = node.add(card.card, "--yes", *flags, status=None)
        assert done.returncode != 0 and message in done.stderr and node.files() == before

    assert "networks x, y" in both.add(twin.card, "--yes").stdout
    assert "claims the SAE ID of peer 'twin'" in both.add(one.card, "--yes", "--network", "x", status=1).stderr
    assert "keeps its settings" in both.add(twin.card, "--yes", "--network", "x", status=1).stderr
    one.add(both.card, "--yes", "--network", "x")
    assert "has this card already" in one.add(both.card, "--yes", "--network", "x").stdout
    run("card", "new", "-c", both.config)
    assert "two cards" in one.add(f"{both.card}.next", "--yes").stdout

    one.add(twin.card, "--yes", "--via", "both")
    assert "via both" in one.peers()
    assert "twin" in run("peer", "remove", "-c", one.config, "both").stderr
    assert "unknown peer 'both'" in run("check", "-c", one.config, status=1).stderr


@pytest.mark.parametrize("change, message", [
    (lambda a, b: a[2:] + b[2:], "start the options of each with --network"),
    (lambda a, b: a + b[:4], "--kme-ca FILE is missing after --network b"),
    (lambda a, b: a + ["--network", "A"] + b[2:], "--network A is given twice"),
    (lambda a, b: a + ["--network", "b"] + a[2:], "the same --kme"),
    (lambda a, b: a + ["--network", "../b"] + b[2:], "cannot be a name"),
    (lambda a, b: a + b + ["--kme-protocol", "004"], "not one of: etsi014, skip"),
])
def test_init_refuses_muddled_networks(lab, tmp_path, change, message):
    flags = change(network_flags(lab, "a", 0), network_flags(lab, "b", 1))
    assert message in run("init", "-c", tmp_path / "new/muckle.conf", "--name", "n", *flags, status=2).stderr
    assert not (tmp_path / "new").exists()


def test_a_stored_card_with_two_networks_opens():
    shown = run("card", "show", SOURCE / "tests/stored/v3/card/bridge.card").stdout
    assert "city, as SAE SAE 1:a\n" in shown and "rail, as SAE bob\n" in shown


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
