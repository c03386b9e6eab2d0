"""Running a lab's nodes: listen with connect, and daemons."""
import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import urllib.request
from pathlib import Path

from harness import BUILD, PATIENCE, configure, run, wait_until

HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def shimmed(**settings):
    """An environment in which shim.c takes effect."""
    asan = os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"
    added = {f"SHIM_{name.upper()}": str(value) for name, value in settings.items()}
    # LD_PRELOAD cannot hold a path with a space.
    folders = ":".join(filter(None, [str(BUILD / "tests"), os.environ.get("LD_LIBRARY_PATH")]))
    return {**os.environ, "LD_PRELOAD": "libshim.so", "LD_LIBRARY_PATH": folders, "ASAN_OPTIONS": asan, **added}


def fall_asleep(path, seconds):
    """For a process with shimmed(slept=path)."""
    with open(path, "ab") as slept:
        slept.write(bytes(seconds))


def hang(path, text, calls=("fsync", "rename", "unlink", "lstat")):
    """For a process with shimmed(hang=path), until that file is removed."""
    (draft := path.with_suffix(".new")).write_text("".join(f"{call} {text}\n" for call in calls))
    draft.replace(path)


def configure_both(lab, **settings):
    configure(lab.alice, "peer bob", **settings)
    configure(lab.bob, "peer alice", **settings)


def renew(lab, name, days):
    (public := lab.dir / f"{name}.pub").write_text(run("pki", "public", lab.dir / name / "key.pem").stdout)
    chain = run("pki", "issue", "--ca", lab.dir / "ca", "--name", name, "--days", days, public).stdout
    (lab.dir / name / "cert.pem").write_text(chain)


def listen(lab, *flags, **options):
    return lab.spawn("listen", "-c", lab.bob, *flags, **options).wait_for_port(lab.port)


def connect(lab, *flags, **options):
    return run("connect", "-c", lab.alice, "bob", *flags, **options)


def exchange(lab, *flags, listener=None):
    """One good connection. Gives what alice logged."""
    listener = listener or listen(lab)
    log = connect(lab, *flags, input=b"hello").stderr
    assert listener.finish().output() == b"hello"
    return log


@contextlib.contextmanager
def open_stream(lab):
    """Gives bob's listener and alice's caller, once data has crossed. Her input stays open."""
    listener = listen(lab)
    caller = lab.spawn("connect", "-c", lab.alice, "bob", stdin=subprocess.PIPE)
    with caller.stdin:
        caller.stdin.write(b"early")
        caller.stdin.flush()
        wait_until(lambda: listener.output() == b"early")
        yield listener, caller


def stage_ids(log):
    return re.findall(r"accepted: id (\w{32})", log)


def sources(log):
    """Of the last stage in the log."""
    return set(re.findall(r"; from ([a-z, -]+)", log)[-1].split(", "))


def memory_of(process, field="VmHWM"):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1])


def start_daemon(lab, config, **options):
    return lab.spawn("daemon", "-c", config, **options).wait_for_log("is running")


def children_of(pid):
    """Gives the state of each, such as Z, by its process ID."""
    states = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, parent = path.read_text().rpartition(")")[2].split()[:2]
            if int(parent) == pid:
                states[int(path.parent.name)] = state
    return states


def keeper_of(daemon):
    """The process ID of its only child."""
    (pid,) = children_of(daemon.pid)
    return pid


def signal_both(daemon, number):
    os.kill(keeper_of(daemon), number)
    daemon.send_signal(number)


def crash(daemon):
    """Kills both processes, so that neither withdraws a key."""
    signal_both(daemon, signal.SIGKILL)
    daemon.finish(None)


def start_daemons(lab):
    """Gives alice's and bob's, once both are up. Unless bob has no address for alice, the link may be his."""
    bob = start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, state="up")
    wait_for_peer(lab.bob, state="up")
    return alice, bob


def reload(daemon, outcome="reloaded the configuration"):
    count = daemon.log().count(outcome)
    daemon.send_signal(signal.SIGHUP)
    daemon.wait_for_log(outcome, count + 1)


def status(config):
    done = run("status", "-c", config, "--json", status=None)
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["healthy"] else 1)
    return report


def metrics(port):
    page = HTTP.open(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert all(re.fullmatch(r'# (HELP|TYPE) \w+ .+|\w+(\{[^}]+\})? [\d.]+', line) for line in page.splitlines())
    return dict(line.rsplit(" ", 1) for line in page.splitlines() if not line.startswith("#"))


def ask(config, request=b"status\n", timeout=PATIENCE):
    """Over the control socket in its usual place; None if nothing answers there."""
    with contextlib.suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as control:
        control.settimeout(timeout)
        folder = os.open(Path(config).parent / "state", os.O_PATH)  # its path may be too long for a socket
        try:
            control.connect(f"/proc/self/fd/{folder}/control.sock")
        finally:
            os.close(folder)
        control.sendall(request)
        with control.makefile("rb") as answer:
            return json.load(answer)


def peer(config, name=None):
    """Tests poll this, so it starts no process where it need not."""
    return next(entry for entry in (ask(config) or status(config))["peers"] if name in (None, entry["name"]))


def wait_for_peer(config, name=None, reason="", **wanted):
    """Gives the peer's status, once it has the wanted values and its reason matches."""
    seen = []

    def check():
        seen[:] = [peer(config, name)]
        matches = all(seen[0][member] == value for member, value in wanted.items())
        return matches and re.search(reason, seen[0]["reason"] or "") and seen[0]
    return wait_until(check, lambda: f"{wanted} and {reason!r} in {seen}")


def output(config, kind, name=None):
    return next(entry for entry in peer(config, name)["outputs"] if entry["kind"] == kind)


def wait_for_stages(config, more, name=None):
    goal = peer(config, name)["stages"] + more
    wait_until(lambda: peer(config, name)["stages"] >= goal, f"{more} more stages")


def read_key(path):
    try:
        return path.read_text()
    except (FileNotFoundError, ProcessLookupError):
        return None


def key_files(lab):
    return lab.dir / "alice/keys/bob.key", lab.dir / "bob/keys/alice.key"


def common_key(paths, unlike=()):
    """Waits until both files hold one key that is not among `unlike`."""
    def check():
        first, second = map(read_key, paths)
        return first == second and first not in unlike and first
    return wait_until(check, "the same new key at both ends")


def write_script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path
