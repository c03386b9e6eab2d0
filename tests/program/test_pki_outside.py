"""Other people's CAs: their algorithms and CRLs, and what is refused by name."""
import re
import subprocess

import pytest

from harness import PATIENCE, configure
from nodes import connect, exchange, listen
from pki_outside import PSS, Holder
from pki_tools import OpenSSL, Site, blocks, der, pki, private

URL = "URI:http://ca.example/1.crl"


def verify(root, node, *flags, status=0):
    return pki("verify", "--trust", root.cert, "--key", node.key, *flags, node.chain, status=status)


def assert_named(done, name):
    text = done.stderr.split(": ", 2)[-1]
    assert name in text and not re.search("damaged|wrong|internal|malformed|undefined", text), done.stderr


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return Holder(tmp_path_factory.mktemp("outside"), "root", "P-384", signing=["-sha384"])


@pytest.fixture(scope="module")
def rsa(root):
    return Holder(root.stem.parent, "rsa", "RSA", issuer=root)


@pytest.mark.parametrize("key, signing", [("P-256", []), ("P-384", ["-sha512"]), ("Ed448", []), ("RSA", []),
                                          ("RSA", [*PSS, "-sha384"]), ("RSA-PSS", ["-sha256"])])
def test_both_signatures_count_under_each_kind_of_ca(tmp_path, key, signing):
    root = Holder(tmp_path, "root", key, signing=signing)
    node = root.node("bob", signing=signing)
    assert "ML-KEM-768 and P-384" in verify(root, node, "--name", "bob").stdout
    crl = root.crl(node, signing=["-md", "default" if key == "Ed448" else "sha256", *signing[:-1]])
    assert "was revoked" in verify(root, node, "--crl", crl, status=1).stderr

    changed = bytearray(der(blocks(node.cert)[0]))
    changed[-9] ^= 1
    private(node.chain, bytes(changed))
    assert "wrong classical" in verify(root, node, status=1).stderr
    root.openssl("genpkey", "-algorithm", "ML-DSA-44", "-out", root.file("alt"))
    assert "wrong post-quantum" in verify(root, root.node("eve", signing=signing), status=1).stderr


@pytest.mark.parametrize("name, options", [
    ("RSA-1024", {"classical": "RSA-1024"}), ("RSA-2047", {"classical": "RSA-2047"}), ("P-521", {"classical": "P-521"}),
    ("brainpoolP256r1", {"classical": "brainpool"}), ("explicit curve", {"classical": "explicit"}),
    ("SHA-1", {"classical": "P-256", "signing": ["-sha1"]}),
    ("SLH-DSA-SHA2-128f", {"classical": "P-256", "post_quantum": "SLH-DSA-SHA2-128f"}),
    ("2.16.840.1.101.3.4.3.32", {"classical": "P-256", "alternative": "300b0609608648016503040320"}),
])
def test_a_weak_or_unknown_root_is_named(tmp_path, name, options):
    root = Holder(tmp_path, "root", **options)
    assert_named(pki("verify", "--trust", root.cert, root.cert, status=1), name)
    assert not re.search(" (malformed|undefined|unknown)", pki("show", root.cert, root.key).stdout)


@pytest.mark.parametrize("name, options", [
    ("SHA-1", {"signing": ["-sha1"]}), ("MD5", {"signing": ["-md5"]}), ("SHA224", {"signing": ["-sha224"]}),
    ("SHA-1", {"signing": [*PSS, "-sha1"]}), ("SHA-1", {"signing": [*PSS, "-sigopt", "rsa_mgf1_md:sha1"]}),
    ("P-256 beside its ML-KEM-768", {"classical": "P-256"}), ("X448", {"classical": "X448"}),
    ("RSA-2048 beside its ML-DSA-44", {"classical": "RSA", "post_quantum": "ML-DSA-44"}),
    ("1.2.3.4", {"extensions": "1.2.3.4=critical,DER:0500\n"}),
])
def test_a_weak_or_unknown_leaf_is_named(root, rsa, name, options):
    assert_named(verify(root, rsa.node("bob", **options), status=1), name)


