"""Outputs that something else changes: the daemon notices, mends and says so. wg is a stand-in here."""
import base64
import shutil
import signal

import pytest

from harness import configure, run, wait_until
from nodes import (common_key, configure_both, key_files, metrics, output, peer, read_key, reload, renew, start_daemon,
                   start_daemons, wait_for_peer, wait_for_stages, write_script)

PUBLIC = {name: base64.b64encode(name.encode().ljust(32, b".")).decode() for name in ("alice", "bob", "node3", "new")}


@pytest.fixture
def lab(make_lab):
    made = make_lab("--nodes", 3)
    configure(made.bob, "peer alice", address=None)
    made.start_kme()
    return made


def give_wg(lab, name, *others, first=""):
    """A file in the folder `peers` holds each peer's pre-shared key."""
    folder = lab.dir / name
    (folder / "peers").mkdir()
    (folder / "own").write_text(PUBLIC[name])
    configure(folder / "muckle.conf", "node", wg_command=write_script(folder / "wg", f"""cd '{folder}'
echo "$*" >> calls
{first}
case "$1 $3" in
"show public-key") cat own ;;
"show listen-port") echo 51820 ;;
"show latest-handshakes") for key in $(ls peers); do printf '%s\\t0\\n' $key; done ;;
"show preshared-keys") for key in $(ls peers); do printf '%s\\t%s\\n' $key $(cat peers/$key); done ;;
"set peer") cat > new.$$ && mv new.$$ peers/$4 ;;
*) exit 2 ;;
esac"""))
    for other in others:
        (folder / "peers" / PUBLIC[other]).write_text("(none)\n")
        configure(folder / "muckle.conf", f"peer {other}", wireguard_interface="wg0", wireguard_peer_key=PUBLIC[other])
    return folder / "peers" / PUBLIC[others[0]]


def calls(lab, name):
    return (lab.dir / name / "calls").read_text().splitlines()


def test_a_key_file_is_mended_with_no_new_stage(lab):
    configure(lab.alice, "node", metrics=lab.port + 8)
    alice, _ = start_daemons(lab)
    path, key = key_files(lab)[0], common_key(key_files(lab))
    changes = [(lambda: shutil.rmtree(path.parent), "is gone"), (lambda: path.write_text("x"), "has written"),
               (lambda: path.chmod(0o644), "opened to all")]
    for count, (change, words) in enumerate(changes, 1):
        change()
        alice.wait_for_log(f"bob: key_file: lapse: .*{words}").wait_for_log("back in place", count)
        assert read_key(path) == key and path.stat().st_mode & 0o777 == 0o600
    assert wait_for_peer(lab.alice, state="up", stages=1, lapses=3)["outputs"][0]["verified"]
    assert metrics(lab.port + 8).items() >= {'muckle_peer_lapses_total{peer="bob"}': "3",
                                             'muckle_output_keyed{peer="bob",output="key_file"}': "1"}.items()


def test_a_withdrawn_output_stays_withdrawn(lab):
    psk = give_wg(lab, "alice", "bob")
    start_daemon(lab, lab.alice)
    wait_until(lambda: [entry["holds"] for entry in peer(lab.alice)["outputs"]] == ["withdrawn"] * 2)
    psk.write_text("(none)\n")
    key_files(lab)[0].parent.mkdir(exist_ok=True)
    key_files(lab)[0].write_text("a key from a backup")
    wait_until(lambda: not key_files(lab)[0].exists() and len(read_key(psk)) == 45)
    wait_for_peer(lab.alice, lapses=2, key_age=None)


