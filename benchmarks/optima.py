"""Solve the paper's 92 examples, print states, time and memory for each, and check each answer by simulation.

    python -m benchmarks.optima [--examples 77-92] [--threads 1] [--store]

`--store` also solves examples 1-40 in the other discipline, and rewrites the optima that setupq ships. A run that
is stopped resumes from `--work`; delete that folder after a change to the solver.
"""

import argparse
import re
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from setupq_baselines import RULES, Solution, solve
from setupq_baselines.solver import stored
from setupq_env import IDLE, SWITCH, Problem, SetupQueuesVectorEnv, evaluate, load_problem
from setupq_env.files.storage import write_atomically
from setupq_env.model.examples import example, example_rows
from setupq_env.model.fluid import priorities
from setupq_train.tasks.runner import Task, run_tasks

STORED = Path(stored.__file__).parents[1] / "data" / "optima.csv"
RESULTS = Path(__file__).parent / "results" / "optima.csv"


def timed_solve(problem: Problem, threads: int | None) -> tuple[Solution, dict[str, float]]:
    """The solution, with its time once compiled and the process's peak memory (Linux only)."""
    solve(problem, max_seconds=1e-3, threads=threads)
    Path("/proc/self/clear_refs").write_text("5")
    wall, cpu = time.perf_counter(), time.process_time()
    solution = solve(problem, max_seconds=None, threads=threads)
    used = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    peak = re.findall(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())[0]
    return solution, used | {"megabytes": int(peak) * 1024 / 1e6}


def unusual_choices(solution: Solution) -> dict[str, float]:
    """Of a million decisions, the share that idle at a non-empty queue, and that leave one for a lower cμ."""
    env, values = SetupQueuesVectorEnv(200, solution.problem), priorities(solution.problem)
    observations, _ = env.reset(seed=1)
    n, idles, descents = len(values), 0, 0
    for _ in range(5000):
        actions, _ = solution.policy.predict(observations)
        positions = observations[:, n:].argmax(axis=1)
        busy = observations[np.arange(200), positions] > 0
        idles += np.sum(busy & (actions == IDLE))
        descents += np.sum(busy & (actions >= SWITCH) & (values[np.maximum(actions - SWITCH, 0)] < values[positions]))
        observations = env.step(actions)[0]
    return {"idles_with_work": idles / 1e6, "leaves_for_lower": descents / 1e6}


def solve_and_check(problem: Problem, seed: int, threads: int | None) -> dict[str, Any]:
    solution, used = timed_solve(problem, threads)
    own = evaluate(problem, solution.policy, jobs=20_000_000, seed=seed, threads=threads)
    rules = [evaluate(problem, rule(problem), jobs=2_000_000, seed=seed, threads=threads) for rule in RULES.values()]
    best = min(rules, key=lambda each: each.cost)
    simulated = {"simulated": own.cost, "ci": own.ci, "runs": own.runs, "best_rule": best.cost, "rule_ci": best.ci}
    return solution.to_dict() | used | simulated | unusual_choices(solution)


def summarise(rows: list[dict[str, Any]]) -> None:
    print("\n| Examples | States, median | Most | CPU seconds, median | Most | Wall seconds, most | Most MB |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for first, last in ((1, 22), (23, 40), (41, 76), (77, 92)):
        if group := [row for row in rows if first <= row["example"] <= last]:
            states, cpu, wall, memory = (
                [row[key] for row in group] for key in ("states", "cpu_seconds", "seconds", "megabytes")
            )
            print(
                f"| {first}-{last} | {statistics.median(states):,.0f} | {max(states):,} | {statistics.median(cpu):.2f} "
                f"| {max(cpu):.2f} | {max(wall):.2f} | {max(memory):,.0f} |"
            )
    disagree, beaten = [], []
    for row in rows:  # Bonferroni: 99% for all the examples together
        wider = stats.t.isf(0.005 / len(rows), row["runs"] - 1) / stats.t.isf(0.005, row["runs"] - 1)
        if not row["lower"] - wider * row["ci"] <= row["simulated"] <= row["upper"] + wider * row["ci"]:
            disagree.append(row["example"])
        if row["best_rule"] + wider * row["rule_ci"] < row["lower"]:
            beaten.append(row["example"])
    print(f"\nConverged: {sum(row['converged'] for row in rows)} of {len(rows)}.")
    print(f"Widest error: {max((row['upper'] - row['lower']) / row['cost'] for row in rows):.4%}.")
    print(f"Simulation disagrees on: {disagree or 'none'}. A rule wins on: {beaten or 'none'}.")
    for key in ("idles_with_work", "leaves_for_lower"):
        found = sorted(((row[key], row["example"]) for row in rows if row[key]), reverse=True)
        print(f"{key}: " + (", ".join(f"{number} ({share:.3%})" for share, number in found) or "never"))


def write_csv(path: Path, rows: list[dict[str, Any]], columns: list[str]) -> None:
    def cell(value: Any) -> str:
        return f"{value:.8g}" if isinstance(value, float) else str(value).lower()

    lines = [",".join(columns), *(",".join(cell(row[column]) for column in columns) for row in rows)]
    path.parent.mkdir(exist_ok=True)
    write_atomically(path, "\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--examples", default="1-92", help="a range")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--store", action="store_true")
    parser.add_argument("--work", default="runs/optima")
    options = parser.parse_args()
    if options.store and options.examples != "1-92":
        parser.error("--store needs all the examples")
    first, _, last = options.examples.partition("-")

    rows, others = [], []
    for number in range(int(first), int(last or first) + 1):
        name = f"paper-{number}"
        settings = {"problem": name, "seed": number, "threads": options.threads}
        (outcome,) = run_tasks([Task(solve_and_check, settings)], options.work, workers=1)
        if outcome.error:
            raise SystemExit(f"{name}: {outcome.error}")
        row = outcome.result | {"example": number, "preemptive": example_rows()[name]["preemptive"] == "true"}
        rows.append(row)
        print(
            f"{name:9} {row['cost']:9.4f} [{row['lower']:.4f}, {row['upper']:.4f}] {row['states']:>10,} states "
            f"{row['seconds']:7.2f} s ({row['cpu_seconds']:.2f} CPU) {row['megabytes']:6,.0f} MB",
            flush=True,
        )
        if options.store and number <= 40:
            other = load_problem(example(name) | {"preemptive": not row["preemptive"]})
            others.append(solve(other).to_dict() | {"example": number, "preemptive": other.preemptive})
    summarise(rows)

    if options.store:
        if not all(row["converged"] for row in rows + others):
            raise SystemExit("Nothing was stored, since a solve did not converge.")
        figures = ["example", "preemptive", "cost", "lower", "upper", "truncation_error", "states"]
        write_csv(STORED, sorted(rows + others, key=lambda row: row["example"]), figures)
        checks = ["simulated", "ci", "best_rule", "rule_ci", "idles_with_work", "leaves_for_lower"]
        write_csv(RESULTS, rows, ["example", "states", "cpu_seconds", "megabytes", *checks])


if __name__ == "__main__":
    main()
