"""Fixtures for the tests that run the whole program. The helpers behind them are in harness.py."""
import contextlib

import pytest

import harness
from kme_mock import Credentials
from machines import Machine, Pair

counts = {"ran": 0, "skipped": 0}


def pytest_runtest_logreport(report):
    if report.skipped:
        counts["skipped"] += 1
    elif report.when == "call":
        counts["ran"] += 1


def pytest_collectreport(report):
    counts["skipped"] += report.skipped


def pytest_sessionfinish(session, exitstatus):
    if counts["skipped"] and not counts["ran"] and exitstatus in (0, pytest.ExitCode.NO_TESTS_COLLECTED):
        session.exitstatus = 77


@pytest.fixture(scope="session")
def muckle():
    """muckle("check", "-c", path) runs the program to its end; see harness.run."""
    return harness.run


@pytest.fixture(scope="session")
def release():
    """The release's program, for spawn(..., program=release)."""
    if not harness.RELEASE.exists():
        pytest.skip("the release is not built; run scripts/build-release.sh")
    return harness.RELEASE


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """TLS credentials for a KME and its clients."""
    return Credentials(tmp_path_factory.mktemp("tls"))


@pytest.fixture
def ports():
    """ports() gives the first of ten free loopback ports, which no other test gets while this one runs."""
    with harness.Ports() as pool:
        yield pool.take


@pytest.fixture
def spawn(tmp_path):
    """spawn("kme", "-c", path) starts the program in the background; see harness.Process."""
    with harness.Processes(tmp_path) as processes:
        yield processes.start


@pytest.fixture
def make_lab(tmp_path, ports, spawn):
    """make_lab("--mode", "psk") writes a lab on free ports; see harness.Lab."""
    def make(*flags, name="lab"):
        return harness.Lab(tmp_path / name, ports(), spawn, flags)
    return make


@pytest.fixture
def lab(make_lab):
    return make_lab()


@pytest.fixture
def strict_lab(make_lab):
    """Like make_lab, with its KME running."""
    def make(*flags):
        lab = make_lab(*flags)
        lab.kme_process = lab.start_kme()
        lab.states = {"alice": lab.dir / "alice/state/bob.state", "bob": lab.dir / "bob/state/alice.state"}
        return lab
    return make


@pytest.fixture
def machine(spawn):
    """machine("alice") gives a machine with the build installed; see machines.py."""
    with contextlib.ExitStack() as stack:
        def make(name):
            made = Machine(spawn, name)
            stack.callback(made.switch_off)
            return made
        yield make


@pytest.fixture
def two_machines(machine):
    return Pair(machine("alice"), machine("bob"))


@pytest.fixture
def two_sites(two_machines):
    """After docs/two-sites.md."""
    two_machines.set_up()
    return two_machines
