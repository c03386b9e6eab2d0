"""A real IPsec tunnel between two network namespaces, keyed by two daemons."""
import re
import signal
import time

import pytest

import charon
from harness import configure, run, wait_until
from nodes import configure_both, crash, peer, signal_both, start_daemon, wait_for_peer, wait_for_stages

pytestmark = charon.NEEDS
HEALING, WITHDRAWAL = 10, 5  # seconds, as docs/ipsec.md promises


class Network:
    def __init__(self, lab, spawn, folder):
        self.lab, self.spawn = lab, spawn
        self.west, self.east = self.ends = charon.gateways(spawn, folder)
        for end, config in (self.west, lab.alice), (self.east, lab.bob):
            configure(config, "node", listen=f"{end.outer}:7400")
            configure(config, f"peer {end.other.name}", address=f"{end.other.outer}:7400", ipsec_connection="site",
                      ipsec_socket=end.socket, rekey="10m", max_key_age="1h")
        configure(lab.bob, "peer alice", address=None)
        configure(lab.kme, "node east", listen=f"{self.west.outer}:7405")
        configure(lab.bob, "kme", url=f"https://{self.west.outer}:7405", server_name="localhost")

    def start_kme(self):
        self.kme = self.spawn("kme", "-c", self.lab.kme, prefix=self.west.prefix).wait_for_port(7405)

    def start_daemons(self):
        self.bob = start_daemon(self.lab, self.lab.bob, prefix=self.east.prefix)
        self.alice = start_daemon(self.lab, self.lab.alice, prefix=self.west.prefix)

    def start(self, settings="make_before_break = yes"):
        for end in self.ends:
            end.start(settings)
        self.start_kme()
        self.start_daemons()
        self.wait_until_up()

    def wait_until_up(self):
        for config in self.lab.alice, self.lab.bob:
            wait_for_peer(config, state="up")

    def heals(self, what):
        began = time.monotonic()
        wait_until(lambda: all(map(charon.Gateway.holds_key, self.ends)) and self.west.reaches() and
                   all(peer(config)["state"] == "up" for config in (self.lab.alice, self.lab.bob)), what, HEALING)
        print(f"{what}: healed in {time.monotonic() - began:.1f} s")

    def is_closed(self):
        return not self.west.reaches() and not self.east.reaches()


@pytest.fixture
def net(lab, spawn, tmp_path):
    return Network(lab, spawn, tmp_path)


def test_the_tunnel_follows_the_keys_and_carries_nothing_without_one(lab, net):
    west, east = net.ends
    configure_both(lab, rekey="400ms", max_key_age="6s")
    for end in net.ends:
        end.describe(start_action="start")
        end.start()
    assert net.is_closed()
    net.start_daemons()
    wait_until(lambda: west.holds_key() and east.holds_key())
    assert west.swanctl("--initiate --child net", check=False).returncode != 0
    assert net.is_closed()

    net.start_kme()
    net.wait_until_up()
    before = peer(lab.alice)["failures"], west.authentications()
    ping = net.spawn(*west.ping("-q -i 0.01").split()[1:], program="ping", prefix=west.prefix)
    wait_for_stages(lab.alice, 51)
    counts = re.search(rb"(\d+) packets transmitted, (\d+)", ping.stop(signal.SIGINT).output())
    sent, received = map(int, counts.groups())
    print(f"50 rotations: {sent - received} of {sent} pings lost")
    assert sent >= 500 and sent - received <= sent / 100
    assert peer(lab.alice)["failures"] == before[0] and west.authentications() >= before[1] + 50
    assert "lapse" not in net.alice.log() + net.bob.log() and "breaks before" not in net.alice.log() + net.bob.log()

    net.kme.stop(9)
    net.alice.wait_for_log("has reached max_key_age")
    wait_until(lambda: not west.sas() and not east.sas(), "the end of the SAs", WITHDRAWAL)
    assert net.is_closed() and peer(lab.alice)["key_age"] is None

    net.start_kme()
    wait_until(west.reaches, "the tunnel to come back by itself")
    net.bob.stop(status=0)
    assert not east.sas() and net.is_closed()
    assert west.swanctl("--initiate --child net", check=False).returncode != 0


