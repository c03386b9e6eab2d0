"""ipsec.md, under systemd, with the kernel's ESP."""
from guest import at_each, wait_until
from manual import PING_IPSEC, Page, rekey_often

ICMP, ESP = 1, 50


def count(guest, protocol):
    return sum(packet[9] == protocol for packet in guest.packets())


def pings_in_the_clear(guest):
    return [packet for packet in guest.packets() if packet[9] == ICMP and packet[20] == 8]


def test_the_kernels_esp_carries_traffic_under_one_key_after_another(ipsec_sites):
    alice, _ = ipsec_sites
    at_each(ipsec_sites, rekey_often)
    last = Page.installed(alice, "ipsec.md").block(alice, "systemctl restart").splitlines()[1:]
    assert "/PPK" in alice.wait_for("\n".join(last))

    spis = "ip xfrm state | grep -o 'proto esp spi 0x[0-9a-f]*'"
    before = set(alice.wait_for(spis).splitlines())
    wait_until(lambda: before.isdisjoint(alice.wait_for(spis).splitlines()), lambda: "new SAs", pause=2)
    sent = count(alice, ESP)
    alice.wait_for(PING_IPSEC)
    assert count(alice, ESP) >= sent + 2 and not pings_in_the_clear(alice)
