"""The solver's CPU seconds against an earlier commit's, on one thread and at the same tolerance.

    python -m benchmarks.solver_speed [--commit 416dacf | --tree FOLDER] [--every 1] [--out FILE]
    python -m benchmarks.solver_speed --cores
    python -m benchmarks.solver_speed --memory

The first solves some stiff problems and the paper's examples with both, side by side, in two processes that have
compiled already. Rows are added to FILE as they finish, and a second run does only those that are missing. `--cores`
times the present code by the clock on one thread and on two, and needs an idle machine. `--memory` gives what keeping
the values adds to a solve's peak memory.
"""

import argparse
import csv
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.timing import Stopwatch, Trial, figure, print_table, require
from setupq_baselines import solve
from setupq_baselines.solver.stage import Stage

ROOT = Path(__file__).parents[1]
SLOW = "benchmarks/cases/slow-solve.csv"
COLUMNS = ("problem", "code", "states", "cpu_seconds", "converged", "lower", "upper")
WORKER = """
import json, sys, time
from setupq_baselines import solve
for line in sys.stdin:
    start = time.process_time()
    found = solve(json.loads(line), max_seconds=None, threads=1)
    seconds = time.process_time() - start
    print(json.dumps([found.states, seconds, found.converged, found.lower, found.upper]), flush=True)
"""


def stiff_problem(n_queues: int, seed: int) -> dict[str, Any]:
    """The last queue is a hundred times slower than the others. Seeds below 100 were used in development."""
    random = np.random.default_rng([seed, n_queues])
    load = random.uniform(0.5, 0.9) if n_queues == 2 else random.uniform(0.3, 0.5)
    weights = random.uniform(1, 3, n_queues)
    timed = int(random.integers(2))
    queues = []
    for k, weight in enumerate(weights):
        rate = 0.01 if k == n_queues - 1 else 1
        queue = {"arrival_rate": rate * load * weight / weights.sum(), "service_rate": rate}
        queue["holding_cost"] = 10 ** random.uniform(-1, 1)
        queue["setup_cost"] = 10 ** random.uniform(0, 3)
        queue["setup_time"] = timed * 10 ** random.uniform(-0.5, 1)
        queues.append(queue)
    return {"queue": queues}


def _read(out: Path) -> dict[tuple[str, str], dict[str, str]]:
    return {(row["problem"], row["code"]): row for row in csv.DictReader(out.read_text(encoding="utf-8").splitlines())}


def _measure(code: str, tree: Path, problems: dict[str, Any], out: Path) -> None:
    done = _read(out)
    options = {"PYTHONPATH": os.pathsep.join(map(str, (tree, tree / "baselines"))), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", WORKER]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=tree, env=os.environ | options) as worker:

        def ask(problem: Any) -> list[Any]:
            assert worker.stdin is not None and worker.stdout is not None
            print(json.dumps(problem), file=worker.stdin, flush=True)
            return list(json.loads(worker.stdout.readline()))

        for problem in ("paper-4", "paper-39", "paper-77", stiff_problem(2, 0)):  # These compile and import.
            ask(problem)
        for name, problem in problems.items():
            if (name, code) not in done:
                row = ",".join([name, code, *(f"{each:.8g}" for each in ask(problem))])
                with out.open("a", encoding="utf-8") as file:
                    file.write(row + "\n")


def race(earlier: Path, every: int, out: Path) -> None:
    groups: dict[str, dict[str, Any]] = {
        "Stiff, two queues": {f"stiff-2-{seed}": stiff_problem(2, seed) for seed in range(100, 116)},
        "Stiff, three queues": {f"stiff-3-{seed}": stiff_problem(3, seed) for seed in range(100, 102)},
        "The paper's examples": {f"paper-{number}": f"paper-{number}" for number in range(every, 93, every)},
    }
    if not out.exists():
        out.write_text(",".join(COLUMNS) + "\n", encoding="utf-8")
    problems = {name: problem for group in groups.values() for name, problem in group.items()}
    with ThreadPoolExecutor(2) as pool:
        for side in [pool.submit(_measure, *side, problems, out) for side in (("earlier", earlier), ("present", ROOT))]:
            side.result()

    rows = _read(out)
    table = []
    for title, group in groups.items():
        for name in group:
            old, new = rows[name, "earlier"], rows[name, "present"]
            require(new["converged"] == "1", f"The solver did not converge on {name}.")
            overlap = float(old["lower"]) <= float(new["upper"]) and float(new["lower"]) <= float(old["upper"])
            require(overlap, f"They disagree on {name}: no cost is within the bounds of both.")
        before = np.array([float(rows[name, "earlier"]["cpu_seconds"]) for name in group])
        now = np.array([float(rows[name, "present"]["cpu_seconds"]) for name in group])
        gains = (before.sum() / now.sum(), statistics.median(before / now), (before / now).min())
        table.append((title, len(group), figure(before.sum()), figure(now.sum()), *(f"{figure(x)}×" for x in gains)))
    header = ("Problems", "Count", "Earlier", "Present", "Gain in all", "Median gain", "Least gain")
    print_table("CPU seconds to solve to 0.1%", header, table)


def race_commit(commit: str, every: int, out: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "tree.tar")
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=True)
        with tarfile.open(archive) as tree:
            tree.extractall(folder, filter="data")
        race(Path(folder), every, out)


def _peak_bytes(problem: Any) -> int:
    """Kernels cannot allocate, so tracemalloc sees all but the sparse factors."""
    tracemalloc.start()
    solve(problem, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory() -> None:
    table = []
    for problem in ("paper-7", "paper-39", "paper-82", "paper-83"):
        states = solve(problem, threads=1).states  # This also compiles.
        with patch.object(Stage, "value_table", return_value=None):
            without = _peak_bytes(problem)
        kept = _peak_bytes(problem)
        table.append((problem, f"{states:,}", figure(without / 1e6), figure(kept / 1e6), f"{kept / without - 1:.0%}"))
    print_table("Peak megabytes of a solve", ("Problem", "States", "Without values", "With", "Added"), table)


def cores() -> None:
    table = []
    for problem in (*(f"paper-{number}" for number in (39, 79, 54, 44, 47, 55, 45, 59)), str(ROOT / SLOW)):
        solve(problem, 0.5, threads=1)  # compile
        trials = {str(count): Trial(lambda _, p=problem, count=count: solve(p, threads=count)) for count in (1, 2)}
        one, two = Stopwatch(3, time.perf_counter).interleave(trials).values()
        first, second = one.answers[0], two.answers[0]
        require(first.lower <= second.cost <= first.upper, f"Two threads give another cost for {problem}.")
        gain = f"{figure(one.median / two.median)}×"
        table.append((Path(problem).name, f"{first.states:,}", one.scaled(1), two.scaled(1), gain))
    print_table("Seconds to solve to 0.1%", ("Problem", "States", "One thread", "Two", "Gain"), table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--commit", default="416dacf")
    parser.add_argument("--tree", type=Path, help="a checkout to race against, in place of the commit")
    parser.add_argument("--every", type=int, default=1, help="take only the examples whose number is a multiple")
    parser.add_argument("--out", type=Path, default=Path("solver-speed.csv"))
    parser.add_argument("--cores", action="store_true")
    parser.add_argument("--memory", action="store_true")
    options = parser.parse_args()
    if options.cores:
        cores()
    elif options.memory:
        memory()
    elif options.tree:
        race(options.tree.resolve(), options.every, options.out)
    else:
        race_commit(options.commit, options.every, options.out)


if __name__ == "__main__":
    main()
