"""The key service, as its routers and its operator see it."""
import base64
import json
import os
import re
import signal
import socket
import threading

import pytest

from harness import SANITIZED, configure, run, wait_until
from nodes import configure_both, metrics, peer, reload, start_daemon, wait_for_peer, wait_for_stages
from routers import Router, Sites, far_sae, raw, remove_section, service, traces

NOT_FOUND = "400 one or more keys specified are not found on KME"


@pytest.fixture
def sites(make_lab):
    return Sites(make_lab("--key-service"))


def body_of(printed):
    return json.loads(printed[0].partition("\n\n")[2])


def psk_session(path, key):
    """OpenSSL's client ties a PSK to SHA-384 only when it comes as a session, here in DER."""
    fields = bytes.fromhex("020101" "02020304" "04021302" "0400") + bytes([4, len(key)]) + key
    der = bytes([0x30, len(fields)]) + fields
    path.write_text(f"-----BEGIN SSL SESSION PARAMETERS-----\n{base64.encodebytes(der).decode()}"
                    "-----END SSL SESSION PARAMETERS-----\n")
    return path


def test_every_client_gets_equal_keys_both_ways(sites):
    lab = sites.lab
    configure(lab.alice, "node", metrics=lab.port + 8)
    configure(lab.kme, "link west-east", store=10000)
    sites.start()
    for master, slave in (sites.a, sites.b), (sites.b, sites.a):
        etsi = f"/api/v1/keys/{master.far}/"
        many = master.curl(etsi + "enc_keys", "-d", '{"number": 128, "size": 4096}')["keys"]
        assert len({key["key"] for key in many}) == 128 and len(raw(many[0])) == 512
        assert slave.fetch(many) == many
        assert slave.refusal(*slave.claim(many[:1])) == NOT_FOUND

        drawn = body_of(master.by_psk(f"/key?remoteSystemID={master.system}&size=64"))
        assert re.fullmatch("[0-9a-f]{32} [0-9a-f]{16}", f"{drawn['keyId']} {drawn['key']}")
        route = f"/key/{drawn['keyId'].upper()}?remoteSystemID={slave.system}"
        assert body_of(slave.by_psk(route, "-tls1_2")) == drawn
        assert slave.refusal(route) == NOT_FOUND

        def ours(router, *flags):
            return run("qkd", "get", "--url", f"https://127.0.0.1:{router.port}", "--peer-sae", router.far, "--ca",
                       lab.dir / "service-ca.pem", "--cert", router.folder / "cert.pem", "--key",
                       router.folder / "key.pem", "--show-key", *flags).stdout
        line = ours(master)
        assert ours(slave, "--key-id", line.split()[0]) == line

    key, = sites.a.draw()
    by_skip = sites.b.get(f"/key/{key['key_ID'].replace('-', '')}?remoteSystemID=alice")
    assert bytes.fromhex(by_skip["key"]) == raw(key)
    assert sites.a.get("/capabilities") == {"entropy": True, "key": True, "algorithm": "Muckle#",
                                            "localSystemID": "alice", "remoteSystemID": ["bob"]}
    first, second = sites.a.get("/entropy?minentropy=128"), sites.a.get("/entropy")
    assert [len(first["randomStr"]), first["minentropy"], len(second["randomStr"])] == [32, 128, 64]

    sites.alice.wait_for_log(f"router-a drew for router-b:.* {key['key_ID']}")
    sites.bob.wait_for_log(f"router-b fetched from system alice:.* {by_skip['keyId']}")
    logs = sites.alice.log() + sites.bob.log()
    assert all(logs.count(each["key_ID"]) == 3 for each in many)
    assert not any(text[:16] in logs for text in (key["key"], by_skip["key"], many[0]["key"], drawn["key"]))
    counts = {"name": "router-a", "drawn": 131, "fetched": 130, "refused": 2, "waiting": 0}
    assert counts.items() <= service(lab.alice)["saes"][0].items()
    page = metrics(lab.port + 8)
    assert page['muckle_sae_drawn_total{sae="router-a"}'] == "131"
    assert page['muckle_far_sae_key_source{sae="router-b",peer="bob",source="qkd"}'] == "1"
    assert "router-b     at bob; keys from classical, post-quantum, qkd" in run("status", "-c", lab.alice).stdout


