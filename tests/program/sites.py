"""Nodes that `muckle init` makes, on a lab's ports and with its SAE credentials."""
import re

from harness import configure, run


class Node:
    def __init__(self, folder, name, *flags, **options):
        self.dir, self.name = folder, name
        self.config, self.card, self.key_file = folder / "muckle.conf", folder / f"{name}.card", folder / "link.key"
        self.printed = run("init", "-c", self.config, "--name", name, *flags, **options).stdout
        self.fingerprint = fingerprint_in(self.printed)

    def add(self, *words, **options):
        return run("peer", "add", "-c", self.config, *words, **options)

    def trust(self, other):
        return self.add(other.card, "--fingerprint", other.fingerprint, "--key-file", self.key_file)

    def peers(self):
        return run("peer", "list", "-c", self.config).stdout

    def files(self):
        return {path: path.is_file() and path.read_bytes() for path in self.dir.rglob("*")}


def fingerprint_in(text):
    return re.search(r"fingerprint is (\S+)", text)[1]


def kme_flags(lab, name):
    return ["--kme", f"https://127.0.0.1:{lab.port + (5 if name == 'bob' else 4)}",
            "--kme-ca", lab.dir / "kme/server-ca.pem",
            "--sae-cert", lab.dir / name / "sae-cert.pem", "--sae-key", lab.dir / name / "sae-key.pem"]


def make_node(lab, name, qkd=True, folder=None, port=None):
    address = f"127.0.0.1:{port or lab.port + (name != 'bob')}"
    return Node(lab.dir.parent / (folder or name), name, "--address", address, "--listen", address,
                *(kme_flags(lab, name) if qkd else ["--no-qkd"]))


def make_pair(lab, qkd=True, **defaults):
    alice, bob = make_node(lab, "alice", qkd), make_node(lab, "bob", qkd)
    for node, other in (alice, bob), (bob, alice):
        configure(node.config, "peer *", **defaults)
        node.trust(other)
    return alice, bob
