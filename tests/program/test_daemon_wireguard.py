"""A real WireGuard tunnel between two network namespaces, keyed by two daemons."""
import os
import shutil
import subprocess
import time

import pytest

from harness import PATIENCE, configure, wait_until
from nodes import configure_both, start_daemon, wait_for_peer

TOOLS = "ip", "ping", "unshare", "nsenter", "wg", "wireguard-go"
pytestmark = [
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces take root"),
    pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"this takes {', '.join(TOOLS)}"),
    pytest.mark.skipif(not os.path.exists("/dev/net/tun"), reason="this takes /dev/net/tun"),
]


class Site:
    """Namespaces for the network and for /run, where wireguard-go has its socket. They end with their processes."""

    def __init__(self, spawn, number):
        self.spawn, self.outer, self.inner = spawn, f"192.0.2.{number}", f"10.99.0.{number}"
        script = "mount -t tmpfs none /run && echo ready >&2 && exec sleep 1200"
        self.holder = spawn("--net", "--mount", "sh", "-c", script, program="unshare")
        wait_until(lambda: self.holder.poll() is not None or "ready" in self.holder.log())
        if self.holder.poll() is not None:
            pytest.skip(f"no namespaces here: {self.holder.log()}")
        self.prefix = "nsenter", f"--target={self.holder.pid}", "--net", "--mount"

    def run(self, command, check=True, input=None):
        return subprocess.run([*self.prefix, *command.split()], input=input, capture_output=True, text=True,
                              timeout=PATIENCE, check=check)

    def start_wireguard(self):
        self.run("ip link set lo up")
        self.run(f"ip address add {self.outer}/24 dev wire")
        self.run("ip link set wire up")
        self.spawn("--foreground", "wg0", program="wireguard-go", prefix=self.prefix)
        wait_until(lambda: self.run("wg show wg0", check=False).returncode == 0)
        self.private = self.run("wg genkey").stdout
        self.run("wg set wg0 listen-port 51820 private-key /dev/stdin", input=self.private)
        self.run(f"ip address add {self.inner}/24 dev wg0")
        self.run("ip link set wg0 up")
        self.public = self.run("wg show wg0 public-key").stdout.strip()

    def key(self):
        return self.run("wg show wg0 preshared-keys").stdout.split()[1]

    def drop_sessions(self):
        """A change of private key, here and back, ends the sessions and leaves the pre-shared key alone."""
        for key in self.run("wg genkey").stdout, self.private:
            self.run("wg set wg0 private-key /dev/stdin", input=key)

    def reaches(self, other, seconds=1):
        return self.run(f"ping -c 1 -W {seconds} {other.inner}", check=False).returncode == 0


def handshake_works(west, east, seconds=1):
    west.drop_sessions()
    return west.reaches(east, seconds)


def test_the_tunnel_follows_the_keys(lab, spawn):
    west, east = Site(spawn, 1), Site(spawn, 2)
    west.run(f"ip link add wire type veth peer name wire netns {east.holder.pid}")
    west.start_wireguard()
    east.start_wireguard()
    for site, other, config, name in (west, east, lab.alice, "bob"), (east, west, lab.bob, "alice"):
        site.run(f"wg set wg0 peer {other.public} endpoint {other.outer}:51820 allowed-ips {other.inner}/32")
        configure(config, "node", listen=f"{site.outer}:7400")
        configure(config, f"peer {name}", address=f"{other.outer}:7400", wireguard_interface="wg0",
                  wireguard_peer_key=other.public)
    configure(lab.alice, "peer bob", wireguard_own_key=west.public)
    configure_both(lab, rekey="1.5s", max_key_age="4s")
    configure(lab.kme, "node east", listen=f"{west.outer}:7405")
    configure(lab.bob, "kme", url=f"https://{west.outer}:7405", server_name="localhost")
    wait_until(lambda: handshake_works(west, east), "the tunnel with no pre-shared key")

    daemons = [start_daemon(lab, config, prefix=site.prefix) for site, config in ((west, lab.alice), (east, lab.bob))]
    wait_until(lambda: "(none)" not in (west.key(), east.key()))
    assert not handshake_works(west, east)

    kme = spawn("kme", "-c", lab.kme, prefix=west.prefix)
    proven, deadline = set(), time.monotonic() + 2 * PATIENCE
    while len(proven) < 10:
        assert time.monotonic() < deadline, f"only {len(proven)} keys carried a handshake"
        key = wait_until(lambda: (key := west.key()) == east.key() and key not in proven and key)
        # A round in which the key changed again says nothing about either key.
        if handshake_works(west, east) and west.key() == key:
            proven.add(key)

    kme.stop(9)
    for config in lab.alice, lab.bob:
        wait_for_peer(config, state="down", key_age=None)
    wait_until(lambda: west.key() != east.key())
    assert not handshake_works(west, east, seconds=2)

    spawn("kme", "-c", lab.kme, prefix=west.prefix)
    wait_until(lambda: west.reaches(east), "the tunnel to come back by itself")
    daemons[0].stop(status=0)
    assert not handshake_works(west, east)
