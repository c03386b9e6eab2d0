"""The model of the state chains gives every expected result: its claims hold, and its twins fail."""
import shutil
import subprocess
import sys

import pytest

from harness import SOURCE


@pytest.mark.skipif(not shutil.which("spin"), reason="takes spin")
def test_the_claims_hold_and_the_twins_fail():
    done = subprocess.run([sys.executable, SOURCE / "proof/spin/check.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(result in done.stdout for result in ("holds", "thief gets in", "peer locked out"))
