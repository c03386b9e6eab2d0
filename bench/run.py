"""Runs every benchmark, writes bench.json into the build folder, and prints each target beside what was measured."""
import json
import os
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import forwarding
import key_service
from rig import output_of
from tables import markdown, targets


def machine(build: Path) -> dict[str, Any]:
    cpu = dict(re.findall(r"(?m)^(model name|cpu family|flags)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    cache = dict(re.findall(r"(?m)^(\w+):\w+=(.*)", (build / "CMakeCache.txt").read_text()))
    if cache["MUCKLE_SANITIZE"] or cache["CMAKE_BUILD_TYPE"] == "Debug":
        sys.exit(f"{build} is a debugging build, whose times mean nothing; run: make bench BUILD=build-bench")
    return {"cpu": cpu.get("model name", platform.machine()), "family": cpu.get("cpu family"),
            "cores": len(os.sched_getaffinity(0)), "virtual": "hypervisor" in cpu.get("flags", "").split(),
            "load": os.getloadavg()[0], "system": platform.freedesktop_os_release()["PRETTY_NAME"],
            "compiler": output_of(cache["CMAKE_C_COMPILER"], "--version").splitlines()[0]}


def kems(build: Path, rounds: int) -> list[dict[str, Any]]:
    """The rows of bench_kems: three times, then one ratio for HQC or three for FrodoKEM."""
    rows = re.findall(r"(?m)^(\S+) +(\w+)((?: +[\d.]+){3})((?: +[\d.]+)*)", output_of(build / "bench_kems", rounds))
    return [{"kem": kem, "path": path, "us": list(map(float, us.split())), "ratios": list(map(float, ratios.split()))}
            for kem, path, us, ratios in rows]


def main(build: Path) -> None:
    muckle = build / "muckle"
    parts: dict[str, Callable[[], Any]] = {
        "machine": lambda: machine(build),
        "handshakes": lambda: json.loads(output_of(build / "bench_handshakes")),
        "rows": lambda: json.loads(output_of(muckle, "bench", "--json", "--rounds", 101)),
        "sockets": lambda: json.loads(output_of(muckle, "bench", "--json", "--sockets", "--rounds", 101)),
        "kems": lambda: kems(build, 200),
        "forwarding": lambda: forwarding.run(build, rounds=5, seconds=2),
        "key_service": lambda: key_service.measure(muckle),
        "peers": lambda: json.loads(output_of(sys.executable, "-B", Path(__file__).with_name("peers.py"), muckle,
                                              "--json", timeout=3600)),
    }
    report = {}
    for number, (name, measure) in enumerate(parts.items(), 1):
        print(f"[{number}/{len(parts)}] {name}", file=sys.stderr)
        report[name] = measure()
    (build / "bench.json").write_text(json.dumps(report, indent=2) + "\n")
    print(f"\n{markdown(targets(report), aligned=True)}\nEvery figure is in {build / 'bench.json'}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: run.py BUILD_FOLDER")
    main(Path(sys.argv[1]).resolve())
