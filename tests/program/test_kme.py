"""muckle kme as a server, seen by curl and by our own client."""
import json
import re
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from harness import PATIENCE, configure, run, wait_until
from nodes import metrics

ODD = "site 2/é?#"


class Network:
    def __init__(self, pki, folder, spawn):
        self.pki, self.file, self.spawn = pki, folder / "kme.conf", spawn
        self.file.write_text(f"[tls]\ncertificate = {pki / 'server.pem'}\nkey = {pki / 'server.key'}\n"
                             f"client_ca = {pki / 'client-ca.pem'}\n"
                             "[node north]\nlisten = 127.0.0.1:0\nsae = alice\n[node middle]\n"
                             f'[node south]\nlisten = 0\nsae = bob, "{ODD}"\n'
                             "[link upper]\nfrom = north\nto = middle\n[link lower]\nfrom = middle\nto = south\n")

    def start(self):
        self.process = self.spawn("kme", "-c", self.file).wait_for_log("not quantum")
        self.north, self.south = re.findall(r"https://\S+", self.process.log())
        return self

    def curl(self, url, sae, route, *flags):
        command = ["curl", "-q", "-sS", "--noproxy", "*", "--cacert", self.pki / "server-ca.pem", *flags,
                   *(self.pki.flags(sae) if sae else ()), "-w", "\n%{http_code} %{content_type}",
                   f"{url}/api/v1/keys/{route}"]
        body, last = subprocess.check_output(command, text=True, timeout=PATIENCE).rsplit("\n", 1)
        assert last.endswith(" application/json")
        return int(last.split()[0]), json.loads(body)

    def get(self, url, sae, peer, *flags, **options):
        return run("qkd", "get", "--url", url, "--peer-sae", peer, "--ca", self.pki / "server-ca.pem",
                   *self.pki.flags(sae), "--show-key", "--timeout", PATIENCE / 2, *flags, **options)


@pytest.fixture
def network(pki, tmp_path, spawn):
    return Network(pki, tmp_path, spawn)


def test_all_routes_with_curl(network):
    net = network.start()
    code, status = net.curl(net.north, "alice", "bob/status", "--tls-max", "1.2")
    assert "not quantum" in status.pop("status_extension")["muckle_notice"]
    assert (code, status) == (200, {
        "source_KME_ID": "north", "target_KME_ID": "south", "master_SAE_ID": "alice", "slave_SAE_ID": "bob",
        "key_size": 256, "stored_key_count": 1000, "max_key_count": 1000, "max_key_per_request": 128,
        "max_key_size": 4096, "min_key_size": 64, "max_SAE_ID_count": 0})

    _, one = net.curl(net.north, "alice", "bob/enc_keys")
    route = "alice/dec_keys?key_ID=" + one["keys"][0]["key_ID"].upper()
    assert net.curl(net.south, "odd", route)[0] == 401
    assert net.curl(net.south, "bob", route) == (200, one)
    assert net.curl(net.south, "bob", route) == (400, {"message": "one or more keys specified are not found on KME"})

    _, many = net.curl(net.north, "alice", "bob/enc_keys", "-d", '{"number": 128, "size": 1024}')
    ids = json.dumps({"key_IDs": [{"key_ID": key["key_ID"]} for key in many["keys"]]}, indent=4)
    assert len({key["key"] for key in many["keys"]}) == 128
    assert net.curl(net.south, "bob", "alice/dec_keys", "-d", ids, "-H", "Transfer-Encoding: chunked") == (200, many)
    assert net.curl(net.north, "alice", "bob/enc_keys", "-d", " " * 40000, "-H", "Expect: 100-continue")[0] == 400
    net.process.stop(status=0)
    assert one["keys"][0]["key"] not in net.process.log()


def test_only_an_sae_of_that_node_is_served(network, pki):
    net = network.start()
    for sae in None, "forged", "server-only", "mallory", "odd":
        assert net.curl(net.north, sae, "bob/enc_keys")[0] == 401
    assert net.curl(net.north, None, "bob/status", "--cert", pki / "alice-expired.pem", "--key", pki / "alice.key",
                    )[0] == 401
    assert "refuses our certificate" in net.get(net.north, "forged", "bob", status=1).stderr


def test_our_client_waits_for_a_slow_link(network):
    configure(network.file, "link lower", delay="300ms")
    net = network.start()
    drawn = net.get(net.north, "alice", ODD).stdout
    assert net.get(net.south, "odd", "alice", "--key-id", drawn.split()[0]).stdout == drawn