def test_psks_in_each_version_of_tls(sites, tmp_path):
    lab, a = sites.lab, sites.a
    configure(lab.alice, "key_service", certificate=None, key=None, client_ca=None, crl=None)
    alice = start_daemon(lab, lab.alice)
    session = psk_session(tmp_path / "session", bytes.fromhex((a.folder / "psk").read_text()))
    for suite, flags in [("TLS_AES_256_GCM_SHA384", ["-psk_session", session]), ("TLS_.*_SHA256", ["-tls1_3"]),
                         *((name, ["-tls1_2", "-cipher", name]) for name in
                           ("PSK-AES256-GCM-SHA384", "PSK-AES256-CBC-SHA384", "ECDHE-PSK-AES256-CBC-SHA384"))]:
        printed = a.by_psk("/capabilities", *flags)
        assert re.search(f"Ciphersuite: {suite}\n", printed[1]) and body_of(printed)["localSystemID"] == "alice"
    for version in "-tls1_2", "-tls1_3":
        assert a.by_psk("/capabilities", version, key="ab" * 32)[0] == ""
        assert a.by_psk("/capabilities", version, identity="router-b")[0] == ""
    alice.wait_for_log("refused the client 127.0.0.1:.*: the TLS handshake failed: .*the same PSK", 2)

    configure(lab.alice, "sae router-a", psk_format="text", psk_identity="edge")
    reload(alice)
    assert a.by_psk("/capabilities", identity="edge")[0] == ""
    text = (a.folder / "psk").read_text().strip()
    assert body_of(a.by_psk("/capabilities", "-tls1_2", identity="edge", key=text.encode().hex()))["key"]


def test_keys_outlive_rekeys_reloads_and_a_lost_link(sites):
    lab, a, b = sites.lab, sites.a, sites.b
    configure_both(lab, rekey="100ms", max_key_age="10m")
    sites.start()
    early, back = a.draw(number=3), b.draw(number=2)
    goal = peer(lab.alice)["stages"] + 4
    while peer(lab.alice)["stages"] < goal:
        for _ in range(20):
            sites.exchange()
    assert b.fetch(early[:1]) == early[:1]
    reload(sites.alice)
    reload(sites.bob)
    assert b.fetch(early[1:2]) == early[1:2] and a.fetch(back) == back
    sites.exchange()

    sites.alice.stop(status=0)
    wait_until(lambda: not far_sae(lab.bob, "router-a")["ready"])
    assert b.refusal("router-a/enc_keys") == "503 peer alice cannot be reached: the link is down"
    report = b.get("router-a/status")
    assert report["stored_key_count"] == 0 and "link is down" in report["status_extension"]["muckle_obstacle"]
    reload(sites.bob)
    assert b.fetch(early[2:]) == early[2:]
    start_daemon(lab, lab.alice)
    sites.a = a.again()
    sites.wait().exchange(number=5, size=512)


def test_both_nodes_must_allow_a_pair(sites):
    lab, a, b = sites.lab, sites.a, sites.b
    c, d = sites.add_router("router-c", lab.alice, "router-b"), sites.add_router("router-d", lab.bob, "router-a")
    e = sites.add_router("router-e", lab.bob, "router-a")
    remove_section(lab.bob, "sae router-e")
    configure(lab.alice, "sae router-d", peer="bob")
    sites.start()

    assert a.refusal("router-d/enc_keys").startswith("401 'router-a' may not share keys with 'router-d'")
    assert a.refusal("nobody/enc_keys").startswith("400 there is no SAE 'nobody'")
    assert a.refusal("/key?remoteSystemID=carol").startswith("400")
    assert d.refusal("router-a/enc_keys").startswith("401 peer alice has no such SAE that allows the caller")
    assert d.refusal("/key?remoteSystemID=alice").startswith("401 peer alice has no such SAE")
    assert c.refusal("router-b/enc_keys").startswith("401 peer bob does not know the caller")
    assert e.refusal("router-a/enc_keys") == "401 no SAE of this node has the certificate name 'router-e'"
    at_the_wrong_node = Router(lab, "router-b", a.port, "router-a", "bob")
    assert at_the_wrong_node.refusal("router-a/enc_keys").startswith("401")

    keys, by_skip = a.draw(number=2), a.get("/key?remoteSystemID=bob")
    skip_route = f"/key/{by_skip['keyId']}?remoteSystemID=alice"
    assert d.refusal(*d.claim(keys)) == d.refusal(skip_route) == "401 the key is meant for another SAE"
    assert a.refusal(*a.claim(keys)) == NOT_FOUND
    assert b.refusal(*b.claim([*keys, {"key_ID": "00000000-0000-4000-8000-000000000000"}])) == NOT_FOUND
    assert b.refusal(*b.claim([*keys, keys[0]])) == "400 a key_ID is given twice"
    assert b.fetch(keys) == keys and b.get(skip_route) == by_skip

    configure(lab.alice, "sae router-a", allow="router-b, router-d")
    reload(sites.alice)
    by_skip = a.get("/key?remoteSystemID=bob")
    assert d.get(f"/key/{by_skip['keyId']}?remoteSystemID=alice") == by_skip


