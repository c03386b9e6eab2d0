"""The WireGuard output, against a mock of wireguard-go's socket."""
import base64
import contextlib
import os
import re
import time
from pathlib import Path

import pytest

from harness import SANITIZED, configure, run, wait_until
from nodes import (configure_both, fall_asleep, output, peer, read_key, start_daemon, wait_for_peer, wait_for_stages,
                   write_script)
from wireguard_mock import NO_KEY, interfaces, new_peer  # noqa: F401

MANY_PREFIXES = [f"10.{i >> 8}.{i & 255}.1/32" for i in range(8999)] + ["fd00:1::/64"]


class End:
    """A node, its interface, and the interface's entry for the other node."""

    def __init__(self, lab, mocks, name):
        self.lab, self.env, self.name, self.config = lab, mocks.env, name, getattr(lab, name)
        self.wg = mocks.make(f"mock-{name}")

    def meet(self, other):
        self.other = other
        self.wg.add(other.wg.public)
        self.configure(wireguard_interface=self.wg.name, wireguard_peer_key=other.wg.public, fence="no")

    def configure(self, **settings):
        configure(self.config, f"peer {self.other.name}", **settings)

    def start(self, **options):
        self.daemon = start_daemon(self.lab, self.config, env=self.env, **options)
        return self.daemon

    def entry(self):
        return self.wg.peer(self.other.wg.public)

    def key(self):
        return self.wg.key(self.other.wg.public)

    def wait_for_a_look(self):
        looks = self.wg.count("get")
        wait_until(lambda: self.wg.count("get") > looks)


@pytest.fixture
def ends(interfaces, lab):  # noqa: F811
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    alice, bob = End(lab, interfaces, "alice"), End(lab, interfaces, "bob")
    alice.meet(bob)
    bob.meet(alice)
    return alice, bob


def start(ends):
    for end in reversed(ends):
        end.start()
    for end in ends:
        wait_for_peer(end.config, state="up")
    assert ends[0].key() == ends[1].key() != NO_KEY
    return ends[0].key()


def test_a_lapse_is_mended_and_a_withdrawn_key_stays_withdrawn(ends):
    alice, _ = ends
    alice.start()
    wait_until(lambda: output(alice.config, "wireguard")["holds"] == "withdrawn" and alice.key() != NO_KEY)
    alice.entry()["preshared_key"] = NO_KEY
    wait_for_peer(alice.config, lapses=1, key_age=None)
    withdrawn = wait_until(lambda: alice.key() != NO_KEY and alice.key())
    alice.other.start()
    wait_for_peer(alice.config, state="up")
    key = alice.key()
    alice.entry()["preshared_key"] = "ab" * 32
    wait_for_peer(alice.config, state="up", lapses=2, stages=1)
    assert alice.key() == alice.other.key() == key != withdrawn and output(alice.config, "wireguard")["verified"]
    assert key not in alice.daemon.stop(status=0).log() and alice.key() not in (key, withdrawn, NO_KEY)


def test_a_removed_peer_stays_removed_and_both_ends_are_down(ends):
    alice, bob = ends
    start(ends)
    bob.wg.remove(alice.wg.public)
    wait_for_peer(bob.config, state="down", key_age=None, reason="mock-bob has no peer")
    wait_for_peer(alice.config, state="down", reason="an output at the peer lacks the key")
    assert "mock-bob is not ready" in run("status", "-c", bob.config, status=1).stdout

    alice.daemon.stop(status=0)
    alice.start()
    wait_for_peer(alice.config, state="down", reason="could not install")
    bob.wait_for_a_look()
    assert bob.entry() is None and bob.daemon.log().count("rekey failed") == 1
    bob.wg.add(alice.wg.public)
    wait_for_peer(alice.config, state="up", stages=1)
    assert alice.key() == bob.key()


def test_a_peer_that_is_removed_between_the_look_and_the_key_stays_removed(ends):
    alice, bob = ends
    alice.wg.on_request = lambda operation: operation == "set=1" and alice.wg.remove(bob.wg.public)
    run("withdraw", "-c", alice.config, env=alice.env)
    assert alice.wg.count("set") == 1 and alice.wg.peers == {}


