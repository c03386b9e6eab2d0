"""One hub with thousands of peers: a first contact, a kill -9, a reload, and a whole interval of rekeys."""
import argparse
import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tables
import targets
from hub import PEERS_A_PROCESS, Hub, Shape
from rig import Rig, Word, cpu_seconds, output_of

Figures = dict[str, Any]
COUNTS = 1000, 10000
SLICES = 12  # of the interval, in which rekeys are counted
CHECKED = "every peer has been checked anew"
IN_NAMESPACE = "MUCKLE_BENCH_NAMESPACE"


def stages_by_slice(hub: Hub, began: float, reload_in: int | None = None) -> list[int]:
    counts = [hub.stages()]
    for number in range(SLICES):
        if number == reload_in:
            hub.daemon.send_signal(signal.SIGHUP)
        time.sleep(max(0, began + hub.shape.rekey * (number + 1) / SLICES - time.monotonic()))
        counts.append(hub.stages())
    return [after - before for before, after in zip(counts, counts[1:])]


def first_contact(hub: Hub) -> Figures:
    """Starts the hub and all its peers at once."""
    hub.start_peers(hub.names)
    hub.start()
    return {"first_contact_seconds": round(hub.wait_until_up(400) - hub.began, 1),
            "first_contact_keys_each": round(hub.keys_drawn() / hub.count, 4)}


def crash(hub: Hub) -> tuple[float, Figures]:
    """Does what systemd does. Gives the moment at which all were back."""
    keys, killed = hub.keys_drawn(), time.monotonic()
    hub.daemon.kill()
    hub.daemon.wait()
    output_of(hub.muckle, "withdraw", "-c", hub.config)
    time.sleep(hub.shape.restart)
    hub.start()
    back = hub.wait_until_up()
    return back, {"back_seconds": round(back - killed, 1),
                  "back_keys_each": round((hub.keys_drawn() - keys) / hub.count, 4)}


class Meter:
    """The hub's CPU time from now on. Its peers do the same work whatever the hub's output is, so theirs is a
    yardstick, by which times from different minutes can be compared on a host whose speed changes."""

    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.before = self.totals()

    def totals(self) -> tuple[float, float, float, int]:
        hub = self.hub
        return time.monotonic(), cpu_seconds(hub.daemon), sum(map(cpu_seconds, hub.peers)), hub.stages()

    def read(self) -> Figures:
        # An interval begins when a stage ends, so the rekeys of a few peers can all miss a window of that length.
        self.hub.rig.wait_for(self.hub.daemon, "a stage", lambda: self.hub.stages() > self.before[-1])
        seconds, cpu, peers_cpu, stages = (now - then for now, then in zip(self.totals(), self.before))
        return {"stages": stages, "cpu_ms_per_stage": round(cpu / stages * 1000, 3),
                "cpu_share": round(cpu / seconds, 3),
                "cpu_over_peers": round(cpu / peers_cpu, 4) if peers_cpu else None}


