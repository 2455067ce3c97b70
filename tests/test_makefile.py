"""The Makefile's checks on Python. Nothing is installed."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(not shutil.which("make") or sys.platform == "win32", reason="needs make and sh")


def make(folder, python):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(Path(__file__).parents[1] / name, folder)
    command = ["make", ".venv/has-setupq", f"PYTHON={python}", "INSTALL=true"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def python_that(path, pretence):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\ntest "$1" != -c || exec "{sys.executable}" -c "import sys; {pretence}; $2"\n')
    path.chmod(0o755)
    return path


def test_an_old_python_is_refused(tmp_path):
    done = make(tmp_path, python_that(tmp_path / "old", "sys.version_info = (3, 9)"))
    assert done.returncode and "3.11 or later" in done.stderr
    assert not (tmp_path / ".venv").exists()


@pytest.mark.parametrize(
    ("pretence", "refused"), [("pass", False), ("sys.version_info = (3, 99)", True), ("exit(1)", True)]
)
def test_a_venv_is_used_only_if_the_same_python_made_it(tmp_path, pretence, refused):
    own = python_that(tmp_path / ".venv/bin/python", pretence)
    done = make(tmp_path, sys.executable)
    assert (bool(done.returncode), "another Python" in done.stderr, own.exists()) == (refused, refused, True)
