#!/usr/bin/env python3
"""Plants each fault of mutate.txt in a scratch copy of the tree, and shows the test that it fails.

Usage: mutate.py [WORDS]    only the faults whose description holds WORDS. Run `make test` once before, for its set-up.
"""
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
    what: str
    file: str
    old: str
    new: str


def read_faults() -> list[Fault]:
    faults = []
    for block in (ROOT / "scripts" / "mutate.txt").read_text().strip().split("\n\n")[1:]:
        match = re.fullmatch(r"(\w+): (.+)\n(\S+)\n- (.+)\n\+ (.+)", block)
        if match is None:
            sys.exit(f"mutate.txt: cannot read this fault:\n{block}")
        fault = Fault(*match.groups())
        count = (ROOT / fault.file).read_text().count(fault.old)
        if count != 1:
            sys.exit(f"mutate.txt: '{fault.what}' no longer applies: {fault.file} has its line {count} times")
        faults.append(fault)
    return faults


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")


def must(*command: str | Path) -> str:
    done = run(*command)
    if done.returncode != 0:
        sys.exit(f"{done.stdout}\nmutate.py: {command[0]} failed")
    return done.stdout


def failures(build: Path, test: str) -> list[str]:
    """The cases that fail. A fault that does not compile, or a test that only crashes, proves nothing."""
    must("cmake", "--build", build, "-j", str(os.cpu_count() or 1), "--target", test)
    done = run("ctest", "--test-dir", build, "-R", f"^{test}$", "--no-tests=error", "--output-on-failure")
    cases = list(dict.fromkeys(re.findall(r"^\[  FAILED  \] (\w+)$", done.stdout, re.MULTILINE)))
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
    cases = failures(build, fault.test)
    path.write_text(sound)
    verdict = f"fails {cases[0]}" + (f" and {len(cases) - 1} more" if cases[1:] else "") if cases else "STILL PASSES"
    print(f"{fault.what}: {fault.test} {verdict}", flush=True)
    return bool(cases)


def main() -> int:
    faults = [fault for fault in read_faults() if " ".join(sys.argv[1:]) in fault.what]
    if not faults:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory(prefix="muckle-mutate-") as scratch:
        tree = Path(scratch)
        build = make_copy(tree)
        for test in sorted({fault.test for fault in faults}):
            if failures(build, test):
                sys.exit(f"mutate.py: {test} fails with no fault planted")
        caught = sum(is_caught(tree, build, fault) for fault in faults)
    print(f"{caught} of {len(faults)} faults were caught")
    return 0 if caught == len(faults) else 1


if __name__ == "__main__":
    sys.exit(main())
