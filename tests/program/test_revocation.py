"""Whatever was made under a certificate, a root or a PSK goes with it, even after it has been replaced."""
import json
import shutil
import subprocess

import pytest

from harness import configure, run, wait_until
from nodes import (configure_both, key_files, open_stream, peer, reload, renew, shimmed, start_daemon, start_daemons,
                   wait_for_peer, wait_for_stages, write_script)
from routers import Router, Sites, remove_section, service

NOT_FOUND = "400 one or more keys specified are not found on KME"


@pytest.fixture
def sites(make_lab):
    sites = Sites(make_lab("--key-service"))
    configure_both(sites.lab, rekey="200ms", max_key_age="10m")
    return sites


def is_gone(router, keys):
    return router.refusal(*router.claim(keys)) == NOT_FOUND


def replace_certificate(lab, name, daemon, days=30):
    """Gives the old one, once both ends have a stage with the new."""
    old = shutil.copy(lab.dir / name / "cert.pem", lab.dir / f"{name}-old.pem")
    renew(lab, name, days)
    reload(daemon)
    wait_for_stages(lab.alice, 3)
    return old


def revoke_at(lab, config, certificate):
    """No other node learns of it."""
    shutil.copytree(lab.dir / "ca", lab.dir / "ca-copy")
    run("pki", "revoke", "--ca", lab.dir / "ca-copy", certificate)
    configure(config, "node", crl="../ca-copy/crl.pem")


@pytest.mark.parametrize("name", ["alice", "bob"])
def test_waiting_keys_go_with_the_certificate_that_they_were_made_under(sites, name):
    lab, a, b = sites.start().lab, sites.a, sites.b
    at_bob, at_alice = a.draw(number=2), b.draw(number=2)
    old = replace_certificate(lab, name, getattr(sites, name))
    assert b.fetch(at_bob[1:]) == at_bob[1:] and a.fetch(at_alice[1:]) == at_alice[1:]
    new_at_bob, new_at_alice = a.draw(), b.draw()

    other = "bob" if name == "alice" else "alice"
    revoke_at(lab, getattr(lab, other), old)
    reload(getattr(sites, other))
    sites.exchange()
    assert is_gone(b, at_bob[:1]) and is_gone(a, at_alice[:1])
    assert b.fetch(new_at_bob) == new_at_bob and a.fetch(new_at_alice) == new_at_alice
    assert peer(lab.alice)["failures"] == 0


def test_a_node_heeds_the_revocation_of_its_own_certificate(sites):
    lab, b = sites.lab, sites.b
    configure_both(lab, rekey="5m")
    keys = sites.start().a.draw()
    revoke_at(lab, lab.bob, lab.dir / "bob/cert.pem")
    renew(lab, "bob", 30)
    reload(sites.bob)
    assert is_gone(b, keys)
    wait_for_peer(lab.alice, stages=2)
    sites.wait().exchange()


def test_waiting_keys_go_when_their_certificate_expires(sites):
    lab, b = sites.lab, sites.b
    lasting = (lab.dir / "alice/cert.pem").read_text()
    renew(lab, "alice", 1)
    lab.start_kme()
    start_daemon(lab, lab.bob, env=shimmed(clock=2 * 86400, clock_while=lab.dir / "later"))
    alice = start_daemon(lab, lab.alice)
    early = sites.wait().a.draw()
    (lab.dir / "alice/cert.pem").write_text(lasting)
    reload(alice)
    wait_for_stages(lab.alice, 3)
    late = sites.a.draw()
    (lab.dir / "later").touch()
    assert is_gone(b, early) and b.fetch(late) == late


def test_waiting_keys_go_with_the_psk_of_their_stage(make_lab):
    sites = Sites(lab := make_lab("--key-service", "--mode", "psk"))
    configure_both(lab, rekey="200ms", max_key_age="10m", mode="psk, kem")
    early = sites.start().a.draw()
    configure(lab.alice, "peer bob", mode="kem, psk")
    reload(sites.alice)
    wait_for_peer(lab.bob, mode="kem")
    late = sites.a.draw()
    configure(lab.bob, "peer alice", mode="kem", psk_file=None)
    reload(sites.bob)
    assert is_gone(sites.b, early) and sites.b.fetch(late) == late


