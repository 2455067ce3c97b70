"""The cache of compiled code, and what an import loads. Each needs a new Python process."""

import os
import subprocess
import sys
import threading

from setupq_env.kernels import Threads

CALLED = """
from setupq_env.kernels import kernel

@kernel()
def called():
    return {}
"""
CALLER = """
from called import called
from setupq_env.kernels import kernel

@kernel()
def caller():
    return called()
"""
OTHER_CALLER = """
from constants import TABLE
from setupq_env.kernels import kernel

@kernel()
def other_caller():
    return TABLE[0]
"""
REPORT = """
from caller import caller
from other_caller import other_caller

print(caller(), other_caller(), len(caller.stats.cache_hits), len(other_caller.stats.cache_hits))
"""


def run(code, folder, **variables):
    variables = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", **variables}
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def write_modules(folder):
    (folder / "called.py").write_text(CALLED.format(1))
    (folder / "constants.py").write_text("TABLE = (10, 0)")
    (folder / "caller.py").write_text(CALLER)
    (folder / "other_caller.py").write_text(OTHER_CALLER)


def test_the_cache_is_used_until_another_file_that_a_kernel_needs_is_edited(tmp_path):
    write_modules(tmp_path)
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert run(REPORT, tmp_path, **cache) == ["1", "10", "0", "0"]
    (tmp_path / "called.py").write_text(CALLED.format(2))
    assert run(REPORT, tmp_path, **cache) == ["2", "10", "0", "1"]
    (tmp_path / "constants.py").write_text("TABLE = (20, 0)")
    assert run(REPORT, tmp_path, **cache) == ["2", "20", "1", "0"]


def test_kernels_work_with_nowhere_to_write_a_cache(tmp_path):
    write_modules(tmp_path)
    before = set(tmp_path.iterdir())
    beneath_a_file = tmp_path / "called.py" / "cache"  # not even root can make this folder
    assert run(REPORT, tmp_path, NUMBA_CACHE_DIR=str(beneath_a_file)) == ["1", "10", "0", "0"]
    assert set(tmp_path.iterdir()) == before


def test_the_env_and_the_baselines_load_neither_torch_nor_matplotlib(tmp_path):
    code = """
import sys, gymnasium
env = gymnasium.make("setupq_env:SetupQueues-v0", render_mode="rgb_array")
env.reset()
env.render()
import setupq_baselines
print(*sys.modules)
"""
    loaded = set(run(code, tmp_path))
    assert "setupq_baselines" in loaded
    assert not loaded & {"torch", "matplotlib"}


def test_threads_cover_a_range_once_and_leave_none_behind():
    before = threading.active_count()
    with Threads(3) as threads:
        assert threads.split(range, 10) == [range(3), range(3, 6), range(6, 10)]
        assert threads.split(range, 10, grain=6) == [range(10)]
    assert threading.active_count() <= before
