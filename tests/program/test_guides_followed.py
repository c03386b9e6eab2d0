"""Each block of commands in a guide is taken by a test, and each command that a test takes is on its page.

The tests that type the commands are slow, so this reads their source. A call of `block`, `inline` or `section`
is for the page that its file has last named.
"""
import re

import pytest

from harness import SOURCE
from pages import Page

GUIDES = re.findall(r"\((docs/\S+\.md)\)", (SOURCE / "README.md").read_text().split("| Guides |")[1].split("\n\n")[0])
CALL = re.compile(r'"([\w/-]+\.md)"|\.(block|inline|section)\("([^"]+)"\)')
# These blocks build or download, so scripts run them: the block, the script, and its words for that.
SCRIPTED = [("make demo", "scripts/check-fresh.sh", "demo | test) inside"),
            ("make CRYPTO=aws-lc", ".ci/run", "make test CRYPTO=aws-lc"),
            ("apt install wireguard-go", "scripts/setup.sh", " wireguard-go ")]


@pytest.fixture(scope="module")
def taken():
    found, pages = set(), {}
    for test in SOURCE.glob("tests/*/*.py"):
        path = None
        for named, call, words in CALL.findall(test.read_text()):
            path = named or path
            if call:
                page = pages.get(path) or pages.setdefault(path, Page(path))
                texts = getattr(page, call)(words)
                found.update((path, text) for text in (texts if call == "section" else [texts]))
    return found


@pytest.mark.parametrize("path", ["README.md", "CHANGELOG.md", "docs/troubleshooting.md", *GUIDES])
def test_every_block_is_followed(path, taken):
    left = [script for script in Page(path).scripts if (path, script) not in taken]
    assert [script for script in left if not script.startswith(tuple(start for start, _, _ in SCRIPTED))] == []


def test_the_scripts_run_the_others():
    assert "docs/two-sites.md" in GUIDES
    assert [words for _, script, words in SCRIPTED if words not in (SOURCE / script).read_text()] == []
