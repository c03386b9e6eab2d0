"""A peer built from docs/protocol-link.md and libmuckle alone. It pins both protocols and the exporter labels."""
import base64
import ctypes
import select
import socket
import time

import pytest

from harness import BUILD, PATIENCE, SANITIZED, configure, wait_until
from kme_pair import KmePair
from network import Server, call, echo
from nodes import key_files, peer, read_key, reload, start_daemon, status, wait_for_peer, write_script

pytestmark = pytest.mark.skipif(SANITIZED, reason="Python cannot load a sanitized library")

CONFIRM, INSTALLED, FAILED, PING, PONG = range(1, 6)
ERR_MALFORMED, ERR_REFUSED, ERR_SUPERSEDED, ERR_RESUMPTION = 10, 15, 28, 29
NEED_STATE, NEED_QKD_KEY, NEED_WORK, NEED_SAVE = range(1, 5)
REQUIRED, OFF = 0, 2
IN_STAGE, HAS_FAILED = 4, 64
PSK, ALICE_WG, BOB_WG = bytes(range(32)), b"z" * 32, b"a" * 32
QKD_KEY = bytes(range(100, 132))
Pointer, Size = ctypes.c_void_p, ctypes.c_size_t


class Alice:
    def __init__(self, port, sae_ids=(None, None)):
        self.port, self.library = port, ctypes.CDLL(BUILD / "libmuckle.so")
        for name in "output", "data", "stage", "error":
            getattr(self.library, f"muckle_conn_{name}").restype = Pointer
        self.config, bob, self.state = Pointer(), Pointer(), Pointer()
        self.must("config_new", ctypes.byref(self.config), b"alice", None)
        self.must("config_add_peer", self.config, b"bob", ctypes.byref(bob), None)
        self.must("peer_set_modes", bob, b"psk", None)
        self.must("peer_set_psk", bob, PSK, Size(len(PSK)), None)
        self.must("peer_set_qkd", bob, REQUIRED if all(sae_ids) else OFF, *sae_ids, None)
        self.must("peer_set_resumption", bob, 600, None)
        self.must("state_new", ctypes.byref(self.state), b"alice", b"bob", None, Size(0), None)

    def must(self, function, *arguments):
        assert getattr(self.library, f"muckle_{function}")(*arguments) == 0


class Connection:
    def __init__(self, alice, purpose, resume=0, key_id=None):
        """With a key's ID, it stops when the answer to m1 has come."""
        self.key_id = key_id
        self.alice, self.conn, self.socket, self.input = alice, Pointer(), call(alice.port), b""
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        alice.must("conn_initiate", ctypes.byref(self.conn), alice.config, b"bob", purpose, None)
        self.do("resume", resume, None)
        if key_id is None:
            self.finish_stage()
        else:
            self.run_until(lambda: self.peek("output"))
            self.flush()
            assert select.select([self.socket], [], [], PATIENCE)[0]

    def finish_stage(self):
        self.run_until(lambda: not self.do("status") & IN_STAGE)

    def do(self, function, *arguments):
        return getattr(self.alice.library, f"muckle_conn_{function}")(self.conn, *arguments)

    def peek(self, which):
        size = Size()
        return ctypes.string_at(self.do(which, ctypes.byref(size)), size.value)

    def flush(self):
        self.socket.sendall(output := self.peek("output"))
        self.do("output_taken", Size(len(output)))

    def run_until(self, condition):
        now, used = ctypes.c_int64(int(time.time())), Size()
        answers = {NEED_STATE: ("set_state", self.alice.state, now, None), NEED_WORK: ("work", now),
                   NEED_SAVE: ("saved",), NEED_QKD_KEY: ("set_qkd_key", self.key_id, QKD_KEY)}
        while not condition() and not self.do("status") & HAS_FAILED:
            self.flush()
            if need := self.do("need"):
                self.do(*answers[need])
                continue
            self.input = self.input or self.socket.recv(65536)
            assert self.input
            self.do("receive", self.input, Size(len(self.input)), ctypes.byref(used))
            self.input = self.input[used.value:]

    def send(self, data):
        """A record for each byte, since no message need come in one piece."""
        for byte in data:
            self.do("send", bytes([byte]), Size(1), ctypes.byref(Size()))
        self.flush()

    def receive(self, size):
        self.run_until(lambda: len(self.peek("data")) >= size)
        data = self.peek("data")[:size]
        self.do("data_taken", Size(size))
        return data

    def say(self, kind, body=b""):
        self.send(bytes([kind, len(body)]) + body)

    def hear(self):
        kind, size = self.receive(2)
        body = self.receive(size)
        return self.hear() if kind == PING else (kind, body)

    def alert(self):
        self.run_until(lambda: False)
        return ctypes.c_int.from_address(self.do("error")).value

    def stage_id(self):
        return ctypes.string_at(self.do("stage") + 8, 16)

    def export(self, label, context=b"", size=32):
        key = ctypes.create_string_buffer(size)
        assert self.do("export", label, context, Size(len(context)), key, Size(size)) == 0
        return key.raw


