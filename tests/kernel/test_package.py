"""The package as a file. These need no guest."""
import re
import subprocess


def test_lintian_finds_no_error_and_no_call_that_bypasses_the_sites_policy(package):
    done = subprocess.run(["lintian", "--fail-on", "error", package], capture_output=True, text=True)
    assert done.returncode == 0 and "calls-systemctl" not in done.stdout, done.stdout + done.stderr


def test_what_the_check_before_an_upgrade_needs_is_installed_first(package):
    needed = subprocess.check_output(["dpkg-deb", "--field", package, "Pre-Depends"], text=True)
    curl = re.search(r"libcurl\S+ \(>= ([\d.]+)\)", needed)[1]
    assert subprocess.run(["dpkg", "--compare-versions", curl, "ge", "7.87"]).returncode == 0
