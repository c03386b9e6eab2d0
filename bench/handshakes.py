"""Times our stages, their public-key operations and TLS 1.3, for each build that is named. Writes JSON.

All run on one core and take turns, so a change of clock speed or load meets both sides of each ratio.
"""
import argparse
import json
import os
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from chains import make_classical_chains, make_ml_dsa_chains
from rig import Rig

STAGES = ("kem_known", "kem_full", "signature_known", "signature_full", "psk")
# How often a Muckle# stage needs each, with a known peer and at first contact. It has one ephemeral and two long-term
# exchanges, and an X25519 encapsulation makes a key and derives. At first contact each end verifies two certificates.
OPERATIONS = {
    "ML-KEM-768 key generation": (1, 1),
    "ML-KEM-768 encapsulation": (3, 3),
    "ML-KEM-768 decapsulation": (3, 3),
    "X25519 key generation": (4, 4),
    "X25519 derivation": (6, 6),
    "ML-DSA-87 verification": (0, 4),
    "Ed25519 verification": (0, 4),
}


class Program:
    """One of those that contender.h describes."""

    def __init__(self, stack: ExitStack, *command: Path) -> None:
        self.process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                                            text=True, bufsize=1))
        os.sched_setaffinity(self.process.pid, {max(os.sched_getaffinity(0))})
        self.library = self.line()

    def line(self) -> str:
        assert self.process.stdout is not None
        return self.process.stdout.readline().strip() or sys.exit(f"{self.process.args!r} ended early")

    def run(self, name: str) -> tuple[float, int]:
        print(name, 1, file=self.process.stdin)
        cpu_us, sent = self.line().split()
        return float(cpu_us), int(sent)


def summary(runs: list[tuple[float, int]]) -> dict[str, float]:
    return {"cpu_us": statistics.median(cpu_us for cpu_us, _ in runs), "bytes": runs[-1][1]}


def measure(builds: dict[str, Path], rounds: int) -> dict[str, Any]:
    with Rig() as rig, ExitStack() as stack:
        chains = {"tls_ml_dsa": make_ml_dsa_chains(next(iter(builds.values())) / "muckle", rig.folder / "ml-dsa"),
                  "tls_ed25519": make_classical_chains(rig.folder / "ed25519", "ed25519")}
        report: dict[str, Any] = {}
        turns: dict[tuple[str, str], tuple[Program, str]] = {}
        for build, folder in builds.items():
            stages, operations = Program(stack, folder / "bench_stages"), Program(stack, folder / "bench_operations")
            tls = {name: Program(stack, folder / "bench_tls", credentials) for name, credentials in chains.items()}
            report[build] = {"library": stages.library, "tls_library": tls["tls_ml_dsa"].library}
            turns |= {(build, name): (stages, name) for name in STAGES}
            turns |= {(build, name): (program, "tls") for name, program in tls.items()}
            turns |= {(build, name): (operations, name) for name in OPERATIONS}
        runs = [[program.run(name) for program, name in turns.values()] for _ in range(rounds)]
    for (build, name), own in zip(turns, zip(*runs)):
        report[build][name] = summary(list(own))
    for figures in report.values():
        for column, stage in enumerate(("kem_known", "kem_full")):
            figures[stage]["operations_us"] = sum(counts[column] * figures[name]["cpu_us"]
                                                  for name, counts in OPERATIONS.items())
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("builds", type=Path, nargs="+", metavar="BUILD_FOLDER")
    parser.add_argument("--rounds", type=int, default=501, choices=range(1, 10001), metavar="N")
    options = parser.parse_args()
    print(json.dumps(measure({str(build): build.resolve() for build in options.builds}, options.rounds), indent=2))
