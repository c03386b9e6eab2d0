"""Commands that change a site's files: what they leave behind, also when the disk is full."""
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import SOURCE, configure, run
from site_files import WITHOUT_BOB, full_disk, grants, make_hub, make_others, names_in, private_keys
from sites import Node, fingerprint_in

WG_KEYS = ["AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=", "AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI="]


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    return make_others(tmp_path_factory.mktemp("others"))


@pytest.fixture
def alice(tmp_path):
    return Node(tmp_path / "alice", "alice", "--no-qkd", "--address", "192.0.2.1")


def test_removal_disables_what_names_the_peer_and_a_namesake_inherits_nothing(alice, others):
    hub = make_hub(alice, others)
    hub.config.chmod(0o640)
    listed = run("peer", "remove", "-c", hub.config, "bob").stdout
    assert set(re.findall(r"\[(.+)\]", listed)) == {
        "sae r-north", "sae only-bob", "sae r-bob", "sae r-bob2", "service web", "service ssh", "forward db"}
    assert sorted(grants(hub)) == sorted(WITHOUT_BOB)
    assert names_in(hub.dir / "state") == ["bob.state.state"], "that one is another peer's"
    assert hub.config.stat().st_mode & 0o777 == 0o640 and "; a spare" in hub.config.read_text()
    assert "[service" not in hub.add(others[0].card, "--yes").stdout
    assert sorted(grants(hub)) == sorted(["peer bob", *WITHOUT_BOB])


def test_removal_takes_a_peer_that_was_written_by_hand_and_the_crl_of_its_root(lab):
    configure(lab.alice, "node", trust=None, crl=lab.dir / "ca/crl.pem")
    configure(lab.alice, "peer bob", trust=lab.root)
    (key := lab.dir / "alice/keys/bob.key").parent.mkdir(exist_ok=True)
    key.write_text("left by a daemon that was killed")
    run("peer", "remove", "-c", lab.alice, "bob")
    assert "no peer" in run("check", "-c", lab.alice).stderr and not key.exists()


@pytest.mark.parametrize("damaged", ["bob.card", "bob.conf", "carol.card", "other.conf"])
def test_no_damaged_file_stands_in_the_way_of_removal(alice, others, damaged):
    alice.add(others[0].card, others[1].card, "--yes")
    (alice.dir / "peers" / damaged).write_text("nonsense")
    run("peer", "remove", "-c", alice.config, "bob")
    assert {name for name in names_in(alice.dir / "peers") if "bob" in name} <= {"bob.conf.removed"}


def test_removal_holds_on_a_full_disk_and_the_next_command_ends_it(alice, others):
    hub = make_hub(alice, others)
    run("peer", "remove", "-c", hub.config, "bob", preexec_fn=full_disk)
    assert sorted(grants(hub)) == sorted(WITHOUT_BOB) and not (hub.dir / "state/bob.state").exists()
    hub.add(others[0].card, "--yes")
    assert sorted(grants(hub)) == sorted(["peer bob", *WITHOUT_BOB])


def test_many_cards_are_added_together_or_not_at_all(alice, others, tmp_path):
    bob, carol = others
    before = alice.files()
    alice.add(bob.card, carol.card, "--fingerprint", bob.fingerprint, status=1)
    alice.add(bob.card, carol.card, tmp_path / "absent.card", "--yes", status=1)
    alice.add(bob.card, Node(tmp_path / "twin", "bob", "--no-qkd").card, "--yes", status=1)
    alice.add(bob.card, carol.card, "--yes", "--key-file", "key", status=2)
    alice.add(bob.card, carol.card, "--yes", status=1, preexec_fn=full_disk)
    assert alice.files() == before
    alice.add(*[carol.card] * 70, bob.card, "--fingerprint", bob.fingerprint, "--fingerprint", carol.fingerprint)
    assert re.findall(r"card (\S+)", alice.peers()) == [bob.fingerprint, carol.fingerprint]


def test_commands_at_the_same_time_take_turns(alice, others, tmp_path):
    hub = make_hub(alice, others)
    commands = [("peer", "remove", "bob"), ("peer", "remove", "carol"), ("card", "new"), ("card", "new"),
                ("peer", "add", Node(tmp_path / "dave", "dave", "--no-qkd").card, "--yes")]
    with ThreadPoolExecutor(len(commands)) as pool:
        results = list(pool.map(lambda words: run(*words, "-c", hub.config, status=None), commands))
    assert sorted(done.returncode for done in results) == [0, 0, 0, 0, 1]
    assert grants(hub) == ["peer dave"]
    run("card", "use", "-c", hub.config)


def test_a_next_card_is_judged_as_if_it_were_alone(tmp_path):
    def keyed(folder, name, key):
        return Node(tmp_path / folder, name, "--no-qkd", "--wireguard", "wg-absent", "--wireguard-key", key)

    alice = Node(tmp_path / "alice", "alice", "--no-qkd")
    alice.add(keyed("bob", "bob", WG_KEYS[0]).card, keyed("carol", "carol", WG_KEYS[1]).card, "--yes")
    configure(alice.config, "peer *", wireguard_interface="wg-absent")
    before = alice.files()
    assert "WireGuard" in alice.add(Node(tmp_path / "bare", "bob", "--no-qkd").card, "--yes", status=1).stderr
    assert "is in use" in alice.add(keyed("clash", "bob", WG_KEYS[1]).card, "--yes", status=1).stderr
    assert alice.files() == before


def test_a_third_card_says_which_of_two_it_follows(alice, tmp_path):
    bob = Node(tmp_path / "bob", "bob", "--no-qkd")
    alice.add(shutil.copy(bob.card, first := tmp_path / "first.card"), "--yes")

    def offer():
        made = fingerprint_in(run("card", "new", "-c", bob.config).stdout)
        alice.add(bob.dir / "bob.card.next", "--yes")
        return made

    offer()
    (bob.dir / "bob.card.next").unlink()
    second = offer()
    assert re.findall(r"card (\S+?);?\s", alice.peers()) == [bob.fingerprint, second]
    assert "--replace" in alice.add(Node(tmp_path / "anew", "bob", "--no-qkd").card, "--yes", status=1).stderr
    run("card", "use", "-c", bob.config)
    third = offer()
    assert re.findall(r"card (\S+?);?\s", alice.peers()) == [second, third]
    run("peer", "remove", "-c", alice.config, "bob")
    assert "retired" in alice.add(first, "--yes", status=1).stderr


def test_stored_cards_notes_and_former_keys_open(tmp_path):
    """alice has former keys, which bob no longer needs. bob uses the second of three cards."""
    shutil.copytree(SOURCE / "tests/stored/v2/site", site := tmp_path / "site")
    for key in site.glob("*.key*"):
        key.chmod(0o600)
    config, stored = site / "muckle.conf", re.findall(r"fingerprint: (\S+);", (site / "peers/bob.card").read_text())
    assert re.findall(r"card (\S+?);?\s", run("peer", "list", "-c", config).stdout) == stored and len(stored) == 2
    assert private_keys(site) == {"alice.key"}
    run("check", "-c", config)
    run("peer", "remove", "-c", config, "bob")
    assert "retired" in run("peer", "add", "-c", config, site / "bob-first.card", "--yes", status=1).stderr


def test_a_card_that_was_replaced_stays_out(alice, others, tmp_path):
    alice.add(others[0].card, "--yes")
    alice.add(Node(tmp_path / "anew", "bob", "--no-qkd").card, "--yes", "--replace")
    assert "retired" in alice.add(others[0].card, "--yes", "--replace", status=1).stderr
