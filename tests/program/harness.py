"""Running muckle from tests: to its end, in the background, and as a lab."""
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

SOURCE = Path(os.environ.get("MUCKLE_SOURCE", Path(__file__).resolve().parents[2]))
BUILD = Path(os.environ.get("MUCKLE_BUILD", SOURCE / "build"))
VECTORS = Path(os.environ.get("MUCKLE_VECTORS", SOURCE.parent / "shared"))
MUCKLE = BUILD / "muckle"
DEPS = Path(os.environ.get("MUCKLE_DEPS", SOURCE / "build/deps"))
RELEASE = DEPS / "release/muckle"
CRYPTO = os.environ.get("MUCKLE_CRYPTO", "openssl")
SANITIZED = bool(os.environ.get("MUCKLE_SANITIZE"))
SETPRIV = shutil.which("setpriv")
PATIENCE = 120 if SANITIZED else 60  # seconds; only a failing test waits this long


def powerless(args, prefix, options):
    """Takes from a command in this machine's own network namespace the right to build a fence there."""
    fences = args and str(args[0]) in ("daemon", "fence", "peer", "withdraw")
    could = os.geteuid() == 0 and "user" not in options and not {"--net", "netns"} & set(prefix)
    return (SETPRIV, "--bounding-set=-net_admin") if fences and could else ()


def assert_no_report(stderr):
    assert not re.search(r"(ERROR|WARNING|SUMMARY): \w+Sanitizer|: runtime error: ", stderr), stderr


def run(*args, status=0, input=None, timeout=PATIENCE, **options):
    """Asserts the exit status unless that is None. stderr is text; so is stdout, unless input is bytes."""
    binary = isinstance(input, bytes)
    if "stdin" not in options:
        options["input"] = input if binary else (input or "").encode()
    options.setdefault("stdout", subprocess.PIPE)
    command = [*powerless(args, (), options), MUCKLE, *map(str, args)]
    done = subprocess.run(command, stderr=subprocess.PIPE, timeout=timeout, **options)
    done.stderr = done.stderr.decode(errors="replace")
    if not binary and done.stdout is not None:
        done.stdout = done.stdout.decode(errors="replace")
    assert_no_report(done.stderr)
    assert status is None or done.returncode == status, f"exit status {done.returncode}: {done.stderr}"
    return done


def every_help(*words):
    text = run(*words, "--help").stdout
    yield words, text
    for command in commands_in(text):
        yield from every_help(*words, command)


def commands_in(text):
    return re.findall(r"^  (\S+)", text.partition("\nCommands:\n")[2].partition("\n\n")[0], re.M)


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """Gives the first true value of condition(). `what` may be a function, called on failure."""
    deadline, pause = time.monotonic() + timeout, 0.02
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(pause)
        pause = min(pause * 1.2, 0.1)
    return value


def is_listening(port, pid="self"):
    """Asks the kernel, so that the server sees no connection. `pid` chooses the network namespace."""
    tables = [Path(f"/proc/{pid}/net/{name}") for name in ("tcp", "tcp6")]
    return any(re.search(rf":{port:04X} 0+:0000 0A ", table.read_text()) for table in tables if table.exists())


class Ports:
    """Blocks of ten ports below the kernel's ephemeral range. Holding a block's first UDP port reserves it."""

    def __enter__(self):
        self.held = []
        return self

    def __exit__(self, *failure):
        for claim in self.held:
            claim.close()

    def take(self):
        for first in random.sample(range(12000, 32000, 10), 200):
            claim = socket.socket(type=socket.SOCK_DGRAM)
            try:
                claim.bind(("127.0.0.1", first))
                for port in range(first, first + 10):
                    with socket.socket() as probe:
                        probe.bind(("127.0.0.1", port))
            except OSError:
                claim.close()
                continue
            self.held.append(claim)
            return first
        raise AssertionError("no free ports")


