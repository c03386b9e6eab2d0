"""OpenSSL takes what we issue, and we take what it issues."""
import pytest

from pki_tools import OpenSSL, Site, pki, private


@pytest.mark.parametrize("version", ["system", "3.5", "3.5 plain"])
def test_openssl_accepts_our_chains_and_sees_our_revocations(tmp_path, version):
    openssl, plain = OpenSSL(version != "system"), ["--plain"] * ("plain" in version)
    site = Site(tmp_path, *plain)

    def verify(chain, ok=True):
        crls = private(tmp_path / "crls", (site.root / "crl.pem").read_text() + (site.ca / "crl.pem").read_text())
        return openssl("verify", "-x509_strict", "-check_ss_sig", "-CAfile", site.trust, "-untrusted", chain,
                       "-CRLfile", crls, "-crl_check_all", "-verify_hostname", chain.stem, chain, ok=ok)

    for algorithm in ["ML-KEM-1024", "ML-DSA-44"] + ([] if plain else ["HQC-1", "FrodoKEM-1344-SHAKE"]):
        other = site.node(algorithm, "--algorithm", algorithm, *plain)
        assert ": OK" in verify(other)
    pki("revoke", "--ca", site.ca, site.chain)
    assert "0 depth lookup: certificate revoked" in verify(site.chain, ok=False)
    assert ": OK" in verify(other)
    pki("revoke", "--ca", site.root, site.ca / "cert.pem")
    assert "1 depth lookup: certificate revoked" in verify(other, ok=False)


def test_openssl_opens_a_ca_key_with_its_passphrase(tmp_path):
    phrase = private(tmp_path / "phrase", "sample")
    pki("root", tmp_path / "root", "--passphrase-file", phrase)
    assert "ML-DSA-87" in OpenSSL(True)("pkey", "-in", tmp_path / "root/key.pem", "-passin", f"file:{phrase}", "-text")


def issue_with(openssl, folder, algorithms):
    """Gives the arguments that verify a chain for bob, whose root, intermediate and leaf have these algorithms."""
    ca = "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign"
    for name, issuer, algorithm in zip(("root", "ca", "bob"), (None, "root", "ca"), algorithms):
        key, public = folder / f"{name}.key", folder / f"{name}.pub"
        openssl("genpkey", "-algorithm", algorithm, "-out", key, "-outpubkey", public)
        signer = ["-key", key] if issuer is None else [
            "-force_pubkey", public, "-CA", folder / f"{issuer}.pem", "-CAkey", folder / f"{issuer}.key"]
        extensions = private(folder / "extensions", "subjectAltName=DNS:bob" if name == "bob" else ca)
        openssl("x509", "-new", "-subj", f"/CN={name}", *signer, "-extfile", extensions, "-out", folder / f"{name}.pem")
    chain = private(folder / "chain", (folder / "bob.pem").read_text() + (folder / "ca.pem").read_text())
    return "verify", "--trust", folder / "root.pem", "--name", "bob", "--key", folder / "bob.key", chain


@pytest.mark.parametrize("leaf", ["ML-KEM-768", "ML-DSA-44"])
def test_plain_chains_and_crls_from_openssl_work(tmp_path, leaf):
    openssl = OpenSSL(True)
    verify = issue_with(openssl, tmp_path, ["ML-DSA-87", "ML-DSA-65", leaf])
    config = private(tmp_path / "ca.cnf", f"[ca]\ndefault_ca=x\n[x]\ndatabase={private(tmp_path / 'index', '')}\n")
    ca = "ca", "-config", config, "-cert", tmp_path / "ca.pem", "-keyfile", tmp_path / "ca.key", "-md", "default"
    openssl(*ca, "-gencrl", "-crldays", 1, "-out", tmp_path / "crl")
    assert leaf in pki(*verify, "--crl", tmp_path / "crl").stdout
    openssl(*ca, "-revoke", tmp_path / "bob.pem", "-crl_reason", "keyCompromise")
    openssl(*ca, "-gencrl", "-crldays", 1, "-out", tmp_path / "crl")
    assert "was revoked" in pki(*verify, "--crl", tmp_path / "crl", status=1).stderr

    site = Site(tmp_path / "ours")
    issued = pki("issue", "--ca", site.ca, "--name", "bob", tmp_path / "bob.pub").stdout
    site.verify("-", "--key", tmp_path / "bob.key", input=issued)


@pytest.mark.parametrize("name, algorithms", [("root", ["RSA", "ML-DSA-65", "ML-KEM-768"]),
                                              ("ca", ["ML-DSA-65", "Ed25519", "ML-KEM-768"]),
                                              ("bob", ["ML-DSA-65", "ML-DSA-65", "X25519"])])
def test_a_classical_link_from_openssl_is_refused(tmp_path, name, algorithms):
    verify = issue_with(OpenSSL(True), tmp_path, algorithms)
    assert f"'{name}' has no post-quantum key" in pki(*verify, status=1).stderr
