"""Whoever is shut out stays out, also when another file is faulty or an old one comes back."""
import os
import shutil

import pytest

from harness import configure, run, wait_until
from nodes import key_files, open_stream, peer, reload, start_daemon, start_daemons, wait_for_peer
from routers import Sites, remove_section
from sites import make_pair


def revoke(lab, name):
    run("pki", "revoke", "--ca", lab.dir / "ca", "--name", name)


def wait_until_bob_is_out(lab):
    wait_for_peer(lab.alice, state="down", reason="revoked")
    wait_until(lambda: not key_files(lab)[0].exists(), "the key's withdrawal")


def own_crl(lab):
    """bob learns of no revocation."""
    configure(lab.bob, "node", crl=shutil.copy(lab.dir / "ca/crl.pem", lab.dir / "old-crl.pem"))


@pytest.mark.parametrize("damaged", ["alice/sae-key.pem", "service/crl.pem"])
def test_no_damaged_file_holds_up_a_revocation(make_lab, damaged):
    lab = make_lab("--key-service")
    own_crl(lab)
    sites = Sites(lab).start()
    sound = (lab.dir / damaged).read_bytes()
    (lab.dir / damaged).write_bytes(sound[:21])
    revoke(lab, "bob")
    wait_until_bob_is_out(lab)
    assert damaged.partition("/")[2] in run("status", "-c", lab.alice, status=1).stdout
    (lab.dir / damaged).write_bytes(sound)
    sites.alice.wait_for_log("loaded the changed certificates")


def test_a_crl_counts_though_it_revokes_this_node_too(lab):
    own_crl(lab)
    lab.start_kme()
    start_daemons(lab)
    shutil.copytree(lab.dir / "ca", lab.dir / "ca-copy")
    for name in "alice", "bob":
        run("pki", "revoke", "--ca", lab.dir / "ca-copy", "--name", name)
    shutil.copy(lab.dir / "ca-copy/crl.pem", lab.dir / "ca/crl.pem")
    wait_until_bob_is_out(lab)


def test_a_router_stays_revoked_beside_a_missing_key_and_under_an_older_crl(make_lab):
    sites = Sites(lab := make_lab("--key-service")).start()
    old, key = (lab.dir / "service/crl.pem").read_bytes(), lab.dir / "alice/key.pem"
    assert not is_refused(sites.a)
    key.rename(lab.dir / "aside")
    run("sae", "revoke", lab.dir / "service", sites.a.folder / "cert.pem")
    sites.alice.wait_for_log("only the changed CRLs")
    assert is_refused(sites.a)
    (lab.dir / "aside").rename(key)
    (lab.dir / "service/crl.pem").write_bytes(old)
    reload(sites.alice)
    assert is_refused(sites.a)


def is_refused(router):
    try:
        return router.again().ask("router-b/enc_keys")[0] == 401
    except OSError:
        return True


def test_an_older_crl_undoes_no_revocation(lab):
    own_crl(lab)
    lab.start_kme()
    alice, _ = start_daemons(lab)
    revoke(lab, "bob")
    wait_until_bob_is_out(lab)
    alice.stop(status=0)
    shutil.copy(lab.dir / "old-crl.pem", lab.dir / "ca/crl.pem")
    start_daemon(lab, lab.alice)
    wait_until_bob_is_out(lab)
    assert "older" in run("check", "-c", lab.alice, status=None).stderr


def test_a_peer_whose_section_is_deleted_is_out_though_the_reload_fails(make_lab):
    sites = Sites(lab := make_lab("--key-service")).start()
    whole, waiting = lab.alice.read_text(), sites.b.draw()
    remove_section(lab.alice, "peer bob")
    run("reload", "-c", lab.alice, status=1)
    assert sites.a.ask(*sites.a.claim(waiting))[0] != 200 and sites.a.again().ask("router-b/enc_keys")[0] != 200
    wait_until(lambda: not key_files(lab)[0].exists(), "the key's withdrawal")
    assert peer(lab.alice)["state"] == "down"
    lab.alice.write_text(whole)
    run("reload", "-c", lab.alice)
    wait_for_peer(lab.alice, state="up")


@pytest.mark.parametrize("how", ["revoked", "removed"])
def test_no_faulty_file_keeps_a_stream_open(lab, how):
    lab.start_kme()
    with open_stream(lab) as (listener, caller):
        (lab.dir / "bob/cert.pem").unlink()
        if how == "revoked":
            revoke(lab, "alice")
        else:
            run("peer", "remove", "-c", lab.bob, "alice")
        assert how in listener.finish(status=1).log()
        caller.finish(status=1)


def test_a_retired_card_that_is_copied_back_is_refused(lab):
    alice, bob = make_pair(lab, qkd=False)
    old = (card := alice.dir / "peers/bob.card").read_bytes()
    run("card", "new", "-c", bob.config)
    alice.add(bob.dir / "bob.card.next", "--yes", "--replace")
    card.write_bytes(old)
    assert "retired" in run("check", "-c", alice.config, status=1).stderr
    shutil.copy(bob.dir / "bob.card.next", card)
    run("check", "-c", alice.config)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
@pytest.mark.parametrize("command", [["peer", "remove", "bob"], ["withdraw"]])
def test_root_runs_a_key_command_as_the_daemons_user(lab, command):
    configure(lab.alice, "peer bob", key_file=None, key_command='sh -c "id -u >&2"')
    (lab.dir / "alice/state").mkdir(mode=0o700, exist_ok=True)
    os.chown(lab.dir / "alice/state", 65534, 65534)
    assert "65534" in run(*command, "-c", lab.alice).stderr
