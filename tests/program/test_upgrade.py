"""Two sites that the release set up go on while one, and then the other, is upgraded."""
import re
import subprocess

import pytest

from harness import MUCKLE, configure
from nodes import common_key, read_key, start_daemon, wait_for_peer, wait_for_stages
from sites import kme_flags


def by_lab(lab, release, folder):
    subprocess.run([release, "lab", folder, "--port", str(lab.port)], check=True, capture_output=True)
    lab.spawn("kme", "-c", folder / "kme.conf").wait_for_port(lab.port + 4).wait_for_port(lab.port + 5)
    return [folder / "alice/keys/bob.key", folder / "bob/keys/alice.key"]


def by_cards(lab, release, folder):
    def old(*args):
        return subprocess.run([release, *map(str, args)], check=True, capture_output=True, text=True).stdout

    lab.start_kme()
    folder.mkdir()
    printed = {}
    for name, port in ("alice", lab.port + 1), ("bob", lab.port):
        printed[name] = old("init", "-c", folder / name / "muckle.conf", "--name", name, "--address",
                            f"127.0.0.1:{port}", "--listen", f"127.0.0.1:{port}", *kme_flags(lab, name))
    for name, other in ("alice", "bob"), ("bob", "alice"):
        old("peer", "add", "-c", folder / name / "muckle.conf", folder / other / f"{other}.card", "--fingerprint",
            re.search(r"fingerprint is (\S+)", printed[other])[1], "--key-file", folder / name / "link.key")
    return [folder / name / "link.key" for name in ("alice", "bob")]


@pytest.mark.parametrize("set_up, first", [(by_lab, 0), (by_cards, 1), (by_cards, 0)])
def test_a_pair_of_the_release_goes_on_when_one_and_then_both_are_upgraded(lab, release, tmp_path, set_up, first):
    keys = set_up(lab, release, tmp_path / "old")
    configs = [tmp_path / "old" / name / "muckle.conf" for name in ("alice", "bob")]
    for config, other in zip(configs, ("bob", "alice")):
        configure(config, f"peer {other if set_up is by_lab else '*'}", rekey="0.2s")
    daemons = [start_daemon(lab, config, program=release) for config in configs]
    wait_for_stages(configs[0], 2)

    for upgraded in first, 1 - first:
        daemons[upgraded].stop(status=0)
        before = read_key(keys[1 - upgraded])
        daemons[upgraded] = start_daemon(lab, configs[upgraded], program=MUCKLE)
        wait_for_stages(configs[upgraded], 3)
        common_key(keys, unlike=[before, None])
        assert all("state" in wait_for_peer(config, state="up")["sources"] for config in configs)
        assert not any(word in daemon.log() for daemon in daemons for word in ("afresh", "no common state"))