def test_an_interface_that_comes_back_with_another_key_is_not_given_the_old_one(ends):
    alice, bob = ends
    old = start(ends)
    bob.wg.make_key()
    bob.wg.add(alice.wg.public)
    wait_for_peer(alice.config, state="down", reason="different WireGuard keys")
    assert bob.key() not in (old, NO_KEY)


def test_a_new_key_does_not_hide_a_session_that_began_without_ours(lab, ends):
    alice, bob = ends
    configure_both(lab, rekey="0.3s", max_key_age="5m")
    start(ends)
    alice.wg.add(bob.wg.public, endpoint="192.0.2.2:51820", last_handshake_time_sec=str(int(time.time()) + 60))
    wait_until(lambda: alice.entry()["last_handshake_time_sec"] == "0")
    assert alice.entry()["endpoint"] == "192.0.2.2:51820" and alice.entry()["persistent_keepalive_interval"] == "0"


def test_only_a_late_rekey_ends_the_session_since_that_would_outlive_max_key_age(ends, tmp_path):
    alice, _ = ends
    for end in ends:
        end.env = {**end.env, "SHIM_SLEPT": str(tmp_path / "slept")}
    start(ends)
    for seconds, survives in (130, True), (200, False):
        alice.entry()["last_handshake_time_sec"] = str(int(time.time()))
        stages = peer(alice.config)["stages"]
        fall_asleep(tmp_path / "slept", seconds)
        # Both ends wake at once, so each may ask for a stage.
        wait_until(lambda: (now := peer(alice.config))["state"] == "up" and now["stages"] > stages
                   and now["key_age"] < 100)
        assert (alice.entry()["last_handshake_time_sec"] != "0") == survives


def test_a_tunnel_that_cannot_be_fenced_gets_no_key(ends):
    """The mock has no interface in this namespace."""
    alice, bob = ends
    alice.configure(fence=None)
    bob.start()
    alice.start()
    wait_for_peer(alice.config, state="down", key_age=None, reason="another network namespace.*fence = no")
    psk = give_command(alice)
    assert "fence = no" in run("check", "-c", alice.config, env=alice.env, status=1).stderr
    run("reload", "-c", alice.config)
    wait_for_peer(alice.config, state="down", key_age=None, reason="wg_command.*fence = no")
    alice.configure(fence="no")
    run("reload", "-c", alice.config)
    wait_for_peer(alice.config, state="up")
    assert key_in(psk) == bob.key()


@pytest.mark.parametrize("settings", [
    {}, {"endpoint": "[fe80::1%eth0]:51820", "persistent_keepalive_interval": "21", "allowed_ip": MANY_PREFIXES}])
def test_ending_a_session_keeps_the_settings_of_the_peer(ends, settings):
    alice, bob = ends
    alice.wg.add(bob.wg.public, last_handshake_time_sec="1700000000", **settings)
    run("withdraw", "-c", alice.config, env=alice.env)
    assert alice.key() != NO_KEY and alice.entry() == new_peer(preshared_key=alice.key(), **settings)


def test_a_request_that_is_given_up_ends_with_a_whole_line(ends):
    alice, bob = ends
    configure(alice.config, "node", command_timeout="1s")
    prefixes = [f"fd00:1111:2222:3333:4444:5555:6666:{i:x}/128" for i in range(1, 30000)]
    alice.wg.add(bob.wg.public, allowed_ip=list(prefixes), rx_bytes="148")
    alice.wg.on_request = lambda operation: operation == "set=1" and alice.wg.count("set") and alice.wg.running.clear()
    withdrawing = alice.lab.spawn("withdraw", "-c", alice.config, env=alice.env).wait_for_log("cannot withdraw the key")
    withdrawing.stop(9)
    alice.wg.on_request = lambda operation: None
    alice.wg.running.set()
    cut = wait_until(lambda: next((lines for lines in alice.wg.requests if "remove=true\n" in lines), None))
    assert len(cut) < len(prefixes) and cut[-1].endswith("/128\n")


def test_many_peers_take_few_requests(ends):
    alice, _ = ends
    with alice.config.open("a") as config:
        for number in range(500):
            alice.wg.add(public := base64.b64encode(os.urandom(32)).decode())
            config.write(f"[peer p{number}]\nwireguard_interface = mock-alice\nwireguard_peer_key = {public}\n")
    run("withdraw", "-c", alice.config, env=alice.env)
    assert len({entry["preshared_key"] for entry in alice.wg.peers.values()} - {NO_KEY}) == 501
    assert len(alice.wg.requests) < 10


