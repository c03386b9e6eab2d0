"""Each message that docs/troubleshooting.md explains is one that the program has."""
import re

from harness import SOURCE


def test_each_quoted_message_is_in_the_source():
    rows = re.findall(r"(?m)^\| (`.*?) \|", (SOURCE / "docs/troubleshooting.md").read_text())
    quoted = [words for row in rows for words in re.findall(r"`(.*?)`", row)]
    source = "".join(path.read_text() for folder in ("lib", "src") for path in (SOURCE / folder).rglob("*.[ch]"))
    strings = "\n".join(re.findall(r'"(?:[^"\\\n]|\\.)*"', source)).replace('"\n"', "")
    assert quoted and [words for words in quoted if words not in strings] == []
