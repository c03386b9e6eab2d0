"""Where a daemon's QKD keys come from: SKIP, KMEs of all habits, and keys that are not what they should be."""
import re
import shlex
import subprocess

import pytest

from harness import MUCKLE, SOURCE, configure, run, wait_until
from kme_pair import KmePair
from nodes import (common_key, configure_both, key_files, peer, reload, start_daemon, status, wait_for_peer,
                   wait_for_stages)
from routers import Sites, raw, remove_section


def network(config, **wanted):
    """Gives the peer's first network, once it has the wanted values."""
    def check():
        seen = peer(config)["networks"][0]
        return wanted.items() <= seen.items() and seen
    return wait_until(check, lambda: f"{wanted} in {peer(config)}")


def start_both(lab):
    configure(lab.bob, "peer alice", address=None)
    return [start_daemon(lab, node) for node in (lab.bob, lab.alice)]


def sites_at(make_lab, kme, **settings):
    sites = Sites(make_lab("--key-service"))
    kme.serve(sites.lab, **settings)
    start_both(sites.lab)
    return sites.wait()


def test_skip_as_the_page_has_it(make_lab):
    sites = Sites(make_lab("--key-service"))
    lab = sites.lab
    page = (SOURCE / "docs/qkd.md").read_text().partition("\n## SKIP\n")[2]
    lab.start_kme()
    script = re.search(r"```sh\n(.*?)```", page, re.S)[1].replace("muckle ", f"{shlex.quote(str(MUCKLE))} ")
    drawn = subprocess.check_output(["sh", "-ec", script], cwd=lab.dir.parent, text=True).splitlines()[-1]
    assert re.fullmatch("[0-9a-f]{32} [0-9a-f]{64}", drawn)

    start_both(lab)
    common_key(key_files(lab))
    assert "the KME answers for bob" in run("check", "-c", lab.alice, "--live").stdout
    sites.wait().exchange(number=3, size=512)
    kme, = status(lab.alice)["kmes"]
    assert (kme["protocol"], kme["reachable"], kme["drawn"], kme["fetched"]) == ("skip", True, 1 + 4, 4)
    assert "qkd" in peer(lab.bob)["sources"] and peer(lab.bob)["kme_stock"] is None

    configure(lab.alice, "peer bob", sae_id="bob")
    assert "remoteSystemID" in run("check", "-c", lab.alice, "--live", status=None).stderr
    assert "'east'" in run("qkd", "get", "-c", lab.alice, "bob", status=1).stderr


@pytest.mark.parametrize("habits, settings, sizes, refusals", [
    ({}, {}, [64] * 5, 0),
    ({"batch": 1, "sizes": [256]}, {}, [32] * 10, 0),
    ({"batch": 3, "sizes": [256], "tells": False, "count": 0}, {}, [32] * 10, 10),
    ({"batch": 2, "sizes": [256], "tells": False, "shrugs": True, "count": 7}, {}, [32] * 10, 0),
    ({"delay": 0.1}, {"method": "get"}, [64] * 5, 10),
    ({}, {"protocol": "skip"}, [64] * 5, 0),
], ids=["able", "single keys", "refuses", "gives less", "late, by GET", "SKIP"])
def test_pads_from_a_kme_of_any_habits_waste_no_key(make_lab, habits, settings, sizes, refusals):
    with KmePair(**habits) as kme:
        sites = sites_at(make_lab, kme, **settings)
        kme.drawn, kme.refused = [], 0
        keys = sites.a.draw(number=5, size=512)
        assert sites.b.fetch(keys) == keys and len({raw(key) for key in keys}) == 5
        assert [len(key) for key in kme.drawn] == sizes + [32] and not kme.waiting and kme.refused <= refusals
        sites.exchange(size=64)
        assert not kme.waiting


@pytest.mark.parametrize("protocol", ["etsi014", "skip"])
def test_a_network_that_is_empty_or_broken_costs_the_other_no_key(make_lab, protocol):
    sites = Sites(make_lab("--key-service"))
    sites.configure(timeout="300ms")
    lab = sites.lab
    with KmePair() as east, KmePair(stock=100) as west:
        for node, name, order in (lab.alice, "bob", "east, west"), (lab.bob, "alice", "West, east"):
            remove_section(node, "kme")
            configure(node, f"peer {name}", kme=order)
        east.serve(lab, "kme east")
        west.serve(lab, "kme west", protocol=protocol)
        start_both(lab)
        sites.wait()
        east.drawn, west.drawn = [], []
        for west.stock, west.broken in (0, False), (100, True):
            for _ in range(3):
                assert sites.a.refusal("router-b/enc_keys?number=4").startswith("503")
        assert [entry["state"] for entry in peer(lab.alice)["networks"]] == ["up", "faulty"]
        west.broken = False
        keys = wait_until(lambda: sites.a.ask("router-b/enc_keys?number=4")[1].get("keys"))
        assert sites.b.fetch(keys) == keys
        assert len(east.drawn) == len(west.drawn) == 5 and not east.waiting and not west.waiting


