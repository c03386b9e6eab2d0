"""The programs and scripts behind `make bench`: what they run and report. No test here judges a time."""
import json
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from harness import BUILD, PATIENCE, SOURCE, run

sys.path.append(str(SOURCE / "bench"))
import forwarding  # noqa: E402
import page  # noqa: E402
import run as everything  # noqa: E402
import tables  # noqa: E402


@pytest.fixture(scope="module")
def handshakes():
    return json.loads(subprocess.check_output([BUILD / "bench_handshakes", "2"], timeout=PATIENCE))


@pytest.fixture(scope="module")
def measured(handshakes):
    """What is quick to measure is real. The rest is made up, in the right shape."""
    def rates(**named):
        return {name: {"rate": rate, "lowest": 1, "highest": 999, "cpu_ms_each": 1} for name, rate in named.items()}

    return json.dumps({
        "machine": {"cpu": "a CPU", "family": None, "cores": 2, "virtual": False, "load": 0, "system": "Linux",
                    "compiler": "cc"},
        "handshakes": handshakes,
        "rows": json.loads(run("bench", "--json", "--rounds=1", "--kem=ML-KEM-768").stdout),
        "sockets": json.loads(run("bench", "--json", "--rounds=1", "--delay=0", "--key-rate=1M").stdout),
        "kems": everything.kems(BUILD, 1),
        "forwarding": {"about": {}, "gigabits": rates(muckle=13, stunnel=10, stunnel_pq=10),
                       "connections": rates(muckle=300, muckle_full=199, stunnel=100, stunnel_pq=10)},
        "key_service": {"single_ratio": 0.5, "qkd_links": 999, "keys": 1, "daemons_megabytes": [40, 41],
                        **dict.fromkeys(("single", "batches"), dict.fromkeys(("simulator", "service"),
                                                                             dict.fromkeys("abcde", 1)))},
        "peers": [{"peers": 1000, "rekey_seconds": 20, "all_keyed_seconds": 9, "cpu_seconds_per_round": 1,
                   "cpu_ms_per_stage": 1, "failures": 0, "peak_mb": 100}],
    })


def test_tls_carries_two_chains_and_two_signatures(handshakes):
    least = 4 * 2592 + 6 * 4627 + 1184 + 1088
    assert least < handshakes["tls"]["bytes"] < least + 2500


def test_our_stages_are_those_of_muckle_bench(measured):
    report = json.loads(measured)
    sizes = {f"{row['mode']}_{row['certs']}": row["bytes"] for row in report["rows"]}
    for name in "kem_full", "kem_known", "signature_full", "signature_known":
        assert report["handshakes"][name]["bytes"] == sizes[name]
    assert report["handshakes"]["psk"]["bytes"] == sizes["psk_known"]


def test_the_floor_is_the_sum_of_its_operations(handshakes):
    floor = handshakes["operations"]
    assert floor["cpu_us"] == pytest.approx(sum(row["count"] * row["cpu_us"] for row in floor["each"]), rel=1e-4)


def test_every_row_of_the_kem_benchmark_is_read(measured):
    rows = json.loads(measured)["kems"]
    assert len({row["kem"] for row in rows}) == 7
    for row in rows:
        assert (len(row["us"]), len(row["ratios"])) == (3, {"M": 0, "H": 1, "F": 3}[row["kem"][0]])


def test_targets_are_judged_in_the_right_direction(measured):
    report = json.loads(measured)
    for name, us in ("tls", 1000), ("kem_full", 601), ("kem_known", 150), ("operations", 100), ("signature_known", 600):
        report["handshakes"][name]["cpu_us"] = us
    rows = list(tables.targets(report))[1:]
    assert [row[2] for row in rows[:7]] == ["0.601x", "0.150x", "1.500x", "0.250x", "1.30x", "3.00x", "1.99x"]
    assert [row[3] == "met" for row in (*rows[:7], rows[-1])] == [False, True, False, True, True, True, False, False]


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
    assert len(bars) == 13 and [float(bar.get("width")) for bar in bars[-4:-1]] == [136.7, 13.7, 410]


@pytest.mark.skipif(not (shutil.which("stunnel") and shutil.which("iperf3")), reason="needs stunnel and iperf3")
def test_every_tunnel_carries_its_load():
    report = forwarding.run(BUILD, rounds=1, seconds=1)
    assert set(report["connections"]) == set(tables.TUNNELS) == {*report["gigabits"], "muckle_full"}
    assert all(row["rate"] > 0 for row in report["connections"].values())
    assert report["about"]["stunnel_pq"]["cipher"] == "TLS_AES_256_GCM_SHA384"
