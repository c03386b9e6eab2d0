"""A real daemon as a hub, with simulated peers and a simulated QKD network, and what can be seen of it from outside."""
import base64
import contextlib
import hashlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rig import Process, Rig, memory_bytes, output_of, wireguard_go_is_listening

PEERS_A_PROCESS = 2500  # at up to five descriptors each
USED_IDS = 256  # all that a state remembers, which a link has after 8.5 hours
STOCK = 1_000_000
UNDELIVERED = 100_000  # the simulator counts by SAE, and the peers share one
PEER_BYTES = 100_000  # of files


@dataclass(frozen=True)
class Shape:
    calls: str = "peers"  # or "hub", or "both"
    trust: str = "ca"  # or "roots", one for each peer
    output: str = "key_file"  # or "wireguard", which takes a network namespace with no wg0
    one_address: bool = False  # all the peers call from one, as behind NAT
    rekey: float = 120
    restart: float = 2  # seconds from a death to the next start, as in muckle.service


def aged_state(own: str, peer: str) -> bytes:
    """In format 1 of state_format.c, which the release reads too: no chain yet, but a full list of used key IDs."""
    names = b"".join(bytes([len(name)]) + name.encode() for name in (own, peer))
    body = b"MUCKLEST\0\1" + names + bytes(3) + (16 * USED_IDS).to_bytes(2, "big") + os.urandom(16 * USED_IDS) + b"\0"
    return body + hashlib.sha384(body).digest()


class Watchdog(threading.Thread):
    """Stands in for systemd, which the daemon tells each second how many peers are up."""

    def __init__(self, path: Path) -> None:
        super().__init__(daemon=True)
        self.reports: list[tuple[float, int]] = []
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(name := f"\0{hashlib.sha256(bytes(path)).hexdigest()}")
        self.environment = {"NOTIFY_SOCKET": f"@{name[1:]}", "WATCHDOG_USEC": "10000000"}
        self.start()

    def run(self) -> None:
        while True:
            if found := re.search(rb"STATUS=(\d+) of", self.socket.recv(4096)):
                self.reports.append((time.monotonic(), int(found[1])))

    def since(self, moment: float) -> list[tuple[float, int]]:
        return [report for report in self.reports if report[0] >= moment]