def test_routers_leave_the_keys_for_rekeys(make_lab):
    with KmePair(stock=30) as kme:
        sites = Sites(make_lab("--key-service"))
        sites.configure(timeout="500ms")
        kme.serve(sites.lab)
        _, alice = start_both(sites.lab)
        assert sites.wait().a.refusal("router-b/enc_keys?number=64").startswith("503") and kme.stock == 29
        served = 0
        for router in sites.a, sites.b:
            while router.ask(f"{router.far}/enc_keys")[0] == 200:
                served += 1
        assert served >= 10 and kme.stock == 29 - 2 * served >= 3
        assert "kept for rekeys" in sites.a.refusal("router-b/enc_keys")
        configure(sites.lab.alice, "peer bob", rekey="100ms")
        reload(alice)
        wait_for_stages(sites.lab.alice, 2)


@pytest.mark.parametrize("protocol", ["etsi014", "skip"])
def test_a_constant_key_serves_once_even_across_reloads_and_restarts(lab, protocol):
    with KmePair(constant=bytes(range(32))) as kme:
        kme.serve(lab, protocol=protocol)
        configure_both(lab, rekey="100ms")
        _, alice = start_both(lab)
        assert "same key a second time" in network(lab.alice, state="faulty")["reason"]
        drawn = len(kme.drawn)
        configure(lab.alice, "kme", timeout="4s")
        reload(alice)
        wait_until(lambda: len(kme.drawn) > drawn + 1)
        assert peer(lab.alice)["stages"] == 1
        alice.stop()
        start_daemon(lab, lab.alice)
        assert network(lab.alice, state="faulty") and peer(lab.alice)["stages"] == 0


def test_a_key_service_without_qkd_is_no_kme(make_lab):
    sites, lab = Sites(make_lab("--key-service", name="below")), make_lab()
    configure_both(sites.lab, qkd="off")
    start_both(sites.lab)
    sites.wait()
    for node, name, router in (lab.alice, "bob", sites.a), (lab.bob, "alice", sites.b):
        configure(node, "kme", url=f"https://127.0.0.1:{router.port}", sae_id=router.name,
                  ca=sites.lab.dir / "service-ca.pem", certificate=router.folder / "cert.pem",
                  key=router.folder / "key.pem")
        configure(node, f"peer {name}", sae_id=router.far)
    assert "no QKD in them" in run("check", "-c", lab.alice, "--live", status=1).stderr
    bob, alice = start_both(lab)
    assert wait_for_peer(lab.alice, reason="no QKD in them")["stages"] == 0

    configure(lab.alice, "kme", kind="derived")
    reload(alice)
    assert wait_for_peer(lab.alice, reason="no QKD key.*its KME")["stages"] == 0
    configure(lab.bob, "kme", kind="derived")
    reload(bob)
    alice.stop()
    start_daemon(lab, lab.alice)
    assert wait_for_peer(lab.bob, state="up")["networks"][0]["kind"] == "derived"
    assert "derived, not QKD" in run("status", "-c", lab.bob).stdout


def test_status_names_a_kme_that_is_down_empty_or_short(lab):
    configure(lab.kme, "link west-east", rate=0, fill=0)
    configure_both(lab, rekey="100ms")
    configure(lab.alice, "kme", timeout="1s")
    start_both(lab)
    assert "unreachable" in network(lab.alice, state="down")["reason"]
    assert status(lab.alice)["kmes"][0]["reachable"] is False

    kme = lab.start_kme()
    assert "west-east is empty" in network(lab.alice, state="empty")["reason"]
    assert status(lab.alice)["kmes"][0]["reachable"] is True
    configure(lab.kme, "link west-east", rate="1 kbit/s")
    reload(kme, "reloaded")
    report = wait_until(lambda: "shortage" in ((now := status(lab.alice))["reason"] or "") and now)
    assert report["kmes"][0]["shortage"] and report["kmes"][0]["late_stages"] >= 2

    configure(lab.kme, "link west-east", rate=None, fill=None)
    reload(kme, "reloaded")
    network(lab.alice, state="up", reason=None, shortage=False)


@pytest.mark.parametrize("timeout, handshake_timeout", [("200ms", "10s"), ("10s", "400ms")])
def test_a_slow_far_kme_names_the_two_settings(lab, timeout, handshake_timeout):
    configure(lab.kme, "link west-east", delay="1h")
    for node in lab.alice, lab.bob:
        configure(node, "node", handshake_timeout=handshake_timeout)
    configure(lab.bob, "kme", timeout=timeout)
    lab.start_kme()
    start_both(lab)
    wait_for_peer(lab.alice, reason=r"(\[kme\] timeout|'timeout' under \[kme\]).*handshake_timeout")
