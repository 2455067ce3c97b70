"""How often the evaluator's 99% interval misses an exact cost, with light tails and with heavy ones.

Set-ups are free, so cμ has Cobham's cost and FIFO has Pollaczek and Khinchine's. `--first-seed` draws other problems.
"""

import argparse
from collections import Counter
from typing import Any

import numpy as np

from benchmarks.timing import print_table
from setupq_baselines import CMu, Fifo
from setupq_env import Problem, evaluate, load_problem

LIGHT_SEEDS, LIGHT_JOBS, MOST_LIGHT_MISSES = 200, 1_000_000, 6
HEAVY_SEEDS, MOST_SILENT_MISSES = 500, 10
HEAVY_KINDS = ("lognormal", "gamma", "one long sample", "long repairs")


def _exact_cost(problem: Problem, by_priority: bool) -> float:
    order = np.argsort(-problem.holding_costs * problem.service_rates)
    through = np.cumsum(problem.loads[order])
    residual = problem.arrival_rates @ problem.service_second_moments / 2
    waits = np.full(problem.n_queues, residual / (1 - problem.load))
    if by_priority:
        waits[order] = residual / ((1 - through) * (1 - through + problem.loads[order]))
    return float(problem.holding_costs @ (problem.arrival_rates * waits + problem.loads))


def _light_tails() -> bool:
    rows = []
    for load in (0.6, 0.9):
        first = {"arrival_rate": load / 2, "service_rate": 1, "holding_cost": 3, "setup_cost": 0}
        second = {"arrival_rate": load, "service_rate": 2, "holding_cost": 1, "setup_cost": 0}
        problem = load_problem({"queue": [first, second]})
        exact = _exact_cost(problem, by_priority=True)
        results = [evaluate(problem, CMu(problem), LIGHT_JOBS, seed) for seed in range(LIGHT_SEEDS)]
        costs, cis = np.array([(result.cost, result.ci) for result in results], dtype=np.float64).T
        misses = LIGHT_SEEDS - int((np.abs(costs - exact) <= cis).sum())  # no cost at all is a miss too
        warned = sum(bool(result.reason) for result in results)
        rows.append((load, f"{exact:.4f}", f"{costs.mean():.4f}", f"{np.median(cis) / exact:.2%}", warned, misses))
    header = ("Load", "Exact cost", "Mean estimate", "Median half-width", "Warnings", "Misses")
    print_table(f"Exponential service: {LIGHT_SEEDS} seeds of {LIGHT_JOBS:,} jobs", header, rows)
    return max(row[-1] for row in rows) <= MOST_LIGHT_MISSES


def _heavy_problem(kind: str, random: np.random.Generator) -> Problem:
    """One to three queues at a load from 0.2 to 0.85. The first has the heavy tail, unless the machine has."""
    n = int(random.integers(1, 4))
    loads = random.dirichlet(np.full(n, 2.0)) * random.uniform(0.2, 0.85)
    rates = 10 ** random.uniform(-0.5, 0.5, n)
    queues: list[dict[str, Any]] = [
        {
            "arrival_rate": load * rate,
            "service_rate": rate,
            "holding_cost": 10 ** random.uniform(-1, 1),
            "setup_cost": 0,
        }
        for load, rate in zip(loads, rates, strict=True)
    ]
    machine = {}
    if kind == "one long sample":
        times = random.exponential(size=int(10 ** random.uniform(3, 5)))
        times[0] = np.sqrt(len(times)) * 10 ** random.uniform(-0.5, 0.7)
        queues[0] |= {"service_rate": None, "service_samples": (times / times.mean() / rates[0]).tolist()}
    elif kind == "long repairs":
        uptime = 10 ** random.uniform(3, 5.5)
        machine = {"mean_time_between_failures": uptime, "mean_repair_time": np.sqrt(uptime) * random.uniform(0.3, 2)}
    else:
        queues[0] |= {"service": kind, "service_scv": 10 ** random.uniform(1, 2.5)}
    return load_problem({"queue": queues, **machine})


def _heavy_tails(first_seed: int) -> bool:
    counts: Counter[tuple[str, str]] = Counter()
    for seed in range(first_seed, first_seed + HEAVY_SEEDS):
        random = np.random.default_rng(seed)
        kind = HEAVY_KINDS[seed % len(HEAVY_KINDS)]
        problem = _heavy_problem(kind, random)
        by_priority = bool(random.integers(2))
        policy = CMu(problem) if by_priority else Fifo(problem)
        budget = {random.choice(["jobs", "max_jobs"]): int(10 ** random.uniform(5.3, 6.7))}
        result = evaluate(problem, policy, seed=seed, precision=0.02, **budget)
        if result.cost is None:
            counts[kind, result.status] += 1
        else:
            missed = abs(result.cost - _exact_cost(problem, by_priority)) > result.ci
            counts[kind, ("missed" if missed else "covered") + (", warned" if result.reason else "")] += 1
    outcomes = ("covered", "covered, warned", "missed, warned", "undetermined", "unstable", "missed")
    rows = [(kind, *(counts[kind, outcome] for outcome in outcomes)) for kind in HEAVY_KINDS]
    print_table(f"Heavy tails: {HEAVY_SEEDS} problems", ("Tail", *map(str.capitalize, outcomes)), rows)
    return sum(row[-1] + row[-2] for row in rows) <= MOST_SILENT_MISSES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=10_000, help="seeds below 10,000 were used in development")
    if not all([_light_tails(), _heavy_tails(parser.parse_args().first_seed)]):
        raise SystemExit("Too many misses: the interval is too narrow, or biased.")


if __name__ == "__main__":
    main()
