"""two-sites.md, under systemd, with the kernel's WireGuard."""
import json

import pytest

from guest import at_each, wait_until
from manual import rekey_often, wait_for_new_key, wait_for_tunnel, wireguard_key

ENGINE = "$(systemctl show -P MainPID muckle)"


def test_the_kernels_wireguard_has_a_key_from_qkd(sites):
    for guest in sites:
        assert "wireguard" in guest.run("ip -d -o link show wg0").split()
        assert "qkd" in guest.wait_for("muckle status")
        assert guest.run(f"ps -o user= -p {ENGINE}") == "muckle"
        assert wireguard_key(guest) not in guest.run("cat /etc/wireguard/wg0.conf")
    wait_until(lambda: len(set(at_each(sites, wireguard_key))) == 1, lambda: "the same key at both ends")
    assert sites[0].wait_for("muckle check --live --strict").endswith("\nok")


def test_the_key_changes_and_the_tunnel_goes_on(sites):
    at_each(sites, rekey_often)
    wait_for_new_key(sites)
    wait_for_tunnel(sites)


def test_a_folder_that_a_container_has_mounted_outlives_the_daemon(sites):
    alice, _ = sites
    alice.run("mkdir container; mount --bind /run/muckle container; systemctl stop muckle; systemctl start muckle")
    alice.run("touch /run/muckle/new.key; rm container/new.key; umount container")
    wait_for_tunnel(sites)


def test_the_unit_lets_the_engine_confine_itself_and_the_keeper_open_port_443(sites):
    alice, _ = sites
    assert json.loads(alice.wait_for("muckle status --json"))["confinement_lacks"] == []
    assert alice.run(f"grep -E '^Cap(Prm|Amb)' /proc/{ENGINE}/status | cut -f 2 | uniq") == "0" * 16
    alice.run("printf '[forward web]\\nlisten = 127.0.0.1:443\\npeer = bob\\n' >/etc/muckle/peers/web.conf\n"
              "systemctl reload muckle; ss -Hltn 'sport = 443' | grep LISTEN\n"
              "rm /etc/muckle/peers/web.conf; systemctl reload muckle")


@pytest.mark.parametrize("signal", ["KILL", "STOP"])
def test_systemd_replaces_an_engine_that_dies_or_hangs(sites, signal):
    alice, _ = sites
    pid = alice.run(f"echo {ENGINE}")
    alice.run(f"kill -{signal} {pid}")
    alice.wait_for(f"systemctl is-active muckle; test ! -e /proc/{pid}")
    wait_for_tunnel(sites)


def test_stopping_nftables_deletes_every_table_but_the_fence(sites):
    alice, _ = sites
    alice.run("systemctl start nftables muckle-fence")
    before = alice.wait_for("nft --handle list ruleset | grep 'table .* muckle-'")
    alice.run("nft list table inet filter; systemctl stop nftables")
    # A table that was deleted and built again would have another handle.
    assert alice.run("nft --handle list ruleset | grep ^table") == before
