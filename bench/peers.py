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
from pathlib import Path
from typing import Any

import tables
import targets
from hub import Hub, Shape
from rig import Rig, Word, cpu_seconds, output_of

Figures = dict[str, Any]
COUNTS = 1000, 10000
SLICES = 12  # of the interval, in which rekeys are counted
IN_NAMESPACE = "MUCKLE_BENCH_NAMESPACE"


def stages_by_slice(hub: Hub, began: float, reload_in: int | None = None) -> list[int]:
    counts = [hub.stages()]
    for number in range(SLICES):
        if number == reload_in:
            hub.daemon.send_signal(signal.SIGHUP)
        time.sleep(max(0, began + hub.shape.rekey * (number + 1) / SLICES - time.monotonic()))
        counts.append(hub.stages())
    return [after - before for before, after in zip(counts, counts[1:])]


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


def run_on(hub: Hub, back: float) -> Figures:
    """The reload falls into the first interval, which is the busier one. The CPU time is that of the second."""
    failures = sum(peer["failures"] for peer in hub.status())
    first = stages_by_slice(hub, back, reload_in=SLICES * 2 // 3)
    cpu = cpu_seconds(hub.daemon)
    second = stages_by_slice(hub, time.monotonic())
    cpu = cpu_seconds(hub.daemon) - cpu
    peers, log, reports = hub.status(), hub.rig.log(hub.daemon), hub.watchdog.since(back)
    if "reloaded the configuration" not in log:
        sys.exit(f"the hub did not reload:\n{log[-2000:]}")
    return {
        "stages_first_interval": first,
        "stages_second_interval": second,
        "cpu_ms_per_stage": round(cpu / sum(second) * 1000, 3),
        "cpu_share": round(cpu / hub.shape.rekey, 3),
        "lapses": log.count("withdrawing") + sum(peer["lapses"] + (peer["key_age"] is None) for peer in peers)
        + (len(hub.unlike_key_files()) if hub.shape.output == "key_file" else 0),
        "failures": sum(peer["failures"] for peer in peers) - failures,
        "oldest_key_seconds": max(peer["key_age"] or 0 for peer in peers),
        "fewest_up": min(up for _, up in reports),
        "longest_watchdog_gap_seconds": round(max(b[0] - a[0] for a, b in zip(reports, reports[1:])), 2),
    }


def start(rig: Rig, build: Path, count: int, shape: Shape) -> tuple[Hub, float]:
    hub = Hub(rig, build, count, shape)
    hub.start_peers(hub.names)
    hub.start()
    return hub, hub.wait_until_up(400) - hub.began


def measure_one(build: Path, count: int, shape: Shape) -> Figures:
    with Rig() as rig:
        lone, _ = start(rig, build, 1, shape)
        base = lone.peak_bytes()
        lone.stop()
        hub, first_contact = start(rig, build, count, shape)
        peak, first_keys = hub.peak_bytes(), hub.keys_drawn()
        back, figures = crash(hub)
        figures |= run_on(hub, back)
        peak = max(peak, hub.peak_bytes())
        return {"peers": count, **dataclasses.asdict(shape), "first_contact_seconds": round(first_contact, 1),
                "first_contact_keys_each": round(first_keys / count, 4),
                **figures, "peak_mb": round(peak / 1e6, 1), "one_peer_mb": round(base / 1e6, 1),
                "kb_per_peer": round((peak - base) / count / 1000, 1)}


def can_run_wireguard() -> bool:
    return (all(map(shutil.which, ("wg", "wireguard-go", "ip", "unshare"))) and os.path.exists("/dev/net/tun")
            and subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode == 0)


def measure_with_wireguard(build: Path, *options: Word) -> list[Figures]:
    """In a process of its own, which moves into a network namespace."""
    hubs: list[Figures] = json.loads(output_of(sys.executable, "-B", __file__, build, "--output", "wireguard", "--json",
                                               *options, timeout=3600))
    return hubs


def measure(build: Path) -> list[Figures]:
    hubs = [measure_one(build, count, Shape()) for count in COUNTS]
    return hubs + measure_with_wireguard(build) if can_run_wireguard() else hubs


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
    if options.output == "wireguard" and IN_NAMESPACE not in os.environ:
        os.environ[IN_NAMESPACE] = "1"
        os.execvp("unshare", ["unshare", "--net", "--mount", "sh", "-c",
                              'mount -t tmpfs none /run && ip link set lo up && exec "$@"', "sh", *sys.orig_argv])
    shape = Shape(options.calls, options.trust, options.output, options.one_address, options.rekey)
    rows = [measure_one(options.build.resolve(), count, shape) for count in options.peers]
    if options.json:
        print(json.dumps(rows, indent=2))
        return
    for table in tables.peers({"peers": rows}), [targets.HEADING, *targets.of_hub(rows)]:
        print(tables.markdown(iter(table), aligned=True))


if __name__ == "__main__":
    main()
