"""listen and connect, as pipes."""
import contextlib
import hashlib
import os
import pty
import random
import select
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import SANITIZED, configure, run, wait_until
from network import RECORD, Relay
from nodes import configure_both, connect, exchange, listen, memory_of, sources, stage_ids

MIB = 1 << 20
PIPE = subprocess.PIPE


@pytest.fixture
def lab(make_lab):
    made = make_lab()
    made.kme_process = made.start_kme()
    return made


def start_connect(lab, *flags, **options):
    return lab.spawn("connect", "-c", lab.alice, "bob", *flags, **options)


def digest_of(stream):
    digest = hashlib.sha1()
    while piece := stream.read1(MIB):
        digest.update(piece)
    return digest.digest()


def send_gibibyte(sender, receiver, after_each=lambda sent: None):
    """Gives the peak memory of both, taken while they still run."""
    block, digest = random.randbytes(MIB), hashlib.sha1()
    with ThreadPoolExecutor() as pool:
        received = pool.submit(digest_of, receiver.stdout)
        with sender.stdin:
            for index in range(1024):
                piece = index.to_bytes(4, "big") + block[4:]
                digest.update(piece)
                sender.stdin.write(piece)
                after_each(index + 1)
            peaks = memory_of(sender), memory_of(receiver)
        assert received.result() == digest.digest()
    sender.finish()
    receiver.finish()
    return peaks


def test_a_gibibyte_arrives_unchanged_in_little_memory(lab):
    bob = listen(lab, stdout=PIPE)
    peaks = send_gibibyte(start_connect(lab, stdin=PIPE), bob)
    assert SANITIZED or max(peaks) < 30e6


