"""muckle check --live, before a daemon runs and beside one."""
import re

import pytest

from harness import configure
from network import Server
from nodes import configure_both, key_files, peer, start_daemon, start_daemons


@pytest.fixture
def live(muckle, lab):
    def check(*flags, status=0):
        done = muckle("check", "--live", "-c", lab.alice, *flags, status=status)
        return done.stdout + done.stderr
    return check


def stock_in(report):
    return int(re.search(r"(\d+) keys in stock", report)[1])


def test_it_spends_a_key_only_when_asked_and_disturbs_no_link(muckle, lab):
    for link in re.findall(r"\[(link .*)\]", lab.kme.read_text()):
        configure(lab.kme, link, rate=0, store=50)
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    daemons = start_daemons(lab)
    before, keys = peer(lab.alice), [path.read_text() for path in key_files(lab)]
    states = {path: path.read_bytes() for path in lab.dir.rglob("*.state")}
    reports = [muckle("check", "--live", "-c", lab.alice, *flags).stdout for flags in ([], ["--spend-key"], [])]
    assert stock_in(reports[0]) == stock_in(reports[1]) == stock_in(reports[2]) + 1
    assert "knows this node's name" in reports[0] and "the same QKD key, and each trusts the other" in reports[1]
    assert all("link to bob is up" in report for report in reports)
    daemons[1].wait_for_log("'muckle check --live' at the peer", 3)
    assert [peer(config)[count] for config in (lab.alice, lab.bob) for count in ("stages", "failures")] == [
        before["stages"], before["failures"], 1, 0]
    assert [path.read_text() for path in key_files(lab)] == keys
    assert {path: path.read_bytes() for path in states} == states and len(states) == 2


def test_each_fault_of_a_new_site_is_named(muckle, lab, live, make_lab):
    report = live(status=1)
    assert f"{lab.port + 4}" in report and "start the daemon there" in report and "found 2 faults" in report
    configure(lab.bob, "peer alice", address=None)
    lab.start_kme()
    start_daemon(lab, lab.bob)
    assert live().endswith("\nok\n")
    clean, other = lab.alice.read_text(), make_lab(name="other")
    with Server(lambda connection: connection.sendall(b"SSH-2.0-x\r\n" * 9)) as stranger:
        for section, settings, flags, message in [
            ("kme", dict(sae_id="SAE_A"), [], "the KME knows this node as SAE 'alice', and not as 'SAE_A'"),
            ("kme", dict(ca=other.dir / "kme/server-ca.pem"), [], "certificate"),
            ("kme", dict(url=f"https://127.0.0.1:{lab.port + 4}/api/v1/keys/bob"), [],
             f"write https://127.0.0.1:{lab.port + 4}\n"),
            ("peer bob", dict(sae_id="SAE_B"), [], "whose sae_id is 'SAE_B'"),
            ("peer bob", dict(qkd="off"), [], "requires QKD"),
            ("peer bob", dict(kem="ML-KEM-1024"), [], "only ML-KEM-768 is accepted"),
            ("peer bob", dict(address=stranger.address), [], f"peer 'bob' at {stranger.address}: "),
            ("peer bob", dict(trust=other.root), ["--spend-key"], "peer 'bob' at"),
        ]:
            lab.alice.write_text(clean)
            configure(lab.alice, section, **settings)
            assert message in live(*flags, status=1)
    lab.alice.write_text(clean)
    configure(lab.alice, "kme", url=f"https://127.0.0.1:{lab.port + 8}, https://127.0.0.1:{lab.port + 4}")
    configure(lab.alice, "peer bob", address=f"127.0.0.1:{lab.port + 9}, 127.0.0.1:{lab.port}")
    assert "ok, with 2 warnings" in live()
    start_daemon(lab, lab.alice).wait_for_log("both ends have the key")


@pytest.mark.parametrize("mode", ["signature", "psk"])
def test_a_probe_stops_before_its_mac_in_every_mode(muckle, make_lab, mode):
    lab = make_lab("--mode", mode)
    configure_both(lab, qkd="off")
    configure(lab.bob, "peer alice", address=None)
    bob = start_daemon(lab, lab.bob)
    assert "we trust it" in muckle("check", "--live", "-c", lab.alice).stdout
    bob.wait_for_log("cut during the handshake")
    assert peer(lab.bob)["stages"] == 0 and not list(lab.dir.rglob("*.state"))


def test_plain_check_warns_of_what_it_can_see_without_a_call(muckle, lab, live):
    clean = lab.alice.read_text()
    for changes, message in [
        ([("kme", dict(sae_id=None, certificate="../bob/sae-cert.pem", key="../bob/sae-key.pem"))],
         "defaults to 'alice', but its certificate for the KME names 'bob'"),
        ([("kme", dict(url="https://127.0.0.1/api/v1/keys/bob"))], "write https://127.0.0.1\n"),
    ]:
        lab.alice.write_text(clean)
        for section, settings in changes:
            configure(lab.alice, section, **settings)
        done = muckle("check", "-c", lab.alice)
        assert message in done.stderr and done.stdout.endswith("ok, with 1 warning\n")
