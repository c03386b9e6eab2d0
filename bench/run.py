"""Runs every benchmark, writes the figures as JSON, and prints each target beside what was measured."""
import json
import os
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import forwarding
import handshakes
import key_service
import peers
from rig import output_of
from tables import markdown
from targets import targets


def machine(build: Path) -> dict[str, Any]:
    cpu = dict(re.findall(r"(?m)^(model name|cpu family|flags)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    cache = dict(re.findall(r"(?m)^(\w+):\w+=(.*)", (build / "CMakeCache.txt").read_text()))
    if cache["MUCKLE_SANITIZE"] or cache["CMAKE_BUILD_TYPE"] == "Debug":
        sys.exit(f"{build} is a debugging build, whose times mean nothing; remove it, and run: make bench")
    return {"cpu": cpu.get("model name", platform.machine()), "family": cpu.get("cpu family"),
            "cores": len(os.sched_getaffinity(0)), "virtual": "hypervisor" in cpu.get("flags", "").split(),
            "system": platform.freedesktop_os_release()["PRETTY_NAME"],
            "compiler": output_of(cache["CMAKE_C_COMPILER"], "--version").splitlines()[0]}


def main(figures: Path, build: Path, with_aws_lc: Path | None = None) -> None:
    muckle = build / "muckle"
    builds = {"openssl": build} | ({"aws-lc": with_aws_lc} if with_aws_lc else {})
    parts: dict[str, Callable[[], Any]] = {
        "machine": lambda: machine(build),
        "handshakes": lambda: handshakes.measure(builds, 501, handshakes.OTHER_KEMS),
        "sockets": lambda: json.loads(output_of(muckle, "bench", "--json", "--sockets", "--rounds", 101)),
        "forwarding": lambda: forwarding.run(build, rounds=9, seconds=1, with_aws_lc=with_aws_lc, spare_rounds=27),
        "key_service": lambda: key_service.measure(muckle),
        "peers": lambda: peers.measure(build),
    }
    report = {}
    for number, (name, measure) in enumerate(parts.items(), 1):
        print(f"[{number}/{len(parts)}] {name}", file=sys.stderr)
        report[name] = measure()
    figures.write_text(json.dumps(report, indent=2) + "\n")
    print(f"\n{markdown(targets(report), aligned=True)}\nEvery figure is in {figures}")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit("usage: run.py JSON_FILE BUILD_FOLDER [AWS_LC_BUILD_FOLDER]")
    main(*(Path(word).resolve() for word in sys.argv[1:]))
