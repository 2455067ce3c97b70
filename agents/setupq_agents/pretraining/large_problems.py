"""The problems that the network practises on. Most are too large for the solver."""

from typing import Any

import numpy as np
from numpy.random import Generator

from setupq_agents.pretraining.problems import FIRST_SEED, FROM_TO, between, uneven
from setupq_agents.training.exploration import typical_delay
from setupq_env import Problem, load_problem, random_problem
from setupq_env.arrays import Floats

_LONGEST_DELAY = 150  # longer batches look the same to the network, and only take longer to simulate


def _nested_table(n: int, generator: Generator) -> Floats:
    """Groups within groups. A switch within the smallest is about 1, and each border that it crosses multiplies it."""
    table = np.ones((n, n))
    groups = np.zeros(n, np.int64)
    levels = []
    for _ in range(generator.integers(1, 4)):
        shares = generator.dirichlet(np.full(generator.integers(2, 5), 4.0))
        groups = 4 * groups + generator.choice(len(shares), n, p=shares)
        levels.append(groups)
    for groups in levels:
        table *= np.where(groups == groups[:, None], 1, between(generator, 1.5, 8 if len(levels) < 3 else 4))
    if generator.random() < 0.3:  # light to dark is easier than the way back
        ranks = generator.permutation(n)
        table *= np.where(ranks > ranks[:, None], 1, between(generator, 1.3, 4))
    spread = between(generator, 1, 2.5) ** generator.integers(2)
    table *= between(generator, 1 / spread, spread, (n, n))
    if generator.random() < 0.15:
        table *= table > table.min() * 1.5
    return table * (1 - np.eye(n))


def grouped_problem(n: int, seed: int) -> Problem:
    """A plant whose kinds fall into groups within groups. Some have breakdowns, or switches that are never made."""
    generator = np.random.default_rng([seed, n])
    load = generator.uniform(0.35, 0.9)
    rates = between(generator, 1, between(generator, 1, 5), n)
    arrivals = between(generator, 1, between(generator, 1, 50), n)
    arrivals *= load / (arrivals / rates).sum()
    holding = between(generator, 1, between(generator, 1.2, 20), n)
    fields: dict[str, Any] = {"queue": []}
    scv = between(generator, 0.05, 2)
    setup_scv = generator.choice((0, 0, 0.3, 1))
    for arrival, rate, cost in zip(arrivals, rates, holding, strict=True):
        queue = {"arrival_rate": arrival, "service_rate": rate, "holding_cost": cost}
        fields["queue"].append(queue | {"service": "gamma", "service_scv": scv})

    # A mean switch is a share of the time that is spare in a round, in which each queue gathers a batch.
    pattern = _nested_table(n, generator)
    pattern /= pattern.mean() or 1
    batch = between(generator, 0.5, 15)
    kind = generator.choice(FROM_TO, p=(0.2, 0.45, 0.35))
    never = (generator.random((n, n)) < 0.15 * (generator.random() < 0.15)) & ~np.eye(n, dtype=np.bool_)
    never[np.arange(n), (np.arange(n) + 1) % n] = False
    if kind != "from-to costs":
        times = pattern * batch * (1 - load) / arrivals.sum() * between(generator, 0.5, 3)
        fields["setup_times"] = np.where(never, "never", times.astype(object)).tolist()
        for queue in fields["queue"]:
            queue["setup_time_scv"] = setup_scv
    if kind == "from-to times":
        for queue in fields["queue"]:
            queue["setup_cost"] = 0
    else:
        costs = pattern * batch**2 * holding.mean() / arrivals.mean() * between(generator, 0.1, 1.5)
        fields["setup_costs"] = np.where(never, "never", costs.astype(object)).tolist()
    if generator.random() < 0.15:
        repair_time = between(generator, 0.5, 10) / rates.mean()
        fields |= {"mean_repair_time": repair_time, "mean_time_between_failures": repair_time / (0.3 * (1 - load))}
    return load_problem(fields)


def table_problem(n: int, generator: Generator) -> Problem:
    """A problem with from-to tables: of groups within groups, or else from `random_problem`."""
    seed = 2 * FIRST_SEED + int(generator.integers(10**9))
    if generator.random() < 0.55:
        return grouped_problem(n, seed)
    batch = between(generator, 0.5, 30)
    return uneven(random_problem(n, seed, batch=batch, changeovers=str(generator.choice(FROM_TO))), generator)


def practice_problem(n: int, generator: Generator) -> Problem:
    """With few queues, it favours long batches and heavy loads, which the labels lack. With more, it favours tables."""
    while True:
        seed = 2 * FIRST_SEED + int(generator.integers(10**9))
        kind = generator.random()
        if n <= 4 and kind < 0.5:
            problem = uneven(random_problem(n, seed, batch=between(generator, 2, 200)), generator)
        elif n > 4 and kind < 0.6:
            problem = table_problem(n, generator)
        elif n > 4 and kind < 0.7:
            batch = between(generator, 3, 3000 / n)
            load = generator.uniform(0.6, 0.92)
            problem = uneven(random_problem(n, seed, load=load, batch=batch, changeovers="times"), generator)
        elif kind > (0.75 if n <= 4 else 0.85):
            load = generator.uniform(0.7, 0.93)
            batch = between(generator, 0.7, 4)
            problem = uneven(random_problem(n, seed, load=load, batch=batch, changeovers="costs"), generator)
        else:
            problem = uneven(random_problem(n, seed), generator)
        if typical_delay(problem) <= _LONGEST_DELAY * n**0.5:
            return problem
