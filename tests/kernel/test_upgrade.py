"""Two sites that the last release's package set up, by its own manual, take today's package. The tests go in order."""
import subprocess

import pytest

from guest import at_each
from manual import follow_two_sites, install, peer_status, rekey_often, wait_for_new_key, wait_for_tunnel

INSTALLED = "dpkg-query -W -f '${db:Status-Abbrev}${Version}\n' muckle; sha256sum /usr/bin/muckle*"
RUNNING = "/proc/$(systemctl show -P MainPID muckle)/exe --version | sed -n '1s/^muckle //p'"
APT_FAILS = 100


@pytest.fixture(scope="module")
def sites(guests, release_package):
    follow_two_sites(guests, release_package)
    at_each(guests, rekey_often)
    return guests


def version_of(package):
    return package.name.split("_")[1].split("-")[0]


def assert_keys_go_on(sites):
    wait_for_new_key(sites)
    wait_for_tunnel(sites)
    for guest in sites:
        assert {"qkd", "state"} <= set(peer_status(guest)["sources"])


def test_a_file_that_the_service_cannot_read_stops_the_upgrade(sites, package):
    _, bob = sites
    before = bob.run(INSTALLED)
    bob.run("install -m 600 /dev/null /etc/muckle/peers/private.conf")
    said = install(bob, package, status=APT_FAILS)
    bob.run("rm /etc/muckle/peers/private.conf")
    assert "private.conf" in said and bob.run(INSTALLED) == before


def test_a_refused_upgrade_leaves_a_daemon_that_starts_again(sites, package, release_package, tmp_path):
    _, bob = sites
    subprocess.run(["dpkg-deb", "-x", package, tmp_path], check=True)
    subprocess.run([tmp_path / "usr/bin/muckle", "pki", "root", tmp_path / "root"], check=True)
    bob.write("/etc/muckle/revokes.pem", (tmp_path / "root/cert.pem").read_text())
    bob.write("/etc/muckle/peers/carol.conf", "[peer carol]\ntrust = /etc/muckle/revokes.pem\nwireguard_interface =\n")
    before = bob.run(INSTALLED)

    said = install(bob, package, status=APT_FAILS)
    assert "crl = none" in said and bob.run(INSTALLED) == before

    pid = bob.run("systemctl show -P MainPID muckle")
    bob.run(f"kill -9 {pid}")
    bob.wait_for(f"systemctl is-active muckle; [ $(systemctl show -P MainPID muckle) != {pid} ]")
    assert bob.run(RUNNING) == version_of(release_package)
    wait_for_tunnel(sites)
    bob.run("echo 'crl = none' >>/etc/muckle/peers/carol.conf")


def test_the_link_goes_on_when_one_site_is_upgraded(sites, package, release_package):
    alice, bob = sites
    install(bob, package)
    assert (alice.run(RUNNING), bob.run(RUNNING)) == (version_of(release_package), version_of(package))
    bob.run("rm -f /etc/muckle/peers/carol.conf; systemctl reload muckle")
    assert_keys_go_on(sites)


def test_and_when_the_other_is_whose_policy_forbids_the_restart(sites, package, release_package):
    alice, _ = sites
    alice.write("/usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n")
    alice.run("chmod +x /usr/sbin/policy-rc.d")
    install(alice, package)
    assert alice.run(RUNNING) == version_of(release_package)
    alice.run("rm /usr/sbin/policy-rc.d; systemctl restart muckle")
    assert alice.run(RUNNING) == version_of(package)
    assert_keys_go_on(sites)


def test_purging_stops_the_daemon_and_leaves_the_keys_and_the_state(sites):
    _, bob = sites
    bob.run("apt purge muckle")
    bob.run("pgrep -u muckle", status=1)
    bob.run("ls /etc/muckle/muckle.conf /etc/muckle/bob.key /var/lib/muckle/alice.state; test ! -e /usr/bin/muckle")
