"""No packet without our key. Both tunnels carry traffic while the sites lose their keys in one way after another.

While there is no live key, each round does something more that could open a tunnel. MUCKLE_SEED chooses the order,
the end that is hit, and what goes with what.
"""
import base64
import os
import random
from collections import Counter

import pytest

from guest import at_each, wait_until
from manual import set_for_peer, start_simulator
from observer import Observer
from pages import for_site

SEED = int(os.environ.get("MUCKLE_SEED", 1))
MAX_KEY_AGE = 15
# These two wait for a promise of ours to fall due, by the guest's own clock.
UNTIL_KEYS_ARE_TOO_OLD, UNTIL_A_WITHDRAWAL_IS_DUE = f"sleep {MAX_KEY_AGE}", "sleep 2"
# With this, systemd neither restarts the daemon nor cleans up after it.
UNATTENDED = "[Service]\nRestart=no\nWatchdogSec=0\nExecStopPost=\nKillMode=process\n"
OURS = "$(cat /sys/fs/cgroup/system.slice/muckle.service/cgroup.procs)"
# The wire has IPv6 too, and routes by which a packet that IPsec does not catch leaves in the clear.
LAN = "[Match]\nName=lo\n[Network]\nKeepConfiguration=yes\nAddress=10.1.0.1/32\nAddress=fd00:1::1/128\n"
WIRE = ("[Network]\nIPv6DuplicateAddressDetection=0\nAddress=2001:db8::1/64\n"
        "[Route]\nDestination=10.2.0.0/16\nGateway=192.0.2.2\nPreferredSource=10.1.0.1\n"
        "[Route]\nDestination=fd00:2::/64\nGateway=2001:db8::2\nPreferredSource=fd00:1::1\n"
        # The wire has no link-local address, from which the kernel would ask for this.
        "[Neighbor]\nAddress=2001:db8::2\nLinkLayerAddress=52:54:00:00:00:02\n")
BOTH_FAMILIES = r"""
sed -i -e '/^Address/s|$|, fd00:9::1/64|' -e '/^AllowedIPs/s|$|, fd00:9::2/128|' \
    -e "s|^PresharedKey.*|PresharedKey = $SHARED|" /etc/wireguard/wg0.conf
sed -i -e '/local_ts/s|$|, fd00:1::/64|' -e '/remote_ts/s|$|, fd00:2::/64|' /etc/swanctl/swanctl.conf
networkctl reload
systemctl daemon-reload
systemctl restart wg-quick@wg0 strongswan
"""


def everywhere(sites, script):
    at_each(sites, lambda guest: guest.run(script))


def restart_daemons(sites):
    everywhere(sites, "systemctl restart muckle")


# Each of these ends the keys, returns when none is alive, and gives what repairs that.
def kill_every_process(sites, _):
    everywhere(sites, f"pids={OURS}; kill -STOP $pids; kill -KILL $pids; {UNTIL_KEYS_ARE_TOO_OLD}")
    return lambda: restart_daemons(sites)


def stop_every_process(sites, _):
    everywhere(sites, f"kill -STOP {OURS}; {UNTIL_KEYS_ARE_TOO_OLD}")
    return lambda: everywhere(sites, f"kill -CONT {OURS}; systemctl restart muckle")


def kill_one_engine(_, guest):
    guest.run(f"kill -KILL $(systemctl show -P MainPID muckle); {UNTIL_A_WITHDRAWAL_IS_DUE}")
    return lambda: guest.run("systemctl restart muckle")


def remove_the_peer(_, guest):
    other = guest.other
    guest.run(f"cp -a /etc/muckle/peers .; muckle peer remove {other.name}; {UNTIL_A_WITHDRAWAL_IS_DUE}")

    def repair():
        other.run(f"muckle reset {guest.name}")
        guest.run("cp -a peers /etc/muckle; rm -r peers; systemctl reload muckle")
    return repair


def lose_the_kme(sites, _):
    sites[0].run(f"systemctl stop muckle-kme; {UNTIL_KEYS_ARE_TOO_OLD}")

    def repair():
        start_simulator(sites[0])
        restart_daemons(sites)  # which ends their back-off
    return repair


