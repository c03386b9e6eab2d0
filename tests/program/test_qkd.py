"""muckle qkd, and so the client, against key managers that stray from the standard."""
import base64
import hashlib
import json
import os
import ssl

import pytest

from harness import PATIENCE, run
from kme_mock import KEY, KEY_ID, Mock, key_reply
from pki_tools import private

PRINTED = f"{KEY_ID} {KEY.hex()}\n"
VERSIONS = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3


def get(url, *flags, peer="bob", patience=PATIENCE / 2, **options):
    plain = ["--insecure-http"] if url.startswith("http:") else []
    done = run("qkd", "get", "--url", url, "--peer-sae", peer, "--show-key", "--timeout", patience, *plain, *flags,
               **options)
    assert done.stdout == (PRINTED if done.returncode == 0 else "")
    return done


def failure(url, *flags, **options):
    return get(url, *flags, status=1, **options).stderr


@pytest.mark.parametrize("flags, method, route, body", [
    ((), "POST", "enc_keys", {"number": 1, "size": 256}),
    (("--key-id", KEY_ID), "POST", "dec_keys", {"key_IDs": [{"key_ID": KEY_ID}]}),
    (("--use-get",), "GET", "enc_keys?number=1&size=256", None),
    (("--use-get", "--key-id", KEY_ID), "GET", f"dec_keys?key_ID={KEY_ID}", None),
])
def test_one_exact_request(flags, method, route, body):
    with Mock(key_reply()) as kme:
        get(kme.url + "/site/", *flags, peer="a/../b c?é#%")
    [request] = kme.requests
    assert request[:3] == (method, f"/site/api/v1/keys/a%2F..%2Fb%20c%3F%C3%A9%23%25/{route}", "HTTP/1.1")
    assert request.headers["Accept"] == request.headers["Content-Type"] == "application/json"
    assert json.loads(request.body or "null") == body


def test_key_is_shown_only_on_request():
    with Mock(key_reply()) as kme:
        done = run("qkd", "get", "--url", kme.url + "/api/v1/", "--peer-sae", "bob", "--insecure-http")
    assert (done.stdout, done.stderr, kme.requests[0].path) == (KEY_ID + "\n", "", "/api/v1/keys/bob/enc_keys")


def test_status():
    with Mock((200, '{"key_size":256,"stored_key_count":5000000000,"source_KME_ID":"a\\u001bb"}')) as kme:
        done = run("qkd", "status", "--url", kme.url, "--peer-sae", "bob", "--insecure-http")
    assert done.stdout == "source_KME_ID: a\\x1bb\nkey_size: 256\nstored_key_count: 5000000000\n"
    assert kme.requests[0][:2] == ("GET", "/api/v1/keys/bob/status")


def test_a_late_key_is_retried_on_one_connection():
    with Mock((400, ""), (404, "<p>"), (500, "{}"), (504, ""), (429, ""), key_reply()) as kme:
        get(kme.url, "--key-id", KEY_ID)
    assert (len(kme.requests), kme.connections) == (6, 1)


def test_a_busy_kme_is_retried():
    with Mock((503, "x" * 100000), (429, ""), (408, ""), key_reply()) as kme:
        get(kme.url)


def test_an_empty_kme_is_asked_with_back_off_until_the_deadline():
    with Mock((503, '{"message":"pool is dry"}')) as kme:
        assert "has no key for SAE 'bob' (HTTP 503: pool is dry)" in failure(kme.url, patience=3)
    assert len(kme.requests) <= 6


def hang_up(handler):
    pass


def cut_short(handler):
    handler.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 999\r\n\r\n" + key_reply()[1].encode())


