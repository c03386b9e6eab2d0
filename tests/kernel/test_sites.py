"""two-sites.md and ipsec.md, under systemd, with the kernel's WireGuard and ESP."""
import pytest

from guest import Guest, at_each, wait_until
from manual import (Page, follow_two_sites, for_site, rekey_often, start_simulator, wait_for_new_key, wait_for_tunnel,
                    wait_until_up, wireguard_key)

ICMP, ESP = 1, 50
PING_WIREGUARD = "ping -c 1 -W 5 10.9.0.2"
PING_IPSEC = "ping -c 1 -W 5 -I 10.1.0.1 10.2.0.1"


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
        assert "qkd" in guest.run("muckle status")
        assert guest.run("ps -o user= -p $(systemctl show -P MainPID muckle)") == "muckle"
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
