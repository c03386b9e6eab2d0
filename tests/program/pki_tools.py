"""A small PKI made with the program, and the outside tools to hold it against."""
import base64
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import harness

DEPS = Path(os.environ.get("MUCKLE_DEPS") or harness.BUILD / "deps")


def pki(*args, **options):
    return harness.run("pki", *args, **options)


class Site:
    """root/ and ca/ are CA folders, and alice has alice.key, alice.pub and alice.pem."""

    def __init__(self, folder, *ca_flags):
        self.dir, self.root, self.ca = folder, folder / "root", folder / "ca"
        self.trust = self.root / "cert.pem"
        pki("root", self.root, *ca_flags)
        pki("intermediate", self.ca, "--ca", self.root, *ca_flags)
        self.chain, self.key, self.public = self.node("alice"), folder / "alice.key", folder / "alice.pub"

    def node(self, name, *flags):
        pki("keygen", self.dir / f"{name}.key", *flags)
        pki("issue", "--ca", self.ca, "--name", name, self.dir / f"{name}.pub", "--out", self.dir / f"{name}.pem")
        return self.dir / f"{name}.pem"

    def verify(self, chain, *flags, **options):
        return pki("verify", "--trust", self.trust, "--crl", self.root / "crl.pem", "--crl", self.ca / "crl.pem",
                   *flags, chain, **options)


def blocks(path):
    return re.findall(r"-----BEGIN.*?-----END[^\n]*\n", path.read_text(), re.S)


def der(block):
    return base64.b64decode("".join(block.splitlines()[1:-1]))


def private(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    path.chmod(0o600)
    return path


class OpenSSL:
    """The system's command, or with `post_quantum` one of version 3.5 or later. Skips the test if there is none."""

    def __init__(self, post_quantum):
        self.command = [shutil.which("openssl")]
        if self.command[0] and (not post_quantum or self.version() >= (3, 5)):
            return
        tool = DEPS / "openssl-tool"
        loader = next(tool.glob("usr/lib/*/ld-linux*"), None)
        if not post_quantum or loader is None:
            pytest.skip("no openssl 3.5 command" if post_quantum else "no openssl command")
        self.command = [loader, "--library-path", loader.parent, tool / "usr/bin/openssl"]

    def version(self):
        return tuple(map(int, re.search(r"(\d+)\.(\d+)", self("version")).groups()))

    def __call__(self, *args, ok=True):
        done = subprocess.run([*self.command, *map(str, args)], capture_output=True, text=True,
                              stdin=subprocess.DEVNULL, env={**os.environ, "OPENSSL_CONF": os.devnull})
        assert (done.returncode == 0) == ok, done.stdout + done.stderr
        return done.stdout + done.stderr
