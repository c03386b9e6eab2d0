"""The fence, with real traffic. Only alice at west has one, so each packet that is stopped was stopped by hers."""
import json
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from harness import MUCKLE, PATIENCE, SOURCE, assert_no_report, configure, wait_until
from nodes import (configure_both, crash, fall_asleep, output, peer, reload, shimmed, signal_both,
                   start_daemon, wait_for_peer, wait_for_stages)
from wireguard import NEEDS_WIREGUARD, join_sites

pytestmark = NEEDS_WIREGUARD
SHARED = "A" * 42 + "E="
ALL, NONE = [True] * 4, [False] * 4


@pytest.fixture
def sites(lab, spawn):
    west, east = join_sites(lab, spawn)
    configure(lab.bob, "peer alice", address=None, fence="no")
    west.kme = spawn("kme", "-c", lab.kme, prefix=west.prefix).wait_for_port(7405)
    for site in west, east:
        site.run("mount -t tmpfs none /etc/wireguard")
    return west, east


def start(lab, sites, **options):
    sites[1].daemon = start_daemon(lab, lab.bob, prefix=sites[1].prefix)
    sites[0].daemon = start_daemon(lab, lab.alice, prefix=sites[0].prefix, **options)
    wait_for_peer(lab.alice, state="up")
    wait_until(lambda: (lab.dir / "alice/state.ledger/fence.json").exists() and flows(sites) == ALL)


def at(site, *words, status=0, prefix=()):
    done = subprocess.run([*site.prefix, *prefix, MUCKLE, *map(str, words), "-c", site.config], capture_output=True,
                          text=True, timeout=PATIENCE)
    assert_no_report(done.stderr)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def echoes(site):
    """The requests that have arrived, over IPv4 and IPv6."""
    net = Path(f"/proc/{site.holder.pid}/net")
    names, values = (line.split() for line in re.findall("(?m)^Icmp:.*", (net / "snmp").read_text()))
    return int(values[names.index("InEchos")]), int(re.search(r"Icmp6InEchos\s+(\d+)", (net / "snmp6").read_text())[1])


def flows(sites):
    """Whether requests arrive, for each direction and family. A reply may be lost on its way back."""
    before = [count for site in sites for count in echoes(site.other)]
    pings = [subprocess.Popen([*site.prefix, "ping", "-c2", "-i0.05", "-W0.2", address], stdout=subprocess.DEVNULL)
             for site in sites for address in (site.other.inner, site.other.inner6)]
    for ping in pings:
        ping.wait(PATIENCE)
    return [now > then for now, then in zip((count for site in sites for count in echoes(site.other)), before)]


def share_a_key(sites, key=SHARED):
    """As when both ends restart wg-quick. That WireGuard has shaken hands shows that only the fence is in the way."""
    for site in sites:
        site.down()
        site.up()
        site.run(f"wg set wg0 peer {site.other.public} preshared-key /dev/stdin", input=key)
    sites[1].run(f"wg set wg0 peer {sites[0].public} persistent-keepalive 1")
    wait_until(lambda: sites[0].run("wg show wg0 latest-handshakes").stdout.split()[1] != "0")


def tables(site):
    return site.run("nft list tables").stdout


def write_quick(site, text):
    Path(f"/proc/{site.holder.pid}/root/etc/wireguard/wg0.conf").write_bytes(text)


def test_the_kernel_closes_the_tunnel_when_every_process_is_dead(lab, sites):
    configure_both(lab, rekey="1s", max_key_age="4s")
    start(lab, sites)
    for site in sites:
        signal_both(site.daemon, signal.SIGSTOP)
    for site in sites:
        crash(site.daemon)
    key = sites[0].key()
    wait_until(lambda: "timeout" not in sites[0].run("nft list ruleset").stdout.replace("flags timeout", ""), timeout=5)
    assert flows(sites) == NONE and sites[0].key() == key
    at(sites[0], "fence", "release", "--all")
    assert flows(sites) == ALL and tables(sites[0]) == ""


