"""The first minutes: scripts/setup.sh on a mock of apt, the line of progress, and what CMake refuses."""
import os
import pty
import subprocess

import pytest

from harness import PATIENCE, SOURCE

MOCKS = {
    "id": "echo 0",
    "sleep": ":",
    "dpkg-query": 'case "$*" in *" gcovr") exit 1 ;; *) echo installed ;; esac',
    "pkg-config": 'case "$*" in *3.5*) [ -z "$OLD_OPENSSL" ] ;; esac',
    "apt-cache": 'echo "  Candidate: 3.0.13-0ubuntu3"',
    "grep": 'case "$*" in */etc/os-release) exit 1 ;; esac; PATH=${PATH#*:} exec grep "$@"',
    "apt-get": '''echo "$*" >>calls
        [ "$(wc -l <calls)" -gt "$FAILURES" ] || { echo "$COMPLAINT" >&2; exit 100; }''',
}
LOCKED = "E: Could not get lock /var/lib/apt/lists/lock. It is held by process 7 (unattended-upgr)"


@pytest.fixture
def setup(tmp_path):
    """Runs setup.sh on a system that has apt and is not Debian 12, and gives its outcome and its calls of apt-get."""
    for name, text in MOCKS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def call(*tasks, failures=0, complaint=LOCKED, **env):
        env.update(PATH=f"{tmp_path}:{os.environ['PATH']}", FAILURES=str(failures), COMPLAINT=complaint,
                   MUCKLE_DEPS=str(tmp_path))
        (tmp_path / "calls").write_text("")
        done = subprocess.run([SOURCE / "scripts/setup.sh", *tasks], cwd=tmp_path, env=env, capture_output=True,
                              text=True, timeout=PATIENCE)
        return done, [line.split()[-1] for line in (tmp_path / "calls").read_text().splitlines()]
    return call


def test_it_waits_for_the_lock_and_says_so_once(setup):
    done, calls = setup("build", "coverage", failures=3)
    assert (done.returncode, calls) == (0, ["update"] * 4 + ["gcovr"])
    assert done.stderr.count("Waiting") == 1 and "unattended-upgr" in done.stderr


def test_any_other_failure_of_apt_ends_it(setup):
    done, calls = setup("coverage", failures=3, complaint="E: No space left")
    assert (done.returncode, calls) == (1, ["update"])
    assert "No space left" in done.stderr


def test_nothing_is_installed_where_openssl_is_too_old(setup):
    done, calls = setup("build", "coverage", OLD_OPENSSL="yes")
    assert (done.returncode, calls) == (1, ["update"])
    assert "OpenSSL 3.5 or later" in done.stderr


BUILD = r"printf '[  1%%] Building a.o\n[2/9] Building b.o\n'; echo '  a.c: warning: \ *' >&2; printf '[ 50%%] Linking'"


def test_a_log_gets_one_line_and_every_warning():
    done = subprocess.run([SOURCE / "scripts/progress.sh", "sh", "-c", BUILD + "; exit 3"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (3, b"", b"Building\n  a.c: warning: \\ *\n")


def test_a_terminal_gets_a_line_that_moves():
    ours, theirs = pty.openpty()
    subprocess.run([SOURCE / "scripts/progress.sh", "sh", "-c", BUILD], stderr=theirs, check=True,
                   env={**os.environ, "TERM": "xterm"})
    os.write(theirs, b"\0")
    shown = b""
    while not shown.endswith(b"\0"):
        shown += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert shown == b"\rBuilding [  1%]\rBuilding [2/9]\r\n  a.c: warning: \\ *\r\n\rBuilding [ 50%]\r\n\0"


def test_cmake_names_a_library_that_is_too_old(tmp_path):
    (tmp_path / "libcurl.pc").write_text("Name: libcurl\nDescription: old\nVersion: 7.86.0\n")
    done = subprocess.run(["cmake", "-S", SOURCE, "-B", tmp_path, f"-DMUCKLE_DEPS={os.environ.get('MUCKLE_DEPS', '')}"],
                          env={**os.environ, "PKG_CONFIG_PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode != 0
    assert "needs libcurl 7.87 or later, with headers, and found 7.86.0" in " ".join(done.stderr.split())


def test_the_default_build_never_asks_for_aws_lc(tmp_path):
    def plan(*settings):
        env = {name: value for name, value in os.environ.items() if name not in ("MAKEFLAGS", "CRYPTO")}
        return subprocess.run(["make", "-n", "-C", SOURCE, f"BUILD={tmp_path}", "test", "install", *settings], env=env,
                              capture_output=True, text=True)

    assert "setup.sh build" in plan().stdout and "aws-lc" not in plan().stdout.replace(str(SOURCE), "")
    assert "setup.sh build aws-lc" in plan("CRYPTO=aws-lc").stdout
    assert "choose openssl or aws-lc" in plan("CRYPTO=boringssl").stderr
    (tmp_path / "CMakeCache.txt").write_text("MUCKLE_CRYPTO:STRING=aws-lc\n")
    assert "setup.sh build aws-lc" in plan().stdout


def test_cmake_says_where_it_missed_aws_lc(tmp_path):
    done = subprocess.run(["cmake", "-S", SOURCE, "-B", tmp_path, f"-DMUCKLE_DEPS={os.environ.get('MUCKLE_DEPS', '')}",
                           "-DMUCKLE_CRYPTO=aws-lc", "-DAWS_LC_ROOT=/nowhere"], capture_output=True, text=True)
    assert done.returncode != 0 and "Found no AWS-LC in /nowhere" in " ".join(done.stderr.split())