@pytest.mark.parametrize("sender", ["alice", "bob"])
def test_a_gibibyte_through_100_stages_with_the_other_direction_closed(lab, sender):
    configure_both(lab, rekey_volume="4MiB")
    sends, receives = {"stdin": PIPE}, {"stdout": PIPE}
    bob = listen(lab, **(sends if sender == "bob" else receives))
    alice = start_connect(lab, **(sends if sender == "alice" else receives))

    def keep_pace(sent):
        """Data does not wait for stages, so it could outrun them. This lets it get two ahead at most."""
        if sent % 10 == 0:
            alice.wait_for_log("accepted", sent // 10 - 1)
    send_gibibyte(*((alice, bob) if sender == "alice" else (bob, alice)), keep_pace)
    ids = stage_ids(alice.log())
    assert len(set(ids)) >= 100 and ids[:100] == stage_ids(bob.log())[:100]
    assert sources(alice.log()) == {"classical", "post-quantum", "qkd", "state"}


@pytest.mark.parametrize("mode", ["kem", "signature", "psk"])
def test_files_cross_both_ways(make_lab, tmp_path, mode):
    lab = make_lab("--mode", mode)
    lab.start_kme()
    up, down = random.randbytes(3 * MIB + 1), random.randbytes(5 * MIB - 1)
    (tmp_path / "down").write_bytes(down)
    with open(tmp_path / "down", "rb") as file:
        bob = listen(lab, stdin=file)
    done = connect(lab, input=up)
    assert done.stdout == down and bob.finish().output() == up
    assert f"mode {mode}" in done.stderr and stage_ids(done.stderr) == stage_ids(bob.log())


def test_half_close_lets_the_answer_follow_the_end_of_the_question(lab):
    bob = listen(lab, stdin=PIPE, stdout=PIPE)
    alice = start_connect(lab, stdin=PIPE)
    with alice.stdin:
        alice.stdin.write(b"question")
    assert bob.stdout.read() == b"question" and bob.poll() is None
    with bob.stdin:
        bob.stdin.write(b"answer")
    assert alice.finish().output() == b"answer"
    bob.finish()


def test_a_reader_that_pauses_holds_the_sender_back_and_outlasts_the_handshake_timeout(lab):
    configure_both(lab, rekey="200ms")
    for node in lab.alice, lab.bob:
        configure(node, "node", handshake_timeout="6s")
    bob = listen(lab, stdout=PIPE)
    alice = start_connect(lab, stdin=PIPE, bufsize=0).wait_for_log("accepted")
    os.set_blocking(alice.stdin.fileno(), False)
    sent = 0
    while select.select([], [alice.stdin], [], 7)[1]:
        sent += alice.stdin.write(bytes(MIB)) or 0
        assert sent < 100 * MIB
    alice.stdin.close()
    assert len(bob.stdout.read()) == sent
    alice.finish()
    bob.finish()


@pytest.mark.parametrize("host", ["[::1]", "localhost"])
def test_ipv6_and_host_names(lab, host):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        if host != "localhost":
            pytest.skip("this machine has no IPv6")
    configure(lab.bob, "node", listen=f"{host}:{lab.port}")
    configure(lab.alice, "peer bob", address=f"{host}:{lab.port}")
    exchange(lab)


@pytest.mark.parametrize("victim", ["alice", "bob"])
def test_a_killed_peer_is_a_failure_and_not_an_end_of_file(lab, victim):
    ends = {"bob": listen(lab, stdin=PIPE), "alice": start_connect(lab, stdin=PIPE)}
    for end in ends.values():
        end.wait_for_log("accepted")
    ends.pop(victim).stop(signal.SIGKILL)
    assert "the stream was cut" in ends.popitem()[1].finish(1).log()


def test_a_changed_record_delivers_nothing(lab):
    def flip(frame, upstream):
        return frame[:-1] + bytes([frame[-1] ^ 1]) if upstream and frame[0] == RECORD else frame
    bob = listen(lab)
    with Relay(lab.port, flip) as relay:
        assert "authentication failed" in connect(lab, "--address", relay.address, input="data", status=1).stderr
    assert bob.finish(1).output() == b""


def test_the_sender_fails_when_the_receiver_cannot_write(lab):
    with open("/dev/full", "wb") as full:
        bob = listen(lab, stdout=full)
    assert "the peer stopped" in connect(lab, input="data", status=1).stderr
    assert "cannot write to standard output: No space left" in bob.finish(1).log()


def test_unreadable_input_is_not_taken_for_an_empty_one(lab, tmp_path):
    bob = listen(lab)
    folder = os.open(tmp_path, os.O_RDONLY)
    assert "cannot read standard input" in connect(lab, stdin=folder, status=1).stderr
    os.close(folder)
    bob.finish(1)


def test_a_terminal_shows_progress_and_stays_blocking(lab):
    terminal, line = pty.openpty()
    shown = bytearray()

    def watch():
        with contextlib.suppress(OSError):
            while piece := os.read(terminal, 4096):
                shown.extend(piece)
    threading.Thread(target=watch, daemon=True).start()
    bob = listen(lab, stdin=line, stderr=line)
    alice = start_connect(lab, stdin=PIPE, bufsize=0)
    alice.stdin.write(bytes(2048))
    wait_until(lambda: b"\rsent 0 B, received 2.0 KiB" in shown, lambda: shown)
    alice.stdin.close()
    wait_until(lambda: b"press Ctrl-D" in shown, lambda: shown)
    assert os.get_blocking(line)
    os.write(terminal, b"typed\n\x04")
    assert alice.finish().output() == b"typed\n" and bob.finish().output() == bytes(2048)
    os.close(line)


def test_quiet_says_nothing_but_a_stage_without_qkd(lab):
    assert exchange(lab, "--quiet") == ""
    configure_both(lab, qkd="preferred")
    lab.kme_process.stop()
    assert "WITHOUT QKD" in exchange(lab, "--quiet")


@pytest.mark.parametrize("asker", ["alice", "bob"])
def test_either_end_can_have_a_stage_run_on_time(lab, asker):
    configure(*((lab.alice, "peer bob") if asker == "alice" else (lab.bob, "peer alice")), rekey="100ms")
    bob = listen(lab)
    alice = start_connect(lab, stdin=PIPE).wait_for_log("accepted", 4)
    alice.stdin.close()
    alice.finish()
    bob.finish()


def test_without_a_kme_data_flows_on_and_stages_come_back(lab):
    configure_both(lab, rekey="200ms", max_key_age="5m")
    bob = listen(lab)
    alice = start_connect(lab, stdin=PIPE, bufsize=0).wait_for_log("accepted")
    lab.kme_process.stop()
    alice.wait_for_log("a new stage failed", 2)
    alice.stdin.write(b"meanwhile")
    wait_until(lambda: bob.output() == b"meanwhile")
    stages = len(stage_ids(alice.log()))
    lab.start_kme()
    alice.wait_for_log("accepted", stages + 1).stdin.close()
    alice.finish()


def test_a_connection_closes_at_the_key_age(lab):
    configure(lab.alice, "peer bob", rekey="200ms", max_key_age="2s")
    bob = listen(lab)
    alice = start_connect(lab, stdin=PIPE).wait_for_log("accepted")
    lab.kme_process.stop()
    assert "reached max_key_age (2s)" in alice.finish(1).log()
    bob.finish(1)


@pytest.mark.parametrize("arguments, status, message", [
    (["connect", "bbo"], 1, "did you mean 'bob'"),
    (["connect"], 2, "PEER"),
    (["connect", "bob", "--address", "nonsense"], 2, "--address"),
    (["connect", "bob", "--resume", "--resume-qkd"], 2, "not both"),
    (["connect", "bob"], 1, "Connection refused"),
    (["reset", "bbo"], 1, "did you mean 'bob'"),
])
def test_wrong_calls(make_lab, arguments, status, message):
    assert message in run(*arguments, "-c", make_lab().alice, status=status).stderr


def test_a_port_in_use_and_a_missing_address(make_lab):
    lab = make_lab()
    listen(lab)
    assert "Address already in use" in run("listen", "-c", lab.bob, status=1).stderr
    configure(lab.alice, "peer bob", address=None)
    configure(lab.alice, "node", listen=None)
    assert "no 'address' under [peer bob]" in connect(lab, status=1).stderr
    assert "no 'listen' under [node]" in run("listen", "-c", lab.alice, status=1).stderr
