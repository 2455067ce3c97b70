"""The random problems that the network learns on: small ones for the solver to label, and others to practise on."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from setupq_agents.training.exploration import typical_delay
from setupq_env import Problem, load_problem, random_problem

FIRST_SEED = 1_000_000  # tests and benchmarks draw their problems with seeds below this
_UNEVEN = 0.4  # the share of problems whose set-up costs are spread wider than `random_problem` spreads them
_LONGEST_DELAY = 150  # longer batches look the same to the network, and only take longer to simulate


class Tier(NamedTuple):
    """A class of problems, and how hard the solver tries on them."""

    queues: tuple[int, ...]  # the number of queues is drawn from these
    seconds: float
    largest_log_size: float  # a problem that seems to need more states is not tried
    tolerance: float


QUICK = Tier((2, 3, 4, 3, 4, 5, 3), 0.25, 7.8, 0.01)
PATIENT = Tier((2, 3, 4, 3, 4, 5, 4), 0.8, 9.3, 0.015)
HEAVY = Tier((4, 4, 3), 3.0, 10.3, 0.03)
# The network gains more from many problems than from many states of each, so most solves are quick ones.
TIERS = (HEAVY, *[PATIENT] * 7, *[QUICK] * 33)


def _uneven(problem: Problem, generator: Generator) -> Problem:
    """Now and then, some queues become far dearer to set up than others, and some free."""
    if generator.random() > _UNEVEN:
        return problem
    n = problem.n_queues
    fields = problem.to_dict()
    factors = 0.02 * 1000 ** generator.random(n) * (generator.random(n) > 0.15)
    if "setup_costs" in fields:
        fields["setup_costs"] = (fields["setup_costs"] * factors).tolist()
    else:
        for queue, factor in zip(fields["queue"], factors.tolist(), strict=True):
            queue["setup_cost"] = queue.get("setup_cost", 0) * factor
    return load_problem(fields)


def small_problem(number: int) -> tuple[Problem, Tier]:
    """A problem to label, and its tier.

    Two kinds get more than their share: those with short batches and no set-up times, which are the commonest in the
    literature, and those with from-to tables.
    """
    tier = TIERS[number % len(TIERS)]
    seed = FIRST_SEED + number
    generator = np.random.default_rng(seed)
    n = int(generator.choice(tier.queues))
    kind = generator.random()
    batch = 0.6 * 8 ** generator.random()
    load = generator.uniform(0.75, 0.92) if tier is HEAVY else None
    if kind < (0.7 if tier is HEAVY else 0.2):
        problem = random_problem(n, seed, load=load, batch=batch, changeovers="costs")
    elif kind > 0.8 and n > 2:
        changeovers = str(generator.choice(["from-to costs", "from-to times", "from-to both"]))
        problem = random_problem(n, seed, load=load, batch=batch, changeovers=changeovers)
    else:
        problem = random_problem(n, seed, load=load)
    return _uneven(problem, generator), tier


def practice_problem(n: int, generator: Generator, long_cycles: bool) -> Problem:
    """With few queues, it favours long batches, which the labels lack. A third have heavy loads and no set-up times."""
    while True:
        seed = 2 * FIRST_SEED + int(generator.integers(10**9))
        kind = generator.random()
        if n <= 4 and kind < 0.45:
            problem = random_problem(n, seed, batch=2 * 100 ** generator.random())
        elif long_cycles and kind < 0.4:
            batch = 3 * (1000 / n) ** generator.random()
            load = generator.uniform(0.6, 0.92)
            problem = random_problem(n, seed, load=load, batch=batch, changeovers="times")
        elif kind > 0.67:
            load = generator.uniform(0.7, 0.93)
            batch = 0.7 * 6 ** generator.random()
            problem = random_problem(n, seed, load=load, batch=batch, changeovers="costs")
        else:
            problem = random_problem(n, seed)
        problem = _uneven(problem, generator)
        if typical_delay(problem) <= _LONGEST_DELAY * n**0.5:
            return problem
