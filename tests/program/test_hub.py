"""A daemon with many peers, which are the benchmark's simulated ones."""
import contextlib
import itertools
import shutil
import socket
import subprocess
import sys

import pytest

from harness import BUILD, PATIENCE, SOURCE, assert_no_report, configure, run, wait_until
from network import call
from nodes import HTTP, fall_asleep, shimmed

sys.path.append(str(SOURCE / "bench"))
import peers  # noqa: E402
import tables  # noqa: E402
from hub import Hub, Shape  # noqa: E402
from rig import Rig  # noqa: E402

HOUR = 3600


@pytest.fixture
def make_hub():
    with Rig() as rig:
        yield lambda count, **shape: Hub(rig, BUILD, count, Shape(**{"rekey": HOUR, "restart": 0, **shape}))
        for process in reversed(rig.logs):
            rig.stop(process)
            assert_no_report(rig.log(process))


def bring_up(hub, **options):
    hub.start_peers(hub.names)
    hub.start(**options)
    hub.wait_until_up(PATIENCE)
    return hub


def queue_of(port):
    """How many callers the kernel would answer by itself."""
    if not shutil.which("ss"):
        pytest.skip("this takes ss")
    return int(subprocess.check_output(["ss", "-Hltn", f"sport = {port}"]).split()[2])


def rekeyed(hub):
    return {peer["name"] for peer in hub.status() if peer["stages"] > 1}


@pytest.mark.parametrize("shape", [{"one_address": True}, {"calls": "hub"}], ids=["peers call", "hub calls"])
def test_more_peers_than_strangers_come_back_for_a_key_each(make_hub, shape):
    hub = bring_up(make_hub(160, **shape))
    assert peers.crash(hub)[1]["back_keys_each"] <= 1.05
    assert "dropped for a newer one" not in hub.rig.log(hub.daemon)
    assert hub.unlike_key_files() == []


def test_strangers_that_hold_every_place_lock_no_peer_out(make_hub):
    hub = make_hub(40)
    hub.start()
    hub.rig.wait_for(hub.daemon, "its start", lambda: "is running" in hub.rig.log(hub.daemon))
    with contextlib.ExitStack() as held:
        for number in range(1, 201):
            held.enter_context(call(hub.port, f"127.0.9.{number}"))
        hub.start_peers(hub.names)
        hub.wait_until_up(PATIENCE)


def test_slow_callers_are_no_flood_until_their_time_is_up(make_hub, tmp_path):
    def is_answered():
        with contextlib.suppress(TimeoutError), socket.create_connection(("127.0.0.1", hub.port), timeout=0.5):
            return True

    def await_a_round():
        seen = len(hub.watchdog.reports)
        wait_until(lambda: len(hub.watchdog.reports) > seen + 1)

    hub = make_hub(40)
    configure(hub.config, "node", handshake_timeout="10m")
    hub.start(env=shimmed(slept=tmp_path / "slept"))
    hub.rig.wait_for(hub.daemon, "its start", lambda: "is running" in hub.rig.log(hub.daemon))
    with contextlib.ExitStack() as held:
        for number in range(1, 33):
            held.enter_context(call(hub.port, f"127.0.9.{number}"))
        assert queue_of(hub.port) == 3 * 32
        fall_asleep(tmp_path / "slept", 3)
        await_a_round()
        assert not is_answered()
        wait_until(is_answered)
        assert queue_of(hub.port) > 3 * 32


def test_rekeys_of_peers_that_came_together_spread_out(make_hub, tmp_path):
    hub = bring_up(make_hub(64), env=shimmed(slept=tmp_path / "slept"))
    fall_asleep(tmp_path / "slept", HOUR * 5 // 8)
    wait_until(lambda: len(rekeyed(hub)) >= 14)
    assert len(rekeyed(hub)) <= 20
    fall_asleep(tmp_path / "slept", HOUR // 4)
    wait_until(lambda: len(rekeyed(hub)) >= 46)
    assert len(rekeyed(hub)) <= 52 and hub.unlike_key_files() == []


def test_a_reload_reaches_every_peer_and_takes_only_the_keys_that_it_must(make_hub):
    hub = bring_up(make_hub(70, trust="roots"))
    ousted = [hub.names[0], hub.names[-1]]
    for name in ousted:
        shutil.copy(hub.lab / "root.pem", hub.folder / name / "root.pem")
    run("reload", "-c", hub.config)
    hub.rig.wait_for(hub.daemon, "the last check", lambda: "every peer has been checked" in hub.rig.log(hub.daemon))
    wait_until(lambda: [peer["name"] for peer in hub.status() if peer["key_age"] is None] == ousted)
    assert hub.unlike_key_files() == ousted and rekeyed(hub) == set()


def test_the_samples_of_each_metric_stand_together(make_hub):
    hub = make_hub(3)
    configure(hub.config, "node", metrics=f"127.0.0.1:{hub.port + 9}")
    page = HTTP.open(f"http://127.0.0.1:{bring_up(hub).port + 9}/metrics").read().decode()
    names = [line.split()[2 if line.startswith("#") else 0].partition("{")[0] for line in page.splitlines()]
    assert len(list(itertools.groupby(names))) == len(set(names)) and names.count("muckle_peer_up") == 2 + 3


def test_the_benchmark_gives_every_figure_of_its_table():
    figures = peers.measure_one(BUILD, 4, Shape(rekey=1.5, restart=0))
    assert set(tables.HUB) < set(figures) and figures["back_keys_each"] >= 1
    assert sum(figures["stages_second_interval"]) > 0


def test_the_first_release_is_a_hub_to_our_peers(make_hub, first_release):
    hub = make_hub(40)
    hub.start_peers(hub.names)
    hub.start(first_release)
    wait_until(lambda: hub.unlike_key_files() == [])


def test_peers_of_the_first_release_wait_their_turn_and_follow_our_lead(make_hub, first_release, tmp_path):
    hub = make_hub(100, one_address=True)
    old = hub.names[:10]
    for name in old:
        hub.rig.start(first_release, "daemon", "-c", hub.folder / name / "muckle.conf")
    hub.start_peers(hub.names[len(old):])
    hub.start(env=shimmed(slept=tmp_path / "slept"))
    hub.wait_until_up(PATIENCE)
    assert hub.keys_drawn() <= 105
    fall_asleep(tmp_path / "slept", HOUR)
    wait_until(lambda: len(rekeyed(hub) & set(old)) >= len(old) - 1)
    assert hub.unlike_key_files() == []
