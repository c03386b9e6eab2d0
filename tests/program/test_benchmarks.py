"""The programs and scripts behind `make bench`: what they run and report. No test here judges a time."""
import json
import re
import shutil
import sys
from xml.etree import ElementTree

import pytest

from harness import BUILD, CRYPTO, MUCKLE, RELEASE, SOURCE, run

sys.path.append(str(SOURCE / "bench"))
import forwarding  # noqa: E402
import handshakes  # noqa: E402
import page  # noqa: E402
import rig  # noqa: E402
import run as runner  # noqa: E402
import tables  # noqa: E402
import targets  # noqa: E402


@pytest.fixture(scope="module")
def times():
    """Two rounds, since only a pair's third stage has the size of all later ones."""
    return handshakes.measure({"this": BUILD}, 2, handshakes.OTHER_KEMS)["this"]


@pytest.fixture(scope="module")
def measured(times):
    """What is quick to measure is real. The rest is made up, in the right shape."""
    def rates(**named):
        return {name: {"rate": rate, "lowest": 1, "highest": 999, "cpu_ms_each": 1} for name, rate in named.items()}

    def hubs(output, **more):
        return [{**dict.fromkeys(tables.HUB, 0), "peers": 12 * even, "cpu_ms_per_stage": ms, "kb_per_peer": 30 * ms,
                 "stages_first_interval": [even] * 12, "stages_second_interval": [even] * 11 + [last],
                 "output": output, "cpu_over_peers": 1, **more} for even, ms, last in ((10, 1, 13), (100, 1.3, 125))]

    return json.dumps({
        "machine": {"cpu": "a CPU", "family": None, "cores": 2, "virtual": False, "system": "Linux", "compiler": "cc"},
        "handshakes": dict.fromkeys(tables.BUILDS, times),
        "release_handshakes": {name: {"ours": 1000 * ratio, "release": 1000, "ratio": ratio} for name, ratio in (
            ("kem_full", 1), ("kem_known", 1.01), ("signature_full", 0.9), ("signature_known", 0.8),
            ("psk_known", 0.7))},
        "sockets": json.loads(run("bench", "--json", "--rounds=1", "--delay=0", "--key-rate=1M").stdout),
        "forwarding": {"about": {}, "gigabits": rates(muckle=13, stunnel=10, stunnel_pq=10),
                       "connections": rates(muckle_aws_lc=449, muckle=200, stunnel=100, release=251)},
        "key_service": {"draw_ratio": 3, "link_share": 0.89, "keys": 1, "daemons_megabytes": [40, 43],
                        **dict.fromkeys(("single", "batches"), dict.fromkeys(("simulator", "service"),
                                                                             dict.fromkeys("abcde", 1)))},
        "key_file": hubs("key_file", cpu_over_peers=0.6, release={"cpu_over_peers": 0.5, "kb_per_peer": 26}),
        "rush": [{"peers": 9, "one_address": True, "runs": [
            {**dict.fromkeys(tables.HUB, 1), "first_contact_keys_each": keys} for keys in (1, 1.06, 1)]}],
        "wireguard": hubs("wireguard", cpu_over_peers=0.78, without_fence={"cpu_over_peers": 0.75}),
    })


def test_tls_carries_two_chains_and_two_signatures(times):
    for name, pk, signature in ("tls_ml_dsa", 2592, 4627), ("tls_ed25519", 32, 64):
        least = 4 * pk + 6 * signature + 1184 + 1088
        assert least < times[name]["count"] < least + 2500


def test_tls_is_of_the_library_that_the_build_chose(times):
    assert times["tls_library"].startswith("AWS-LC" if CRYPTO == "aws-lc" else "OpenSSL")


def test_our_stages_are_those_of_muckle_bench(times):
    rows = json.loads(run("bench", "--json", "--rounds=1", "--kem=ML-KEM-768").stdout)
    sizes = {f"{row['mode']}_{row['certs']}": row["bytes"] for row in rows}
    for name in "kem_full", "kem_known", "signature_full", "signature_known":
        assert times[name]["count"] == sizes[name]
    assert times["psk"]["count"] == sizes["psk_known"]
    assert times["kem_known ML-KEM-512"]["count"] < sizes["kem_known"] < times["kem_known ML-KEM-1024"]["count"]


def test_the_shares_of_a_stage_make_a_whole(measured):
    report = json.loads(measured)
    times = report["handshakes"]["openssl"]
    for name in handshakes.OPERATIONS:
        times[name]["cpu_us"] = 100
    times["kem_known"]["cpu_us"] = times["kem_full"]["cpu_us"] = 1000
    parts, known, full, *_ = zip(*tables.shares(report))
    assert [part.split()[0] for part in parts[1:-1]] == list("1334644")
    assert known[1:] == (*["10%"] * 5, "-", "-", "50%") and full[1:] == (*["10%"] * 7, "30%")


def test_targets_are_judged_in_the_right_direction(measured):
    report = json.loads(measured)
    for name, us in (("tls_ml_dsa", 1000), ("tls_ed25519", 187), ("kem_full", 601), ("kem_known", 150),
                     ("signature_known", 600)):
        for times in report["handshakes"].values():
            times[name]["cpu_us"] = us
    report["wireguard"][0]["cpu_ms_per_stage"], report["wireguard"][1]["cpu_ms_per_stage"] = 1.3, 1.69
    assert [(row[2], row[3] == "met") for row in targets.targets(report)][1:] == [
        ("0.601x", True), ("0.802x", False), ("0.601x", False), ("0.15x", True),
        ("0.25x", True), ("4.49x", False), ("2x", True), ("1.3x", True), ("3x", True), ("0.89x", False),
        ("1.075x", False)] + 2 * [
        ("1.3x", False), ("30 KB", True), ("0", True), ("0 s", True), ("0", True), ("1.3x", False),
        ("39 KB", False), ("0", True), ("0 s", True), ("0", True), ("1.25x", True)] + [
        ("1.3x", False), ("1.04x", True), ("1.06", False),
        ("1x", True), ("1.01x", False), ("0.9x", True), ("0.8x", True), ("0.7x", True), ("0.797x", False),
        ("1.2x", False)]


