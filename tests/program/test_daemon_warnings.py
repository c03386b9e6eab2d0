"""Trouble is announced before it comes and named when it does, to the log, the status and systemd."""
import json
import os
import re
import shutil
import socket
import time

import pytest

from harness import PATIENCE, SOURCE, configure, run, wait_until
from nodes import (common_key, configure_both, crash, fall_asleep, key_files, metrics, peer, read_key, reload, renew,
                   shimmed, start_daemon, start_daemons, status, wait_for_peer, write_script)

DAY = 86400


def test_what_will_expire_is_announced_daily_and_has_a_metric(lab, tmp_path):
    configure(lab.alice, "node", metrics=lab.port + 2, crl=lab.dir / "ca/crl.pem")
    renew(lab, "alice", 31)
    renew(lab, "bob", 29)
    lab.start_kme()
    start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice, env=shimmed(slept=tmp_path / "slept"))
    alice.wait_for_log("the certificate of peer bob expires in 2[89] days")
    assert alice.log().count("expires in") == 1
    dates = {name: float(value) for name, value in metrics(lab.port + 2).items() if "muckle_expiry" in name}
    assert {re.search(r'what="(\w+)"', name)[1] for name in dates} == {"certificate", "trust", "crl", "ca",
                                                                       "server_certificate"}
    assert 30 * DAY < min(dates.values()) - time.time() <= 31 * DAY

    renew(lab, "alice", 1)
    reload(alice)
    alice.wait_for_log(r"certificate \S+cert.pem expires in 2[34] h")
    assert re.search(r"warning: certificate \S+cert.pem expires", run("status", "-c", lab.alice, status=None).stdout)
    count = alice.log().count("cert.pem expires")
    fall_asleep(tmp_path / "slept", DAY)
    alice.wait_for_log("cert.pem expires", count + 1)


def test_a_crl_is_announced_before_and_when_it_expires(lab, tmp_path):
    configure(lab.alice, "node", crl=lab.dir / "ca/crl.pem")
    daemon = start_daemon(lab, lab.alice)
    expires = min(entry["expires"] for entry in status(lab.alice)["expiries"] if entry["what"] == "crl")
    daemon.stop(status=0)
    for left, words in (DAY, "expires in 2[34] h"), (-1, "expired on"):
        clock = shimmed(clock=int(expires - left - time.time()) + 1)
        start_daemon(lab, lab.alice, env=clock).wait_for_log(rf"warning: crl \S+ {words}").stop(status=0)


def test_a_path_stays_text_in_status_and_metrics(lab):
    configure(lab.alice, "node", metrics=lab.port + 2, trust='a"b\\c\u00e9.pem')
    shutil.copy(lab.root, lab.dir / 'alice/a"b\\c\u00e9.pem')
    start_daemon(lab, lab.alice)
    assert any(r'a\"b\\c' + '\u00e9.pem"}' in name for name in metrics(lab.port + 2))


@pytest.mark.parametrize("doubled, other", [("alice", "bob"), ("bob", "alice")])
def test_a_duplicate_node_is_named_and_does_not_take_the_link(lab, doubled, other):
    configure(getattr(lab, doubled), "node", listen=None)
    configure(getattr(lab, other), f"peer {doubled}", address=None)
    configure_both(lab, continuity="preferred")  # or the second machine is refused for its state
    shutil.copytree(lab.dir / doubled, lab.dir / "copy")
    lab.start_kme()
    hub = start_daemon(lab, getattr(lab, other))
    twins = [start_daemon(lab, lab.dir / name / "muckle.conf") for name in (doubled, "copy")]
    report = wait_for_peer(getattr(lab, other), state="down", duplicate=True, reason="duplicate node")
    assert len(set(re.findall(r"127\.0\.0\.1:\d+", report["reason"]))) == 2 and report["failures"] > 0
    hub.wait_for_log("two machines run as", 3)
    assert peer(getattr(lab, other))["stages"] <= 2
    assert any("duplicate of this node" in twin.log() for twin in twins)


@pytest.fixture
def crashed(lab, tmp_path):
    """Both daemons were killed with their keys in place. alice has a key command too."""
    command = write_script(tmp_path / "command", f"echo $MUCKLE_EVENT > {tmp_path}/did")
    configure(lab.alice, "peer bob", key_command=command)
    lab.start_kme()
    daemons = start_daemons(lab)
    wait_until((lab.dir / "alice/state.ledger/outputs.json").exists)
    assert "is running" in run("withdraw", "-c", lab.alice, status=1).stderr
    for daemon in daemons:
        crash(daemon)
    assert key_files(lab)[0].exists() and read_key(tmp_path / "did") == "install\n"
    return lambda: not key_files(lab)[0].exists() and read_key(tmp_path / "did") == "withdraw\n"


CHANGES = {
    "none": lambda lab: None,
    "lost key": lambda lab: (lab.dir / "alice/key.pem").unlink(),
    "faulty file": lambda lab: configure(lab.alice, "peer bob", rekey="often"),
    "other outputs": lambda lab: configure(lab.alice, "peer bob", key_file="other.key", key_command=None),
}