def test_a_saved_key_opens_no_interface_that_is_made_anew_or_booted(lab, sites):
    west, east = sites
    start(lab, sites)
    for site in sites:
        crash(site.daemon)
    assert flows(sites) == ALL
    share_a_key(sites, west.key())
    assert flows(sites) == NONE

    # The file has gained an address since the daemon ran, and the settings a fault.
    west.run("nft flush ruleset")
    write_quick(west, f"[Peer]\r\nPublicKey={east.public} # bob\r\n allowedips = 10.77.0.9/16 ,\t10.78.0.1".encode())
    at(west, "fence", "close")
    west.run("nft flush ruleset")
    configure(lab.alice, "peer bob", rekey="often")
    assert flows(sites) == ALL and "faulty" in at(west, "fence", "close") and flows(sites) == NONE
    assert {"10.77.0.0", "10.78.0.1"} <= set(west.run("nft list ruleset").stdout.replace(",", " ").split())


def test_it_is_closed_until_the_first_key_and_that_ends_the_older_session(lab, sites):
    west, east = sites
    share_a_key(sites)
    west.kme.stop()
    configure_both(lab, wireguard_end_session="no")
    configure(lab.alice, "node", metrics="127.0.0.1:9100")
    assert flows(sites) == ALL
    for site in sites:
        site.daemon = start_daemon(lab, site.config, prefix=site.prefix)
    wait_until(lambda: "muckle" in tables(west))
    assert flows(sites) == NONE and output(lab.alice, "wireguard")["fence"] == "closed"
    lab.spawn("kme", "-c", lab.kme, prefix=west.prefix)
    wait_for_peer(lab.alice, state="up")
    assert "ending a session" in west.daemon.log() and output(lab.alice, "wireguard")["fence"] == "open"
    wait_until(lambda: flows(sites) == ALL)
    assert output(lab.bob, "wireguard")["fence"] == "off" and tables(east) == ""
    page = subprocess.check_output([*west.prefix, "curl", "-sS", "--noproxy", "*", "127.0.0.1:9100/metrics"], text=True)
    assert re.findall(r'muckle_output_fence_(\w+){peer="bob",output="(\w+)"} (\d)', page) == [
        ("open", "wireguard", "1"), ("off", "wireguard", "0")]


def test_rekeys_and_reloads_lose_no_packet(lab, sites):
    configure_both(lab, rekey="0.5s")
    west, east = sites
    start(lab, sites)
    pings = lab.spawn("-q", "-c400", "-i0.01", east.inner, program="ping", prefix=west.prefix)
    wait_for_stages(lab.alice, 2)
    # Another address makes the daemon build its table anew.
    west.run(f"wg set wg0 peer {east.public} allowed-ips {east.inner},{east.inner6},10.50.0.0/16")
    reload(west.daemon)
    assert b" 400 received" in pings.finish().output()
    assert "10.50.0.0" in west.run("nft list ruleset").stdout and peer(lab.alice)["failures"] == 0


def test_a_session_does_not_outlive_a_short_max_key_age(lab, sites):
    """WireGuard by itself would keep the first session for two minutes."""
    configure_both(lab, rekey="1s", max_key_age="4s")
    west, east = sites
    start(lab, sites)
    ages, handshakes = [], set()

    def look():
        wait_until(lambda: west.reaches(east, 0.2), timeout=4)  # a packet that is on its way ends with the session
        now = time.time()
        handshake = int(west.run("wg show wg0 latest-handshakes").stdout.split()[1])
        if handshake:
            ages.append(now - handshake)
            handshakes.add(handshake)
        return len(handshakes) >= 3 or max(ages, default=0) > 6
    wait_until(look)
    assert max(ages) < 5 and peer(lab.alice)["lapses"] == 0  # WireGuard rounds its time down


def test_an_interface_that_is_renamed_is_closed(lab, sites):
    west, _ = sites
    start(lab, sites)
    for site in sites:
        crash(site.daemon)
    west.run("ip -batch -", input="link set wg0 down\nlink set wg0 name other\nlink set other up\n"
                                  f"address replace {west.inner6}/64 dev other nodad\n")
    assert flows(sites) == NONE
    at(west, "fence", "release", "--all")
    wait_until(lambda: flows(sites) == ALL)