def test_a_removed_peer_stays_removed_and_both_ends_are_down(lab):
    psks = give_wg(lab, "alice", "bob"), give_wg(lab, "bob", "alice")
    configure(lab.bob, "peer alice", rekey="1h")
    alice, bob = start_daemons(lab)
    psks[1].unlink()
    wait_for_peer(lab.bob, "alice", state="down", key_age=None, reason="wg0 has no peer")
    wait_for_peer(lab.alice, state="down", reason="an output at the peer lacks the key")
    assert "wg0 is missing" in run("status", "-c", lab.bob, status=1).stdout

    alice.stop(status=0)
    start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, state="down", reason="could not install")
    looks = len(calls(lab, "bob"))
    wait_until(lambda: len(calls(lab, "bob")) > looks)
    assert not psks[1].exists() and bob.log().count("rekey failed") == 1
    psks[1].write_text("(none)\n")
    wait_for_peer(lab.alice, state="up", stages=1)
    common_key(psks)
    psks[1].unlink()
    bob.stop(status=0)
    assert not psks[1].exists()


def test_the_last_peer_of_an_interface_is_not_made_at_the_start(lab):
    (psk := give_wg(lab, "alice", "bob")).unlink()
    start_daemon(lab, lab.alice).wait_for_log("wg0 has no peer").stop(status=0)
    assert not psk.exists()


def test_an_interface_that_comes_back_with_another_key_is_not_given_the_old_one(lab):
    psks = give_wg(lab, "alice", "bob"), give_wg(lab, "bob", "alice")
    start_daemons(lab)
    old = common_key(psks)
    (lab.dir / "bob/own").write_text(PUBLIC["new"])
    psks[1].write_text("(none)\n")
    wait_for_peer(lab.alice, state="down", reason="different WireGuard keys")
    assert read_key(psks[1]) not in (old, "(none)\n")


def test_one_run_of_wg_checks_an_interface_and_reads_no_private_key(lab):
    give_wg(lab, "bob", "alice", "node3", first='[ "$3" = preshared-keys ] && date +%s.%N >> looks')
    start_daemons(lab)
    start_daemon(lab, lab.dir / "node3/muckle.conf")
    wait_for_peer(lab.bob, "node3", state="up")
    looks, before = lab.dir / "bob/looks", len(calls(lab, "bob"))
    skipped = len(looks.read_text().split())
    times = wait_until(lambda: len(new := looks.read_text().split()[skipped:]) >= 3 and new)
    assert float(times[2]) - float(times[0]) > 2
    assert set(calls(lab, "bob")[before:]) == {"show wg0 preshared-keys"}
    fields = {call.split()[2] for call in calls(lab, "bob")}
    assert fields == {"preshared-keys", "public-key", "latest-handshakes", "peer"}


@pytest.mark.parametrize("otherwise", ["exit 1", "exit 0", "exec cat own"])
def test_a_wg_command_of_the_release_keeps_working(lab, otherwise):
    psks = (give_wg(lab, "alice", "bob", first=f'[ "$1" = set -o "$3" = public-key ] || {otherwise}'),
            give_wg(lab, "bob", "alice"))
    configure_both(lab, rekey="0.3s")
    alice, _ = start_daemons(lab)
    wait_for_stages(lab.alice, 2)
    key = common_key(psks)
    assert output(lab.alice, "wireguard").items() >= {"holds": "key", "verified": False}.items()
    assert "unverified" in run("status", "-c", lab.alice, status=None).stdout
    assert alice.stop(status=0).log().count("cannot be read back") == 1 and read_key(psks[0]) != key


def test_a_reload_does_not_probe_a_wg_command_that_takes_any_call_for_a_key(lab):
    psk = give_wg(lab, "alice", "bob", first=f'exec cat > peers/{PUBLIC["bob"]}')
    configure(lab.alice, "peer bob", wireguard_own_key=PUBLIC["alice"])
    alice, _ = start_daemons(lab)
    key, made = read_key(psk), calls(lab, "alice")
    reload(alice)
    key_files(lab)[0].unlink()
    wait_for_peer(lab.alice, state="up", lapses=1)
    assert len(key) == 45 and (read_key(psk), calls(lab, "alice")) == (key, made)


def test_a_slow_wg_command_keys_its_interface(lab):
    psks = give_wg(lab, "alice", "bob", first='[ "$3" = preshared-keys ] && sleep 2.6'), give_wg(lab, "bob", "alice")
    alice, _ = start_daemons(lab)
    common_key(psks)
    assert "rekey failed" not in alice.log()