@pytest.mark.parametrize("change", CHANGES)
def test_withdraw_clears_up_after_a_crash(lab, crashed, change):
    CHANGES[change](lab)
    run("withdraw", "-c", lab.alice, env={**os.environ, "EXIT_CODE": "exited", "EXIT_STATUS": "0"})
    assert not crashed()
    run("withdraw", "-c", lab.alice, env={**os.environ, "EXIT_CODE": "killed", "EXIT_STATUS": "KILL"})
    assert crashed() and not (lab.dir / "alice/state.ledger/outputs.json").exists()


@pytest.mark.parametrize("change", list(CHANGES)[1:])
def test_so_does_the_next_start_even_if_it_fails(lab, crashed, change):
    CHANGES[change](lab)
    if change == "lost key":
        (lab.dir / "alice/state.ledger/outputs.json").unlink()  # as after the release
    lab.spawn("daemon", "-c", lab.alice)
    wait_until(crashed)


def test_an_old_output_that_hangs_does_not_hold_up_the_start(lab, crashed, tmp_path):
    write_script(tmp_path / "command", f"touch {tmp_path}/ran; while [ -e {tmp_path}/did ]; do sleep 0.1; done")
    configure(lab.alice, "peer bob", key_command=None)
    alice = start_daemon(lab, lab.alice)
    wait_until(lambda: (tmp_path / "ran").exists() and not key_files(lab)[0].exists())
    assert "cannot withdraw" not in alice.log()
    (tmp_path / "did").unlink()
    alice.stop(status=0)
    assert not (lab.dir / "alice/state.ledger/outputs.json").exists()


def test_an_output_that_was_given_up_stays_in_the_ledger(lab, tmp_path):
    command = write_script(tmp_path / "command", "exit 1")
    configure(lab.alice, "peer bob", key_command=command)
    alice = start_daemon(lab, lab.alice)
    configure(lab.alice, "peer bob", key_command=None)
    reload(alice)
    alice.wait_for_log("giving up").stop(status=0)
    write_script(command, f"echo $MUCKLE_EVENT $MUCKLE_PEER >> {tmp_path}/did")
    for _ in range(2):
        run("withdraw", "-c", lab.alice)
    assert read_key(tmp_path / "did") == "withdraw bob\n"


def test_a_stored_ledger_opens(lab, tmp_path):
    (state := lab.dir / "alice/state").mkdir(exist_ok=True)
    shutil.copyfile(SOURCE / "tests/stored/v1/ledger/outputs.json", state / "outputs.json")
    (state / "outputs.json").chmod(0o600)
    run("withdraw", "-c", lab.alice, cwd=tmp_path)
    assert read_key(tmp_path / "event") == "withdraw carol\n" and "set wg7 peer Y2Fy" in read_key(tmp_path / "calls")


def test_a_ledger_that_others_could_write_or_that_is_newer_is_not_run(lab, crashed):
    CHANGES["other outputs"](lab)
    (ledger := lab.dir / "alice/state.ledger/outputs.json").chmod(0o666)
    assert "can be written by others" in run("withdraw", "-c", lab.alice, status=1).stderr
    ledger.chmod(0o600)
    newer = json.dumps({**json.loads(ledger.read_text()), "version": 2})
    for text, words in (newer, "newer release"), ("{", "damaged"):
        ledger.write_text(text)
        assert words in run("withdraw", "-c", lab.alice, status=1).stderr
    assert key_files(lab)[0].exists() and ledger.exists()


def test_it_waits_for_the_clock_with_its_keys_withdrawn(lab, crashed, tmp_path):
    (unset := tmp_path / "unset").touch()
    environment = shimmed(clock=1000 - int(time.time()), clock_while=unset)
    lab.spawn("daemon", "-c", lab.alice, env=environment).wait_for_log("waiting for the clock").stop(status=0)
    assert crashed()
    alice = lab.spawn("daemon", "-c", lab.alice, env=environment).wait_for_log("for the clock.*not valid before")
    start_daemon(lab, lab.bob)
    unset.unlink()
    alice.wait_for_log("is running")
    common_key(key_files(lab))
    alice.stop(status=0)


def test_systemd_hears_that_it_is_ready_alive_and_stopping(lab, tmp_path):
    command = write_script(tmp_path / "command", f"env > {tmp_path}/environment")
    configure_both(lab, key_command=command)
    name = f"muckle-test-{lab.port}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + name)
        systemd.settimeout(PATIENCE)
        lab.start_kme()
        alice = lab.spawn("daemon", "-c", lab.alice,
                          env={**os.environ, "NOTIFY_SOCKET": "@" + name, "WATCHDOG_USEC": "400000"})
        assert systemd.recv(4096) == b"READY=1\nWATCHDOG=1\nSTATUS=0 of 1 peers up"
        assert status(lab.alice)["name"] == "alice"
        assert "NOTIFY_SOCKET" not in wait_until(lambda: read_key(tmp_path / "environment"))
        start_daemon(lab, lab.bob)
        wait_until(lambda: systemd.recv(4096) == b"WATCHDOG=1\nSTATUS=1 of 1 peers up")
        systemd.setblocking(False)
        with pytest.raises(BlockingIOError):
            while systemd.recv(4096):
                pass
        systemd.settimeout(PATIENCE)
        alice.terminate()
        wait_until(lambda: systemd.recv(4096) == b"STOPPING=1")
    alice.finish()
    assert not (lab.dir / "alice/state.ledger/outputs.json").exists()
