"""Draws bench.json as an SVG of bars."""
from collections.abc import Iterator
from html import escape

from tables import BUILDS, HANDSHAKES, TUNNELS, Report

WIDTH, MARGIN, BARS_AT, LONGEST_BAR, ROW = 760, 20, 290, 340, 24
OURS, THEIRS, INK = "#1f6fb2", "#9aa3ab", "#1c2126"

Bar = tuple[str, float, str]  # its name, its value, and the text at its end


def text(x: float, y: float, words: str, more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y}"{more}>{escape(words)}</text>'


def panel(top: int, title: str, bars: list[Bar]) -> Iterator[str]:
    scale = LONGEST_BAR / max(value for _, value, _ in bars)
    yield text(MARGIN, top + 14, title, ' font-weight="bold"')
    for row, (name, value, label) in enumerate(bars, 1):
        y = top + row * ROW
        yield text(BARS_AT - 8, y + 14, name, ' text-anchor="end"')
        yield (f'<rect x="{BARS_AT}" y="{y}" width="{value * scale:.1f}" height="{ROW - 6}" '
               f'fill="{OURS if name.startswith("Muckle") else THEIRS}"/>')
        yield text(BARS_AT + value * scale + 8, y + 14, label)


def panels(report: Report) -> Iterator[tuple[str, list[Bar]]]:
    for title, names in (("A first contact, against TLS with post-quantum certificates", ("kem_full", "tls_ml_dsa")),
                         ("A known peer, against TLS with classical ones", ("kem_known", "tls_ed25519"))):
        times = {f"{HANDSHAKES[name]} ({BUILDS[build]})": rows[name]["cpu_us"] / 1e3
                 for build, rows in reversed(report["handshakes"].items()) for name in names}
        yield f"{title}: CPU time (shorter is better)", [(name, ms, f"{ms:.2f} ms") for name, ms in times.items()]
    for kind, title, form in (("gigabits", "One forwarded stream", "{:.1f} Gbit/s"),
                              ("connections", "New forwarded connections", "{:,.0f} a second")):
        rates = {name: row["rate"] for name, row in report["forwarding"][kind].items()}
        yield f"{title} (longer is better)", [(TUNNELS[name], rates[name], form.format(rates[name]))
                                              for name in TUNNELS if name in rates]


def draw(report: Report) -> str:
    shapes: list[str] = []
    top = MARGIN
    for title, bars in panels(report):
        shapes += panel(top, title, bars)
        top += (len(bars) + 1) * ROW + MARGIN
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{top}" viewBox="0 0 {WIDTH} {top}" '
        f'font-family="sans-serif" font-size="13" fill="{INK}">',
        "<title>Muckle against TLS 1.3 and stunnel</title>", f'<rect width="{WIDTH}" height="{top}" fill="#fff"/>',
        *shapes, "</svg>\n"])
