"""Makes muckle(1) from the program's --help, and muckle.conf(5) and libmuckle(3) from the docs."""
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

PAGES = {"muckle": 1, "muckle.conf": 5, "libmuckle": 3}


def escape(text: str) -> str:
    for plain, name in ("\\", r"\e"), ("-", r"\-"), ("'", r"\(aq"), ("~", r"\(ti"), ("^", r"\(ha"):
        text = text.replace(plain, name)
    text = re.sub(r"[^\x00-\x7f]", lambda found: rf"\[u{ord(found[0]):04X}]", text)
    return re.sub(r"(?m)^\.", r"\\&.", text)


def inline(markdown: str) -> str:
    """Code and strong text become bold, and a link becomes its words."""
    text = re.sub(r"\[([^]]+)\]\([^)]*\)", r"\1", " ".join(markdown.split()))
    return re.sub(r"`([^`]+)`|\*\*(.+?)\*\*", lambda found: rf"\fB{found[1] or found[2]}\fR", escape(text))


def table(block: str) -> Iterator[str]:
    """Rows become tagged paragraphs, which fit any terminal. Cells beside the main one keep their headings."""
    heads, _, *rows = ([cell.strip().replace(r"\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
                       for line in block.splitlines())
    for term, *middle, last in rows:
        yield from (".TP", inline(term), inline(last))
        for head, cell in zip(heads[1:], middle):
            yield from (".br", inline(f"{head}: {cell}"))


def from_markdown(page: Path) -> Iterator[str]:
    yield ".SH DESCRIPTION"
    for found in re.finditer(r"(?m)^```.*\n((?s:.*?))^```$|(?:^.+\n)+", page.read_text(encoding="utf-8")):
        block = found[0].strip()
        if found[1] is not None:
            yield from (".PP", ".RS 4", ".EX", escape(found[1].rstrip()), ".EE", ".RE")
        elif block.startswith("##"):
            yield ".SS " + inline(block.lstrip("# ").replace("`", ""))
        elif block.startswith("|"):
            yield from table(block)
        elif re.match(r"(-|\d+\.) ", block):
            for mark, item in re.findall(r"(?m)^(-|\d+\.) (.*(?:\n .*)*)", block):
                yield from (r".IP \(bu 4" if mark == "-" else f".IP {mark} 4", inline(item))
        elif not block.startswith("#"):
            yield from (".PP", inline(block))


def rows(block: str) -> Iterator[tuple[str, str]]:
    """The terms and texts under a heading of the help."""
    for row in re.split(r"\n(?=  \S|      --)", block)[1:]:
        term, *text = re.split(r"\s{2,}", row.strip())
        yield term, " ".join(text)


def from_help(program: str, *words: str) -> Iterator[str]:
    usage, *blocks = subprocess.check_output([program, *words, "--help"], text=True).strip().split("\n\n")
    usage = rf"\fB{escape(usage.removeprefix('Usage: '))}\fR"
    commands = []
    yield from (".SS " + escape(" ".join(("muckle", *words))), usage) if words else (
        ".SH SYNOPSIS", usage, ".SH DESCRIPTION")
    for block in blocks:
        if block.startswith(("Commands:", "Arguments:", "Options:")):
            for term, text in rows(block):
                if block.startswith("Commands:"):
                    commands.append(term)
                if not (words and term == "-h, --help"):
                    yield from (".TP", rf"\fB{escape(term)}\fR", escape(text))
        else:
            yield from (".PP", escape(block))
    if not words:
        yield ".SH COMMANDS"
    for command in commands:
        yield from from_help(program, *words, command)


def write(folder: Path, name: str, summary: str, version: str, body: Iterator[str]) -> None:
    date = time.strftime("%Y-%m-%d", time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))))
    others = ", ".join(rf"\fB{other}\fR({section})" for other, section in PAGES.items() if other != name)
    lines = [f'.TH {name.upper()} {PAGES[name]} {date} "{version}"', ".nr HY 0", ".nh", ".ad l", ".SH NAME",
             rf"{name} \- {summary}", *body, '.SH "SEE ALSO"', others, ".PP",
             r"The other pages of the manual are installed in \fBshare/doc/muckle/docs\fR."]
    (folder / f"{name}.{PAGES[name]}").write_text(re.sub(r"(?m)^(\.S[HS] .*\n)\.PP\n", r"\1", "\n".join(lines) + "\n"))


def main(program: str, source: str, folder: str) -> None:
    version = subprocess.check_output([program, "--version"], text=True).splitlines()[0]
    docs, out = Path(source) / "docs", Path(folder)
    write(out, "muckle", "hybrid authenticated key exchange with QKD", version, from_help(program))
    write(out, "muckle.conf", "the configuration of a node", version, from_markdown(docs / "configuration.md"))
    write(out, "libmuckle", "the Muckle# key exchange as a library", version, from_markdown(docs / "library.md"))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit("usage: man_pages.py PROGRAM SOURCE_FOLDER OUTPUT_FOLDER")
    main(*sys.argv[1:])
