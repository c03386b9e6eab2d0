"""macsec.md, under systemd, with the kernel's MACsec. alice pings bob all the time, and the wire is recorded."""
import struct
from collections import Counter, namedtuple

import pytest

from guest import at_each, wait_until
from manual import follow, installed, make_nodes, peer_status, set_for_peer, wait_for_tunnel
from pages import for_site

Frame = namedtuple("Frame", "sci number packet tail")
PING_FRAME = 12 + 16 + 2 + 84 + 16  # addresses, SecTAG, EtherType, the packet, ICV
ECHO_IN_THE_CLEAR = bytes([10, 8, 0, 1, 10, 8, 0, 2]), bytes([10, 8, 0, 2, 10, 8, 0, 1])
NODE = "/etc/muckle /var/lib/muckle /var/lib/muckle.ledger /etc/systemd/system/muckle.service.d"
AGE = 5  # seconds
UNIT = "/etc/systemd/system/macsec0.service"
# Or no ping would be sent while ARP gets no answer.
NEIGHBOUR = "ip neigh replace 10.8.0.2 lladdr $(cat /host/far-address) dev macsec0"


def wire(guest):
    capture, at = (guest.folder / "wire.pcap").read_bytes(), guest.capture_start
    while at + 16 <= len(capture):
        length, = struct.unpack_from("=I", capture, at + 8)
        yield capture[at + 16:at + 16 + length]
        at += 16 + length


def encrypted_pings(guest):
    """Every ping and answer ends in the same bytes. So two tails are equal just if the key and the nonce were."""
    return [Frame(frame[20:28], frame[14] & 3, frame[16:20], frame[-32:-16]) for frame in wire(guest)
            if frame[12:14] == b"\x88\xe5" and len(frame) == PING_FRAME]


def repeats(guest):
    return [frame for frame, count in Counter(frame._replace(number=0) for frame in encrypted_pings(guest)).items()
            if count > 1]


def rotations(guest):
    """In the direction that has seen fewer."""
    last, changes = {}, Counter()
    for frame in encrypted_pings(guest):
        changes[frame.sci] += last.setdefault(frame.sci, frame.number) != frame.number
        last[frame.sci] = frame.number
    return min(changes.values())


def icmp(guest):
    names, values = (line.split() for line in guest.run("grep ^Icmp: /proc/net/snmp").splitlines())
    return Counter(dict(zip(names[1:], map(int, values[1:]))))


def assert_nothing_crosses(sites):
    before = at_each(sites, icmp)
    at_each(sites, lambda guest: guest.run(for_site(guest, NEIGHBOUR + "; ping -c 3 -i 0.1 -W 0.5 10.8.0.2"), 1))
    for earlier, later in zip(before, at_each(sites, icmp)):
        assert later["OutEchos"] > earlier["OutEchos"] and later["InEchos"] == earlier["InEchos"]


def wait_for_frames(sites):
    sites[0].wait_for("ping -c 1 -i 0.2 -w 5 10.8.0.2")
    at_each(sites, lambda guest: guest.wait_for("muckle status"))


def keys(guest):
    return guest.run("ip macsec show macsec0 | sed -n 's/.* key //p'").split()


def make_anew(guest, cipher="gcm-aes-256"):
    guest.run(f"ip link delete macsec0; sed -n 's/gcm-aes-256/{cipher}/; s/^ExecStart=//p' {UNIT} | sh -e")


