"""Keys, chains and requests in the containers that CAs and their tools hand out."""
import base64
import re

import pytest

from pki_outside import Holder, split, tlv
from pki_tools import OpenSSL, Site, blocks, der, pki, private


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    site.openssl, site.phrase = OpenSSL(True), private(site.dir / "phrase", "sésame\n")
    site.plain, site.plain_key = site.node("plain", "--plain"), site.dir / "plain.key"
    site.unlock = "--passphrase-file", site.phrase
    return site


def pem(label, content):
    return f"-----BEGIN {label}-----\n{base64.encodebytes(content).decode()}-----END {label}-----\n"


def pkcs12(site, path, *flags, phrase=None):
    site.openssl("pkcs12", "-export", "-in", site.plain, "-inkey", site.plain_key, "-out", path, *flags,
                 "-passout", f"file:{phrase}" if phrase else "pass:")
    return path


def test_pkcs7_gives_chains_roots_and_crls(site, tmp_path):
    def bundle(*flags):
        return der(site.openssl("crl2pkcs7", *flags))

    whole = bundle("-nocrl", "-certfile", site.trust, "-certfile", site.chain)
    indefinite = b"\x30\x80" + b"".join(split(whole)) + bytes(2)
    for content in (whole, indefinite, base64.encodebytes(whole), pem("PKCS7", whole), pem("CMS", indefinite),
                    pem("CERTIFICATE", whole), pem("PKCS #7 SIGNED DATA", whole), indefinite + site.key.read_bytes()):
        site.verify(private(tmp_path / "chain", content), "--key", site.key)
    for content in whole[:-1], indefinite[:-1]:
        assert "cut short" in site.verify(private(tmp_path / "chain", content), status=1).stderr
    assert sorted(pki("unpack", "-", input=pem("PKCS7", whole)).stdout.split()) == sorted(
        (site.chain.read_text() + site.trust.read_text()).split())

    pki("revoke", "--ca", site.ca, site.node("gone"))
    both = private(tmp_path / "both", bundle("-in", site.ca / "crl.pem", "-certfile", site.trust))
    assert "was revoked" in pki("verify", "--trust", both, "--crl", both, site.dir / "gone.pem", status=1).stderr


@pytest.mark.parametrize("flags", ["", "-nomac", "-pbmac1_pbkdf2", "-keypbe NONE -certpbe NONE",
                                   "-keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1"])
def test_pkcs12_with_and_without_a_passphrase(site, tmp_path, flags):
    opened = pkcs12(site, tmp_path / "open", *flags.split())
    locked = pkcs12(site, tmp_path / "locked", *flags.split(), phrase=site.phrase)
    for file, unlock in (opened, ()), (opened, site.unlock), (locked, site.unlock):
        assert "valid for 'plain'" in site.verify(file, "--key", file, *unlock).stdout
    assert "PKCS#12 file is encrypted" in site.verify(locked, "--key", locked, status=1).stderr
    other = private(tmp_path / "other", "other")
    assert "wrong passphrase" in site.verify(locked, "--passphrase-file", other, status=1).stderr


@pytest.mark.parametrize("flags", ["-v2 aes-128-cbc", "-v2 des3 -v2prf hmacWithSHA1", "-scrypt", "-v1 PBE-SHA1-3DES"])
def test_an_encrypted_key_is_read_with_its_passphrase(site, tmp_path, flags):
    sealed = site.openssl("pkcs8", "-topk8", "-in", site.key, *flags.split(), "-passout", f"file:{site.phrase}")
    key = private(tmp_path / "key", der(sealed) + blocks(site.key)[1].encode())
    site.verify(site.chain, "--key", key, *site.unlock)
    assert pki("public", key, *site.unlock).stdout == site.public.read_text()
    assert "is encrypted" in pki("public", key, status=1).stderr


def test_unpack_writes_a_private_file_and_overwrites_nothing(site, tmp_path):
    locked, out = pkcs12(site, tmp_path / "locked", phrase=site.phrase), tmp_path / "node.pem"
    assert "no terminal" in pki("unpack", locked, "--out", out, status=1, start_new_session=True).stderr
    assert pki("unpack", locked, *site.unlock, status=2).stdout == ""
    pki("unpack", locked, *site.unlock, "--out", out)
    assert out.stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in pki("unpack", site.chain, "--out", out, status=1).stderr
    site.verify(out, "--key", out)


