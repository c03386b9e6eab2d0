"""What `muckle check --live` says of a mock charon."""
import os
import sys
import tempfile
from pathlib import Path

import pytest

import charon_mock
from harness import configure, run


@pytest.fixture
def west(lab):
    with tempfile.TemporaryDirectory() as folder:
        charon = charon_mock.Charon(Path(folder, "vici"))
        configure(lab.alice, "peer bob", ipsec_connection="site", ipsec_socket=charon.path)
        lab.start_kme()
        yield charon.start()
        charon.stop()


def live_check(lab):
    done = run("check", "-c", lab.alice, "--live", status=None)
    return done.stdout + done.stderr


def test_the_live_check_names_what_is_wrong_with_a_connection(lab, west):
    sound = dict(west.site)
    for change, words in [
        ({"ppk_required": None}, "does not require the PPK; set ppk_required = yes"),
        ({"ppk_required": None, "ppk_id": None}, "set a ppk_id and ppk_required = yes"),
        ({"ppk_id": "*.muckle"}, "needs a ppk_id with no wildcard"),
        ({"version": "IKEv1"}, "uses IKEv1"),
        ({"version": "IKEv1/2"}, "also takes IKEv1"),
        ({"remote-1": {"id": "%any"}}, "does not name one remote identity"),
        ({"local-1": {"id": "x" * 256}}, "does not name one local identity"),
        ({"children": {"net": {"close_action": "trap|start"}}}, "has close_action = start"),
        ({"children": {"lan": {"mode": "PASS"}}}, "has 0 children"),
    ]:
        west.site.update({**sound, **change})
        assert words in live_check(lab)
    west.connections = {"spare": sound, "site": sound}
    assert "'site' and 'spare' have the same ppk_id" in live_check(lab)
    west.connections = {}
    assert "charon has no connection 'site'" in live_check(lab)
    assert set(west.requests) == {"version", "list-conns", "list-sas", "get-shared"}


@pytest.mark.parametrize("daemon, version, cases", [
    ("charon", "5.9.8", {
        "charon {\n # make_before_break = yes\n plugins { make_before_break = yes }\n}": True,
        "charon-systemd { make_before_break = yes }": True,
        "usual { make_before_break = yes }\ncharon : none, usual { }": False,
        "charon : defaults {\n text = \"}\"\n make_before_break=Yes # why\r\n}": False,
        "charon { make_before_break = no }\ninclude conf.d/*.conf\ninclude /nowhere/*": False,
    }),
    ("charon-systemd", "6.0.1", {
        "": False,
        "charon { make_before_break = no }": True,
        "charon-systemd { make_before_break = \"yes\" }\ncharon { make_before_break = no }": False,
    }),
])
def test_the_live_check_names_a_charon_that_breaks_before_it_makes(lab, west, spawn, daemon, version, cases):
    (conf := lab.dir / "strongswan.conf").touch()
    (lab.dir / "conf.d").mkdir()
    (lab.dir / "conf.d/muckle.conf").write_text("charon {\n\tmake_before_break = yes\n}\n")
    spawn(charon_mock.__file__, west.path, daemon, version, program=sys.executable,
          env={**os.environ, "STRONGSWAN_CONF": str(conf)}).wait_for_log("ready")
    for text, breaks in cases.items():
        conf.write_text(text)
        assert ("charon has make_before_break off" in live_check(lab)) == breaks, text
    conf.write_text("include strongswan.conf")
    assert "cannot tell whether charon has make_before_break on" in live_check(lab)


def test_the_live_check_names_an_updown_hook_that_does_not_count(lab, west, monkeypatch):
    monkeypatch.setenv("SWANCTL_DIR", str(lab.dir))
    site = "connections { site { children { net { updown = %s } } } }"
    for text, named in {
        site % "/etc/open-firewall": True,
        site % "/usr/local/sbin/updown-count /etc/open-firewall": False,
        site % "/usr/lib/ipsec/_updown iptables": False,
        site.replace("site", "other") % "/etc/open-firewall": False,
        "usual { children { net : hooked {} } }\nhooked { updown = /etc/open-firewall }\n"
        "connections { site : usual, connections.site { } }": True,
    }.items():
        (lab.dir / "swanctl.conf").write_text(text)
        assert ("the child 'net' has the updown hook '/etc/open-firewall'" in live_check(lab)) == named, text