@pytest.fixture(scope="module")
def waiting(sites):
    """The guide, up to the start of the daemons. The nodes of two-sites.md are put aside meanwhile."""
    alice, _ = sites
    alice.capture_start = (alice.folder / "wire.pcap").stat().st_size
    page = installed(alice, "docs/macsec.md")
    at_each(sites, lambda guest: guest.run(
        f"systemctl stop muckle; mkdir aside; cp -a *.card aside; for it in {NODE}; do mv $it $it.aside; done"))
    follow(sites, page.block("macsec0.service"))
    make_nodes(sites, page.block("muckle init"), page.block("muckle peer add"))
    for guest in sites:
        # So a new key shows that something has asked for it.
        guest.run(f"echo 'rekey = 1h' >>/etc/muckle/peers/{guest.other.name}.conf")
        (guest.other.share / "far-address").write_text(guest.run("cat /sys/class/net/macsec0/address"))
    alice.run(NEIGHBOUR + "; systemd-run --unit pings ping -q -i 0.05 10.8.0.2")
    yield sites
    alice.run("systemctl stop pings")
    at_each(sites, lambda guest: guest.run(f"""
        systemctl stop muckle; systemctl disable --no-reload --now macsec0; mv aside/* .; rm -r aside {UNIT}
        nft delete table netdev muckle-macsec-{guest.name} || true
        ip route delete unreachable 10.8.0.0/24 || true
        for it in {NODE}; do rm -rf $it; mv $it.aside $it; done
        systemctl daemon-reload; systemctl reset-failed; systemctl start muckle"""))
    wait_for_tunnel(sites)


@pytest.fixture(scope="module")
def linked(waiting):
    alice, bob = waiting
    page = installed(alice, "docs/macsec.md")
    alice.run(page.block("systemctl enable --now muckle"))
    assert_nothing_crosses(waiting)
    assert not encrypted_pings(alice)
    bob.run(for_site(bob, page.block("systemctl enable --now muckle")))
    at_each(waiting, lambda guest: guest.wait_for(for_site(guest, page.block("muckle status"))))
    return waiting


def test_nothing_crosses_before_the_first_key_and_status_shows_the_kernels(linked):
    for guest in linked:
        status = peer_status(guest)
        output, = status["outputs"]
        assert (output["kind"], output["holds"], output["verified"]) == ("macsec", "key", True)
        assert "qkd" in status["sources"] and keys(guest).count(status["stage_id"]) == 2
    assert linked[0].wait_for("muckle check --live --strict").endswith("\nok")


def test_pings_cross_50_rotations_and_lose_none(linked):
    alice, _ = linked
    # Between the two counts no ping may be on its way, so the flow is held, and one more is answered.
    hold = "systemctl kill -s STOP pings; ping -c 1 -W 60 10.8.0.2"
    alice.run(hold)
    before, goal = icmp(alice), rotations(alice) + 50
    alice.run("systemctl kill -s CONT pings")
    at_each(linked, lambda guest: set_for_peer(guest, rekey="100ms", max_key_age="1h"))
    wait_until(lambda: rotations(alice) >= goal, lambda: f"rotation {goal}, at {rotations(alice)}", pause=1)
    at_each(linked, lambda guest: set_for_peer(guest, rekey="1h", max_key_age=None))
    alice.run(hold)
    pings = icmp(alice) - before
    alice.run("systemctl kill -s CONT pings")
    print(f"{pings['OutEchos']} pings, {pings['InEchoReps']} answers")
    assert pings["OutEchos"] == pings["InEchoReps"] > 50


def test_a_withdrawal_stops_the_frames_and_a_restart_heals_the_link(linked):
    alice, bob = linked
    bob.run("systemctl stop muckle")
    assert keys(alice) and not keys(bob)
    assert_nothing_crosses(linked)
    bob.run("systemctl start muckle")
    wait_for_frames(linked)


@pytest.mark.parametrize("end, change", [
    (0, "systemctl restart macsec0"), (1, "systemctl restart macsec0"),
    (0, "ip macsec set macsec0 tx sa $SENDING off"), (1, "ip macsec set macsec0 tx sa $SENDING pn 3000000000")])
def test_a_new_interface_a_changed_key_and_a_worn_one_each_get_a_new_stage(linked, end, change):
    guest = linked[end]
    before = set(keys(guest))
    guest.run("SENDING=$(ip macsec show macsec0 | sed -n 's/.*TXSC.* on SA //p')\n" + change)
    wait_until(lambda: set(keys(guest)) - before, lambda: "a new key", pause=0.5)
    wait_for_frames(linked)


def test_no_packet_takes_another_route_while_the_interface_is_gone(linked):
    _, bob = linked
    bob.wait_for("ip route show type unreachable | grep -F 10.8.0.0/24")
    bob.run("ip route add 10.8.0.0/16 via 192.0.2.1; systemctl stop macsec0")
    _, said = bob.attempt("ip route get 10.8.0.1")
    bob.run("ip route delete 10.8.0.0/16; systemctl start macsec0")
    assert "No route to host" in said
    wait_for_frames(linked)


