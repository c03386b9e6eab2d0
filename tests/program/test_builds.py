"""The builds with OpenSSL and with AWS-LC against each other. MUCKLE_OTHER_BUILD names the folder of the other."""
import os
from pathlib import Path

import pytest

from harness import MUCKLE, configure, run
from network import Server, call, echo, echoes
from nodes import common_key, configure_both, key_files, sources, start_daemon, wait_for_stages

OTHER = os.environ.get("MUCKLE_OTHER_BUILD")
pytestmark = pytest.mark.skipif(not OTHER, reason="set MUCKLE_OTHER_BUILD to the folder of the other build")


@pytest.fixture(params=["alice", "bob"])
def programs(request):
    return {"alice": MUCKLE, "bob": MUCKLE, request.param: Path(OTHER).resolve() / "muckle"}


def test_the_other_build_is_another(spawn):
    theirs = spawn("--version", program=Path(OTHER).resolve() / "muckle").finish().output()
    assert (b"AWS-LC" in theirs) != ("AWS-LC" in run("--version").stdout)


@pytest.mark.parametrize("flags", ["--kem=ML-KEM-512", "--kem=ML-KEM-768", "--kem=ML-KEM-1024", "--plain",
                                   "--mode=psk", "--mode=signature --alice-key=ML-DSA-44 --bob-key=ML-DSA-65",
                                   "--mode=signature"])
def test_a_first_contact_and_a_later_one(strict_lab, programs, flags):
    lab = strict_lab(*flags.split())
    for _ in range(2):
        bob = lab.spawn("listen", "-c", lab.bob, program=programs["bob"]).wait_for_port(lab.port)
        alice = lab.spawn("connect", "-c", lab.alice, "bob", program=programs["alice"]).finish()
        bob.finish()
    assert sources(alice.log()) >= {"classical", "post-quantum", "qkd", "state"}


def test_daemons_keep_equal_keys_and_resume(lab, programs):
    with Server(echo) as server:
        configure_both(lab, rekey="100ms", max_key_age="10m")
        configure(lab.alice, "forward web", listen=lab.port + 2, peer="bob")
        configure(lab.bob, "service web", address=server.address, allow="alice")
        lab.start_kme()
        start_daemon(lab, lab.bob, program=programs["bob"])
        alice = start_daemon(lab, lab.alice, program=programs["alice"])
        first = common_key(key_files(lab), unlike=[None])
        wait_for_stages(lab.alice, 3)
        common_key(key_files(lab), unlike=[first])
        with call(lab.port + 2) as connection:
            assert echoes(connection)
        alice.wait_for_log("from .*resumption")