def add_default_routes(site):
    site.run(f"ip route add default via {site.other.outer}")
    site.run("ip -6 route add default dev wire")


def route(site, address):
    """The interface, or None if the kernel refuses."""
    found = re.search(r"dev (\S+)", site.run(f"ip route get {address}", check=False).stdout)
    return found and found[1]


def guards(site):
    return {line.split()[1] for family in "46"
            for line in site.run(f"ip -{family} route show type unreachable").stdout.splitlines()}


def test_no_packet_takes_the_default_route_while_the_interface_is_down(lab, sites):
    west, east = sites
    add_default_routes(west)
    west.run(f"wg set wg0 peer {east.public} allowed-ips {east.inner},{east.inner6},10.50.0.0/16")
    west.run("ip route add 10.50.0.0/16 dev wg0")
    far = east.inner, east.inner6, "10.50.1.1"
    start(lab, sites)
    assert [route(west, address) for address in far] == ["wg0"] * 3
    # This loses the static route.
    west.run("ip link set wg0 down")
    west.run("ip link set wg0 up")
    west.run(f"wg set wg0 peer {east.public} allowed-ips {east.inner},{east.inner6},10.50.0.0/16,10.51.0.1")
    wait_until(lambda: "10.51.0.1" in west.run("nft list ruleset").stdout)
    assert route(west, "10.50.1.1") is None
    west.down()
    assert [route(west, address) for address in far] == [None] * 3 and route(west, "10.51.0.1") == "wire"

    def lose_the_guards():
        for family in "46":
            west.run(f"ip -{family} route flush type unreachable")
    lose_the_guards()
    wait_until(lambda: len(guards(west)) == 3)
    west.daemon.stop(status=0)
    lose_the_guards()
    assert [route(west, address) for address in far] == ["wire"] * 3
    # A boot, with and without wg-quick's file.
    for _ in range(2):
        lose_the_guards()
        at(west, "fence", "close")
        assert [route(west, address) for address in far] == [None] * 3
        write_quick(west, f"[Peer]\nPublicKey = {east.public}\nAllowedIPs = {east.inner}\n".encode())

    west.run(f"ip route add 10.50.0.0/16 via {east.outer} metric 4000")
    assert route(west, "10.50.1.1") == "wire"
    west.run("ip route add unreachable 10.60.0.0/16 metric 4278190080")
    at(west, "peer", "remove", "bob", "--release")
    assert guards(west) == {"10.60.0.0/16"} and route(west, east.inner) == route(west, east.inner6) == "wire"


def test_guards_follow_the_routes_and_take_no_packet_from_one(lab, sites):
    west, east = sites
    add_default_routes(west)
    west.run(f"wg set wg0 peer {east.public} allowed-ips 0.0.0.0/0,::/0")
    west.run("ip route add 10.50.1.0/24 dev wg0")
    west.run("ip route add 10.52.0.0/16 dev wg0 proto bgp")
    start(lab, sites)
    own = {"10.99.0.0/24", "fd99::/64"}
    assert guards(west) == own | {"10.50.1.0/24"}
    steps = {"route add 10.50.0.0/16 dev wg0\nroute del 10.50.1.0/24 dev wg0": own | {"10.50.0.0/16"},
             "route add default dev wg0 table 51820\nroute del 10.50.0.0/16 dev wg0": own,
             "route add 0.0.0.0/1 dev wg0": {"fd99::/64"}}
    for changes, expected in steps.items():
        west.run("ip -batch -", input=changes)
        wait_until(lambda: guards(west) == expected)
        assert flows(sites) == ALL and route(west, east.outer) == "wire"
    configure(lab.alice, "peer bob", fence="no")
    reload(west.daemon)
    wait_until(lambda: not guards(west))


@pytest.mark.parametrize("which", [0, 1], ids=["the leader", "the other"])
def test_after_a_restart_the_far_end_need_not_notice_that_its_session_is_dead(lab, sites, which):
    """Left to itself it would take 15 s."""
    configure(lab.bob, "peer alice", address="192.0.2.1:7400")
    start(lab, sites)
    site = sites[which]
    site.daemon.stop(status=0)
    assert flows(sites) == NONE
    start_daemon(lab, site.config, prefix=site.prefix)
    wait_for_peer(site.config, state="up")
    wait_until(lambda: site.other.reaches(site, 0.2), timeout=4)


