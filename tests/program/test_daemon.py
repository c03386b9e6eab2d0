"""Links, status and metrics."""
import base64
import os
import re
import shutil
import signal
import socket
import stat
import time
import urllib.error
from pathlib import Path

import pytest

from harness import MUCKLE, SANITIZED, configure, run, wait_until
from kme_mock import Mock
from network import RECORD, Relay
from nodes import (HTTP, common_key, configure_both, crash, fall_asleep, key_files, metrics, peer, shimmed, stage_ids,
                   start_daemon, start_daemons, status, wait_for_peer, wait_for_stages)


@pytest.mark.parametrize("mode", ["kem", "signature", "psk"])
def test_both_ends_get_the_same_new_keys_and_lose_them_at_the_end(make_lab, mode):
    lab = make_lab("--mode", mode, "--rekey", "0.3")
    lab.start_kme()
    daemons, keys = start_daemons(lab), []
    for _ in range(3):
        keys.append(common_key(key_files(lab), unlike=keys))
    assert len(base64.b64decode(keys[0].removesuffix("\n"), validate=True)) == 32
    assert all(stat.S_IMODE(path.stat().st_mode) == 0o600 for path in key_files(lab))
    for daemon, path in zip(daemons, key_files(lab)):
        log = daemon.stop(status=0).log()
        assert not path.exists() and not any(key.strip() in log for key in keys)
        assert len(set(stage_ids(log))) == len(stage_ids(log)) >= 2


@pytest.mark.parametrize("hidden", ["alice", "bob"])
@pytest.mark.parametrize("first", ["alice", "bob"])
def test_either_may_start_first_and_either_may_be_unreachable(lab, first, hidden):
    configs = {"alice": lab.alice, "bob": lab.bob}
    other = "bob" if hidden == "alice" else "alice"
    configure(configs[hidden], "node", listen=None)
    lab.start_kme()
    start_daemon(lab, configs.pop(first))
    start_daemon(lab, configs.popitem()[1])
    common_key(key_files(lab))
    wait_for_peer(getattr(lab, hidden), other, state="up", role="initiator")


def test_of_two_links_the_lower_name_s_wins(lab):
    configure_both(lab, continuity="required")
    configure(lab.kme, "link west-east", delay="1s")
    lab.start_kme()
    # At first contact one of the two calls may be refused, so either link may stand.
    for roles in ({}, {}), ({"role": "initiator"}, {"role": "responder"}):
        # Each gets as far as listening while the other is stopped, so both calls are sure to be made.
        bob = start_daemon(lab, lab.bob)
        bob.send_signal(signal.SIGSTOP)
        alice = start_daemon(lab, lab.alice)
        bob.send_signal(signal.SIGCONT)
        wait_until(lambda: (a := wait_for_peer(lab.alice, state="up", **roles[0]))
                   and a["stage_id"] == wait_for_peer(lab.bob, state="up", **roles[1])["stage_id"])
        common_key(key_files(lab))
        alice.stop(status=0)
        bob.stop(status=0)


def is_m8(frame, upstream):
    return frame[0] == 8


def is_from_bob(frame, upstream):
    return frame[0] == RECORD and not upstream


def is_from_alice(frame, upstream):
    return frame[0] == RECORD and upstream


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize("lost", [is_m8, is_from_alice, is_from_bob])
def test_a_lost_last_message_heals(lab, lost, silently):
    configure(lab.bob, "peer alice", address=None)
    for node in lab.alice, lab.bob:
        configure(node, "node", handshake_timeout="2s")
    lab.start_kme()
    bob = start_daemon(lab, lab.bob)
    hit, keyed_unconfirmed = [], []

    def rule(frame, upstream):
        if len(relay.connections) > hit[0] if hit else not lost(frame, upstream):
            return frame
        hit.append(len(relay.connections))
        keyed_unconfirmed.append(lost != is_from_bob and key_files(lab)[1].exists())
        return b"" if silently else None
    with Relay(lab.port, rule) as relay:
        configure(lab.alice, "peer bob", address=relay.address)
        start_daemon(lab, lab.alice)
        ours, theirs = wait_for_peer(lab.alice, state="up"), wait_for_peer(lab.bob, state="up")
        assert hit and not any(keyed_unconfirmed) and ours["failures"] > 0
        assert ours["stage_id"] == theirs["stage_id"] == stage_ids(bob.log())[-1]
        common_key(key_files(lab))


