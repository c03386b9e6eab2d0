"""The WireGuard output on the kernel's own module, while something else changes the interface."""
import base64
import json
import os

import pytest

from guest import at_each, wait_until
from manual import install, peer_status, set_for_peer, wait_for_tunnel, wireguard_key

HUB_PEERS = 1000
HUB = "-c hub/alice/muckle.conf"


@pytest.fixture(scope="module", autouse=True)
def keys_that_only_the_tests_change(sites):
    for guest in sites:
        guest.public = guest.run("wg show wg0 public-key")
        set_for_peer(guest, rekey="2h", max_key_age="4h")
    wait_for_tunnel(sites)


def wait_for_peer(guest, condition):
    wait_until(lambda: condition(peer_status(guest)), lambda: f"another status than {peer_status(guest)}", pause=1)


def last_handshake(guest):
    return int(guest.run("wg show wg0 latest-handshakes | cut -f 2"))


def reaches(guest, address):
    return guest.attempt(f"ping -c 1 -W 5 {address}")[0] == 0


@pytest.mark.parametrize("change", ["wg set wg0 peer {} preshared-key /dev/null", "systemctl restart wg-quick@wg0"],
                         ids=["key removed", "interface made anew"])
def test_the_same_key_comes_back_after_a_lapse(sites, change):
    alice, bob = sites
    key, before = wireguard_key(alice), peer_status(alice)
    alice.run(change.format(bob.public))
    wait_for_peer(alice, lambda peer: peer["lapses"] > before["lapses"] and peer["state"] == "up")
    wait_for_tunnel(sites)
    assert wireguard_key(alice) == wireguard_key(bob) == key and peer_status(alice)["stages"] == before["stages"]


def test_a_removed_peer_stays_removed(sites):
    alice, bob = sites
    alice.run(f"wg set wg0 peer {bob.public} remove && systemctl restart muckle")
    wait_for_peer(alice, lambda peer: peer.get("failures") and "wg0 has no peer" in peer["reason"])
    assert alice.run("wg show wg0 peers") == ""
    alice.run("wg syncconf wg0 <(wg-quick strip wg0)")
    wait_for_tunnel(sites)


def test_a_session_from_before_the_first_key_is_ended(sites):
    alice, bob = sites
    at_each(sites, lambda guest: guest.run(f"""systemctl stop muckle
muckle fence release --all
wg set wg0 peer {guest.other.public} remove
wg syncconf wg0 <(wg-quick strip wg0 | grep -v PresharedKey)"""))
    alice.wait_for("ping -c 1 -W 5 10.9.0.2")
    keyless = last_handshake(alice)
    alice.wait_for(f"[ $(date +%s) -gt {keyless + 1} ]")
    at_each(sites, lambda guest: guest.run("systemctl start muckle"))
    wait_for_tunnel(sites)
    assert wireguard_key(alice) == wireguard_key(bob) != "(none)" and last_handshake(alice) > keyless
    assert alice.run("wg show wg0 persistent-keepalive | cut -f 2") == "off"


def test_ending_a_session_keeps_the_settings_of_the_peer(sites):
    alice, bob = sites
    prefixes = [f"10.100.{i >> 8}.{i & 255}/32" if i % 3 else f"fd00:{i:x}::/48" for i in range(1, 9001)]
    alice.write("more.conf", f"[Peer]\nPublicKey = {bob.public}\nPersistentKeepalive = 21\n"
                + "".join(f"AllowedIPs = {prefix}\n" for prefix in ["10.9.0.2/32", *prefixes]))
    alice.run("wg addconf wg0 more.conf && systemctl reload muckle")
    wait_for_tunnel(sites)

    def settings():
        shown = alice.run("for it in allowed-ips endpoints persistent-keepalive; do wg show wg0 $it; done")
        return sorted(shown.split())
    before = settings()
    alice.run("systemctl stop muckle")
    assert not reaches(alice, "10.9.0.2") and not reaches(bob, "10.9.0.1")
    assert settings() == before and set(prefixes) < set(before)
    alice.run("systemctl start muckle")
    wait_for_tunnel(sites)


def test_the_fence_outlasts_nftables_service_with_no_daemon(sites):
    alice, _ = sites
    alice.run("systemctl stop muckle")
    for verb in "start", "reload", "restart":
        alice.run(f"systemctl {verb} nftables")
        alice.wait_for("nft list table inet muckle-tunnel-alice | grep -c 10.9.0.2")
    alice.run("systemctl stop nftables && systemctl start muckle")
    wait_for_tunnel(sites)
    assert alice.run("nft list tables").strip() == "table inet muckle-tunnel-alice"


