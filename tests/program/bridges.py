"""Labs with several QKD networks, and sites in a row that `muckle init` makes."""
import json
import re

from harness import Lab, configure, run, wait_until
from nodes import peer, reload, start_daemon, wait_for_peer
from pages import Page
from sites import Node


class Simulator:
    """One network of a lab, running."""

    def __init__(self, lab, name="kme.conf"):
        self.lab, self.config = lab, lab.dir / name
        self.start()

    def start(self):
        self.process = self.lab.spawn("kme", "-c", self.config)
        for port in re.findall(r"^listen = \S+:(\d+)", self.config.read_text(), re.M):
            self.process.wait_for_port(int(port))

    def set_link(self, **settings):
        configure(self.config, "link west-east", **settings)
        reload(self.process, "reloaded")


def simulators(lab):
    return Simulator(lab), Simulator(lab, "kme-b.conf")


def stock(config, name):
    return int(re.search(r"stored_key_count: (\d+)", run("qkd", "status", "-c", config, name).stdout)[1])


def wait_for_cause(config, name, cause):
    """In the peer's reason or in that of one of its networks."""
    def reasons():
        entry = peer(config, name)
        return json.dumps([entry["reason"], *(network["reason"] for network in entry["networks"])])
    wait_until(lambda: re.search(cause, reasons()), lambda: f"{cause!r} in {reasons()}")


class Bridged:
    """`muckle lab --bridge`, in which only `caller` calls the other end."""

    def __init__(self, lab, caller="alice", **settings):
        self.lab, self.bridge = lab, lab.dir / "bridge/muckle.conf"
        self.ends = (lab.alice, "bob"), (lab.bob, "alice")
        for config, far in self.ends:
            configure(config, f"peer {far}", **settings, **({"address": None} if far == caller else {}))
            configure(self.bridge, f"peer {far}", address=None)
        for config, kme in (lab.alice, "a"), (lab.bob, "b"), (self.bridge, "a"), (self.bridge, "b"):
            configure(config, f"kme {kme}", timeout="1s")
        self.a, self.b = simulators(lab)

    def start(self):
        self.daemon = start_daemon(self.lab, self.bridge)
        self.daemons = [start_daemon(self.lab, config) for config, _ in self.ends]
        for config, _ in self.ends:
            wait_for_peer(config, "bridge", state="up")
        return self

    def wait(self):
        return [wait_for_peer(config, far, state="up") for config, far in self.ends]

    def wait_for_cause(self, cause):
        for config, far in self.ends:
            wait_for_cause(config, far, cause)


def network_flags(lab, name, side, skip=False):
    """The lab's alice is side 0 of its network, and bob side 1. Their names are the SAE IDs."""
    sae = ("alice", "bob")[side]
    protocol = ["--kme-protocol", "skip", "--sae-id", ("west", "east")[side]] if skip else []
    return ["--network", name, "--kme", f"https://127.0.0.1:{lab.port + 4 + side}", *protocol,
            "--kme-ca", lab.dir / "kme/server-ca.pem",
            "--sae-cert", lab.dir / sae / "sae-cert.pem", "--sae-key", lab.dir / sae / "sae-key.pem"]


def make_site(folder, name, port, *flags):
    return Node(folder / name, name, "--address", f"127.0.0.1:{port}", "--listen", f"127.0.0.1:{port}", *flags)


class Chain:
    """north, b1, b2 and south, with a lab of its own as the network between each two. The middle one speaks SKIP."""

    def __init__(self, folder, ports, spawn):
        self.labs = [Lab(folder / f"lab{i}", ports(), spawn, ["--key-service"] if i == 0 else []) for i in range(3)]
        self.networks = [Simulator(lab) for lab in self.labs]
        self.port = ports()
        self.nodes = self.north, self.b1, self.b2, self.south = [
            make_site(folder, name, self.port + at,
                      *(flag for i in (at, at - 1) if 0 <= i < 3
                        for flag in network_flags(self.labs[i], f"net{i}", at - i, skip=i == 1)))
            for at, name in enumerate(["north", "b1", "b2", "south"])]
        for i, (left, right) in enumerate(zip(self.nodes, self.nodes[1:])):
            left.add(right.card, "--yes", *(["--network", "net2"] if i == 2 else []))
            right.add(left.card, "--yes", *(["--network", "net0"] if i == 0 else []))
        page = Page("docs/networks.md")
        for node, command in (self.b1, page.inline("add alice bob@b2")), (self.b2, page.inline("add alice@b1 bob")):
            run(*self.words_of(command), "-c", node.config)
        for node, far, command in [(self.north, self.south, page.inline("--via b1")),
                                   (self.south, self.north, page.inline("--via b2"))]:
            run(*self.words_of(command), "-c", node.config, "--yes", "--key-file", node.key_file, cwd=far.dir)

    @staticmethod
    def words_of(command):
        return command.replace("alice", "north").replace("bob", "south").split()[1:]

    def start(self):
        self.daemons = [start_daemon(self.labs[0], node.config) for node in self.nodes]
        return self