def test_a_crl_counts_within_its_scope(root, rsa):
    named, unnamed = rsa.node("named", extensions=f"crlDistributionPoints={URL}\n"), rsa.node("unnamed")
    ours, other = rsa.crl(scope=f"fullname={URL}\nonlyuser=TRUE"), rsa.crl(unnamed, scope=f"fullname={URL}x")
    for node in named, unnamed:
        assert "no CRL" not in verify(root, node, "--crl", ours).stdout
    verify(root, named, "--crl", other, "--crl", ours, "--crl", root.crl(scope="onlyCA=TRUE"))
    assert "was revoked" in verify(root, unnamed, "--crl", ours, "--crl", other, status=1).stderr
    for name, crl in [
        ("'named' is not covered", other),
        ("'named' is not covered", rsa.crl(scope="onlyCA=TRUE")),
        ("'rsa' is not covered", root.crl(scope="onlyuser=TRUE")),
        ("indirect", rsa.crl(scope="indirectCRL=TRUE")),
        ("onlySomeReasons", rsa.crl(scope="onlysomereasons=keyCompromise")),
        ("1.2.3.4", rsa.crl(extensions="1.2.3.4=critical,DER:0500\n")),
        ("SHA-1", rsa.crl(signing=["-md", "sha1"])),
    ]:
        assert_named(verify(root, named, "--crl", crl, status=1), name)


def equip(lab, mode, trust, crl=None, **nodes):
    prefix = "signing_" if mode == "signature" else ""
    for name, (chain, key) in nodes.items():
        files = dict.fromkeys(["certificate", "key", "signing_certificate", "signing_key"])
        configure(getattr(lab, name), "node", **{**files, prefix + "certificate": chain, prefix + "key": key},
                  trust=trust, crl=crl)
        configure(getattr(lab, name), "peer " + ("bob" if name == "alice" else "alice"), mode=mode)


@pytest.mark.parametrize("mode, post_quantum, alice, bob", [("kem", "ML-KEM-1024", "P-384", "P-384"),
                                                            ("signature", "ML-DSA-65", "P-256", "P-384"),
                                                            ("signature", "ML-DSA-44", "Ed448", "Ed25519")])
def test_their_nodes_shake_hands(lab, root, rsa, mode, post_quantum, alice, bob):
    lab.start_kme()
    alice, bob = rsa.node("alice", alice, post_quantum), root.node("bob", bob, post_quantum)
    equip(lab, mode, root.cert, alice=(alice.chain, alice.key), bob=(bob.chain, bob.key))
    assert mode in exchange(lab)


@pytest.mark.parametrize("algorithm", ["ML-KEM-768+P-384", "HQC-1+P-384", "ML-DSA-65+P-384"])
def test_we_issue_p384_and_openssl_agrees(tmp_path, algorithm):
    site, openssl = Site(tmp_path, "--algorithm", "ML-DSA-65+P-384"), OpenSSL(False)
    chain = site.node("bob", "--algorithm", algorithm)
    assert algorithm.replace("+", " and ") in site.verify(chain, "--key", tmp_path / "bob.key").stdout
    openssl("verify", "-x509_strict", "-check_ss_sig", "-CAfile", site.trust, "-untrusted", chain, "-crl_check",
            "-CRLfile", site.ca / "crl.pem", chain)
    text = openssl("x509", "-in", chain, "-noout", "-text", "-certopt", "ext_error")
    assert "ecdsa-with-SHA384" in text and "NIST CURVE: P-384" in text and "Encipherment" not in text
    pki("revoke", "--ca", site.ca, chain)
    assert "was revoked" in site.verify(chain, status=1).stderr


def call(lab, release, old):
    """One of the two runs the release."""
    listener = listen(lab, **{"program": release} if old == "bob" else {})
    if old == "bob":
        connect(lab, input=b"hello")
    else:
        done = subprocess.run([release, "connect", "-c", lab.alice, "bob"], input="hello", text=True,
                              capture_output=True, timeout=PATIENCE)
        assert done.returncode == 0, done.stderr
    assert listener.finish().output() == b"hello"


@pytest.mark.parametrize("old, new", [("alice", "bob"), ("bob", "alice")])
def test_the_release_takes_what_we_issue(lab, tmp_path, release, old, new):
    lab.start_kme()
    site = Site(tmp_path / "site")
    files = {"alice": (site.chain, site.key), "bob": (site.node("bob"), site.dir / "bob.key")}
    usage = OpenSSL(False)("x509", "-in", site.chain, "-noout", "-ext", "keyUsage")
    assert usage.splitlines()[1].strip() == "Key Agreement"
    crls = f"{site.root}/crl.pem, {site.ca}/crl.pem"
    equip(lab, "kem", site.trust, crls, **files)
    call(lab, release, old)

    pki("keygen", site.dir / "p384.key", "--algorithm", "ML-KEM-768+P-384")
    pki("issue", "--ca", site.ca, "--name", new, site.dir / "p384.pub", "--out", site.dir / "p384.pem")
    equip(lab, "kem", site.trust, crls, **{new: (site.dir / "p384.pem", site.dir / "p384.key")})
    call(lab, release, old)
