"""The cache of compiled code, and what an import loads. Users' own kernels."""

import importlib
import os
import pkgutil
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import is_jitted

from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, SetupqError, evaluate, kernel, kernels
from setupq_env.kernels import Threads
from setupq_env.kernels.fingerprint import UnknownInputError
from setupq_env.kernels.streams import uniform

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


@pytest.mark.slow
def test_the_cache_is_used_until_another_file_that_a_kernel_needs_is_edited(tmp_path):
    write_modules(tmp_path)
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert run(REPORT, tmp_path, **cache) == ["1", "10", "0", "0"]
    (tmp_path / "called.py").write_text(CALLED.format(2))
    assert run(REPORT, tmp_path, **cache) == ["2", "10", "0", "1"]
    (tmp_path / "constants.py").write_text("TABLE = (20, 0)")
    assert run(REPORT, tmp_path, **cache) == ["2", "20", "1", "0"]


@pytest.mark.slow
def test_kernels_work_with_nowhere_to_write_a_cache(tmp_path):
    write_modules(tmp_path)
    before = set(tmp_path.iterdir())
    beneath_a_file = tmp_path / "called.py" / "cache"  # not even root can make this folder
    assert run(REPORT, tmp_path, NUMBA_CACHE_DIR=str(beneath_a_file)) == ["1", "10", "0", "0"]
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "sys.modules['setupq_env.kernels.cache'] = None; del numba.core.cpu.CPUTargetOptions.__base__._nrt",
        "del numba.core.compiler.CompileResult._reduce",
        "import setupq_env.kernels.cache as cache; cache.rtsys = None",
    ],
    ids=["moved", "cannot save", "another runtime"],
)
def test_kernels_are_compiled_afresh_if_the_private_parts_of_numba_change(tmp_path, change):
    code = f"""
import numba, numpy, sys
{change}
from setupq_env.kernels.streams import uniform
print(uniform(numpy.uint64(7))[1])
"""
    assert run(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == [str(uniform(np.uint64(7))[1])]
    assert not list(tmp_path.glob("*.nbc"))


@pytest.mark.slow
def test_every_kernel_of_ours_can_be_cached():
    """One that has no fingerprint still works, but it and all its callers compile again in every process."""
    uncached = []
    for package in ("setupq_env", "setupq_baselines", "setupq_agents"):
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            members = {} if module.name.endswith("__main__") else vars(importlib.import_module(module.name))
            for name, value in members.items():
                try:
                    if is_jitted(value) and isinstance(value._cache, kernels.KernelCache):
                        value._cache.fingerprint()
                except UnknownInputError:
                    uncached.append(f"{module.name}.{name}")
    assert uncached == []


def test_the_installed_numba_has_the_private_parts_that_make_kernels_quick():
    assert kernels.NO_REFERENCE_COUNTS == {"_nrt": False}
    assert kernels.KernelCache is not None


@pytest.mark.slow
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


BATCHES = """
import sys
from setupq_env import CompiledPolicy, kernel

for size in map(int, sys.argv[1:]):
    @kernel()
    def wanted():
        return size

    @kernel()
    def batches(lengths, position, memory, figures, table):
        return 3 if lengths[1] >= wanted() else 1

    class Batches(CompiledPolicy):
        decide = staticmethod(batches)

    print(Batches("paper-7").predict([[0, k, 1, 0] for k in range(30)])[0].argmax(), len(batches.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_kernel_defined_in_a_loop_has_each_constant_in_this_process_and_the_next(tmp_path):
    (tmp_path / "rule.py").write_text(BATCHES)

    def thresholds(*sizes):
        return run(f"import sys; sys.argv[1:] = {sizes}; import rule", tmp_path, NUMBA_CACHE_DIR=str(tmp_path))

    assert thresholds(1, 5) == ["1", "0", "5", "0"]
    assert thresholds(20) == ["20", "0"]  # compiled first in its process, as 1 was
    assert thresholds(1, 20, 5) == ["1", "1", "20", "1", "5", "1"]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def adder(amount):
    @kernel()
    def add(x):
        return x + amount[0]

    return add


def test_closures_count_by_their_contents(cache):
    amounts = ((1,), (1.5,), np.array([2]), np.array([3]), (1,))
    kernels = [adder(amount) for amount in amounts]
    assert [add(1) for add in kernels] == [2, 2.5, 3, 4, 2]
    assert [len(add.stats.cache_hits) for add in kernels] == [0, 0, 0, 0, 1]


@pytest.mark.slow
def test_code_that_holds_an_older_constant_is_not_saved_under_the_new_one(cache):
    def pair(first, second):
        size = first
        inner = kernel()(lambda: size)
        inner()
        size = second
        return kernel()(lambda: inner())()

    assert (pair(1, 2), pair(2, 2)) == (1, 2)


def test_a_function_that_cannot_be_followed_is_compiled_afresh(cache):
    def through_numba(size):
        inner = numba.njit(lambda: size)
        return kernel()(lambda: inner())()

    assert (through_numba(1), through_numba(2)) == (1, 2)


@pytest.mark.parametrize(
    "damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:999] + b"?" * 9 + old[1008:]]
)
def test_a_damaged_cache_heals(cache, damage):
    adder((7,))(1)
    (file,) = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    again, healed = adder((7,)), adder((7,))
    assert (again(1), healed(1), len(again.stats.cache_hits), len(healed.stats.cache_hits)) == (8, 8, 0, 1)


def test_a_full_disk_only_costs_a_compile(cache, monkeypatch):
    def write_part(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_part)
    assert adder((7,))(1) == 8
    assert list(cache.iterdir()) == []


def test_two_writers_of_one_kernel_cannot_cross(cache, monkeypatch):
    """The second compiles and saves another signature between the first one's look and its write."""
    first, second = adder((7,)), adder((7,))
    save = first._cache.save_overload
    monkeypatch.setattr(first._cache, "save_overload", lambda *compiled: (second(0.5), save(*compiled)))
    first(1)
    later = adder((7,))
    assert (later(1), later(0.5), len(later.stats.cache_hits)) == (8, 7.5, 2)


@kernel()
def at_threshold(lengths, position, memory, figures, table):
    if lengths[0] > figures[1]:
        raise ValueError("too long")
    if lengths[position]:
        return SERVE
    return SWITCH + 1 - position if lengths[1 - position] >= figures[0] else int(table[0])


def threshold_policy(**changes):
    policy = CompiledPolicy("paper-7")
    vars(policy).update({"decide": at_threshold, "figures": np.array([3, 1e9]), "table": np.int8([IDLE])} | changes)
    return policy


@pytest.mark.parametrize(
    "changes",
    [
        {"figures": np.array([3, 10**9])},
        {"figures": np.array([3, 0, 1e9])[::2]},
        {"figures": [3, 1e9], "table": np.array([IDLE])},
        {"decide": at_threshold.py_func},
    ],
    ids=["integers", "strided", "lists", "python"],
)
def test_a_users_arrays_are_read_as_they_were_meant(changes):
    policy = threshold_policy(**changes)
    assert policy.predict([[0, 2, 1, 0], [0, 3, 1, 0]])[0].tolist() == [IDLE, SWITCH + 1]
    assert evaluate("paper-7", policy, 5000) == evaluate("paper-7", threshold_policy(), 5000)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"figures": np.array([3.0, 2.0])}, ValueError, "too long"),
        ({"figures": np.ones((2, 2))}, SetupqError, "flat array"),
        ({"table": [300]}, SetupqError, "-128 to 127"),
        ({"table": [9]}, SetupqError, "not in the action space"),
        ({"decide": None}, SetupqError, "has no kernel"),
        ({"decide": kernel()(lambda lengths: 0)}, SetupqError, "cannot be compiled"),
        ({"memory_size": -1}, SetupqError, "memory_size"),
    ],
)
def test_a_faulty_policy_is_never_ok(changes, error, words):
    with pytest.raises(error, match=words):
        threshold_policy(**changes).predict([[0, 0, 1, 0], [5, 0, 1, 0]])
    with pytest.raises(error, match=words):
        evaluate("paper-7", threshold_policy(**changes), 5000)


@pytest.mark.slow
def test_without_the_jit_a_users_kernel_runs_in_python_and_ours_still_compile(tmp_path):
    code = """
import numpy as np
from setupq_env import CompiledPolicy, evaluate, kernel
from setupq_env.kernels.streams import branch

calls = []

class Longest(CompiledPolicy):
    decide = staticmethod(kernel()(lambda lengths, *rest: calls.append(1) or 2 + lengths.argmax()))

print(evaluate("paper-7", Longest("paper-7"), 5000).cost, len(calls) > 5000, branch(np.uint64(1), np.int8(1)) > 0)
"""
    cost = evaluate("paper-7", lambda observation: SWITCH + observation[:2].argmax(), 5000).cost
    assert run(code, tmp_path, NUMBA_DISABLE_JIT="1") == [str(cost), "True", "True"]
