#!/usr/bin/env python3
"""Plants each fault of mutate.txt in a scratch copy of the tree, and shows the test that it fails.

Run `make test` once before, for its set-up.
"""
import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent


class Fault(NamedTuple):
    test: str
    case: str  # of a test in tests/program; empty for all its cases
    what: str
    file: str
    old: str
    new: str


def flaw(fault: Fault) -> str | None:
    """Why a fault cannot be planted or judged."""
    folder, _, stem = fault.test.partition("_")
    source, test = ROOT / fault.file, ROOT / "tests" / folder / f"test_{stem}.{'py' if folder == 'program' else 'c'}"
    count = source.read_text().count(fault.old) if source.is_file() else 0
    if count != 1:
        return f"{fault.file} has its line {count} times"
    if not test.is_file() or (fault.case and f"def test_{fault.case}(" not in test.read_text()):
        return f"there is no test {fault.test} {fault.case}"
    return None


def read_faults() -> list[Fault]:
    faults = []
    for block in (ROOT / "scripts" / "mutate.txt").read_text().strip().split("\n\n")[1:]:
        match = re.fullmatch(r"(\w+) ?(\w*): (.+)\n(\S+)\n- (.+)\n\+ (.+)", block)
        if match is None:
            sys.exit(f"mutate.txt: cannot read this fault:\n{block}")
        faults.append(Fault(*match.groups()))
    if stale := [f"mutate.txt: '{fault.what}' no longer applies: {why}" for fault in faults if (why := flaw(fault))]:
        sys.exit("\n".join(stale))
    return faults


def run(*command: str | Path, **variables: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace",
                          env=os.environ | variables)


def must(*command: str | Path) -> str:
    done = run(*command)
    if done.returncode != 0:
        sys.exit(f"{done.stdout}\nmutate.py: {command[0]} failed")
    return done.stdout


def failures(build: Path, test: str, case: str) -> list[str]:
    """The cases that fail. A fault that does not compile, or a test that only crashes, proves nothing."""
    targets = ["product", "shim"] if test.startswith("program_") else [test]
    must("cmake", "--build", build, "-j", str(os.cpu_count() or 1), "--target", *targets)
    done = run("ctest", "--test-dir", build, "-R", f"^{test}$", "--no-tests=error", "--output-on-failure",
               PYTEST_ADDOPTS="-x" + (f" -k test_{case}" if case else ""))
    named = re.findall(r"^\[  FAILED  \] (\w+)$|^_+ test_(\w+).* _+$", done.stdout, re.MULTILINE)
    cases = list(dict.fromkeys(cmocka or pytest for cmocka, pytest in named))
    if done.returncode != 0 and not cases:
        sys.exit(f"{done.stdout}\nmutate.py: {test} failed, but named no case")
    return cases


def make_copy(tree: Path) -> Path:
    for name in must("git", "-C", ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0"):
        if (ROOT / name).is_file():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tree / name)
    deps = os.environ.get("MUCKLE_DEPS", ROOT / "build" / "deps")
    must("cmake", "-S", tree, "-B", tree / "build", f"-DMUCKLE_DEPS={deps}", "-DMUCKLE_TESTS=ON")
    return tree / "build"


def is_caught(tree: Path, build: Path, fault: Fault) -> bool:
    path = tree / fault.file
    sound = path.read_text()
    path.write_text(sound.replace(fault.old, fault.new))
    cases = failures(build, fault.test, fault.case)
    path.write_text(sound)
    verdict = f"fails {cases[0]}" + (f" and {len(cases) - 1} more" if cases[1:] else "") if cases else "STILL PASSES"
    print(f"{fault.what}: {fault.test} {verdict}", flush=True)
    return bool(cases)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORDS", help="only the faults whose description holds these")
    parser.add_argument("--under", action="append", metavar="PATH", help="only those in this path; may be repeated")
    parser.add_argument("--check", action="store_true", help="plant none: only check that each still applies")
    arguments = parser.parse_args()
    faults = [fault for fault in read_faults()
              if " ".join(arguments.words) in fault.what and fault.file.startswith(tuple(arguments.under or [""]))]
    if not faults:
        parser.error("no fault matches")
    if arguments.check:
        print(f"{len(faults)} faults apply")
        return 0
    with tempfile.TemporaryDirectory(prefix="muckle-mutate-") as scratch:
        tree = Path(scratch)
        build = make_copy(tree)
        for test, case in sorted({(fault.test, fault.case) for fault in faults}):
            if failures(build, test, case):
                sys.exit(f"mutate.py: {test} {case} fails with no fault planted")
        caught = sum(is_caught(tree, build, fault) for fault in faults)
    print(f"{caught} of {len(faults)} faults were caught")
    return 0 if caught == len(faults) else 1


if __name__ == "__main__":
    sys.exit(main())
