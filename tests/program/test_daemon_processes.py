"""The engine and the keeper: what the engine cannot do, and what becomes of the keys when either fails."""
import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from harness import MUCKLE, SANITIZED, SOURCE, configure, is_listening, run, wait_until
from nodes import (ask, common_key, configure_both, keeper_of, key_files, peer, read_key, reload, shimmed,
                   start_daemon, status, wait_for_peer, write_script)

NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="it takes root to have capabilities to lose")
as_another_user = pytest.mark.skipif(os.geteuid() != 0 or SANITIZED,
                                     reason="changing the user takes root, and upsets the sanitizers")


@pytest.fixture
def lab(make_lab):
    made = make_lab()
    configure_both(made, qkd="off", rekey="1h")
    configure(made.bob, "peer alice", address=None)
    return made


def start_alice(lab, **options):
    start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice, **options)
    wait_for_peer(lab.alice, state="up")
    return alice


def has_ended(pid):
    return (read_key(Path(f"/proc/{pid}/stat")) or ") Z").rpartition(")")[2].split()[0] == "Z"


def lacks(config):
    return {lack["what"] for lack in status(config)["confinement_lacks"]}


def capabilities(text):
    return {int(value, 16) for value in re.findall(r"Cap(?:Inh|Prm|Eff|Amb):\s+(\w+)", text)}


def test_neither_folder_includes_a_header_of_the_other():
    for folder, other in ("engine", "keeper"), ("keeper", "engine"):
        files = list((SOURCE / "src" / folder).rglob("*.[ch]"))
        assert files and not [path for path in files if f'#include "{other}/' in path.read_text()]


@as_root
def test_hostile_code_in_the_engine_can_do_nothing_that_is_forbidden(lab, tmp_path):
    (targets := tmp_path / "targets").mkdir()
    state, ledger = lab.dir / "alice/state", lab.dir / "alice/state.ledger"
    alice = start_daemon(lab, lab.alice, env=shimmed(hostile=targets))
    wait_until((ledger / "outputs.json").exists)
    (targets / "victim").write_text(str(keeper_of(alice)))
    for name, path in ("settings", lab.alice), ("ledger", ledger), ("state", state):
        (targets / name).symlink_to(path)
    (targets / "empty").touch(0o600)
    (targets / "spare").touch()
    (state / "spare").mkdir()

    def outcomes(log):
        return dict(re.findall(r"^hostile: (.+): (\w+)$", log, re.M))
    with socket.socket(socket.AF_UNIX) as charon:
        folder = os.open(targets, os.O_PATH)  # its path may be too long for a socket
        charon.bind(f"/proc/self/fd/{folder}/stream")
        os.close(folder)
        charon.listen()
        if missing := lacks(lab.alice) & {"landlock", "seccomp"}:
            pytest.skip(f"this kernel lacks {missing}")
        confined = outcomes(alice.log())
        free = outcomes(run("--version", env=shimmed(hostile=targets, hostile_at_once=1)).stderr)

    assert confined.pop("write in state_dir") == free.pop("write in state_dir") == "done"
    if "address" in os.environ.get("MUCKLE_SANITIZE", ""):
        del confined["start a process"]  # as the leak check does
    assert len(confined) > 25 and set(confined.values()) <= {"EPERM", "EACCES", "ENOSYS"}, confined
    # A container may forbid these to everyone. The others show that it is our confinement that stops the attack.
    assert {what for what, outcome in free.items() if outcome != "done"} <= {
        "io_uring", "trace", "open its memory", "process_vm_readv"}, free
    for task in Path(f"/proc/{alice.pid}/task").iterdir():
        assert capabilities((task / "status").read_text()) == {0} or SANITIZED  # which start a thread before main()
    alice.stop(status=0)


def test_status_says_when_the_engine_can_write_the_settings(lab):
    start_daemon(lab, lab.bob)
    configure(lab.alice, "node", state_dir=".")
    start_daemon(lab, lab.alice)
    assert lacks(lab.alice) - lacks(lab.bob) == {"separate_state_dir"}
    assert "state_dir" in run("status", "-c", lab.alice, status=None).stdout


