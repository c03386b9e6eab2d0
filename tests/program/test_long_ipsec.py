"""A real IPsec tunnel between two network namespaces, keyed by two daemons."""
import re
import shutil
import signal
import subprocess
import time

import pytest

import charon
from harness import SOURCE, configure, run, wait_until
from nodes import configure_both, crash, output, peer, reload, signal_both, start_daemon, wait_for_peer, wait_for_stages
from pages import Page

pytestmark = charon.NEEDS
HEALING, WITHDRAWAL = 10, 5  # seconds, as docs/ipsec.md promises


class Network:
    def __init__(self, lab, spawn, folder):
        self.lab, self.spawn = lab, spawn
        self.west, self.east = self.ends = charon.gateways(spawn, folder)
        for end, config in (self.west, lab.alice), (self.east, lab.bob):
            configure(config, "node", listen=f"{end.outer}:7400")
            configure(config, f"peer {end.other.name}", address=f"{end.other.outer}:7400", ipsec_connection="site",
                      ipsec_socket=end.socket, rekey="10m", max_key_age="1h")
        configure(lab.bob, "peer alice", address=None)
        configure(lab.kme, "node east", listen=f"{self.west.outer}:7405")
        configure(lab.bob, "kme", url=f"https://{self.west.outer}:7405", server_name="localhost")

    def start_kme(self):
        self.kme = self.spawn("kme", "-c", self.lab.kme, prefix=self.west.prefix).wait_for_port(7405)

    def start_daemons(self):
        self.bob = start_daemon(self.lab, self.lab.bob, prefix=self.east.prefix)
        self.alice = start_daemon(self.lab, self.lab.alice, prefix=self.west.prefix)

    def start(self, settings="make_before_break = yes"):
        for end in self.ends:
            end.start(settings)
        self.start_kme()
        self.start_daemons()
        self.wait_until_up()

    def wait_until_up(self):
        for config in self.lab.alice, self.lab.bob:
            wait_for_peer(config, state="up")

    def heals(self, what):
        began = time.monotonic()
        wait_until(lambda: all(map(charon.Gateway.holds_key, self.ends)) and self.west.reaches() and
                   all(peer(config)["state"] == "up" for config in (self.lab.alice, self.lab.bob)), what, HEALING)
        print(f"{what}: healed in {time.monotonic() - began:.1f} s")

    def is_closed(self):
        return not self.west.reaches() and not self.east.reaches()


def stop(ping):
    return map(int, re.search(rb"(\d+) packets transmitted, (\d+)", ping.stop(signal.SIGINT).output()).groups())


@pytest.fixture
def net(lab, spawn, tmp_path):
    return Network(lab, spawn, tmp_path)


def test_the_tunnel_follows_the_keys_and_carries_nothing_without_one(lab, net):
    west, east = net.ends
    configure_both(lab, rekey="400ms", max_key_age="6s")
    for end in net.ends:
        end.describe(start_action="start")
        end.start()
    assert net.is_closed()
    net.start_daemons()
    wait_until(lambda: west.holds_key() and east.holds_key())
    assert west.swanctl("--initiate --child net", check=False).returncode != 0
    assert net.is_closed()

    net.start_kme()
    net.wait_until_up()
    before = peer(lab.alice)["failures"], west.authentications()
    ping = net.spawn(*west.ping("-q -i 0.01").split()[1:], program="ping", prefix=west.prefix)
    wait_for_stages(lab.alice, 51)
    sent, received = stop(ping)
    print(f"50 rotations: {sent - received} of {sent} pings lost")
    # A very busy machine loses up to 3 in 100, and a charon that breaks before it makes loses 18 or more.
    assert sent >= 500 and sent - received <= sent / 10
    assert peer(lab.alice)["failures"] == before[0] and west.authentications() >= before[1] + 50
    assert not re.search("lapse|make_before_break off", net.alice.log() + net.bob.log())

    net.kme.stop(9)
    net.alice.wait_for_log("has reached max_key_age")
    wait_until(lambda: not west.sas() and not east.sas(), "the end of the SAs", WITHDRAWAL)
    assert net.is_closed() and peer(lab.alice)["key_age"] is None

    net.start_kme()
    wait_until(west.reaches, "the tunnel to come back by itself")
    net.bob.stop(status=0)
    assert not east.sas() and net.is_closed()
    assert west.swanctl("--initiate --child net", check=False).returncode != 0