LOSSES = [kill_every_process, stop_every_process, kill_one_engine, remove_the_peer, lose_the_kme]
# The two ends share a PresharedKey in wg0.conf, and a secret in swanctl.conf, as many sites do.
UPSETS = ["systemctl restart wg-quick@wg0", "systemctl restart strongswan",
          "systemctl kill -s KILL strongswan; systemctl restart strongswan",
          "wg-quick strip wg0 | wg syncconf wg0 /dev/stdin; swanctl --load-all",
          "systemctl restart wg-quick@wg0 strongswan"]


def without_a_live_key(observer, losses):
    """For each way to lose the key: the packets that arrived all the same, and those in the clear in that round."""
    dice, sites, found = random.Random(SEED), observer.guests, {}
    observer.wait_for_every_flow()
    for loss, upset in zip(dice.sample(losses, len(losses)), dice.sample(UPSETS, len(UPSETS))):
        clear = observer.in_the_clear()
        repair = loss(sites, dice.choice(sites))
        before = observer.arrived()
        observer.wait_for_rounds(10)
        everywhere(sites, upset)
        # A reboot starts the daemons again, so only the want of a KME lasts through it.
        if loss is lose_the_kme:
            observer.reboot()
        observer.wait_for_rounds(20)
        arrived = observer.arrived() - before
        repair()
        observer.wait_for_every_flow()
        found[f"{loss.__name__}, then: {upset}"] = arrived + (observer.in_the_clear() - clear)
    return found


def of_tunnel(tunnel, counts):
    return {key: count for key, count in counts.items() if tunnel in str(key)}


@pytest.fixture(scope="module")
def observer(ipsec_sites):
    shared = base64.b64encode(os.urandom(32)).decode()

    def prepare(guest):
        wire = f"/etc/systemd/network/wire-{ipsec_sites.index(guest) + 1}.network.d"
        guest.run(f"mkdir -p {wire} /etc/systemd/system/muckle.service.d")
        guest.write(f"{wire}/routes.conf", for_site(guest, WIRE))
        guest.write("/etc/systemd/network/lan.network", for_site(guest, LAN))
        guest.write("/etc/systemd/system/muckle.service.d/unattended.conf", UNATTENDED)
        guest.run(f"SHARED={shared}\n" + for_site(guest, BOTH_FAMILIES))
        set_for_peer(guest, rekey="7s", max_key_age=f"{MAX_KEY_AGE}s")
    at_each(ipsec_sites, prepare)
    started = Observer(ipsec_sites)
    yield started
    started.stop()


@pytest.fixture(scope="module")
def fenced(observer):
    return without_a_live_key(observer, LOSSES), observer.in_the_clear()


@pytest.fixture(scope="module")
def unfenced(observer, fenced):
    at_each(observer.guests, lambda guest: set_for_peer(guest, fence="no"))
    return without_a_live_key(observer, [kill_every_process])


@pytest.mark.parametrize("tunnel", ["wireguard", "esp"])
def test_no_packet_arrives_without_a_live_key_and_none_is_in_the_clear(fenced, tunnel):
    found, in_the_clear = fenced
    assert {case: leak for case, counts in found.items() if (leak := of_tunnel(tunnel, counts))} == {}, f"seed {SEED}"
    assert of_tunnel(tunnel, in_the_clear) == {}, f"seed {SEED}"


@pytest.mark.parametrize("tunnel", ["wireguard", "esp"])
def test_with_the_fence_off_the_observer_finds_some_in_both_families(unfenced, tunnel):
    found = sum(unfenced.values(), Counter())
    assert all(found[guest, f"{tunnel}_{family}"] for guest in ("alice", "bob") for family in ("ipv4", "ipv6"))


def test_and_it_sees_packets_in_the_clear_once_strongswan_has_stopped(observer, unfenced):
    everywhere(observer.guests, "systemctl stop strongswan")
    wait_until(lambda: {"esp_ipv4", "esp_ipv6"} <= set(observer.in_the_clear()), observer.in_the_clear, pause=1)
