"""How near the lower bound comes to the optimum, and what it takes on problems too large to solve.

    python -m benchmarks.bounds [--parts paper random large] [--problems 200] [--every 1]

Each part writes benchmarks/results/bounds-PART.csv. The random problems' optima are kept in `--work`, and reused.
It exits with an error if any bound is above an optimum, or above a simulated policy's cost.
"""

import argparse
import csv
import io
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.timing import print_table
from setupq_baselines import PaperHeuristic, lower_bound, solve, stored_optimum
from setupq_env import Problem, evaluate, load_problem, random_problem
from setupq_env.files.storage import write_atomically
from setupq_train.tasks.runner import Task, run_tasks

HERE = Path(__file__).parent
# By the number of queues, the highest load and the largest batch that the solver manages in seconds.
SOLVABLE = {2: (0.95, 30), 3: (0.85, 6), 4: (0.7, 2.5)}
ROUGHEST = 0.01  # the error of an optimum that still counts as solved

Row = dict[str, Any]


def measured(name: str, group: str, problem: Problem) -> Row:
    start = time.process_time()
    bound = lower_bound(problem)
    figures = {"bound": bound.cost, "form": bound.form, "cpu_seconds": time.process_time() - start, "note": bound.note}
    return {"problem": name, "group": group, "queues": problem.n_queues} | figures


def solvable_problem(seed: int) -> Problem:
    """From `random_problem`, with 2, 3 and 4 queues in turn. Of every ten, one has a queue that gets no jobs."""
    random, n = np.random.default_rng(seed), 2 + seed % 3
    highest_load, largest_batch = SOLVABLE[n]
    load, batch = random.uniform(0.2, highest_load), 0.5 * (2 * largest_batch) ** random.random()
    source = random_problem(n, seed, load=load, batch=batch).to_dict()
    if seed % 10 == 9:
        source["queue"][random.integers(n)]["arrival_rate"] = 0
    return load_problem(source)


def optimum_of(problem: Problem) -> Row:
    solve(problem, max_seconds=1e-3, threads=1)  # so that compiling does not use up the budget
    solution = solve(problem, tolerance=2e-3, max_seconds=8, threads=1)
    return {"optimum": solution.cost, "lower": solution.lower, "upper": solution.upper}


def paper_rows(options: argparse.Namespace) -> Iterator[Row]:
    for name in (f"paper-{number}" for number in range(1, 93, options.every)):
        problem, optimum = load_problem(name), stored_optimum(name)
        row = measured(name, f"{problem.n_queues} queues", problem)
        yield row | {"optimum": optimum.cost, "lower": optimum.lower, "upper": optimum.upper}


def random_rows(options: argparse.Namespace) -> Iterator[Row]:
    for seed in range(0, options.problems, options.every):
        problem = solvable_problem(seed)
        (outcome,) = run_tasks([Task(optimum_of, {"problem": problem})], options.work, workers=1)
        if outcome.error:
            raise SystemExit(f"Seed {seed}: {outcome.error}")
        kind = ("from-to " if problem.changeovers.from_to else "") + ("times" if problem.changeovers.timed else "costs")
        yield measured(str(seed), kind, problem) | outcome.result