@pytest.fixture
def lab(make_lab):
    made = make_lab("--mode", "psk")
    folder = made.bob.parent
    (folder / "known.psk").write_bytes(base64.b64encode(PSK))
    (folder / "known.psk").chmod(0o600)
    configure(made.bob, "node", wg_command=write_script(folder / "wg", f"cat > '{folder}/wg.key'"))
    configure(made.bob, "peer alice", qkd="off", address=None, psk_file="known.psk", wireguard_interface="wg0",
              wireguard_peer_key=base64.b64encode(ALICE_WG).decode(), fence="no",
              wireguard_own_key=base64.b64encode(BOB_WG).decode(),
              key_command=write_script(folder / "use", f"cat > '{folder}/command.key'"))
    with Server(echo) as server:
        configure(made.bob, "service web", address=server.address, allow="alice")
        made.daemon = start_daemon(made, made.bob)
        made.foreign = Alice(made.port)
        yield made


def test_link(lab):
    link = Connection(lab.foreign, b"muckle-link-1")
    link.say(200, b"from a later release")
    link.say(CONFIRM, bytes(16))
    link.say(FAILED, bytes(16))  # if this were heard, the peer would never be up
    link.say(CONFIRM)
    link.say(PING)
    assert link.hear() == (PONG, b"") and peer(lab.bob)["key_age"] is None

    link.say(CONFIRM, link.stage_id() + b"more")
    check = link.export(b"muckle wireguard check 1", ALICE_WG + BOB_WG, 16)
    assert link.hear() == (INSTALLED, link.stage_id() + check) and peer(lab.bob)["state"] == "down"
    files = "keys/alice.key", "command.key", "wg.key"
    assert [base64.b64decode(read_key(lab.bob.parent / name)) for name in files] == [
        link.export(b"muckle key file 1"), link.export(b"muckle key command 1"),
        link.export(b"muckle wireguard 1", ALICE_WG + BOB_WG)]
    link.say(INSTALLED, link.stage_id() + check)
    wait_for_peer(lab.bob, state="up", stage_id=link.stage_id().hex())

    newer = Connection(lab.foreign, b"muckle-link-1")
    assert link.alert() == ERR_SUPERSEDED
    newer.say(CONFIRM, newer.stage_id())
    newer.say(FAILED, newer.stage_id())
    wait_for_peer(lab.bob, state="down", reason="could not install")


def test_a_link_takes_no_resumed_stage_and_other_purposes_are_refused(lab):
    assert Connection(lab.foreign, b"muckle-link-2").alert() == ERR_REFUSED
    link = Connection(lab.foreign, b"muckle-link-1")
    assert Connection(lab.foreign, b"muckle-link-1", resume=1).alert() == ERR_REFUSED
    link.do("rekey")
    link.do("resume", 1, None)
    assert link.alert() == ERR_REFUSED and not key_files(lab)[1].exists()


def test_a_qkd_key_does_not_serve_a_second_stage_under_another_spelling_of_its_id(lab):
    with KmePair() as kme:
        kme.serve(lab, protocol="skip").waiting["c0ffee"] = QKD_KEY, 0
        configure(lab.bob, "peer alice", qkd="required", continuity="preferred")
        reload(lab.daemon)
        first, second = (Connection(Alice(lab.port, (b"alice", b"bob")), b"muckle-link-1", key_id=key_id)
                         for key_id in (b"c0ffee", b"C0FFEE"))
        for connection in first, second:
            connection.finish_stage()
            connection.say(PING)
            connection.run_until(lambda: connection.peek("data"))
        assert [bool(connection.peek("data")) for connection in (first, second)] == [True, False]


def test_forward(lab):
    forward = Connection(lab.foreign, b"muckle-forward-1")
    forward.send(b"\3WEBhello")
    assert forward.receive(5) == b"hello"
    assert Connection(lab.foreign, b"muckle-forward-1", resume=1).alert() == ERR_RESUMPTION
    link = Connection(lab.foreign, b"muckle-link-1")
    link.say(CONFIRM, link.stage_id())
    for opening in b"\0", b"\xff", b"\2a\n", b"\1x":
        other = Connection(lab.foreign, b"muckle-forward-1", resume=1)
        other.send(opening)
        assert other.alert() == (ERR_REFUSED if opening == b"\1x" else ERR_MALFORMED)
    wait_until(lambda: status(lab.bob)["forwarded"] == {"open": 1, "total": 5, "failures": 4})