def test_it_leaves_other_peers_and_tables_alone_and_is_repaired(lab, sites):
    """bob has the default route, and then all of it but the addresses of a peer that is not ours."""
    west, east = sites
    west.run("nft add table inet theirs")
    west.run(f"wg set wg0 peer {east.public} allowed-ips 0.0.0.0/0,::/0")
    start(lab, sites)
    west.run(f"wg set wg0 peer {SHARED} allowed-ips 10.99.0.7,fd99::7 endpoint {east.outer}:9")
    wait_until(lambda: "128.0.0.0" in west.run("nft list ruleset").stdout)
    assert flows(sites) == ALL

    for damage in "flush", "delete":
        west.run(f"nft {damage} {re.search('.*muckle-tunnel-alice.*', tables(west))[0]}")
        wait_until(lambda: "drop" in west.run("nft list ruleset").stdout and flows(sites) == ALL)
    builds = west.daemon.log().count("building it anew")
    west.run("nft add chain inet theirs more")
    west.daemon.stop(status=0)
    assert west.daemon.log().count("building it anew") == builds and "theirs" in tables(west)

    def sent():
        return int(re.search(rf"{SHARED}\s+\d+\s+(\d+)", west.run("wg show wg0 transfer").stdout)[1])
    # The fence's own counters also count the kernel's packets, such as router solicitations.
    west.run("nft table inet theirs { chain last { type filter hook postrouting priority 2147483647 ; "
             "icmp type echo-request counter ; icmpv6 type echo-request counter ; } ; }")
    for address, refused in ("10.99.0.6", True), ("fd99::6", True), ("10.99.0.7", False), ("fd99::7", False):
        before = west.run("nft list table inet theirs").stdout
        west.run(f"ping -c1 -W0.1 {address}", check=False)
        assert (west.run("nft list table inet theirs").stdout == before) == refused, address
    assert sent() > 0 and west.run(f"ping -c1 {east.outer}").returncode == 0


def test_a_removed_peer_stays_fenced_until_it_is_released(lab, sites):
    west, east = sites
    start(lab, sites)
    crash(east.daemon)
    assert "--release" in at(west, "peer", "remove", "bob")
    wait_until(lambda: flows(sites) == NONE, timeout=2)
    west.daemon.stop(status=0)
    west.run("nft flush ruleset")
    start_daemon(lab, lab.alice, prefix=west.prefix).wait_for_log("stays fenced")
    share_a_key(sites)
    assert flows(sites) == NONE and "fence release bob" in at(west, "check")
    at(west, "peer", "remove", "Bob", "--release")
    assert flows(sites) == ALL and tables(west) == ""
    assert "unknown peer" in at(west, "peer", "remove", "bob", "--release", status=1)


def test_or_until_wireguard_has_lost_it(lab, sites):
    west, east = sites
    start(lab, sites)
    assert "installs keys in the tunnel" in at(west, "fence", "release", "bob", status=1)
    at(west, "peer", "remove", "bob")
    west.daemon.wait_for_log("stays fenced")
    west.run(f"wg set wg0 peer {east.public} remove")
    wait_until(lambda: tables(west) == "" and not (lab.dir / "alice/state.ledger/fence.json").exists())


def test_a_peer_that_moves_to_another_interface_can_release_the_old_one(lab, sites):
    west, _ = sites
    start(lab, sites)
    configure(lab.alice, "peer bob", wireguard_interface="wg1")
    assert "reload" in at(west, "fence", "release", "bob", status=1)
    west.daemon.stop(status=0)
    at(west, "fence", "release", "bob")
    rules = west.run("nft list ruleset").stdout
    assert "wg0" not in rules and "wg1" in rules