def test_a_wireguard_that_hangs_is_not_up_and_loses_its_key_when_it_goes_on(ends):
    alice, _ = ends
    configure(alice.config, "node", command_timeout="10m")
    key = start(ends)
    alice.wg.running.clear()
    wait_for_peer(alice.config, state="down", reason="does not answer")
    assert output(alice.config, "wireguard")["holds"] == "unknown"
    alice.daemon.terminate()
    alice.wg.running.set()
    alice.daemon.finish()
    assert alice.key() != key


def test_a_key_is_withdrawn_even_if_the_peers_cannot_be_listed(ends):
    alice, _ = ends
    alice.wg.spoil = lambda answer: answer.replace("protocol_version=1", "nonsense")
    assert "cannot end the running session" in run("withdraw", "-c", alice.config, env=alice.env, status=1).stderr
    assert alice.key() != NO_KEY


def test_a_new_key_replaces_one_that_cannot_be_withdrawn(ends):
    alice, bob = ends
    alice.configure(rekey="1s", max_key_age="3s")
    start(ends)
    bob.daemon.stop(status=0)
    alice.wg.spoil = lambda answer: answer if bob.daemon.poll() is None else re.sub("^errno=0", "errno=-5", answer)
    alice.daemon.wait_for_log(r"(?s)reached max_key_age.*cannot withdraw the key.*Input/output error")
    bob.start()
    wait_for_peer(alice.config, state="up")
    wait_until(lambda: alice.key() == bob.key())


def test_check_names_what_is_wrong_and_changes_nothing(ends):
    alice, bob = ends
    clean, private = alice.config.read_text(), alice.wg.private.hex()
    assert "warning" not in run("check", "-c", alice.config, env=alice.env).stdout
    for settings, spoil, message in [
        (dict(wireguard_interface="mock-absent"), str, "there is no interface mock-absent"),
        (dict(wireguard_peer_key=alice.wg.public), str, "is the key of mock-alice itself"),
        (dict(wireguard_peer_key="A" * 42 + "E="), str, "mock-alice has no peer"),
        (dict(wireguard_own_key="A" * 42 + "E="), str, f"has the public key {alice.wg.public}"),
        ({}, lambda answer: answer.partition("\n")[2], "has no key of its own"),
        ({}, lambda answer: answer.replace(private, private[1:]), "faulty"),
        ({}, lambda answer: answer.replace("errno", "allowed_ip=10.0.0.1/33\nerrno"), "faulty"),
        ({}, lambda answer: "x" * 100_000, "too long"),
        ({}, lambda answer: answer.partition("errno")[0], "has closed its socket"),
    ]:
        alice.config.write_text(clean)
        alice.configure(**settings)
        alice.wg.spoil = spoil
        said = run("check", "-c", alice.config, env=alice.env).stderr
        assert message in said and private[1:] not in said
    assert alice.wg.count("set") == 0


def memory_of_all(pid):
    """What the process and its children can write to."""
    parts = []
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for first, last in re.findall(r"(?m)^(\w+)-(\w+) rw", Path(f"/proc/{pid}/maps").read_text()):
            with contextlib.suppress(OSError):
                parts.append(os.pread(memory.fileno(), int(last, 16) - int(first, 16), int(first, 16)))
    return b"".join([*parts, *map(memory_of_all, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())])


@pytest.mark.skipif(SANITIZED or os.geteuid() != 0, reason="reading the daemon's memory takes root, and no sanitizer")
def test_the_private_key_is_not_kept(ends):
    alice, _ = ends
    key = start(ends)
    alice.wg.on_request = lambda operation: alice.wg.running.clear()
    wait_until(lambda: not alice.wg.running.is_set())
    memory, middle = memory_of_all(alice.daemon.pid), alice.wg.private[8:24]  # clamping changes both ends
    alice.wg.on_request = lambda operation: None
    alice.wg.running.set()
    assert [text in memory for text in (bytes.fromhex(key), middle, middle.hex().encode())] == [True, False, False]


