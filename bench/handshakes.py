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
from rig import Rig, output_of

ROUNDS = 201
ROUNDS_A_TURN = 7
STAGES = ("kem_known", "kem_full", "signature_known", "signature_full", "psk")
OTHER_KEMS = ("ML-KEM-512", "ML-KEM-1024", "HQC-1", "HQC-5", "FrodoKEM-640-SHAKE", "FrodoKEM-976-SHAKE",
              "FrodoKEM-1344-SHAKE")
KEM_OPERATIONS = ("ML-KEM-768 key generation", "ML-KEM-768 encapsulation", "ML-KEM-768 decapsulation",
                  "X25519 key generation", "X25519 derivation")
OPERATIONS = (*KEM_OPERATIONS, "ML-DSA-87 verification", "Ed25519 verification")


class Program:
    """One of those that contender.h describes."""

    def __init__(self, stack: ExitStack, *command: Path | str) -> None:
        self.process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                                            text=True, bufsize=1))
        os.sched_setaffinity(self.process.pid, {max(os.sched_getaffinity(0))})
        self.library = self.line()

    def line(self) -> str:
        assert self.process.stdout is not None
        return self.process.stdout.readline().strip() or sys.exit(f"{self.process.args!r} ended early")

    def run(self, name: str) -> tuple[float, int]:
        print(name, 1, file=self.process.stdin)
        cpu_us, count = self.line().split()
        return float(cpu_us), int(count)


def summary(runs: list[tuple[float, int]]) -> dict[str, float]:
    return {"cpu_us": statistics.median(cpu_us for cpu_us, _ in runs), "count": runs[-1][1]}


def measure(builds: dict[str, Path], rounds: int, other_kems: tuple[str, ...] = ()) -> dict[str, Any]:
    """The other KEMs run in the first build alone."""
    first = next(iter(builds))
    with Rig() as rig, ExitStack() as stack:
        chains = {"tls_ml_dsa": make_ml_dsa_chains(builds[first] / "muckle", rig.folder / "ml-dsa"),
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
        for kem in other_kems:
            stages = Program(stack, builds[first] / "bench_stages", kem)
            turns |= {(first, f"{name} {kem}"): (stages, name) for name in ("kem_known", "kem_full")}
        runs = [[program.run(name) for program, name in turns.values()] for _ in range(rounds)]
    for (build, name), own in zip(turns, zip(*runs)):
        report[build][name] = summary(list(own))
    return report


def against_release(muckle: Path, release: Path, turns: int) -> dict[str, dict[str, float]]:
    """Each program's own `muckle bench`. The ratio is the median of those of each turn."""
    def times(program: Path) -> dict[str, float]:
        rows = json.loads(output_of("taskset", "--cpu-list", max(os.sched_getaffinity(0)), program, "bench", "--json",
                                    "--kem", "ML-KEM-768", "--rounds", ROUNDS_A_TURN))
        return {f"{row['mode']}_{row['certs']}": row["cpu_us"] for row in rows}

    ours, theirs = zip(*((times(muckle), times(release)) for _ in range(turns)))
    return {name: {"ours": statistics.median(turn[name] for turn in ours),
                   "release": statistics.median(turn[name] for turn in theirs),
                   "ratio": statistics.median(a[name] / b[name] for a, b in zip(ours, theirs))} for name in ours[0]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("builds", type=Path, nargs="+", metavar="BUILD_FOLDER")
    parser.add_argument("--rounds", type=int, default=ROUNDS, choices=range(1, 10001), metavar="N")
    options = parser.parse_args()
    print(json.dumps(measure({str(build): build.resolve() for build in options.builds}, options.rounds), indent=2))
