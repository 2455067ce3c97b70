"""Tune a rule for each problem on one thread, and measure it against the optimum or the heuristic.

    python -m benchmarks.tuned [--sets paper,random,fresh,cases,large] [--every 1] [--out benchmarks/results/tuned.csv]

A row is added to `--out` as each problem ends, and a run resumes from the rows that are there. Delete the file after
a change to the tuner. The optima of the random problems are solved once, and kept in results/tuned-optima.csv.
"""

import argparse
import csv
import statistics
import time
from collections.abc import Iterator
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any

from setupq_baselines import PaperHeuristic, evaluate_exactly, solve, stored_optimum, tune
from setupq_baselines.rules.tuning.starts import shortest_routing
from setupq_env import CompiledPolicy, Problem, evaluate, load_problem, random_problem
from setupq_env.model.scales import usual_lengths

HERE = Path(__file__).parent
OPTIMA = HERE / "results" / "tuned-optima.csv"
CASES = {"cheap-queue.csv": 14.149, "dear-visit.toml": 258.23, "slow-solve.csv": 35.561, "bomberger.csv": None}
COLUMNS = [
    "set",
    "problem",
    "queues",
    "cpu_seconds",
    "columns",
    "status",
    "cost",
    "ci",
    "against",
    "reference",
    "gap",
    "gap_ci",
]
# Only the first set had a part in development. The last has no problem in which a detour beats a direct switch.
FIRST_SEEDS = {"random": 0, "fresh": 1000, "direct": 6000}
SEED = 1  # of the jobs that a rule is measured on; it is tuned with seed 0
Row = dict[str, Any]


def random_problems(first_seed: int = 0, *, detours: bool = True) -> Iterator[tuple[str, Problem]]:
    """Each kind of changeover in turn, on two queues and three. Those too large to solve quickly are passed over."""
    seeds = count(first_seed)
    kinds = ("costs", "times", "from-to costs", "from-to times", "from-to both")
    for kind, (n, batch) in zip(cycle(kinds), cycle([(3, 3), (2, 10), (3, 6), (2, 25)])):
        for seed in seeds:
            problem = random_problem(n, seed, batch=batch, changeovers=kind)
            if not detours and shortest_routing(problem).has_detours:
                continue
            if problem.load < 0.9 and usual_lengths(problem).prod() < 5000:
                yield f"seed {seed}: {n} queues; batch {batch}; {kind}", problem
                break


def problems(name: str) -> list[tuple[str, Problem]]:
    if name in FIRST_SEEDS:
        return list(islice(random_problems(FIRST_SEEDS[name], detours=name != "direct"), 40))
    if name == "cases":
        return [(case, load_problem(HERE / "cases" / case)) for case in CASES]
    return [(f"{name}-{k}", load_problem(f"{name}-{k}")) for k in range(1, {"paper": 93, "large": 7}[name])]


def read(path: Path) -> list[Row]:
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines())) if path.exists() else []


def append(path: Path, row: Row) -> None:
    with path.open("a", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([list(row)] if file.tell() == 0 else [])
        writer.writerow(f"{value:.6g}" if isinstance(value, float) else value for value in row.values())


def optimum(group: str, name: str, problem: Problem) -> float | None:
    if group not in FIRST_SEEDS:
        stored = stored_optimum(problem)
        return stored.cost if stored else CASES.get(name)
    if name not in [row["problem"] for row in read(OPTIMA)]:
        solution = solve(problem, 2e-3, max_seconds=60, threads=1)
        if not solution.converged:
            print(f"{name}: the optimum is known only to lie from {solution.lower:g} to {solution.upper:g}.")
        append(OPTIMA, {"problem": name, "cost": solution.cost, "lower": solution.lower, "upper": solution.upper})
    return next(float(row["cost"]) for row in read(OPTIMA) if row["problem"] == name)


def measure(group: str, name: str, rule: CompiledPolicy) -> Row:
    """`ci` is the half-width of a 99% interval, or of the solver's bounds. The gap is a share of the reference."""
    problem = rule.problem
    least = optimum(group, name, problem)
    if least is None:
        jobs = 8_000_000 if group == "large" else None
        own, rival = (evaluate(problem, each, jobs, SEED, threads=1) for each in (rule, PaperHeuristic(problem)))
        if own.cost is None or rival.cost is None:
            return {"status": own.status, "cost": own.cost, "ci": own.ci, "against": f"{rival.status} heuristic"}
        gap, gap_ci = own.difference(rival)
        row = {"status": "ok", "cost": own.cost, "ci": own.ci, "against": "heuristic", "reference": rival.cost}
        return row | {"gap": gap / rival.cost, "gap_ci": gap_ci / rival.cost}
    if group == "paper" and problem.n_queues <= 3:
        exact = evaluate_exactly(problem, rule, threads=1)
        status, cost, ci = "exact", exact.cost, (exact.upper - exact.lower) / 2
    else:
        own = evaluate(problem, rule, seed=SEED, precision=0.003, max_jobs=34_000_000, threads=1)
        if own.cost is None or own.ci is None:
            return {"status": own.status}
        status, cost, ci = "ok", own.cost, own.ci
    row = {"status": status, "cost": cost, "ci": ci, "against": "optimum", "reference": least}
    return row | {"gap": cost / least - 1, "gap_ci": ci / least}


def run(group: str, name: str, problem: Problem) -> Row:
    start = time.process_time()
    rule = tune(problem, threads=1)
    row = {"set": group, "problem": name, "queues": problem.n_queues, "cpu_seconds": time.process_time() - start}
    return dict.fromkeys(COLUMNS) | row | {"columns": len(rule.numbers.choices)} | measure(group, name, rule)


def summarise(rows: list[Row]) -> None:
    print("\n| Set | Against | Problems | Mean gap | Worst | CPU seconds, median | Most |\n" + "| --- " * 7 + "|")
    for key in dict.fromkeys((row["set"], row["against"]) for row in rows if row["gap"]):
        group = [row for row in rows if (row["set"], row["against"]) == key and row["gap"]]
        gaps, seconds = ([float(row[column]) for row in group] for column in ("gap", "cpu_seconds"))
        worst = group[gaps.index(max(gaps))]
        largest = f"{max(gaps):.2%} ± {float(worst['gap_ci']):.2%} ({worst['problem']})"
        times = f"{statistics.median(seconds):.1f}", f"{max(seconds):.1f}"
        print("", *key, len(group), f"{statistics.mean(gaps):.2%}", largest, *times, "", sep=" | ")
    print("Without a gap:", ", ".join(row["problem"] for row in rows if not row["gap"]) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", default="paper,random,fresh,cases,large")
    parser.add_argument("--every", type=int, default=1, help="run only every k-th problem of each set")
    parser.add_argument("--out", type=Path, default=HERE / "results" / "tuned.csv")
    options = parser.parse_args()
    tune("paper-25", effort=0.001, threads=1)  # so that compiling is not timed
    for group in options.sets.split(","):
        for name, problem in problems(group)[options.every - 1 :: options.every]:
            if name not in [row["problem"] for row in read(options.out)]:
                append(options.out, row := run(group, name, problem))
                print(*row.values(), flush=True)
    summarise(read(options.out))


if __name__ == "__main__":
    main()
