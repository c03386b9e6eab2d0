"""A QKD key in each served key, and keys that outlive a restart, with real daemons and the simulator."""
import base64
import re
import signal

import pytest

from harness import configure, run, wait_until
from nodes import configure_both, crash, reload, start_daemon, wait_for_peer
from routers import Sites, far_sae, raw, remove_section, service

NOT_FOUND = "400 one or more keys specified are not found on KME"
UUID = "[0-9a-f-]{36}"


@pytest.fixture
def sites(make_lab):
    sites = Sites(make_lab("--key-service"))
    configure_both(sites.lab, rekey="10m", max_key_age="30m")
    return sites


def stock(lab):
    return int(re.search(r"stored_key_count: (\d+)", run("qkd", "status", "-c", lab.alice, "bob").stdout)[1])


def test_each_key_costs_one_qkd_key_and_the_log_names_it(sites):
    lab, a, b = sites.lab, sites.a, sites.b
    configure(lab.kme, "link west-east", rate=0, fill=1000)
    sites.start()
    before = stock(lab)
    keys = a.draw(number=128) + a.draw()
    assert before - stock(lab) == 129 + 2
    back = b.draw(number=2, size=1024)
    assert before - stock(lab) == 129 + 2 + 2 * 4 + 1
    assert b.fetch(keys[:128]) + b.fetch(keys[128:]) == keys and a.fetch(back) == back
    assert a.refusal("router-x/enc_keys").startswith("400") and before - stock(lab) == 140
    assert far_sae(lab.alice, "router-b")["kind"] == "qkd"

    stage = re.search(r"stage 1 accepted: id (\w+)", sites.alice.log())[1]
    for daemon in sites.alice, sites.bob:
        daemon.wait_for_log(f"{back[1]['key_ID']}=")
    pads = [dict(pair for line in daemon.log().splitlines() if re.search(f"stage {stage}; from .*qkd", line)
                 for pair in re.findall(f"({UUID})=({UUID})", line)) for daemon in (sites.alice, sites.bob)]
    assert pads[0] == pads[1] and len({pads[0][key["key_ID"]] for key in keys + back}) == 131

    sites.kme.stop()
    assert a.refusal("router-b/enc_keys").startswith("503")
    wait_until(lambda: not far_sae(lab.alice, "router-b")["ready"] and not far_sae(lab.bob, "router-a")["ready"])
    report = a.get("router-b/status")
    assert report["stored_key_count"] == 0 and "QKD" in report["status_extension"]["muckle_obstacle"]


def test_kmes_that_disagree_give_no_key(sites):
    lab = sites.start().lab
    configure(lab.kme, "link west-east", corrupt="yes")
    sites.kme.send_signal(signal.SIGHUP)
    sites.kme.wait_for_log("reloaded")
    for router in sites.a, sites.b:
        assert re.match("503 .*other QKD keys", router.refusal(f"{router.far}/enc_keys?number=3"))
    assert service(lab.alice)["waiting"] == service(lab.bob)["waiting"] == 0


def test_without_qkd_keys_are_derived_and_say_so(sites):
    lab = sites.lab
    configure_both(lab, qkd="off")
    sites.start().exchange()
    extension = sites.a.get("router-b/status")["status_extension"]
    assert extension["muckle_kind"] == "derived" and "qkd" not in extension["muckle_sources"]
    assert "no QKD" in sites.a.get("/capabilities")["algorithm"]
    sites.alice.wait_for_log("derived WITHOUT QKD")


@pytest.mark.parametrize("has_kme, algorithm", [(True, "Muckle# derived"), (False, "Muckle# (no QKD)")])
def test_skip_tells_what_is_in_derived_keys(sites, has_kme, algorithm):
    configure_both(sites.lab, qkd="preferred", keys_per_stage="unlimited")
    for config in [sites.lab.alice, sites.lab.bob] * (not has_kme):
        configure(config, "kme", url=f"https://127.0.0.1:{sites.lab.port + 3}", timeout="100ms")
    sites.start().exchange()
    assert sites.a.get("/capabilities")["algorithm"] == algorithm


