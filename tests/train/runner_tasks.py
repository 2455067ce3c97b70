"""Tasks for the runner's tests. Spawned workers import them from here."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from setupq_env.kernels import available_cores
from setupq_train.tasks import runner


def run_in_this_process(monkeypatch):
    """For tests that are not about processes, each of which takes a second to start."""
    monkeypatch.setattr(runner, "local_executor", lambda workers: ThreadPoolExecutor(1))


def load_of(problem, scale=1):
    return {"load": np.float64(problem.load * scale), "sizes": (np.int64(problem.n_queues),)}


def fail_until(flag):
    if not Path(flag).exists():
        raise ZeroDivisionError("not yet")
    return "done"


def leave():
    sys.exit(3)


def unsaveable():
    return object()


def die(spared_by=None):
    """End the process at once. With `spared_by`, only the first time."""
    if spared_by and Path(spared_by).exists():
        return "survived"
    if spared_by:
        Path(spared_by).touch()
    os._exit(9)


def threads(number):
    return available_cores(), os.environ["OMP_NUM_THREADS"]


def hang(flag):
    Path(flag).write_text(str(os.getpid()))
    while True:
        time.sleep(1)
