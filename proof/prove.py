#!/usr/bin/env python3
"""Runs the ProVerif and SPIN models, compares every result with the expected one, and prints the table."""
import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from claims import ATTACK, CELLS, PROVED, REACHED, Cell
from spin.check import results as spin_results

MODEL = Path(__file__).resolve().parent / "proverif"
SPIN = "spin"
TIMEOUT_S = 1800
GARBAGE_COLLECTOR = {"OCAMLRUNPARAM": "s=4M,o=400"}  # trades memory for time
NOT_RUN = 77  # the exit status if nothing was wrong, but a tool was missing


class Row(NamedTuple):
    cell: str
    claim: str
    expected: str
    found: str


def model_of(cell: Cell) -> str:
    """The whole input of one run. Queries in one declaration share the saturation, which is most of the work."""
    kept = " || ".join(f"k = {kind}" for kind in cell.kept)
    runs = " || ".join(f"m = {mode}" for mode in cell.modes)
    queries = ";\n".join(f"  {query}" for claim in cell.claims for query in claim.queries)
    parts = [(MODEL / name).read_text()
             for name in ("primitives.pvl", "sources.pvl", "schedule.pvl", "stage.pvl", cell.main)]
    parts.insert(1, f"letfun kept(k: kind) = {kept}.\nletfun runs(m: mode) = {runs}.\n\n"
                    f"query {cell.variables};\n{queries}.\n")
    text = "\n".join(parts)
    for right, wrong in cell.edits:
        if text.count(right) != 1:
            sys.exit(f"{cell.name}: the model has '{right}' {text.count(right)} times; repair claims.py")
        text = text.replace(right, wrong)
    return text


def verdicts(output: str) -> list[str]:
    """One for each query. "false" means that ProVerif has rebuilt a trace; a remark on a result starts with "(" """
    return re.findall(r"^RESULT (?!\().* (is true|is false|cannot be proved)\.$", output, re.MULTILINE)


def judge(cell: Cell, output: str) -> Iterator[Row]:
    results = verdicts(output)
    complete = len(results) == sum(len(claim.queries) for claim in cell.claims)
    for claim in cell.claims:
        words = {"is true": "unreachable" if claim.expected == REACHED else PROVED,
                 "is false": REACHED if claim.expected == REACHED else ATTACK, "cannot be proved": "undecided"}
        found = [words[results.pop(0)] if complete else "no result" for _ in claim.queries]
        wrong = [f"{word} (query {n})" for n, word in enumerate(found, 1) if word != claim.expected]
        yield Row(cell.name, claim.text, claim.expected, ", ".join(wrong) or claim.expected)


def prove(cell: Cell) -> Iterator[Row]:
    with tempfile.NamedTemporaryFile("w", suffix=".pv") as file:
        file.write(model_of(cell))
        file.flush()
        try:
            done = subprocess.run(["proverif", file.name], capture_output=True, text=True, errors="replace",
                                  timeout=TIMEOUT_S, env=GARBAGE_COLLECTOR | dict(os.environ))
        except subprocess.TimeoutExpired:
            print(f"{cell.name}: ProVerif was stopped after {TIMEOUT_S} s", file=sys.stderr)
            return judge(cell, "")
    if done.returncode != 0:
        print(f"{cell.name}: ProVerif failed:\n{(done.stdout + done.stderr)[-1000:]}", file=sys.stderr)
    return judge(cell, done.stdout if done.returncode == 0 else "")


def show(rows: Iterable[Row]) -> list[Row]:
    """Prints the rows as they come."""
    shown: list[Row] = []
    for row in rows:
        if not shown or shown[-1].cell != row.cell:
            print(f"\n{row.cell}")
        surprise = "" if row.found == row.expected else f"; EXPECTED {row.expected}"
        print(f"  {row.claim:92} {row.found}{surprise}", flush=True)
        shown.append(row)
    return shown


def main() -> int:
    names = [SPIN, *(cell.name for cell in CELLS)]
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The cells are {', '.join(names)}.")
    parser.add_argument("cells", nargs="*", metavar="CELL", help="run only these")
    parser.add_argument("--show", action="store_true", help="print ProVerif's input, to read or to run by hand")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), metavar="N",
                        help="runs of ProVerif at a time (default: one for each processor)")
    arguments = parser.parse_args()
    if unknown := set(arguments.cells) - set(names):
        parser.error(f"there is no cell '{min(unknown)}'; the cells are {', '.join(names)}")
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    wanted = arguments.cells or names
    cells = [cell for cell in CELLS if cell.name in wanted]
    if arguments.show:
        print(*map(model_of, cells), sep="\n")
        return 0

    rows, missing = [], []
    if SPIN in wanted and shutil.which("spin") is None:
        missing.append("spin is not on PATH, so the SPIN model was NOT RUN; install the package spin")
    elif SPIN in wanted:
        rows += show(Row(SPIN, *result) for result in spin_results())
    if cells and shutil.which("proverif") is None:
        missing.append("proverif is not on PATH, so the ProVerif model was NOT RUN; install ProVerif 2.05")
    else:
        with ThreadPoolExecutor(arguments.jobs) as pool:
            rows += show(chain.from_iterable(pool.map(prove, cells)))

    expected = sum(row.found == row.expected for row in rows)
    print(f"\n{expected} of {len(rows)} rows have the expected result", *missing, sep="\n")
    return 1 if expected < len(rows) else NOT_RUN if missing else 0


if __name__ == "__main__":
    sys.exit(main())
