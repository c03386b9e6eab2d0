"""Two daemons in network namespaces, on paths that drop large packets or lead into the tunnel, and at boot."""
import os
import shutil
import signal
import subprocess

import pytest

from harness import MUCKLE, PATIENCE, configure, wait_until
from nodes import configure_both, reload, start_daemon, wait_for_peer
from wireguard import start_wireguard_go

TOOLS = "ip", "unshare", "nsenter", "setpriv", "wg", "wireguard-go"
pytestmark = [
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces take root"),
    pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"this takes {', '.join(TOOLS)}"),
    pytest.mark.skipif(not os.path.exists("/dev/net/tun"), reason="this takes /dev/net/tun"),
]
WEST, EAST, MARK = "192.0.2.1", "192.0.2.2", 51820
SEEMS, IN_CASE = "seems to drop large packets", "in case the path drops large packets"
SOME_KEY = "x" * 42 + "A="


class Namespace:
    """For the network, and for /run, where wireguard-go has its socket. It ends with its processes."""

    def __init__(self, spawn):
        script = "mount -t tmpfs none /run && ip link set lo up && echo ready >&2 && exec sleep 1200"
        self.holder = spawn("--net", "--mount", "sh", "-c", script, program="unshare")
        wait_until(lambda: self.holder.poll() is not None or "ready" in self.holder.log())
        if self.holder.poll() is not None:
            pytest.skip(f"no namespaces here: {self.holder.log()}")
        self.prefix = "nsenter", f"--target={self.holder.pid}", "--net", "--mount"

    def run(self, script, check=True):
        return subprocess.run([*self.prefix, "sh", "-ec", script], timeout=PATIENCE, check=check).returncode == 0


@pytest.fixture
def sites(lab, spawn):
    """alice in `lab.west` calls bob in `lab.east`, through a bridge in `lab.middle`. Both KMEs are in the west."""
    lab.west, lab.middle, lab.east = Namespace(spawn), Namespace(spawn), Namespace(spawn)
    lab.middle.run("ip link add name bridge type bridge; ip link set bridge up")
    for name, site, address in ("west", lab.west, WEST), ("east", lab.east, EAST):
        lab.middle.run(f"ip link add {name} type veth peer name wire netns {site.holder.pid}\n"
                       f"ip link set {name} master bridge up")
        # Without offloading, packets cross the bridge at their true size.
        site.run(f"ip address add {address}/24 dev wire; ip link set wire gso_max_segs 1 up")
    configure(lab.alice, "peer bob", address=f"{EAST}:7400")
    configure(lab.bob, "node", listen=f"{EAST}:7400")
    configure(lab.bob, "peer alice", address=None)
    configure(lab.kme, "node east", listen=f"{WEST}:7405")
    configure(lab.bob, "kme", url=f"https://{WEST}:7405", server_name="localhost")
    return lab


def start_kme(lab):
    lab.spawn("kme", "-c", lab.kme, prefix=lab.west.prefix).wait_for_port(7405)


def narrow(lab, port):
    """A bridge sends no ICMP. The way to bob's KME stays usable, as a KME in his own site would be."""
    lab.middle.run(f"ip link set {port} mtu 1400")
    lab.east.run(f"ip rule add dport 7405 table 7; ip route add {WEST} dev wire advmss 1200 mtu 1240 table 7")


# The smaller m1 passes, so that only bob's answer is lost.
@pytest.mark.parametrize("old, port, kem, witness", [
    (None, "east", "ML-KEM-1024", "alice"), (None, "west", "ML-KEM-1024", "alice"),
    ("alice", "west", "ML-KEM-512", "bob"), ("bob", "east", "ML-KEM-1024", "alice")])
def test_a_link_comes_up_on_a_path_that_drops_large_packets(sites, request, old, port, kem, witness):
    lab, daemons = sites, {}
    narrow(lab, port)
    configure_both(lab, kem=kem, rekey="0.5s", max_key_age="1m")
    start_kme(lab)
    for name, site in ("bob", lab.east), ("alice", lab.west):
        configure(getattr(lab, name), "node", handshake_timeout="5s")
        program = request.getfixturevalue("release") if name == old else MUCKLE
        daemons[name] = start_daemon(lab, getattr(lab, name), prefix=site.prefix, program=program)
    daemons["alice"].wait_for_log("both ends have the key", 2)
    assert 1 <= daemons["alice"].log().count("no link") <= 2
    assert SEEMS in daemons[witness].log()


def test_silence_alone_brings_small_segments(sites):
    """It is all that we see of a peer that does not notice its lost packets."""
    lab = sites
    configure_both(lab, qkd="off")
    configure(lab.alice, "node", handshake_timeout="1s")
    bob = lab.spawn("listen", "-c", lab.bob, prefix=lab.east.prefix).wait_for_port(7400)
    bob.send_signal(signal.SIGSTOP)
    start_daemon(lab, lab.alice, prefix=lab.west.prefix).wait_for_log(IN_CASE)