def test_a_peer_speaks_for_its_own_saes_alone(make_lab):
    sites = Sites(lab := make_lab("--key-service", "--nodes", 3))
    node3 = lab.dir / "node3/muckle.conf"
    section = re.search(r"\[key_service\].*?(?=\[peer)", lab.alice.read_text(), re.S)[0]
    node3.write_text(node3.read_text() + section.replace(f":{lab.port + 6}", f":{lab.port + 8}"))
    sites.start()
    start_daemon(lab, node3)
    wait_until(lambda: "does not know the caller" in (far_sae(node3, "router-b")["reason"] or ""))
    claimant = Router(lab, "router-a", lab.port + 8, "router-b", "bob")
    for route in "router-b/enc_keys", "/key?remoteSystemID=bob":
        assert claimant.refusal(route).startswith("401 peer bob does not know the caller as an SAE of this node")
    assert service(lab.bob)["waiting"] == 0
    sites.exchange()


@pytest.mark.parametrize("how", ["revoked", "removed"])
def test_no_key_after_an_sae_is_gone(sites, how):
    lab, a, b = sites.lab, sites.start().a, sites.b
    its_own, for_it = a.draw(), b.draw()
    b.get("/key?remoteSystemID=alice")
    if how == "revoked":
        run("sae", "revoke", lab.dir / "service", a.folder / "cert.pem")
    else:
        remove_section(lab.alice, "sae router-a")
    reload(sites.alice)
    assert service(lab.alice)["waiting"] == 0
    for router in a, a.again():
        assert re.match("401 .*(revoked|no SAE of this node)", router.refusal(*a.claim(for_it)))
    sites.bob.wait_for_log("wiped the waiting keys from router-a")
    assert b.refusal(*b.claim(its_own)) == NOT_FOUND
    if how == "revoked":
        run("sae", "client", lab.dir / "service", "router-a", "--out", lab.dir / "new")
        sites.a = Router(lab, "router-a", a.port, "router-b", "bob", lab.dir / "new")
        assert sites.a.refusal(*a.claim(for_it)) == NOT_FOUND
        sites.exchange()


def test_a_revocation_reaches_keys_from_before_a_restart(sites):
    lab, b = sites.lab, sites.start().b
    keys = sites.a.draw(number=2)
    sites.alice.stop(status=0)
    alice = start_daemon(lab, lab.alice)
    # A router that is added takes nothing away. Its draw follows the new rules on the link.
    sites.wait()
    c = sites.add_router("router-c", lab.alice, "router-b")
    reload(alice)
    assert c.refusal("router-b/enc_keys").startswith("401")
    assert b.fetch(keys[:1]) == keys[:1]
    run("sae", "revoke", lab.dir / "service", sites.a.folder / "cert.pem")
    reload(alice)
    wait_until(lambda: service(lab.bob)["waiting"] == 0)
    assert b.refusal(*b.claim(keys[1:])) == NOT_FOUND


@pytest.mark.parametrize("linked", [True, False])
def test_no_key_after_a_peer_is_revoked(sites, linked):
    lab, b = sites.lab, sites.start().b
    keys = sites.a.draw()
    if not linked:
        sites.alice.stop(status=0)
        wait_for_peer(lab.bob, state="down")
    run("pki", "revoke", "--ca", lab.dir / "ca", lab.dir / "alice/cert.pem")
    configure(lab.bob, "node", crl="../ca/crl.pem")
    reload(sites.bob)
    assert b.refusal(*b.claim(keys)) == NOT_FOUND
    assert b.refusal("router-a/enc_keys").startswith("503")


