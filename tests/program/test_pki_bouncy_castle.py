"""Bouncy Castle checks both signatures of our certificates and CRLs."""
import shutil
import subprocess

import pytest

import harness
from pki_tools import DEPS, Site, blocks, der, pki, private

JARS = [DEPS / f"bouncy-castle/usr/share/java/{name}.jar" for name in ("bcprov", "bcpkix", "bcutil")]


@pytest.mark.skipif(not (shutil.which("javac") and all(jar.exists() for jar in JARS)),
                    reason="needs a JDK, and Bouncy Castle from 'scripts/setup.sh ci'")
def test_both_signatures_hold(tmp_path):
    site, small = Site(tmp_path), Site(tmp_path / "small", "--algorithm", "ML-DSA-65")
    pki("revoke", "--ca", site.ca, site.chain)
    ca, hqc = site.ca / "cert.pem", site.node("hqc", "--algorithm", "HQC-1")
    good = [(site.trust, site.trust), (site.trust, ca), (ca, site.chain), (ca, hqc),
            (ca, site.node("dsa", "--algorithm", "ML-DSA-87")), (site.trust, site.root / "crl.pem"),
            (ca, site.ca / "crl.pem"), (small.ca / "cert.pem", small.chain)]
    bad = [(site.trust, site.chain), (site.trust, site.ca / "crl.pem")]

    files = [private(tmp_path / f"{i}.{'crl' if path.stem == 'crl' else 'cer'}", der(blocks(path)[0]))
             for i, path in enumerate(path for pair in good + bad for path in pair)]
    done = subprocess.run(["java", "-cp", ":".join(map(str, JARS)), harness.SOURCE / "tests/pki/BothSignatures.java",
                           *files], capture_output=True, text=True, timeout=300)
    assert done.stdout.splitlines() == ["true true"] * len(good) + ["false false"] * len(bad), done.stderr
