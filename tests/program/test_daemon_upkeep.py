"""Outputs that something else changes: the daemon notices, repairs and says so."""
import shutil
import signal

import pytest

from harness import configure, wait_until
from nodes import (common_key, key_files, metrics, peer, read_key, reload, renew, start_daemon, start_daemons,
                   wait_for_peer, write_script)


@pytest.fixture
def lab(make_lab):
    made = make_lab()
    configure(made.bob, "peer alice", address=None)
    made.start_kme()
    return made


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
    start_daemon(lab, lab.alice)
    wait_until(lambda: [entry["holds"] for entry in peer(lab.alice)["outputs"]] == ["withdrawn"])
    key_files(lab)[0].parent.mkdir(exist_ok=True)
    key_files(lab)[0].write_text("a key from a backup")
    wait_until(lambda: not key_files(lab)[0].exists())
    wait_for_peer(lab.alice, lapses=1, key_age=None)


def test_a_first_key_whose_command_hangs_is_withdrawn_at_its_age(lab, tmp_path):
    command = f'echo $MUCKLE_EVENT >> {tmp_path}/events; [ $MUCKLE_EVENT = withdraw ] || exec sleep 600'
    configure(lab.alice, "peer bob", key_command=write_script(tmp_path / "hang", command), rekey="1s", max_key_age="2s")
    for config in lab.bob, lab.alice:
        configure(config, "node", command_timeout="10m")
        start_daemon(lab, config)
    wait_until(lambda: "install\nwithdraw" in (read_key(tmp_path / "events") or ""))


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