def test_connect_tries_again_with_small_segments(sites):
    lab = sites
    narrow(lab, "east")
    configure_both(lab, kem="ML-KEM-1024", qkd="off")
    listener = lab.spawn("listen", "-c", lab.bob, prefix=lab.east.prefix).wait_for_port(7400)
    with open(lab.kme, "rb") as data:
        caller = lab.spawn("connect", "-c", lab.alice, "bob", prefix=lab.west.prefix, stdin=data).finish()
    assert "seems to drop large packets" in caller.log() and listener.finish().output() == lab.kme.read_bytes()


def route_all_into_tunnel(lab, site):
    """As wg-quick does for AllowedIPs = 0.0.0.0/0, when the peer is not on the local network."""
    start_wireguard_go(lab.spawn, site.prefix)
    site.run(f"wg genkey | wg set wg0 private-key /dev/stdin fwmark {MARK} peer {SOME_KEY} allowed-ips 0.0.0.0/0\n"
             "echo 2 > /proc/sys/net/ipv4/conf/all/rp_filter\n"
             "ip address add 10.99.0.1/24 dev wg0; ip link set wg0 up\n"
             f"ip route add default dev wg0 table {MARK}; ip rule add not fwmark {MARK} table {MARK}")


def test_a_route_into_the_tunnel_is_named_and_fwmark_passes_it(sites):
    lab = sites
    start_kme(lab)
    route_all_into_tunnel(lab, lab.east)
    # The tunnel is for a third node, so that the link itself needs no WireGuard at alice.
    configure(lab.bob, "peer carol", qkd="off", address="192.0.2.3:7400", wireguard_interface="wg0",
              wireguard_peer_key=SOME_KEY)
    configure(lab.bob, "node", handshake_timeout="2s")
    cause = "the route to {} leads into wg0.* set 'fwmark' under .node. to what 'wg show wg0 fwmark' prints"
    lab.east.run("ip rule add sport 7400 table main")
    bob = start_daemon(lab, lab.bob, prefix=lab.east.prefix)
    alice = start_daemon(lab, lab.alice, prefix=lab.west.prefix)
    wait_for_peer(lab.bob, "carol", reason=cause.format("192.0.2.3"))
    bob.wait_for_log("key manager.*" + cause.format(WEST))
    bob.stop()

    lab.east.run("ip rule del sport 7400 table main")
    configure(lab.bob, "node", fwmark=MARK)
    bob = start_daemon(lab, lab.bob, prefix=lab.east.prefix)
    assert "qkd" in wait_for_peer(lab.bob, "alice", state="up")["sources"]
    assert "leads into" not in wait_for_peer(lab.bob, "carol", reason="cannot connect")["reason"]

    alice.stop()
    configure(lab.alice, "node", listen=f"{WEST}:7400")
    configure(lab.alice, "peer bob", address=None)
    configure(lab.bob, "peer alice", address=f"{WEST}:7400")
    start_daemon(lab, lab.alice, prefix=lab.west.prefix)
    reload(bob)
    wait_for_peer(lab.alice, state="up")


def test_fwmark_without_the_capability_is_named(sites):
    configure(sites.bob, "node", fwmark=MARK)
    prefix = *sites.east.prefix, "setpriv", "--bounding-set=-net_admin,-net_raw"
    assert "CAP_NET_ADMIN" in sites.spawn("daemon", "-c", sites.bob, prefix=prefix).finish(1).log()


def test_the_daemon_waits_for_its_addresses(sites):
    lab = sites
    configure_both(lab, qkd="off")
    configure(lab.bob, "node", listen="192.0.2.9:7400", metrics="192.0.2.9:7401")
    configure(lab.bob, "peer alice", address=f"{WEST}:1")
    configure(lab.bob, "forward web", listen="192.0.2.9:7402", peer="alice")
    configure(lab.alice, "peer bob", address="192.0.2.9:7400")
    (key := lab.dir / "bob/keys/alice.key").parent.mkdir(exist_ok=True)
    key.write_text("left by a crash\n")
    bob = start_daemon(lab, lab.bob, prefix=lab.east.prefix)
    bob.wait_for_log("cannot listen on 192.0.2.9:740.: Cannot assign requested address; waiting", 3)
    wait_until(lambda: not key.exists(), "the old key to go")
    assert "listening on" not in bob.log()
    lab.east.run("ip address add 192.0.2.9/24 dev wire")
    for port in 7400, 7401, 7402:
        bob.wait_for_log(f"listening on 192.0.2.9:{port}")
    start_daemon(lab, lab.alice, prefix=lab.west.prefix)
    wait_for_peer(lab.bob, state="up")