def test_the_tunnel_heals_with_the_key_that_it_has(lab, net):
    west, east = net.ends
    for end in net.ends:
        end.describe(children=("net", "lab"))
    net.start()
    wait_until(lambda: west.reaches("lab"))
    net.kme.stop(9)

    for end, words in (east, "--rekey --ike site"), (west, "--rekey --ike site --reauth"):
        old = west.sas()
        end.swanctl(words)
        wait_until(lambda: (new := west.sas()) and old[0] not in new)
        net.heals(words)
    assert "lapse" not in net.alice.log() + net.bob.log()

    for end in net.ends:
        end.swanctl("--load-creds")
        net.heals(f"--load-creds at {end.name}")
    east.swanctl("--terminate --child lab")
    wait_for_peer(lab.bob, state="down", reason="no CHILD SA for lab")
    assert west.reaches()
    net.heals("the end of one child")
    assert west.reaches("lab")
    west.swanctl("--terminate --ike site")
    net.heals("--terminate")
    for end, how in (west, signal.SIGTERM), (east, signal.SIGKILL):
        end.charon.stop(how)
        wait_for_peer(lab.alice if end is west else lab.bob, state="down", reason="cannot reach charon")
        end.start()
        net.heals(f"{how.name} to {end.name}'s charon")
    wait_until(lambda: west.reaches("lab"))
    assert peer(lab.alice)["stages"] == 1


def test_a_gateway_that_only_answers_heals_too(lab, net):
    west, east = net.ends
    west.describe(start_action="trap")
    east.describe(remote_addrs="%any")
    net.start()
    east.charon.stop(9)
    east.start()
    net.heals("a restart of the charon that cannot dial")


def test_stages_that_fall_into_an_outage_do_not_delay_the_healing(lab, net):
    configure_both(lab, rekey="1s")
    net.start()
    net.east.charon.stop(9)
    time.sleep(4)
    net.east.start()
    net.heals("an outage of several stages")


def test_a_failed_reauthentication_fools_no_status(lab, net):
    west, east = net.ends
    configure_both(lab, rekey="1s")
    for config in lab.alice, lab.bob:
        configure(config, "node", command_timeout="2s")
    net.start()
    east.describe(psk="another")
    east.swanctl("--load-creds")
    stale = wait_for_peer(lab.alice, state="down", reason="IKE authentication fails")
    assert "PPK" in west.swanctl("--list-sas").stdout
    wait_until(west.reaches, "traffic under the old key", HEALING)
    wait_until(lambda: peer(lab.alice)["failures"] > stale["failures"])
    for config in lab.alice, lab.bob:
        assert wait_for_peer(config, state="down")["stage_id"] == stale["stage_id"]

    west.swanctl("--rekey --ike site")
    east.describe()
    east.swanctl("--load-creds")
    net.wait_until_up()
    crash(net.alice)
    wait_until(west.reaches, "traffic with no daemon", HEALING)
    run("withdraw", "-c", lab.alice)
    assert not west.sas() and net.is_closed()


def test_a_lapse_does_not_cut_off_the_old_sa_while_reauthentication_fails(lab, net):
    west, east = net.ends
    configure_both(lab, rekey="1s")
    for config in lab.alice, lab.bob:
        configure(config, "node", command_timeout="2s")
    net.start()
    east.describe(psk="another")
    east.swanctl("--load-creds")
    wait_for_peer(lab.alice, state="down", reason="IKE authentication fails")
    net.kme.stop(9)
    old, lapses = west.sas(), peer(lab.bob)["lapses"]
    # A reauthentication that is still being tried puts the PPK back with no lapse.
    wait_until(lambda: east.swanctl("--load-creds") and peer(lab.bob)["lapses"] > lapses, "a lapse")
    wait_until(lambda: east.holds_key() and west.reaches(), "traffic under the old key", HEALING)
    assert west.sas() == old and peer(lab.bob)["state"] == "down"


