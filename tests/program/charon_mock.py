"""As much of charon as VICI shows, for one connection. As a script: charon_mock.py SOCKET DAEMON VERSION."""
import itertools
import os
import socket
import sys
import threading
import time
from pathlib import Path

LOCK = threading.RLock()  # two mocks change each other's SAs
REQUEST, RESPONSE, REGISTER, CONFIRM, EVENT = 0, 1, 3, 5, 7


def sized(data, width):
    data = data if isinstance(data, bytes) else str(data).encode()
    return len(data).to_bytes(width, "big") + data


def encode(message):
    def element(name, value):
        if isinstance(value, dict):
            return b"\1" + sized(name, 1) + encode(value) + b"\2"
        if isinstance(value, list):
            return b"\4" + sized(name, 1) + b"".join(b"\5" + sized(item, 2) for item in value) + b"\6"
        return b"\3" + sized(name, 1) + sized(value, 2)
    return b"".join(element(*pair) for pair in message.items() if pair[1] is not None)


def decode(data):
    """Requests have no sections, and lists of one item."""
    message = {}
    while data:
        kind, name, data = data[0], data[2:2 + data[1]].decode(), data[2 + data[1]:]
        data = data[kind == 4:]
        end = 2 + int.from_bytes(data[:2], "big")
        message[name], data = data[2:end], data[end + (kind == 4):]
    return message


def event(name, message):
    return sized(bytes([EVENT]) + sized(name, 1) + encode(message), 4)


