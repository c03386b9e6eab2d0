"""Key commands, and WireGuard through a wg_command."""
import base64
import re
from pathlib import Path

import pytest

from harness import configure, wait_until
from nodes import (common_key, configure_both, key_files, peer, read_key, reload, start_daemon, start_daemons,
                   wait_for_peer, write_script)

PUBLIC = {name: base64.b64encode(name.encode().ljust(32, b".")).decode() for name in ("alice", "bob", "carol")}
PAIRS = ("alice", "bob"), ("bob", "alice")


@pytest.fixture
def lab(make_lab):
    """Each node has all three outputs. A file named `broken` beside its configuration makes its wg fail."""
    made = make_lab()
    for name, other in PAIRS:
        folder = made.dir / name
        write_script(folder / "wg", f"""cd '{folder}'
[ -e broken ] && echo 'Unable to modify interface: No such device' >&2 && exit 1
[ -p "$6" ] && echo "$*" > wg.args && cat "$6" >> wg.keys && tail -n 1 wg.keys > wg.new && mv wg.new wg.key""")
        write_script(folder / "use key", f"""cd '{folder}'
echo "$MUCKLE_EVENT|$MUCKLE_PEER|$MUCKLE_STAGE|$1|$(cat)" >> events
echo 'on standard output'""")
        configure(folder / "muckle.conf", "node", wg_command=folder / "wg")
        configure(folder / "muckle.conf", f"peer {other}", wireguard_interface="wg0", wireguard_peer_key=PUBLIC[other],
                  fence="no", wireguard_own_key=PUBLIC[name], key_command=f'"{folder}/use key" "$HOME; two words"')
    configure(made.bob, "peer alice", address=None)
    made.wg_keys = made.dir / "alice/wg.key", made.dir / "bob/wg.key"
    made.kme_process = made.start_kme()
    return made


def events(lab, name):
    return [line.split("|") for line in (read_key(lab.dir / name / "events") or "").splitlines()]


def test_each_output_has_its_own_key_and_a_random_one_before_and_after(lab):
    bob = start_daemon(lab, lab.bob)
    before = wait_until(lambda: events(lab, "bob") and read_key(lab.wg_keys[1]))
    start_daemon(lab, lab.alice)
    stage = wait_for_peer(lab.bob, state="up")["stage_id"]
    wireguard, file, command = common_key(lab.wg_keys), common_key(key_files(lab)), events(lab, "bob")[-1][-1]
    assert len({key.strip() for key in (before, wireguard, file, command)}) == 4
    assert events(lab, "alice")[-1] == ["install", "bob", stage, "$HOME; two words", command]
    assert (lab.dir / "bob/wg.args").read_text() == f"set wg0 peer {PUBLIC['alice']} preshared-key /dev/stdin\n"
    bob.stop(status=0)
    assert [event[0] for event in events(lab, "bob")] == ["withdraw", "install", "withdraw"]
    for keys in (lab.dir / "bob/wg.keys").read_text().split(), [event[-1] for event in events(lab, "bob")]:
        assert len(set(keys)) == 3 and all(len(base64.b64decode(key)) == 32 for key in keys)
    assert bob.output() == b"" and "on standard output" not in bob.log()


@pytest.mark.parametrize("name, other", PAIRS)
def test_a_failed_wg_is_a_failed_rekey_at_both_ends(lab, name, other):
    configure_both(lab, rekey="0.3s", max_key_age="5m")
    start_daemons(lab)
    (lab.dir / name / "broken").touch()
    failing = wait_for_peer(getattr(lab, name), state="down", reason="WireGuard.*No such device")
    wait_for_peer(getattr(lab, other), state="down", reason="the peer could not install the key")
    wait_until(lambda: peer(getattr(lab, name))["failures"] >= failing["failures"] + 2)
    later = peer(getattr(lab, name))
    assert (later["stage_id"], later["stages"]) == (failing["stage_id"], failing["stages"])
    assert later["key_age"] > failing["key_age"]
    (lab.dir / name / "broken").unlink()
    wait_for_peer(lab.alice, state="up")
    common_key(lab.wg_keys)


