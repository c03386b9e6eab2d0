"""One daemon, keeping many peers keyed. Each peer is a real daemon too, and all keys come from the simulator."""
import argparse
import json
import re
import time
from pathlib import Path

from rig import Process, Rig, cpu_seconds, output_of

BATCH = 10  # peers that start together; a thousand processes starting at once would leave the hub no processor
SECONDS_PER_PEER = 0.04  # of the rekey interval: all the peers and their KME share this machine with the hub


def peak_megabytes(process: Process) -> float:
    found = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[0]) * 1024 / 1e6


def measure(muckle: Path, peers: int) -> dict[str, float]:
    with Rig() as rig:
        port, lab, interval = rig.ports(), rig.folder / "lab", max(2.0, peers * SECONDS_PER_PEER)
        output_of(muckle, "lab", lab, "--port", port, "--nodes", peers + 1, "--rekey", f"{interval:.1f}")
        rig.start(muckle, "kme", "-c", lab / "kme.conf", port=port + 5)
        # As with the other peers, the hub only waits for alice's call.
        hub_config = lab / "bob/muckle.conf"
        hub_config.write_text(re.sub(r"(?m)^address = .*\n", "", hub_config.read_text()))
        hub = rig.start(muckle, "daemon", "-c", hub_config, port=port)

        def keyed() -> list[str]:
            time.sleep(0.1)
            return re.findall(r"(\S+): link stage .* both ends have the key", rig.log(hub))

        began, idle = time.monotonic(), peak_megabytes(hub)
        configs = [config for config in lab.glob("*/muckle.conf") if config != hub_config]
        for count, config in enumerate(configs, 1):
            rig.start(muckle, "daemon", "-c", config)
            if count % BATCH == 0 or count == peers:
                rig.wait_for(hub, f"{count} peers with a key", lambda: len(set(keyed())) == count)
        all_keyed = time.monotonic() - began

        stages, cpu = len(keyed()), cpu_seconds(hub)
        rig.wait_for(hub, "a round of rekeys", lambda: len(keyed()) >= stages + peers, timeout=60 + interval)
        stages, cpu = len(keyed()) - stages, cpu_seconds(hub) - cpu
        # This fails unless every peer is up.
        status = json.loads(output_of(muckle, "status", "-c", hub_config, "--json"))
        return {
            "peers": peers,
            "rekey_seconds": interval,
            "all_keyed_seconds": round(all_keyed, 1),
            "cpu_seconds_per_round": round(cpu / stages * peers, 3),
            "cpu_ms_per_stage": round(cpu / stages * 1000, 2),
            "oldest_key_seconds": max(peer["key_age"] for peer in status["peers"]),
            "failures": sum(peer["failures"] for peer in status["peers"]),
            "start_mb": round(idle, 1),
            "peak_mb": round(peak_megabytes(hub), 1),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("muckle", type=Path, help="the program")
    parser.add_argument("--peers", type=int, nargs="+", default=[100, 300, 1000], help="the numbers of peers to try")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rows = [measure(options.muckle.resolve(), peers) for peers in options.peers]
    if options.json:
        print(json.dumps(rows, indent=2))
        return
    for name in rows[0]:
        print(f"{name:<24}" + "".join(f"{row[name]:>10}" for row in rows))


if __name__ == "__main__":
    main()
