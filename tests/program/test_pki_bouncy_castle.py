"""Bouncy Castle checks both signatures of our certificates and CRLs, and we read what it hands out."""
import shutil
import subprocess

import pytest

import harness
from pki_tools import DEPS, Site, blocks, der, pki, private

JARS = [DEPS / f"bouncy-castle/usr/share/java/{name}.jar" for name in ("bcprov", "bcpkix", "bcutil")]
pytestmark = pytest.mark.skipif(not (shutil.which("javac") and all(jar.exists() for jar in JARS)),
                                reason="needs a JDK, and Bouncy Castle from 'scripts/setup.sh ci'")


def java(source, *args):
    done = subprocess.run(["java", "-cp", ":".join(map(str, JARS)), harness.SOURCE / "tests/pki" / source, *args],
                          capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_both_signatures_hold(tmp_path):
    site, small = Site(tmp_path), Site(tmp_path / "small", "--algorithm", "ML-DSA-65+P-384")
    pki("revoke", "--ca", site.ca, site.chain)
    ca, hqc = site.ca / "cert.pem", site.node("hqc", "--algorithm", "HQC-1")
    good = [(site.trust, site.trust), (site.trust, ca), (ca, site.chain), (ca, hqc),
            (ca, site.node("dsa", "--algorithm", "ML-DSA-87")), (site.trust, site.root / "crl.pem"),
            (ca, site.ca / "crl.pem"), (small.ca / "cert.pem", small.chain)]
    bad = [(site.trust, site.chain), (site.trust, site.ca / "crl.pem")]

    files = [private(tmp_path / f"{i}.{'crl' if path.stem == 'crl' else 'cer'}", der(blocks(path)[0]))
             for i, path in enumerate(path for pair in good + bad for path in pair)]
    assert java("BothSignatures.java", *files).splitlines() == ["true true"] * len(good) + ["false false"] * len(bad)


def test_what_its_ca_hands_out_is_read(tmp_path):
    java("OtherCa.java", tmp_path, "sample")
    verify = "verify", "--trust", tmp_path / "root.der", "--passphrase-file", private(tmp_path / "phrase", "sample")
    for key, chain in ("bob.p12", "bob.p12"), ("store.p12", "bob.p7b"):
        assert "ML-DSA-44 and P-256" in pki(*verify, "--key", tmp_path / key, tmp_path / chain).stdout
    assert "40BitRC2" in pki(*verify, tmp_path / "store.p12", status=1).stderr
    assert pki("show", tmp_path / "bob.csr").stdout.splitlines()[1] in pki("show", tmp_path / "bob.p7b").stdout
