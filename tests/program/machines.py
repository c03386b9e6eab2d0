"""Machines for following the guides as root: namespaces with their own network, processes, /etc, /root and so on.

The build is installed in each, and systemctl.sh stands in for systemd. Nothing of that reaches this machine's files.
"""
import contextlib
import json
import os
import pty
import select
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness import BUILD, PATIENCE, SOURCE, assert_no_report, wait_until
from pages import Page, for_site
from sites import fingerprint_in
from wireguard import NEEDS_WIREGUARD

TOOLS = "wg-quick", "systemd-sysusers", "curl"
NEEDS_MACHINES = [*NEEDS_WIREGUARD,
                  pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"this takes {', '.join(TOOLS)}")]
ENVIRONMENT = {"HOME": "/root", "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}


class Machine:
    def __init__(self, spawn, name):
        self.name, self.other, self.fingerprint = name, None, None
        self.holder = spawn("--net", "--ipc", "--pid", "--fork", "--mount-proc", SOURCE / "tests/program/machine.sh",
                            BUILD, program="unshare", stdin=subprocess.PIPE)
        wait_until(lambda: self.holder.poll() is not None or "mounted" in self.holder.log())
        if "mounted" not in self.holder.log():
            pytest.skip(f"no namespaces with an overlay here: {self.holder.log()}")
        self.holder.wait_for_log("ready")
        proc = Path(f"/proc/{self.holder.pid}")
        self.root = proc / "root"
        self.prefix = ("nsenter", f"--target={self.holder.pid}", "--net", "--ipc", "--mount",
                       f"--pid={proc}/ns/pid_for_children")
        self.run(Page("docs/install.md").block("systemd-sysusers"))

    def switch_off(self):
        if self.holder.poll() is None:
            logs = self.attempt("tail -n 40 /run/units/muckle*.log")[1]
            print(f"--- {self.name}\n{logs}")
            self.holder.stdin.close()
            self.holder.finish(None)
            assert_no_report(logs)

    def file(self, path):
        return self.root / Path("/root", path).relative_to("/")

    def shell(self, script):
        return ["bash", "-ec", f"umask 022; cd; {script}"]

    def attempt(self, script):
        """Runs a script in /root. Gives its exit status, and its output with its errors."""
        with tempfile.TemporaryFile("a+") as output:  # a pipe would stay open in what the script leaves running
            done = subprocess.run([*self.prefix, *self.shell(script)], stdin=subprocess.DEVNULL, stdout=output,
                                  stderr=output, env=ENVIRONMENT, timeout=PATIENCE)
            output.seek(0)
            return done.returncode, output.read()

    def run(self, script, status=0):
        ended, output = self.attempt(script)
        assert_no_report(output)
        assert ended == status, f"exit status {ended} at {self.name} of:\n{script}\n---\n{output}"
        return output.strip()

    def wait_for(self, script):
        last = []

        def succeeds():
            last[:] = self.attempt(script)
            return last[0] == 0
        wait_until(succeeds, lambda: f"success at {self.name} of:\n{script}\n---\n{last[1]}")
        return last[1].strip()

    def ask(self, script, answer):
        """Runs a script on a terminal, and gives this answer to each of its questions."""
        ours, theirs = pty.openpty()
        process = subprocess.Popen([*self.prefix, "setsid", "--ctty", "--wait", *self.shell(script)], stdin=theirs,
                                   stdout=theirs, stderr=theirs, env=ENVIRONMENT)
        os.close(theirs)
        shown = ""
        with open(ours, "r+b", buffering=0) as terminal, contextlib.suppress(OSError):
            while select.select([terminal], [], [], PATIENCE)[0]:
                shown += terminal.read(4096).decode()
                if shown.endswith((": ", ":")):
                    terminal.write(f"{answer}\n".encode())
        assert process.wait(PATIENCE) == 0, f"{script}\n---\n{shown}"
        return shown

    def send(self, path, to, name=None):
        """Copies a file, with its mode."""
        shutil.copy(self.file(path), to.file(name or Path(path).name))

    def peer(self):
        report = json.loads(self.attempt("muckle status --json 2>/dev/null")[1])
        return next(peer for peer in report["peers"] if peer["name"] == self.other.name)

    def wireguard_key(self):
        return self.run("wg show wg0 preshared-keys | cut -f 2")


class Pair:
    """alice and bob on one wire, and the steps of two-sites.md."""

    def __init__(self, alice, bob):
        self.page, self.alice = Page("docs/two-sites.md"), alice
        self.plug_in(bob)

    def __iter__(self):
        return iter((self.alice, self.bob))

    def plug_in(self, bob):
        self.bob, self.alice.other, bob.other = bob, bob, self.alice
        self.alice.attempt("ip link delete eth0")
        subprocess.run(["nsenter", f"--target={self.alice.holder.pid}", "--net", *"ip link add eth0 type veth peer "
                        f"name eth0 netns {bob.holder.pid}".split()], check=True)
        self.follow("ip address add 192.0.2.1/24 dev eth0; ip link set eth0 up")

    def follow(self, script):
        return [site.run(for_site(site, script)) for site in self]

    def make_wireguard_key(self, site):
        return site.run(self.page.block("wg genkey"))

    def make_interface(self, site, peer_key):
        site.run(f"PEER_KEY={peer_key}\n" + for_site(site, self.page.block("[Interface]")))

    def make_tunnel(self):
        for site, key in [(site, self.make_wireguard_key(site)) for site in self]:
            self.make_interface(site.other, key)

    def start_simulator(self):
        self.alice.run(self.page.block("muckle lab"))
        self.alice.wait_for("ss -Hltn | grep 192.0.2.1:7405")

    def hand_out_credentials(self, site):
        self.alice.send(self.page.inline("server-ca.pem"), site, "kme-ca.pem")
        for name in "sae-cert.pem", "sae-key.pem":
            self.alice.send(f"sim/{site.name}/{name}", site)

    def init(self, site):
        """Sends the card to the other site too."""
        self.hand_out_credentials(site)
        printed = site.run(for_site(site, self.page.block("muckle init")))
        site.fingerprint = fingerprint_in(printed)
        site.send(f"/etc/muckle/{site.name}.card", site.other)
        return printed

    def add_peer(self, site):
        assert site.other.fingerprint in site.ask(for_site(site, self.page.block("muckle peer add")), "yes")

    def start(self):
        self.follow(self.page.block("systemctl enable --now muckle"))
        self.wait_until_up()

    def set_up(self):
        """Gives what `init` printed at each site."""
        self.make_tunnel()
        self.start_simulator()
        printed = [self.init(site) for site in self]
        for site in self:
            self.add_peer(site)
        self.start()
        return printed

    def wait_until_up(self):
        for site in self:
            site.wait_for("muckle status")
            assert "qkd" in site.peer()["sources"]
        wait_until(self.carries, "a ping through the tunnel")

    def carries(self):
        return self.alice.attempt("ping -c 1 -W 1 10.9.0.2")[0] == 0
