"""Nothing that stalls around the daemon may keep a stale key in place, or hide that it is."""
import contextlib
import os
import select
import signal
import socket

from harness import PATIENCE, configure, wait_until
from nodes import (common_key, configure_both, fall_asleep, key_files, metrics, read_key, reload, shimmed,
                   start_daemon, wait_for_peer, write_script)


def test_a_log_that_nobody_reads_stops_nothing(lab, tmp_path):
    os.mkfifo(pipe := tmp_path / "log")
    filler = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(filler, b"\n" * 4096)
    configure_both(lab, rekey="0.3s")
    lab.start_kme()
    start_daemon(lab, lab.bob)
    with open(pipe, "wb") as log:
        alice = lab.spawn("daemon", "-c", lab.alice, stderr=log)
    common_key(key_files(lab), unlike=[common_key(key_files(lab))])

    text = b""
    while b"accepted" not in text:
        assert select.select([filler], [], [], PATIENCE)[0]
        text += os.read(filler, 1 << 20)
    assert b"lines were lost" in text.strip().splitlines()[0]
    alice.stop(status=0)
    os.close(filler)


def test_time_asleep_counts_toward_the_age_of_a_key(lab, tmp_path):
    configure_both(lab, rekey="20m", max_key_age="30m")
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    bob = start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice, env=shimmed(slept=tmp_path / "slept"))
    wait_for_peer(lab.alice, state="up")
    bob.stop(signal.SIGKILL)
    wait_for_peer(lab.alice, state="down")
    assert key_files(lab)[0].exists()
    fall_asleep(tmp_path / "slept", 3600)
    alice.wait_for_log("has reached max_key_age")
    wait_until(lambda: not key_files(lab)[0].exists())


def test_a_withdrawal_does_not_wait_for_commands_that_hang(make_lab, tmp_path):
    lab = make_lab("--nodes", 66)
    (hold := tmp_path / "hold").touch()
    command = write_script(tmp_path / "command", f"""cd '{tmp_path}'
echo "$MUCKLE_EVENT $MUCKLE_PEER" >> events
while [ "$MUCKLE_EVENT" = install -a "$MUCKLE_PEER" != alice -a -e hold ]; do sleep 1; done""")
    others = [f"node{number}" for number in range(3, 67)]
    for name in "alice", *others:
        configure(lab.bob, f"peer {name}", key_command=command)
    configure(lab.bob, "node", command_timeout="10m")

    def count(event):
        return (read_key(tmp_path / "events") or "").count(event)
    lab.start_kme()
    bob = start_daemon(lab, lab.bob)
    start_daemon(lab, lab.alice)
    wait_for_peer(lab.bob, "alice", state="up")
    for name in others:
        start_daemon(lab, lab.dir / name / "muckle.conf")
    wait_until(lambda: count("install node") == len(others))
    before = count("withdraw alice")
    configure(lab.bob, "peer alice", key_command=None)
    reload(bob)
    wait_until(lambda: count("withdraw alice") > before)
    hold.unlink()


def test_slow_clients_do_not_keep_the_metrics_from_others(lab):
    configure(lab.alice, "node", metrics=lab.port + 2)
    start_daemon(lab, lab.alice)
    with contextlib.ExitStack() as clients:
        for _ in range(40):
            client = clients.enter_context(socket.create_connection(("127.0.0.1", lab.port + 2)))
            with contextlib.suppress(ConnectionError):
                client.sendall(b"GET /metr")
        assert metrics(lab.port + 2)["muckle_healthy"] == "0"