def test_the_tunnel_heals_with_the_key_that_it_has(lab, net):
    west, east = net.ends
    for end in net.ends:
        end.describe(children=("net", "lab"))
    net.start()
    wait_until(lambda: west.reaches("lab"))
    net.kme.stop(9)

    for end, words in (east, "--rekey --ike site"), (west, "--rekey --ike site --reauth"):
        old = west.sas()
        end.swanctl(words)
        wait_until(lambda: (new := west.sas()) and old[0] not in new)
        net.heals(words)
    assert "lapse" not in net.alice.log() + net.bob.log()

    for end in net.ends:
        end.swanctl("--load-creds")
        net.heals(f"--load-creds at {end.name}")
    west.swanctl("--terminate --ike site")
    net.heals("--terminate")
    for end, how in (west, signal.SIGTERM), (east, signal.SIGKILL):
        end.charon.stop(how)
        wait_for_peer(lab.alice if end is west else lab.bob, state="down", reason="cannot reach charon")
        end.start()
        net.heals(f"{how.name} to {end.name}'s charon")
    wait_until(lambda: west.reaches("lab"))
    assert peer(lab.alice)["stages"] == 1


def test_a_gateway_that_only_answers_heals_too(lab, net):
    west, east = net.ends
    west.describe(start_action="trap")
    east.describe(remote_addrs="%any")
    net.start()
    east.charon.stop(9)
    east.start()
    net.heals("a restart of the charon that cannot dial")


def test_stages_that_fall_into_an_outage_do_not_delay_the_healing(lab, net):
    configure_both(lab, rekey="1s")
    net.start()
    net.east.charon.stop(9)
    time.sleep(4)
    net.east.start()
    net.heals("an outage of several stages")


def test_a_failed_reauthentication_fools_no_status(lab, net):
    west, east = net.ends
    configure_both(lab, rekey="1s")
    for config in lab.alice, lab.bob:
        configure(config, "node", command_timeout="2s")
    net.start()
    east.describe(psk="another")
    east.swanctl("--load-creds")
    stale = wait_for_peer(lab.alice, state="down", reason="IKE authentication fails")
    assert "PPK" in west.swanctl("--list-sas").stdout and west.reaches()
    wait_until(lambda: peer(lab.alice)["failures"] > stale["failures"])
    for config in lab.alice, lab.bob:
        assert wait_for_peer(config, state="down")["stage_id"] == stale["stage_id"]

    west.swanctl("--rekey --ike site")
    east.describe()
    east.swanctl("--load-creds")
    net.wait_until_up()
    crash(net.alice)
    assert west.reaches()
    run("withdraw", "-c", lab.alice)
    assert not west.sas() and net.is_closed()


def test_an_sa_with_a_ppk_from_elsewhere_is_ended(lab, net):
    west, east = net.ends
    for end in net.ends:
        end.describe(secrets="ppk-old {\n id = alice-bob.muckle\n secret = 0x" + "5a" * 32 + "\n}")
        end.start()
    west.swanctl("--initiate --child net")
    assert west.reaches()
    net.start_daemons()
    wait_until(lambda: not west.sas(), "the end of the SA", WITHDRAWAL)
    net.start_kme()
    net.wait_until_up()

    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGSTOP)
    old = west.sas()
    for end in net.ends:
        end.swanctl("--load-creds")
    west.swanctl("--rekey --ike site --reauth")
    foreign = wait_until(lambda: (new := west.sas()) and old[0] not in new and new)
    for daemon in net.alice, net.bob:
        signal_both(daemon, signal.SIGCONT)
    wait_until(lambda: foreign[0] not in west.sas(), "the end of the SA", WITHDRAWAL)
    net.heals("an SA with another PPK")


def test_a_charon_that_breaks_first_or_needs_no_ppk_is_named(lab, net):
    def live_check():
        done = net.spawn("check", "-c", lab.alice, "--live", prefix=net.west.prefix).finish(status=1)
        return done.log() + done.output().decode()

    configure_both(lab, rekey="1s")
    net.start("make_before_break = no")
    net.alice.wait_for_log("charon breaks before it makes")
    assert "charon breaks before it makes" in live_check()

    net.west.describe(ppk_required="no")
    net.west.swanctl("--load-conns")
    net.alice.wait_for_log("does not require the PPK")
    assert "does not require the PPK" in live_check()
    wait_for_peer(lab.alice, state="down")
