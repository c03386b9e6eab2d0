"""The IPsec output against mock charons, which lie, stall and send garbage. test_long_ipsec.py has real ones."""
import base64
import random
import tempfile
from pathlib import Path

import pytest

from charon_mock import LOCK, Charon, event, sized
from harness import configure, wait_until
from nodes import (common_key, configure_both, key_files, peer, start_daemon, start_daemons, wait_for_peer,
                   wait_for_stages)


@pytest.fixture
def charons(lab):
    """alice's and bob's, running. The folder keeps the sockets' paths short."""
    with tempfile.TemporaryDirectory() as folder:
        west, east = Charon(Path(folder, "west")), Charon(Path(folder, "east"), "Bob", "ALICE")
        west.other, east.other = east, west
        configure(lab.alice, "peer bob", ipsec_connection="site", ipsec_socket=west.path)
        configure(lab.bob, "peer alice", ipsec_connection="site", ipsec_socket=east.path, address=None)
        configure_both(lab, rekey="10m", max_key_age="1h")
        lab.start_kme()
        yield west.start(), east.start()
        west.stop()
        east.stop()


def be_impatient(lab):
    for config in lab.alice, lab.bob:
        configure(config, "node", command_timeout="1s")


def test_each_stage_moves_the_tunnel_and_the_end_closes_it(lab, charons):
    west, east = charons
    left_over = west.add()
    configure_both(lab, rekey="100ms")
    daemons = start_daemons(lab)
    assert left_over not in west.sas.values()
    wait_for_stages(lab.alice, 5)
    file_key = common_key(key_files(lab))
    assert [peer(config)["failures"] for config in (lab.alice, lab.bob)] == [0, 0]
    daemons[0].stop(status=0)
    assert not west.sas and west.key() not in east.loaded

    shared = set(west.loaded) & set(east.loaded)
    assert len(shared) >= 6 and west.requests.count("rekey") >= 5 and {len(key) for key in shared} == {32}
    assert base64.b64decode(file_key) not in shared
    written = b"".join(path.read_bytes() for path in lab.dir.parent.rglob("*") if path.is_file())
    for key in shared:
        assert not any(form in written for form in (key, key.hex().encode(), base64.b64encode(key)))


@pytest.mark.parametrize("lie", ["nothing happens", "a plain rekey"])
def test_a_reauthentication_that_only_seems_to_work_does_not_count(lab, charons, lie):
    be_impatient(lab)
    configure_both(lab, rekey="200ms")
    start_daemons(lab)
    with LOCK:
        for charon in charons:
            charon.before["rekey"] = charon.plain_rekey if lie == "a plain rekey" else lambda: {"success": "yes"}
    seen = wait_for_peer(lab.alice, state="down", reason="does not use the key")
    assert seen["key_age"] >= 1 and len(charons[0].sas) == 1
    assert wait_for_peer(lab.bob, state="down")["stage_id"] == seen["stage_id"]
    for charon in charons:
        charon.before.clear()
    assert wait_for_peer(lab.alice, state="up")["stage_id"] != seen["stage_id"]


def test_only_sas_that_our_key_authenticated_may_stand(lab, charons):
    west, east = charons
    alice, _ = start_daemons(lab)

    def is_ended(sa):
        wait_until(lambda: sa["uniqueid"] not in west.sas, f"the end of {sa}")
        wait_for_peer(lab.alice, state="up")

    with LOCK:
        west.plain_rekey()
        heir = dict(west.sas)
    for fields in {"ppk": None}, {"remote-id": "carol"}:
        with LOCK:
            stray = west.come_up(west.add(**fields))
        is_ended(stray)

    # One comes up while our key is away, and two have taken another key just before ours is back.
    late = []

    def finish(index):
        if late and late[index]["state"] == "CONNECTING":
            west.come_up(late[index])

    with LOCK:
        west.keys.clear()
        stray = west.come_up(west.add())
        west.before["load-shared"] = lambda: late.extend([west.add(state="CONNECTING") for _ in range(2)])
        west.before.update({"list-sas": lambda: finish(0), "get-shared": lambda: finish(1)})
    for sa in stray, *wait_until(lambda: late):
        is_ended(sa)
    assert west.sas == heir and west.key() == east.key() and peer(lab.alice)["stages"] == 1
    assert "an IKE SA that no key of ours authenticated" in alice.log()


