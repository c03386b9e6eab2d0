"""tests/README.md names only tests that exist, and leaves out none of tests/security."""
import re

from harness import SOURCE

PAGE = (SOURCE / "tests" / "README.md").read_text()
NAMED = set(re.findall(r"`([a-z0-9_]+): (\w+)`", PAGE))


def cases_in(folder):
    return {(f"{path.parent.name}_{path.stem.removeprefix('test_')}", case)
            for path in (SOURCE / "tests").glob(f"{folder}/test_*.*") if path.suffix in (".c", ".py")
            for case in re.findall(r"(?:^def test_|cmocka_unit_test\w*\(\s*)(\w+)", path.read_text(), re.MULTILINE)}


def test_every_named_test_and_script_exists():
    assert NAMED - cases_in("*") == set()
    scripts = re.findall(r"`(scripts/[\w.-]+)", PAGE)
    assert scripts and [script for script in scripts if not (SOURCE / script).exists()] == []


def test_every_security_test_stands_beside_a_claim():
    assert cases_in("security") and cases_in("security") - NAMED == set()