def test_a_stale_key_is_removed_and_comes_back_with_the_kme(lab):
    configure_both(lab, rekey="0.5s", max_key_age="3s")
    kme = lab.start_kme()
    start_daemons(lab)
    kme.stop()
    wait_until(lambda: not any(path.exists() for path in key_files(lab)))
    report = wait_for_peer(lab.alice, state="down", key_age=None, reason="KME|key manager")
    text = run("status", "-c", lab.alice, status=1).stdout
    assert report["sources"] == [] and "key          none" in text
    assert "\nunhealthy: peer bob is down\n" in text and "\nbob: down: " in text
    lab.start_kme()
    common_key(key_files(lab))
    wait_for_peer(lab.alice, state="up")


def test_a_key_left_by_a_crash_is_removed_at_the_start(lab):
    lab.start_kme()
    for daemon in start_daemons(lab):
        crash(daemon)
    assert key_files(lab)[0].exists()
    start_daemon(lab, lab.alice)
    wait_until(lambda: not key_files(lab)[0].exists())


def test_failures_back_off(lab):
    configure(lab.bob, "peer alice", kem="ML-KEM-1024", address=None)
    lab.start_kme()
    start_daemon(lab, lab.bob)
    began = time.monotonic()
    start_daemon(lab, lab.alice).wait_for_log("no link: .*suite mismatch", 5)
    assert time.monotonic() - began > 0.75 * (0.25 + 0.5 + 1 + 2)
    wait_for_peer(lab.bob, state="down", reason="a handshake in its name failed.*ML-KEM")


def cut_reply(handler):
    handler.wfile.write(b'HTTP/1.1 200 OK\r\nContent-Length: 200\r\n\r\n{"keys":')


def no_reply(handler):
    pass


