"""Is the solver's error honest? On random problems, a solve at a tenth of the tolerance must land inside it.

    python -m benchmarks.solver_errors [--problems 100] [--seed 0] [--extended | --changeovers]

Costs differ by up to 1,000 times. Two queues go to load 0.95, and three to 0.85. `--extended` adds set-up times,
from-to costs, rare queues and other service distributions. `--changeovers` takes two to four queues from
`setupq_env.random_problem`, with from-to set-up times, and also simulates each optimal policy.
"""

import argparse
import time

import numpy as np

import setupq_env
from setupq_baselines import solve
from setupq_env import Problem, evaluate, load_problem

SERVICES = (
    {},
    {"service": "deterministic"},
    {"service": "gamma", "service_scv": 2},
    {"service": "lognormal", "service_scv": 1},
)


def random_problem(rng: np.random.Generator, n: int, extended: bool) -> Problem:
    rates = 10 ** rng.uniform(-0.5, 0.5, n)
    loads = rng.uniform(0.3, 0.95 if n == 2 else 0.85) * rng.dirichlet(np.full(n, 0.7 if extended else 2))
    holding, setups = 10 ** rng.uniform(-1.5, 1.5, n), 10 ** rng.uniform(-0.5, 2.5, (n, n))
    queues = [
        {"arrival_rate": loads[k] * rates[k], "service_rate": rates[k], "holding_cost": holding[k]} for k in range(n)
    ]
    if extended:
        timed = rng.integers(2)
        for queue in queues:
            queue |= SERVICES[rng.integers(len(SERVICES))] | {"setup_time": timed * 10 ** rng.uniform(-1.5, 0.5)}
        if rng.integers(2):
            return load_problem(
                {"queue": queues, "setup_costs": setups * rng.integers(2, size=(n, n)) * (1 - np.eye(n))}
            )
    return load_problem(
        {"queue": [queue | {"setup_cost": cost} for queue, cost in zip(queues, setups[0], strict=True)]}
    )


def changeover_problem(seed: int, number: int) -> Problem:
    n, kind = (2, 3, 3, 3, 4)[number % 5], ("from-to times", "from-to both")[number % 2]
    load = np.random.default_rng([seed, number]).uniform(0.3, (0.9, 0.7, 0.45)[n - 2])
    return setupq_env.random_problem(n, 1000 * seed + number, load=load, batch=(4, 1.5, 0.5)[n - 2], changeovers=kind)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=240, help="for each solve")
    parser.add_argument("--extended", action="store_true")
    parser.add_argument("--changeovers", action="store_true")
    options = parser.parse_args()
    inside = converged = agreeing = 0
    for number in range(options.problems):
        problem = random_problem(np.random.default_rng([options.seed, number]), 2 + number % 2, options.extended)
        if options.changeovers:
            problem = changeover_problem(options.seed, number)
        start = time.process_time()
        first, second = (
            solve(problem, tolerance, max_seconds=options.seconds, threads=1) for tolerance in (1e-3, 1e-4)
        )
        holds = first.lower <= second.cost <= first.upper
        inside += holds
        converged += first.converged and second.converged
        print(
            f"{number:3} load {problem.load:.2f} {first.states:>9,} states, cost {first.cost:9.4f}, moved "
            f"{second.cost / first.cost - 1:+.1e}, truncation {first.truncation_error / first.cost:.1e}, "
            f"{time.process_time() - start:5.1f} CPU s {'' if holds else 'OUTSIDE'} {first.reason or second.reason}",
            flush=True,
        )
        if options.changeovers:
            run = evaluate(problem, first.policy, jobs=4_000_000, seed=number, threads=1)
            agreeing += first.lower - run.ci <= run.cost <= first.upper + run.ci
            print(f"    simulated {run.cost:.4f} ± {run.ci:.4f}", flush=True)
    if options.changeovers:
        print(f"{agreeing} simulated costs are within their 99% interval of the solver's bounds.")
    print(f"Of {options.problems}: {inside} landed inside the first error, and {converged} converged both times.")


if __name__ == "__main__":
    main()