class Process(subprocess.Popen):
    """Its stderr goes to a file, and so does its stdout unless the caller says otherwise."""

    def __init__(self, command, stem, **options):
        self.log_path, self.output_path = stem.with_suffix(".log"), stem.with_suffix(".out")
        with open(self.log_path, "wb") as log, open(self.output_path, "wb") as output:
            super().__init__(command, **{"stdin": subprocess.DEVNULL, "stdout": output, "stderr": log, **options})

    def log(self):
        return self.log_path.read_text(errors="replace")

    def output(self):
        return self.output_path.read_bytes()

    def wait_for(self, condition, what, timeout=PATIENCE):
        """Like wait_until, but fails as soon as the process has ended."""
        def check():
            ended = self.poll() is not None
            value = condition()
            assert value or not ended, f"ended with {self.returncode} before {what}:\n{self.log()}"
            return value
        return wait_until(check, lambda: f"{what}:\n{self.log()}", timeout)

    def wait_for_log(self, pattern, count=1, timeout=PATIENCE):
        self.wait_for(lambda: len(re.findall(pattern, self.log())) >= count, repr(pattern), timeout)
        return self

    def wait_for_port(self, port):
        self.wait_for(lambda: self.poll() is None and is_listening(port, self.pid), f"port {port}")
        return self

    def finish(self, status=0, timeout=PATIENCE):
        """Waits for the end, and asserts the exit status unless that is None."""
        wait_until(lambda: self.poll() is not None, lambda: f"the end:\n{self.log()}", timeout)
        assert_no_report(self.log())
        assert status is None or self.returncode == status, f"exit status {self.returncode}:\n{self.log()}"
        return self

    def stop(self, how=signal.SIGTERM, status=None):
        self.send_signal(how)
        return self.finish(status)


def remove_shared_memory(creators):
    """A daemon that stops with waiting keys leaves them to a next start, which never comes."""
    table = Path("/proc/sysvipc/shm")
    for row in map(str.split, table.read_text().splitlines()[1:] if table.exists() else []):
        if int(row[4]) in creators:
            subprocess.run(["ipcrm", "-m", row[1]])


class Processes:
    """Ends all that it started, and fails the test on a sanitizer's report."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def __enter__(self):
        return self

    def start(self, *args, program=MUCKLE, prefix=(), **options):
        command = [str(word) for word in (*powerless(args, prefix, options), *prefix, program, *args)]
        self.started.append(Process(command, self.folder / f"process-{len(self.started)}", **options))
        return self.started[-1]

    def __exit__(self, *failure):
        for process in reversed(self.started):
            process.terminate()
            process.send_signal(signal.SIGCONT)
        for process in self.started:
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        remove_shared_memory({process.pid for process in self.started})
        for process in self.started:
            print(f"--- {' '.join(process.args)}\n{process.log()[-4000:]}")
        for process in self.started:
            assert_no_report(process.log())


def configure(path, section, **settings):
    """Sets settings in one section of an INI file, adding the section if need be. None removes a setting."""
    lines = path.read_text().splitlines()
    if f"[{section}]" not in lines:
        lines += ["", f"[{section}]"]
    start = lines.index(f"[{section}]") + 1
    end = next((i for i in range(start, len(lines)) if lines[i].startswith("[")), len(lines))
    kept = [line for line in lines[start:end] if line.split("=")[0].strip() not in settings]
    lines[start:end] = [f"{name} = {value}" for name, value in settings.items() if value is not None] + kept
    path.write_text("\n".join(lines) + "\n")


class Lab:
    """What `muckle lab` wrote. bob listens on `port`, alice on the next, and their KMEs on the two after that."""

    def __init__(self, folder, port, spawn, flags=()):
        self.dir, self.port, self.spawn = folder, port, spawn
        self.alice, self.bob = folder / "alice/muckle.conf", folder / "bob/muckle.conf"
        self.kme, self.root = folder / "kme.conf", folder / "root.pem"
        self.printed = run("lab", folder, "--port", port, *flags)

    def start_kme(self):
        process = self.spawn("kme", "-c", self.kme)
        for node in self.alice, self.bob:
            for port in re.findall(r"^url = \S+:(\d+)", node.read_text(), re.M):
                if re.search(rf":{port}\b", self.kme.read_text()):
                    process.wait_for_port(int(port))
        return process
