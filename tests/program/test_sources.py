"""Where a daemon's QKD keys come from: SKIP, a KME's health, and keys that are not what they should be."""
import re
import shlex
import shutil
import subprocess

import pytest

from harness import MUCKLE, SOURCE, configure, run, wait_until
from kme_pair import KmePair, stack, start_both
from nodes import common_key, configure_both, key_files, peer, reload, sources, start_daemon, status, wait_for_peer
from pages import Page
from routers import Sites


def network(config, **wanted):
    """Gives the peer's first network, once it has the wanted values."""
    def check():
        seen = peer(config)["networks"][0]
        return wanted.items() <= seen.items() and seen
    return wait_until(check, lambda: f"{wanted} in {peer(config)}")


def test_skip_as_the_page_has_it(make_lab):
    sites = Sites(make_lab("--key-service"))
    lab = sites.lab
    lab.start_kme()
    script = Page("docs/qkd.md").section("SKIP")[0].replace("muckle ", f"{shlex.quote(str(MUCKLE))} ")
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


def test_the_stored_mark_of_a_first_key_still_refuses_that_key(lab):
    (lab.alice.parent / "state").mkdir(mode=0o700, exist_ok=True)
    shutil.copy(SOURCE / "tests/stored/v3/state/first-qkd-keys", lab.alice.parent / "state")
    with KmePair(constant=bytes(range(32))) as kme:
        kme.serve(lab)
        configure(lab.bob, "peer alice", address=None)
        start_both(lab)
        wait_for_peer(lab.alice, reason="before this node last started")


def test_a_key_service_without_qkd_is_no_kme(make_lab):
    sites, lab = Sites(make_lab("--key-service", name="below")), make_lab()
    configure_both(sites.lab, qkd="off")
    stack(lab, sites)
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
    report = wait_for_peer(lab.bob, state="up")
    assert report["networks"][0]["kind"] == "derived" and {"derived", "qkd"} & set(report["sources"]) == {"derived"}
    assert sources(bob.wait_for_log("accepted").log()) == set(report["sources"])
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