@pytest.mark.parametrize("reply, costly", [(cut_reply, True), (no_reply, True), ((502, ""), True), ((401, ""), False)])
def test_only_failures_that_may_cost_a_qkd_key_back_off_beyond_10_s(lab, tmp_path, reply, costly):
    configure(lab.bob, "peer alice", address=None)
    configure(lab.alice, "peer bob", rekey="1d")
    start_daemon(lab, lab.bob)
    with Mock(reply) as kme:
        configure(lab.alice, "kme", url=kme.url, insecure_http="yes", ca=None, certificate=None, key=None)
        alice = start_daemon(lab, lab.alice, env=shimmed(slept=tmp_path / "slept"))
        for count in range(1, 11):
            alice.wait_for_log("no link: .*key manager http", count)
            fall_asleep(tmp_path / "slept", 2 ** count // 4 if count < 10 else 13)
        if costly:
            time.sleep(2.5)
            assert alice.log().count("key manager http") == 10
        else:
            alice.wait_for_log("no link: .*key manager http", 11)


def test_a_stalled_disk_or_kme_holds_up_no_other_peer(make_lab, tmp_path):
    lab = make_lab("--nodes", 3, "--rekey", "0.2")
    flag = tmp_path / "stalled"
    lab.start_kme()
    bob = start_daemon(lab, lab.bob, env=shimmed(stall="alice.", stall_while=flag))
    for config in lab.alice, lab.dir / "node3/muckle.conf":
        start_daemon(lab, config)
        wait_for_peer(config, state="up")
    flag.touch()
    wait_for_stages(lab.bob, 3, "node3")
    stuck = peer(lab.bob, "alice")["stages"]
    wait_for_stages(lab.bob, 6, "node3")
    assert peer(lab.bob, "alice")["stages"] <= stuck + 1  # one that was on disk may still be acknowledged
    flag.unlink()
    bob.stop(status=0)

    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"https://127.0.0.1:{mute.getsockname()[1]}"
        configure(lab.bob, "kme mute", url=url, sae_id="bob", ca="../kme/server-ca.pem", certificate="sae-cert.pem",
                  key="sae-key.pem")
        configure(lab.bob, "peer alice", kme="mute")
        start_daemon(lab, lab.bob)
        wait_for_stages(lab.bob, 5, "node3")
        assert peer(lab.bob, "alice")["stages"] == 0


def test_status_and_metrics(lab):
    assert "not running" in run("status", "-c", lab.alice, status=1).stderr
    configure(lab.alice, "node", metrics=lab.port + 2)
    configure(lab.kme, "link west-east", rate=1, store=50, fill=50)
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    alice, bob = start_daemons(lab)
    report = wait_for_peer(lab.alice, kme_stock=49)
    assert report["stages"] == 1 and report["stage_id"] == stage_ids(alice.log())[0] and report["reason"] is None
    assert report["sources"] == ["classical", "post-quantum", "qkd"] and report["certificate_expires"] > time.time()
    wait_until(lambda: peer(lab.alice)["key_age"] > report["key_age"])
    text = run("status", "-c", lab.alice).stdout
    assert all(part in text for part in ["bob: up", "49 keys", "classical, post-quantum, qkd", "expires 20"])
    assert stat.S_IMODE((lab.dir / "alice/state/control.sock").stat().st_mode) == 0o600

    expected = {"muckle_healthy": "1", 'muckle_peer_up{peer="bob"}': "1",
                'muckle_peer_kme_stock_keys{peer="bob"}': "49", 'muckle_peer_key_source{peer="bob",source="qkd"}': "1"}
    assert metrics(lab.port + 2).items() >= expected.items()
    with pytest.raises(urllib.error.HTTPError, match="404"):
        HTTP.open(f"http://127.0.0.1:{lab.port + 2}/")
    bob.stop(status=0)
    assert wait_for_peer(lab.alice, state="down", reason="stopping|refused")["key_age"] is not None
    assert metrics(lab.port + 2)['muckle_peer_up{peer="bob"}'] == "0"
    alice.stop(signal.SIGINT, status=0)


def test_the_control_socket_takes_a_long_path_and_bad_requests(lab):
    configure(lab.alice, "node", control_socket=f"{'long' * 40}/control.sock")
    start_daemon(lab, lab.alice)
    folder = os.open(lab.alice.parent / ("long" * 40), os.O_RDONLY)
    clients = [socket.socket(socket.AF_UNIX) for _ in range(40)]
    for client in clients:
        client.connect(f"/proc/self/fd/{folder}/control.sock")
    for client, request in zip(reversed(clients), [b"\xff\n", b"reset ../x\n", b"x" * 127]):
        client.sendall(request)
        assert client.recv(4096).startswith(b'{"error":')
    assert status(lab.alice)["name"] == "alice"
    os.close(folder)


def test_status_finds_the_daemon_through_a_faulty_file(lab):
    good = lab.alice.read_text().replace("[node]\n", "[node]\ncontrol_socket: elsewhere.sock\n")
    lab.alice.write_text(good)
    start_daemon(lab, lab.alice)
    for fault in "stray words", "words ; a = b", "x" * ((1 << 20) + 1):
        lab.alice.write_text(good.replace("[node]\n", f"[node]\n{fault}\n"))
        assert status(lab.alice)["name"] == "alice"


def test_reset_reaches_a_running_daemon(lab):
    configure_both(lab, continuity="required", rekey="0.5s")
    lab.start_kme()
    alice, _ = start_daemons(lab)
    alice.stop(status=0)
    (lab.dir / "alice/state/bob.state").write_text("damaged")
    start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, state="down", reason="muckle reset")
    run("reset", "-c", lab.bob, "alice")
    run("reset", "-c", lab.alice, "bob")
    wait_for_peer(lab.alice, state="up")
    common_key(key_files(lab))


@pytest.mark.skipif(os.geteuid() != 0 or SANITIZED, reason="changing the user takes root, and upsets the sanitizers")
def test_it_runs_without_privileges_and_cannot_dump_core(make_lab, tmp_path):
    lab = make_lab()
    lab.start_kme()
    start_daemon(lab, lab.bob)
    shutil.copy(MUCKLE, lab.dir / "muckle")
    for path in [lab.dir, *lab.dir.rglob("*")]:
        if "bob" not in path.relative_to(lab.dir).parts:
            os.chown(path, 65534, 65534)
    lab.dir.chmod(0o711)  # for bob, who is root without its capabilities
    alice = start_daemon(lab, "alice/muckle.conf", program="./muckle", cwd=lab.dir, user=65534, group=65534)
    common_key(key_files(lab))
    assert re.search(r"Max core file size +0 +0", Path(f"/proc/{alice.pid}/limits").read_text())
    assert Path(f"/proc/{alice.pid}/mem").stat().st_uid == 0
    alice.stop(status=0)