def test_a_boot_with_the_daemon_disabled_is_fenced_until_the_package_is_purged(sites, package):
    _, bob = sites
    bob.run("systemctl disable muckle")
    bob.reboot()
    bob.wait_for("systemctl is-active wg-quick@wg0")
    closed, opened = (int(bob.run(f"systemctl show -P {time}TimestampMonotonic {unit}"))
                      for time, unit in (("ActiveEnter", "muckle-fence"), ("InactiveExit", "wg-quick@wg0")))
    assert 0 < closed < opened and "ordering cycle" not in bob.run("journalctl -b")
    assert "10.9.0.1" in bob.run("nft list ruleset")
    # No daemon has run in this boot, so the guard is from that unit too.
    assert "10.9.0." in bob.run("ip route show type unreachable")
    bob.run("dpkg --purge muckle")
    assert bob.run("nft list tables; ip route show type unreachable") == ""
    install(bob, package)
    bob.run("systemctl enable --now muckle")
    wait_for_tunnel(sites)


def test_check_names_what_keeps_it_from_the_interface(sites):
    alice, bob = sites
    alice.run("muckle lab small --port 7500")
    for interface, prefix, message in [("wg9", "", "there is no interface wg9"), ("lo", "", "lo is not a WireGuard"),
                                       ("wg0", "setpriv --bounding-set -net_admin", "it needs CAP_NET_ADMIN")]:
        assert message in alice.run(f"""cd small/alice
sed '/^.peer bob/a wireguard_interface = {interface}\\nwireguard_peer_key = {bob.public}' muckle.conf >other.conf
{prefix} muckle check -c other.conf""")


def test_a_hub_withdraws_and_reads_back_each_key(sites):
    """Its list of peers takes many messages, and so do its keys."""
    alice, _ = sites
    publics = [base64.b64encode(os.urandom(32)).decode() for _ in range(HUB_PEERS)]
    alice.write("wg1.conf", "".join(f"[Peer]\nPublicKey = {public}\nAllowedIPs = 10.8.{i >> 8}.{i & 255}/32\n"
                                    for i, public in enumerate(publics)))
    alice.write("peers.conf", "".join(f"[peer p{i}]\nqkd = off\nwireguard_interface = wg1\n"
                                      f"wireguard_peer_key = {public}\n" for i, public in enumerate(publics)))
    alice.run("""ip link add wg1 type wireguard && wg setconf wg1 wg1.conf && wg set wg1 private-key <(wg genkey)
ip link set wg1 up && muckle lab hub --port 7600 && cat peers.conf >>hub/alice/muckle.conf""")

    def keys():
        return set(alice.run("wg show wg1 preshared-keys | cut -f 2").split()) - {"(none)"}
    alice.run(f"muckle withdraw {HUB}")
    assert len(first := keys()) == HUB_PEERS

    alice.run(f"systemd-run --unit hub --same-dir muckle daemon {HUB}")
    wait_until(lambda: not keys() & first, lambda: "the withdrawals at the start", pause=1)
    alice.run(f"wg set wg1 peer {publics[0]} preshared-key /dev/null peer {publics[-1]} preshared-key /dev/null")
    wait_until(lambda: len(keys()) == HUB_PEERS, lambda: "two keys to be withdrawn again", pause=1)
    peers = json.loads(alice.run(f"muckle status --json {HUB} 2>/dev/null", status=1))["peers"]
    assert {peer["name"] for peer in peers if peer["lapses"]} == {"p0", f"p{HUB_PEERS - 1}"}
    alice.run("systemctl stop hub")
    alice.run(f"muckle fence release --all {HUB}")

    # More sessions than one round ends, each with an interface on this machine.
    alice.run("""wg set wg1 listen-port 51900
for i in $(seq 20); do
    ip link add spoke$i type wireguard && ip link set spoke$i up
    wg set spoke$i private-key <(wg genkey)
    public=$(wg show spoke$i public-key)
    wg set wg1 peer $public allowed-ips 10.7.0.$i/32
    wg set spoke$i peer $(wg show wg1 public-key) endpoint 127.0.0.1:51900 persistent-keepalive 600
    printf '[peer s%s]\\nqkd = off\\nwireguard_interface = wg1\\nwireguard_peer_key = %s\\n' $i $public
done >>hub/alice/muckle.conf""")

    def sessions():
        return sum(time != "0" for time in alice.run("wg show wg1 latest-handshakes | cut -f 2").split())
    wait_until(lambda: sessions() == 20, lambda: "the handshakes", pause=1)
    before = alice.run("wg show wg1 allowed-ips | sort")
    alice.run(f"muckle withdraw {HUB} && for i in $(seq 20); do ip link delete spoke$i; done")
    assert sessions() == 0
    assert alice.run("wg show wg1 allowed-ips | sort") == before
    alice.run("ip link delete wg1")