def test_a_run_without_aws_lc_says_what_it_left_out(measured):
    report = json.loads(measured)
    del report["handshakes"]["aws-lc"], report["forwarding"]["connections"]["muckle_aws_lc"]
    assert [row[0] for row in targets.targets(report) if "not measured" in row[3]] == [
        row[0] for row in targets.targets(report) if "AWS-LC" in row[0]] != []
    assert not any("AWS-LC" in text for name in ("handshakes", "shares", "forwarding")
                   for row in tables.TABLES[name](report) for text in row)


def test_a_run_without_wireguard_says_so(measured):
    report = json.loads(measured)
    report["wireguard"] = []
    assert [row[0] for row in targets.targets(report) if "not measured" in row[3]] == ["A hub, WireGuard"]


def test_the_table_of_the_release_has_ours_first(measured):
    assert [row[1:] for row in tables.release(json.loads(measured))][-4:] == [
        ["0.70", "1.00", "0.70"], ["200", "251", "0.80"], ["0.60", "0.50", "1.20"], ["39.0", "26.0", "1.50"]]


def test_a_run_without_the_release_says_so(measured):
    report = json.loads(measured)
    del report["forwarding"]["connections"]["release"], report["key_file"][-1]["release"]
    report["release_handshakes"] = {}
    assert [row[0] for row in targets.targets(report) if "not measured" in row[3]] == [
        row[0] for row in targets.targets(report) if tables.RELEASE in row[0]] != []
    assert {row[2] for row in tables.release(report)} == {tables.RELEASE, "not measured"}


def test_both_programs_give_every_handshake(measured, release):
    report = json.loads(measured) | {"release_handshakes": handshakes.against_release(MUCKLE, release, 1)}
    for name in handshakes.STAGES:
        pair = tables.against_release(report)[name]
        assert pair["ratio"] == pair["ours"] / pair["release"]


def test_a_part_that_fails_loses_no_other_figure(tmp_path):
    def fails_halfway():
        yield "half"
        sys.exit("the rest failed")

    path = tmp_path / "bench.json"
    parts = {"first": lambda: [1], "broken": lambda: [1 / 0], "halfway": fails_halfway, "last": lambda: [2]}
    assert runner.run_parts(parts, {"other": 0, "broken": "stale"}, path) == ["broken", "halfway"]
    assert json.loads(path.read_text()) == {"other": 0, "first": 1, "halfway": "half", "last": 2}


@pytest.mark.parametrize("child_writes, copies", [(False, 1), (True, 2)])
def test_memory_that_a_child_shares_counts_once(child_writes, copies):
    size = 64 << 20
    script = f"""import os, signal
block = bytearray(b"x") * {size}
reader, writer = os.pipe()
if os.fork() != 0:
    signal.pause()
os.close(writer)
if {child_writes}:
    block.reverse()
print("ready", flush=True)
os.read(reader, 1)"""
    with rig.Rig() as it:
        process = it.start(sys.executable, "-c", script)
        it.wait_for(process, "its child", lambda: "ready" in it.log(process))
        assert rig.memory_bytes(process, "VmHWM") // size == copies


def test_a_refresh_changes_the_tables_and_no_other_line(measured, tmp_path):
    def prose(path):
        return [line for line in path.read_text().splitlines() if not line.startswith("|")]

    copy = tmp_path / "performance.md"
    shutil.copy(SOURCE / "docs/performance.md", copy)
    (tmp_path / "bench.json").write_text(measured)
    page.main(tmp_path / "bench.json", tmp_path)
    assert prose(copy) == prose(SOURCE / "docs/performance.md")
    assert re.search(r"machine -->\n\n.*\n.*\n\| a CPU; 2 cores \|.*\n\n", copy.read_text())
    bars = ElementTree.parse(tmp_path / "performance.svg").findall("{*}rect")[1:]
    assert len(bars) == 14 and [float(bar.get("width")) for bar in bars[-3:]] == [340, 151.4, 75.7]


@pytest.mark.parametrize("spare, expected", [(0, (1, 3, 0.5)), (1, (1, 4, 0.3)), (9, (4, 6, 0.02))])
def test_rounds_are_kept_by_the_hosts_load_and_not_by_their_result(monkeypatch, spare, expected):
    rounds = iter([(0.3, 1), (0.5, 3), (0.01, 4), (0.02, 6), (0, 99)])
    monkeypatch.setattr(forwarding, "one_round", lambda *_: ((it := next(rounds))[0], {"a": (it[1], 1)}))
    row = forwarding.take_turns(None, {"a": None}, 2, spare)["a"]
    assert (row["lowest"], row["highest"], row["most_stolen"]) == expected


@pytest.mark.skipif(not (shutil.which("stunnel") and shutil.which("iperf3")), reason="needs stunnel and iperf3")
def test_every_tunnel_carries_its_load():
    report = forwarding.run(BUILD, rounds=1, seconds=1, with_aws_lc=BUILD,
                            release=RELEASE if RELEASE.exists() else MUCKLE)
    assert set(tables.TUNNELS) == {*report["gigabits"], "muckle_full"}
    assert set(report["connections"]) == {*tables.TUNNELS, "release"}
    assert all(row["rate"] > 0 for row in report["connections"].values())
    assert report["about"]["stunnel_pq"]["cipher"] == "TLS_AES_256_GCM_SHA384"
