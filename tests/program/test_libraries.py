"""Promises that the system's libraries, their defaults and their environment could break."""
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import MUCKLE, PATIENCE, run
from kme_mock import KEY_ID, Mock, key_reply


def get(kme, pki, ca):
    return "qkd", "get", "--url", kme.url, "--peer-sae", "bob", "--timeout", str(PATIENCE / 2), "--ca", pki / ca, \
        *pki.flags()


@pytest.fixture
def store(pki, tmp_path):
    """A folder like /etc/ssl/certs, which holds the CA of the KME."""
    for name in "ca-certificates.crt", pki.openssl("x509", "-in", "server-ca.pem", "-noout", "-hash").decode().strip():
        shutil.copy(pki / "server-ca.pem", tmp_path / (name if "." in name else f"{name}.0"))
    return tmp_path


@pytest.fixture
def shared_openssl():
    if "linked in" in run("--version").stdout:
        pytest.skip("OpenSSL is linked in, and loads no provider")


def test_no_ca_of_the_system_vouches_for_a_kme(pki, store):
    def inside(*command):
        return subprocess.run(["unshare", "-rm", "sh", "-c", 'mount --bind "$0" /etc/ssl/certs && exec "$@"', store,
                               *command], capture_output=True, text=True, timeout=PATIENCE)

    if not shutil.which("unshare") or inside("true").returncode != 0:
        pytest.skip("this takes a mount namespace, and /etc/ssl/certs")
    with Mock(key_reply(), tls=pki.server()) as kme:
        assert "do not trust" in inside(MUCKLE, *get(kme, pki, "other-ca.pem")).stderr
        assert not kme.requests
        assert KEY_ID in inside(MUCKLE, *get(kme, pki, "server-ca.pem")).stdout
        assert KEY_ID in inside("env", "-i", "curl", "--cacert", pki / "other-ca.pem", "--capath", "/etc/ssl/certs",
                                *pki.flags(), kme.url).stdout


def test_the_environment_adds_no_ca_and_no_proxy(pki, store):
    bundle = str(store / "ca-certificates.crt")
    with Mock(key_reply(), tls=pki.server()) as kme, Mock((502, "")) as proxy:
        env = {**os.environ, "SSL_CERT_FILE": bundle, "SSL_CERT_DIR": str(store), "CURL_CA_BUNDLE": bundle,
               "no_proxy": "", "NO_PROXY": "",
               **dict.fromkeys(("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"), proxy.url)}
        assert "do not trust" in run(*get(kme, pki, "other-ca.pem"), env=env, status=1).stderr
        run(*get(kme, pki, "server-ca.pem"), env=env)
    assert (len(kme.requests), proxy.connections) == (1, 0)


def test_the_environment_gets_no_tls_secret(pki, tmp_path):
    log = tmp_path / "secrets"
    with Mock(key_reply(), tls=pki.server()) as kme:
        run(*get(kme, pki, "server-ca.pem"), env={**os.environ, "SSLKEYLOGFILE": str(log)})
    run("demo", env={**os.environ, "SSLKEYLOGFILE": str(log)})
    assert not log.exists() or log.read_text() == ""


def test_an_older_openssl_is_refused_by_name(shared_openssl, tmp_path):
    if os.environ.get("MUCKLE_SANITIZE"):
        pytest.skip("a sanitizer's runtime has to be loaded first")
    subprocess.run(["cc", "-shared", "-xc", "-", "-o", tmp_path / "old.so"], check=True,
                   input=b"unsigned long OpenSSL_version_num(void) { return 0x30400010; }")
    done = run("demo", env={**os.environ, "LD_PRELOAD": str(tmp_path / "old.so")}, status=1)
    assert "OpenSSL 3.5 or later" in done.stderr


def test_a_first_stage_works_under_a_strict_fips_provider(shared_openssl, tmp_path):
    folder = subprocess.run(["openssl", "version", "-m"], check=True, capture_output=True, text=True).stdout
    module = Path(re.search('"(.*)"', folder)[1]) / "fips.so"
    if not module.exists():
        pytest.skip("OpenSSL's FIPS provider is not installed")
    config = tmp_path / "openssl.cnf"
    subprocess.run(["openssl", "fipsinstall", "-quiet", "-module", module, "-hmac_key_check", "-out", config],
                   check=True)
    config.write_text("openssl_conf = init\n[init]\nproviders = providers\nalg_section = algorithms\n"
                      "[providers]\nfips = fips_sect\ndefault = default_sect\n[default_sect]\nactivate = 1\n"
                      "[algorithms]\ndefault_properties = ?fips=yes\n" + config.read_text())
    env = {**os.environ, "OPENSSL_CONF": str(config)}
    short_key = subprocess.run(["openssl", "mac", "-digest", "SHA384", "-macopt", "hexkey:00", "HMAC"], input=b"",
                               env=env, capture_output=True)
    assert short_key.returncode != 0
    run("demo", env=env)
