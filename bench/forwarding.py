"""TCP forwarding on loopback, against stunnel: one iperf3 stream, and new connections a second. Writes JSON."""
import argparse
import json
import os
import re
import shutil
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chains import make_classical_chains, make_ml_dsa_chains
from rig import Process, Rig, Word, cpu_seconds, output_of, stolen_seconds

CALLERS = 8
STOLEN_MAX = 0.02
Measure = Callable[[int], tuple[float, float]]  # through this port: so many units in so many seconds
Entries = dict[str, tuple[int, list[Process]]]
Round = tuple[float, dict[str, tuple[float, float]]]


@dataclass
class Tunnel:
    processes: list[Process]
    stream_port: int | None  # leads to iperf3
    echo_port: int
    about: dict[str, str]


@dataclass
class Stunnel:
    command: list[Word]
    group: str
    certificates: str
    folder: Path  # as a lab's: root.pem, and cert.pem and key.pem under alice and bob


class Bench:
    def __init__(self, rig: Rig, build: Path, seconds: int) -> None:
        self.rig, self.build, self.seconds = rig, build, seconds
        self.iperf_port = rig.ports()
        self.echo_port = self.iperf_port + 1

    def start_muckle(self, muckle: Path) -> tuple[Tunnel, Tunnel]:
        """One that resumes, and one with a full stage for each connection."""
        rig, port, local = self.rig, self.rig.ports(), self.rig.ports()
        lab = rig.folder / f"lab-{port}"
        output_of(muckle, "lab", lab, "--port", port)
        with (lab / "bob/muckle.conf").open("a") as conf:
            for name, target in ("stream", self.iperf_port), ("echo", self.echo_port):
                conf.write(f"\n[service {name}]\naddress = {target}\nallow = alice\n")
        with (lab / "alice/muckle.conf").open("a") as conf:
            conf.write(f"\n[forward stream]\nlisten = {local}\npeer = bob\n"
                       f"\n[forward echo]\nlisten = {local + 1}\npeer = bob\n"
                       f"\n[forward full]\nlisten = {local + 2}\npeer = bob\nservice = echo\nstage = full\n")
        kme = rig.start(muckle, "kme", "-c", lab / "kme.conf", port=port + 5)
        bob = rig.start(muckle, "daemon", "-c", lab / "bob/muckle.conf", port=port)
        alice = rig.start(muckle, "daemon", "-c", lab / "alice/muckle.conf", port=local + 2)
        rig.wait_for(alice, "the first stage", (lab / "alice/keys/bob.key").exists)
        return Tunnel([alice, bob], local, local + 1, {}), Tunnel([alice, bob, kme], None, local + 2, {})

    def start_stunnel_pair(self, stunnel: Stunnel, level: str) -> Tunnel:
        port, processes = self.rig.ports(), []
        for name, peer, routes in (("bob", "alice", {port + 2: self.iperf_port, port + 3: self.echo_port}),
                                   ("alice", "bob", {port: port + 2, port + 1: port + 3})):
            conf = self.rig.folder / f"stunnel-{port}-{name}.conf"
            conf.write_text(
                f"foreground = yes\nsyslog = no\npid =\ndebug = {level}\n"
                f"client = {'yes' if name == 'alice' else 'no'}\n"
                f"cert = {stunnel.folder}/{name}/cert.pem\nkey = {stunnel.folder}/{name}/key.pem\n"
                f"CAfile = {stunnel.folder}/root.pem\nverifyChain = yes\ncheckHost = {peer}\n"
                f"sslVersionMin = TLSv1.3\nciphersuites = TLS_AES_256_GCM_SHA384\ncurves = {stunnel.group}\n"
                "sessionResume = no\nsocket = l:TCP_NODELAY=1\nsocket = r:TCP_NODELAY=1\n"
                + "".join(f"[{near}]\naccept = 127.0.0.1:{near}\nconnect = 127.0.0.1:{far}\n"
                          for near, far in routes.items()))
            processes.append(self.rig.start(*stunnel.command, conf, port=max(routes)))
        return Tunnel(processes, port, port + 1, {})

    def start_stunnel(self, stunnel: Stunnel) -> Tunnel:
        """A talkative pair first shows what these settings negotiate. The pair that is timed logs only errors."""
        probe = self.start_stunnel_pair(stunnel, "info")
        for _ in range(2):
            output_of(self.build / "bench_connections", probe.echo_port, self.echo_port, 1, 1)
        server, client = map(self.rig.log, probe.processes)
        for process in probe.processes:
            self.rig.stop(process)
        if "session reused" in server + client or not all("Certificate accepted at depth=0" in log
                                                          for log in (server, client)):
            sys.exit(f"stunnel did not run full handshakes with mutual certificates:\n{server}\n{client}")
        tunnel = self.start_stunnel_pair(stunnel, "err")
        tunnel.about = {"version": find(r"stunnel [\d.]+", client), "group": stunnel.group,
                        "openssl": find(r"(?i)(?<=running) +with OpenSSL [\d.]+", client).split()[-1],
                        "cipher": find(r"(?<=ciphersuite: )\w+", client), "certificates": stunnel.certificates}
        return tunnel

    def stream(self, port: int) -> tuple[float, float]:
        """Gigabits, and the seconds they took."""
        server = self.rig.start("iperf3", "--server", "--one-off", "--bind", "127.0.0.1", "--port", self.iperf_port,
                                port=self.iperf_port)
        report = json.loads(output_of("iperf3", "--client", "127.0.0.1", "--port", port, "--time", self.seconds, "-J"))
        self.rig.stop(server)
        received = report["end"]["sum_received"]
        return received["bytes"] * 8 / 1e9, received["seconds"]

    def connections(self, port: int) -> tuple[float, float]:
        count, seconds = output_of(self.build / "bench_connections", port, self.echo_port, CALLERS,
                                   1000 * self.seconds).split()
        return float(count), float(seconds)


