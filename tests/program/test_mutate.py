"""scripts/mutate.py names a fault that cannot be planted, or whose test does not exist."""
import shutil
import subprocess
import sys

import pytest

from harness import SOURCE


def check(root):
    return subprocess.run([sys.executable, root / "scripts" / "mutate.py", "--check"], capture_output=True, text=True)


@pytest.mark.parametrize("test, line, complaint", [
    ("program_a one", "once", None),
    ("program_a one", "gone", "a.c has its line 0 times"),
    ("program_a one", "twice", "a.c has its line 2 times"),
    ("program_a two", "once", "there is no test program_a two"),
    ("protocol_a", "once", "there is no test protocol_a"),
])
def test_a_stale_fault_is_named(tmp_path, test, line, complaint):
    (tmp_path / "scripts").mkdir()
    (tmp_path / "tests" / "program").mkdir(parents=True)
    shutil.copy(SOURCE / "scripts" / "mutate.py", tmp_path / "scripts")
    (tmp_path / "a.c").write_text("once twice twice\n")
    (tmp_path / "tests" / "program" / "test_a.py").write_text("def test_one():\n")
    (tmp_path / "scripts" / "mutate.txt").write_text(f"# Faults\n\n{test}: a fault\na.c\n- {line}\n+ other\n")
    done = check(tmp_path)
    assert (done.returncode == 0) if complaint is None else (done.returncode == 1 and complaint in done.stderr)
