"""Real charons, each in network and mount namespaces of its own. MUCKLE_CHARON_ROOT runs those of another system."""
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from charon_mock import sized
from harness import PATIENCE, wait_until

ROOT = Path(os.environ.get("MUCKLE_CHARON_ROOT", "/"))
CHARON, SWANCTL = "/usr/lib/ipsec/charon", "/usr/sbin/swanctl"
FILES = CHARON, SWANCTL, "/usr/lib/ipsec/plugins/libstrongswan-kernel-libipsec.so"
TOOLS = "ip", "ping", "unshare", "nsenter", "nft"
NEEDS = [
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces take root"),
    pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"this takes {', '.join(TOOLS)}"),
    pytest.mark.skipif(not all((ROOT / name[1:]).exists() for name in FILES), reason="this takes strongSwan"),
    pytest.mark.skipif(not os.path.exists("/dev/net/tun"), reason="this takes /dev/net/tun"),
]

# ESP runs in charon itself, so the kernel needs none.
STRONGSWAN_CONF = """
charon {{
    load = random nonce openssl kdf kernel-libipsec kernel-netlink socket-default vici updown
    {settings}
    plugins {{
        vici {{
            socket = unix://{socket}
        }}
    }}
    filelog {{
        stderr {{
            default = 1
            time_format = %T
            time_add_ms = yes
            ike_name = yes
        }}
    }}
}}
swanctl {{
    load = random
}}
"""
SWANCTL_CONF = """
connections {{
    site {{
        version = 2
        local_addrs = {outer}
        remote_addrs = {remote_addrs}
        proposals = aes256gcm16-prfsha384-x25519
        ppk_id = {ppk_id}
        ppk_required = {ppk_required}
        local {{
            auth = psk
            id = {local_id}
        }}
        remote {{
            auth = psk
            id = {remote_id}
        }}
        children {{
            {children}
        }}
    }}
    {others}
}}
secrets {{
    ike-site {{
        secret = {psk}
    }}
    {secrets}
}}
"""
CHILD = """
            {name} {{
                local_ts = {local}
                remote_ts = {remote}
                esp_proposals = aes256gcm16
                start_action = {start_action}
                {more}
            }}
"""


class Gateway:
    """One end. The namespaces end with their processes."""

    def __init__(self, spawn, folder, name, number):
        self.spawn, self.name, self.dir = spawn, name, folder / f"{name}-ipsec"
        self.outer = f"192.0.2.{number}"
        self.inner = {"net": f"198.51.100.{number}", "lab": f"203.0.113.{number}", "six": f"2001:db8:1::{number}"}
        self.socket = self.dir / "vici"
        self.dir.mkdir()
        script = f"mount -t tmpfs none {ROOT / 'run'}"
        if ROOT != Path("/"):
            script += f" && mount --rbind /dev {ROOT}/dev && mount --rbind /proc {ROOT}/proc"
            script += f" && mount -t tmpfs none {ROOT}/tmp && mkdir -p {ROOT}{self.dir}"
            script += f" && mount --bind {self.dir} {ROOT}{self.dir}"
        self.holder = spawn("--net", "--mount", "sh", "-c", f"{script} && echo ready >&2 && exec sleep 1200",
                            program="unshare")
        wait_until(lambda: self.holder.poll() is not None or "ready" in self.holder.log())
        if self.holder.poll() is not None:
            pytest.skip(f"no namespaces here: {self.holder.log()}")
        self.prefix = "nsenter", f"--target={self.holder.pid}", "--net", "--mount"
        self.inside = *self.prefix, "env", f"STRONGSWAN_CONF={self.dir}/strongswan.conf", "chroot", str(ROOT)

    def run(self, command, check=True, prefix=None):
        done = subprocess.run([*(prefix or self.prefix), *command.split()], capture_output=True, text=True,
                              timeout=PATIENCE)
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done

    def swanctl(self, words, check=True):
        file = f"--file {self.dir}/swanctl.conf" if words.startswith("--load") else ""
        return self.run(f"{SWANCTL} {words} {file} --uri unix://{self.socket}", check, self.inside)

    def plug_in(self, other):
        self.other = other
        self.run("ip link set lo up")
        for address in self.inner.values():
            self.run(f"ip address add {address} dev lo")
        self.run(f"ip address add {self.outer}/24 dev wire")
        self.run("ip link set wire up")
        self.describe()

    def describe(self, children=("net",), start_action="none", more="", **changes):
        """Writes swanctl.conf."""
        sections = [CHILD.format(name=name, local=self.inner[name], remote=self.other.inner[name],
                                 start_action=start_action, more=more) for name in children]
        values = dict(outer=self.outer, remote_addrs=self.other.outer, ppk_id="alice-bob.muckle", ppk_required="yes",
                      local_id=self.name, remote_id=self.other.name, children="".join(sections), secrets="",
                      psk="only-a-test-knows-this", others="")
        (self.dir / "swanctl.conf").write_text(SWANCTL_CONF.format(**{**values, **changes}))

    def start(self, settings="make_before_break = yes", last_line=""):
        text = STRONGSWAN_CONF.format(settings=settings, socket=self.socket)
        (self.dir / "strongswan.conf").write_text(text + last_line + "\n")
        self.run(f"rm -f {ROOT}/run/charon.pid")
        self.charon = self.spawn(program=CHARON, prefix=self.inside).wait_for_log("worker threads")
        self.swanctl("--load-all")

    def sas(self):
        """The unique IDs of the established IKE SAs."""
        return re.findall(r"^site: #(\d+), ESTABLISHED", self.swanctl("--list-sas").stdout, re.M)

    def holds_key(self):
        """swanctl cannot list shared keys."""
        with socket.socket(socket.AF_UNIX) as vici:
            vici.settimeout(PATIENCE)
            vici.connect(str(self.socket))
            vici.sendall(sized(b"\0" + sized("get-shared", 1), 4))
            return b"muckle-site" in vici.recv(int.from_bytes(vici.recv(4), "big"), socket.MSG_WAITALL)

    def authentications(self):
        return self.charon.log().count("using PPK for PPK_ID")

    def ping(self, flags, child="net"):
        return f"ping -n {flags} -I {self.inner[child]} {self.other.inner[child]}"

    def route_in_the_clear(self):
        """Gives what IPsec does not catch a way to the other end, and counts the pings that arrive here like that."""
        self.run(f"ip address add 2001:db8::{self.outer[-1]}/64 dev wire nodad")
        self.run(f"ip route add default via {self.other.outer}")
        self.run(f"ip route add default via 2001:db8::{self.other.outer[-1]}")
        self.run("nft table netdev seen { chain wire { type filter hook ingress device wire priority 0 ; "
                 "icmp type echo-request counter ; icmpv6 type echo-request counter ; } ; }")

    def seen_in_the_clear(self):
        return sum(map(int, re.findall(r"packets (\d+)", self.run("nft list table netdev seen").stdout)))

    def reaches(self, child="net"):
        return self.run(self.ping("-c 1 -W 0.5", child), check=False).returncode == 0


def gateways(spawn, folder):
    """alice's and bob's, joined by a wire. Their charons are not yet started."""
    west, east = Gateway(spawn, folder, "alice", 1), Gateway(spawn, folder, "bob", 2)
    west.run(f"ip link add wire type veth peer name wire netns {east.holder.pid}")
    west.plug_in(east)
    east.plug_in(west)
    return west, east
