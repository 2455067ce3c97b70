"""A seeded family of problems, as wide as those that users bring. docs/model.md gives its ranges."""

from typing import Any

import numpy as np
from numpy.random import Generator

from setupq_env.arguments import finite_number, whole_number
from setupq_env.arrays import Floats
from setupq_env.errors import SetupqError
from setupq_env.model.distributions import DISTRIBUTIONS
from setupq_env.model.problem import MAX_QUEUES, Problem
from setupq_env.model.schema import Document, build_problem

# Each kind of changeover, with its share of the family.
CHANGEOVERS = {"costs": 0.35, "times": 0.25, "from-to costs": 0.15, "from-to times": 0.12, "from-to both": 0.13}
_BATCH_RANGES = {(0.5, 8): 0.7, (8, 60): 0.2, (60, 3000): 0.1}
_LARGEST_BATCH = 10_000
SERVICES = ("exponential", "deterministic", "gamma", "lognormal", "uniform", "empirical")  # fixed, so that seeds last


def _between(random: Generator, low: float, high: float, size: int | tuple[int, int] = 1) -> Floats:
    """Evenly on a logarithmic scale."""
    return low * (high / low) ** random.random(size)


def _apart(random: Generator, ratio: float, n: int) -> Floats:
    """Figures whose largest is `ratio` times the smallest."""
    places = random.random(n)
    return ratio ** ((places - places.min()) / (np.ptp(places) or 1) - 0.5)


def _service(random: Generator, rate: float, name: str) -> dict[str, Any]:
    kind = DISTRIBUTIONS[name]
    if kind.measured:
        times = random.lognormal(0, random.uniform(0.2, 1), 20)
        return {"service_samples": (times / times.mean() / rate).tolist()}
    scv = _between(random, 0.05, min(4, kind.largest_scv))[0] if kind.fixed_scv is None else None
    return {"service": name, "service_rate": rate, "service_scv": scv}


def _pattern(random: Generator, n: int) -> Floats:
    """By how much each switch is dearer or longer than is usual for its target."""
    shape = random.integers(3)
    ranks = random.permutation(n)
    short = random.choice([0, 0.1, 0.3, 0.5])
    if shape == 0:  # families of parts
        families = ranks % random.integers(2, 3 + int(np.sqrt(n)) // 2)
        factors = np.where(families == families[:, None], short, 1.3)
    elif shape == 1:  # light to dark is easy, and the way back is not
        factors = np.where(ranks > ranks[:, None], short, 1.6)
    else:  # scattered, so that a detour often pays
        factors = _between(random, 0.1, 5, (n, n))
    return factors * (1 - np.eye(n))


def random_problem(
    n_queues: int | None = None,
    seed: int = 0,
    *,
    load: float | None = None,
    batch: float | None = None,
    changeovers: str | None = None,
) -> Problem:
    """A problem drawn from a wide family. The same arguments always give the same problem.

    An argument that is left out is drawn too.

    - `n_queues`: from 2 to 10 by default.
    - `load`: from 0.1 to 0.95 by default.
    - `batch`: about the jobs in a typical queue's economic batch; from under 1 to 3,000 by default, and mostly under 8.
    - `changeovers`: "costs" or "times" (with costs) for each queue, or "from-to costs", "from-to times" or
      "from-to both".
    """
    given = 0 if n_queues is None else whole_number("n_queues", n_queues, 1, MAX_QUEUES)
    random = np.random.default_rng([whole_number("seed", seed, 0), given])
    n = given or int(random.integers(2, 11))
    drawn_load = random.triangular(0.1, 0.8, 0.95)
    drawn_batch = _between(random, *random.choice(list(_BATCH_RANGES), p=list(_BATCH_RANGES.values())))[0]
    drawn_kind = str(random.choice(list(CHANGEOVERS), p=list(CHANGEOVERS.values())))
    load = drawn_load if load is None else finite_number("load", load, positive=True)
    batch = drawn_batch if batch is None else finite_number("batch", batch, positive=True)
    kind = drawn_kind if changeovers is None else changeovers
    if load >= 1:
        raise SetupqError(f"load is the share of time spent serving, so it must be below 1, not {load:g}.")
    if not isinstance(kind, str) or kind not in CHANGEOVERS:
        raise SetupqError(f"Unknown changeovers {kind!r}. Use one of {', '.join(map(repr, CHANGEOVERS))}.")

    loads = _apart(random, 30 ** random.random(), n)
    loads *= load / loads.sum()
    rates = _between(random, 0.03, 30) * _apart(random, 20 ** random.random(), n)
    holding = _between(random, 0.03, 30) * _apart(random, 1000 ** random.random() ** 2, n)
    arrivals = loads * rates
    # The set-up costs lie between two extremes. At one, all queues have batches of the same size. At the other, they
    # all have the same set-up cost, which gives a queue that is cheap to hold very long cycles.
    unit_costs = np.log(holding / (arrivals * (1 - loads)))  # the logarithm of the cost at which the batch is 1
    costs = np.exp(unit_costs + random.random() * (unit_costs.mean() - unit_costs)) * _between(random, 0.3, 3, n)
    costs = np.minimum(costs * batch**2, np.exp(unit_costs) * max(batch, _LARGEST_BATCH) ** 2)
    times = _between(random, 0.3, 3, n) * (random.random(n) > random.choice([0, 0, 0, 0.3]))
    times *= batch * _between(random, 0.1, 1) * (1 - load) / (n * np.exp(np.log(arrivals).mean()))
    scvs = random.uniform(0.05, 1, n) * random.integers(2)

    timed = kind not in ("costs", "from-to costs")
    pattern = _pattern(random, n)
    costs *= random.choice([0, 0.1, 1, 1]) if timed else 1
    preemptive = not timed and random.random() < 0.25
    all_exponential = preemptive or random.random() < 0.3
    columns = {"arrival_rate": arrivals, "holding_cost": holding} | ({"setup_time_scv": scvs} if timed else {})
    tables = {}
    for key, values in (("cost", costs), ("time", times))[: 1 + timed]:
        if kind in (f"from-to {key}s", "from-to both"):
            tables[f"setup_{key}s"] = pattern * values
        else:
            columns[f"setup_{key}"] = values
    queues = [
        {key: column[k] for key, column in columns.items()}
        | _service(random, rates[k], "exponential" if all_exponential else str(random.choice(SERVICES)))
        for k in range(n)
    ]
    return build_problem(Document({"preemptive": preemptive, "queue": queues, **tables}), lambda name: ())
