"""The QKD keys for routers, from KMEs of all habits."""
import pytest

from harness import configure, wait_until
from kme_pair import KmePair, stack, start_both
from nodes import configure_both, fall_asleep, peer, reload, shimmed, start_daemon, wait_for_stages
from routers import Sites, raw, remove_section


def sites_at(make_lab, kme, **settings):
    sites = Sites(make_lab("--key-service"))
    kme.serve(sites.lab, **settings)
    start_both(sites.lab)
    return sites.wait()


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


def test_an_order_keeps_its_keys_however_slowly_they_come(make_lab):
    with KmePair(stock=3) as kme:
        sites = Sites(make_lab("--key-service"))
        lab, slept = sites.lab, sites.lab.dir / "slept"
        sites.configure(timeout="5m")
        configure_both(lab, rekey="10m", max_key_age="30m")
        kme.serve(lab, protocol="skip")
        configure(lab.bob, "peer alice", address=None)
        for node in lab.bob, lab.alice:
            start_daemon(lab, node, env=shimmed(slept=slept))
        sites.wait().a.send("router-b/enc_keys?number=4")
        wait_until(lambda: kme.stock == 0)
        for _ in range(10):
            age = peer(lab.alice)["key_age"]
            fall_asleep(slept, 9)
            wait_until(lambda: peer(lab.alice)["key_age"] >= age + 9)
        kme.stock = 100
        code, answer = sites.a.receive()
        assert code == 200 and sites.b.fetch(answer["keys"]) == answer["keys"] and not kme.waiting


@pytest.mark.parametrize("keys_per_stage, code", [(None, 200), ("unlimited", 503)])
def test_derived_keys_serve_a_stage_and_are_no_pads(make_lab, keys_per_stage, code):
    below, above = Sites(make_lab("--key-service", name="below")), Sites(make_lab("--key-service"))
    configure_both(below.lab, keys_per_stage=keys_per_stage)
    below.lab.start_kme()
    stack(above.lab, below)
    start_both(above.lab)
    answer = above.wait().a.ask("router-b/enc_keys")
    assert answer[0] == code and (code == 200 or "derives its keys" in answer[1]["message"])