def draw_by_psk(router):
    return json.loads(router.by_psk(f"/api/v1/keys/{router.far}/enc_keys")[0].partition("\n\n")[2])["keys"]


def replace_psk(router):
    (router.folder / "psk").unlink()
    run("sae", "psk", router.folder / "psk")


def test_a_routers_keys_go_with_the_credential_that_drew_them(sites):
    lab, old, b = sites.start().lab, sites.a, sites.b
    run("sae", "client", lab.dir / "service", "router-a", "--out", lab.dir / "new")
    sites.a = new = Router(lab, "router-a", old.port, "router-b", "bob", lab.dir / "new")
    by_old, by_psk, by_new, for_it = old.draw(), draw_by_psk(old) + draw_by_psk(old), new.draw(number=2), b.draw()

    run("sae", "revoke", lab.dir / "service", old.folder / "cert.pem")
    reload(sites.alice)
    sites.exchange()
    assert is_gone(b, by_old) and b.fetch([by_psk[0], by_new[0]]) == [by_psk[0], by_new[0]]
    replace_psk(old)
    reload(sites.alice)
    sites.exchange()
    assert is_gone(b, by_psk[1:]) and b.fetch(by_new[1:]) == by_new[1:] and new.fetch(for_it) == for_it


def revoke_router(sites):
    run("sae", "revoke", sites.lab.dir / "service", sites.a.folder / "cert.pem")


def remove_key_service(sites):
    for section in "key_service", "sae router-a", "sae router-b":
        remove_section(sites.lab.alice, section)


@pytest.mark.parametrize("change", [revoke_router, lambda sites: replace_psk(sites.a), remove_key_service,
                                    lambda sites: remove_section(sites.lab.alice, "sae router-a")])
def test_a_restart_in_place_of_a_reload_reaches_a_routers_keys(sites, change):
    lab = sites.start().lab
    keys = sites.a.draw() + draw_by_psk(sites.a)
    sites.alice.stop(status=0)
    change(sites)
    start_daemon(lab, lab.alice)
    wait_until(lambda: service(lab.bob)["waiting"] == 0)
    assert is_gone(sites.b, keys[:1]) and is_gone(sites.b, keys[1:])


def refusal(config):
    """Of `check` and of the daemon, which must be the same."""
    checked, started = (run(command, "-c", config, status=1).stderr for command in ("check", "daemon"))
    assert "muckle.conf:" in checked and checked.splitlines()[-1].partition("muckle.conf:")[2] in started
    return checked


def test_a_lab_heeds_a_revocation_as_it_is_written(lab):
    lab.start_kme()
    start_daemons(lab)
    assert "warning" not in run("pki", "revoke", "--ca", lab.dir / "ca", "--name", "bob").stderr
    wait_for_peer(lab.alice, state="down", reason="revoked")
    wait_until(lambda: not key_files(lab)[0].exists())


def test_a_lab_lasts_as_long_as_its_certificates(lab):
    run("pki", "revoke", "--ca", lab.dir / "ca", "--name", "bob")
    assert run("check", "-c", lab.alice, "--warn-days", 3640).stderr == ""


@pytest.mark.parametrize("section", ["node", "peer bob", "peer *"])
def test_a_ca_that_revokes_counts_only_with_its_crl_or_with_none(lab, section):
    run("pki", "revoke", "--ca", lab.dir / "ca", "--name", "bob")
    configure(lab.alice, "node", crl=None)
    assert "'Lab CA'" in (text := refusal(lab.alice)) and "crl = none" in text
    if section == "peer *":
        lab.alice.write_text(lab.alice.read_text().replace("[peer bob]", "[peer *]\n[peer bob]"))
    configure(lab.alice, section, crl="none")
    configure(lab.bob, "node", crl="None")
    lab.start_kme()
    alice, _ = start_daemons(lab)
    configure(lab.alice, section, crl="none, ../ca/crl.pem")
    reload(alice)
    wait_for_peer(lab.alice, state="down", reason="revoked")


