"""A mock of wireguard-go's socket, in a folder of the test's own. The shim leads the program there."""
import base64
import contextlib
import os
import socketserver
import tempfile
import threading

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from nodes import shimmed

NO_KEY = "00" * 32


def to_hex(public):
    return base64.b64decode(public).hex()


def new_peer(**settings):
    return {"preshared_key": NO_KEY, "last_handshake_time_sec": "0", "persistent_keepalive_interval": "0",
            "allowed_ip": [], **settings}


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.running.wait()
        operation = self.rfile.readline()
        self.server.on_request(operation.decode().strip())
        self.server.running.wait()
        lines = []
        while (line := self.rfile.readline()) not in (b"\n", b""):
            lines.append(line.decode())
        with self.server.lock:
            answer = self.server.get() if operation == b"get=1\n" else self.server.set(lines)
            self.server.requests.append([operation.decode(), *lines])
        with contextlib.suppress(OSError):
            self.wfile.write(self.server.spoil(answer).encode())


class Interface(socketserver.ThreadingUnixStreamServer):
    """`peers` holds the settings of each, by its public key in hex. Like the real one, it acts on a cut request."""
    daemon_threads = True

    def __init__(self, folder, name):
        super().__init__(f"{folder}/{name}.sock", Handler)
        self.name, self.peers, self.requests = name, {}, []
        self.lock, self.running = threading.Lock(), threading.Event()
        self.on_request, self.spoil = lambda operation: None, lambda answer: answer
        self.make_key()
        self.running.set()
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def make_key(self):
        self.private = os.urandom(32)
        public = X25519PrivateKey.from_private_bytes(self.private).public_key()
        self.public = base64.b64encode(public.public_bytes(Encoding.Raw, PublicFormat.Raw)).decode()

    def get(self):
        lines = [f"private_key={self.private.hex()}", "listen_port=51820"]
        for public, settings in list(self.peers.items()):
            lines += [f"public_key={public}", "protocol_version=1"]
            lines += [f"{name}={value}" for name, value in settings.items() if name != "allowed_ip"]
            lines += [f"allowed_ip={prefix}" for prefix in settings["allowed_ip"]]
        return "\n".join([*lines, "errno=0\n\n"])

    def set(self, lines):
        for name, _, value in (line.strip().partition("=") for line in lines):
            if name == "public_key":
                public, made = value, value not in self.peers
                settings = self.peers.setdefault(public, new_peer())
            elif name == "remove" or (name == "update_only" and made):
                del self.peers[public]
            elif name == "allowed_ip":
                settings[name].append(value)
            elif name in ("preshared_key", "endpoint", "persistent_keepalive_interval"):
                settings[name] = value
            elif name != "update_only":
                return "errno=-22\n\n"
        return "errno=0\n\n"

    def add(self, public, **settings):
        with self.lock:
            self.peers[to_hex(public)] = new_peer(**settings)

    def remove(self, public):
        with self.lock:
            self.peers.pop(to_hex(public), None)

    def peer(self, public):
        with self.lock:
            return self.peers.get(to_hex(public))

    def key(self, public):
        """In hex; None if there is no such peer."""
        return (self.peer(public) or {}).get("preshared_key")

    def count(self, operation):
        return sum(request[0] == f"{operation}=1\n" for request in self.requests)


class Interfaces:
    def __init__(self, folder):
        self.folder, self.made, self.env = folder, [], shimmed(wireguard=folder)

    def make(self, name):
        self.made.append(Interface(self.folder, name))
        return self.made[-1]


@pytest.fixture
def interfaces():
    """interfaces.make(NAME) is an Interface for the programs that run with env=interfaces.env."""
    with tempfile.TemporaryDirectory() as folder:  # tmp_path may be too long for a socket
        yield (made := Interfaces(folder))
        for interface in made.made:
            interface.running.set()
            interface.shutdown()
            interface.server_close()
