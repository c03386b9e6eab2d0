"""What `make bench` prints: each target beside what was measured."""
from tables import Report, Table

# What, the most that it may be, the build, and the two times.
HANDSHAKES = (
    ("First contact, AWS-LC build / AWS-LC's TLS with ML-DSA-87", 0.9, "aws-lc", "kem_full", "tls_ml_dsa"),
    ("Known peer, AWS-LC build / AWS-LC's TLS with Ed25519", 0.8, "aws-lc", "kem_known", "tls_ed25519"),
    ("First contact / its public-key operations", 1.15, "openssl", "kem_full", "kem_full_operations"),
    ("Known peer / its public-key operations", 1.15, "openssl", "kem_known", "kem_known_operations"),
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


def judge(what: str, bound: str, limit: float, ratio: float | None) -> list[str]:
    if ratio is None:
        return [what, f"{bound} {limit}x", "-", "**not measured**: no AWS-LC"]
    met = ratio <= limit if bound == "at most" else ratio >= limit
    return [what, f"{bound} {limit}x", f"{ratio:,.3f}x", "met" if met else "**missed**"]


def targets(report: Report) -> Table:
    yield ["What", "Target", "Measured", "Verdict"]
    for what, limit, build, ours, theirs in HANDSHAKES:
        times = report["handshakes"].get(build)
        yield judge(what, "at most", limit, times[ours]["cpu_us"] / times[theirs]["cpu_us"] if times else None)
    for what, limit, kind, tunnel in FORWARDING:
        rates = {name: row["rate"] for name, row in report["forwarding"][kind].items()}
        yield judge(what, "at least", limit, rates[tunnel] / rates["stunnel"] if tunnel in rates else None)
    served = report["key_service"]
    yield judge("Single keys from the key service / from the simulator", "at least", 0.5, served["single_ratio"])
    yield judge("Keys in batches / a QKD link of 2 kbit/s", "at least", 1000, served["qkd_links"])
    first, *_, last = served["daemons_megabytes"]
    yield judge(f"Both daemons' memory after {served['keys']:,} keys / before", "at most", 1.05, last / first)
