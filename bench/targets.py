"""What `make bench` prints: each target beside what was measured."""
import tables
from handshakes import STAGES
from tables import OUTPUTS, RELEASE, Report, Table, busiest

HEADING = ["What", "Target", "Measured", "Verdict"]
# What, the most that it may be, the build, and the two times.
HANDSHAKES = (
    ("First contact, AWS-LC build / AWS-LC's TLS with ML-DSA-87", 0.9, "aws-lc", "kem_full", "tls_ml_dsa"),
    ("Known peer, AWS-LC build / AWS-LC's TLS with Ed25519", 0.8, "aws-lc", "kem_known", "tls_ed25519"),
    ("First contact / OpenSSL's TLS with ML-DSA-87", 0.6, "openssl", "kem_full", "tls_ml_dsa"),
    ("Known peer / OpenSSL's TLS with ML-DSA-87", 0.15, "openssl", "kem_known", "tls_ml_dsa"),
    ("Known peer, Muckle# / Muckle+", 0.3, "openssl", "kem_known", "signature_known"),
)
# What, the least that it may be, the kind of rate, and the tunnel.
FORWARDING = (
    ("New connections, AWS-LC build / classical stunnel", 4.5, "connections", "muckle_aws_lc"),
    ("New connections / classical stunnel", 2, "connections", "muckle"),
    ("One forwarded stream / classical stunnel", 1.3, "gigabits", "muckle"),
)
# What, its figure, the most that it may be, and the unit.
HUB = (
    ("peak memory for each", "kb_per_peer", 35, " KB"),
    ("keys that lapse, with a reload", "lapses", 0, ""),
    ("all back after `kill -9`", "back_seconds", 60, " s"),
    ("QKD keys for that, each", "back_keys_each", 1.05, ""),
)
# What, its bound and limit, and its row of tables.against_release().
AGAINST_RELEASE = (
    *((title, "at most", 1, name) for name, title in tables.HANDSHAKES.items() if name in STAGES),
    ("New connections", "at least", 0.8, "connections"),
    ("The largest hub's CPU a stage, key files", "at most", 1.15, "hub_cpu"),
)


def judge(what: str, bound: str, limit: float, value: float | None, unit: str = "x",
          lacking: str = "AWS-LC") -> list[str]:
    if value is None:
        return [what, f"{bound} {limit}x", "-", f"**not measured**: no {lacking}"]
    met = value <= limit if bound == "at most" else value >= limit
    return [what, f"{bound} {limit}{unit}", f"{round(value, 3):,g}{unit}", "met" if met else "**missed**"]


def of_hub(hubs: list[Report]) -> Table:
    few, many = hubs[0], hubs[-1]
    output = OUTPUTS[few["output"]]
    if few is not many:
        yield judge(f"A hub's CPU a stage, {output}, {many['peers']:,} peers / {few['peers']:,}", "at most", 1.25,
                    many["cpu_ms_per_stage"] / few["cpu_ms_per_stage"])
    for hub in hubs:
        for what, name, limit, unit in HUB:
            yield judge(f"{hub['peers']:,} peers, {output}: {what}", "at most", limit, hub[name], unit)
        yield judge(f"{hub['peers']:,} peers, {output}: rekeys in the busiest twelfth / an even share", "at most",
                    1.25, busiest(hub, "second"))


def of_rushes(rows: list[Report]) -> Table:
    for row in rows:
        yield judge(f"{tables.rush_title(row)}: QKD keys each, the worst of {len(row['runs'])} runs", "at most", 1.05,
                    max(run["first_contact_keys_each"] for run in row["runs"]), "")


def targets(report: Report) -> Table:
    yield HEADING
    for what, limit, build, ours, theirs in HANDSHAKES:
        times = report["handshakes"].get(build)
        yield judge(what, "at most", limit, times[ours]["cpu_us"] / times[theirs]["cpu_us"] if times else None)
    for what, limit, kind, tunnel in FORWARDING:
        rates = {name: row["rate"] for name, row in report["forwarding"][kind].items()}
        yield judge(what, "at least", limit, rates[tunnel] / rates["stunnel"] if tunnel in rates else None)
    served = report["key_service"]
    yield judge("A single draw from the key service / the simulator's own draw and fetch", "at most", 3,
                served["draw_ratio"])
    yield judge("Keys in batches of 128 / those that a QKD link of 2 kbit/s gives itself", "at least", 0.9,
                served["link_share"])
    first, *_, last = served["daemons_megabytes"]
    yield judge(f"Both daemons' memory after {served['keys']:,} keys / before", "at most", 1.05, last / first)
    for output, title in OUTPUTS.items():
        hubs = report[output]
        yield from of_hub(hubs) if hubs else [[f"A hub, {title}", "-", "-", "**not measured**: it takes root and wg"]]
    if report["wireguard"]:
        wireguard, key_files = report["wireguard"][-1], report["key_file"][-1]
        yield judge(f"A hub's CPU a stage, {wireguard['peers']:,} peers, WireGuard / key files", "at most", 1.2,
                    wireguard["cpu_over_peers"] / key_files["cpu_over_peers"])
        yield judge(f"A hub's CPU a stage, {wireguard['peers']:,} peers, with the fence / without", "at most", 1.2,
                    wireguard["cpu_over_peers"] / wireguard["without_fence"]["cpu_over_peers"])
    yield from of_rushes(report["rush"])
    pairs = tables.against_release(report)
    for what, bound, limit, name in AGAINST_RELEASE:
        pair = pairs[name]
        yield judge(f"{what} / {RELEASE}", bound, limit, pair["ratio"] if pair else None, lacking="run of the release")
