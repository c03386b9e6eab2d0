"""Refreshes the tables of performance.md, each under a comment that names it, and performance.svg."""
import json
import re
import sys
from pathlib import Path

import chart
from tables import TABLES, markdown


def main(figures: Path, docs: Path) -> None:
    report, page = json.loads(figures.read_text()), docs / "performance.md"
    text = page.read_text(encoding="utf-8")
    for name, table in TABLES.items():
        mark = f"<!-- bench: {name} -->\n\n"
        try:
            rows = markdown(table(report))
        except KeyError as missing:
            sys.exit(f"{figures} lacks {missing}; run that part of 'make bench', or all of it")
        text, count = re.subn(rf"{mark}(\|.*\n)*", lambda _: mark + rows, text)
        if count != 1:
            sys.exit(f"{page} must hold the line {mark.strip()} once, with an empty line below it")
    picture = chart.draw(report)
    page.write_text(text, encoding="utf-8")
    (docs / "performance.svg").write_text(picture, encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: page.py BENCH_JSON DOCS_FOLDER")
    main(Path(sys.argv[1]), Path(sys.argv[2]))