def test_keys_per_stage_sets_the_pace_of_the_stages(sites):
    lab = sites.lab
    configure(lab.kme, "link west-east", rate=0, fill=1000)
    configure(lab.bob, "peer alice", keys_per_stage=1)
    configure(lab.alice, "peer bob", keys_per_stage="unlimited")
    sites.add_router("router-c", lab.alice, "router-b")
    sites.start()

    def stock_at(stages):
        wait_for_peer(lab.alice, stages=stages)
        return int(re.search(r"stored_key_count: (\d+)", run("qkd", "status", "-c", lab.alice, "bob").stdout)[1])

    before, drawn = stock_at(1), {}

    def draw(router):
        drawn[router] = router.draw() + router.draw(number=4) + router.draw()
    threads = [threading.Thread(target=draw, args=[router]) for router in (sites.a, sites.b)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sites.b.fetch(drawn[sites.a]) == drawn[sites.a] and sites.a.fetch(drawn[sites.b]) == drawn[sites.b]
    refused = Router(lab, "router-c", sites.a.port, "router-b", "bob")
    assert refused.refusal("router-b/enc_keys?number=3").startswith("401")
    assert before - stock_at(13) == 12
    assert sites.a.get("router-b/status")["status_extension"]["muckle_keys_per_stage"] == 1


def test_with_no_new_stage_a_request_gets_all_or_none(sites):
    lab = sites.lab
    configure(lab.kme, "link west-east", rate=0, fill=1)
    configure_both(lab, keys_per_stage=2)
    sites.start()
    keys = sites.b.draw()
    sites.configure(timeout="300ms")
    reload(sites.bob)
    assert sites.b.refusal("router-a/enc_keys?number=2").startswith("503")
    wait_until(lambda: "used up keys_per_stage" in sites.b.refusal("router-a/enc_keys"))
    assert service(lab.alice)["waiting"] == 1 and sites.a.fetch(keys) == keys

    sites.configure(timeout="10m")
    reload(sites.bob)
    sites.b.send("router-a/enc_keys")
    sites.b.http.close()
    wait_until(lambda: service(lab.bob)["connections"] == 0, "the end of a call that nobody waits for")


@pytest.mark.skipif(SANITIZED or os.geteuid() != 0, reason="takes root, and memory with no sanitizer's shadow")
def test_keys_leave_memory(sites):
    sites.start()
    fetched, expiring = sites.a.draw(number=2) + sites.a.draw(size=4096), sites.a.draw(number=2)
    by_skip = sites.b.get("/key?remoteSystemID=alice")
    assert sites.a.get(f"/key/{by_skip['keyId']}?remoteSystemID=bob") == by_skip
    gone = [{"key_ID": by_skip["keyId"], "key": base64.b64encode(bytes.fromhex(by_skip["key"])).decode()}, *fetched]
    assert sites.b.fetch(fetched) == fetched
    assert service(sites.lab.alice)["waiting"] == 0 and service(sites.lab.bob)["waiting"] == 2
    # A fetched key stays until TCP has acknowledged its reply.
    wait_until(lambda: traces(sites.alice, gone + expiring) == set())
    wait_until(lambda: traces(sites.bob, gone + expiring) == {key["key_ID"] for key in expiring})
    sites.configure(key_lifetime="100ms")
    reload(sites.bob)
    wait_until(lambda: service(sites.lab.bob)["expired"] == 2)
    assert traces(sites.bob, expiring) == set()
    assert sites.b.refusal(*sites.b.claim(expiring)) == NOT_FOUND


@pytest.mark.parametrize("old", ["alice", "bob"])
def test_a_peer_of_the_release(sites, release, old):
    lab = sites.lab
    configure(*((lab.bob, "peer alice") if old == "alice" else (lab.alice, "peer bob")), keys_per_stage="unlimited")
    lab.start_kme()
    daemons = {name: start_daemon(lab, getattr(lab, name), **({"program": release} if name == old else {}))
               for name in ("bob", "alice")}
    sites.wait().exchange()
    own, router, far = ("bob", sites.b, sites.a) if old == "alice" else ("alice", sites.a, sites.b)
    keys = router.draw()
    run("sae", "revoke", lab.dir / "service", router.folder / "cert.pem")
    reload(daemons[own])
    daemons[old].wait_for_log("wiped the waiting keys")
    assert far.refusal(*far.claim(keys)) == NOT_FOUND


def test_a_reload_adds_moves_and_removes_the_service(sites):
    lab = sites.lab
    whole = lab.bob.read_text()
    for section in "key_service", "sae router-a", "sae router-b":
        remove_section(lab.bob, section)
    without = lab.bob.read_text()
    lab.start_kme()
    bob = start_daemon(lab, lab.bob)
    start_daemon(lab, lab.alice)
    wait_for_peer(lab.alice, state="up")
    assert "has no key service" in sites.a.refusal("router-b/enc_keys") and service(lab.bob) is None
    lab.bob.write_text(whole)
    reload(bob)
    keys = sites.wait().a.draw()

    configure(lab.bob, "key_service", listen=sites.a.port)
    reload(bob, "reload failed")
    configure(lab.bob, "key_service", listen=lab.port + 8)
    reload(bob)
    assert Router(lab, "router-b", lab.port + 8, "router-a", "alice").fetch(keys) == keys
    with pytest.raises(ConnectionRefusedError):
        sites.b.get("/capabilities")
    lab.bob.write_text(without)
    reload(bob)
    assert "has no key service" in sites.a.refusal("router-b/enc_keys")
    assert peer(lab.alice)["stages"] == 1


def test_one_sae_cannot_fill_the_place_of_another(sites):
    lab, a, b = sites.lab, sites.a, sites.b
    c = sites.add_router("router-c", lab.alice, "router-b")
    configure(lab.bob, "sae router-c", peer="alice")
    configure(lab.bob, "sae router-b", allow="router-a, router-c")
    sites.configure(max_waiting=8, max_waiting_per_peer=10)
    sites.start()
    keys = a.draw(number=3)
    report = a.get("router-b/status")
    assert (report["stored_key_count"], report["max_key_count"], report["target_KME_ID"]) == (2, 5, "bob")
    assert "waiting undelivered" in a.refusal("router-b/enc_keys?number=3")
    a.draw(number=2)
    others = c.draw(number=5)
    assert b.refusal(*b.claim(others)) == NOT_FOUND
    assert b.get(*b.claim(others, "router-c"))["keys"] == others
    b.fetch(keys)
    a.draw(number=3)


def test_idle_and_wrong_clients_hold_up_nobody(sites):
    lab, a = sites.lab, sites.a
    sites.configure(max_connections=8)
    configure_both(lab, rekey="100ms", max_key_age="10m")
    sites.start().exchange()
    address = "127.0.0.1", a.port
    idle = [socket.create_connection(address) for _ in range(40)]
    idle[-1].sendall(b"\x16\x03\x01\x02\x00\x01")
    idle[-2].sendall(b"GET / HTTP/1.1\r\nHost: alice\r\n\r\n")
    assert a.again().draw() and idle[0].recv(1) == b""
    assert service(lab.alice)["connections"] <= 8
    wait_for_stages(lab.alice, 2)
    sites.exchange()

    def answers(request):
        with a.context.wrap_socket(socket.create_connection(address), server_hostname="127.0.0.1") as tls:
            tls.sendall(request)
            return re.findall(rb"HTTP/1.1 (\d+)", tls.makefile("rb").read())
    draw = b"GET /api/v1/keys/router-b/enc_keys HTTP/1.1\r\nHost: alice\r\n"
    in_one_piece = (draw + b"\r\n") * 2 + b"PUT /key HTTP/1.1\r\nHost: alice\r\n\r\nGET /x HTTP/1.0\r\n\r\n"
    assert answers(in_one_piece) == [b"200", b"200", b"405", b"404"]
    waiting = service(lab.bob)["waiting"]
    for request in (b"\0\1\2\r\n\r\n", draw + b"A: b\r\n" * 3000 + b"\r\n", draw + b"Content-Length: 40000\r\n\r\n",
                    draw + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", draw + b"Host: bob\r\n\r\n"):
        assert answers(request) == [b"400"]
    assert answers(b"GET /" + b"a" * 3000 + b" HTTP/1.1\r\n\r\n") == [b"414"]
    assert answers(draw + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n") == [b"501"]
    assert service(lab.bob)["waiting"] == waiting
    sites.alice.stop(status=0)


def test_the_answer_waits_for_the_far_node(sites):
    lab = sites.start().lab
    sites.exchange()
    sites.configure(timeout="200ms")
    reload(sites.alice)
    sites.bob.send_signal(signal.SIGSTOP)
    assert sites.a.refusal("router-b/enc_keys?number=9") == "503 peer bob did not answer in time"
    sites.bob.send_signal(signal.SIGCONT)
    keys = sites.b.draw()
    sites.b.get("router-a/status")
    assert service(lab.bob)["waiting"] == 0 and sites.a.fetch(keys) == keys
