"""How often the intervals of `fit` miss the truth, and how its time and memory grow with the rows of a log.

python -m benchmarks.fit coverage
python -m benchmarks.fit growth
"""

import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from multiprocessing import get_context
from pathlib import Path

from benchmarks.timing import figure, print_table

sys.path.append(str(Path(__file__).parents[1] / "tests/train"))
from plain_plant import HOURS, PRESS, oldest, simulate, true_value, write_log  # the tests' separate simulator

_ROWS_A_DAY = 20.7
_PEER = "import csv, sys; sum(1 for _ in csv.reader(open(sys.argv[1])))"


def coverage(folder: Path, histories: int = 200, days: int = 60) -> None:
    from setupq_train import fit

    misses = defaultdict(list)
    for seed in range(1000, 1000 + histories):
        log = write_log(folder / "log.csv", PRESS, simulate(PRESS, days, oldest, seed), "seconds")
        for estimate in fit(log, folder / "out", hours=HOURS, overwrite=True).figures:
            if (truth := true_value(PRESS, estimate)) is not None:
                misses[estimate.key].append(not estimate.low <= truth <= estimate.high)
    rows = [(key, f"{len(missed):,}", f"{sum(missed) / len(missed):.1%}") for key, missed in misses.items()]
    print_table(f"99% intervals on {histories} histories of {days} days", ("Figure", "Intervals", "Missed"), rows)


def _write(path: Path, n_rows: int) -> None:
    write_log(path, PRESS, simulate(PRESS, round(n_rows / _ROWS_A_DAY), oldest, 0), "seconds")


def _measured(*arguments: object) -> tuple[float, float]:
    """The CPU seconds and the peak MB of a Python process of its own."""
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def growth(folder: Path) -> None:
    rows = []
    log = folder / "log.csv"
    for n_rows in (10_000, 100_000, 1_000_000):
        # A child inherits its parent's peak memory, so the log is written by a process of its own.
        writer = get_context("spawn").Process(target=_write, args=(log, n_rows))
        writer.start()
        writer.join()
        seconds, megabytes = _measured("-m", "setupq_train", "fit", log, "--hours", HOURS, "--out", folder / "out")
        peer_seconds, _ = _measured("-c", _PEER, log)
        with log.open("rb") as file:
            n_written = sum(1 for _ in file) - 1
        rows.append((f"{n_written:,}", figure(seconds), figure(seconds / peer_seconds), figure(megabytes)))
    print_table("setupq fit, with its start-up", ("Rows", "CPU s", "Times a pass of csv.reader", "Peak MB"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        {"coverage": coverage, "growth": growth}[sys.argv[1]](Path(temporary))