def test_each_ca_of_a_chain_needs_its_crl(lab):
    root, ca = lab.dir / "own-root", lab.dir / "own-ca"
    run("pki", "root", root)
    run("pki", "intermediate", ca, "--ca", root, "--name", "Issuing")
    configure(lab.alice, "node", crl="../ca/crl.pem, none")
    configure(lab.alice, "peer bob", trust=root / "cert.pem", crl=ca / "crl.pem")
    assert "'Muckle Root" in refusal(lab.alice)

    chain = run("pki", "issue", "--ca", ca, "--name", "bob", lab.dir / "bob/cert.pem").stdout
    (lab.dir / "bob/cert.pem").write_text(chain)
    configure(lab.alice, "peer bob", crl=root / "crl.pem")
    lab.start_kme()
    bob = start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, state="down", reason="no CRL of its CA 'Issuing'")
    configure(lab.alice, "peer bob", crl=f"{root}/crl.pem, {ca}/crl.pem")
    reload(alice)
    wait_for_peer(lab.alice, state="up")

    bob.stop(status=0)
    configure(lab.bob, "node", trust=root / "cert.pem", crl=root / "crl.pem")
    assert "'Issuing'" in refusal(lab.bob)


def test_the_key_services_ca_counts_only_with_its_crl_or_with_none(sites):
    lab = sites.lab
    revoke_router(sites)
    configure(lab.alice, "key_service", crl=None)
    assert "'Muckle key service CA" in (text := refusal(lab.alice)) and "crl = none" in text
    configure(lab.alice, "key_service", crl="none")
    start_daemon(lab, lab.alice)
    assert sites.a.get("/capabilities")


def test_the_cas_of_the_release_work_without_a_crl_and_revoking_says_so(release, tmp_path):
    subprocess.run([release, "lab", tmp_path / "lab", "--key-service"], check=True, capture_output=True)
    alice = tmp_path / "lab/alice/muckle.conf"
    configure(alice, "key_service", crl=None)
    run("check", "-c", alice)
    assert "set 'crl' under [node]" in run("pki", "revoke", "--ca", tmp_path / "lab/ca", "--name", "alice").stderr
    done = run("sae", "revoke", tmp_path / "lab/service", tmp_path / "lab/router-a/cert.pem")
    assert "'crl' under [key_service]" in done.stderr
    configure(alice, "key_service", crl="../service/crl.pem")
    subprocess.run([release, "check", "-c", alice], check=True, capture_output=True)
    configure(alice, "node", crl="../ca/crl.pem")
    assert "revoked" in run("check", "-c", alice, status=1).stderr


@pytest.mark.parametrize("linked", [True, False])
def test_an_output_that_missed_the_new_key_loses_that_of_the_old_certificate(lab, linked):
    configure_both(lab, rekey="5m", max_key_age="30m")
    held, stuck = lab.dir / "held", lab.dir / "stuck"
    script = write_script(lab.dir / "output", f'[ $MUCKLE_EVENT = install -a -e {stuck} ] && exit 1\n'
                                              f'echo $MUCKLE_EVENT > {held}')
    configure_both(lab, key_file=None, key_command="true")
    configure(lab.bob, "peer alice", key_command=script, address=None)
    lab.start_kme()
    alice, bob = start_daemons(lab)
    stuck.touch()
    old = shutil.copy(lab.dir / "alice/cert.pem", lab.dir / "old.pem")
    alice.stop(status=0)
    renew(lab, "alice", 30)
    alice = start_daemon(lab, lab.alice)
    bob.wait_for_log("rekey failed")
    if not linked:
        alice.stop(status=0)
    reload(bob)
    assert peer(lab.bob)["key_age"] is not None and held.read_text() == "install\n"
    run("pki", "revoke", "--ca", lab.dir / "ca", old)
    reload(bob)
    wait_until(lambda: held.read_text() == "withdraw\n")
    wait_until(lambda: peer(lab.bob)["key_age"] is None)


@pytest.mark.parametrize("how", ["revoked", "removed"])
def test_a_stream_ends_with_the_trust_in_its_peer(lab, how):
    lab.start_kme()
    with open_stream(lab) as (listener, caller):
        if how == "revoked":
            run("pki", "revoke", "--ca", lab.dir / "ca", "--name", "alice")
        else:
            remove_section(lab.bob, "peer alice")
        assert how in listener.finish(status=1).log()
        caller.finish(status=1)
