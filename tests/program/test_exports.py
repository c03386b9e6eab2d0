"""What the shared libraries export is a promise: a symbol may be added to its list, and none may ever leave."""
import re
import subprocess

import pytest

from harness import BUILD, SOURCE

HEADERS = {"libmuckle": "muckle.h", "libmuckle-qkd": "qkd.h"}


def symbols(library, which):
    listing = subprocess.run(["nm", "-D", which, BUILD / f"{library}.so"], check=True, capture_output=True, text=True)
    return {line.split()[-1].split("@")[0] for line in listing.stdout.splitlines()}


@pytest.mark.parametrize("library", HEADERS)
def test_a_library_exports_its_list_and_nothing_else(library):
    pinned = set((SOURCE / "tests" / "stored" / "v1" / "symbols" / f"{library}.txt").read_text().split())
    header = (SOURCE / "include" / "muckle" / HEADERS[library]).read_text()
    assert symbols(library, "--defined-only") == pinned
    assert set(re.findall(r"^MUCKLE_API [^(]*?(\w+)\(", header, re.MULTILINE)) == pinned


def test_the_product_has_no_way_to_fix_its_randomness():
    files = [path for folder in ("lib", "src", "include") for path in (SOURCE / folder).rglob("*") if path.is_file()]
    assert len(files) > 100
    switch = re.compile(r"RAND_set|RAND_add|RAND_seed|TEST-RAND|IKME|TEST_ENTROPY|PARAM_DETERMINISTIC|dice_")
    assert [path.name for path in files if switch.search(path.read_text())] == []
