"""two-sites.md and ipsec.md, under systemd, with the kernel's WireGuard and ESP."""
import json

import pytest

from guest import Guest, at_each, wait_until
from manual import (Page, follow_two_sites, for_site, rekey_often, start_simulator, wait_for_new_key, wait_for_tunnel,
                    wait_until_up, wireguard_key)

ICMP, ESP = 1, 50
ENGINE = "$(systemctl show -P MainPID muckle)"
PING_WIREGUARD = "ping -c 1 -W 5 10.9.0.2"
# With this route, a ping that IPsec does not catch goes out in the clear.
PING_IPSEC = "ip route replace 10.2.0.0/16 via 192.0.2.2; ping -c 1 -W 5 -I 10.1.0.1 10.2.0.1"


@pytest.fixture(scope="module")
def sites(guests, package):
    follow_two_sites(guests, package)
    return guests


@pytest.fixture(scope="module")
def fast_sites(sites):
    at_each(sites, rekey_often)
    return sites


@pytest.fixture(scope="module")
def ipsec_sites(fast_sites):
    page = Page.installed(fast_sites[0], "ipsec.md")

    def prepare(guest):
        secret = 'secrets {\n ike {\n secret = "the site\'s own pre-shared key"\n }\n}\n'
        guest.write("/etc/swanctl/swanctl.conf", page.block(guest, "connections {") + "\n" + secret)
        guest.write("/etc/systemd/network/lan.network",
                    for_site(guest, "[Match]\nName=lo\n[Network]\nKeepConfiguration=yes\nAddress=10.1.0.1/32\n"))
        guest.run("networkctl reload; systemctl enable strongswan")
        guest.run(page.block(guest, "groupadd"))
        guest.run(page.block(guest, "ipsec_connection"))
        guest.run(page.block(guest, "systemctl restart").splitlines()[0])
    at_each(fast_sites, prepare)
    at_each(fast_sites, wait_until_up)
    fast_sites[0].wait_for(PING_IPSEC)
    return fast_sites


def count(guest, protocol):
    return sum(packet[9] == protocol for packet in guest.packets())


def pings_in_the_clear(guest):
    return [packet for packet in guest.packets() if packet[9] == ICMP and packet[20] == 8]


def test_the_kernels_wireguard_has_a_key_from_qkd(sites):
    for guest in sites:
        assert "wireguard" in guest.run("ip -d -o link show wg0").split()
        assert "qkd" in guest.wait_for("muckle status")
        assert guest.run(f"ps -o user= -p {ENGINE}") == "muckle"
        assert wireguard_key(guest) not in guest.run("cat /etc/wireguard/wg0.conf")
    wait_until(lambda: len(set(at_each(sites, wireguard_key))) == 1, lambda: "the same key at both ends")
    assert sites[0].wait_for("muckle check --live --strict").endswith("\nok")


def test_the_key_changes_and_the_tunnel_goes_on(fast_sites):
    wait_for_new_key(fast_sites)
    fast_sites[0].wait_for(PING_WIREGUARD)


def test_a_folder_that_a_container_has_mounted_outlives_the_daemon(sites):
    alice, _ = sites
    alice.run("mkdir container; mount --bind /run/muckle container; systemctl stop muckle; systemctl start muckle")
    alice.run("touch /run/muckle/new.key; rm container/new.key; umount container")
    wait_for_tunnel(sites)


def test_the_unit_lets_the_engine_confine_itself_and_the_keeper_open_port_443(sites):
    alice, _ = sites
    assert json.loads(alice.wait_for("muckle status --json"))["confinement_lacks"] == []
    assert alice.run(f"grep -E '^Cap(Prm|Amb)' /proc/{ENGINE}/status | cut -f 2 | uniq") == "0" * 16
    alice.run("printf '[forward web]\\nlisten = 127.0.0.1:443\\npeer = bob\\n' >/etc/muckle/peers/web.conf\n"
              "systemctl reload muckle; ss -Hltn 'sport = 443' | grep LISTEN\n"
              "rm /etc/muckle/peers/web.conf; systemctl reload muckle")


@pytest.mark.parametrize("signal", ["KILL", "STOP"])
def test_systemd_replaces_an_engine_that_dies_or_hangs(sites, signal):
    alice, _ = sites
    pid = alice.run(f"echo {ENGINE}")
    alice.run(f"kill -{signal} {pid}")
    alice.wait_for(f"systemctl is-active muckle; test ! -e /proc/{pid}")
    wait_for_tunnel(sites)


def test_the_kernels_esp_carries_traffic_under_one_key_after_another(ipsec_sites):
    alice, _ = ipsec_sites
    last = Page.installed(alice, "ipsec.md").block(alice, "systemctl restart").splitlines()[1:]
    assert "/PPK" in alice.wait_for("\n".join(last))

    spis = "ip xfrm state | grep -o 'proto esp spi 0x[0-9a-f]*'"
    before = set(alice.wait_for(spis).splitlines())
    wait_until(lambda: before.isdisjoint(alice.wait_for(spis).splitlines()), lambda: "new SAs", pause=2)
    sent = count(alice, ESP)
    alice.wait_for(PING_IPSEC)
    assert count(alice, ESP) >= sent + 2 and not pings_in_the_clear(alice)


def test_both_tunnels_come_back_after_a_reboot_but_not_before_their_keys(ipsec_sites):
    alice, _ = ipsec_sites
    at_each(ipsec_sites, Guest.reboot)
    # The simulator has not survived, so there is no key.
    alice.wait_for("systemctl is-active wg-quick@wg0 strongswan muckle | uniq | xargs | grep -x active")
    assert alice.attempt(PING_WIREGUARD)[0] != 0 and alice.attempt(PING_IPSEC)[0] != 0

    start_simulator(alice)
    wait_for_tunnel(ipsec_sites)
    alice.wait_for(PING_IPSEC)
    assert not pings_in_the_clear(alice)
