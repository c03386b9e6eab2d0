"""Servers on loopback for the tests of listen, connect and the daemon, and a relay that can spoil a handshake."""
import contextlib
import socket
import struct
import threading

from harness import PATIENCE

ALERT, RECORD = 0x40, 0x41


def call(port, source="127.0.0.1", host="127.0.0.1"):
    return socket.create_connection((host, port), PATIENCE, (source, 0))


def read_exactly(connection, size):
    """Gives fewer bytes only at the end of the stream."""
    data = bytearray()
    while len(data) < size and (piece := connection.recv(min(size - len(data), 1 << 20))):
        data += piece
    return bytes(data)


def read_all(connection):
    return read_exactly(connection, 1 << 40)


def read_frame(connection):
    header = read_exactly(connection, 4)
    return header + read_exactly(connection, int.from_bytes(header[1:], "big")) if len(header) == 4 else b""


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def hang_up(*connections):
    for connection in connections:
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)


def echo(connection):
    while piece := connection.recv(1 << 16):
        connection.sendall(piece)


class Server:
    """Calls serve(connection) on a thread for each connection."""

    def __init__(self, serve):
        self.serve, self.connections = serve, []
        self.socket = socket.create_server(("127.0.0.1", 0), backlog=2048)
        self.port = self.socket.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def __enter__(self):
        threading.Thread(target=self.accept_all, daemon=True).start()
        return self

    def __exit__(self, *failure):
        hang_up(self.socket, *self.connections)
        self.socket.close()

    def accept_all(self):
        with contextlib.suppress(OSError):
            while True:
                self.connections.append(self.socket.accept()[0])
                threading.Thread(target=self.serve_one, args=self.connections[-1:], daemon=True).start()

    def serve_one(self, connection):
        with connection, contextlib.suppress(OSError):
            self.serve(connection)


class Relay(Server):
    """Passes frames to and from `port`. rule(frame, upstream) gives the bytes to pass on, or None to cut both sides."""

    def __init__(self, port, rule=lambda frame, upstream: frame):
        super().__init__(self.relay)
        self.target, self.rule = port, rule

    def relay(self, near):
        with call(self.target) as far:
            far.settimeout(None)
            self.connections.append(far)
            back = threading.Thread(target=self.carry, args=(far, near, False), daemon=True)
            back.start()
            self.carry(near, far, True)
            back.join()

    def carry(self, source, sink, upstream):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while frame := read_frame(source):
                if (passed := self.rule(frame, upstream)) is None:
                    hang_up(source, sink)
                    return
                sink.sendall(passed)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


@contextlib.contextmanager
def black_hole(host, port):
    """An address that drops every SYN, as its queue is full."""
    with socket.create_server((host, port), backlog=0), socket.create_connection((host, port)):
        yield


def echoes(connection, data=b"ping"):
    connection.sendall(data)
    return read_exactly(connection, len(data)) == data


class Hosts:
    """The names of a process with shimmed(hosts=hosts.dir). They must end in .test."""

    def __init__(self, folder):
        self.dir = folder
        folder.mkdir()

    def set(self, name, *addresses):
        """With no address, its look-ups hang."""
        (self.dir / "draft").write_text(" ".join(addresses))
        (self.dir / "draft").rename(self.dir / name)
