"""`muckle peer add --ipsec`. tests/kernel/test_ipsec.py has it under systemd, with a real charon."""
import os
import shutil
import subprocess

import pytest

from harness import MUCKLE, run
from sites import make_node


def test_a_peer_gets_its_connection_whether_it_is_new_or_not(lab):
    alice, bob, carol = (make_node(lab, name, qkd=False) for name in ("alice", "bob", "carol"))
    said = alice.add(bob.card, "--yes", "--ipsec", "site").stdout
    assert said.index("closed until both sites have the key") < said.index("added peer bob")
    alice.add(carol.card, "--yes")
    before = alice.files()
    for words, cause in [(("carol", "--ipsec", "site"), "bob"), (("bob", "--ipsec", "other"), "bob.conf"),
                         (("carl", "--ipsec", "other"), "carol"), (("carol", "--ipsec", "a b"), "not the name"),
                         ((carol.card, "--yes", "--ipsec", "site"), "bob")]:
        done = alice.add(*words, status=None)
        assert done.returncode != 0 and cause in done.stderr and alice.files() == before
    for _ in range(2):
        alice.add(carol.card, "--yes", "--ipsec", "lab")
    assert "ipsec site" in alice.peers().splitlines()[0] and "ipsec lab" in alice.peers().splitlines()[1]


@pytest.mark.parametrize("encoding, newline", [("utf-8-sig", "\r\n"), ("utf-16", "\n")])
def test_the_line_goes_into_the_peers_own_section_wherever_that_is(lab, encoding, newline):
    text = lab.alice.read_text() + "[peer carol]\nqkd = off\n[peer dave]"
    lab.alice.write_text(text, encoding=encoding, newline=newline)
    for name in "bob", "dave":
        run("peer", "add", "-c", lab.alice, name, "--ipsec", f"to-{name}")
    listed = run("peer", "list", "-c", lab.alice).stdout.splitlines()
    assert ["ipsec to-bob" in listed[0], "ipsec" in listed[1], "ipsec to-dave" in listed[2]] == [True, False, True]


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("groupadd"), reason="this takes root, and groupadd")
def test_the_service_gets_access_to_charon_once(lab, tmp_path):
    etc, bob = tmp_path / "etc", make_node(lab, "bob", qkd=False)
    etc.mkdir()
    (etc / "group").write_text("root:x:0:\n")
    (etc / "passwd").write_text("root:x:0:0::/root:/bin/sh\n")

    def inside(*words):
        script = 'mount --bind "$0" /etc && mount -t tmpfs none /run && mount -t tmpfs none /var/lib && exec "$@"'
        return subprocess.run(["unshare", "--mount", "--net", "sh", "-c", script, etc, *words], capture_output=True,
                              text=True)
    if inside("true").returncode != 0:
        pytest.skip("no namespaces here")
    assert inside(MUCKLE, "init", "--name", "alice", "--address", "192.0.2.1:7400", "--no-qkd").returncode == 0
    add = MUCKLE, "peer", "add", bob.card, "--yes", "--ipsec", "site"
    assert "install strongSwan" in inside(*add).stderr and not list(etc.glob("muckle/peers/*"))

    (etc / "strongswan.d").mkdir()
    assert "systemctl restart strongswan muckle" in inside(*add).stdout
    assert "\nvici:" in (etc / "group").read_text()
    assert {"make_before_break = yes", "group = vici"} <= set(map(str.strip, (etc / "strongswan.d/muckle.conf").open()))
    assert "SupplementaryGroups=vici" in (etc / "systemd/system/muckle.service.d/ipsec.conf").read_text()
    again = inside(*add)
    assert again.returncode == 0 and "restart" not in again.stdout

    unit = etc / "systemd/system/muckle.service.d/ipsec.conf"
    for group in "vici", "charon":  # as after a backup is restored on a new machine
        (etc / "group").write_text("root:x:0:\n")
        unit.write_text(unit.read_text().replace("vici", group))
        assert "systemctl restart strongswan muckle" in inside(MUCKLE, "peer", "add", "bob", "--ipsec", "site").stdout
        assert [line.split(":")[0] for line in (etc / "group").open()] == ["root", group]