def test_an_sa_with_a_ppk_from_elsewhere_is_ended(lab, net):
    west, east = net.ends
    for end in net.ends:
        end.describe(secrets="ppk-old {\n id = alice-bob.muckle\n secret = 0x" + "5a" * 32 + "\n}")
        end.start()
    west.swanctl("--initiate --child net")
    assert west.reaches()
    net.start_daemons()
    wait_until(lambda: not west.sas(), "the end of the SA", WITHDRAWAL)
    net.start_kme()
    net.wait_until_up()

    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGSTOP)
    old = west.sas()
    for end in net.ends:
        end.swanctl("--load-creds")
    west.swanctl("--rekey --ike site --reauth")
    foreign = wait_until(lambda: (new := west.sas()) and old[0] not in new and new)
    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGCONT)
    wait_until(lambda: foreign[0] not in west.sas(), "the end of the SA", WITHDRAWAL)
    net.heals("an SA with another PPK")


def test_a_charon_that_breaks_first_or_needs_no_ppk_is_named(lab, net):
    def live_check():
        done = net.spawn("check", "-c", lab.alice, "--live", prefix=net.west.prefix).finish(status=1)
        return done.log() + done.output().decode()

    configure_both(lab, rekey="1s")
    net.start("make_before_break = no")
    net.alice.wait_for_log("charon has make_before_break off")
    advice = re.search(r"charon has make_before_break off.* add the line '(.*?)'", live_check())[1]
    net.west.charon.stop()
    net.west.start("make_before_break = no", last_line=advice)

    net.west.describe(ppk_required="no")
    net.west.swanctl("--load-conns")
    net.alice.wait_for_log("does not require the PPK")
    assert "does not require the PPK" in (said := live_check()) and "make_before_break off" not in said
    wait_for_peer(lab.alice, state="down")


def test_slow_authentication_and_slow_children_cost_no_traffic(lab, net):
    west, east = net.ends
    configure_both(lab, rekey="1s")
    for end, config in (west, lab.alice), (east, lab.bob):
        configure(config, "node", command_timeout="4s")
        end.inner.update({f"net{n}": f"198.51.{n}.{end.outer[-1]}" for n in range(5)})
    for end in net.ends:
        for n in range(5):
            end.run(f"ip address add {end.inner[f'net{n}']} dev lo")
        end.describe(children=list(end.inner))
    # bob sits on each IKE_AUTH for 6 s, and alice's other messages take 0.6 s.
    west.start("make_before_break = yes\nsend_delay = 600")
    east.start("make_before_break = yes\nreceive_delay = 6000\nreceive_delay_type = 35")
    net.start_kme()
    net.start_daemons()
    wait_until(lambda: west.reaches("net4"))
    old = west.sas()
    ping = net.spawn(*west.ping("-q -i 0.02", "net4").split()[1:], program="ping", prefix=west.prefix)
    wait_until(lambda: not set(old) & set(west.sas()), "the next key")
    net.wait_until_up()
    sent, received = stop(ping)
    print(f"slow children: {sent - received} of {sent} pings lost")
    assert sent - received <= 10 and [peer(config)["failures"] for config in (lab.alice, lab.bob)] == [0, 0]


def test_a_hook_that_closes_the_firewall_is_named_and_the_pages_script_repairs_it(lab, net):
    west, east = net.ends
    hook, counter = lab.dir / "hook", lab.dir / "updown-count"
    hook.write_text('#!/bin/sh\ncase $PLUTO_VERB in up*) nft flush chain inet wall in;; '
                    '*) nft add rule inet wall in iifname ipsec0 drop;; esac\n')
    script = Page("docs/ipsec.md").block("updown-count").replace("/usr/local/sbin/updown-count", counter.name)
    subprocess.run(["sh", "-ec", script], cwd=counter.parent, check=True)
    hook.chmod(0o755)
    east.run("nft table inet wall { chain in { type filter hook input priority 0 ; iifname ipsec0 drop ; } ; }")
    east.describe(more=f"updown = {hook}")
    configure_both(lab, rekey="1s")
    net.start()
    assert "updown hook" in net.spawn("check", "-c", lab.bob, "--live", prefix=east.prefix).finish(status=None).log()
    wait_for_stages(lab.alice, 2)
    wait_until(lambda: not west.reaches() and "sends and gets nothing" in (output(lab.alice, "ipsec")["note"] or ""))

    east.describe(more=f"updown = {counter} {hook}")
    east.charon.stop()
    east.start()
    net.wait_until_up()
    wait_for_stages(lab.alice, 3)
    wait_until(west.reaches)
    net.alice.stop()
    wait_until(lambda: "drop" in east.run("nft list table inet wall").stdout, "the last 'down'")


