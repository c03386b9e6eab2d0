"""The tables that are made from bench.json. The first row of each is its heading."""
from collections.abc import Iterator
from typing import Any

Report = dict[str, Any]
Table = Iterator[list[str]]

HANDSHAKES = {
    "tls": "TLS 1.3, full chains",
    "signature_full": "Muckle+, full chains",
    "signature_known": "Muckle+, known peer",
    "kem_full": "Muckle#, full chains",
    "kem_known": "Muckle#, known peer",
    "psk": "Muckle, pre-shared key",
}
TUNNELS = {
    "stunnel": "stunnel, classical",
    "stunnel_pq": "stunnel, post-quantum",
    "muckle": "Muckle#, resuming",
    "muckle_full": "Muckle#, a full stage each",
}


def markdown(table: Table, aligned: bool = False) -> str:
    head, *body = table
    widths = [max(map(len, column)) if aligned else 0 for column in zip(head, *body)]
    rule = ["-" * max(3, width) for width in widths]
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in (head, rule, *body))


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def at_most(what: str, limit: float, value: float) -> list[str]:
    return [what, f"at most {limit}x", f"{value:.3f}x", verdict(value <= limit)]


def at_least(what: str, limit: float, value: float) -> list[str]:
    return [what, f"at least {limit}x", f"{value:.2f}x", verdict(value >= limit)]


def kem_targets(report: Report) -> Table:
    for name, path, limit, what in (
            ("FrodoKEM", "avx512", 0.16, "FrodoKEM with AVX-512, worst of 9 operations / SHAKE128"),
            ("FrodoKEM", "avx2", 0.45, "FrodoKEM with AVX2, worst of 9 operations / SHAKE128"),
            ("HQC-1", None, 1.5, "HQC-1 / ML-KEM-768"), ("HQC-5", None, 6, "HQC-5 / ML-KEM-768")):
        # With no path named, it is the last, which is the one that this machine uses.
        path = path or report["kems"][-1]["path"]
        ratios = [ratio for row in report["kems"] if row["kem"].startswith(name) and row["path"] == path
                  for ratio in row["ratios"]]
        yield at_most(what, limit, max(ratios)) if ratios else [what, f"at most {limit}x", "-", "cannot run here"]


def targets(report: Report) -> Table:
    us = {name: report["handshakes"][name]["cpu_us"] for name in (*HANDSHAKES, "operations")}
    gigabits, calls = ({name: row["rate"] for name, row in report["forwarding"][kind].items()}
                       for kind in ("gigabits", "connections"))
    yield ["What", "Target", "Measured", "Verdict"]
    yield at_most("Muckle#, full chains / TLS 1.3", 0.6, us["kem_full"] / us["tls"])
    yield at_most("Muckle#, known peer / TLS 1.3", 0.15, us["kem_known"] / us["tls"])
    yield at_most("Muckle#, known peer / its public-key operations", 1.2, us["kem_known"] / us["operations"])
    yield at_most("Muckle# / Muckle+, known peer", 0.3, us["kem_known"] / us["signature_known"])
    yield at_least("One forwarded stream / classical stunnel", 1.3, gigabits["muckle"] / gigabits["stunnel"])
    yield at_least("New connections, resuming / classical stunnel", 2, calls["muckle"] / calls["stunnel"])
    yield at_least("New connections, a full stage each / classical stunnel", 2, calls["muckle_full"] / calls["stunnel"])
    yield from kem_targets(report)
    served = report["key_service"]
    yield at_least("Single keys from the key service / from the simulator", 0.5, served["single_ratio"])
    yield at_least("Keys in batches / a QKD link of 2 kbit/s", 1000, served["qkd_links"])
    first, *_, last = served["daemons_megabytes"]
    yield at_most(f"Both daemons' memory after {served['keys']:,} keys / before", 1.05, last / first)
    most = report["peers"][-1]
    yield [f"The daemon's memory with {most['peers']:,} peers", "under 100 MB", f"{most['peak_mb']:.0f} MB",
           verdict(most["peak_mb"] < 100) if most["peers"] >= 1000 else "takes 1,000 peers"]


def machine(report: Report) -> Table:
    it = report["machine"]
    family = f", family {it['family']}" if it["family"] else ""
    yield ["Processor", "Load average at the start", "System", "Compiler", "Cryptography"]
    yield [f"{it['cpu']}{family}; {it['cores']} {'virtual ' if it['virtual'] else ''}cores", f"{it['load']:.1f}",
           it["system"], it["compiler"], report["handshakes"]["openssl"]]


def handshakes(report: Report) -> Table:
    yield ["Handshake", "CPU ms", "Bytes"]
    for name, title in HANDSHAKES.items():
        row = report["handshakes"][name]
        yield [title, f"{row['cpu_us'] / 1e3:.2f}", f"{row['bytes']:,}"]


