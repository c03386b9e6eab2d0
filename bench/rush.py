"""What a rush costs in QKD keys: all of a hub's peers make their first contact at once."""
import argparse
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import tables
import targets
from hub import Hub, Shape
from peers import Figures, first_contact
from rig import Rig

RUSHES = (10000, False), (1000, True)  # how many peers, and whether they share one address
RUNS = 3
REKEY = 3600  # so that no rekey is counted


def one_run(build: Path, count: int, one_address: bool) -> Figures:
    with Rig() as rig:
        return first_contact(Hub(rig, build, count, Shape(one_address=one_address, rekey=REKEY)))


def measure(build: Path, rushes: Sequence[tuple[int, bool]] = RUSHES, runs: int = RUNS) -> Iterator[list[Figures]]:
    """Gives all the figures so far, after each run."""
    rows: list[Figures] = []
    for count, one_address in rushes:
        rows.append({"peers": count, "one_address": one_address, "runs": []})
        for _ in range(runs):
            rows[-1]["runs"].append(one_run(build, count, one_address))
            yield rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="the folder with muckle and bench_spokes")
    parser.add_argument("--peers", type=int, help="only one rush, of so many")
    parser.add_argument("--one-address", action="store_true", help="they all connect from one address")
    parser.add_argument("--runs", type=int, default=RUNS)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rushes = [(options.peers, options.one_address)] if options.peers else RUSHES
    *_, rows = measure(options.build.resolve(), rushes, options.runs)
    if options.json:
        print(json.dumps(rows, indent=2))
        return
    for table in tables.rush({"rush": rows}), [targets.HEADING, *targets.of_rushes(rows)]:
        print(tables.markdown(iter(table), aligned=True))


if __name__ == "__main__":
    main()
