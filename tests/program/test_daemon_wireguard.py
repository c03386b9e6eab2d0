"""A real WireGuard tunnel, keyed by two daemons. test_long_wireguard.py changes it from outside."""
import time

from harness import PATIENCE, configure, wait_until
from nodes import configure_both, start_daemon, wait_for_peer
from wireguard import NEEDS_WIREGUARD, handshake_works, join_sites

pytestmark = NEEDS_WIREGUARD


def test_the_tunnel_follows_the_keys(lab, spawn):
    west, east = join_sites(lab, spawn)
    configure(lab.alice, "peer bob", wireguard_own_key=west.public)
    configure_both(lab, rekey="1.5s", max_key_age="4s")
    wait_until(lambda: handshake_works(west, east), "the tunnel with no pre-shared key")

    daemons = [start_daemon(lab, config, prefix=site.prefix) for site, config in ((west, lab.alice), (east, lab.bob))]
    wait_until(lambda: "(none)" not in (west.key(), east.key()))
    assert not handshake_works(west, east)

    kme = spawn("kme", "-c", lab.kme, prefix=west.prefix)
    proven, deadline = set(), time.monotonic() + 2 * PATIENCE
    while len(proven) < 10:
        assert time.monotonic() < deadline, f"only {len(proven)} keys carried a handshake"
        key = wait_until(lambda: (key := west.key()) == east.key() and key not in proven and key)
        # A round in which the key changed again says nothing about either key.
        if handshake_works(west, east) and west.key() == key:
            proven.add(key)

    kme.stop(9)
    for config in lab.alice, lab.bob:
        wait_for_peer(config, state="down", key_age=None)
    wait_until(lambda: west.key() != east.key())
    assert not handshake_works(west, east, seconds=2)

    spawn("kme", "-c", lab.kme, prefix=west.prefix)
    wait_until(lambda: west.reaches(east), "the tunnel to come back by itself")
    daemons[0].stop(status=0)
    assert not handshake_works(west, east)
