"""Measure speed against peers, growth and start-up, and print the tables of docs/results.md."""

import argparse
import platform
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks import races
from benchmarks.growth import growth
from benchmarks.startup import startup
from benchmarks.timing import Stopwatch
from setupq_env.kernels import available_cores


def solver(stopwatch: Stopwatch) -> None:
    from benchmarks.peer_solvers import solver_races  # loads mdpsolver

    solver_races(stopwatch)


PARTS = {
    "evaluator": races.evaluator,
    "env": races.env,
    "cores": races.cores,
    "solver": solver,
    "growth": growth,
    "startup": startup,
}
_LIBRARIES = ("numba", "numpy", "scipy", "gymnasium", "simpy", "ciw", "mdpsolver")


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--repeats", type=int, default=5, help="rounds of each measurement; at least 3 (default: 5)")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; a second core then shows no gain")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)!r}. Choose from {', '.join(PARTS)}.")
    if arguments.repeats < 3:
        parser.error("a median and an interval need at least 3 repeats.")

    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    print(f"{_processor()}, {available_cores()} cores; Python {platform.python_version()}, {libraries}.")
    print(f"Median and range of {arguments.repeats} rounds, in {'CPU' if arguments.cpu_time else 'wall-clock'} time.")
    stopwatch = Stopwatch(arguments.repeats, time.process_time if arguments.cpu_time else time.perf_counter)
    for name in arguments.parts or PARTS:
        PARTS[name](stopwatch)


if __name__ == "__main__":
    main()
