"""muckle bench: the shape of its output, and the bytes that it counts. No test here judges a time."""
import json
import os
import pty
import re
import subprocess

import pytest

from harness import MUCKLE, PATIENCE, run

# The paper's rows: its bytes, and the lengths of the KEM's public key and ciphertext.
PAPER = {
    "ML-KEM-512": (29200, 800, 768), "ML-KEM-768": (31300, 1184, 1088), "ML-KEM-1024": (33900, 1568, 1568),
    "HQC-1": (44500, 2241, 4433), "HQC-5": (89400, 7237, 14421), "FrodoKEM-640-SHAKE": (82500, 9616, 9752),
    "FrodoKEM-976-SHAKE": (118600, 15632, 15792), "FrodoKEM-1344-SHAKE": (153900, 21520, 21696),
}
MODES = ("kem", "signature", "psk")


def bench(*flags, rounds=1):
    done = run("bench", "--json", "--rounds", rounds, *flags)
    assert done.stderr == ""
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def rows():
    return {(row["mode"], row["kem"], row["certs"]): row for row in bench()}


def test_every_mode_has_the_papers_rows_twice(rows):
    assert list(rows) == [(mode, kem, certs) for mode in MODES for kem in PAPER for certs in ("full", "known")]
    for row in rows.values():
        assert row["us"] > 0 and row["cpu_us"] > 0
        assert row["counter"] in ("cpu", "tsc", None)
        assert (row["cycles"] is None) == (row["counter"] is None)
        assert row["round_trips"] == (3 if row["mode"] == "kem" else 2)


@pytest.mark.parametrize("kem", PAPER)
def test_bytes(rows, kem):
    paper, pk, ct = PAPER[kem]
    full, known = rows["kem", kem, "full"], rows["kem", kem, "known"]
    assert paper - 2000 < full["bytes"] <= paper + 2000
    assert pk + 3 * ct < known["bytes"] <= pk + 3 * ct + 1300
    assert (full["paper_bytes"], known["paper_bytes"], rows["psk", kem, "full"]["paper_bytes"]) == (paper, None, None)
    assert (full["paper_cycles"] is None) == (kem == "FrodoKEM-976-SHAKE")
    assert rows["signature", kem, "known"]["bytes"] > pk + ct + 2 * 4627
    assert pk + ct < rows["psk", kem, "known"]["bytes"] < pk + ct + 1000


def test_every_full_round_sends_the_chains():
    full, known = bench("--mode", "kem", "--kem", "ml-kem-768", rounds=3)
    assert full["rounds"] == 3 and full["bytes"] - known["bytes"] > 4 * 4627


def test_a_kem_that_the_paper_lacks():
    found = bench("--mode", "kem", "--kem", "hqc-192")
    assert [(row["kem"], row["paper_bytes"]) for row in found] == [("HQC-3", None)] * 2


def test_table_says_where_the_papers_figures_are_from():
    table = run("bench", "--kem", "ML-KEM-768", "--rounds", 1).stdout
    assert re.search(r"^ML-KEM-768 +full( +[-\d.]+){3} +3 +1700 +31300$", table, re.M)
    assert "Python on another machine" in " ".join(table.split())
    assert ("Mticks" in table) == ("time-stamp counter" in " ".join(table.split()))
    assert len(re.findall(r"^ML-KEM-768 ", table, re.M)) == 6


def test_sockets_carry_the_same_bytes(rows):
    [row] = bench("--key-rate", "20k", "--delay", "5ms")
    assert (row["mode"], row["certs"], row["key_rate"], row["delay_ms"]) == ("kem", "known", 20000, 5)
    assert row["bytes"] == rows["kem", "ML-KEM-768", "known"]["bytes"]
    assert row["round_trips"] == 3 and 0 < row["kme_us"] < row["us"]


def test_sockets_go_through_a_range_of_rates():
    table = run("bench", "--sockets", "--mode", "psk", "--rounds", 1).stdout
    assert re.findall(r"^(\d+ [kM]bit/s|no limit) ", table, re.M) == [
        "2 kbit/s", "20 kbit/s", "200 kbit/s", "2 Mbit/s", "no limit"]


def test_progress_shows_on_a_terminal_and_is_erased():
    screen, terminal = pty.openpty()
    done = subprocess.run([MUCKLE, "bench", "--json", "--rounds=1", "--mode=psk", "--kem=ML-KEM-512"],
                          stdout=subprocess.PIPE, stderr=terminal, timeout=PATIENCE, check=True)
    shown = b""
    while not shown.endswith(b"ML-KEM-512\r\033[K"):
        shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert b"1 of 1" in shown and len(json.loads(done.stdout)) == 2


@pytest.mark.parametrize("flags, repair", [
    (["--kem", "Kyber"], "ML-KEM-768"), (["--kem", "X25519", "--sockets"], "ML-KEM-768"),
    (["--mode", "tls"], "signature"), (["--rounds", "0"], "rounds"), (["--rounds", "2002"], "2001"),
    (["--key-rate", "0"], "key-rate"), (["--delay", "1h"], "delay"),
])
def test_wrong_calls(flags, repair):
    done = run("bench", *flags, status=2)
    assert done.stdout == "" and repair in done.stderr
