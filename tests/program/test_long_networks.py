"""docs/networks.md as it is written, a chain of two bridges, routers, and each fault on a bridge's path."""
import re
import shlex
import subprocess

import pytest

from bridges import Bridged, Chain, make_site, network_flags, simulators, stock, wait_for_cause
from harness import MUCKLE, PATIENCE, configure, run, wait_until
from nodes import common_key, key_files, peer, reload, start_daemon, wait_for_peer, wait_for_stages
from pages import Page
from routers import Router, Sites, far_sae

PAGE = Page("docs/networks.md")


@pytest.mark.parametrize("blocks, shown", [(PAGE.section("Mixing"), ["city", "rail"]),
                                           (PAGE.section("A bridge"), ["bridge"])])
def test_the_guide_as_typed(blocks, shown, tmp_path, ports, spawn):
    first, printed, script = ports(), {}, "\n".join(blocks).replace("\\\n", "")
    for line in re.sub(r"\b740(\d)\b", lambda port: str(first + int(port[1])), script).splitlines():
        program, *words = shlex.split(line)
        if words[-1] == "&":
            spawn(*words[:-1], cwd=tmp_path).wait_for_log("is running" if words[0] == "daemon" else "east")
            continue
        if words[0] == "status":
            for name in "alice", "bob":
                wait_until(lambda: run("status", "-c", tmp_path / name / "muckle.conf", status=None).returncode == 0)
        done = subprocess.run([MUCKLE if program == "muckle" else program, *words], cwd=tmp_path, text=True,
                              capture_output=True, timeout=PATIENCE)
        assert done.returncode == 0 and "warning" not in done.stderr, f"{line}\n{done.stdout}{done.stderr}"
        printed[words[0]] = done.stdout
    assert "alice/link.key" in printed
    assert all(word in printed["status"].split("\nbob: up\n")[1].split("\n\n")[0] for word in shown)


def test_a_chain_of_two_bridges_keys_sites_and_routers_and_each_network_counts(tmp_path, ports, spawn):
    chain = Chain(tmp_path, ports, spawn)
    lab, ends = chain.labs[0], [(chain.north, "south"), (chain.south, "north")]
    routers = [Router(lab, "router-a", chain.port + 6, "router-b", "south"),
               Router(lab, "router-b", chain.port + 7, "router-a", "north")]
    for (node, far), router in zip(ends, routers):
        configure(node.dir / f"peers/{far}.conf", f"peer {far}", rekey="1s")
        configure(node.config, "key_service", listen=f"127.0.0.1:{router.port}", timeout="30s", **{
            name: re.search(rf"^{name} = \.\./(service/\S+)", lab.alice.read_text(), re.M).expand(rf"{lab.dir}/\1")
            for name in ("certificate", "key", "client_ca", "crl")})
        configure(node.config, f"sae {router.name}", allow=router.far)
        configure(node.config, f"sae {router.far}", peer=far)
    chain.start()
    wait_for_peer(chain.north.config, "south", state="up", bridges=["b1", "b2"])
    wait_for_peer(chain.south.config, "north", state="up", bridges=["b2", "b1"])
    common_key([chain.north.key_file, chain.south.key_file])
    for node in chain.nodes:
        run("check", "--live", "-c", node.config)

    wait_until(lambda: all(far_sae(node.config, router.far)["ready"] for (node, _), router in zip(ends, routers)))
    for master, slave in routers, routers[::-1]:
        keys = master.draw(number=3, size=512)
        assert slave.fetch(keys) == keys
    assert min(peer(chain.b2.config, "south")["bridged_keys"], peer(chain.b1.config, "north")["bridged_keys"]) > 6

    for network in chain.networks:
        network.set_link(corrupt="yes")
        for node, far in ends:
            wait_for_cause(node.config, far, "QKD keys differ")
        network.set_link(corrupt="no")
        for node, far in ends:
            wait_for_peer(node.config, far, state="up")


@pytest.mark.parametrize("shape", [["--bridge"], ["--networks", 2]])
def test_two_routers_get_equal_keys_that_rest_on_both_networks(make_lab, shape):
    lab = make_lab(*shape, "--key-service")
    sites, networks = Sites(lab), simulators(lab)
    if shape == ["--bridge"]:
        for name in "alice", "bob":
            configure(lab.dir / "bridge/muckle.conf", f"peer {name}", address=None)
        start_daemon(lab, lab.dir / "bridge/muckle.conf")
    start_daemon(lab, lab.bob)
    start_daemon(lab, lab.alice)
    sites.wait().exchange(number=5)
    sites.exchange(number=128)
    for network in networks:
        network.set_link(corrupt="yes")
        assert sites.a.refusal("router-b/enc_keys").startswith("503")
        network.set_link(corrupt="no")
        wait_until(lambda: sites.a.ask("router-b/enc_keys")[0] == 200)
        sites.exchange()