def test_withdrawing_is_tried_until_it_works(lab):
    configure_both(lab, rekey="0.5s", max_key_age="3s")
    alice, _ = start_daemons(lab)
    (lab.dir / "alice/broken").touch()
    lab.kme_process.stop()
    alice.wait_for_log("cannot withdraw the key", 2)
    stale = read_key(lab.wg_keys[0])
    (lab.dir / "alice/broken").unlink()
    wait_until(lambda: read_key(lab.wg_keys[0]) != stale)


def test_a_key_that_cannot_be_withdrawn_shows_in_the_exit_status(lab):
    alice, _ = start_daemons(lab)
    (lab.dir / "alice/broken").touch()
    assert "may still be installed" in alice.stop(status=1).log()


def test_both_public_keys_are_bound_into_the_key(lab):
    configure(lab.bob, "peer alice", wireguard_peer_key=PUBLIC["carol"])
    start_daemon(lab, lab.bob)
    start_daemon(lab, lab.alice)
    for config in lab.alice, lab.bob:
        wait_for_peer(config, state="down", reason="different WireGuard keys")
    ours, theirs = (set((lab.dir / name / "wg.keys").read_text().split()) for name in ("alice", "bob"))
    assert not ours & theirs


def test_a_command_that_hangs_is_killed_with_its_children(lab, tmp_path):
    hang = write_script(tmp_path / "hang", f'[ "$MUCKLE_EVENT" = withdraw ] && exit\nsleep 600 &\n'
                                           f'echo $! >> {tmp_path}/pids\nwait')
    configure(lab.bob, "peer alice", key_command=hang)
    configure(lab.bob, "node", command_timeout="1s")
    start_daemon(lab, lab.bob)
    start_daemon(lab, lab.alice)
    wait_for_peer(lab.bob, state="down", reason="did not end within 1s")
    wait_for_peer(lab.alice, state="down", reason="could not install")
    child = wait_until(lambda: read_key(tmp_path / "pids")).split()[0]
    state = Path(f"/proc/{child}/stat")
    wait_until(lambda: ") S " not in (read_key(state) or ""))


def test_a_missing_acknowledgement_is_a_failed_rekey_at_both_ends(lab, tmp_path):
    (flag := tmp_path / "wait").touch()
    slow = write_script(tmp_path / "slow", f'while [ "$MUCKLE_EVENT" = install -a -e {flag} ]; do sleep 0.1; done')
    configure(lab.bob, "peer alice", key_command=slow)
    configure(lab.bob, "node", command_timeout="1m")
    configure(lab.alice, "node", command_timeout="1s", handshake_timeout="2s")
    bob = start_daemon(lab, lab.bob)
    start_daemon(lab, lab.alice).wait_for_log("did not acknowledge the key")
    bob.wait_for_log("link lost")
    assert peer(lab.alice)["stages"] == peer(lab.bob)["stages"] == 0
    flag.unlink()
    wait_for_peer(lab.alice, state="up")


def test_a_missing_program_is_named(lab):
    configure(lab.bob, "peer alice", key_command="no-such-program")
    start_daemon(lab, lab.bob)
    start_daemon(lab, lab.alice)
    wait_for_peer(lab.bob, state="down", key_age=None, reason="cannot run no-such-program")


def test_an_output_that_a_reload_drops_loses_its_key(lab):
    alice, _ = start_daemons(lab)
    old = common_key(lab.wg_keys)
    configure(lab.alice, "peer bob", wireguard_interface=None, wireguard_peer_key=None, wireguard_own_key=None,
              key_file="moved.key")
    reload(alice)
    common_key([lab.dir / "alice/moved.key", key_files(lab)[1]])
    wait_until(lambda: read_key(lab.wg_keys[0]) not in (old, read_key(lab.wg_keys[1])))
    assert not key_files(lab)[0].exists()


def test_a_command_inherits_no_socket(lab):
    listing = lab.dir / "descriptors"
    script = f'[ "$MUCKLE_EVENT" = withdraw ] || exec ls -l /proc/self/fd > "{listing}"'
    configure(lab.alice, "peer bob", key_command=write_script(lab.dir / "look", script))
    start_daemons(lab)
    targets = dict(re.findall(r" (\d+) -> (.*)", listing.read_text()))
    assert targets["0"].startswith("pipe:")
    assert [target for fd, target in targets.items() if int(fd) > 2 and not target.startswith("/proc/")] == []
