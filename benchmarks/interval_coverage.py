"""How often the evaluator's 99% interval misses an exact cost: cμ on two queues, against Cobham's formula."""

import numpy as np

from benchmarks.timing import print_table
from setupq_baselines import CMu
from setupq_env import Problem, evaluate, load_problem

SEEDS, JOBS, MOST_MISSES = 200, 1_000_000, 6


def _problem_and_cost(load: float) -> tuple[Problem, float]:
    """Each queue brings half the load, and the first has priority."""
    half = load / 2
    first = {"arrival_rate": half, "service_rate": 1, "holding_cost": 3, "setup_cost": 0}
    second = {"arrival_rate": load, "service_rate": 2, "holding_cost": 1, "setup_cost": 0}
    first_wait = (half + load / 4) / (1 - half)
    second_wait = first_wait / (1 - load)
    return load_problem({"queue": [first, second]}), 3 * half * (first_wait + 1) + load * (second_wait + 1 / 2)


def main() -> None:
    rows = []
    for load in (0.6, 0.9):
        problem, exact = _problem_and_cost(load)
        policy = CMu(problem)
        results = [evaluate(problem, policy, JOBS, seed) for seed in range(SEEDS)]
        costs, cis = np.array([(result.cost, result.ci) for result in results], dtype=np.float64).T
        misses = SEEDS - int((np.abs(costs - exact) <= cis).sum())  # no cost at all is a miss too
        rows.append((load, f"{exact:.4f}", f"{costs.mean():.4f}", f"{np.median(cis) / exact:.2%}", misses))
    header = ("Load", "Exact cost", "Mean estimate", "Median half-width", "Misses")
    print_table(f"{SEEDS} seeds of {JOBS:,} jobs", header, rows)
    if max(row[-1] for row in rows) > MOST_MISSES:
        raise SystemExit(f"More than {MOST_MISSES} misses: the interval is too narrow, or biased.")


if __name__ == "__main__":
    main()