def test_an_sa_that_someone_else_starts_counts_whenever_it_comes(lab, charons):
    west, _ = charons
    alice, _ = start_daemons(lab)

    def reauthenticate():
        del west.before[request_name]
        west.rekey({"ike-id": min(west.sas)})
        west.requests.clear()

    def has_looked_twice():
        with LOCK:
            west.tell("ike-updown", {"site": {"state": "DELETING"}})
            return not west.before and west.requests.count("get-shared") > 2

    for request_name in "list-conns", "list-sas", "get-shared":
        west.before[request_name] = reauthenticate
        wait_until(has_looked_twice)
        assert "lapse" not in alice.log() and "terminate" not in west.requests
    assert peer(lab.alice)["state"] == "up"


def test_an_end_that_cannot_dial_has_the_other_renew_the_tunnel(lab, charons):
    west, east = charons
    east.site["remote_addrs"] = ["%any"]
    start_daemons(lab)
    east.stop()
    wait_for_peer(lab.bob, state="down", reason="cannot reach charon")
    east.start()
    wait_until(lambda: east.sas and len(west.sas) == 1)
    assert wait_for_peer(lab.bob, state="up")["stages"] == 1 and "initiate" not in east.requests


def test_a_lost_answer_is_made_up_for_by_one_end_despite_an_abandoned_half_open_sa(lab, charons):
    west, east = charons
    configure_both(lab, rekey="200ms", max_key_age="10s")
    start_daemons(lab)

    def lose_the_answer():
        del west.before["rekey"]
        west.add(state="CONNECTING", initiator="yes", ppk=None, **{"child-sas": {}})
        east.be_dialled()
        return {"success": "yes"}

    with LOCK:
        west.be_dialled()
        west.before["rekey"] = lose_the_answer
    wait_until(lambda: east.half_open)
    wait_for_stages(lab.alice, 2)
    assert [peer(config)["failures"] for config in (lab.alice, lab.bob)] == [0, 0] and "rekey" not in east.requests


def test_an_old_sa_that_lingers_is_ended_however_often_the_key_changes(lab, charons):
    west, _ = charons
    configure_both(lab, rekey="200ms")
    alice, _ = start_daemons(lab)
    lingering = []

    def add_one():
        """Bob's charon knows nothing of it, and with the highest SPI it is never the one to reauthenticate."""
        del west.before["rekey"]
        lingering.append(west.come_up(west.add("f" * 16)))

    west.before["rekey"] = add_one
    wait_until(lambda: lingering and lingering[0]["uniqueid"] not in west.sas, "the end of the old SA")
    wait_for_stages(lab.alice, 2)
    assert "lapse" not in alice.log() and peer(lab.alice)["failures"] == 0


@pytest.mark.parametrize("change", [{"remote-1": {"id": "carol"}}, {"ppk_id": "other.muckle"}])
def test_two_ends_that_disagree_say_so(lab, charons, change):
    west, east = charons
    east.site.update(change)
    for charon, daemon in [(east, start_daemon(lab, lab.bob)), (west, start_daemon(lab, lab.alice))]:
        names = charon.site["local-1"]["id"], charon.site["remote-1"]["id"], charon.site["ppk_id"]
        daemon.wait_for_log("the two ends name different .*'{}'.*'{}'.*'{}'".format(*map(str.lower, names)))
    assert not set(west.loaded) & set(east.loaded)
    assert wait_for_peer(lab.alice, state="down")["key_age"] is None


def test_a_charon_that_comes_late_or_unfit_gets_a_key_once_it_can(lab, charons):
    west, east = charons
    west.stop()
    west.site["ppk_required"] = None
    start_daemon(lab, lab.bob)
    alice = start_daemon(lab, lab.alice).wait_for_log("rekey failed: .*cannot reach charon at .*; start strongSwan")
    west.start()
    alice.wait_for_log("the connection 'site' does not require the PPK; set ppk_required = yes")
    assert not west.loaded and peer(lab.alice)["state"] == "down"
    west.site["ppk_required"] = "yes"
    wait_for_peer(lab.alice, state="up")
    assert west.sas and west.key() == east.key()


def test_a_charon_that_stalls_holds_up_nothing_else(lab, charons):
    west, _ = charons
    be_impatient(lab)
    configure_both(lab, rekey="200ms")
    start_daemons(lab)
    west.delay = 600
    wait_for_peer(lab.alice, state="down", reason="charon does not answer")
    key = common_key(key_files(lab))
    common_key(key_files(lab), unlike=[key])
    west.delay = 0
    wait_for_peer(lab.alice, state="up")


