"""Daemons that know each other by cards, and files that change under them."""
import base64
import re

import pytest

from harness import configure, wait_until
from nodes import common_key, peer, read_key, renew, start_daemon, start_daemons, status, wait_for_peer
from sites import fingerprint_in, make_node, make_pair


def start(lab, *nodes):
    daemons = [start_daemon(lab, node.config) for node in nodes]
    for node in nodes:
        wait_for_peer(node.config, state="up")
    return daemons


def test_cards_key_a_link_and_a_third_node_in_the_peers_name_is_refused(muckle, lab):
    lab.start_kme()
    alice, bob = make_node(lab, "alice"), make_node(lab, "bob")
    daemon = start_daemon(lab, alice.config)
    said = alice.trust(bob).stdout
    assert "the daemon has reloaded" in said and "start the daemon" not in said and "not running" not in said
    # It has even bob's credentials for the KME.
    third = make_node(lab, "bob", folder="third", port=lab.port + 2)
    third.trust(alice)
    impostor = start_daemon(lab, third.config)
    wait_for_peer(third.config, state="down", reason="trust")
    daemon.wait_for_log("in the name of 'bob', failed: .*(trust|signature)")
    assert read_key(alice.key_file) is None and read_key(third.key_file) is None
    impostor.stop()

    bob.trust(alice)
    start(lab, bob)
    common_key([alice.key_file, bob.key_file])
    assert "qkd" in peer(bob.config)["sources"]
    assert "has reloaded" in muckle("peer", "remove", "-c", alice.config, "bob").stdout
    wait_until(lambda: read_key(alice.key_file) is None, "the key's withdrawal")
    wait_for_peer(bob.config, state="down")


def test_a_peers_own_root_vouches_for_no_other(muckle, make_lab):
    lab, other = make_lab(), make_lab(name="other")
    for config, name in (lab.alice, "peer bob"), (other.bob, "peer alice"):
        configure(config, name, qkd="off")
    configure(lab.alice, "peer carol", qkd="off", trust=other.root)
    configure(lab.alice, "peer bob", address=f"127.0.0.1:{other.port}")
    configure(other.bob, "peer alice", address=None, trust=lab.root, crl=lab.dir / "ca/crl.pem")
    start_daemon(lab, other.bob)
    start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, "bob", state="down", reason="trust|signature")
    configure(lab.alice, "peer bob", trust=other.root, crl=other.dir / "ca/crl.pem")
    muckle("reload", "-c", lab.alice)
    wait_for_peer(lab.alice, "bob", state="up")
    muckle("pki", "revoke", "--ca", other.dir / "ca", "--name", "bob")
    wait_for_peer(lab.alice, "bob", state="down", reason="revoked", key_age=None)


@pytest.mark.parametrize("caller", ["alice", "bob"])
def test_a_peer_of_the_release_can_trust_a_cards_root(lab, release, caller):
    alice = make_node(lab, "alice", qkd=False)
    root = re.search(r"root:([^;]+)", alice.card.read_text())[1]
    (lab.dir / "alice-root.der").write_bytes(base64.b64decode(root + "=="))
    configure(lab.bob, "node", trust="../alice-root.der")
    configure(lab.bob, "peer alice", qkd="off", **({} if caller == "bob" else {"address": None}))
    configure(alice.config, "peer bob", trust=lab.root, key_file=alice.key_file,
              address=f"127.0.0.1:{lab.port}" if caller == "alice" else None)
    start_daemon(lab, lab.bob, program=release)
    start(lab, alice)
    common_key([alice.key_file, lab.dir / "bob/keys/alice.key"])


def test_a_second_card_stands_beside_the_first_until_it_is_used(muckle, lab):
    alice, bob = make_pair(lab, qkd=False, rekey="300ms")
    configure(alice.config, "peer *", max_key_age="10m")
    watching, _ = start(lab, alice, bob)
    old = {path: content for path, content in bob.files().items() if path.stem == "bob"}
    new = fingerprint_in(muckle("card", "new", "-c", bob.config).stdout)
    alice.add(bob.dir / "bob.card.next", "--fingerprint", new)
    failures = peer(alice.config)["failures"]
    common_key([alice.key_file, bob.key_file], unlike=[read_key(alice.key_file)])
    assert f"card {bob.fingerprint}; next card {new}" in alice.peers()

    muckle("card", "use", "-c", bob.config)
    assert not list(bob.dir.glob("*.former"))
    watching.wait_for_log("is retired(.|\n)*loaded the changed")
    common_key([alice.key_file, bob.key_file], unlike=[read_key(alice.key_file)])
    assert alice.peers().endswith(f"; card {new}\n")
    assert peer(alice.config)["failures"] == failures and "withdraw" not in watching.log()
    assert not list(bob.dir.glob("*.next")) and (bob.dir / "bob.key").read_text().count("BEGIN") == 2

    for path, content in old.items():
        path.write_bytes(content)
    muckle("reload", "-c", bob.config)
    wait_for_peer(alice.config, state="down", reason="trust|signature")
    for flags in [], ["--replace"]:
        assert "retired" in alice.add(bob.card, "--yes", *flags, status=1).stderr


def test_renewed_files_are_taken_up_behind_swapped_links_but_no_edit_is(muckle, lab):
    home, link = lab.bob.parent, lab.bob.with_name("current")

    def publish(name, chain):
        (home / name).mkdir()
        (home / name / "cert.pem").write_text(chain)
        (home / "link").symlink_to(name)
        (home / "link").rename(link)

    publish("first", (home / "cert.pem").read_text())
    configure(lab.bob, "node", certificate="current/cert.pem")
    for config, name in (lab.alice, "peer bob"), (lab.bob, "peer alice"):
        configure(config, name, qkd="off", rekey="300ms")
    _, bob = start_daemons(lab)
    before = peer(lab.alice)["certificate_expires"]
    configure(lab.bob, "peer carol", qkd="off")

    publish("broken", "half a file")
    bob.wait_for_log("a changed file is refused")
    assert status(lab.bob)["reload_failed"]
    renew(lab, "bob", 100)
    publish("second", (home / "cert.pem").read_text())
    wait_until(lambda: peer(lab.alice)["certificate_expires"] not in (before, None), "the new certificate")
    after = status(lab.bob)
    assert [entry["name"] for entry in after["peers"]] == ["alice"] and not after["reload_failed"]
    assert "withdraw" not in bob.log()