def endless(start, piece):
    def reply(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n" + start)
        for _ in range(100000):
            handler.wfile.write(piece)
    return reply


@pytest.mark.parametrize("script, requests, message", [
    ([(504, "")], 3, "HTTP 504"),
    ([(500, ""), (500, ""), hang_up], 3, "without a reply"),
    ([hang_up], 1, "try https://"),
    ([cut_short], 1, "broken HTTP reply"),
    ([endless(b"\r\n", b" " * 1000)], 1, "over 65536 bytes"),
    ([endless(b"", b"X-Filler: " + b"x" * 1000 + b"\r\n")], 1, "over 65536 bytes"),
    ([key_reply(key=KEY[:4])], 1, "a key of 32 bits, not 256 bits"),
    ([key_reply(key=KEY * 2)], 1, "a key of 512 bits, not 256 bits"),
    ([(200, json.dumps({"keys": [{"key_ID": KEY_ID, "key": KEY.hex()}]}))], 1, "a key in hex"),
    ([(400, '{"message":"empty"}')], 1, "has no key"),
    ([(401, "")], 1, "may need registering"),
    ([(307, "", ("Location", "/elsewhere")), key_reply()], 1, "redirect"),
])
def test_failures_do_not_drain_the_store(script, requests, message):
    with Mock(*script) as kme:
        assert message in failure(kme.url)
    assert len(kme.requests) == requests


@pytest.mark.parametrize("route", ["/api/v1/keys/bob", "/api/v1/keys/bob/enc_keys/"])
def test_a_url_with_a_route_is_named_unless_it_works(route):
    with Mock((404, ""), key_reply()) as kme:
        assert failure(f"{kme.url}/site{route}").endswith(f"the route of one SAE; write {kme.url}/site\n")
        get(f"{kme.url}/site{route}")
    assert kme.requests[1].path == f"/site{route.rstrip('/')}/api/v1/keys/bob/enc_keys"


def test_silent_and_absent_kmes(ports):
    with Mock(lambda handler: handler.rfile.read()) as kme:
        assert "timed out after 0.3 s" in failure(kme.url, patience=0.3)
    assert "is unreachable" in failure(f"http://127.0.0.1:{ports()}")


def test_plain_http_takes_a_choice_and_no_proxy():
    with Mock(key_reply()) as kme, Mock((502, "")) as proxy:
        assert "insecure-http" in run("qkd", "get", "--url", kme.url, "--peer-sae", "bob", status=1).stderr
        assert not kme.connections
        proxies = {"http_proxy": proxy.url, "ALL_PROXY": proxy.url, "no_proxy": "", "NO_PROXY": ""}
        get(kme.url, env={**os.environ, **proxies})
    assert not proxy.connections


@pytest.mark.parametrize("version", VERSIONS)
def test_mutual_tls(pki, version):
    trust = "--ca", pki / "server-ca.pem"
    with Mock(key_reply(), tls=pki.server(version=version)) as kme:
        get(kme.url, *trust, *pki.flags())
        assert "refuses our certificate" in failure(kme.url, *trust, *pki.flags("forged"))
        assert "give a client certificate" in failure(kme.url, *trust)
    assert len(kme.requests) == 1


def test_the_server_is_always_verified(pki):
    ca, other_ca, name = ("--ca", pki / "server-ca.pem"), ("--ca", pki / "other-ca.pem"), "--server-name"
    pin, other_pin = ("--pin", pki / "named.pem"), ("--pin", pki / "server.pem")
    public_key = pki.openssl("pkey", "-in", "named.key", "-pubout", "-outform", "DER")
    (pki / "named.der").write_bytes(public_key)
    (pki / "named-chain.pem").write_text((pki / "server-ca.pem").read_text() + (pki / "named.pem").read_text())
    digest = "sha256//" + base64.b64encode(hashlib.sha256(public_key).digest()).decode()
    system = {**os.environ, "SSL_CERT_FILE": str(ca[1]), "CURL_CA_BUNDLE": str(ca[1])}
    with Mock(key_reply(), tls=pki.server("named")) as kme:
        for flags, message in [((), "cannot be verified"),
                               (ca, "for another name"),
                               ((*ca, name, "other.example"), "for another name"),
                               ((*pin, name, "other.example"), "for another name"),
                               ((*other_ca, name, "kme.example"), "do not trust"),
                               ((*other_ca, *pin), "do not trust"),
                               (other_pin, "does not match our pin"),
                               ((*ca, name, "kme.example", *other_pin), "does not match our pin")]:
            assert message in failure(kme.url, *pki.flags(), *flags, env=system)
        assert not kme.requests
        for flags in [(*other_ca, *ca, name, "kme.example"), pin, (*ca, *pin), (*other_pin, "--pin", digest),
                      ("--pin", pki / "named.der"), ("--pin", pki / "named-chain.pem")]:
            get(kme.url, *pki.flags(), *flags)
    with Mock(key_reply(), tls=pki.server("server-expired")) as kme:
        assert "has expired" in failure(kme.url, *pki.flags(), *ca, name, "server")


def test_a_spare_url_is_verified_like_the_first(pki):
    flags = "--ca", pki / "server-ca.pem", "--server-name", "kme.example", *pki.flags()
    with Mock(key_reply(), tls=pki.server()) as wrong, Mock(key_reply(), tls=pki.server("named")) as right:
        get(wrong.url, "--url", right.url, *flags)
        said = failure(wrong.url, "--url", wrong.url + "/other", *flags)
    assert "for another name" in said and f"{wrong.url} failed too" in said
    assert (len(wrong.requests), len(right.requests)) == (0, 1)


P12 = "pkcs12", "-export", "-in", "deep.pem", "-inkey", "deep.key", "-certfile", "sub-ca.pem", "-passout"
ENCRYPT = "-in", "alice.key", "-passout", "pass:sésame"


@pytest.mark.parametrize("cert, key, locked", [
    (("x509", "-in", "alice.pem", "-outform", "DER"), ("pkey", "-in", "alice.key", "-outform", "DER"), False),
    (("x509", "-in", "alice.pem", "-text"), ("ec", "-in", "alice.key"), False),
    (("x509", "-in", "alice.pem"), ("pkcs8", "-topk8", *ENCRYPT), True),
    (("x509", "-in", "alice.pem"), ("pkcs8", "-topk8", "-outform", "DER", *ENCRYPT), True),
    (("x509", "-in", "alice.pem"), ("ec", "-aes256", *ENCRYPT), True),
    ((*P12, "pass:"), None, False),
    ((*P12, "pass:sésame"), None, True),
    ((*P12, "pass:sésame", "-legacy"), None, True),
])
def test_credentials_in_every_form(pki, tmp_path, cert, key, locked):
    flags = ["--ca", private(tmp_path / "ca", pki.openssl("x509", "-in", "server-ca.pem", "-outform", "DER")),
             "--cert", private(tmp_path / "cert", pki.openssl(*cert))]
    if key:
        flags += "--key", private(tmp_path / "key", pki.openssl(*key))
    with Mock(key_reply(), tls=pki.server()) as kme:
        if locked:
            assert "give its passphrase" in failure(kme.url, *flags)
            flags += "--passphrase-file", private(tmp_path / "passphrase", b"wrong\n")
            assert "passphrase does not open" in failure(kme.url, *flags)
            private(tmp_path / "passphrase", "sésame\r\n".encode())
        assert not kme.connections
        get(kme.url, *flags)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-32"])
def test_key_and_chain_in_one_file_in_any_order(pki, tmp_path, encoding):
    text = "notes\n".join((pki / name).read_text() for name in ("client-ca.pem", "deep.key", "sub-ca.pem", "deep.pem"))
    everything = private(tmp_path / "all.pem", text.replace("\n", "\r\n").encode(encoding))
    with Mock(key_reply(), tls=pki.server()) as kme:
        get(kme.url, "--ca", pki / "server-ca.pem", "--cert", everything)


def test_utf16_with_no_mark_is_named(pki, tmp_path):
    ca = private(tmp_path / "ca.pem", (pki / "server-ca.pem").read_text().encode("utf-16-be"))
    with Mock(key_reply(), tls=pki.server()) as kme:
        assert "no byte-order mark" in failure(kme.url, "--ca", ca, *pki.flags())


@pytest.mark.parametrize("ca, cert, key, message", [
    ("server-ca.pem", "alice.pem", "bob.key", "does not match the certificate"),
    ("server-ca.pem", "alice.pem", "alice.pem", "found no private key"),
    ("server-ca.pem", "alice.key", "alice.key", "found no certificate"),
    ("server-ca.pem", "alice-expired.pem", "alice.key", "expired on"),
    ("server-ca.pem", "alice.pem", "/dev/null", "the key file is empty"),
    ("server-ca.key", "alice.pem", "alice.key", "found no CA certificate"),
])
def test_wrong_credentials_are_caught_before_any_connection(pki, ca, cert, key, message):
    with Mock(key_reply(), tls=pki.server()) as kme:
        assert message in failure(kme.url, "--ca", pki / ca, "--cert", pki / cert, "--key", pki / key)
    assert not kme.connections


@pytest.mark.parametrize("words", [
    "", "get", "get --url https://127.0.0.1", "get -c file", "status -c file bob --url https://127.0.0.1",
    "get -c file bob --key-id a/b", "get --url https://127.0.0.1 --peer-sae bob --key file",
    "get --url http://127.0.0.1 --insecure-http --peer-sae bob --key-id 17",
    "get --url http://127.0.0.1 --peer-sae bob --protocol etsi004",
])
def test_wrong_calls(words):
    assert run("qkd", *words.split(), status=2).stdout == ""