def test_the_guides_rule_drops_clear_packets_for_the_inner_address(linked):
    alice, bob = linked
    knock = "curl -s --interface 192.0.2.2 --max-time {} http://10.8.0.1:9"
    refused, timed_out = 7, 28
    bob.run("ip route add 10.8.0.1 via 192.0.2.1 table 8; ip rule add from 192.0.2.2 lookup 8")
    bob.run(knock.format(60), status=refused)
    alice.run(installed(alice, "docs/macsec.md").block("table ip wire"))
    bob.run(knock.format(5), status=timed_out)
    bob.run("ip rule delete lookup 8; ip route flush table 8")
    wait_for_frames(linked)
    alice.run("nft delete table ip wire")


def test_an_unfit_interface_loses_its_keys_and_is_named(linked):
    alice, _ = linked
    alice.run("ip link set macsec0 type macsec validate check")
    alice.wait_for("journalctl -u muckle | grep 'macsec0 is unfit'")
    wait_until(lambda: not keys(alice), lambda: "the keys to go")
    assert_nothing_crosses(linked)
    repair = alice.run("muckle check --live", status=1).split("macsec0 is unfit")[1].split("run: ")[1].splitlines()[0]
    alice.run(repair)
    wait_for_frames(linked)


def test_a_route_to_the_peer_through_the_interface_is_named(linked):
    alice, _ = linked
    for device in "macsec0", "above":
        said = alice.run(f"ip link add link macsec0 name above up type vlan id 5; ip route add 192.0.2.2 dev {device}\n"
                         "! muckle check --strict; ip route delete 192.0.2.2; ip link delete above")
        assert "the route to 192.0.2.2 leads into macsec0" in said


def test_the_frames_stop_at_max_key_age_with_every_process_dead(linked):
    alice, _ = linked
    alice.run("systemctl stop muckle; cp /etc/muckle/peers/bob.conf bob.conf\n"
              f"sed -i 's/^rekey.*/rekey = 1s\\nmax_key_age = {AGE}s/' /etc/muckle/peers/bob.conf\n"
              "systemd-run --unit bare -p User=muckle -p AmbientCapabilities=CAP_NET_ADMIN muckle daemon -c "
              "/etc/muckle/muckle.conf")
    # Stopped first, so that neither sees the other die.
    alice.wait_for("ping -c 1 -i 0.2 -w 5 10.8.0.2; systemctl kill -s STOP bare; systemctl kill -s KILL bare")
    alice.run(f"sleep {AGE}")
    assert keys(alice)
    assert_nothing_crosses(linked)
    # It is the fence that stops them.
    alice.run("nft delete table netdev muckle-macsec-alice; ping -c 1 -W 60 10.8.0.2")
    # alice's restart heals the link too, with the dead daemon's keys still in place.
    alice.run("mv bob.conf /etc/muckle/peers; systemctl start muckle")
    wait_for_frames(linked)


def test_xpn_works_once_both_ends_have_it(linked):
    alice, bob = linked
    make_anew(alice, "gcm-aes-xpn-256")
    alice.wait_for("journalctl -u muckle | grep 'different cipher suites'")
    make_anew(bob, "gcm-aes-xpn-256")
    wait_for_frames(linked)
    assert all("GCM-AES-XPN-256" in guest.run("ip macsec show macsec0") for guest in linked)


def test_the_wire_has_no_ping_in_the_clear_and_no_key_and_packet_number_twice(linked):
    alice, _ = linked
    alice.run("systemctl is-active pings")
    assert encrypted_pings(alice) and not repeats(alice)
    assert not [frame for frame in wire(alice) if frame[26:34] in ECHO_IN_THE_CLEAR]

    # The same search does find a key that was installed twice.
    alice.run("systemctl stop muckle")
    for _ in range(2):
        make_anew(alice)
        alice.run(f"ip macsec add macsec0 tx sa 0 pn 1 on key 01 {'ab' * 32}\n{NEIGHBOUR}\n"
                  "ping -c 10 -i 0.05 -W 0.1 10.8.0.2", status=1)
    assert repeats(alice)
