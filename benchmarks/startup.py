"""How long a new process takes to answer, with compiled code cached and without."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.timing import Stopwatch, Trial, print_table

_FIRST_STEP = "import gymnasium; env = gymnasium.make('setupq_env:SetupQueues-v0'); env.reset(); env.step(0)"


def _run(command: list[str], cache: str) -> None:
    subprocess.run(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True, capture_output=True)


def startup(stopwatch: Stopwatch) -> None:
    setupq = str(Path(sys.executable).with_name("setupq"))
    commands = {
        "`setupq --help`": [setupq, "--help"],
        "Import, `gym.make` and one step": [sys.executable, "-c", _FIRST_STEP],
        "`setupq compare paper-25`": [setupq, "compare", "paper-25"],
    }
    with tempfile.TemporaryDirectory() as folder:
        trials = {
            name: Trial(partial(_run, command), partial(os.path.join, folder, str(number)))
            for number, (name, command) in enumerate(commands.items())
        }
        # The work is in other processes, so only the wall clock sees it.
        cold, warm = (Stopwatch(repeats, time.perf_counter).interleave(trials) for repeats in (1, stopwatch.repeats))
    rows = [(name, warm[name].scaled(1), f"{cold[name].median:.3g}") for name in commands]
    print_table("Start-up", ("Command", "Seconds, code cached", "Seconds, the first time"), rows)
