"""A daemon with many peers, which are the benchmark's simulated ones."""
import contextlib
import itertools
import shutil
import sys
import time

import pytest

from harness import BUILD, PATIENCE, SOURCE, assert_no_report, configure, run, wait_until
from kme_pair import KmePair
from network import call
from nodes import HTTP, fall_asleep, hang, shimmed

sys.path.append(str(SOURCE / "bench"))
import peers  # noqa: E402
import rush  # noqa: E402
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


def sleep_and_wake(hub, path, seconds):
    """A request for the status that is under way when the clock jumps would time out."""
    fall_asleep(path, seconds)
    seen = len(hub.watchdog.reports)
    wait_until(lambda: len(hub.watchdog.reports) > seen + 1)


def rekeyed(hub):
    return {peer["name"] for peer in hub.status() if peer["stages"] > 1}


@pytest.mark.parametrize("shape", [{"one_address": True}, {"calls": "hub"}], ids=["peers call", "hub calls"])
def test_more_peers_than_strangers_come_back_for_a_key_each(make_hub, shape):
    hub = bring_up(make_hub(160, **shape))
    assert hub.keys_drawn() <= 1.05 * hub.count
    assert peers.crash(hub)[1]["back_keys_each"] <= 1.05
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


def test_a_hub_whose_disk_stalls_lets_the_others_wait_and_keep_their_keys(make_hub, tmp_path):
    hub, rules = make_hub(100, one_address=True), tmp_path / "hang"
    configure(hub.config, "node", handshake_timeout="10m", max_strangers_per_address=8)
    hub.start(env=shimmed(hang=rules))
    hub.rig.wait_for(hub.daemon, "its start", lambda: "is running" in hub.rig.log(hub.daemon))
    hang(rules, "state", calls=["fsync"])
    [spokes] = hub.start_peers(hub.names)
    wait_until(lambda: hub.rig.log(spokes).count("no link") >= 150)
    rules.unlink()
    hub.wait_until_up(PATIENCE)
    assert hub.keys_drawn() <= 105


class SlowToFetch(KmePair):
    pause = 0

    def fetch(self, ids):
        time.sleep(self.pause)
        return super().fetch(ids)


def test_more_rekeys_than_the_kme_can_answer_all_succeed_for_a_key_each(make_hub, tmp_path, monkeypatch):
    with SlowToFetch() as kme:
        monkeypatch.setattr(Hub, "kme_text", lambda self, sae: f"[kme]\nurl = http://127.0.0.1:{kme.server_port}\n"
                            f"sae_id = {sae}\ninsecure_http = yes\ntimeout = 2s\n")
        hub = bring_up(make_hub(160), env=shimmed(slept=tmp_path / "slept"))
        before, kme.pause = len(kme.drawn), 0.03
        sleep_and_wake(hub, tmp_path / "slept", HOUR * 5 // 4)
        wait_until(lambda: len(rekeyed(hub)) == hub.count)
        assert any(peer["failures"] for peer in hub.status()), "the KME kept up"
        assert len(kme.drawn) - before <= 1.05 * sum(peer["stages"] - 1 for peer in hub.status())


def test_time_in_a_queue_that_moves_is_not_blamed_on_the_disk(make_hub, tmp_path):
    hub, rules, slept = make_hub(9), tmp_path / "hang", tmp_path / "slept"
    configure(hub.config, "node", command_timeout="10m")
    hang(rules, "keys/peer", calls=["unlink"])
    hub.start(env=shimmed(hang=rules, slept=slept))
    wait_until(lambda: hub.watchdog.reports)
    sleep_and_wake(hub, slept, 400)
    hang(rules, "keys/peer8", calls=["unlink"])
    wait_until(lambda: sum(peer["outputs"][0]["holds"] == "withdrawn" for peer in hub.status()) == 8)
    sleep_and_wake(hub, slept, 400)
    assert "could not be removed" not in hub.rig.log(hub.daemon)
    fall_asleep(slept, 400)
    wait_until(lambda: "peer8.key could not be removed in time" in hub.rig.log(hub.daemon))
    rules.unlink()


def test_rekeys_of_peers_that_came_together_spread_out(make_hub, tmp_path):
    hub = bring_up(make_hub(64), env=shimmed(slept=tmp_path / "slept"))
    sleep_and_wake(hub, tmp_path / "slept", HOUR * 5 // 8)
    wait_until(lambda: len(rekeyed(hub)) >= 14)
    assert len(rekeyed(hub)) <= 20
    sleep_and_wake(hub, tmp_path / "slept", HOUR // 4)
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
    with Rig() as rig:
        hubs = peers.measure_hubs(rig, BUILD, (2, 4), Shape(rekey=1.5, restart=0))
    assert [figures["peers"] for figures in hubs] == [2, 4]
    for figures in hubs:
        assert set(tables.HUB) < set(figures) and figures["back_keys_each"] >= 1
        assert sum(figures["stages_first_interval"] + figures["stages_second_interval"]) > 0


def test_the_benchmark_counts_the_keys_of_a_rush():
    *_, [row] = rush.measure(BUILD, [(3, True)], runs=1)
    assert row["runs"][0]["first_contact_keys_each"] == 1


def test_the_benchmark_times_the_release_as_a_hub(release, monkeypatch):
    for module in "hub", "peers":
        monkeypatch.setattr(f"{module}.PEERS_A_PROCESS", 2)
    with Rig() as rig:
        figures = peers.measure_release(rig, BUILD, release, 3, Shape(rekey=1.5), intervals=2)
        assert {process.args[0] for process in rig.logs if process.args[1] == "daemon"} == {str(release)}
    assert figures["stages"] > 0 and figures["peak_mb"] > 0


def test_the_release_is_a_hub_to_our_peers(make_hub, release):
    hub = make_hub(40)
    hub.start_peers(hub.names)
    hub.start(release)
    wait_until(lambda: hub.unlike_key_files() == [])


def test_peers_of_the_release_get_in_among_many_and_rekey_when_we_ask(make_hub, release, tmp_path):
    hub = make_hub(100, one_address=True)
    old = hub.names[:10]
    for name in old:
        hub.rig.start(release, "daemon", "-c", hub.folder / name / "muckle.conf")
    hub.start_peers(hub.names[len(old):])
    hub.start(env=shimmed(slept=tmp_path / "slept"))
    hub.wait_until_up(PATIENCE)
    sleep_and_wake(hub, tmp_path / "slept", HOUR)
    wait_until(lambda: len(rekeyed(hub) & set(old)) >= len(old) - 1)
    assert hub.unlike_key_files() == []