@pytest.mark.parametrize("old", ["alice", "bob"])
def test_the_release_serves_only_once_we_choose_derived_keys(sites, release, old):
    lab, new = sites.lab, "bob" if old == "alice" else "alice"
    ours, theirs = (sites.b, sites.a) if old == "alice" else (sites.a, sites.b)
    lab.start_kme()
    daemons = {name: start_daemon(lab, getattr(lab, name), **({"program": release} if name == old else {}))
               for name in ("bob", "alice")}
    for config in lab.alice, lab.bob:
        wait_for_peer(config, state="up")
    assert re.match("503 .*Muckle 1.0.*keys_per_stage", ours.refusal(f"{ours.far}/enc_keys"))
    assert theirs.refusal(f"{theirs.far}/enc_keys").startswith("503")
    assert "keys_per_stage" in far_sae(getattr(lab, new), ours.far)["reason"]

    for limit in "unlimited", 2:
        configure(getattr(lab, new), f"peer {old}", keys_per_stage=limit)
        reload(daemons[new])
        ours.get(f"{ours.far}/status")
        sites.wait().exchange(number=3)
        drawn = ours.get(f"/key?remoteSystemID={old}")
        assert theirs.get(f"/key/{drawn['keyId']}?remoteSystemID={new}") == drawn
    assert far_sae(getattr(lab, new), ours.far)["kind"] == "derived"


def test_waiting_keys_outlive_a_restart_and_touch_no_disk(sites):
    lab = sites.start().lab
    keys, by_skip = sites.a.draw(number=5), sites.a.get("/key?remoteSystemID=bob")
    assert sites.b.fetch(keys[:1]) == keys[:1]
    sites.bob.stop(status=0)
    handover = lab.dir / "bob/state/key-service.handover"
    saved = handover.read_bytes()
    files = b"".join(path.read_bytes() for path in lab.dir.rglob("*") if path.is_file())
    assert len(saved) < 64 and not any(form in files for key in keys for form in (raw(key), base64.b64encode(raw(key))))

    bob, b = start_daemon(lab, lab.bob), sites.b.again()
    assert b.fetch(keys[1:2]) == keys[1:2] and b.refusal(*b.claim(keys[:1])) == NOT_FOUND and not handover.exists()
    assert b.get(f"/key/{by_skip['keyId']}?remoteSystemID=alice") == by_skip
    assert sites.wait() and b.fetch(keys[2:3]) == keys[2:3]

    # A state folder from a backup brings no key back.
    crash(bob)
    handover.write_bytes(saved)
    start_daemon(lab, lab.bob).wait_for_log("waited before the restart are lost")
    assert b.again().refusal(*b.claim(keys[1:2])) == NOT_FOUND


@pytest.mark.parametrize("when", ["with the restart", "after it"])
def test_a_restart_saves_no_key_from_a_revocation(sites, when):
    lab = sites.start().lab
    keys = sites.a.draw()
    sites.alice.stop(status=0)
    sites.bob.stop(status=0)
    if when == "after it":
        bob = start_daemon(lab, lab.bob)
        assert service(lab.bob)["waiting"] == 1
    run("pki", "revoke", "--ca", lab.dir / "ca", lab.dir / "alice/cert.pem")
    configure(lab.bob, "node", crl="../ca/crl.pem")
    reload(bob) if when == "after it" else start_daemon(lab, lab.bob)
    assert sites.b.refusal(*sites.b.claim(keys)) == NOT_FOUND


def test_status_shows_that_the_far_router_is_gone(sites):
    lab = sites.start().lab
    sites.add_router("router-d", lab.bob, "router-a")
    remove_section(lab.bob, "sae router-b")
    reload(sites.bob)
    assert "no such SAE" in wait_until(lambda: far_sae(lab.alice, "router-b")["reason"])
