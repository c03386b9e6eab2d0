"""Removing peers and replacing keys, between nodes that run."""
import shutil

import pytest

from harness import MUCKLE, configure, run, wait_until
from nodes import common_key, peer, read_key, start_daemon, wait_for_peer, wait_for_stages
from routers import Sites, remove_section
from sites import fingerprint_in, make_pair


def start(lab, *nodes, **options):
    daemons = [start_daemon(lab, node.config, **options) for node in nodes]
    for node in nodes:
        wait_for_peer(node.config, state="up")
    return daemons


def files_of(node, name):
    return [path.name for path in (node.dir / "state").glob(f"{name}.*")]


def new_card(node):
    return fingerprint_in(run("card", "new", "-c", node.config).stdout)


def exchange(lab, caller, listener, status=0):
    waiting = lab.spawn("listen", "-c", listener.config).wait_for_log("listening")
    done = run("connect", "-c", caller.config, listener.name, input=b"hello", status=status)
    assert (waiting.finish() if status == 0 else waiting.stop()).output() == (b"hello" if status == 0 else b"")
    return done


@pytest.mark.parametrize("fault", ["a faulty file", "a missing key"])
def test_a_daemon_that_cannot_reload_drops_a_removed_peer(lab, fault):
    alice, bob = make_pair(lab, qkd=False, rekey="100ms")
    daemon, _ = start(lab, alice, bob)
    if fault == "a faulty file":
        (alice.dir / "peers/carol.conf").write_text("nonsense")
    else:
        (alice.dir / "alice.key").unlink()
    run("peer", "remove", "-c", alice.config, "bob")
    wait_until(lambda: read_key(alice.key_file) is None, "the key's withdrawal")
    stages = peer(alice.config)["stages"]
    daemon.wait_for_log("'bob' is not among the peers")
    assert peer(alice.config)["stages"] == stages and peer(bob.config)["state"] == "down"
    daemon.stop()
    assert files_of(alice, "bob") == []


@pytest.mark.parametrize("before", ["nothing", "a faulty edit", "its section is deleted"])
def test_removal_reaches_the_routers_and_their_waiting_keys(make_lab, before):
    sites = Sites(make_lab("--key-service")).start()
    config, waiting = sites.lab.alice, sites.b.draw()
    if before == "a faulty edit":
        configure(config, "node", handshake_timeout="soon")
    elif before == "its section is deleted":
        remove_section(config, "peer bob")
        assert "peer remove" in run("reload", "-c", config, status=1).stderr
    assert "[sae router-b]" in run("peer", "remove", "-c", config, "bob").stdout
    assert sites.a.again().ask(*sites.a.claim(waiting))[0] != 200
    assert sites.a.again().ask("router-b/enc_keys")[0] != 200
    assert not list(config.parent.glob("state/bob.*"))
    wait_until(lambda: read_key(config.parent / "keys/bob.key") is None, "the key's withdrawal")


def test_a_peer_that_is_deleted_by_hand_is_erased_and_comes_back_after_a_reset(lab):
    alice, bob = make_pair(lab, qkd=False, rekey="100ms")
    start(lab, alice, bob)
    (alice.dir / "peers/bob.conf").unlink()
    run("reload", "-c", alice.config)
    wait_until(lambda: files_of(alice, "bob") == [] and read_key(alice.key_file) is None, "the erasure")
    alice.trust(bob)
    run("reset", "-c", bob.config, "alice")
    common_key([alice.key_file, bob.key_file])


@pytest.mark.parametrize("old_peer", [False, True])
@pytest.mark.parametrize("caller", ["alice", "bob"])
def test_the_old_keys_serve_a_peer_until_it_has_the_new_card(lab, request, caller, old_peer):
    alice, bob = make_pair(lab, qkd=False, rekey="300ms")
    called, calling = (bob, alice) if caller == "alice" else (alice, bob)
    configure(called.dir / f"peers/{caller}.conf", f"peer {caller}", address=f"127.0.0.1:{lab.port + 9}")
    configure(bob.config, "node", handshake_timeout="2s")
    program = request.getfixturevalue("release") if old_peer else MUCKLE
    start_daemon(lab, alice.config, program=program)
    start(lab, bob)
    new, failures = new_card(bob), peer(bob.config)["failures"]
    assert "alice" in run("card", "use", "-c", bob.config).stdout
    wait_for_stages(bob.config, 2)
    assert (bob.dir / "bob.key.former").exists() and (old_peer or peer(bob.config)["failures"] == failures)

    lab.spawn("peer", "add", "-c", alice.config, bob.card, "--fingerprint", new, program=program).finish()
    wait_until(lambda: run("card", "use", "-c", bob.config) and not list(bob.dir.glob("*.former")), "the erasure")
    wait_until(lambda: alice.peers().endswith(f"; card {new}\n"), "the old card's retirement")
    common_key([alice.key_file, bob.key_file], unlike=[read_key(alice.key_file)])


def test_a_lost_state_folder_brings_no_card_back(lab):
    alice, bob = make_pair(lab, qkd=False)
    shutil.copytree(bob.dir, thief := bob.dir.with_name("thief"))
    daemons = start(lab, alice, bob)
    new_card(bob)
    alice.add(bob.dir / "bob.card.next", "--yes")
    run("card", "use", "-c", bob.config)
    daemons[0].wait_for_log("is retired")
    for daemon in daemons:
        daemon.stop()
    shutil.rmtree(alice.dir / "state")
    start_daemon(lab, thief / "muckle.conf")
    start_daemon(lab, alice.config)
    wait_for_peer(alice.config, state="down", reason="not trusted")


@pytest.mark.parametrize("bob_calls", [False, True])
def test_listen_and_connect_retire_cards_and_erase_keys(lab, bob_calls):
    alice, bob = make_pair(lab, qkd=False)
    ends = (bob, alice) if bob_calls else (alice, bob)
    for _ in range(2):
        new = new_card(bob)
        alice.add(bob.dir / "bob.card.next", "--yes")
        run("card", "use", "-c", bob.config)
        exchange(lab, *ends)
        assert (alice.dir / "peers/bob.card").read_text() == bob.card.read_text() and new in bob.card.read_text()
        assert not list(bob.dir.glob("*.former"))


@pytest.mark.parametrize("bob_calls", [False, True])
def test_a_stream_falls_back_on_the_old_keys_unless_the_operator_insists(lab, bob_calls):
    alice, bob = make_pair(lab, qkd=False)
    ends = (bob, alice) if bob_calls else (alice, bob)
    new_card(bob)
    run("card", "use", "-c", bob.config)
    exchange(lab, *ends)
    run("card", "use", "-c", bob.config, "--force")
    assert "trust" in exchange(lab, *ends, status=1).stderr