def test_withdraw_and_waking_shorten_a_lease_and_the_setting_lifts_it(lab, sites, tmp_path):
    west, east = sites
    west.run(f"wg set wg0 peer {east.public} allowed-ips 0.0.0.0/0,::/0")
    configure(lab.alice, "peer bob", rekey="1h", max_key_age="3h", wireguard_end_session="no")
    configure(lab.bob, "peer alice", rekey="1h", max_key_age="3h")
    start(lab, sites, env=shimmed(slept=tmp_path / "slept"))

    def hours_left():
        return set(re.findall(r"expires (\d)h", west.run("nft list ruleset").stdout))
    assert hours_left() == {"2"}
    fall_asleep(tmp_path / "slept", 3660)
    west.kme.stop()
    wait_until(lambda: hours_left() == {"1"})
    for fence in "no", "yes":
        configure(lab.alice, "peer bob", fence=fence)
        reload(west.daemon)
        wait_until(lambda: bool(hours_left()) == bool(tables(west)) == (fence == "yes"))
        assert flows(sites) == ALL
    crash(west.daemon)
    at(west, "withdraw")
    assert flows(sites) == NONE


def test_with_no_right_to_nftables_there_is_no_key(lab, sites):
    west, east = sites
    powerless = "setpriv", "--bounding-set=-net_admin"
    assert "fence = no" in at(west, "check", "--strict", prefix=powerless, status=1)
    east.daemon = start_daemon(lab, lab.bob, prefix=east.prefix)
    west.daemon = start_daemon(lab, lab.alice, prefix=(*west.prefix, *powerless))
    wait_for_peer(lab.alice, state="down", key_age=None, reason="CAP_NET_ADMIN.*fence = no")
    assert output(lab.alice, "wireguard")["fence"] == "failed" and flows(sites) == NONE
    configure(lab.alice, "peer bob", fence="no")
    reload(west.daemon)
    wait_until(lambda: flows(sites) == ALL)


def test_a_stored_fence_is_built(lab, sites):
    west, east = sites
    (folder := lab.dir / "alice/state.ledger").mkdir()
    shutil.copy(SOURCE / "tests/stored/v3/fence/fence.json", folder)
    configure(lab.alice, "peer bob", wireguard_interface=None, wireguard_peer_key=None)
    assert west.reaches(east, 10) and flows(sites) == ALL
    at(west, "fence", "close")
    assert flows(sites) == NONE
    record = json.loads((folder / "fence.json").read_text())
    record["posts"][0]["area"] = 'wg0" }; flush ruleset #'
    (folder / "fence.json").write_text(json.dumps(record))
    assert "damaged" in at(west, "fence", "close", status=1) and flows(sites) == NONE
    shutil.copy(SOURCE / "tests/stored/v3/fence/guessed.json", folder / "fence.json")
    assert at(west, "fence", "close") == "" and flows(sites) == ALL  # a guess ends with its peer
    shutil.copy(SOURCE / "tests/stored/v3/fence/guarded.json", folder / "fence.json")
    at(west, "fence", "close")
    assert flows(sites) == NONE and guards(west) == {"10.99.0.0/24", "fd99::/64"}


@pytest.mark.parametrize("first", [SHARED, None], ids=["for two peers", "for one peer twice"])
def test_a_boot_is_fenced_when_the_file_repeats_the_addresses(sites, first):
    west, east = sites
    assert west.reaches(east, 10)
    write_quick(west, "".join(f"[Peer]\nPublicKey = {key}\nAllowedIPs = {east.inner}/32, {east.inner6}/128\n"
                              for key in (first or east.public, east.public)).encode())
    at(west, "fence", "close")
    assert flows(sites) == NONE


def test_an_interface_that_the_daemon_never_saw_stays_fenced_after_it(lab, sites):
    west, east = sites
    west.down()
    daemon = start_daemon(lab, lab.alice, prefix=west.prefix)
    wait_until(lambda: tables(west))
    daemon.stop(status=0)
    west.up()
    share_a_key(sites)
    assert flows(sites) == NONE


@pytest.mark.parametrize("settings", [{"fence": "no"}, {"wireguard_interface": None, "wireguard_peer_key": None}],
                         ids=["fence = no", "no tunnel"])