def test_the_keys_go_when_the_engine_dies(lab, tmp_path):
    command = write_script(tmp_path / "command", f"echo $MUCKLE_EVENT > {tmp_path}/did")
    configure(lab.alice, "peer bob", key_command=command)
    alice = start_alice(lab, start_new_session=True)
    keeper = keeper_of(alice)
    os.killpg(alice.pid, signal.SIGKILL)
    wait_until(lambda: has_ended(keeper))
    assert not key_files(lab)[0].exists() and read_key(tmp_path / "did") == "withdraw\n"
    assert not (lab.dir / "alice/state.ledger/outputs.json").exists()


def test_a_new_daemon_waits_for_the_keeper_of_the_last(lab, tmp_path):
    body = f"""[ $MUCKLE_EVENT = withdraw ] && while [ -e {tmp_path}/hang ]; do sleep 0.1; done
echo $MUCKLE_EVENT >> {tmp_path}/events"""
    configure(lab.alice, "peer bob", key_command=write_script(tmp_path / "command", body))
    configure(lab.alice, "node", command_timeout="2m")
    alice = start_alice(lab)
    (tmp_path / "hang").touch()
    alice.stop(signal.SIGKILL)
    assert "is running" not in lab.spawn("daemon", "-c", lab.alice).wait_for_log("waiting for the keeper").log()
    (tmp_path / "hang").unlink()
    wait_until(lambda: read_key(tmp_path / "events") == "withdraw\ninstall\nwithdraw\nwithdraw\ninstall\n")


@contextlib.contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_the_keys_go_while_the_engine_stands_still_and_nothing_is_up_while_the_keeper_does(lab):
    for config in lab.alice, lab.bob:
        configure(config, "node", handshake_timeout="10m")
    bob = start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, state="up")
    old = common_key(key_files(lab))
    with stopped(alice.pid), stopped(keeper_of(bob)):
        wait_for_peer(lab.bob, state="down", reason="keeper")
        wait_until(lambda: not key_files(lab)[0].exists())
    common_key(key_files(lab), unlike=[old])
    wait_for_peer(lab.alice, state="up")


def test_the_engine_ends_when_the_keeper_dies(lab):
    alice = start_alice(lab)
    os.kill(keeper_of(alice), signal.SIGKILL)
    assert "muckle withdraw" in alice.finish(1).log()
    run("withdraw", "-c", lab.alice)
    assert not key_files(lab)[0].exists()


def test_a_reload_that_only_the_engine_refuses_changes_nothing_in_the_keeper(lab):
    alice = start_alice(lab)
    key, other = common_key(key_files(lab)), lab.dir / "alice/other.key"
    configure(lab.alice, "peer bob", key_file=other, psk_file="missing", mode="psk")
    reload(alice, "nothing has changed")
    assert ask(lab.alice)["healthy"] and read_key(key_files(lab)[0]) == key
    assert "other.key" not in (lab.dir / "alice/state.ledger/outputs.json").read_text()
    configure(lab.alice, "peer bob", psk_file=None, mode=None)
    reload(alice)
    common_key([other, key_files(lab)[1]], unlike=[key])
    assert not key_files(lab)[0].exists()


@pytest.mark.skipif(os.geteuid() != 0, reason="takes root")
def test_the_confined_engine_finds_its_peer_by_dns(lab, tmp_path):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode != 0:
        pytest.skip("this machine allows no mount namespace")
    configure_both(lab, qkd="off")
    configure(lab.bob, "peer alice", address=None)
    configure(lab.alice, "peer bob", address=f"bob.test:{lab.port}")
    server = f"127.53.{lab.port >> 8}.{lab.port & 255}"
    (tmp_path / "resolv.conf").write_text(f"nameserver {server}\n")
    own_resolver = ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/resolv.conf && exec "$@"',
                    tmp_path / "resolv.conf"]

    def answers_until_up():
        with contextlib.suppress(BlockingIOError):
            query, client = dns.recvfrom(512)
            question = query[12:query.index(0, 12) + 5]
            record = bytes.fromhex("c00c 0001 0001 00000000 0004 7f000001") if question[-3] == 1 else b""
            dns.sendto(query[:2] + bytes([0x81, 0x80, 0, 1, 0, bool(record), 0, 0, 0, 0]) + question + record, client)
        return peer(lab.alice)["state"] == "up"
    with socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as dns:
        dns.bind((server, 53))
        start_daemon(lab, lab.bob)
        start_daemon(lab, lab.alice, prefix=own_resolver)
        wait_until(answers_until_up, lambda: peer(lab.alice))


