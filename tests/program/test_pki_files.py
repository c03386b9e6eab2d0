"""Certificates, keys and CRLs as people bring them."""
import codecs
import itertools
import subprocess

import pytest

from pki_tools import OpenSSL, Site, blocks, der, pki, private

FORMS = {
    "der": lambda parts: b"".join(map(der, parts)),
    "der with newlines": lambda parts: b"".join(der(part) + b"\r\n" for part in parts),
    "der then pem": lambda parts: der(parts[0]) + "".join(parts[1:]).encode(),
    "pem then der": lambda parts: "".join(parts[:-1]).encode() + der(parts[-1]),
    "crlf": lambda parts: "".join(parts).replace("\n", "\r\n"),
    "cr": lambda parts: "".join(parts).replace("\n", "\r"),
    "one line": lambda parts: "".join(parts).replace("\n", " ").strip(),
    "indented": lambda parts: "".join(parts).replace("\n", " \n\t"),
    "no-break spaces": lambda parts: "".join(parts).replace("\n", "\u00a0\n"),
    "text around": lambda parts: "".join(f"0 s:CN = Zoë -----\n{part}Regards\n" for part in parts),
    "bom": lambda parts: "".join("\ufeff" + part for part in parts),
    "utf-16": lambda parts: "".join(parts).replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda parts: codecs.BOM_UTF16_BE + "も\n".join(parts + [""]).encode("utf-16-be"),
    "utf-32": lambda parts: "".join(parts).encode("utf-32"),
    "twice": lambda parts: "".join(parts * 2),
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    pki("revoke", "--ca", site.ca, site.node("bob"))
    site.clean = site.verify(site.chain).stdout
    return site


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(site, tmp_path, form):
    def saved(name, *paths):
        return private(tmp_path / name, FORMS[form]([block for path in paths for block in blocks(path)]))

    crls = saved("crls", site.root / "crl.pem", site.ca / "crl.pem")
    verify = "verify", "--trust", saved("trust", site.trust), "--crl", crls
    assert pki(*verify, "--key", saved("key", site.key), saved("chain", site.chain)).stdout == site.clean
    assert "was revoked" in pki(*verify, site.dir / "bob.pem", status=1).stderr
    issued = pki("issue", "--ca", site.ca, "--name", "alice", saved("public", site.public)).stdout
    site.verify("-", "--key", site.key, input=issued)


def test_utf16_with_no_mark_is_refused_and_the_advice_repairs_it(site, tmp_path):
    first, second = (site.root / "crl.pem").read_bytes(), (site.ca / "crl.pem").read_text()

    def refusal(crls):
        return pki("verify", "--trust", site.trust, "--crl", private(tmp_path / "crls", crls), site.dir / "bob.pem",
                   status=1).stderr
    # PowerShell's >> appends in this way. The revocation must not be passed over as text.
    assert "no byte-order mark" in refusal(first + second.encode("utf-16-le"))
    assert "no byte-order mark" in refusal(second.encode("utf-16-be"))
    unmarked = (first.decode() + second).encode("utf-16-le")
    advice = refusal(unmarked).split("convert that with: ")[1].split()
    assert "was revoked" in refusal(subprocess.check_output(advice, input=unmarked))


def test_one_file_holds_keys_chain_and_root_in_any_order(site, tmp_path):
    first, second = blocks(site.key)
    for order in itertools.permutations(blocks(site.chain) + blocks(site.trust)):
        file = private(tmp_path / "all", "".join([second, *order, (site.dir / "bob.key").read_text(), first]))
        assert site.verify(file, "--key", file).stdout == site.clean


def test_a_damaged_or_ambiguous_file_names_its_cause(site, tmp_path):
    leaf, intermediate = blocks(site.chain)
    for content, text in [
        (leaf + intermediate[:-100], "cut short"),
        (leaf[:500] + intermediate, "cut short"),
        (leaf[:100] + "?" + leaf[101:] + intermediate, "damaged"),
        (leaf + intermediate[3:], "lost its BEGIN line"),
        (der(leaf) + der(intermediate)[:-1], "cut short"),
        (leaf + (site.dir / "bob.pem").read_text(), "do not form one chain"),
        (site.trust.read_text(), "only a root"),
        (site.key.read_text(), "no certificate, but a private key"),
        (leaf.replace("CERTIFICATE", "PKCS7"), "PKCS#7 bundle is damaged"),
        (leaf.replace("CERTIFICATE", "PGP MESSAGE"), "not supported: PGP MESSAGE"),
        ("hello", "nothing that can be read"),
    ]:
        stderr = site.verify(private(tmp_path / "chain", content), status=1).stderr
        assert text in stderr.replace(str(tmp_path), "")
    half = private(tmp_path / "key", blocks(site.key)[0])
    assert "X25519 key is not in the file" in site.verify(site.chain, "--key", half, status=1).stderr


def test_a_damaged_crl_behind_a_good_one_is_not_skipped(site, tmp_path):
    good, listing = blocks(site.root / "crl.pem")[0], blocks(site.ca / "crl.pem")[0]
    for rest in (der(listing)[:-1], b"1" + der(listing)[1:], b"comment\n" + der(listing),
                 listing.replace("X509 CRL", "CRL").encode()):
        crls = private(tmp_path / "crls", good.encode() + rest)
        pki("verify", "--trust", site.trust, "--crl", crls, site.dir / "bob.pem", status=1)


@pytest.mark.parametrize("algorithm", ["ML-KEM-768", "ML-DSA-65"])
def test_every_pkcs8_form_of_a_key(site, tmp_path, algorithm):
    openssl, chain, key = OpenSSL(True), site.node(algorithm, "--algorithm", algorithm), site.dir / f"{algorithm}.key"
    forms = {}
    for form in "seed-only", "priv-only", "seed-priv", "bare-seed", "bare-priv", "oqskeypair":
        forms[form] = openssl("pkey", "-in", key, "-provparam", f"{algorithm[:6].lower()}.output_formats={form}")
        site.verify(chain, "--key", private(tmp_path / "key", forms[form] + blocks(key)[1]))
    assert len(set(forms.values())) == 6 and forms["seed-only"] == blocks(key)[0]

    differing = bytearray(der(forms["seed-priv"]))
    differing[32] ^= 1
    assert "damaged" in site.verify(chain, "--key", private(tmp_path / "key", bytes(differing)), status=1).stderr
    sealed = openssl("pkey", "-in", key, "-aes256", "-passout", "pass:sample")
    for content in sealed, der(sealed), sealed + blocks(key)[1]:
        assert "encrypted" in site.verify(chain, "--key", private(tmp_path / "key", content), status=1).stderr