class Hub:
    """The hub is the lab's bob, with every limit at its default. The peers share alice's SAE ID."""

    def __init__(self, rig: Rig, build: Path, count: int, shape: Shape) -> None:
        self.rig, self.count, self.shape, self.port = rig, count, shape, rig.ports()
        self.muckle, self.spokes = build / "muckle", build / "bench_spokes"
        self.lab = rig.folder / f"lab-{self.port}"
        self.config, self.watchdog = self.lab / "bob/muckle.conf", Watchdog(self.lab)
        self.names = [f"peer{number}" for number in range(count)]
        self.helpers: list[Process] = []
        self.peers: list[Process] = []
        self.folder = self.peers_folder()
        output_of(self.muckle, "lab", self.lab, "--port", self.port)
        with (self.lab / "kme.conf").open("a") as links:
            links.write(f"rate = 0\nstore = {STOCK}\n[limits]\nundelivered = {UNDELIVERED}\n")
        self.write_files()
        self.helpers.append(rig.start(self.muckle, "kme", "-c", self.lab / "kme.conf", port=self.port + 5))

    def peers_folder(self) -> Path:
        """In memory if there is room, since real peers would not wait for the hub's disk."""
        with contextlib.suppress(OSError):
            if shutil.disk_usage("/dev/shm").free > 2 * self.count * PEER_BYTES:
                return Path(self.rig.cleanups.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        return self.lab

    def kme_text(self, sae: str) -> str:
        return (f"[kme]\nurl = https://127.0.0.1:{self.port + (5 if sae == 'bob' else 4)}\nsae_id = {sae}\n"
                f"ca = {self.lab}/kme/server-ca.pem\ncertificate = {self.lab}/{sae}/sae-cert.pem\n"
                f"key = {self.lab}/{sae}/sae-key.pem\n")

    def node_text(self, name: str, sae: str, listen: str | None) -> str:
        return (f"[node]\nname = {name}\ncertificate = cert.pem\nkey = key.pem\ntrust = {self.lab}/root.pem\n"
                f"crl = {self.lab}/ca/crl.pem\n" + (f"listen = {listen}\n" if listen else "") + self.kme_text(sae))

    def write_files(self) -> None:
        shape, own_address = self.shape, f"127.0.0.1:{self.port}"
        rekey = f"rekey = {round(shape.rekey * 1000)}ms\n"
        sections, tunnels = [self.node_text("bob", "bob", own_address)], []
        (self.lab / "bob/state").mkdir(mode=0o700)
        for number, name in enumerate(self.names):
            folder, public = self.folder / name, base64.b64encode(os.urandom(32)).decode()
            address = None if shape.calls == "peers" else f"127.200.{number >> 8}.{number & 255}:{self.port + 1}"
            folder.mkdir()
            (folder / "muckle.conf").write_text(
                self.node_text(name, "alice", address) + f"[peer bob]\n{rekey}key_file = bob.key\n"
                + (f"address = {own_address}\n" if shape.calls != "hub" else ""))
            sections.append(
                f"[peer {name}]\nsae_id = alice\n{rekey}" + (f"address = {address}\n" if address else "")
                + (f"trust = {folder}/root.pem\n" if shape.trust == "roots" else "")
                + (f"key_file = keys/{name}.key\n" if shape.output == "key_file"
                   else f"wireguard_interface = wg0\nwireguard_peer_key = {public}\n"))
            tunnels.append(f"[Peer]\nPublicKey = {public}\nAllowedIPs = 10.{number >> 8}.{number & 255}.1/32\n")
            (self.lab / f"bob/state/{name}.state").write_bytes(aged_state("bob", name))
        self.config.write_text("".join(sections))
        if shape.output == "wireguard":
            self.make_interface(tunnels)
        issuer = str(self.lab / "ca") if shape.trust == "ca" else "-"
        for issuing in [self.rig.start(self.spokes, "issue", issuer, lines=[self.folder / name for name in share])
                        for share in self.shares(self.names)]:
            if issuing.wait() != 0:
                sys.exit(self.rig.log(issuing))

    def make_interface(self, tunnels: list[str]) -> None:
        if subprocess.run(["ip", "link", "add", "wg0", "type", "wireguard"], capture_output=True).returncode != 0:
            self.helpers.append(device := self.rig.start("wireguard-go", "--foreground", "wg0"))
            self.rig.wait_for(device, "wg0", lambda: wireguard_go_is_listening(device.pid))
        (path := self.lab / "wg0.conf").write_text(f"[Interface]\nPrivateKey = {output_of('wg', 'genkey')}"
                                                   + "".join(tunnels))
        output_of("wg", "setconf", "wg0", path)

    @staticmethod
    def shares(names: list[str]) -> list[list[str]]:
        return [names[first:first + PEERS_A_PROCESS] for first in range(0, len(names), PEERS_A_PROCESS)]

    def start_peers(self, names: list[str]) -> list[Process]:
        started = []
        for number, share in enumerate(self.shares(names), 1):
            (host := self.lab / f"host{number}").mkdir()
            (host / "muckle.conf").write_text(re.sub(r"(?m)^\w+ = (cert|key)\.pem\n", "",
                                                     self.node_text("host", "alice", None)))
            network = 0 if self.shape.one_address else number
            started.append(self.rig.start(self.spokes, "run", host / "muckle.conf", network,
                                          lines=[self.folder / name / "muckle.conf" for name in share]))
        self.helpers += started
        self.peers += started
        for process in started:
            self.rig.wait_for(process, "its peers", lambda: "the peers are running" in self.rig.log(process), 300)
        return started

    def start(self, program: Path | None = None, env: dict[str, str] | None = None) -> None:
        self.began = time.monotonic()
        self.daemon = self.rig.start(program or self.muckle, "daemon", "-c", self.config,
                                     env={**(env or os.environ), **self.watchdog.environment})

    def wait_until_up(self, timeout: float = 150, count: int | None = None) -> float:
        """Gives the moment at which the daemon first said that all were, or so many."""
        wanted = count or self.count

        def moments() -> list[float]:
            time.sleep(0.1)
            return [moment for moment, up in self.watchdog.since(self.began) if up >= wanted]
        self.rig.wait_for(self.daemon, f"{wanted} peers to be up", moments, timeout)
        return moments()[0]

    def stop(self) -> None:
        self.rig.stop(self.daemon)
        for process in reversed(self.helpers):
            self.rig.stop(process)

    def keys_drawn(self) -> int:
        answer = output_of(self.muckle, "qkd", "status", "-c", self.lab / "alice/muckle.conf", "bob")
        return STOCK - int(re.findall(r"stored_key_count: (\d+)", answer)[0])

    def status(self) -> list[dict[str, Any]]:
        done = subprocess.run([self.muckle, "status", "-c", self.config, "--json"], capture_output=True, timeout=60)
        if not done.stdout:
            sys.exit(f"the hub gave no status: {done.stderr.decode()}")
        peers: list[dict[str, Any]] = json.loads(done.stdout)["peers"]
        return peers

    def stages(self) -> int:
        return self.rig.log(self.daemon).count("both ends have the key")

    def peak_bytes(self) -> int:
        return memory_bytes(self.daemon, "VmHWM")

    def unlike_key_files(self) -> list[str]:
        """The peers whose key file the hub does not match, at three looks: one may fall into a rekey."""
        def differs(name: str) -> bool:
            try:
                return (self.lab / f"bob/keys/{name}.key").read_bytes() != (self.folder / name / "bob.key").read_bytes()
            except FileNotFoundError:
                return True
        names = self.names
        for _ in range(3):
            if names := list(filter(differs, names)):
                time.sleep(0.3)
        return names
