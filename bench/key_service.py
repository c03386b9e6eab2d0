"""The key service beside the simulator: single keys, batches, memory over many keys, and a slow QKD link's rate."""
import argparse
import http.client
import json
import ssl
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from rig import PATIENCE, Process, Rig, memory_bytes, output_of
from tables import Report, key_service, markdown

BATCH = 128
LINK_BITS_A_SECOND = 2000
REMEMBERED_KEYS = 131_072


class Client:
    """One SAE, on a connection that it keeps."""

    def __init__(self, port: int, ca: Path, cert: Path, key: Path, other: str) -> None:
        context = ssl.create_default_context(cafile=ca)
        context.load_cert_chain(cert, key)
        self.http = http.client.HTTPSConnection("127.0.0.1", port, context=context, timeout=60)
        self.path = f"/api/v1/keys/{other}/"

    def keys(self, route: str, body: bytes | None = None, patient: bool = False) -> Any:
        """A patient client asks again while there are too few keys."""
        deadline = time.monotonic() + PATIENCE
        while True:
            self.http.request("GET" if body is None else "POST", self.path + route, body)
            reply = self.http.getresponse()
            answer = json.loads(reply.read())
            if reply.status == 200:
                return answer["keys"]
            if not patient or reply.status != 503 or time.monotonic() > deadline:
                raise SystemExit(f"{route} gave {reply.status}: {answer}")
            time.sleep(0.02)


class Pair:
    """A key counts as served once both ends have it, and they agree."""

    def __init__(self, master: Client, slave: Client) -> None:
        self.master, self.slave = master, slave
        self.draws: list[float] = []
        self.fetches: list[float] = []

    def serve(self, number: int, patient: bool = False) -> None:
        began = time.perf_counter()
        keys = self.master.keys(f"enc_keys?number={number}", patient=patient)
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


class Lab:
    """`link` has settings for the simulator's one link."""

    def __init__(self, rig: Rig, muckle: Path, name: str, link: str = "") -> None:
        self.rig, self.muckle, self.port, self.dir = rig, muckle, rig.ports(), rig.folder / name
        output_of(muckle, "lab", self.dir, "--port", self.port, "--key-service")
        network, heading = self.dir / "kme.conf", "[link west-east]\n"
        network.write_text(network.read_text().replace(heading, heading + link))
        rig.start(muckle, "kme", "-c", network, port=self.port + 5)

    def start_daemons(self) -> list[Process]:
        daemons = [self.rig.start(self.muckle, "daemon", "-c", self.dir / name / "muckle.conf", port=self.port + offset)
                   for name, offset in (("bob", 7), ("alice", 6))]
        for daemon in daemons:
            self.rig.wait_for(daemon, "a link", lambda: "both ends have the key" in self.rig.log(daemon))
        return daemons

    def simulator(self) -> Pair:
        return Pair(*(Client(self.port + offset, self.dir / "kme/server-ca.pem", self.dir / own / "sae-cert.pem",
                             self.dir / own / "sae-key.pem", other)
                      for offset, own, other in ((4, "alice", "bob"), (5, "bob", "alice"))))

    def service(self) -> Pair:
        return Pair(*(Client(self.port + offset, self.dir / "service-ca.pem", self.dir / own / "cert.pem",
                             self.dir / own / "key.pem", other)
                      for offset, own, other in ((6, "router-a", "router-b"), (7, "router-b", "router-a"))))


def steady_rate(pair: Pair, batches: int) -> float:
    """Keys a second. The first request takes what the link has stored, so that the batches get only what it makes."""
    pair.serve(BATCH, patient=True)
    began = time.perf_counter()
    for _ in range(batches):
        pair.serve(BATCH, patient=True)
    return round(BATCH * batches / (time.perf_counter() - began), 3)


def slow_links(rig: Rig, muckle: Path, bits: int) -> dict[str, Pair]:
    """Two equal links: a client drains one itself, and the other through the key service."""
    direct, behind = (Lab(rig, muckle, name, f"rate = {bits}\nfill = 0\n") for name in "ab")
    behind.start_daemons()
    return {"simulator": direct.simulator(), "service": behind.service()}


def watch_memory(pair: Pair, daemons: list[Process], many: int) -> list[float]:
    """At each quarter. A node remembers its latest QKD keys, to refuse one that comes again; that table fills first."""
    memory = []
    for keys in min(many, REMEMBERED_KEYS), *[many // 4] * 4:
        for _ in range(-(-keys // BATCH)):
            pair.serve(BATCH)
        memory.append(megabytes(daemons))
    return memory


def measure(muckle: Path, rounds: int = 30, many: int = 1_000_000, link_bits: int = LINK_BITS_A_SECOND,
            link_batches: int = 3) -> Report:
    with ThreadPoolExecutor() as threads, Rig() as rig:
        lab = Lab(rig, muckle, "lab")
        daemons = lab.start_daemons()
        pairs = {"simulator": lab.simulator(), "service": lab.service()}
        compare(pairs, 1, 1, 50)
        single, batches = compare(pairs, 1, rounds, 100), compare(pairs, BATCH, rounds, 10)
        # The slow links mostly wait, and memory takes no clock. So the two share their minute.
        rates = {name: threads.submit(steady_rate, pair, link_batches)
                 for name, pair in slow_links(rig, muckle, link_bits).items()}
        memory = watch_memory(pairs["service"], daemons, many)
        slow = {name: rate.result() for name, rate in rates.items()}
    own = single["simulator"]["draw_median_us"] + single["simulator"]["fetch_median_us"]
    return {"single": single, "batches": batches, "keys": many, "daemons_megabytes": memory, "slow_link": slow,
            "draw_ratio": round(single["service"]["draw_median_us"] / own, 3),
            "link_share": round(slow["service"] / slow["simulator"], 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("muckle", type=Path, help="the program")
    parser.add_argument("--rounds", type=int, default=30, help="turns of 100 single keys, and of 10 batches")
    parser.add_argument("--keys", type=int, default=1_000_000, help="keys over which memory is watched")
    parser.add_argument("--link", type=int, default=LINK_BITS_A_SECOND, help="the slow link's bits a second")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    report = measure(options.muckle.resolve(), max(1, options.rounds), options.keys, options.link)
    if options.json:
        print(json.dumps(report, indent=2))
        return
    print(markdown(key_service({"key_service": report}), aligned=True))
    print(f"A single draw: {report['draw_ratio']}x the simulator's own draw and fetch")
    print(f"Batches on a link of {options.link:,} bit/s: {report['link_share']}x its own rate; keys a second: "
          f"{report['slow_link']}")
    print(f"Both daemons, at each quarter of {report['keys']:,} keys: {report['daemons_megabytes']} MB")


if __name__ == "__main__":
    main()