def test_a_charon_that_is_busy_with_another_tunnel_lends_one_thread_and_no_peer_goes_down(lab, charons):
    west, _ = charons
    for number in range(17):
        west.connections[f"spoke{number}"] = {**west.site, "ppk_id": f"spoke{number}.muckle"}
        with lab.alice.open("a") as config:
            config.write(f"[peer spoke{number}]\nipsec_connection = spoke{number}\nipsec_socket = {west.path}\n")
    alice, _ = start_daemons(lab)
    with LOCK:
        west.idle.clear()
        west.keys = {b"muckle-site": west.key()}  # which gives each spoke a reason to end its SAs
        west.requests.clear()
    wait_until(lambda: west.requests.count("version") > 6, "questions to a charon that is busy for over 3 s")
    assert west.most_waiting == 1 and peer(lab.alice, "bob")["state"] == "up"
    west.idle.set()
    wait_until(lambda: west.requests.count("terminate") >= 17, "the turn of each spoke")
    assert "bob: IPsec" not in alice.log()


def test_an_sa_that_a_listing_leaves_out_is_not_taken_for_gone_or_for_new(lab, charons):
    west, east = charons
    configure_both(lab, rekey="300ms")
    alice, _ = start_daemons(lab)
    west.hidden = range(10000)
    slow = []

    def begin():
        """It has taken the key before this one, and is done only after the load."""
        slow.append(west.add(state="CONNECTING"))
        west.before = {"list-sas": finish}

    def finish():
        west.before = {}
        west.come_up(slow[0])

    west.before["load-shared"] = begin
    wait_until(lambda: slow and slow[0]["uniqueid"] not in west.sas, "the end of the SA with the older key")
    wait_for_stages(lab.alice, 2)
    assert "lapse" not in alice.log() and peer(lab.alice)["failures"] == 0


def test_status_names_a_child_that_is_missing_or_gets_no_answers(lab, charons):
    west, _ = charons
    alice, _ = start_daemons(lab)
    with LOCK:
        (sa,) = west.sas.values()
        west.site["children"]["lab"] = {"mode": "TUNNEL"}
        west.before["initiate"] = lambda: {"success": "yes"}
        west.requests.clear()
    assert wait_for_peer(lab.alice, state="down", reason="no CHILD SA for lab")["key_age"] is not None
    wait_until(lambda: "initiate" in west.requests)
    with LOCK:
        sa["child-sas"]["lab-2"] = {"name": "lab", "state": "INSTALLED", "use-out": 0, "use-in": 7}
        sa["child-sas"]["net-1"].update({"use-out": 0, "use-in": 0})
    alice.wait_for_log("IPsec: lab sends and gets nothing")
    assert any("lab sends and gets nothing" in (each["note"] or "") for each in peer(lab.alice)["outputs"])
    assert peer(lab.alice)["state"] == "up" and "lapse" not in alice.log()


def test_a_charon_too_slow_for_a_whole_step_still_ends_the_tunnel(lab, charons):
    west, _ = charons
    be_impatient(lab)
    alice, _ = start_daemons(lab)
    west.delay = 0.25
    alice.terminate()
    wait_until(lambda: not west.sas, "the end of the SA")


GARBAGE = [
    b"HTTP/1.1 400 Bad Request\r\n\r\n",
    sized(b"", 4),
    sized(b"\5\1\3abc", 4),  # a section that is never closed
    sized(b"\5", 4) * 50,  # answers that nobody asked for
    event("list-sa", {"site": {"state": "\033[2J\n"}}) * 5000 + sized(random.Random(1).randbytes(5000), 4),
]


def test_a_charon_that_sends_garbage_holds_up_nothing_else(lab, charons):
    west, _ = charons
    configure_both(lab, rekey="200ms")
    alice, _ = start_daemons(lab)
    west.garbage = GARBAGE[0]
    wait_for_peer(lab.alice, state="down", reason="is not VICI")
    common_key(key_files(lab), unlike=[common_key(key_files(lab))])
    for west.garbage in GARBAGE[1:]:
        goal = west.calls + 1
        alice.wait_for(lambda: west.calls >= goal and not west.clients, "the daemon to hang up")
    west.garbage = None
    wait_for_peer(lab.alice, state="up")
    assert "\033" not in alice.log()


@pytest.mark.parametrize("role", ["initiator", "responder"])
def test_a_peer_of_the_release_keeps_its_link(lab, charons, release, role):
    be_impatient(lab)
    configure(lab.bob, "node", command_timeout="10s")
    configure(lab.bob, "peer alice", ipsec_connection=None, ipsec_socket=None)
    if role == "responder":
        configure(lab.alice, "peer bob", address=None)
        configure(lab.bob, "peer alice", address=f"127.0.0.1:{lab.port + 1}")
    start_daemon(lab, lab.bob, program=release)
    start_daemon(lab, lab.alice).wait_for_log("IKE authentication fails; .* check ipsec_connection at the peer")
    wait_for_peer(lab.alice, state="down", role=role, key_age=None)
    common_key(key_files(lab))
