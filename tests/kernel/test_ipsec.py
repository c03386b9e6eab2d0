"""ipsec.md, under systemd, with the kernel's ESP."""
from guest import at_each, wait_until
from manual import PING_IPSEC, installed, peer_status, rekey_often, set_for_peer, wait_until_up
from pages import for_site

ICMP, ESP = 1, 50
SPIS = "ip xfrm state | grep -o 'proto esp spi 0x[0-9a-f]*'"
BY_HAND = "ip xfrm state {} src 192.0.2.1 dst 192.0.2.2 proto esp spi 0x1234"
ROUTED = r"""
cp /etc/swanctl/swanctl.conf .
sed -i -e 's|_ts = .*|_ts = 0.0.0.0/0|' -e 's|start_action = trap|if_id_in = 7\nif_id_out = 7|' \
    /etc/swanctl/swanctl.conf
ip link add xfrm0 up type xfrm dev lo if_id 7
ip route add 10.2.0.1 dev xfrm0
systemctl restart strongswan
"""


def count(guest, protocol):
    return sum(packet[9] == protocol for packet in guest.packets())


def pings_in_the_clear(guest):
    return [packet for packet in guest.packets() if packet[9] == ICMP and packet[20] == 8 and packet[16] == 10]


def test_the_kernels_esp_carries_traffic_under_one_key_after_another(ipsec_sites):
    alice, _ = ipsec_sites
    at_each(ipsec_sites, rekey_often)
    last = installed(alice, "docs/ipsec.md").block("systemctl restart").splitlines()[1:]
    assert "/PPK" in alice.wait_for("\n".join(last))

    before = set(alice.wait_for(SPIS).splitlines())
    wait_until(lambda: before.isdisjoint(alice.wait_for(SPIS).splitlines()), lambda: "new SAs", pause=2)
    sent = count(alice, ESP)
    alice.wait_for(PING_IPSEC)
    assert count(alice, ESP) >= sent + 2 and not pings_in_the_clear(alice)


def test_the_sas_of_a_killed_charon_are_deleted_and_no_others(ipsec_sites):
    alice, _ = ipsec_sites
    alice.run(BY_HAND.format("add") + " reqid 99 mode tunnel enc 'cbc(aes)' 0x" + "5a" * 16)
    left = at_each(ipsec_sites, lambda guest: guest.run(
        f"kill -STOP $(systemctl show -P MainPID strongswan); {SPIS} | grep -v 0x00001234; "
        "systemctl kill -s KILL strongswan").splitlines())
    at_each(ipsec_sites, lambda guest: guest.run("systemctl restart strongswan"))
    at_each(ipsec_sites, wait_until_up)
    alice.wait_for(PING_IPSEC)
    for guest, spis in zip(ipsec_sites, left):
        assert len(spis) >= 2 and set(spis).isdisjoint(guest.wait_for(SPIS).splitlines())
    alice.run(BY_HAND.format("delete"))
    assert not pings_in_the_clear(alice)


def test_a_tunnel_on_an_xfrm_interface_is_fenced_there(ipsec_sites):
    alice, _ = ipsec_sites
    ping = "ping -c 1 -W 5 -I 10.1.0.1 10.2.0.1"
    at_each(ipsec_sites, lambda guest: guest.run(for_site(guest, ROUTED)))
    wait_until(lambda: "ipsec_interface" in (peer_status(alice)["reason"] or ""), lambda: "a refusal", pause=2)
    at_each(ipsec_sites, lambda guest: set_for_peer(guest, ipsec_interface="xfrm0"))
    alice.wait_for(ping)
    alice.wait_for("ip route show type unreachable | grep -w 10.2.0.1")
    # With a charon that stands still, the SAs outlast the withdrawal.
    charon = "$(systemctl show -P MainPID strongswan)"
    at_each(ipsec_sites, lambda guest: guest.run(f"kill -STOP {charon}"))
    alice.run("kill -KILL $(systemctl show -P MainPID muckle)")
    alice.wait_for(f"if {ping}; then false; fi")
    assert alice.run(SPIS) and alice.run("ping -c 1 -W 5 192.0.2.2")
    alice.run("ip route replace 10.2.0.0/16 via 192.0.2.2; ip link set xfrm0 down")
    assert "No route to host" in alice.attempt("ip route get 10.2.0.1")[1]

    def restore(guest):
        guest.run(f"kill -CONT {charon}; ip link delete xfrm0; mv swanctl.conf /etc/swanctl\n"
                  "sed -i /ipsec_interface/d /etc/muckle/peers/*.conf; systemctl restart strongswan muckle")
    at_each(ipsec_sites, restore)
    at_each(ipsec_sites, wait_until_up)
    alice.wait_for(PING_IPSEC)
    assert not pings_in_the_clear(alice)
