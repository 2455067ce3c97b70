"""The small problems that the solver labels: drawn from three sources, or made by changing one a little."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from setupq_baselines.solver.families import FAMILIES, family_problem
from setupq_env import Problem, load_problem, random_problem
from setupq_env.arrays import Floats

FIRST_SEED = 1_000_000  # tests and benchmarks draw their problems with seeds below this
_UNEVEN = 0.4  # the share of problems whose set-up costs are spread wider than `random_problem` spreads them
FROM_TO = ("from-to costs", "from-to times", "from-to both")


class Tier(NamedTuple):
    """How hard the solver tries on a problem."""

    seconds: float
    largest_log_size: float  # a problem that seems to need more states is not tried
    tolerance: float


QUICK = Tier(0.2, 7.8, 0.004)
PATIENT = Tier(0.7, 9.3, 0.01)
HEAVY = Tier(2.5, 10.5, 0.015)


def between(generator: Generator, low: float, high: float, size: Any = None) -> Any:
    """Evenly on a logarithmic scale."""
    return low * (high / low) ** generator.random(size)


def uneven(problem: Problem, generator: Generator) -> Problem:
    """Now and then, some queues become far dearer to set up than others, and some free."""
    if generator.random() > _UNEVEN:
        return problem
    n = problem.n_queues
    fields = problem.to_dict()
    factors = between(generator, 0.02, 20, n) * (generator.random(n) > 0.15)
    if "setup_costs" in fields:
        fields["setup_costs"] = (fields["setup_costs"] * factors).tolist()
    else:
        for queue, factor in zip(fields["queue"], factors.tolist(), strict=True):
            queue["setup_cost"] = queue.get("setup_cost", 0) * factor
    return load_problem(fields)


def _ordinary(seed: int, generator: Generator) -> Problem:
    """From `random_problem`, with more than their share of short batches and of from-to tables."""
    n = int(generator.choice((2, 3, 4, 3, 4, 5, 3)))
    kind = generator.random()
    batch = between(generator, 0.6, 5)
    if kind < 0.15:
        problem = random_problem(n, seed, batch=batch, changeovers="costs")
    elif kind > 0.7 and n > 2:
        problem = random_problem(n, seed, batch=batch, changeovers=str(generator.choice(FROM_TO)))
    else:
        problem = random_problem(n, seed)
    return uneven(problem, generator)


def _classical(seed: int, generator: Generator) -> Problem:
    """The commonest kind in the literature: exponential jobs, a high load, and set-up costs alone."""
    n = int(generator.choice((3, 4, 4, 4)))
    loads = between(generator, 1, between(generator, 1, 10), n)
    loads *= generator.uniform(0.45, 0.92) / loads.sum()
    rates = between(generator, 1, between(generator, 1, 15), n)
    holding = between(generator, 1, between(generator, 1, 15), n)
    spread = between(generator, 1, 40) ** generator.integers(2)
    costs = between(generator, 2, 200) * np.mean(holding / rates) * between(generator, 1 / spread, spread**0.5, n)
    costs *= generator.random(n) > 0.1
    columns = {"arrival_rate": loads * rates, "service_rate": rates, "holding_cost": holding, "setup_cost": costs}
    queues = [{key: column[k] for key, column in columns.items()} for k in range(n)]
    return load_problem({"queue": queues, "preemptive": generator.random() < 0.3})


def _awkward(seed: int, generator: Generator) -> Problem:
    """From the families of the solver's check."""
    family = str(generator.choice([*FAMILIES, "odd tables"]))
    return family_problem(family, int(generator.choice((2, 2, 3, 3, 3, 4, 4))), seed)


def _odd_table(seed: int, generator: Generator) -> Problem:
    return family_problem("odd tables", int(generator.choice((3, 4))), seed)


def _ordinary_table(seed: int, generator: Generator) -> Problem:
    n = int(generator.choice((3, 3, 4, 4, 4, 5)))
    batch = between(generator, 0.6, 5) if generator.random() < 0.6 else None
    return uneven(random_problem(n, seed, batch=batch, changeovers=str(generator.choice(FROM_TO))), generator)