def run_on(hub: Hub, back: float) -> Figures:
    """The reload falls into the first interval, which is the busier one. The CPU time is that of the second."""
    failures = sum(peer["failures"] for peer in hub.status())
    first = stages_by_slice(hub, back, reload_in=SLICES * 2 // 3)
    meter = Meter(hub)
    second = stages_by_slice(hub, time.monotonic())
    cpu = meter.read()
    peers, log, reports = hub.status(), hub.rig.log(hub.daemon), hub.watchdog.since(back)
    if "reloaded the configuration" not in log:
        sys.exit(f"the hub did not reload:\n{log[-2000:]}")
    return {
        "stages_first_interval": first,
        "stages_second_interval": second,
        **cpu,
        "lapses": log.count("withdrawing") + sum(peer["lapses"] + (peer["key_age"] is None) for peer in peers)
        + (len(hub.unlike_key_files()) if hub.shape.output == "key_file" else 0),
        "failures": sum(peer["failures"] for peer in peers) - failures,
        "oldest_key_seconds": max(peer["key_age"] or 0 for peer in peers),
        "fewest_up": min(up for _, up in reports),
        "longest_watchdog_gap_seconds": round(max(b[0] - a[0] for a, b in zip(reports, reports[1:])), 2),
    }


def without_fence(hub: Hub) -> Figures:
    """The same hub for a third of an interval, after a reload that turns the fence off."""
    checks = hub.rig.log(hub.daemon).count(CHECKED)
    hub.config.write_text(hub.config.read_text().replace("wireguard_interface", "fence = no\nwireguard_interface"))
    output_of(hub.muckle, "reload", "-c", hub.config)
    # The reload checks every peer anew, which is no part of either figure.
    hub.rig.wait_for(hub.daemon, "the check after the reload",
                     lambda: checks < hub.rig.log(hub.daemon).count(CHECKED), 300, pause=1)
    if output_of("nft", "list", "tables"):
        sys.exit("the hub has kept its fence")
    meter = Meter(hub)
    time.sleep(hub.shape.rekey / 3)
    return meter.read()


def lone_bytes(rig: Rig, build: Path, shape: Shape, program: Path | None = None) -> int:
    """The memory of a daemon with one peer."""
    hub = Hub(rig, build, 1, shape)
    hub.start_peers(hub.names)
    hub.start(program)
    hub.wait_until_up()
    peak = hub.peak_bytes()
    hub.stop()
    # A fence outlasts its daemon, and the next hub has the same interface.
    if shape.output == "wireguard":
        output_of(hub.muckle, "fence", "release", "--all", "-c", hub.config)
    return peak


def memory(peak: int, lone: int, count: int) -> Figures:
    return {"peak_mb": round(peak / 1e6, 1), "one_peer_mb": round(lone / 1e6, 1),
            "kb_per_peer": round((peak - lone) / count / 1000, 1)}


def command(build: Path, shape: Shape, count: int) -> list[Word]:
    return [sys.executable, "-B", __file__, build, "--json", "--calls", shape.calls, "--trust", shape.trust, "--output",
            shape.output, "--rekey", str(shape.rekey), *["--one-address"] * shape.one_address, "--peers", count]


def measure_hubs(rig: Rig, build: Path, counts: Sequence[int], shape: Shape) -> list[Figures]:
    """The smaller hubs in `counts` start once the last is back, each in a process of its own, so that all wait out
    their intervals together and meet the same machine."""
    *smaller, count = counts
    lone, hub = lone_bytes(rig, build, shape), Hub(rig, build, count, shape)
    figures: Figures = {"peers": count, **dataclasses.asdict(shape), **first_contact(hub)}
    peak = hub.peak_bytes()
    back, recovery = crash(hub)
    others = [rig.start(*command(build, shape, each)) for each in smaller]
    figures |= recovery | run_on(hub, back) | memory(max(peak, hub.peak_bytes()), lone, count)
    if shape.output == "wireguard" and smaller:
        figures["without_fence"] = without_fence(hub)
    for other in others:
        if other.wait() != 0:
            sys.exit(rig.log(other))
    return [*(json.loads(rig.log(other))[0] for other in others), figures]


def start_in_shares(hub: Hub, program: Path) -> None:
    """Lets the peers in by the process. The release does not pace a rush well, and only its later stages are timed."""
    shares = hub.start_peers(hub.names)
    for share in shares:
        share.send_signal(signal.SIGSTOP)
    try:
        hub.start(program)
        for number, share in enumerate(shares, 1):
            share.send_signal(signal.SIGCONT)
            hub.wait_until_up(600, min(hub.count, number * PEERS_A_PROCESS))
    finally:
        for share in shares:
            share.send_signal(signal.SIGCONT)


def measure_release(rig: Rig, build: Path, release: Path, count: int, shape: Shape,
                    intervals: float = 1 / 2) -> Figures:
    """A hub like ours with the release's program, timed once its rekeys lie evenly. Two cores do not carry both hubs
    and their peers at once, so the two are compared by Meter's yardstick."""
    lone, hub = lone_bytes(rig, build, shape, release), Hub(rig, build, count, shape)
    start_in_shares(hub, release)
    time.sleep(shape.rekey)
    began, meter = time.monotonic(), Meter(hub)
    time.sleep(shape.rekey * intervals)
    figures = meter.read()
    if min((up for _, up in hub.watchdog.since(began)), default=0) < 0.99 * count:
        sys.exit(f"the release's hub did not keep its peers keyed:\n{rig.log(hub.daemon)[-2000:]}")
    return figures | memory(hub.peak_bytes(), lone, count)


def can_run_wireguard() -> bool:
    return (all(map(shutil.which, ("wg", "wireguard-go", "ip", "nft", "unshare"))) and os.path.exists("/dev/net/tun")
            and subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode == 0)


def measure_with_wireguard(build: Path, *options: Word) -> list[Figures]:
    """In a process of its own, which moves into a network namespace."""
    hubs: list[Figures] = json.loads(output_of(sys.executable, "-B", __file__, build, "--output", "wireguard", "--json",
                                               *options, timeout=3600))
    return hubs


def measure_with_key_files(build: Path, release: Path | None) -> Iterator[list[Figures]]:
    """Gives our own figures first, so that they are kept if the comparison fails."""
    with Rig() as rig:
        hubs = measure_hubs(rig, build, COUNTS, Shape())
    yield hubs
    if release is not None:
        with Rig() as rig:
            hubs[-1]["release"] = measure_release(rig, build, release, COUNTS[-1], Shape())
        yield hubs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="the folder with muckle and bench_spokes")
    parser.add_argument("--peers", type=int, nargs="+", default=COUNTS, help="the numbers of peers to try")
    parser.add_argument("--calls", choices=["peers", "hub", "both"], default=Shape.calls, help="who calls")
    parser.add_argument("--trust", choices=["ca", "roots"], default=Shape.trust, help="one CA, or a root for each peer")
    parser.add_argument("--output", choices=["key_file", "wireguard"], default=Shape.output,
                        help="the hub's; WireGuard takes root")
    parser.add_argument("--one-address", action="store_true", help="all the peers call from one address")
    parser.add_argument("--rekey", type=float, default=Shape.rekey, help="in seconds")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    # The variable is taken out, so that each smaller hub makes a namespace of its own.
    if options.output == "wireguard" and not os.environ.pop(IN_NAMESPACE, None):
        os.environ[IN_NAMESPACE] = "1"
        os.execvp("unshare", ["unshare", "--net", "--mount", "sh", "-c",
                              'mount -t tmpfs none /run && ip link set lo up && exec "$@"', "sh", *sys.orig_argv])
    shape = Shape(options.calls, options.trust, options.output, options.one_address, options.rekey)
    with Rig() as rig:
        rows = measure_hubs(rig, options.build.resolve(), sorted(options.peers), shape)
    if options.json:
        print(json.dumps(rows, indent=2))
        return
    for table in tables.peers({"key_file": rows, "wireguard": []}), [targets.HEADING, *targets.of_hub(rows)]:
        print(tables.markdown(iter(table), aligned=True))


if __name__ == "__main__":
    main()
