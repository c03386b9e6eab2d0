"""The short way of docs/two-sites.md, without systemd: from `muckle init` to a tunnel that carries pings."""
import subprocess

from harness import MUCKLE, PATIENCE, assert_no_report, configure, wait_until
from nodes import start_daemon, wait_for_peer
from sites import fingerprint_in, kme_flags
from wireguard import NEEDS_WIREGUARD, handshake_works, join_sites

pytestmark = NEEDS_WIREGUARD


def at(site, *words, status=0):
    done = subprocess.run([*site.prefix, MUCKLE, *map(str, words), "-c", site.config], capture_output=True, text=True,
                          timeout=PATIENCE)
    assert_no_report(done.stderr)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def init(lab, site, name, folder, port=7400):
    site.config, site.card = folder / "muckle.conf", folder / f"{name}.card"
    url = "https://192.0.2.1:7405" if name == "bob" else f"https://127.0.0.1:{lab.port + 4}"
    site.fingerprint = fingerprint_in(at(site, "init", "--name", name, "--address", f"{site.outer}:{port}",
                                         "--kme", url, "--kme-name", "localhost", *kme_flags(lab, name)[2:],
                                         "--wireguard", "wg0"))


def test_three_commands_a_site(lab, spawn, tmp_path):
    west, east = join_sites(lab, spawn)
    spawn("kme", "-c", lab.kme, prefix=west.prefix).wait_for_port(7405)
    init(lab, west, "alice", tmp_path / "west")
    init(lab, east, "bob", tmp_path / "east")
    for site in west, east:
        assert "warning" not in at(site, "peer", "add", site.other.card, "--fingerprint", site.other.fingerprint)
    alice = start_daemon(lab, west.config, prefix=west.prefix)

    # A third node has bob's name, his WireGuard key and his access to the KME, but a card of its own.
    real = east.config
    init(lab, east, "bob", tmp_path / "third", port=7401)
    at(east, "peer", "add", west.card, "--yes")
    third = start_daemon(lab, east.config, prefix=east.prefix)
    wait_for_peer(east.config, state="down", reason="trust")
    alice.wait_for_log("in the name of 'bob', failed")
    assert not handshake_works(west, east)
    third.stop()
    at(east, "fence", "release", "--all")

    east.config = real
    start_daemon(lab, east.config, prefix=east.prefix)
    for site in west, east:
        assert "qkd" in wait_for_peer(site.config, state="up")["sources"]
    assert west.key() == east.key() != "(none)"
    wait_until(lambda: handshake_works(west, east), "pings through the tunnel")
    assert at(west, "check", "--live", "--strict").endswith("\nok\n")


def test_check_names_the_interface_the_key_and_the_route(lab, spawn):
    west, east = join_sites(lab, spawn)
    clean = lab.alice.read_text()
    assert "warning" not in at(west, "check", "--strict")
    for settings, message in [
        (dict(wireguard_interface="wg1"), "wg1"),
        (dict(wireguard_peer_key="AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE="), "AQEBAQEB"),
        (dict(address=f"{east.inner}:7400"), f"the route to {east.inner} leads into wg0"),
    ]:
        lab.alice.write_text(clean)
        configure(lab.alice, "node", handshake_timeout="300ms")
        configure(lab.alice, "peer bob", **settings)
        assert message in at(west, "check", "--strict", status=1)
        assert any(message in line and "warning" not in line and line.startswith("muckle: ")
                   for line in at(west, "check", "--live", status=1).splitlines())
