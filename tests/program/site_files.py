"""A site whose peer is named all over its files, and ways to look at what a command has left."""
import re
import resource

from harness import run
from sites import Node

GRANTS = """
[key_service]
listen = 7499
[sae r-north]
psk_file = psk
allow = r-bob, "r #carol"
Allow: r-bob2 ; a spare
[sae only-bob]
psk_file = psk2
allow = r-bob
[sae r #carol]
peer = carol
[service web]
address = 80
allow = Bob, carol
[service ssh]
address = 22
allow = bob
[forward db]
listen = 7498
peer = BOB
"""
WITHOUT_BOB = ["peer carol", "service web", "sae r-north: by PSK; shares keys with r #carol at carol"]


def make_others(folder):
    return [Node(folder / name, name, "--no-qkd", "--address", f"{name}.example") for name in ("bob", "carol")]


def make_hub(alice, others):
    """bob is named in three files, one of them saved as UTF-16."""
    alice.add(others[0].card, others[1].card, "--yes")
    for digit, name in enumerate(["psk", "psk2"], 1):
        (alice.dir / name).touch(0o600)
        (alice.dir / name).write_text(f"{digit}f" * 32)
    alice.config.write_text(alice.config.read_text() + GRANTS)
    (alice.dir / "peers/routers.conf").write_bytes("[sae r-bob]\r\npeer = bob\r\n".encode("utf-16"))
    with open(alice.dir / "peers/bob.conf", "a") as drop_in:
        drop_in.write("[sae r-bob2]\npeer = bob")
    (state := alice.dir / "state").mkdir()
    for name in "bob.state", "bob.state.damaged.2", "bob.blocked", "bob.state.draft~", "bob.lock", "bob.state.state":
        (state / name).write_text("secret")
    return alice


def grants(node):
    return re.findall(r"^(?:peer|service|forward) \w+|^sae .+", run("check", "-c", node.config).stdout, re.M)


def full_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))


def private_keys(folder):
    return {path.name for path in folder.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()}


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())