def test_the_daemon_lifts_a_whole_interfaces_fence_that_its_settings_do_not_want(lab, sites, settings):
    west, _ = sites
    at(west, "fence", "close")
    assert "wg0" in west.run("nft list ruleset").stdout
    configure(lab.alice, "peer bob", **settings)
    start_daemon(lab, lab.alice, prefix=west.prefix)
    wait_until(lambda: tables(west) == "", timeout=10)


def test_two_nodes_of_one_name_keep_their_own_fences(lab, sites):
    west, east = sites
    assert west.reaches(east, 10)
    at(west, "fence", "close")
    west.config = shutil.copy(lab.alice, lab.alice.with_name("second.conf"))
    configure(west.config, "node", state_dir="second")
    configure(west.config, "peer bob", wireguard_interface="wg1")
    at(west, "fence", "close")
    assert flows(sites) == NONE
    at(west, "fence", "release", "--all")
    assert flows(sites) == NONE and "wg1" not in west.run("nft list ruleset").stdout


def test_a_node_keeps_its_fence_with_another_name_and_a_state_folder_that_moves(lab, sites):
    west, _ = sites
    start(lab, sites)
    before = tables(west), west.run("ip route show type unreachable").stdout
    configure(lab.alice, "node", state_dir="moved")
    reload(west.daemon, "reload failed")
    assert ".ledger" in west.daemon.log()
    west.daemon.stop(status=0)
    for ending in "", ".ledger":
        (lab.dir / f"alice/state{ending}").rename(lab.dir / f"alice/moved{ending}")
    configure(lab.alice, "node", name="alicia")
    at(west, "fence", "close")
    configure(lab.alice, "node", name="alice")
    start_daemon(lab, lab.alice, prefix=west.prefix)
    wait_until(lambda: flows(sites) == ALL)
    assert (tables(west), west.run("ip route show type unreachable").stdout) == before


def test_a_firewall_that_was_saved_with_leases_loads_at_boot(lab, sites):
    west, east = sites
    west.run(f"wg set wg0 peer {east.public} allowed-ips {east.inner},{east.inner6},10.50.0.0/16,::/0")
    west.run("nft add table inet theirs")
    start(lab, sites)
    saved = west.run("nft list ruleset").stdout
    for site in sites:
        crash(site.daemon)
    west.down()
    west.run("nft flush ruleset")
    west.run("nft -f -", input=saved)
    assert "expires" in saved and "theirs" in tables(west)
    west.up()
    share_a_key(sites)
    assert flows(sites) == NONE
    at(west, "fence", "close")
    assert "expires" not in west.run("nft list ruleset").stdout


def test_save_config_is_refused_and_the_closing_is_announced(sites, tmp_path):
    west, east = sites
    for site, name in (west, "alice"), (east, "bob"):
        site.config = tmp_path / name / "muckle.conf"
    init = "init", "--no-qkd", "--wireguard", "wg0", "--name"
    for text in (b"[Interface]\nSaveConfig = true\n", b"# caf\xe9\r\n [interface] # a\r\n\tsaveconfig=TRUE # b",
                 b"\xef\xbb\xbf[Interface]\nSaveConfig = false\nSaveConfig = true\n[Peer]\n"):
        write_quick(west, text)
        assert re.search(r"wg0.conf:\d: .*SaveConfig", at(west, *init, "alice", status=1))
    write_quick(west, b"[Interface]\n#SaveConfig = true\nSaveConfig = false\nPostUp = echo SaveConfig=true\n")
    assert re.search("(?s)closes the tunnel.*wrote", at(west, *init, "alice"))
    at(east, *init, "bob")
    add = "peer", "add", tmp_path / "bob/bob.card", "--yes"
    write_quick(west, b"[Interface]\nSaveConfig = true\n")
    assert "SaveConfig" in at(west, *add, status=1) and not list((tmp_path / "alice/peers").iterdir())
    write_quick(west, b"")
    assert re.search("(?s)closes the tunnel to bob.*added peer", at(west, *add))
    write_quick(west, b"[Interface]\nSaveConfig = true\n")
    assert "SaveConfig" in at(west, "check", status=1)
