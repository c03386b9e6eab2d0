"""A real WireGuard tunnel that something else changes."""
import base64
import signal
import sys
import time
from pathlib import Path

import pytest

from harness import BUILD, SOURCE, configure, wait_until
from nodes import configure_both, crash, peer, signal_both, start_daemon, wait_for_peer, wait_for_stages
from wireguard import NEEDS_WIREGUARD, Site, join_sites
from wireguard_mock import interfaces  # noqa: F401

sys.path.append(str(SOURCE / "bench"))
import peers  # noqa: E402

pytestmark = NEEDS_WIREGUARD


@pytest.fixture
def sites(lab, spawn):
    west, east = join_sites(lab, spawn)
    configure(lab.bob, "peer alice", address=None)
    spawn("kme", "-c", lab.kme, prefix=west.prefix).wait_for_port(7405)
    return west, east


def start(lab, sites):
    for site in reversed(sites):
        site.daemon = start_daemon(lab, site.config, prefix=site.prefix)
    for site in sites:
        wait_for_peer(site.config, state="up")
    wait_until(lambda: sites[0].reaches(sites[1]))
    return sites[0].key()


def last_handshake(site):
    return int(site.run("wg show wg0 latest-handshakes").stdout.split()[1])


def test_the_key_comes_back_for_no_qkd_key(lab, sites):
    (west, east), key = sites, start(lab, sites)
    west.run(f"wg set wg0 peer {east.public} preshared-key /dev/null")
    wait_for_peer(lab.alice, state="up", lapses=1)
    west.down()
    wait_for_peer(lab.alice, state="down", key_age=None, reason="there is no interface wg0")
    wait_for_peer(lab.bob, state="down")
    west.up()
    wait_until(lambda: west.key() == key and west.reaches(east), timeout=10)
    for site in sites:
        wait_for_peer(site.config, state="up", stages=1)
    assert key not in west.daemon.log()


@pytest.fixture
def mock(lab, sites, interfaces):  # noqa: F811
    """Answers in the place of alice's wireguard-go, so it can outlast her interface. Both daemons are up."""
    west, east = sites
    made = interfaces.make("wg0")
    made.private = base64.b64decode(west.private)
    made.add(east.public, allowed_ip=[f"{east.inner}/32"])
    start_daemon(lab, lab.bob, prefix=east.prefix)
    west.daemon = start_daemon(lab, lab.alice, prefix=west.prefix, env=interfaces.env)
    wait_for_peer(lab.alice, state="up")
    return made


def test_a_wireguard_go_that_answers_once_more_without_its_interface_costs_no_stage(lab, sites, mock):
    west, _ = sites
    socket = Path(mock.server_address)
    aside = socket.with_name("aside")

    def end_with_the_interface(_):
        if "wg0:" not in Path(f"/proc/{west.holder.pid}/net/dev").read_text() and socket.exists():
            socket.rename(aside)
    mock.on_request = end_with_the_interface
    west.down()
    wait_for_peer(lab.alice, state="down", reason="there is no interface wg0")
    west.up()
    aside.rename(socket)
    assert wait_for_peer(lab.alice, state="up")["stages"] == 1 and "namespace" not in west.daemon.log()


def test_one_that_goes_on_answering_loses_the_key_and_is_blamed_until_it_ends(lab, sites, mock):
    west, east = sites
    key = mock.key(east.public)
    west.down()
    wait_for_peer(lab.alice, state="down", reason="another network namespace")
    wait_until(lambda: mock.key(east.public) != key, "the withdrawal")
    Path(mock.server_address).unlink()
    wait_for_peer(lab.alice, state="down", reason="there is no interface wg0")


def test_a_session_that_began_without_our_key_is_ended(lab, sites):
    configure_both(lab, fence="no")
    (west, east), key = sites, start(lab, sites)
    for site in sites:
        signal_both(site.daemon, signal.SIGSTOP)
        site.down()
        site.up()
    wait_until(lambda: west.reaches(east))
    assert west.key() == east.key() == "(none)"
    keyless = last_handshake(west)
    wait_until(lambda: time.time() > keyless + 1)
    for site in sites:
        signal_both(site.daemon, signal.SIGCONT)
    for site in sites:
        site.daemon.wait_for_log("lapse: the peer has no pre-shared key").wait_for_log("ending a session")
        wait_for_peer(site.config, state="up", lapses=1)
    wait_until(lambda: west.reaches(east))
    assert west.key() == east.key() == key and last_handshake(west) > keyless
    assert west.run("wg show wg0 persistent-keepalive").stdout.split()[1] == "off"


