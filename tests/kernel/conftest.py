"""Fixtures for the tests on a real kernel, which `make test-kernel` runs.

A boot is slow, so the tests share two guests, and each leaves them in working order.
"""
import contextlib
import os
import tempfile
import time
from pathlib import Path

import pytest

from guest import Guest, at_each
from manual import follow_ipsec, follow_two_sites

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("MUCKLE_BUILD", SOURCE / "build"))
DEPS = Path(os.environ.get("MUCKLE_DEPS", SOURCE / "build/deps"))
# The upgrade has guests of its own, and ends them before the others boot. The last two files add IPsec for good.
ORDER = ["package", "upgrade", "sites", "key_service", "wireguard_netlink", "macsec", "ipsec", "fence"]
running = []


def pytest_addoption(parser):
    parser.addoption("--keep", type=int, default=0, metavar="MINUTES",
                     help="keep the guests this long after their tests, or until their folder's file 'keep' is gone")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: ORDER.index(item.path.stem.removeprefix("test_")))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    for guest in running if report.failed else ():
        try:
            log = guest.run("journalctl --no-pager -n 80") if (guest.share / "ready").exists() else guest.console()
        except (AssertionError, OSError) as error:
            log = str(error)
        report.sections.append((f"the log of {guest.name}", log))


@pytest.fixture(scope="session")
def package():
    found, = BUILD.glob("muckle_*.deb")
    return found


@pytest.fixture(scope="session")
def release_package():
    for found in DEPS.glob("release/muckle_*.deb"):
        return found
    pytest.skip("the release is not built; run scripts/build-release.sh")


@pytest.fixture(scope="module")
def guests(request):
    """alice and bob, booted for one file, with nothing of ours installed."""
    with booted(request) as both:
        yield both


@pytest.fixture(scope="session")
def sites(request, package):
    """alice and bob after two-sites.md."""
    with booted(request) as both:
        follow_two_sites(both, package)
        yield both


@pytest.fixture(scope="session")
def ipsec_sites(sites):
    """The same two after ipsec.md."""
    follow_ipsec(sites)
    return sites


@contextlib.contextmanager
def booted(request):
    # Not pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="muckle-guests.") as folder:
        alice, bob = running[:] = [Guest(Path(folder, name)) for name in ("alice", "bob")]
        alice.other, bob.other = bob, alice
        try:
            for number, guest in enumerate(running, 1):
                guest.start(DEPS.resolve() / "guest", number)
            at_each(running, Guest.wait_for_boot)
            yield alice, bob
            keep(Path(folder), request.config.getoption("keep"))
        finally:
            while running:
                running.pop().stop()


def keep(folder, minutes):
    deadline = time.monotonic() + 60 * minutes
    if minutes:
        (folder / "keep").touch()
        print(f"\nThe guests wait. Try: python3 tests/kernel/guest.py {folder}/alice 'muckle status'", flush=True)
    while time.monotonic() < deadline and (folder / "keep").exists():
        time.sleep(1)
