"""Two sites that the last release's package set up, by its own manual, follow CHANGELOG.md. The tests go in order."""
import subprocess

import pytest

from guest import Guest, at_each
from manual import follow_two_sites, peer_status, start_simulator, wait_for_tunnel, wireguard_key
from pages import Page

STEPS = Page("CHANGELOG.md")
UPGRADE, LOOK = STEPS.section("Upgrade")
INSTALLED = "dpkg-query -W -f '${db:Status-Abbrev}${Version}\n' muckle; sha256sum /usr/bin/muckle*"
PID = "systemctl show -P MainPID muckle"
RUNNING = f"/proc/$({PID})/exe --version | sed -n '1s/^muckle //p'"
FILES = "find /etc/muckle /etc/wireguard /etc/systemd/system/muckle.service.d -type f | sort | xargs sha256sum"
APT_FAILS = 100


@pytest.fixture(scope="module")
def sites(guests, release_package, package):
    """Both packages lie in /root."""
    follow_two_sites(guests, release_package)
    for guest in guests:
        guest.give(package)
        guest.files = guest.run(FILES)
    return guests


def version_of(package):
    return package.name.split("_")[1].split("-")[0]


def assert_a_new_key_carries_traffic(sites, old_key):
    at_each(sites, lambda guest: guest.wait_for(LOOK))
    wait_for_tunnel(sites)
    assert old_key not in at_each(sites, wireguard_key)
    for guest in sites:
        assert {"qkd", "state"} <= set(peer_status(guest)["sources"])


def upgrade(guest, sites):
    old_key = wireguard_key(guest)
    guest.run(UPGRADE)
    assert_a_new_key_carries_traffic(sites, old_key)


def test_a_file_that_the_service_cannot_read_stops_the_upgrade(sites):
    _, bob = sites
    before = bob.run(INSTALLED)
    bob.run("install -m 600 /dev/null /etc/muckle/peers/private.conf")
    said = bob.run(UPGRADE, status=APT_FAILS)
    bob.run("rm /etc/muckle/peers/private.conf")
    assert "private.conf" in said and bob.run(INSTALLED) == before


def test_the_first_site_needs_no_change_and_keys_with_the_old_one(sites, package, release_package):
    alice, bob = sites
    upgrade(bob, sites)
    assert (alice.run(RUNNING), bob.run(RUNNING)) == (version_of(release_package), version_of(package))
    assert bob.run(FILES) == bob.files


def test_a_refused_upgrade_leaves_a_daemon_that_starts_again(sites, package, release_package, tmp_path):
    """alice gains a peer whose CA revokes, to which a row of the changelog applies."""
    alice, _ = sites
    subprocess.run(["dpkg-deb", "-x", package, tmp_path], check=True)
    subprocess.run([tmp_path / "usr/bin/muckle", "pki", "root", tmp_path / "root"], check=True)
    alice.write("/etc/muckle/revokes.pem", (tmp_path / "root/cert.pem").read_text())
    alice.write("/etc/muckle/peers/carol.conf",
                "[peer carol]\ntrust = /etc/muckle/revokes.pem\nwireguard_interface =\n")
    before, pid = alice.run(INSTALLED), alice.run(PID)

    said = alice.run(UPGRADE, status=APT_FAILS)
    assert STEPS.inline("crl = none") in said and alice.run(INSTALLED) == before

    alice.run(f"kill -9 {pid}")
    alice.wait_for(f"systemctl is-active muckle; [ $({PID}) != {pid} ]")
    assert alice.run(RUNNING) == version_of(release_package)
    wait_for_tunnel(sites)


def test_the_second_site_follows_after_the_change_that_the_changelog_names(sites, package):
    alice, _ = sites
    old_key = wireguard_key(alice)
    alice.run(f"cat >>/etc/muckle/peers/carol.conf <<<'{STEPS.inline('crl = none')}'\n{UPGRADE}")
    assert alice.run(RUNNING) == version_of(package)
    alice.run("rm /etc/muckle/peers/carol.conf /etc/muckle/revokes.pem; systemctl reload muckle")
    assert_a_new_key_carries_traffic(sites, old_key)
    assert alice.run(FILES) == alice.files


def test_after_a_reboot_the_fence_stands_and_the_tunnel_opens_with_the_first_key(sites):
    alice, _ = sites
    old_key = wireguard_key(alice)
    at_each(sites, Guest.reboot)
    for guest in sites:
        guest.run("systemctl is-active muckle; nft list tables | grep muckle-")
    assert alice.attempt("ping -c 1 -W 1 10.9.0.2")[0] != 0
    start_simulator(alice)
    assert_a_new_key_carries_traffic(sites, old_key)
    assert alice.wait_for("muckle check --live --strict").endswith("\nok")


def test_a_policy_can_forbid_the_restart(sites):
    alice, _ = sites
    alice.write("/usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n")
    pid = alice.run(f"chmod +x /usr/sbin/policy-rc.d; {PID}")
    assert "Setting up muckle" in alice.run(f"{UPGRADE} --reinstall") and alice.run(PID) == pid


def test_purging_stops_the_daemon_and_leaves_the_keys_and_the_state(sites):
    _, bob = sites
    bob.run("apt purge muckle")
    bob.run("pgrep -u muckle", status=1)
    bob.run("ls /etc/muckle/muckle.conf /etc/muckle/bob.key /var/lib/muckle/alice.state; test ! -e /usr/bin/muckle")
