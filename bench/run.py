"""Runs the benchmarks, writes the figures as JSON after each part, and prints each target beside what was measured."""
import argparse
import json
import os
import platform
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import forwarding
import handshakes
import key_service
import peers
import rush
from rig import output_of
from tables import RELEASE, Report, markdown
from targets import targets

# Each gives its figures, and may then give them again with more.
Parts = dict[str, Callable[[], Iterable[Any]]]


def machine(build: Path) -> dict[str, Any]:
    cpu = dict(re.findall(r"(?m)^(model name|cpu family|flags)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    cache = dict(re.findall(r"(?m)^(\w+):\w+=(.*)", (build / "CMakeCache.txt").read_text()))
    if cache["MUCKLE_SANITIZE"] or cache["CMAKE_BUILD_TYPE"] == "Debug":
        sys.exit(f"{build} is a debugging build, whose times mean nothing; remove it, and run: make bench")
    return {"cpu": cpu.get("model name", platform.machine()), "family": cpu.get("cpu family"),
            "cores": len(os.sched_getaffinity(0)), "virtual": "hypervisor" in cpu.get("flags", "").split(),
            "system": platform.freedesktop_os_release()["PRETTY_NAME"],
            "compiler": output_of(cache["CMAKE_C_COMPILER"], "--version").splitlines()[0]}


def parts_of(build: Path, with_aws_lc: Path | None, release: Path | None) -> Parts:
    """The two kinds of hub are compared with each other, so one follows the other."""
    muckle = build / "muckle"
    builds = {"openssl": build} | ({"aws-lc": with_aws_lc} if with_aws_lc else {})
    return {
        "handshakes": lambda: [handshakes.measure(builds, handshakes.ROUNDS, handshakes.OTHER_KEMS)],
        "release_handshakes": lambda: [handshakes.against_release(muckle, release, 41) if release else {}],
        "sockets": lambda: [json.loads(output_of(muckle, "bench", "--json", "--sockets", "--rounds", 101))],
        "forwarding": lambda: [forwarding.run(build, rounds=7, seconds=1, with_aws_lc=with_aws_lc, spare_rounds=4,
                                              release=release)],
        "key_service": lambda: [key_service.measure(muckle)],
        "wireguard": lambda: [peers.measure_with_wireguard(build) if peers.can_run_wireguard() else []],
        "key_file": lambda: peers.measure_with_key_files(build, release),
        "rush": lambda: rush.measure(build),
    }


def run_parts(parts: Parts, report: Report, path: Path) -> list[str]:
    """Gives the names of those that failed. No figure of an earlier run stands in for theirs."""
    def save() -> None:
        path.write_text(json.dumps(report, indent=2) + "\n")

    failed = []
    for number, (name, measure) in enumerate(parts.items(), 1):
        print(f"[{number}/{len(parts)}] {time.strftime('%T')} {name}", file=sys.stderr)
        report.pop(name, None)
        save()
        try:
            for report[name] in measure():
                save()
        except (Exception, SystemExit):
            traceback.print_exc()
            failed.append(name)
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", type=Path, help="the JSON file")
    parser.add_argument("build", type=Path, help="the build folder")
    parser.add_argument("parts", nargs="*", help="run only these, and keep the file's figures of the others")
    parser.add_argument("--aws-lc", type=Path, metavar="FOLDER", help="a build with AWS-LC, to measure beside it")
    parser.add_argument("--release", type=Path, metavar="PROGRAM", help=f"the program of {RELEASE}")
    options = parser.parse_intermixed_args()
    build, with_aws_lc, release = (path and path.resolve() for path in (options.build, options.aws_lc, options.release))
    if release is None or not release.is_file():
        print(f"SKIPPED: the comparison with {RELEASE}, whose program scripts/build-release.sh builds", file=sys.stderr)
        release = None
    parts = parts_of(build, with_aws_lc, release)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}; choose from: {' '.join(parts)}")
    report = json.loads(options.figures.read_text()) if options.parts and options.figures.exists() else {}
    report["machine"] = machine(build)
    failed = run_parts({name: parts[name] for name in options.parts or parts}, report, options.figures)
    if missing := [name for name in parts if name not in report]:
        print(f"The targets are judged once these parts have run too: {' '.join(missing)}")
    else:
        print(f"\n{markdown(targets(report), aligned=True)}")
    print(f"The figures are in {options.figures}")
    if failed:
        sys.exit(f"Some parts failed. To run them again: make bench PARTS='{' '.join(failed)}'")


if __name__ == "__main__":
    main()
