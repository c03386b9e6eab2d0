"""Running programs for a benchmark: in a scratch folder, on free loopback ports, and ended afterwards."""
import contextlib
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

Word = str | int | Path
Process = subprocess.Popen[bytes]
PATIENCE = 60  # seconds


def output_of(*command: Word, timeout: float = 600) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=timeout)
    if done.returncode != 0:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr or done.stdout}")
    return done.stdout


def is_listening(port: int) -> bool:
    """Asks the kernel, so that the server sees no connection."""
    return re.search(rf":{port:04X} 0+:0000 0A ", Path("/proc/net/tcp").read_text()) is not None


def wireguard_go_is_listening(pid: int) -> bool:
    """Asks the kernel, since `wg` deletes a socket that does not listen yet."""
    return re.search(r" 00010000 .*/wireguard/wg0\.sock", Path(f"/proc/{pid}/net/unix").read_text()) is not None


def files_of(process: Process, name: str) -> list[str]:
    """This file in /proc, of the process and of each child that runs, such as a daemon's keeper."""
    texts = []
    for pid in process.pid, *Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            texts.append(Path(f"/proc/{pid}/{name}").read_text())
    return texts


def cpu_seconds(process: Process) -> float:
    """In user and kernel mode, of all its threads and its children."""
    ticks = [int(field) for stat in files_of(process, "stat") for field in stat.rpartition(")")[2].split()[11:15]]
    return sum(ticks) / os.sysconf("SC_CLK_TCK")


def sizes_of(process: Process, name: str, field: str) -> list[int]:
    return [1024 * int(size) for size in re.findall(rf"(?m)^{field}:\s+(\d+)", "".join(files_of(process, name)))]


def memory_bytes(process: Process, field: str) -> int:
    """Of it and its forked children, with the pages that they share counted once.

    A daemon shows only root which of its anonymous pages are shared, so for other users those count twice."""
    mapped = sizes_of(process, "status", "RssFile")
    twice = sum(mapped) - max(mapped)
    with contextlib.suppress(PermissionError):
        if shares := sizes_of(process, "smaps_rollup", "Pss_Anon"):
            twice += sum(sizes_of(process, "smaps_rollup", "Anonymous")) - sum(shares)
    return sum(sizes_of(process, "status", field)) - twice


def stolen_seconds() -> float:
    """For how long each core has waited for a virtual machine's host, on average."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


class Rig:
    def __enter__(self) -> "Rig":
        self.cleanups = contextlib.ExitStack()
        self.folder = Path(self.cleanups.enter_context(tempfile.TemporaryDirectory(prefix="muckle-bench-")))
        self.logs: dict[Process, Path] = {}
        self.claims: list[socket.socket] = []
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        return self

    def __exit__(self, *failure: object) -> None:
        for process in reversed(self.logs):
            self.stop(process)
        for claim in self.claims:
            claim.close()
        self.cleanups.close()

    def ports(self) -> int:
        """The first of ten free ports. Holding its UDP twin keeps other benchmarks and the tests off them."""
        for first in random.sample(range(12000, 32000, 10), 200):
            self.claims.append(socket.socket(type=socket.SOCK_DGRAM))
            try:
                self.claims[-1].bind(("127.0.0.1", first))
                for port in range(first, first + 10):
                    socket.create_server(("127.0.0.1", port)).close()
            except OSError:
                continue
            return first
        sys.exit("there are no ten free ports on loopback")

    def start(self, *command: Word, port: int | None = None, lines: Iterable[Word] = (),
              env: dict[str, str] | None = None) -> Process:
        """Waits until it listens on the port, if one is given. `lines` are its standard input."""
        path = self.folder / f"{len(self.logs)}.log"
        (given := path.with_suffix(".in")).write_text("".join(f"{line}\n" for line in lines))
        with path.open("wb") as log, given.open("rb") as stdin:
            process = subprocess.Popen(list(map(str, command)), stdin=stdin, stdout=log, stderr=log, env=env)
        self.logs[process] = path
        if port is not None:
            self.wait_for(process, f"port {port}", lambda: is_listening(port or 0))
        return process

    def log(self, process: Process) -> str:
        return self.logs[process].read_text(errors="replace")

    def wait_for(self, process: Process, what: str, condition: Callable[[], object], timeout: float = PATIENCE,
                 pause: float = 0.02) -> None:
        deadline = time.monotonic() + timeout
        while not condition():
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"waited in vain for {what} from {process.args!r}:\n{self.log(process)[-2000:]}")
            time.sleep(pause)

    @staticmethod
    def stop(process: Process) -> None:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
