"""The key service beside the simulator, under one client: single keys, batches, and memory over many keys."""
import argparse
import http.client
import json
import ssl
import statistics
import time
from pathlib import Path
from typing import Any

from rig import Process, Rig, memory_bytes, output_of
from tables import Report, key_service, markdown

BATCH = 128
QKD_KEYS_A_SECOND = 2000 / 256  # of a link of 2 kbit/s


class Client:
    """One SAE, on a connection that it keeps."""

    def __init__(self, port: int, ca: Path, cert: Path, key: Path, other: str) -> None:
        context = ssl.create_default_context(cafile=ca)
        context.load_cert_chain(cert, key)
        self.http = http.client.HTTPSConnection("127.0.0.1", port, context=context, timeout=60)
        self.path = f"/api/v1/keys/{other}/"

    def keys(self, route: str, body: bytes | None = None) -> Any:
        self.http.request("GET" if body is None else "POST", self.path + route, body)
        reply = self.http.getresponse()
        answer = json.loads(reply.read())
        if reply.status != 200:
            raise SystemExit(f"{route} gave {reply.status}: {answer}")
        return answer["keys"]


class Pair:
    """A key counts as served once both ends have it, and they agree."""

    def __init__(self, master: Client, slave: Client) -> None:
        self.master, self.slave = master, slave
        self.draws: list[float] = []
        self.fetches: list[float] = []

    def serve(self, number: int) -> None:
        began = time.perf_counter()
        keys = self.master.keys(f"enc_keys?number={number}")
        drawn = time.perf_counter()
        if number == 1:
            fetched = self.slave.keys(f"dec_keys?key_ID={keys[0]['key_ID']}")
        else:
            ids = [{"key_ID": key["key_ID"]} for key in keys]
            fetched = self.slave.keys("dec_keys", json.dumps({"key_IDs": ids}).encode())
        self.draws.append(drawn - began)
        self.fetches.append(time.perf_counter() - drawn)
        if fetched != keys:
            raise SystemExit("the two ends got different keys")

    def figures(self, number: int) -> dict[str, float]:
        """Of all that it has served since the last call."""
        result = {"keys_a_second": round(number * len(self.draws) / (sum(self.draws) + sum(self.fetches)))}
        times = {f"{name}_{rank}_us": round(1e6 * statistics.quantiles(values, n=100, method="inclusive")[at], 1)
                 for name, values in (("draw", self.draws), ("fetch", self.fetches))
                 for rank, at in (("median", 49), ("p99", 98))}
        self.draws, self.fetches = [], []
        return {**result, **times}


def compare(pairs: dict[str, Pair], number: int, rounds: int, requests: int) -> dict[str, dict[str, float]]:
    """In turns, so that both meet the same noise."""
    for _ in range(rounds):
        for pair in pairs.values():
            for _ in range(requests):
                pair.serve(number)
    return {name: pair.figures(number) for name, pair in pairs.items()}


def megabytes(processes: list[Process]) -> float:
    return round(sum(memory_bytes(each, "VmRSS") for each in processes) / 1e6, 2)


def measure(muckle: Path, rounds: int = 50, many: int = 1_000_000) -> Report:
    with Rig() as rig:
        port, lab = rig.ports(), rig.folder / "lab"
        output_of(muckle, "lab", lab, "--port", port, "--key-service")
        rig.start(muckle, "kme", "-c", lab / "kme.conf", port=port + 5)
        daemons = [rig.start(muckle, "daemon", "-c", lab / name / "muckle.conf", port=port + offset)
                   for name, offset in (("bob", 7), ("alice", 6))]
        for daemon in daemons:
            rig.wait_for(daemon, "a link", lambda: "both ends have the key" in rig.log(daemon))
        pairs = {
            "simulator": Pair(*(Client(port + offset, lab / "kme/server-ca.pem", lab / own / "sae-cert.pem",
                                       lab / own / "sae-key.pem", other)
                                for offset, own, other in ((4, "alice", "bob"), (5, "bob", "alice")))),
            "service": Pair(*(Client(port + offset, lab / "service-ca.pem", lab / own / "cert.pem",
                                     lab / own / "key.pem", other)
                              for offset, own, other in ((6, "router-a", "router-b"), (7, "router-b", "router-a")))),
        }
        compare(pairs, 1, 1, 50)
        single, batches = compare(pairs, 1, rounds, 100), compare(pairs, BATCH, rounds, 10)
        memory = [megabytes(daemons)]
        for _ in range(4):
            for _ in range(-(-many // (4 * BATCH))):
                pairs["service"].serve(BATCH)
            memory.append(megabytes(daemons))
        return {"single": single, "batches": batches, "keys": many, "daemons_megabytes": memory,
                "single_ratio": round(single["service"]["keys_a_second"] / single["simulator"]["keys_a_second"], 3),
                "qkd_links": round(batches["service"]["keys_a_second"] / QKD_KEYS_A_SECOND)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("muckle", type=Path, help="the program")
    parser.add_argument("--rounds", type=int, default=50, help="turns of 100 single keys, and of 10 batches")
    parser.add_argument("--keys", type=int, default=1_000_000, help="keys over which memory is watched")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    report = measure(options.muckle.resolve(), max(1, options.rounds), options.keys)
    if options.json:
        print(json.dumps(report, indent=2))
        return
    print(markdown(key_service({"key_service": report}), aligned=True))
    print(f"Single keys: {report['single_ratio']}x the simulator's rate")
    print(f"Batches: {report['qkd_links']:,}x the rate of a 2 kbit/s QKD link")
    print(f"Both daemons, at each quarter of {report['keys']:,} keys: {report['daemons_megabytes']} MB")


if __name__ == "__main__":
    main()
