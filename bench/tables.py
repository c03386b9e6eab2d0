"""The tables that are made from bench.json. The first row of each is its heading."""
from collections.abc import Iterator
from typing import Any

from handshakes import KEM_OPERATIONS, OPERATIONS, OTHER_KEMS, STAGES

Report = dict[str, Any]
Table = Iterator[list[str]]

RELEASE = "6d32005"  # as in scripts/build-release.sh
BUILDS = {"openssl": "OpenSSL", "aws-lc": "AWS-LC"}
HANDSHAKES = {
    "kem_full": "Muckle#, first contact",
    "tls_ml_dsa": "TLS 1.3, ML-DSA-87 chains",
    "kem_known": "Muckle#, known peer",
    "tls_ed25519": "TLS 1.3, Ed25519 chains",
    "signature_full": "Muckle+, first contact",
    "signature_known": "Muckle+, known peer",
    "psk": "Muckle, pre-shared key",
}
TUNNELS = {
    "muckle_aws_lc": "Muckle#, AWS-LC build",
    "muckle": "Muckle#",
    "muckle_full": "Muckle#, a full stage each",
    "stunnel": "stunnel, classical",
    "stunnel_pq": "stunnel, post-quantum",
}
OUTPUTS = {"key_file": "key files", "wireguard": "WireGuard"}
HUB = {
    "cpu_ms_per_stage": "CPU a stage, with the pings and read-backs in between, ms",
    "cpu_share": "Cores in use",
    "peak_mb": "Peak memory, MB",
    "kb_per_peer": "For each peer, beyond a daemon with one, KB",
    "first_contact_seconds": "First contact of all, s",
    "first_contact_keys_each": "QKD keys for first contact, each",
    "back_seconds": "All back after `kill -9`, s",
    "back_keys_each": "QKD keys to come back, each",
    "lapses": "Keys that lapsed or were withdrawn",
    "failures": "Failed rekeys and lost links",
    "longest_watchdog_gap_seconds": "Longest time between two reports to systemd, s",
}


def markdown(table: Table, aligned: bool = False) -> str:
    head, *body = table
    widths = [max(map(len, column)) if aligned else 0 for column in zip(head, *body)]
    rule = ["-" * max(3, width) for width in widths]
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in (head, rule, *body))


def cell(value: float | None, unit: float = 1, decimals: int = 0) -> str:
    return "-" if value is None else f"{value / unit:,.{decimals}f}"


def machine(report: Report) -> Table:
    it = report["machine"]
    family = f", family {it['family']}" if it["family"] else ""
    yield ["Processor", "System", "Compiler", "Libraries"]
    yield [f"{it['cpu']}{family}; {it['cores']} {'virtual ' if it['virtual'] else ''}cores", it["system"],
           it["compiler"], "; ".join(times["tls_library"] for times in report["handshakes"].values())]


def handshakes(report: Report) -> Table:
    builds = report["handshakes"]
    yield ["Handshake", *(f"With {BUILDS[build]}, ms" for build in builds), "Bytes"]
    for name, title in HANDSHAKES.items():
        yield [title, *(cell(times[name]["cpu_us"], 1e3, 2) for times in builds.values()),
               cell(builds["openssl"][name]["count"])]


def shares(report: Report) -> Table:
    def column(times: Report, stage: str, names: tuple[str, ...]) -> list[str]:
        parts = [times[name]["cpu_us"] if name in names else 0 for name in OPERATIONS]
        whole = times[stage]["cpu_us"]
        return [f"{part / whole:.0%}" if part else "-" for part in (*parts, whole - sum(parts))]

    builds = report["handshakes"]
    columns = {f"{title}, {BUILDS[build]}": column(times, stage, names) for build, times in builds.items()
               for title, stage, names in (("Known peer", "kem_known", KEM_OPERATIONS),
                                           ("First contact", "kem_full", OPERATIONS))}
    yield ["Part", *columns]
    parts = [f"{builds['openssl'][name]['count']} × {name}" for name in OPERATIONS]
    yield from map(list, zip([*parts, "All else"], *columns.values()))


