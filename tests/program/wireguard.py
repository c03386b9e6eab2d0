"""Two sites in network namespaces, with a real WireGuard tunnel between them."""
import os
import shutil
import subprocess
import sys

import pytest

from harness import PATIENCE, SOURCE, configure, wait_until

sys.path.append(str(SOURCE / "bench"))
from rig import wireguard_go_is_listening  # noqa: E402

TOOLS = "ip", "ping", "unshare", "nsenter", "wg", "wireguard-go", "nft"
NEEDS_WIREGUARD = [
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces take root"),
    pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"this takes {', '.join(TOOLS)}"),
    pytest.mark.skipif(not os.path.exists("/dev/net/tun"), reason="this takes /dev/net/tun"),
]


def start_wireguard_go(spawn, prefix):
    device = spawn("--foreground", "wg0", program="wireguard-go", prefix=prefix)
    device.wait_for(lambda: wireguard_go_is_listening(device.pid), "its socket")
    return device


class Site:
    """Namespaces for the network and for /run, where wireguard-go has its socket. They end with their processes."""

    def __init__(self, spawn, number):
        self.spawn, self.outer, self.inner = spawn, f"192.0.2.{number}", f"10.99.0.{number}"
        self.inner6 = f"fd99::{number}"
        script = f"mount -t tmpfs none /run && echo ready >&2 && exec tail --pid={os.getpid()} -f /dev/null"
        self.holder = spawn("--net", "--mount", "sh", "-c", script, program="unshare")
        wait_until(lambda: self.holder.poll() is not None or "ready" in self.holder.log())
        if self.holder.poll() is not None:
            pytest.skip(f"no namespaces here: {self.holder.log()}")
        self.prefix = "nsenter", f"--target={self.holder.pid}", "--net", "--mount"

    def run(self, command, check=True, input=None):
        return subprocess.run([*self.prefix, *command.split()], input=input, capture_output=True, text=True,
                              timeout=PATIENCE, check=check)

    def make_interface(self, private=None):
        self.device = start_wireguard_go(self.spawn, self.prefix)
        self.private = private or self.run("wg genkey").stdout
        self.public = self.run("wg pubkey", input=self.private).stdout.strip()
        self.run(f"ip address add {self.inner}/24 dev wg0")
        self.run(f"ip address add {self.inner6}/64 dev wg0 nodad")

    def sync(self):
        """As wg-quick does, from a file with no pre-shared key."""
        self.run("wg syncconf wg0 /dev/stdin", input=f"""[Interface]
PrivateKey = {self.private}
ListenPort = 51820
[Peer]
PublicKey = {self.other.public}
Endpoint = {self.other.outer}:51820
AllowedIPs = {self.other.inner}/32, {self.other.inner6}/128
""")
        self.run("ip link set wg0 up")

    def down(self):
        self.run("ip link delete wg0")
        self.device.finish(None)

    def up(self):
        self.make_interface(self.private)
        self.sync()

    def key(self):
        """None if there is no such interface or peer."""
        words = self.run("wg show wg0 preshared-keys", check=False).stdout.split()
        return words[1] if words else None

    def drop_sessions(self):
        """A change of private key, here and back, ends the sessions and leaves the pre-shared key alone."""
        for key in self.run("wg genkey").stdout, self.private:
            self.run("wg set wg0 private-key /dev/stdin", input=key)

    def reaches(self, other, seconds=1):
        return self.run(f"ping -c 1 -W {seconds} {other.inner}", check=False).returncode == 0


def handshake_works(west, east, seconds=1):
    west.drop_sessions()
    return west.reaches(east, seconds)


def join_sites(lab, spawn):
    """alice is at west, with the simulator, and bob at east."""
    west, east = Site(spawn, 1), Site(spawn, 2)
    west.other, east.other = east, west
    west.run(f"ip link add wire type veth peer name wire netns {east.holder.pid}")
    for site in west, east:
        for command in "link set lo up", f"address add {site.outer}/24 dev wire", "link set wire up":
            site.run(f"ip {command}")
        site.make_interface()
    for site, config, name in (west, lab.alice, "bob"), (east, lab.bob, "alice"):
        site.config = config
        site.sync()
        configure(config, "node", listen=f"{site.outer}:7400")
        configure(config, f"peer {name}", address=f"{site.other.outer}:7400", wireguard_interface="wg0",
                  wireguard_peer_key=site.other.public)
    configure(lab.kme, "node east", listen=f"{west.outer}:7405")
    configure(lab.bob, "kme", url=f"https://{west.outer}:7405", server_name="localhost")
    return west, east
