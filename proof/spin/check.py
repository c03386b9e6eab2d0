#!/usr/bin/python3
"""Runs chains.pml once for each claim, and once for each twin that must fail. Takes spin and cc from PATH."""
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

MODEL = Path(__file__).resolve().with_name("chains.pml")
HOLDS, MISSING = "holds", "spin is missing"
LOCKED_OUT, THIEF_IN, REACHED, APART = "peer locked out", "thief gets in", "reached", "chains stay apart"
# The model's assertions, by the names in them.
FAILURES = {"reaches": LOCKED_OUT, "kept_out": THIEF_IN, "unknown": REACHED, "healed": APART}

# What is claimed, what SPIN must find, and the model's switches.
CLAIMS = [
    ("required: the peer is never locked out, and the thief is after one stage", HOLDS, "THIEF"),
    ("required at one end alone: the peer is never locked out", HOLDS, "ONE_PREFERS"),
    ("version 1 at either end, upgraded at any time: the same as the first", HOLDS, "UPGRADES THIEF"),
    ("required: a copy of either node is refused after any two stages", HOLDS, "THIEF OLD_COPY"),
    ("required: one reset, or a new card, repairs a lost state or a backup", HOLDS, "RECOVERY"),
    ("a chain that parted under version 1 is repaired by a stage on the other", HOLDS, "PARTED"),
    ("preferred, any losses: one stage afresh repairs both chains", HOLDS, "LOSSES"),
    ("twin: both ends do get to know of a stage", REACHED, "NEVER_KNOWN"),
    ("twin: a stage does follow the reset", REACHED, "RECOVERY NEVER_KNOWN"),
    ("twin: a receipt, but no seed", THIEF_IN, "NO_SEED THIEF"),
    ("twin: an overtaken stage is accepted", THIEF_IN, "LET_OVERTAKEN_IN THIEF"),
    ("twin: a stage takes in one chain alone", THIEF_IN, "NO_BINDING THIEF OLD_COPY"),
    ("twin: a peer may go back to version 1", THIEF_IN, "NO_MEMORY_OF_BINDING THIEF OLD_COPY"),
    ("twin: a stage leaves the other chain's old states", THIEF_IN, "KEEP_OLD_STATES THIEF OLD_COPY"),
    ("twin: an old token counts", THIEF_IN, "ANY_TOKEN THIEF OLD_COPY"),
    ("twin: no reseeding", LOCKED_OUT, "NO_RESEEDING PARTED"),
    ("twin: no tokens", LOCKED_OUT, "NO_TOKENS RECOVERY"),
    ("twin: a stage afresh goes on though the state has moved", LOCKED_OUT, "IGNORE_MOVES ONE_PREFERS"),
    ("twin: the empty state is refused from the first stage on", LOCKED_OUT, "DROP_AT_ONCE"),
    ("twin: no offer", LOCKED_OUT, "NO_OFFER"),
    ("twin: an offer that is not taken drops the state it came from", LOCKED_OUT, "DROP_UNTAKEN"),
    ("twin: a lost receipt is not made up for", LOCKED_OUT, "NO_CATCHING_UP"),
    ("twin: a state is used before it is stored", LOCKED_OUT, "USE_UNSAVED"),
    ("twin: an old MAC is accepted after its retry", LOCKED_OUT, "NO_TURNS UPGRADES"),
]


def verify(switches: str, twin: bool) -> str:
    """A twin stops at its first failure, so it is not worth optimising."""
    with tempfile.TemporaryDirectory() as folder:
        def run(*command: str) -> str:
            return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout

        shutil.copy(MODEL, folder)
        run("spin", *(f"-D{switch}" for switch in switches.split()), "-a", MODEL.name)
        run("cc", "-O0" if twin else "-O1", "-w", "-DSAFETY", "-DNOREDUCE", "-DMEMLIM=4096", "pan.c", "-o", "pan")
        report = run("./pan", "-n", "-w22")
    if failure := re.search(r"assertion violated (\w+)", report):
        return FAILURES.get(failure[1], failure[0])
    whole = "errors: 0" in report and not re.search("Search not completed|too small|MEMLIM", report)
    return HOLDS if whole else "the search was not completed"


def results() -> Iterator[tuple[str, str, str]]:
    """Each claim, with the result that is expected and the one that was found."""
    for claim, expected, switches in CLAIMS:
        yield claim, expected, verify(switches, expected != HOLDS) if shutil.which("spin") else MISSING


def main() -> int:
    surprises = 0
    for claim, expected, found in results():
        surprises += found != expected
        print(f"{claim:75} {found}" + (f"; EXPECTED {expected}" if found != expected else ""), flush=True)
    return 1 if surprises else 0


if __name__ == "__main__":
    sys.exit(main())
