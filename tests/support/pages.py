"""The commands of the manual's pages, for the tests that type them."""
import re
import textwrap
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]
# The pages show alice's side. bob swaps each of these pairs.
PAIRS = [("https://192.0.2.1:7404", "https://192.0.2.1:7405"), ("alice-bob", "alice-bob"), ("alice", "bob"),
         ("192.0.2.1", "192.0.2.2"), ("10.9.0.1", "10.9.0.2"), ("10.8.0.1", "10.8.0.2"), ("10.1.0.", "10.2.0."),
         ("fd00:9::1", "fd00:9::2"), ("fd00:1::", "fd00:2::"), ("2001:db8::1", "2001:db8::2"),
         ("02:00:0a:08:00:01", "02:00:0a:08:00:02"), ("52:54:00:00:00:01", "52:54:00:00:00:02")]
SWAPS = dict(PAIRS + [pair[::-1] for pair in PAIRS])
BLOCK = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```$")


def for_site(site, text):
    """A text of alice's, as this site would type it."""
    return text if site.name == "alice" else re.sub("|".join(map(re.escape, SWAPS)), lambda it: SWAPS[it[0]], text)


class Page:
    """test_guides_followed.py reads the calls of `block`, `inline` and `section`, so give them literal words."""

    def __init__(self, path, text=None):
        self.path, self.text = path, text or (SOURCE / path).read_text()
        found = [(language, textwrap.dedent(block).strip()) for language, block in BLOCK.findall(self.text)]
        self.blocks = [block for _, block in found]
        self.scripts = [block for language, block in found if language == "sh"]

    def first(self, among, words):
        found = [text for text in among if words in text]
        assert found, f"{self.path} has no command with {words!r}"
        return found[0]

    def block(self, words):
        """The first block of code that has these words."""
        return self.first(self.blocks, words)

    def inline(self, words):
        """The same for the code in sentences and tables."""
        return self.first(re.findall(r"`([^`]+)`", BLOCK.sub("", self.text)), words)

    def section(self, heading):
        """All blocks of commands from this heading to the next."""
        found = re.search(rf"(?ms)^##+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", self.text)
        assert found, f"{self.path} has no heading {heading!r}"
        return Page(self.path, found[1]).scripts