class Charon:
    def __init__(self, path, local="alice", remote="bob", daemon="charon", version="6.0.1"):
        self.path, self.other, self.listener, self.clients = path, None, None, []
        self.about = {"daemon": daemon, "version": version}
        self.site = {"remote_addrs": ["192.0.2.9"], "version": "IKEv2", "ppk_id": "site.muckle", "ppk_required": "yes",
                     "local-1": {"id": local}, "remote-1": {"id": remote}, "children": {"net": {"mode": "TUNNEL"}}}
        self.connections = {"site": self.site}
        self.keys, self.loaded, self.requests = {}, [], []
        self.sas, self.numbers = {}, itertools.count(1)
        self.delay, self.garbage, self.calls = 0, None, 0
        self.before = {}  # by request: a function that runs first, and may give the answer
        self.idle = threading.Event()  # clear it, and an IKE SA of some other connection is being worked on
        self.idle.set()
        self.waiting = self.most_waiting = 0  # requests that wait for that
        self.half_open = []  # the SAs that another end has begun, which have no connection yet
        self.hidden = set()  # the SAs that are being worked on, which `noblock` leaves out

    def start(self):
        self.path.unlink(missing_ok=True)
        self.listener = socket.socket(socket.AF_UNIX)
        self.listener.bind(str(self.path))
        self.listener.listen()
        threading.Thread(target=self.accept, args=[self.listener], daemon=True).start()
        return self

    def stop(self):
        """As a crash: the other end keeps its SAs."""
        self.idle.set()
        with LOCK:
            for each in filter(None, [self.listener, *self.clients]):
                each.shutdown(socket.SHUT_RDWR)
            self.listener, self.keys, self.sas, self.numbers = None, {}, {}, itertools.count(1)

    def accept(self, listener):
        with listener:
            while True:
                try:
                    client = listener.accept()[0]
                except OSError:
                    return
                self.clients.append(client)
                self.calls += 1
                threading.Thread(target=self.serve, args=[client], daemon=True).start()

    def serve(self, client):
        try:
            with client.makefile("rb") as stream:
                while head := stream.read(4):
                    packet = stream.read(int.from_bytes(head, "big"))
                    began = time.monotonic()
                    while time.monotonic() < began + self.delay and self.listener:
                        time.sleep(0.01)
                    self.wait_for_sas(packet)
                    with LOCK:
                        client.sendall(self.garbage or self.answer(packet))
        except OSError:
            pass
        with LOCK:
            self.clients.remove(client)
            client.close()

    def wait_for_sas(self, packet):
        name = packet[2:2 + packet[1]]
        if name in (b"list-sas", b"terminate", b"rekey", b"initiate") and b"noblock" not in packet:
            with LOCK:
                self.waiting += not self.idle.is_set()
                self.most_waiting = max(self.most_waiting, self.waiting)
            self.idle.wait()
            self.waiting = 0

    def answer(self, packet):
        if packet[0] == REGISTER:
            return sized(bytes([CONFIRM]), 4)
        name, request = packet[2:2 + packet[1]].decode(), decode(packet[2 + packet[1]:])
        self.requests.append(name)
        result = self.before.get(name, lambda: None)() or getattr(self, name.replace("-", "_"))(request)
        events, message = (result, {}) if isinstance(result, bytes) else (b"", result or {"success": "yes"})
        return events + sized(bytes([RESPONSE]) + encode(message), 4)

    def tell(self, name, message):
        for client in self.clients:
            try:
                client.sendall(event(name, message))
            except OSError:
                pass

    def key(self):
        return self.keys.get(b"muckle-site")

    def add(self, spi=None, **fields):
        """An SA, of which no event tells."""
        number = next(self.numbers)
        self.sas[number] = {"uniqueid": number, "state": "ESTABLISHED", "local-id": self.site["local-1"]["id"],
                            "remote-id": self.site["remote-1"]["id"], "initiator-spi": spi or os.urandom(8).hex(),
                            "remote-host": self.site["remote_addrs"][0], "ppk": "yes",
                            "child-sas": {"net-1": {"name": "net", "state": "INSTALLED"}}, **fields}
        return self.sas[number]

    def be_dialled(self):
        """By the other end, which gets no further than IKE_SA_INIT."""
        self.half_open.append({"uniqueid": next(self.numbers), "state": "CONNECTING",
                               "remote-host": self.site["remote_addrs"][0]})

    def come_up(self, sa):
        sa["state"] = "ESTABLISHED"
        self.tell("ike-updown", {"up": "yes", "site": sa})
        return sa

    def end(self, spi):
        for end in filter(None, [self, self.other]):
            for sa in [sa for sa in end.sas.values() if sa["initiator-spi"] == spi]:
                end.tell("ike-updown", {"site": end.sas.pop(sa["uniqueid"])})

    def authenticate(self):
        if self.key() is None or self.other is None or self.key() != self.other.key():
            self.tell("ike-updown", {"site": {"uniqueid": next(self.numbers), "state": "CONNECTING"}})
            return False
        self.other.come_up(self.other.add(self.come_up(self.add(initiator="yes"))["initiator-spi"]))
        return True

    def plain_rekey(self):
        spi = os.urandom(8).hex()
        for end in self, self.other:
            old = end.sas.popitem()[1]
            end.tell("ike-rekey", {"site": {"old": old, "new": end.add(spi)}})
        return {"success": "yes"}

    def version(self, request):
        return self.about

    def list_conns(self, request):
        return b"".join(event("list-conn", {name: connection}) for name, connection in self.connections.items()
                        if request.get("ike", name.encode()) == name.encode())

    def list_sas(self, request):
        hidden = self.hidden if "noblock" in request else ()
        sas = [("site", sa) for number, sa in self.sas.items() if number not in hidden]
        return b"".join(event("list-sa", {name: sa}) for name, sa in sas + [("(unnamed)", sa) for sa in self.half_open]
                        if request.get("ike", name.encode()) == name.encode())

    def get_shared(self, request):
        return {"keys": list(self.keys)}

    def load_shared(self, request):
        connection = self.connections[request["id"].decode().removeprefix("muckle-")]
        assert (request["type"], request["owners"].decode()) == (b"PPK", connection["ppk_id"])
        self.keys[request["id"]] = request["data"]
        self.loaded.append(request["data"])

    def unload_shared(self, request):
        self.keys.pop(request["id"], None)

    def initiate(self, request):
        self.authenticate()

    def rekey(self, request):
        old = self.sas.get(int(request["ike-id"]))
        if old and self.authenticate():
            self.end(old["initiator-spi"])

    def terminate(self, request):
        for sa in list(self.sas.values()):
            if request.get("ike") == b"site" or int(request.get("ike-id", 0)) == sa["uniqueid"]:
                self.end(sa["initiator-spi"])


if __name__ == "__main__":
    Charon(Path(sys.argv[1]), daemon=sys.argv[2], version=sys.argv[3]).start()
    print("ready", file=sys.stderr, flush=True)
    time.sleep(600)