def test_an_old_ledger_is_taken_over_once(lab, tmp_path):
    (state := lab.dir / "alice/state").mkdir(exist_ok=True)

    def plant():
        shutil.copyfile(SOURCE / "tests/stored/v1/ledger/outputs.json", state / "outputs.json")
        (state / "outputs.json").chmod(0o600)
    plant()
    start_daemon(lab, lab.alice, cwd=tmp_path).stop(status=0)
    assert read_key(tmp_path / "event") == "withdraw carol\n" and not (state / "outputs.json").exists()
    (tmp_path / "event").unlink()
    plant()  # as a hostile engine could
    (state / ".keeper").rmdir()  # as a careless copy would
    start_daemon(lab, lab.alice, cwd=tmp_path).stop(status=0)
    run("withdraw", "-c", lab.alice, cwd=tmp_path)
    assert not (tmp_path / "event").exists()


def test_with_no_place_for_a_ledger_it_warns_and_runs(lab):
    (lab.dir / "alice/state.ledger").touch()
    start_alice(lab).wait_for_log("warning: .*state.ledger").stop(status=0)


def give_to_nobody(lab):
    shutil.copy(MUCKLE, lab.dir / "muckle")
    for path in [lab.dir / "alice", *(lab.dir / "alice").rglob("*")]:
        os.chown(path, NOBODY, NOBODY)
    for path in lab.dir, *lab.dir.rglob("*"):
        if path.is_dir() or "key" not in path.name:
            path.chmod(0o755)


@as_another_user
def test_root_runs_the_engine_as_the_owner_of_the_node(lab, tmp_path):
    command = write_script(tmp_path / "command", f"cat /proc/self/status > {tmp_path}/has")
    configure(lab.alice, "peer bob", key_command=command)
    give_to_nobody(lab)
    start_daemon(lab, lab.bob)
    start_daemon(lab, "alice/muckle.conf", cwd=lab.dir)
    common_key(key_files(lab))
    wait_for_peer(lab.alice, state="up")
    assert (lab.dir / "alice/state/bob.state").stat().st_uid == NOBODY
    assert capabilities(read_key(tmp_path / "has")) == {0}


@as_another_user
def test_a_service_gets_its_low_ports_and_its_mark_from_the_keeper(lab):
    if subprocess.run(["unshare", "--net", "true"]).returncode != 0:
        pytest.skip("network namespaces are not allowed here")
    configure(lab.alice, "node", listen="0.0.0.0:443", fwmark=7)
    configure(lab.alice, "peer bob", key_command="sh -c 'cat /proc/self/status > alice/has'")
    give_to_nobody(lab)
    rights = "+net_bind_service,+net_admin"
    service = ["unshare", "--net", "setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups",
               f"--inh-caps={rights}", f"--ambient-caps={rights}"]
    alice = start_daemon(lab, "alice/muckle.conf", program="./muckle", cwd=lab.dir, prefix=service)
    configure(lab.alice, "forward web", listen="0.0.0.0:80", peer="bob")
    reload(alice)
    assert is_listening(443, alice.pid) and is_listening(80, alice.pid)
    assert b"fwmark:0x7" in subprocess.check_output(["nsenter", f"--target={alice.pid}", "--net", "ss", "-lte"])
    assert capabilities(Path(f"/proc/{alice.pid}/status").read_text()) == {0}
    assert capabilities(wait_until(lambda: "CapAmb" in (text := read_key(lab.dir / "alice/has") or "") and text)) == {0}
    alice.stop(status=0)