def find(pattern: str, log: str) -> str:
    found = re.search(pattern, log)
    return found[0] if found else sys.exit(f"stunnel's log lacks {pattern}:\n{log}")


def with_openssl_3_5(program: str) -> list[Word]:
    """Where the system's OpenSSL is older, set-up has unpacked Debian 13's, with the loader that it needs."""
    for loader in Path(os.environ.get("MUCKLE_DEPS", "build/deps")).glob("openssl-tool/usr/lib/*/ld-linux*"):
        return [loader, "--library-path", loader.parent, program]
    return [program]


def one_round(measure: Measure, entries: Entries) -> Round:
    """The share of it that a virtual machine's host took away, and each entry's rate and CPU time for one unit."""
    began, stolen, results = time.monotonic(), stolen_seconds(), {}
    for name, (port, processes) in entries.items():
        before = sum(map(cpu_seconds, processes))
        units, seconds = measure(port)
        results[name] = units / seconds, 1e3 * (sum(map(cpu_seconds, processes)) - before) / units
    return (stolen_seconds() - stolen) / (time.monotonic() - began), results


def take_turns(measure: Measure, entries: Entries, rounds: int, spare_rounds: int = 0) -> dict[str, dict[str, float]]:
    """The medians of the rounds that the host disturbed least. While it is busy, up to `spare_rounds` more are run."""
    made: list[Round] = []
    while len(made) < rounds + spare_rounds and sum(stolen <= STOLEN_MAX for stolen, _ in made) < rounds:
        made.append(one_round(measure, entries))
    kept = sorted(made, key=lambda it: it[0])[:rounds]
    figures = {}
    for name in entries:
        rates, costs = zip(*(results[name] for _, results in kept))
        figures[name] = {"rate": statistics.median(rates), "lowest": min(rates), "highest": max(rates),
                         "cpu_ms_each": statistics.median(costs), "most_stolen": kept[-1][0]}
    return figures


def run(build: Path, rounds: int, seconds: int, with_aws_lc: Path | None = None,
        spare_rounds: int = 0, release: Path | None = None) -> dict[str, Any]:
    program = shutil.which("stunnel") or shutil.which("stunnel4")
    if program is None or shutil.which("iperf3") is None:
        sys.exit("this benchmark needs stunnel and iperf3; on Debian, 'make bench' installs them")
    with Rig() as rig:
        bench = Bench(rig, build, seconds)
        p256 = make_classical_chains(rig.folder / "p256", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
        ml_dsa = make_ml_dsa_chains(build / "muckle", rig.folder / "ml-dsa")
        tunnels = dict(zip(("muckle", "muckle_full"), bench.start_muckle(build / "muckle")))
        if with_aws_lc is not None:
            tunnels["muckle_aws_lc"] = bench.start_muckle(with_aws_lc / "muckle")[0]
        tunnels["stunnel"] = bench.start_stunnel(
            Stunnel([program], "X25519", "ECDSA P-256", p256))
        tunnels["stunnel_pq"] = bench.start_stunnel(
            Stunnel(with_openssl_3_5(program), "X25519MLKEM768", "ML-DSA-87", ml_dsa))
        streams = {name: (t.stream_port, t.processes) for name, t in tunnels.items() if t.stream_port is not None}
        if release is not None:  # first, so that its turn is next to ours
            tunnels = {"release": bench.start_muckle(release)[0], **tunnels}
        echoes = {name: (t.echo_port, t.processes) for name, t in tunnels.items()}
        return {"rounds": rounds, "seconds": seconds, "callers": CALLERS,
                "about": {name: t.about for name, t in tunnels.items() if t.about},
                "gigabits": take_turns(bench.stream, streams, rounds, spare_rounds),
                "connections": take_turns(bench.connections, echoes, rounds, spare_rounds)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="the build folder")
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 100), metavar="N")
    parser.add_argument("--seconds", type=int, default=2, choices=range(1, 61), metavar="N", help="of each measurement")
    parser.add_argument("--aws-lc", type=Path, metavar="FOLDER", help="a build with AWS-LC, to measure beside it")
    options = parser.parse_args()
    print(json.dumps(run(options.build.resolve(), options.rounds, options.seconds, options.aws_lc), indent=2))