def _changeover_table(usual: Floats, generator: Generator, from_to: bool) -> Floats:
    """Figures around each queue's usual one, of which some are 0."""
    n = len(usual)
    shape = (n, n) if from_to else (1, n)
    spread = between(generator, 1.5, 10)
    kept = generator.random(shape) > generator.choice((0, 0.15, 0.35))
    return usual * between(generator, 1 / spread, spread, shape) * kept * (1 - np.eye(n))


def _scattered(seed: int, generator: Generator) -> Problem:
    """Each figure is drawn by itself, so nothing ties a set-up to its queue's other figures."""
    n = int(generator.choice((2, 2, 3, 3, 3, 4, 4)))
    load = between(generator, 0.003, 0.5) if generator.random() < 0.4 else generator.uniform(0.1, 0.8)
    rates = between(generator, 1, between(generator, 2, 100), n)
    arrivals = between(generator, 1, between(generator, 2, 200), n) * rates ** generator.random()
    arrivals *= load / (arrivals / rates).sum()
    holding = between(generator, 1, between(generator, 2, 10_000), n)
    mean_service = load / arrivals.sum()
    usual_cost = between(generator, 0.03, 30) * np.exp(np.log(holding).mean()) * mean_service / load**0.5
    usual_time = between(generator, 0.03, 5) * mean_service

    fields: dict[str, Any] = {"queue": []}
    for k in range(n):
        queue = {"arrival_rate": arrivals[k], "service_rate": rates[k], "holding_cost": holding[k]}
        if generator.random() < 0.4:
            queue |= {"service": generator.choice(("gamma", "lognormal")), "service_scv": between(generator, 0.03, 8)}
        fields["queue"].append(queue)
    kinds = (("cost",), ("time",), ("cost", "time"), ("cost", "time"))[generator.integers(4)]
    for kind in kinds:
        from_to = n > 2 and generator.random() < 0.55
        table = _changeover_table(np.full(n, usual_cost if kind == "cost" else usual_time), generator, from_to)
        if from_to:
            fields[f"setup_{kind}s"] = table.tolist()
            continue
        for queue, figure in zip(fields["queue"], table.max(axis=0), strict=True):
            queue[f"setup_{kind}"] = figure
    for queue in fields["queue"]:
        queue["setup_time_scv"] = generator.uniform(0, 2) * ("time" in kinds and generator.random() < 0.4)
        if "setup_costs" not in fields:
            queue.setdefault("setup_cost", 0)
    return load_problem(fields)


Source = Callable[[int, Generator], Problem]
# Problems are drawn from these in turn. The network gains more from many problems than from many states of each, so
# most solves are quick ones.
_SOURCES: tuple[tuple[Source, Tier], ...] = (
    (_classical, HEAVY),
    *[(_classical, PATIENT)] * 2,
    *[(_ordinary, PATIENT)] * 3,
    *[(_awkward, PATIENT)] * 3,
    *[(_ordinary, QUICK)] * 17,
    *[(_awkward, QUICK)] * 17,
    *[(_scattered, QUICK)] * 18,
)
# From-to tables vary in the most ways, so the later problems are mostly those.
_LATER_FROM = 14_000
_LATER_SOURCES: tuple[tuple[Source, Tier], ...] = (
    *[(_odd_table, PATIENT), (_ordinary_table, PATIENT), (_ordinary, PATIENT)],
    *[(_odd_table, QUICK)] * 11,
    *[(_ordinary_table, QUICK)] * 10,
    *[(_ordinary, QUICK)] * 3,
    *[(_scattered, QUICK)] * 4,
)


def small_problem(number: int) -> tuple[Problem, Tier]:
    sources = _SOURCES if number < _LATER_FROM else _LATER_SOURCES
    source, tier = sources[number % len(sources)]
    seed = FIRST_SEED + number
    return source(seed, np.random.default_rng(seed)), tier