def test_sighup_changes_links_and_keeps_keys(network):
    net = network.start()
    drawn = net.get(net.north, "alice", "bob").stdout
    configure(net.file, "link upper", down="yes")
    net.process.send_signal(signal.SIGHUP)
    net.process.wait_for_log("reloaded")
    configure(net.file, "link upper", down="no", rate="fast")
    net.process.send_signal(signal.SIGHUP)
    net.process.wait_for_log(r"kept the old settings: \S+kme.conf:\d+")
    assert net.curl(net.north, "alice", "bob/enc_keys") == (503, {"message": "link upper is down"})
    assert net.get(net.south, "bob", "alice", "--key-id", drawn.split()[0]).stdout == drawn


@pytest.mark.parametrize("setting", ["certificate", "key", "passphrase_file", "client_ca"])
def test_a_reload_cannot_change_the_tls_files(network, setting):
    net = network.start()
    configure(net.file, "tls", **{setting: "another"})
    net.process.send_signal(signal.SIGHUP)
    net.process.wait_for_log("kept the old settings: .*the TLS files")


def test_connections_are_bounded(network):
    configure(network.file, "limits", connections=2)
    net = network.start()
    address = "127.0.0.1", int(net.north.rsplit(":", 1)[1])
    with socket.create_connection(address, timeout=5) as oldest, socket.create_connection(address):
        net.get(net.north, "alice", "bob")
        assert oldest.recv(1) == b""


def test_a_stalled_handshake_leaves_the_server_asleep(network):
    net = network.start()

    def all_asleep():
        tasks = Path(f"/proc/{net.process.pid}/task").iterdir()
        return all("\nState:\tS" in (task / "status").read_text() for task in tasks)

    with socket.create_connection(("127.0.0.1", int(net.north.rsplit(":", 1)[1]))) as stalled:
        stalled.sendall(b"\x16\x03\x01\x02\x00\x01")
        net.get(net.north, "alice", "bob")
        wait_until(all_asleep, timeout=8)  # the server drops a stalled client after 10 s


def test_each_link_reports_what_it_made_carried_and_refused(network):
    configure(network.file, "metrics", listen=0)
    configure(network.file, "link lower", rate=0, fill=5)
    net = network.start()
    port = re.search(r":(\d+)/metrics", net.process.log())[1]
    assert net.curl(net.north, "alice", "bob/enc_keys?number=2&size=512")[0] == 200
    assert net.curl(net.north, "alice", "bob/enc_keys?number=2")[0] == 503

    def figures(link):
        return {name.split("{")[0].removeprefix("muckle_simulator_link_"): int(value)
                for name, value in metrics(port).items() if f'"{link}"' in name}
    carried = {"carried_bits_total": 1024, "carried_keys_total": 2, "spilled_bits_total": 0}
    assert figures("upper") == {**carried, "made_bits_total": 1024, "refused_requests_total": 0, "stock_bits": 256000}
    assert figures("lower") == {**carried, "made_bits_total": 0, "refused_requests_total": 1, "stock_bits": 256}

    configure(net.file, "link lower", rate="10 Mbit/s")
    net.process.send_signal(signal.SIGHUP)
    full = wait_until(lambda: (now := figures("lower"))["spilled_bits_total"] and now)
    assert full["made_bits_total"] - full["spilled_bits_total"] == full["stock_bits"] - 256 == 255744
    assert re.search(r"link lower .* 1024 in 2 keys.* refused 1 ", net.process.stop(status=0).log())


def test_start_up_faults(network, pki):
    net = network.start()
    configure(net.file, "node south", listen=net.north.removeprefix("https://"))
    assert re.search(r"kme.conf:\d+: cannot listen on .* choose another", run("kme", "-c", net.file, status=1).stderr)
    configure(net.file, "tls", key=pki / "alice.key")
    assert "does not match" in run("kme", "-c", net.file, status=1).stderr


def test_a_lab_is_probed_through_its_files(lab):
    lab.start_kme()
    assert "stored_key_count: " in run("qkd", "status", "-c", lab.alice, "bob").stdout
    drawn = run("qkd", "get", "-c", lab.alice, "bob", "--show-key").stdout
    assert re.fullmatch(r"[-0-9a-f]{36} [0-9a-f]{64}\n", drawn)
    assert run("qkd", "get", "-c", lab.bob, "alice", "--show-key", "--key-id", drawn.split()[0]).stdout == drawn
    assert "'bob'" in run("qkd", "get", "-c", lab.alice, "bop", status=None).stderr
