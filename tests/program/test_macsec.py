"""MACsec as far as it goes with no such interface. tests/kernel/test_macsec.py has the rest."""
import os

import pytest

from harness import configure, run
from nodes import output, start_daemon, wait_for_peer
from site_files import make_others
from sites import Node


def test_init_gives_the_interface_to_one_peer_and_each_further_one_must_choose(tmp_path):
    alice = Node(tmp_path / "alice", "alice", "--no-qkd", "--macsec", "macsec0")
    bob, carol = make_others(tmp_path)
    alice.add(bob.card, "--yes")
    for options, cause in [((), "--macsec none"), (("--macsec", "macsec0"), "in use"),
                           (("--macsec", "a;b"), "not the name of an interface")]:
        assert cause in alice.add(carol.card, "--yes", *options, status=None).stderr
        assert not (alice.dir / "peers/carol.conf").exists()
    for choice, expected in ("none", []), ("macsec1", ["macsec1"]):
        alice.add(carol.card, "--yes", "--macsec", choice)
        listed = run("peer", "list", "-c", alice.config).stdout.replace(";", "").split()
        assert [listed[at + 1] for at, word in enumerate(listed) if word == "macsec"] == ["macsec0", *expected]
        run("peer", "remove", "-c", alice.config, "carol")


@pytest.mark.parametrize("name, cause", [("muckle-none", "no interface muckle-none"), ("lo", "no MACsec interface lo")])
def test_check_and_status_name_an_interface_that_is_none(lab, name, cause):
    configure(lab.alice, "peer bob", macsec_interface=name)
    assert cause in run("check", "--strict", "-c", lab.alice, status=1).stderr
    start_daemon(lab, lab.alice)
    assert wait_for_peer(lab.alice, state="down") and output(lab.alice, "macsec")["holds"] == "absent"


@pytest.mark.skipif(os.geteuid() != 0, reason="a network namespace takes root")
def test_the_log_names_a_route_to_the_peer_through_the_interface(lab):
    configure(lab.alice, "node", handshake_timeout="200ms", listen=None)
    configure(lab.alice, "peer bob", macsec_interface="m0", qkd="off", address="10.8.0.2:7400")
    wire = 'ip link add m0 up type veth peer far; ip address add 10.8.0.1/24 dev m0; exec "$@"'
    daemon = lab.spawn("daemon", "-c", lab.alice, prefix=("unshare", "--net", "sh", "-ec", wire, "-"))
    daemon.wait_for_log("the route to 10.8.0.2 leads into m0")