def test_ec_keys_come_in_every_form(site, tmp_path):
    chain, key = site.node("ec", "--algorithm", "ML-KEM-768+P-384"), site.dir / "ec.key"
    post_quantum, curve = blocks(key)[0], private(tmp_path / "curve", blocks(key)[1])

    def converted(*flags):
        site.openssl("ec", "-in", curve, *flags, "-out", tmp_path / "sec1")
        return private(tmp_path / "key", (tmp_path / "sec1").read_bytes() + post_quantum.encode())

    for flags in [], ["-outform", "DER"], ["-no_public"], ["-conv_form", "compressed"]:
        site.verify(chain, "--key", converted(*flags))
    old = converted("-aes256", "-passout", "pass:sample")
    assert "traditional form" in site.verify(chain, "--key", old, status=1).stderr
    assert "explicit curve" in site.verify(chain, "--key", converted("-param_enc", "explicit"), status=1).stderr
    changed = bytearray(der(blocks(key)[1]))
    changed[50] ^= 1  # in the secret, and not in the public half beside it
    assert "damaged" in site.verify(chain, "--key", private(tmp_path / "key", bytes(changed)), status=1).stderr


def test_a_request_or_a_chain_serves_as_a_public_file(site, tmp_path):
    holder = Holder(tmp_path, "bob", "P-256")
    request = "req", "-new", "-subj", "/CN=anyone", "-key"
    plain = site.openssl(*request, holder.file("alt"))
    hybrid = site.openssl(*request, holder.file("usual"), "-addext",
                          "2.5.29.72=DER:" + der(blocks(holder.file("alt.pub"))[0]).hex())
    issue = "issue", "--ca", site.ca, "--name", "bob", "-"
    for content, key, keys in [(der(plain), holder.key, "ML-DSA-44;"), (hybrid.encode(), holder.key, "and P-256"),
                               (site.chain.read_bytes(), site.key, "and X25519")]:
        issued = pki(*issue, input=content).stdout.decode()
        assert keys in pki("verify", "--trust", site.trust, "--name", "bob", "--key", key, "-", input=issued).stdout
    assert "ML-DSA-44 + P-256" in pki("show", "-", input=hybrid).stdout
    for content, text in [(der(plain).replace(b"anyone", b"nobody"), "not signed by its own key"),
                          (site.openssl(*request, holder.file("usual")), "no post-quantum key, only P-256"),
                          ((site.ca / "cert.pem").read_text(), "cannot stand for a node")]:
        assert text in pki(*issue, input=content, status=1).stderr


def test_what_cannot_be_read_is_named(site, tmp_path):
    site.openssl("genpkey", "-quiet", "-algorithm", "RSA", "-pkeyopt", "rsa_keygen_bits:1024", "-out", tmp_path / "rsa")
    pkcs1 = site.openssl("pkey", "-in", tmp_path / "rsa", "-traditional")

    def sealed(last_of_oid, rounds):
        parameters = tlv(0x30, tlv(4, bytes(8)) + tlv(2, rounds.to_bytes(4, "big")))
        scheme = tlv(6, bytes.fromhex("2a864886f70d010c01") + bytes([last_of_oid])) + parameters
        return tlv(0x30, tlv(0x30, scheme) + tlv(4, bytes(200)))

    for content, name in [((tmp_path / "rsa").read_text(), "is RSA"), (pkcs1, "RSA PRIVATE KEY"),
                          (der(pkcs1), "PKCS#1"), (b"\xfe\xed\xfe\xed" + bytes(40), "JKS"),
                          (sealed(6, 1 << 23), "40BitRC2"), (sealed(3, 1 << 30), "10000000 rounds")]:
        text = site.verify(site.chain, "--key", private(tmp_path / "key", content), *site.unlock, status=1).stderr
        assert name in text and not re.search("damaged|wrong|internal", text)