def give_command(end):
    """Gives the file that gets the keys. The command answers what a daemon of the release asks."""
    folder = end.config.parent
    configure(end.config, "node", wg_command=write_script(folder / "wg", f"""cd '{folder}'
echo "$*" >> calls
[ "$3" = public-key ] && exec echo '{end.wg.public}'
[ "$1" = set ] && cat > new.$$ && mv new.$$ psk"""))
    return folder / "psk"


def key_in(path):
    return base64.b64decode(read_key(path)).hex()


@pytest.mark.parametrize("own_key", ["given", "read"])
def test_a_wg_command_gets_nothing_but_set(lab, ends, own_key):
    alice, bob = ends
    psk = give_command(alice)
    alice.configure(wireguard_own_key=alice.wg.public if own_key == "given" else None)
    configure_both(lab, rekey="0.3s", max_key_age="5m")
    bob.start()
    alice.start()
    wait_for_stages(alice.config, 2)
    wait_until(lambda: key_in(psk) == bob.key())
    assert output(alice.config, "wireguard").items() >= {"holds": "key", "verified": False}.items()
    assert "unverified" in run("status", "-c", alice.config, status=None).stdout
    alice.daemon.stop(status=0)
    assert key_in(psk) != bob.key() and alice.key() == NO_KEY and (own_key == "read" or not alice.wg.requests)
    assert set(psk.with_name("calls").read_text().splitlines()) == {
        f"set mock-alice peer {bob.wg.public} preshared-key /dev/stdin"}


def test_a_wg_command_names_the_key_of_an_interface_that_is_out_of_reach(ends):
    alice, bob = ends
    psk = give_command(alice)
    alice.configure(wireguard_interface="mock-absent")
    run("check", "-c", alice.config, env=alice.env)
    bob.start()
    alice.start()
    wait_for_peer(alice.config, state="up")
    wait_until(lambda: key_in(psk) == bob.key())
    assert "show mock-absent public-key" in psk.with_name("calls").read_text().splitlines()


def test_what_a_wg_command_cannot_do_is_named(ends):
    alice, bob = ends
    psk = give_command(alice)
    script = psk.with_name("wg")
    script.write_text(script.read_text().replace(alice.wg.public, "no key"))
    alice.configure(wireguard_interface="mock-absent")
    assert "set wireguard_own_key" in run("check", "-c", alice.config, env=alice.env, status=None).stderr
    bob.start()
    alice.start()
    wait_for_peer(alice.config, state="down", reason="set wireguard_own_key")
    alice.daemon.stop(status=0)
    alice.configure(wireguard_end_session="yes")
    key = read_key(psk)
    for command in "check", "withdraw":
        assert "does not work through a wg_command" in run(command, "-c", alice.config, env=alice.env, status=1).stderr
    assert read_key(psk) != key


def test_another_wg_command_is_another_output(ends):
    alice, bob = ends
    key, psk = start(ends), give_command(alice)
    run("reload", "-c", alice.config)
    wait_for_peer(alice.config, state="up", stages=2)
    assert key_in(psk) == bob.key() != key and alice.key() not in (key, bob.key())


@pytest.mark.parametrize("old", [0, 1], ids=["it calls", "we call"])
def test_a_peer_of_the_release_has_the_same_key_and_bears_our_lapses(ends, release, old):
    old, new = ends[old], ends[1 - old]
    psk = give_command(old)
    old.configure(fence=None)
    old.start(program=release)
    new.start()
    wait_for_peer(new.config, state="up")
    new.wg.remove(old.wg.public)
    wait_for_peer(new.config, state="down")
    new.wg.add(old.wg.public)
    wait_for_peer(new.config, state="up", stages=1)
    assert key_in(psk) == new.key() and "link lost" not in old.daemon.log() and peer(new.config)["lapses"] == 1


def test_init_takes_the_public_key_and_the_mark_from_the_interface(interfaces, tmp_path):  # noqa: F811
    wg = interfaces.make("mock0")
    wg.spoil = lambda answer: "fwmark=51820\n" + answer
    run("init", "-c", tmp_path / "muckle.conf", "--name", "alice", "--no-qkd", "--wireguard", "mock0",
        env=interfaces.env)
    assert "fwmark = 0xca6c\n" in (tmp_path / "muckle.conf").read_text()
    assert wg.public.rstrip("=") in (tmp_path / "alice.card").read_text()