def kems(report: Report) -> Table:
    yield ["KEM", "First contact, ms", "Bytes", "Known peer, ms", "Bytes"]
    for kem in OTHER_KEMS:
        rows = [report["handshakes"]["openssl"][f"{stage} {kem}"] for stage in ("kem_full", "kem_known")]
        yield [kem, *(text for row in rows for text in (cell(row["cpu_us"], 1e3, 2), cell(row["count"])))]


def sockets(report: Report) -> Table:
    yield ["Key rate, bit/s", "Keys a second", "Stages a second"]
    for row in report["sockets"]:
        yield [cell(row["key_rate"]) if row["key_rate"] else "no limit", cell(row["key_rate"], 256, 1),
               cell(row["stages_per_second"], 1, 1)]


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
        if name in report["forwarding"]["connections"]:
            yield [title, *cells(report["forwarding"]["gigabits"].get(name), 1),
                   *cells(report["forwarding"]["connections"][name], 0)]


def busiest(hub: Report, interval: str) -> float:
    """The stages of the busiest slice of the interval, over a slice's even share."""
    slices = hub[f"stages_{interval}_interval"]
    return float(max(slices) * len(slices) / hub["peers"])


def peers(report: Report) -> Table:
    hubs = [hub for output in OUTPUTS for hub in report[output]]
    yield ["Peers", *(f"{hub['peers']:,}, {OUTPUTS[hub['output']]}" for hub in hubs)]
    for name, title in HUB.items():
        yield [title, *(f"{hub[name]:,g}" for hub in hubs)]
    for interval in "first", "second":
        yield [f"Rekeys in the busiest twelfth of the {interval} interval, in even shares",
               *(cell(busiest(hub, interval), 1, 2) for hub in hubs)]


def rush_title(row: Report) -> str:
    return f"{row['peers']:,} peers at once" + (" behind one address" if row["one_address"] else "")


def rush(report: Report) -> Table:
    yield ["Each run", *map(rush_title, report["rush"])]
    for name in "first_contact_seconds", "first_contact_keys_each":
        yield [HUB[name], *(", ".join(f"{run[name]:g}" for run in row["runs"]) for row in report["rush"])]


def against_release(report: Report) -> dict[str, Report | None]:
    """For each row, "ours", "release" and their "ratio", or None if the release was not measured."""
    def pair(rows: Report, ours: str, figure: str) -> Report | None:
        if "release" not in rows:
            return None
        return {"ours": rows[ours][figure], "release": rows["release"][figure],
                "ratio": rows[ours][figure] / rows["release"][figure]}

    hub = report["key_file"][-1]
    return {**{name: report["release_handshakes"].get("psk_known" if name == "psk" else name) for name in STAGES},
            "connections": pair(report["forwarding"]["connections"], "muckle", "rate"),
            "hub_cpu": pair({**hub, "ours": hub}, "ours", "cpu_over_peers"),
            "hub_memory": pair({**hub, "ours": hub}, "ours", "kb_per_peer")}


def release(report: Report) -> Table:
    pairs, hub = against_release(report), f"A hub of {report['key_file'][-1]['peers']:,} with key files"
    yield ["What", "This version", RELEASE, "Ratio"]
    for name, title, unit, decimals in (
            *((name, f"{title}, ms", 1000, 2) for name, title in HANDSHAKES.items() if name in STAGES),
            ("connections", "New forwarded connections a second", 1, 0),
            ("hub_cpu", f"{hub}: its CPU time over that of its peers", 1, 2),
            ("hub_memory", f"{hub}: memory for each peer, KB", 1, 1)):
        it = pairs[name]
        yield [title, *([cell(it["ours"], unit, decimals), cell(it["release"], unit, decimals), cell(it["ratio"], 1, 2)]
                        if it else ["-", "not measured", "-"])]


def key_service(report: Report) -> Table:
    yield ["Source", "Keys in a request", "Keys a second", "Draw, median µs", "99th percentile", "Fetch, median µs",
           "99th percentile"]
    for kind, number in ("single", 1), ("batches", 128):
        for source, title in ("simulator", "the simulator"), ("service", "the key service"):
            yield [title, str(number), *(f"{value:,.0f}" for value in report["key_service"][kind][source].values())]


TABLES = {table.__name__: table for table in (machine, handshakes, shares, kems, sockets, forwarding, stunnels, peers,
                                              rush, key_service, release)}