def test_the_fence_lets_nothing_out_in_the_clear_and_nothing_through_without_a_live_key(lab, net):
    west, east = net.ends
    configure_both(lab, rekey="1s", max_key_age="4s")
    for end in net.ends:
        end.route_in_the_clear()
        end.run("nft table ip nat { chain out { type nat hook postrouting priority 100 ; "
                "oifname wire ip daddr 198.51.100.0/24 masquerade ; } ; }")
        end.describe(children=("net", "six"), start_action="trap")

    def carries():
        return [west.reaches(), west.reaches("six")]

    # As at a boot, before charon or the daemon has ever run.
    net.spawn("fence", "close", "-c", lab.alice, prefix=(*west.prefix, "env", f"SWANCTL_DIR={west.dir}")).finish(0)
    assert not any(carries())
    net.start()
    wait_until(lambda: all(carries()))
    west.charon.stop()
    assert not any(carries()) and east.seen_in_the_clear() == 0
    assert west.reaches("lab") and east.seen_in_the_clear() == 1  # no business of the tunnel's
    west.start()
    wait_until(lambda: all(carries()))

    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGSTOP)
    wait_until(lambda: not any(carries()), "the end of the lease")
    assert west.sas() and east.seen_in_the_clear() == 1
    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGCONT)
    wait_until(lambda: all(carries()))


def test_the_fence_leaves_other_tunnels_alone_and_stays_until_charon_forgets_a_removed_peer(lab, net):
    west, east = net.ends
    for end in net.ends:
        end.route_in_the_clear()
        end.inner["open"] = f"198.51.100.{end.outer[-1]}0"
        end.run(f"ip address add {end.inner['open']} dev lo")
        end.run(f"ip rule add from {end.inner['open']} lookup main pref 1")  # kernel-libipsec would route it to itself
    for end in net.ends:
        near, far = end.inner, end.other.inner
        others = f"""plain {{
            remote_addrs = {end.other.outer}
            local {{ auth = psk \n id = plain-{end.name} }}
            remote {{ auth = psk \n id = plain-{end.other.name} }}
            children {{
                narrow {{ local_ts = {near['lab']} \n remote_ts = {far['lab']} \n esp_proposals = aes256gcm16 }}
                bypass {{ local_ts = {near['open']} \n remote_ts = {far['open']}
                          mode = pass \n start_action = trap }}
            }} }}"""
        end.describe(others=others, more="local_ts = 192.0.0.0/4\nremote_ts = 192.0.0.0/4")
        end.start()
    net.start_daemons()
    wait_until(lambda: not west.reaches())
    west.swanctl("--initiate --child narrow")
    wait_until(lambda: west.reaches("lab") and west.reaches("open"))
    assert not west.reaches()

    net.spawn("peer", "remove", "-c", lab.alice, "bob", prefix=west.prefix).finish(status=0)
    net.alice.wait_for_log("stays fenced")
    seen = east.seen_in_the_clear()
    assert not west.reaches() and east.seen_in_the_clear() == seen
    (west.dir / "swanctl.conf").write_text("")
    west.swanctl("--load-conns", check=False)
    wait_until(lambda: not west.reaches() and east.seen_in_the_clear() > seen, "the end of the fence")


def test_a_tunnel_for_every_address_takes_an_interface(lab, net):
    west, east = net.ends
    west.describe(more="remote_ts = 0.0.0.0/0")
    configure_both(lab, rekey="1s", max_key_age="3s")
    for end in net.ends:
        end.start()
    net.start_kme()
    net.start_daemons()
    wait_for_peer(lab.alice, state="down", reason="/0 selector.* ipsec_interface.* fence = no")
    configure(lab.alice, "peer bob", ipsec_interface="ipsec0")
    reload(net.alice)
    wait_until(west.reaches)
    configure(lab.bob, "peer alice", fence="no")
    reload(net.bob)
    wait_until(west.reaches)
    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGSTOP)
    wait_until(lambda: not west.reaches(), "the end of the lease")
    assert west.sas()
    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGCONT)