@pytest.mark.parametrize("fills", [(60, 200), (200, 60)])
def test_routers_that_drain_one_network_waste_no_key_and_leave_some_for_rekeys(make_lab, fills):
    sites = Bridged(make_lab("--bridge", "--key-service"))
    routers = Sites(sites.lab)
    routers.configure(timeout="1s")
    for network, fill in zip((sites.a, sites.b), fills):
        network.set_link(rate=0, fill=fill)
    sites.start().wait()
    routers.wait()
    orders = 0
    while (answer := routers.a.ask("router-b/enc_keys", {"number": 3}))[0] == 200:
        assert routers.b.fetch(answer[1]["keys"]) == answer[1]["keys"]
        orders += 1
    left = [stock(sites.bridge, name) for name in ("alice", "bob")]
    spent = 2 + orders * (3 + 1)  # two stages, and a mask for each order
    assert orders >= 10 and min(left) > 0 and left == [fill - spent for fill in fills]


@pytest.mark.parametrize("which, site", [("a", "alice"), ("b", "bob")])
def test_both_ends_name_a_network_that_is_empty_or_down_and_the_other_keeps_its_keys(make_lab, which, site):
    sites = Bridged(make_lab("--bridge"), rekey="500ms")
    broken, sound, other = (sites.a, sites.b, "bob") if which == "a" else (sites.b, sites.a, "alice")
    sound.set_link(rate=0, fill=500)
    sites.start().wait()
    # Some KMEs always report a stock of 0, so bob believes a 0 only after another number.
    wait_until(lambda: peer(sites.lab.bob, "alice")["kme_stock"])

    broken.set_link(rate=0, fill=0)
    wait_for_cause(sites.lab.alice, "bob", f"no key in its network with '{site}'")
    before, failures = stock(sites.bridge, other), peer(sites.lab.alice, "bob")["failures"]
    wait_for_cause(sites.lab.bob, "alice", "no key")
    wait_until(lambda: peer(sites.lab.alice, "bob")["failures"] > failures)
    assert stock(sites.bridge, other) == before

    broken.process.stop()
    sites.wait_for_cause("cannot use its KME.*unreachable")
    assert stock(sites.bridge, other) == before
    configure(broken.config, "link west-east", rate=None, fill=None)
    broken.start()
    sites.wait()


def test_a_site_that_reached_the_bridge_first_learns_the_stock_with_its_first_stage(make_lab):
    sites = Bridged(make_lab("--bridge"), rekey="10m")
    for config in sites.bridge, sites.lab.bob:
        start_daemon(sites.lab, config)
    wait_for_cause(sites.lab.bob, "alice", "has no link with 'alice'")
    start_daemon(sites.lab, sites.lab.alice)
    assert sites.wait()[1]["stages"] == 1
    wait_until(lambda: peer(sites.lab.bob, "alice")["kme_stock"], "the stock")


def test_a_site_that_waits_less_than_the_bridges_kme_still_learns_the_cause(make_lab):
    sites = Bridged(make_lab("--bridge"))
    configure(sites.bridge, "kme b", timeout="10m")
    configure(sites.lab.alice, "node", handshake_timeout="3s")
    sites.b.set_link(rate=0, fill=1)
    sites.start()
    wait_for_peer(sites.lab.alice, "bob", reason="bridge 'bridge' gets no key in its network with 'bob'.* no key")


def test_both_ends_name_a_bridge_that_is_down_and_go_on_when_it_is_back(make_lab):
    sites = Bridged(make_lab("--bridge", "--mode", "psk"), rekey="500ms").start()
    sites.wait()
    sites.daemon.stop(status=0)
    sites.wait_for_cause("has no link with bridge 'bridge'")
    assert "no link with bridge" in run("check", "--live", "-c", sites.lab.bob, "alice", status=1).stderr
    bridge = start_daemon(sites.lab, sites.bridge)
    wait_for_stages(sites.lab.alice, 1, "bob")
    for daemon in bridge, *sites.daemons:
        reload(daemon)
    wait_for_stages(sites.lab.alice, 2, "bob")
    common_key(key_files(sites.lab))
    for daemon in *sites.daemons, bridge:
        daemon.stop(status=0)


def test_connect_says_that_it_cannot_use_a_bridge(make_lab, spawn):
    lab = make_lab("--bridge")
    spawn("listen", "-c", lab.bob).wait_for_port(lab.port)
    assert "only 'muckle daemon'" in run("connect", "-c", lab.alice, "bob", status=1).stderr


def test_the_release_reads_the_card_of_a_site_with_one_kme(lab, release, tmp_path):
    one = make_site(tmp_path, "one", 1, *network_flags(lab, "a", 0))
    two = make_site(tmp_path, "two", 2, *network_flags(lab, "a", 0), *network_flags(lab, "b", 1))
    shown = [subprocess.run([release, "card", "show", node.card], capture_output=True, text=True, timeout=PATIENCE)
             for node in (one, two)]
    assert one.fingerprint in shown[0].stdout and "upgrade muckle" in shown[1].stderr
