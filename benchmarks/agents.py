"""Train default agents, measure them, write benchmarks/results/agents-*.csv and print docs/training.md's figures.

All suites take about two hours of one core. A rerun does only what is missing from the working folder.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.agents_problems import EXTENSIONS
from benchmarks.agents_tasks import backlog, exact_cost, long_simulation, trained
from setupq_baselines import RULES, solve, stored_optimum
from setupq_env import load_problem
from setupq_train.output.files import write_csv
from setupq_train.tasks.runner import Task, run_tasks

RESULTS = Path(__file__).parent / "results"
_FOUR = [f"paper-{number}" for number in (13, 25, 54, 82)]
Run = tuple[str, str, int]  # problem, algorithm, seed
SUITES: dict[str, list[Run]] = {
    "paper": [(f"paper-{number}", "informed", 0) for number in range(1, 93)],
    "large": [(f"large-{number}", "informed", 0) for number in range(1, 7)],
    "seeds": [(name, "informed", seed) for name in _FOUR for seed in range(5)],
    "extensions": [(name, "informed", 0) for name in EXTENSIONS],
    "algorithms": [(name, algo, 0) for algo in ("model-free", "ppo", "dqn") for name in _FOUR],
    "race": [(name, algo, 0) for name in ("paper-25", "paper-39") for algo in ("informed", "ppo")],
}
Row = dict[str, Any]


def _results(tasks: Iterable[Task], work: Path, workers: int) -> list[Any]:
    outcomes = run_tasks(tasks, work / "tasks", workers=workers)
    for outcome in outcomes:
        if outcome.error:
            raise SystemExit(f"{outcome.task.label}: {outcome.error}")
    return [outcome.result for outcome in outcomes]


def _optimum(name: str) -> float | None:
    if name in EXTENSIONS:
        return solve(EXTENSIONS[name], tolerance=1e-4).cost
    stored = stored_optimum(name)
    return stored.cost if stored else None


def _row(run: Run, result: Row, exact: Row | None, simulated: Row | None, drained: Row | None) -> Row:
    """Gaps are fractions. Those with a `gap_ci` are simulated, and the others exact."""
    name, algo, seed = run
    optimum = _optimum(name)
    row = {"problem": name, "algo": algo, "seed": seed, "optimum": optimum}
    row |= {key: result[key] for key in ("steps", "best_steps", "seconds", "status", "cost", "ci", "gap", "gap_ci")}
    row["last_status"], row["last_cost"] = (result["timeline"][-1][key] for key in ("status", "cost"))
    if exact and exact["cost"] and optimum:
        row |= {"exact_cost": exact["cost"], "exact_lower": exact["lower"], "exact_upper": exact["upper"]}
        row |= {"gap": exact["cost"] / optimum - 1, "gap_ci": None}
    if simulated and optimum:
        row |= {"gap": simulated["cost"] / optimum - 1, "gap_ci": simulated["ci"] / optimum}
    if differences := result["differences"]:
        row["best_rule"] = min(differences, key=result["baselines"].get)
        for column, rule in (("over_heuristic", "heuristic"), ("over_best_rule", row["best_rule"])):
            if rule in differences:
                row[column] = differences[rule]["value"] / result["baselines"][rule]
                row[f"{column}_ci"] = differences[rule]["ci"] / result["baselines"][rule]
    row |= {rule: result["baselines"][rule] for rule in RULES}
    if drained:
        row |= {"after_backlog": drained["value"], "after_backlog_ci": drained["ci"]}
    row["seconds_to_1_percent"] = _time_to_reach(result["timeline"], 0.01)
    return row


def _time_to_reach(timeline: list[Row], gap: float) -> float | None:
    """By the curve, against the optimal policy on the same jobs."""
    for point in timeline:
        optimal = point["baselines"].get("optimal")
        if optimal and point["cost"] and point["cost"] <= (1 + gap) * optimal:
            return point["seconds"]
    return None


def measure(suite: str, work: Path, workers: int) -> list[Row]:
    runs = SUITES[suite]
    folders = {run: str(work / "-".join(map(str, run))) for run in runs}
    tasks = []
    for (name, algo, seed), folder in folders.items():
        problem = load_problem(EXTENSIONS.get(name, name))
        tasks.append(Task(trained, {"problem": problem, "algo": algo, "seed": seed, "folder": folder}, folder))
    results = _results(tasks, work, workers)

    def each(function: Any, chosen: list[Run]) -> dict[Run, Any]:
        tasks = (Task(function, {"folder": folders[run]}, folders[run]) for run in chosen)
        return dict(zip(chosen, _results(tasks, work, workers), strict=True))

    defaults = [run for run in runs if run[1] == "informed"]
    exact = each(exact_cost, [] if suite == "large" else defaults)
    loose = [run for run, cost in exact.items() if not cost["upper"] or cost["upper"] > 1.003 * cost["lower"]]
    simulated = each(long_simulation, loose)
    drained = each(backlog, defaults)
    rows = [
        _row(run, result, exact.get(run), simulated.get(run), drained.get(run))
        for run, result in zip(runs, results, strict=True)
    ]
    if suite != "race":  # only there does the curve always have the optimal policy on the same jobs
        for row in rows:
            del row["seconds_to_1_percent"]
    return rows


def _percent(row: Row, key: str) -> str:
    if row.get(key) is None:
        return "-"
    return f"{row[key]:+.2%}" + (f" ± {row[f'{key}_ci']:.2%}" if row.get(f"{key}_ci") else "")


def summarise(rows: list[Row]) -> None:
    for row in rows:
        line = f"{row['problem']:10} {row['algo']:10} seed {row['seed']} {row['seconds']:4.0f} s  {row['status']:12}"
        line += f" gap {_percent(row, 'gap'):17} over the best rule {_percent(row, 'over_best_rule'):18}"
        line += f" last checkpoint {row['last_status']}"
        if "seconds_to_1_percent" in row:
            reached = row["seconds_to_1_percent"]
            line += f", within 1% after {reached:.1f} s" if reached else ", never within 1%"
        print(line)
    for row in rows:
        if "after_backlog" in row:
            row["backlog_excess"] = row["after_backlog"] / row.get("exact_cost", row["cost"]) - 1
    for key in ("gap", "over_heuristic", "over_best_rule", "backlog_excess", "seconds"):
        if values := [row[key] for row in rows if row.get(key) is not None]:
            style = ".0f" if key == "seconds" else "+.2%"
            figures = f"mean {mean(values):{style}}, from {min(values):{style}} to {max(values):{style}}"
            print(f"{key}: {figures}, in {len(values)} runs")


def _rounded(row: Row) -> Row:
    return {key: float(f"{value:.6g}") if isinstance(value, float) else value for key, value in row.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.agents", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--work", type=Path, default=Path("runs/agents"), help="for the agents and finished tasks")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}")
    RESULTS.mkdir(exist_ok=True)
    for suite in arguments.suites or SUITES:
        rows = measure(suite, arguments.work, arguments.workers)
        write_csv(RESULTS / f"agents-{suite}.csv", map(_rounded, rows))
        print(f"\n{suite}")
        summarise(rows)


if __name__ == "__main__":
    main()
