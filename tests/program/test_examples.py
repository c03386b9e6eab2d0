"""The examples, against each other and against the program."""
import random

import harness


def start(spawn, lab, name, *args):
    node, kme_port = ("alice", lab.port + 4) if name == "client" else ("bob", lab.port + 5)
    return spawn(f"https://127.0.0.1:{kme_port}", lab.port, *args, program=harness.BUILD / "examples" / name,
                 cwd=lab.dir / node)


def test_the_client_gets_its_message_back_from_the_server(lab, spawn):
    lab.start_kme()
    server = start(spawn, lab, "server").wait_for_port(lab.port)
    assert start(spawn, lab, "client", "hello, bob").finish().output() == b"hello, bob"
    server.finish()


def test_the_client_says_why_it_fails(lab, spawn):
    server = start(spawn, lab, "server").wait_for_port(lab.port)
    client = start(spawn, lab, "client", "hello").finish(1)
    assert "no QKD key for 'bob'" in client.log() and client.output() == b""
    assert "no QKD key" in server.finish(1).log()


def test_the_client_talks_to_muckle_listen(lab, spawn):
    lab.start_kme()
    listener = spawn("listen", "-c", lab.bob).wait_for_port(lab.port)
    start(spawn, lab, "client", "hello, bob").finish()
    assert listener.finish().output() == b"hello, bob"


def test_the_server_echoes_a_long_stream_from_muckle_connect(lab, spawn, muckle):
    data = random.randbytes(20 << 20)
    harness.configure(lab.alice, "peer bob", rekey_volume="2MiB")
    lab.start_kme()
    server = start(spawn, lab, "server").wait_for_port(lab.port)
    assert muckle("connect", "-c", lab.alice, "bob", input=data).stdout == data
    server.finish()
