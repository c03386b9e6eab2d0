"""Commands that change a site's files: what they leave behind, also when they are killed or the disk is full."""
import itertools
import re
import resource
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import configure, run
from nodes import shimmed
from sites import Node, fingerprint_in

WG_KEYS = ["AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=", "AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI="]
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


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    folder = tmp_path_factory.mktemp("others")
    return [Node(folder / name, name, "--no-qkd", "--address", f"{name}.example") for name in ("bob", "carol")]


@pytest.fixture
def alice(tmp_path):
    return Node(tmp_path / "alice", "alice", "--no-qkd", "--address", "192.0.2.1")


@pytest.fixture
def hub(alice, others):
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


def killed_at_each_step(folder, *command, stride=1):
    """Yields after each try, with the folder as it was before. The last try is not killed."""
    shutil.copytree(folder, saved := folder.with_name("saved"))
    for moment in itertools.count(1, stride):
        done = run(*command, status=None, env=shimmed(kill_at=moment))
        assert done.returncode in (0, -signal.SIGKILL), done.stderr
        yield
        if done.returncode == 0:
            assert moment > 1
            return
        shutil.rmtree(folder)
        shutil.copytree(saved, folder)


def private_keys(folder):
    return {path.name for path in folder.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()}


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


WITHOUT_BOB = ["peer carol", "service web", "sae r-north: by PSK; shares keys with r #carol at carol"]


def test_removal_disables_what_names_the_peer_and_a_namesake_inherits_nothing(hub, others):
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


def test_removal_holds_on_a_full_disk_and_the_next_command_ends_it(hub, others):
    run("peer", "remove", "-c", hub.config, "bob", preexec_fn=full_disk)
    assert sorted(grants(hub)) == sorted(WITHOUT_BOB) and not (hub.dir / "state/bob.state").exists()
    hub.add(others[0].card, "--yes")
    assert sorted(grants(hub)) == sorted(["peer bob", *WITHOUT_BOB])


def test_a_removal_that_is_killed_is_whole_or_has_not_begun(hub):
    before = sorted(grants(hub))
    for _ in killed_at_each_step(hub.dir, "peer", "remove", "-c", hub.config, "bob", stride=3):
        assert sorted(grants(hub)) in (before, sorted(WITHOUT_BOB))
        run("peer", "remove", "-c", hub.config, "bob", status=None)
        assert [name for name in names_in(hub.dir / "peers") if not name.startswith("bob.conf")] == [
            "carol.card", "carol.conf", "routers.conf"]
        assert names_in(hub.dir / "state") == ["bob.state.state"]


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


def test_an_add_that_is_killed_is_ended_by_the_next_command(alice, others):
    command = "peer", "add", "-c", alice.config, others[0].card, others[1].card, "--yes"
    for _ in killed_at_each_step(alice.dir, *command, stride=2):
        run("card", "new", "-c", alice.config)
        assert names_in(alice.dir / "peers") in ([], ["bob.card", "bob.conf", "carol.card", "carol.conf"])


def test_commands_at_the_same_time_take_turns(hub, tmp_path):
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


def test_a_card_that_was_replaced_stays_out(alice, others, tmp_path):
    alice.add(others[0].card, "--yes")
    alice.add(Node(tmp_path / "anew", "bob", "--no-qkd").card, "--yes", "--replace")
    assert "retired" in alice.add(others[0].card, "--yes", "--replace", status=1).stderr


def test_an_init_that_is_killed_leaves_a_node_or_room_for_one(tmp_path):
    (folder := tmp_path / "node").mkdir()
    command = "init", "-c", folder / "muckle.conf", "--no-qkd", "--name"
    assert run(*command, "a", status=1, preexec_fn=full_disk) and names_in(folder) == []
    for _ in killed_at_each_step(folder, *command, "a", stride=2):
        assert private_keys(folder) <= {"a.key"}
        name = "a" if (folder / "muckle.conf").exists() else run(*command, "b") and "b"
        assert names_in(folder) == [f"{name}.card", f"{name}.key", f"{name}.pem", "muckle.conf", "peers"]


def test_new_keys_that_are_cut_short_block_nothing(alice):
    before = alice.files()
    run("card", "new", "-c", alice.config, status=1, preexec_fn=full_disk)
    assert alice.files() == before
    for _ in killed_at_each_step(alice.dir, "card", "new", "-c", alice.config, stride=2):
        if not (alice.dir / "alice.card.next").exists():
            run("card", "new", "-c", alice.config)
        run("card", "use", "-c", alice.config)
        assert private_keys(alice.dir) == {"alice.key"}


def test_a_switch_that_is_cut_short_leaves_a_node_that_passes_its_check(alice, others):
    alice.add(others[0].card, "--yes")
    new = fingerprint_in(run("card", "new", "-c", alice.config).stdout)
    before = alice.files()
    run("card", "use", "-c", alice.config, status=1, preexec_fn=full_disk)
    assert alice.files() == before
    for _ in killed_at_each_step(alice.dir, "card", "use", "-c", alice.config, stride=2):
        run("check", "--strict", "-c", alice.config)
        assert private_keys(alice.dir) <= {"alice.key", "alice.key.next", "alice.key.former"}
        run("card", "use", "-c", alice.config, "--force")
        assert names_in(alice.dir) == ["alice.card", "alice.key", "alice.pem", "muckle.conf", "peers"]
        assert new in alice.card.read_text() and (alice.dir / "alice.key").read_bytes() in before.values()
