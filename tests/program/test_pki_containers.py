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
                          ((site.ca / "cert.pem").read_text(), "belongs to a CA")]:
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


@pytest.fixture(scope="module")
def revoked(site):
    chain = site.node("revoked")
    pki("revoke", "--ca", site.ca, chain)
    return chain


def test_a_crl_in_bare_base64_counts_beside_other_objects(site, revoked, tmp_path):
    first, crl = (site.root / "crl.pem").read_bytes(), der(blocks(site.ca / "crl.pem")[0])
    bundle = der(site.openssl("crl2pkcs7", "-in", site.ca / "crl.pem"))
    lines, line = base64.encodebytes(crl), base64.b64encode(crl)

    def verify(content, status):
        return pki("verify", "--trust", site.trust, "--crl", private(tmp_path / "crls", content), revoked,
                   status=status).stderr

    for content in (lines, first + lines, lines + first, first + b"MIND this\n" + line.rstrip(b"=") + b"\nThe end\n",
                    first + lines[:650] + lines, first + base64.encodebytes(der(first.decode()) + crl),
                    first + base64.encodebytes(bundle), (first + lines).decode().encode("utf-16")):
        assert "was revoked" in verify(content, 1)
    for text in b"MIME-Version: 1.0\n", b"MI", lines[:650], base64.encodebytes(der(blocks(site.key)[0])):
        verify(first + text, 0)
    assert "too much base64" in verify(first + b"MIP///8w" * 10000, 1)


def test_plain_roots_are_all_that_their_file_trusts(site, tmp_path):
    pki("root", tmp_path / "other")
    other, root = (tmp_path / "other/cert.pem").read_text(), der(site.trust.read_text())
    bundle = site.openssl("crl2pkcs7", "-nocrl", "-certfile", site.trust)
    for form in bundle, pem("X509 CERTIFICATE", root), base64.encodebytes(root).decode():
        pki("verify", "--trust", private(tmp_path / "trust", form), site.chain)
        pki("verify", "--trust", private(tmp_path / "trust", other + form), site.chain, status=1)
    pki("verify", "--trust", private(tmp_path / "trust", site.trust.read_text() + pem("PKCS7", b"?")), site.chain)


def test_a_bundle_of_roots_brings_its_crls(site, revoked, tmp_path):
    bundle = private(tmp_path / "p7b", site.openssl("crl2pkcs7", "-in", site.ca / "crl.pem", "-certfile", site.trust))
    assert "was revoked" in pki("verify", "--trust", bundle, revoked, status=1).stderr
    assert "no CRL" not in pki("verify", "--trust", bundle, site.chain).stdout


def test_cms_is_opened_or_named_and_spoils_no_chain(site, tmp_path):
    key, cert = tmp_path / "key", tmp_path / "cert"
    site.openssl("req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-subj", "/CN=mail",
                 "-keyout", key, "-out", cert)

    def cms(*flags):
        block = site.openssl("cms", "-in", site.public, "-outform", "PEM", *flags)
        site.verify(private(tmp_path / "chain", site.chain.read_text() + block))
        return block

    for flags in [], ["-nodetach", "-stream"]:
        signed = cms("-sign", "-keyid", "-signer", cert, "-inkey", key, *flags)
        assert pki("unpack", "-", input=signed).stdout == cert.read_text()
    for flags in ["-recip", cert], ["-pwri_password", "sample"], ["-aes-256-gcm", "-recip", cert]:
        assert "not supported: PKCS#7 of the type" in pki("show", "-", input=cms("-encrypt", *flags), status=1).stderr
    issuers = site.openssl("crl2pkcs7", "-nocrl", "-certfile", site.ca / "cert.pem")
    site.verify(private(tmp_path / "chain", blocks(site.chain)[0] + issuers))


@pytest.mark.parametrize("algorithm", ["ML-KEM-768", "ML-DSA-44"])
def test_25519_wins_over_other_classical_keys(site, tmp_path, algorithm):
    pki("keygen", tmp_path / "node.key", "--algorithm", algorithm)
    own = (tmp_path / "node.key").read_text()
    p256, p384 = (site.openssl("genpkey", "-algorithm", "EC", "-pkeyopt", f"group:P-{bits}") for bits in (256, 384))
    for content in own + p256, p256 + p384 + own + site.openssl("genpkey", "-algorithm", "ED448"):
        assert pki("public", private(tmp_path / "keys", content)).stdout == (tmp_path / "node.pub").read_text()
