"""docs/key-service.md, as typed. Each command runs in a mount namespace in which /etc/muckle is its node's folder."""
import json
import os
import re
import shutil
import subprocess

import pytest

from harness import BUILD, PATIENCE, SOURCE, assert_no_report, wait_until
from nodes import start_daemon, status
from routers import service
from sites import make_pair
from wireguard import Site

pytestmark = pytest.mark.skipif(os.geteuid() != 0 or not all(map(shutil.which, ("ip", "curl", "nsenter"))),
                                reason="this takes root, ip, curl and nsenter")
PAGE = (SOURCE / "docs/key-service.md").read_text()
OWN_ETC = """mount -t tmpfs none /run && mkdir /run/upper /run/work
mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work none /etc || exit 77
rm -rf /etc/muckle && ln -s "$NODE" /etc/muckle
"""


def test_the_guide_works_as_typed(lab, spawn):
    machine, blocks = Site(spawn, 1), re.findall(r"(?ms)^```sh\n(.*?)^```$", PAGE)
    for command in "link set lo up", "address add 10.1.0.1/32 dev lo", "address add 10.2.0.1/32 dev lo":
        machine.run(f"ip {command}")
    alice, bob = make_pair(lab)
    spawn("kme", "-c", lab.kme, prefix=machine.prefix).wait_for_port(lab.port + 5)
    for node in bob, alice:
        start_daemon(lab, node.config, prefix=machine.prefix)

    def type_next(node, **variables):
        environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        environment.update(variables, PATH=f"{BUILD}:{os.environ['PATH']}", NODE=node.dir)
        done = subprocess.run([*machine.prefix, "unshare", "--mount", "sh", "-ec", OWN_ETC + blocks.pop(0)],
                              env=environment, capture_output=True, text=True, timeout=PATIENCE)
        if done.returncode == 77:
            pytest.skip(f"no overlay file system here: {done.stderr}")
        assert_no_report(done.stderr)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    sheet = re.search(r"(?ms)^```\n(    server .*?)^```$", PAGE)[1]
    assert sheet in type_next(alice)
    type_next(bob)
    wait_until(lambda: status(alice.config)["healthy"] and status(bob.config)["healthy"])
    draw = blocks[0]
    drawn = json.loads(type_next(alice))
    assert json.loads(type_next(bob, ID=drawn["keys"][0]["key_ID"])) == drawn
    printed = type_next(alice)
    assert "its TLS is" in printed and "a QKD key in each" in printed and "shares keys with router-b at bob" in printed

    blocks.insert(0, draw)
    type_next(alice)
    assert service(bob.config)["waiting"] == 1
    type_next(alice)
    wait_until(lambda: service(bob.config)["waiting"] == 0, "the purge")
    type_next(alice)
    assert service(alice.config)["saes"] == [] and blocks == []
