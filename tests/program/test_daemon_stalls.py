"""Nothing that stalls around the daemon may keep a stale key in place, or hide that it is."""
import contextlib
import os
import select
import signal
import socket

import pytest

from harness import PATIENCE, assert_no_report, configure, wait_until
from network import call
from nodes import (common_key, configure_both, fall_asleep, hang, key_files, metrics, output, peer, read_key, reload,
                   shimmed, start_daemon, wait_for_peer, wait_for_stages, write_script)


@pytest.mark.parametrize("kind", ["pipe", "terminal"])
def test_a_log_that_nobody_reads_stops_nothing(lab, tmp_path, kind):
    reader, writer = os.pipe() if kind == "pipe" else os.openpty()
    command = write_script(tmp_path / "command", f'echo busy >&2 && echo "$MUCKLE_EVENT" >> {tmp_path}/events')
    configure(lab.alice, "peer bob", key_command=command, rekey="0.3s")
    lab.start_kme()
    start_daemon(lab, lab.bob)
    alice = lab.spawn("daemon", "-c", lab.alice, stderr=writer)
    common_key(key_files(lab))
    # Each refusal is a line of over 500 bytes, so these fill the stream and the daemon's queue.
    configure(lab.alice, "node", trust="missing/" * 70)
    folder = os.open(lab.alice.parent / "state", os.O_RDONLY)  # its path may be too long for a socket
    for _ in range(250):
        with socket.socket(socket.AF_UNIX) as control:
            control.settimeout(PATIENCE)
            control.connect(f"/proc/self/fd/{folder}/control.sock")
            control.sendall(b"reload\n")
            assert b"missing/" in control.recv(4096)
    count = (tmp_path / "events").read_text().count("install")
    wait_until(lambda: (tmp_path / "events").read_text().count("install") > count + 1)

    text = b""
    while b"command: busy" not in text.partition(b"lines were lost")[2]:
        assert select.select([reader], [], [], PATIENCE)[0]
        text += os.read(reader, 1 << 20)
    assert_no_report(text.decode())
    alice.stop(status=0)
    for fd in reader, writer, folder:
        os.close(fd)


def test_a_key_goes_at_max_key_age_and_time_asleep_counts(lab, tmp_path):
    configure_both(lab, rekey="20m", max_key_age="30m")
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    bob = start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice, env=shimmed(slept=tmp_path / "slept"))
    wait_for_peer(lab.alice, state="up")
    bob.stop(signal.SIGKILL)
    wait_for_peer(lab.alice, state="down")
    fall_asleep(tmp_path / "slept", 27 * 60)
    wait_until(lambda: (peer(lab.alice)["key_age"] or 0) > 27 * 60)
    assert key_files(lab)[0].exists()
    fall_asleep(tmp_path / "slept", 3 * 60)
    alice.wait_for_log("has reached max_key_age")
    wait_until(lambda: not key_files(lab)[0].exists())


def test_no_rekey_or_withdrawal_waits_for_commands_that_hang(make_lab, tmp_path):
    lab = make_lab("--nodes", 66)
    command = write_script(tmp_path / "command", f"""echo "$MUCKLE_EVENT $MUCKLE_PEER." >> {tmp_path}/events
[ "$MUCKLE_EVENT" = withdraw -o "$MUCKLE_PEER" = alice ] || exec sleep 600""")
    others = [f"node{number}" for number in range(3, 67)]
    for name in "alice", *others:
        configure(lab.bob, f"peer {name}", key_command=command)
    configure(lab.bob, "peer alice", rekey="1s", max_key_age="5s")
    configure(lab.bob, "node", command_timeout="10m")

    def events():
        return read_key(tmp_path / "events") or ""
    lab.start_kme()
    bob = start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice)
    wait_for_peer(lab.bob, "alice", state="up")
    for name in others:
        start_daemon(lab, lab.dir / name / "muckle.conf")
    wait_until(lambda: events().count("install node") == len(others))
    wait_for_stages(lab.bob, 2, "alice")
    alice.stop()
    wait_until(lambda: "withdraw alice" in events().rpartition("install alice")[2])
    bob.stop(status=0)
    assert all(f"withdraw {name}." in events().rpartition(f"install {name}.")[2] for name in ("alice", *others))


def test_key_files_go_while_the_state_disk_hangs(make_lab, tmp_path):
    lab = make_lab("--nodes", 10, "--mode", "psk")
    others = ["alice", *(f"node{number}" for number in range(3, 11))]
    for name in others:
        configure(lab.bob, f"peer {name}", rekey="1s", max_key_age="4s")
    lab.start_kme()
    bob = start_daemon(lab, lab.bob, env=shimmed(hang=tmp_path / "hang"))
    for name in others:
        start_daemon(lab, lab.dir / name / "muckle.conf")
    files = [lab.dir / f"bob/keys/{name}.key" for name in others]
    wait_until(lambda: all(path.exists() for path in files))
    hang(tmp_path / "hang", "bob/state")
    wait_until(lambda: not any(path.exists() for path in files))
    bob.stop(status=0)


@pytest.fixture
def stuck(lab, tmp_path):
    """alice, who also has a key command, and a way to make calls on her key file hang."""
    configure_both(lab, rekey="0.5s", max_key_age="3s")
    command = write_script(tmp_path / "command", f"echo $MUCKLE_EVENT > {tmp_path}/did")
    configure(lab.alice, "peer bob", key_command=command)
    lab.start_kme()
    start_daemon(lab, lab.bob)
    lab.daemon = start_daemon(lab, lab.alice, env=shimmed(hang=tmp_path / "hang"))
    wait_for_peer(lab.alice, state="up")
    return lambda *calls: hang(tmp_path / "hang", "alice/keys", *calls)


def test_a_removal_passes_a_write_that_hangs(lab, stuck, tmp_path):
    stuck(["rename"])
    wait_until(lambda: not any(key_files(lab)[0].parent.iterdir()))
    wait_for_peer(lab.alice, state="down", key_age=None)
    (tmp_path / "hang").unlink()
    wait_for_peer(lab.alice, state="up")
    common_key(key_files(lab))


def test_status_shows_a_key_until_it_is_gone(lab, stuck, tmp_path):
    stuck()
    wait_until(lambda: read_key(tmp_path / "did") == "withdraw\n" and peer(lab.alice)["key_age"])
    wait_until(lambda: peer(lab.alice)["key_age"] > 3.5)
    assert key_files(lab)[0].exists() and peer(lab.alice)["state"] == "down"
    wait_until(lambda: output(lab.alice, "key_file")["key_age"] > 3.5)
    stale = read_key(key_files(lab)[0])
    (tmp_path / "hang").unlink()
    common_key(key_files(lab), unlike=[stale])


def test_the_daemon_ends_and_says_so_when_a_key_file_is_stuck(lab, stuck):
    configure(lab.alice, "node", command_timeout="1s")
    reload(lab.daemon)
    stuck()
    assert "may still be installed" in lab.daemon.stop(status=1).log()


def test_slow_clients_do_not_keep_the_metrics_from_others(lab):
    configure(lab.alice, "node", metrics=lab.port + 2)
    start_daemon(lab, lab.alice)
    with contextlib.ExitStack() as clients:
        for _ in range(40):
            client = clients.enter_context(call(lab.port + 2))
            with contextlib.suppress(ConnectionError):
                client.sendall(b"GET /metr")
        assert metrics(lab.port + 2)["muckle_healthy"] == "0"
