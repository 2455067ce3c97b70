"""Does `regret` agree with exact evaluation, and how much narrower and slower is it than plain simulation?

The problems have two or three queues, and take each kind of changeover in turn. Some also have breakdowns, or a switch
that is marked never. Each policy is simulated on a million jobs, on one thread, with the problem already solved.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.timing import figure, print_table
from setupq_agents import pretrained
from setupq_baselines import PaperHeuristic, evaluate_exactly, regret, tune
from setupq_env import Problem, evaluate, load_problem, random_problem
from setupq_env.model.random_problems import CHANGEOVERS

PROBLEMS = 30
JOBS = 1_000_000
POLICIES: dict[str, Callable[[Problem], Any]] = {
    "Heuristic": PaperHeuristic,
    "Tuned rule": lambda problem: tune(problem, effort=0.1, threads=1),
    "Pretrained": pretrained,
}


def _problem(seed: int) -> Problem:
    random = np.random.default_rng(seed)
    kind = list(CHANGEOVERS)[seed % len(CHANGEOVERS)]
    n_queues = 2 + seed % 2
    drawn = random_problem(
        n_queues, seed, load=random.uniform(0.2, 0.7), batch=random.uniform(0.7, 4), changeovers=kind
    )
    source = drawn.to_dict() | {"format_version": 3}
    if seed % 3 == 0:
        repair = random.uniform(0.5, 3) * drawn.load / drawn.arrival_rates.sum()
        source |= {"mean_time_between_failures": 10 * repair, "mean_repair_time": repair, "preemptive": False}
    if n_queues == 3 and "setup_times" in source:
        source["setup_times"][2][0] = "never"
    return load_problem(source)


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    function(*arguments, threads=1)  # compile and solve
    start = time.process_time()
    result = function(*arguments, threads=1)
    return result, time.process_time() - start


def _measure(problem: Problem, policy: Any, seed: int) -> tuple[bool, float, float]:
    """Whether the two gaps agree, and the ratios of `regret`'s interval and time to those of plain simulation."""
    result, seconds = _timed(regret, problem, policy, JOBS, seed)
    plain, plain_seconds = _timed(evaluate, problem, policy, JOBS, seed)
    exact = evaluate_exactly(problem, policy, 1e-4, max_seconds=60, threads=1)
    optimum = result.solution.cost
    agrees = abs(result.gap - (exact.cost / optimum - 1)) <= result.ci + exact.error / optimum
    return agrees and exact.converged, result.ci / (plain.ci / optimum), seconds / plain_seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000, help="seeds below 1,000 were used in development")
    first = parser.parse_args().first_seed
    warnings.simplefilter("ignore")  # the pretrained agent's, of problems unlike those that it was taught on
    results: dict[str, list[tuple[bool, float, float]]] = {name: [] for name in POLICIES}
    for seed in range(first, first + PROBLEMS):
        problem = _problem(seed)
        for name, make in POLICIES.items():
            results[name].append(_measure(problem, make(problem), seed))
            if not results[name][-1][0]:
                print(f"Seed {seed}, {name}: no agreement.", flush=True)
    rows = []
    for name, own in results.items():
        agreed, *ratios = np.transpose(own)
        summaries = [f"{figure(np.median(each))} ({figure(each.max())})" for each in ratios]
        rows.append((name, f"{agreed.sum():.0f} of {PROBLEMS}", *summaries))
    header = ("Policy", "Agrees with the exact gap", "Interval against plain simulation's", "CPU time against it")
    print_table("Regret: the median, and the worst in brackets", header, rows)


if __name__ == "__main__":
    main()