def operations(report: Report) -> Table:
    floor = report["handshakes"]["operations"]
    yield ["Operation", "Count", "µs each", "µs"]
    for row in floor["each"]:
        yield [row["name"], str(row["count"]), f"{row['cpu_us']:.1f}", f"{row['count'] * row['cpu_us']:.0f}"]
    yield ["Sum", "", "", f"{floor['cpu_us']:.0f}"]


def cell(value: float | None, unit: float = 1, decimals: int = 0) -> str:
    return "-" if value is None else f"{value / unit:,.{decimals}f}"


def rows_of(report: Report, mode: str, certs: str) -> list[Report]:
    return [row for row in report["rows"] if (row["mode"], row["certs"]) == (mode, certs)]


def paper(report: Report) -> Table:
    cycles = "M ticks" if report["rows"][0]["counter"] == "tsc" else "M cycles"
    yield ["KEM", "Full: ms", cycles, "bytes", "Paper: M cycles", "bytes", "Known: ms", cycles, "bytes"]
    for full, known in zip(rows_of(report, "kem", "full"), rows_of(report, "kem", "known")):
        first, second = ([cell(row["us"], 1e3, 2), cell(row["cycles"], 1e6, 1), cell(row["bytes"])]
                         for row in (full, known))
        yield [full["kem"], *first, cell(full["paper_cycles"], 1e6), cell(full["paper_bytes"]), *second]


def earlier_modes(report: Report) -> Table:
    yield ["Ephemeral KEM", "Muckle+, full: ms", "bytes", "Muckle+, known: ms", "bytes", "Muckle: ms", "bytes"]
    for rows in zip(rows_of(report, "signature", "full"), rows_of(report, "signature", "known"),
                    rows_of(report, "psk", "known")):
        yield [rows[0]["kem"], *(text for row in rows for text in (cell(row["us"], 1e3, 2), cell(row["bytes"])))]


def sockets(report: Report) -> Table:
    yield ["Key rate, bit/s", "Keys a second", "Stages a second", "ms a stage", "of which for keys"]
    for row in report["sockets"]:
        yield [cell(row["key_rate"]) if row["key_rate"] else "no limit", cell(row["key_rate"], 256, 1),
               cell(row["stages_per_second"], 1, 1), cell(row["us"], 1e3, 2), cell(row["kme_us"], 1e3, 2)]


def kems(report: Report) -> Table:
    yield ["KEM", "Path", "Key generation, µs", "Encapsulation", "Decapsulation", "Ratio"]
    for row in report["kems"]:
        yield [row["kem"], row["path"], *map(cell, row["us"]), ", ".join(f"{ratio:.2f}" for ratio in row["ratios"])]


def stunnels(report: Report) -> Table:
    yield ["Baseline", "Program", "Key exchange", "Certificates", "Cipher"]
    for name, it in report["forwarding"]["about"].items():
        yield [TUNNELS[name], f"{it['version']} on OpenSSL {it['openssl']}", it["group"], it["certificates"],
               it["cipher"]]


def forwarding(report: Report) -> Table:
    def cells(row: Report | None, decimals: int) -> list[str]:
        if row is None:
            return ["-", "-"]
        rate, lowest, highest = (cell(row[key], 1, decimals) for key in ("rate", "lowest", "highest"))
        return [f"{rate} ({lowest} to {highest})", cell(row["cpu_ms_each"], 1, 0 if decimals else 2)]

    yield ["Tunnel", "Gbit/s", "CPU ms a Gbit", "Connections a second", "CPU ms each"]
    for name, title in TUNNELS.items():
        yield [title, *cells(report["forwarding"]["gigabits"].get(name), 1),
               *cells(report["forwarding"]["connections"][name], 0)]


def peers(report: Report) -> Table:
    columns = {"peers": "Peers", "rekey_seconds": "Interval, s", "all_keyed_seconds": "All keyed after, s",
               "cpu_seconds_per_round": "CPU s a round", "cpu_ms_per_stage": "CPU ms a stage",
               "failures": "Failed stages", "peak_mb": "Peak MB"}
    yield list(columns.values())
    for row in report["peers"]:
        yield [f"{row[name]:,g}" for name in columns]


def key_service(report: Report) -> Table:
    yield ["Source", "Keys in a request", "Keys a second", "Draw, median µs", "99th percentile", "Fetch, median µs",
           "99th percentile"]
    for kind, number in ("single", 1), ("batches", 128):
        for source, title in ("simulator", "the simulator"), ("service", "the key service"):
            yield [title, str(number), *(f"{value:,.0f}" for value in report["key_service"][kind][source].values())]


TABLES = {table.__name__: table for table in (targets, machine, handshakes, operations, paper, earlier_modes, sockets,
                                              kems, stunnels, forwarding, peers, key_service)}
