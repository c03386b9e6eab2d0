"""Where a daemon's QKD keys come from: SKIP, KMEs of all habits, and keys that are not what they should be."""
import pytest

from harness import configure, run, wait_until
from kme_pair import KmePair
from nodes import configure_both, peer, reload, start_daemon, status, wait_for_peer
from routers import Sites


def network(config, **wanted):
    """Gives the peer's first network, once it has the wanted values."""
    def check():
        seen = peer(config)["networks"][0]
        return wanted.items() <= seen.items() and seen
    return wait_until(check, lambda: f"{wanted} in {peer(config)}")


def start_both(lab):
    configure(lab.bob, "peer alice", address=None)
    return [start_daemon(lab, node) for node in (lab.bob, lab.alice)]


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