def nested_problem(n: int) -> Problem:
    """Groups of 3 within groups of 9. A set-up takes a fifth of a service within 3, one within 9, and five beyond."""
    origins, targets = np.indices((n, n))
    times = np.select([origins == targets, origins // 3 == targets // 3, origins // 9 == targets // 9], [0, 0.2, 1], 5)
    queues = [
        {"arrival_rate": 0.6 / n, "service_rate": 1, "holding_cost": 1 + k % 4, "setup_cost": 0} for k in range(n)
    ]
    return load_problem({"queue": queues, "setup_times": times.tolist()})


def large_rows(options: argparse.Namespace) -> Iterator[Row]:
    problems = {f"large-{number}": load_problem(f"large-{number}") for number in range(1, 7)}
    files = HERE / "cases" / "bomberger.csv", HERE.parent / "examples" / "car-seats.toml"
    problems |= {path.name: load_problem(path) for path in files}
    for n in 20, 100, 1000:
        for kind in "costs", "times", "from-to both":
            problems[f"random-{n}, {kind}"] = random_problem(n, 0, load=0.7, batch=3, changeovers=kind)
    problems["nested-27"] = nested_problem(27)
    for name, problem in list(problems.items())[:: options.every]:
        row = measured(name, "", problem) | {"megabytes": peak_megabytes()}
        rule = evaluate(problem, PaperHeuristic(problem), jobs=2_000_000 // (1 + problem.n_queues // 100), threads=1)
        yield row | {"heuristic": rule.cost, "ci": rule.ci, "status": rule.status}


def peak_megabytes() -> float:
    """Of the whole process so far."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024) / 1e6


def summarise_shares(title: str, rows: list[Row]) -> list[str]:
    """Prints the bound as a share of the optimum, and returns the problems on which it is too high."""
    solved = [
        row for row in rows if row["upper"] is not None and row["upper"] - row["lower"] <= ROUGHEST * row["optimum"]
    ]
    table = []
    for group in [*sorted({row["group"] for row in solved}), "all"]:
        members = [row for row in solved if group in (row["group"], "all")]
        shares, seconds = [row["bound"] / row["optimum"] for row in members], [row["cpu_seconds"] for row in members]
        figures = (f"{figure(shares):.1%}" for figure in (statistics.mean, min, max))
        table.append([group, len(members), *figures, f"{statistics.median(seconds):.1f}", f"{max(seconds):.1f}"])
    print_table(title, ["Problems", "Count", "Mean share", "Least", "Most", "CPU seconds, median", "Most"], table)
    print(f"\nNot solved to {ROUGHEST:.0%}, and left out of the table: {len(rows) - len(solved)} of {len(rows)}.")
    print(f"Bounds inside the solver's own error: {sum(row['bound'] > row['lower'] for row in solved)}.")
    return [row["problem"] for row in rows if row["upper"] is not None and row["bound"] > row["upper"]]


def summarise_large(title: str, rows: list[Row]) -> list[str]:
    def cells(row: Row) -> list[object]:
        rule = f"{row['heuristic']:.4g} ± {row['ci']:.2g}" if row["status"] == "ok" else row["status"]
        used = f"{row['cpu_seconds']:.1f}", f"{row['megabytes']:.0f}"
        return [row["problem"], row["queues"], f"{row['bound']:.4g}", row["form"], rule, *used, row["note"]]

    header = ["Problem", "Queues", "Bound", "Form", "Heuristic", "CPU seconds", "Peak MB so far", "Note"]
    print_table(title, header, map(cells, rows))
    return [row["problem"] for row in rows if row["status"] == "ok" and row["bound"] > row["heuristic"] + row["ci"]]


PARTS = {
    "paper": (paper_rows, summarise_shares),
    "random": (random_rows, summarise_shares),
    "large": (large_rows, summarise_large),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--problems", type=int, default=200, help="how many random ones")
    parser.add_argument("--every", type=int, default=1, help="take only every so many, and write no file")
    parser.add_argument("--work", default="runs/bounds")
    options = parser.parse_args()
    lower_bound("paper-1")  # loads scipy, which is not to be timed
    false = []
    for part in options.parts:
        make_rows, summarise = PARTS[part]
        rows = []
        for row in make_rows(options):
            rows.append(row)
            print(
                {key: f"{value:.5g}" if isinstance(value, float) else value for key, value in row.items()}, flush=True
            )
        false += summarise(part, rows)
        if options.every == 1:
            text = io.StringIO()
            cells = ([f"{value:.7g}" if isinstance(value, float) else value for value in row.values()] for row in rows)
            csv.writer(text, lineterminator="\n").writerows([rows[0], *cells])
            write_atomically(HERE / "results" / f"bounds-{part}.csv", text.getvalue())
    if false:
        raise SystemExit(f"The bound is too high on: {', '.join(false)}.")


if __name__ == "__main__":
    main()