@pytest.mark.parametrize("first", ["tunnel", "daemons"])
def test_so_is_one_from_before_the_first_key(lab, sites, first):
    configure_both(lab, fence="no", wireguard_end_session="no")
    west, east = sites
    if first == "daemons":
        for site in sites:
            site.down()
            site.daemon = start_daemon(lab, site.config, prefix=site.prefix).wait_for_log("there is no interface")
        for site in sites:
            signal_both(site.daemon, signal.SIGSTOP)
            site.up()
    wait_until(lambda: west.reaches(east))
    keyless = last_handshake(west)
    wait_until(lambda: time.time() > keyless + 1)
    for site in sites:
        if first == "daemons":
            signal_both(site.daemon, signal.SIGCONT)
        else:
            start_daemon(lab, site.config, prefix=site.prefix)
    wait_for_peer(lab.alice, state="up")
    wait_until(lambda: west.reaches(east))
    assert west.key() == east.key() != "(none)" and last_handshake(west) > keyless


def test_a_removed_peer_stays_removed(lab, sites):
    configure_both(lab, rekey="3s")
    west, east = sites
    start(lab, sites)
    wait_for_stages(lab.alice, 1)
    west.run(f"wg set wg0 peer {east.public} remove")
    west.daemon.wait_for_log("rekey failed: WireGuard: wg0 has no peer")
    assert west.key() is None and peer(lab.alice)["state"] == peer(lab.bob)["state"] == "down"
    west.sync()
    wait_for_peer(lab.alice, state="up")
    wait_until(lambda: west.reaches(east))


@pytest.mark.parametrize("ends", [False, True])
def test_without_the_fence_a_withdrawal_ends_the_session_unless_told_not_to(lab, sites, ends):
    west, east = sites
    prefixes = [f"{east.inner}/32", "fd00::/8", *(f"10.98.{i >> 8}.{i & 255}/32" for i in range(9000))]
    west.run("wg addconf wg0 /dev/stdin", input=f"[Peer]\nPublicKey = {east.public}\nPersistentKeepalive = 21\n"
             + "".join(f"AllowedIPs = {prefix}\n" for prefix in prefixes))
    configure(lab.alice, "peer bob", wireguard_end_session=None if ends else "no", fence="no")
    start(lab, sites)

    def settings():
        return [sorted(west.run(f"wg show wg0 {field}").stdout.split())
                for field in ("allowed-ips", "endpoints", "persistent-keepalive")]
    before = settings()
    west.daemon.stop(status=0)
    assert (west.reaches(east, 2), east.reaches(west, 2)) == (not ends, not ends)
    assert settings() == before and set(prefixes) < set(before[0]) and len(west.key()) == 44


def test_withdraw_closes_the_tunnel_of_a_daemon_that_was_killed(lab, sites, spawn):
    west, east = sites
    key = start(lab, sites)
    crash(west.daemon)
    configure(lab.alice, "peer bob", rekey="often")
    spawn("withdraw", "-c", lab.alice, prefix=west.prefix).finish()
    assert west.key() != key and not west.reaches(east)


def test_a_withdrawal_reaches_a_wireguard_go_that_was_stopped(lab, sites):
    west, _ = sites
    configure(lab.alice, "node", command_timeout="3s")
    key = start(lab, sites)
    west.device.send_signal(signal.SIGSTOP)
    wait_for_peer(lab.alice, state="down", reason="does not answer")
    assert "may still be installed" in west.daemon.stop(status=1).log()
    west.device.send_signal(signal.SIGCONT)
    wait_until(lambda: west.key() not in (key, None, "(none)"))


def test_an_interface_that_comes_up_is_read_at_once(interfaces, lab, spawn):  # noqa: F811
    """The mock counts the looks, and a pair of veth of the same name makes the kernel's notices."""
    site, mock, public = Site(spawn, 1), interfaces.make("mock0"), "A" * 42 + "E="
    mock.add(public)
    site.run("ip link add mock0 type veth peer name other")
    configure(lab.alice, "peer bob", wireguard_interface="mock0", wireguard_peer_key=public, address=None)
    start_daemon(lab, lab.alice, prefix=site.prefix, env=interfaces.env)
    wait_until(lambda: mock.count("set"))
    began, before = time.monotonic(), mock.count("get")
    for _ in range(10):
        looks = mock.count("get")
        site.run("ip link set mock0 down")
        site.run("ip link set mock0 up")
        wait_until(lambda: mock.count("get") > looks)
    periodic = (time.monotonic() - began) / 2 + 1
    assert mock.count("get") - before > periodic + 1


def test_a_hub_keys_its_interface_in_batches_and_reads_each_key_back():
    if not peers.can_run_wireguard():
        pytest.skip("no namespaces here")
    small, large = peers.measure_with_wireguard(BUILD, "--peers", 10, 100, "--rekey", 10)
    for hub in small, large:
        assert hub["lapses"] == 0 and hub["back_keys_each"] >= 1 and sum(hub["stages_second_interval"]) > 0
    assert large["without_fence"]["stages"] > 0
