"""Commands that change a site's files, killed at each step of their writing."""
import itertools
import shutil
import signal

import pytest

from harness import run
from nodes import shimmed
from site_files import WITHOUT_BOB, full_disk, grants, make_hub, make_others, names_in, private_keys
from sites import Node, fingerprint_in


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    return make_others(tmp_path_factory.mktemp("others"))


@pytest.fixture
def alice(tmp_path):
    return Node(tmp_path / "alice", "alice", "--no-qkd", "--address", "192.0.2.1")


def killed_at_each_step(folder, *command):
    """Yields after each try, with the folder as it was before. The last try is not killed."""
    shutil.copytree(folder, saved := folder.with_name("saved"))
    for moment in itertools.count(1):
        done = run(*command, status=None, env=shimmed(kill_at=moment))
        assert done.returncode in (0, -signal.SIGKILL), done.stderr
        yield
        if done.returncode == 0:
            assert moment > 1
            return
        shutil.rmtree(folder)
        shutil.copytree(saved, folder)


def test_a_removal_that_is_killed_is_whole_or_has_not_begun(alice, others):
    hub = make_hub(alice, others)
    before = sorted(grants(hub))
    for _ in killed_at_each_step(hub.dir, "peer", "remove", "-c", hub.config, "bob"):
        assert sorted(grants(hub)) in (before, sorted(WITHOUT_BOB))
        run("peer", "remove", "-c", hub.config, "bob", status=None)
        assert [name for name in names_in(hub.dir / "peers") if not name.startswith("bob.conf")] == [
            "carol.card", "carol.conf", "routers.conf"]
        assert names_in(hub.dir / "state") == ["bob.state.state"]


def test_an_add_that_is_killed_is_ended_by_the_next_command(alice, others):
    command = "peer", "add", "-c", alice.config, others[0].card, others[1].card, "--yes"
    for _ in killed_at_each_step(alice.dir, *command):
        run("card", "new", "-c", alice.config)
        assert names_in(alice.dir / "peers") in ([], ["bob.card", "bob.conf", "carol.card", "carol.conf"])


def test_an_init_that_is_killed_leaves_a_node_or_room_for_one(tmp_path):
    (folder := tmp_path / "node").mkdir()
    command = "init", "-c", folder / "muckle.conf", "--no-qkd", "--name"
    assert run(*command, "a", status=1, preexec_fn=full_disk) and names_in(folder) == []
    for _ in killed_at_each_step(folder, *command, "a"):
        assert private_keys(folder) <= {"a.key"}
        name = "a" if (folder / "muckle.conf").exists() else run(*command, "b") and "b"
        assert names_in(folder) == [f"{name}.card", f"{name}.key", f"{name}.pem", "muckle.conf", "peers"]


def test_new_keys_that_are_cut_short_block_nothing(alice):
    before = alice.files()
    run("card", "new", "-c", alice.config, status=1, preexec_fn=full_disk)
    assert alice.files() == before
    for _ in killed_at_each_step(alice.dir, "card", "new", "-c", alice.config):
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
    for _ in killed_at_each_step(alice.dir, "card", "use", "-c", alice.config):
        run("check", "--strict", "-c", alice.config)
        assert private_keys(alice.dir) <= {"alice.key", "alice.key.next", "alice.key.former"}
        run("card", "use", "-c", alice.config, "--force")
        assert names_in(alice.dir) == ["alice.card", "alice.key", "alice.pem", "muckle.conf", "peers"]
        assert new in alice.card.read_text() and (alice.dir / "alice.key").read_bytes() in before.values()