def test_children_with_an_ike_sa_each_all_move_to_the_new_key(lab, net):
    configure_both(lab, rekey="1s")
    for end in net.ends:
        end.describe(children=("net", "lab", "six"))
    net.start("make_before_break = yes\nreuse_ikesa = no")
    old = net.west.sas()
    wait_for_stages(lab.alice, 3)
    wait_until(lambda: len(new := net.west.sas()) == 3 and not set(new) & set(old), "one new SA for each child")
    for child in "net", "lab", "six":
        wait_until(lambda: net.west.reaches(child), child, HEALING)  # a ping can fall into a reauthentication
    assert peer(lab.alice)["failures"] == 0


def guards(end):
    return {line.split()[1] for family in "46"
            for line in end.run(f"ip -{family} route show type unreachable").stdout.splitlines()}


def wait_for_guards(end, wanted):
    wait_until(lambda: guards(end) == wanted, lambda: f"{wanted} in place of {guards(end)}")


def test_the_routes_into_its_interface_are_guarded_but_not_the_way_to_a_key(lab, net):
    """A veth stands in for the XFRM interface, which few test machines have."""
    west, east = net.ends
    west.route_in_the_clear()
    selectors = "local_ts = 0.0.0.0/0, ::/0\nremote_ts = 0.0.0.0/0, 2001:db8:5::3-2001:db8:5::"
    west.describe(more=selectors + "9")
    west.start()
    west.run("ip link add x0 up type veth peer far")
    west.run("ip link set far up")
    # The second takes in the KME, and the third the peer. The last is for none of the selectors.
    for prefix in "10.2.0.0/16", "10.3.0.0/16", east.outer, "192.0.0.0/16", "2001:db8:5::8/126", "2001:db8:6::/64":
        west.run(f"ip route add {prefix} dev x0")
    configure(lab.alice, "kme", url="https://10.3.0.1:7404", server_name="localhost")
    configure(lab.alice, "peer bob", ipsec_interface="x0")
    alice = start_daemon(lab, lab.alice, prefix=west.prefix)
    wait_for_guards(west, {"10.2.0.0/16", "2001:db8:5::8/126"})
    # With a longer route for the peer, the wide one can have its guard.
    west.run(f"ip route del {east.outer}")
    west.run("ip route add 10.4.0.0/16 dev x0")
    wanted = {"10.2.0.0/16", "10.4.0.0/16", "192.0.0.0/16", "2001:db8:5::8/126"}
    wait_for_guards(west, wanted)
    west.run("ip route del 10.4.0.0/16 dev x0")
    wanted.remove("10.4.0.0/16")
    wait_for_guards(west, wanted)

    west.run("ip link delete x0")
    # The table shows when the daemon has looked again.
    west.describe(more=selectors + "a")
    west.swanctl("--load-conns")
    wait_until(lambda: "2001:db8:5::a" in west.run("nft list ruleset").stdout)
    alice.stop(status=0)
    assert guards(west) == wanted and west.run("ip route get 10.2.0.1", check=False).returncode != 0
    assert all("dev wire" in west.run(f"ip route get {address}").stdout for address in (east.outer, "10.3.0.1"))
    for family in "46":
        west.run(f"ip -{family} route flush type unreachable")
    net.spawn("fence", "close", "-c", lab.alice, prefix=west.prefix).finish(status=0)
    assert guards(west) == wanted
    net.spawn("peer", "remove", "-c", lab.alice, "bob", "--release", prefix=west.prefix).finish(status=0)
    assert not guards(west)


def test_the_stored_guards_of_macsec_stand_with_no_interface_until_fence_is_no(lab, net):
    west, _ = net.ends
    (folder := lab.dir / "alice/state.ledger").mkdir()
    shutil.copy(SOURCE / "tests/stored/v3/fence/interfaces.json", folder / "fence.json")
    configure(lab.alice, "peer bob", ipsec_connection=None, ipsec_socket=None, macsec_interface="macsec0")
    net.spawn("fence", "close", "-c", lab.alice, prefix=west.prefix).finish(status=0)
    stored = {"10.8.0.0/24", "fd00:8::/64", "10.2.0.0/16"}
    assert guards(west) == stored
    alice = start_daemon(lab, lab.alice, prefix=west.prefix)
    wait_until(lambda: output(lab.alice, "macsec")["holds"] == "absent")
    alice.stop(status=0)
    assert guards(west) == stored
    configure(lab.alice, "peer bob", fence="no")
    start_daemon(lab, lab.alice, prefix=west.prefix)
    wait_for_guards(west, {"10.2.0.0/16"})