def test_another_wg_command_is_another_output(lab):
    old, new = give_wg(lab, "alice", "bob"), give_wg(lab, "node3", "bob")
    alice, _ = start_daemons(lab)
    key = read_key(old)
    configure(lab.alice, "node", wg_command=lab.dir / "node3/wg")
    reload(alice)
    wait_until(lambda: read_key(old) != key and len(read_key(new)) == 45)
    wait_for_peer(lab.alice, state="up", stages=2)


def test_a_new_key_replaces_one_that_cannot_be_withdrawn(lab):
    psks = give_wg(lab, "alice", "bob"), give_wg(lab, "bob", "alice")
    configure(lab.alice, "peer bob", wireguard_end_session="yes", rekey="1s", max_key_age="3s")
    alice, bob = start_daemons(lab)
    bob.stop(status=0)
    alice.wait_for_log(r"(?s)reached max_key_age.*cannot end the running session")
    start_daemon(lab, lab.bob)
    wait_for_peer(lab.alice, state="up")
    common_key(psks)


def test_a_first_key_whose_command_hangs_is_withdrawn_at_its_age(lab, tmp_path):
    command = f'echo $MUCKLE_EVENT >> {tmp_path}/events; [ $MUCKLE_EVENT = withdraw ] || exec sleep 600'
    configure(lab.alice, "peer bob", key_command=write_script(tmp_path / "hang", command), rekey="1s", max_key_age="2s")
    for config in lab.bob, lab.alice:
        configure(config, "node", command_timeout="10m")
        start_daemon(lab, config)
    wait_until(lambda: "install\nwithdraw" in (read_key(tmp_path / "events") or ""))


def test_a_wg_that_hangs_is_not_up_and_does_not_keep_its_key(lab):
    psk = give_wg(lab, "alice", "bob", first='[ "$1" = show -a -e hang ] && exec sleep 600')
    configure(lab.alice, "node", command_timeout="10m")
    alice, _ = start_daemons(lab)
    key = read_key(psk)
    (lab.dir / "alice/hang").touch()
    wait_for_peer(lab.alice, state="down", reason="wg does not answer")
    assert output(lab.alice, "wireguard")["holds"] == "unknown"
    alice.stop(status=0)
    assert read_key(psk) != key


def test_a_peer_that_hangs_is_not_up(lab):
    configure(lab.alice, "node", handshake_timeout="10m")
    _, bob = start_daemons(lab)
    bob.send_signal(signal.SIGSTOP)
    wait_for_peer(lab.alice, state="down", reason="does not answer")
    bob.send_signal(signal.SIGCONT)
    wait_for_peer(lab.alice, state="up", stages=1)


def test_a_reload_judges_a_peer_whose_link_is_down(lab):
    configure(lab.alice, "peer bob", remember_certificates="no")
    alice, bob = start_daemons(lab)
    key = common_key(key_files(lab))
    bob.stop(signal.SIGKILL)
    wait_for_peer(lab.alice, state="down")
    renew(lab, "alice", 100)
    reload(alice)
    assert peer(lab.alice)["key_age"] is not None and read_key(key_files(lab)[0]) == key
    configure(lab.alice, "peer bob", key_algorithms="HQC-1")
    reload(alice)
    alice.wait_for_log("bob: withdrawing its keys, which the new configuration does not allow: .*HQC-1")
    wait_until(lambda: not key_files(lab)[0].exists())


@pytest.mark.parametrize("old", ["alice", "bob"])
def test_a_peer_of_the_release_bears_our_lapses(lab, release, old):
    new = "bob" if old == "alice" else "alice"
    psks = {new: give_wg(lab, new, old), old: give_wg(lab, old, new)}
    daemon = start_daemon(lab, getattr(lab, old), program=release)
    start_daemon(lab, getattr(lab, new))
    wait_for_peer(getattr(lab, new), old, state="up")
    psks[new].unlink()
    wait_for_peer(getattr(lab, new), old, state="down")
    psks[new].write_text("(none)\n")
    wait_for_peer(getattr(lab, new), old, state="up", stages=1)
    common_key(psks.values())
    assert "link lost" not in daemon.log()
