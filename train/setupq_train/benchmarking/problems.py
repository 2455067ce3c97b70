"""The benchmark's problems. Published results rest on them, so a change needs a new version of its track."""

from types import MappingProxyType

import numpy as np

from setupq_env import Problem, load_problem, random_problem
from setupq_env.model.problem import NEVER, reordered

BENCHMARK_STEPS = 200_000
_KEYS = ("arrival_rate", "service_rate", "holding_cost", "setup_time", "setup_cost")


def _queues(*rows: tuple[float | None, ...]) -> list[dict[str, float]]:
    """Each row has the `_KEYS`, with None for one that a table gives."""
    return [{key: value for key, value in zip(_KEYS, row, strict=False) if value is not None} for row in rows]


BENCHMARK_PROBLEMS = MappingProxyType(
    {
        "paper-4": load_problem("paper-4"),
        "paper-25": load_problem("paper-25"),
        "changeovers": load_problem(
            {
                "queue": _queues((0.15, 0.8, 3, 0.5), (0.2, 1, 1, 1.5), (0.1, 0.5, 2, 1)),
                "setup_costs": [[0, 4, 30], [20, 0, 4], [4, 25, 0]],
            }
        ),
        "heavy-load": load_problem({"queue": _queues((0.21, 0.53, 4, 3, 100), (0.26, 0.53, 1, 1, 200))}),
        "paper-82": load_problem("paper-82"),
        "large-1": load_problem("large-1"),
    }
)
_DESCRIPTIONS = {
    "paper-4": "2 queues with cheap set-ups and preemption",
    "paper-25": "3 queues with dear set-ups",
    "changeovers": "3 queues with set-up times, and costs that depend on what ran before",
    "heavy-load": "2 queues with set-up times, at a load of 0.89",
    "paper-82": "4 queues whose set-up costs differ 500-fold",
    "large-1": "10 queues, too many to solve",
    "families": "8 queues in three families, with long changeovers between them",
    "detours": "5 queues, where the cheap way to a queue often leads through others",
    "long-cycles": "3 queues, one of which is cheap to hold and is best left for a long time",
    "load-95": "4 queues with set-up times, at a load of 0.95",
    "breakdowns": "3 queues on a machine whose repairs last a dozen jobs",
    "20-queues": "20 colours, where light to dark is quick and the way back is slow",
}


def _families() -> Problem:
    queues = _queues(
        (0.15, 1.1, 1.2, None, 180),
        (0.11, 0.9, 3, None, 260),
        (0.07, 0.8, 1.5, None, 220),
        (0.15, 1.1, 1.2, None, 180),
        (0.09, 0.9, 2.5, None, 260),
        (0.04, 0.7, 0.8, None, 220),
        (0.05, 0.8, 1.5, None, 180),
        (0.03, 0.7, 4, None, 300),
    )
    family = np.arange(len(queues)) % 3
    times = np.where(family == family[:, None], 3, 10)
    np.fill_diagonal(times, 0)
    return load_problem({"queue": queues, "setup_times": times.tolist()})


def _detours() -> Problem:
    queues = _queues((0.2, 1, 3), (0.02, 1, 1), (0.2, 1, 2), (0.1, 1, 1), (0.03, 1, 2))
    costs = [
        [0, 4, 90, NEVER, 50],
        [4, 0, 6, 60, NEVER],
        [80, 30, 0, 70, 3],
        [6, NEVER, 70, 0, 40],
        [NEVER, 50, 8, 5, 0],
    ]
    return load_problem({"queue": queues, "setup_costs": costs})


def _colours() -> Problem:
    colours = np.arange(20)
    arrival_rates = (0.32 / (3 + 7 * colours % 20)).round(4)
    queues = _queues(*((rate, 1, (1, 4, 2)[k % 3], None, 5) for k, rate in enumerate(arrival_rates.tolist())))
    darker_by = colours - colours[:, None]
    times = np.where(darker_by > 0, 0.5 + 0.1 * darker_by, 2 - 0.2 * darker_by).round(1)
    np.fill_diagonal(times, 0)
    return load_problem({"queue": queues, "setup_times": times.tolist()})


def hard_problems() -> dict[str, Problem]:
    long_cycles = _queues((0.5, 2, 3, 0, 2), (0.4, 1.6, 0.015, 0, 400), (0.2, 1, 0.1, 0, 300))
    heavy = _queues((0.3, 1, 4, 1, 20), (0.25, 1, 1, 2, 20), (0.1, 0.5, 3, 0.5, 60), (0.4, 2, 0.5, 3, 10))
    failing = _queues((0.3, 1.5, 6, 0.5, 5), (0.2, 1, 1, 1, 150), (0.15, 0.75, 0.2, 2, 300))
    return {
        "families": _families(),
        "detours": _detours(),
        "long-cycles": load_problem({"queue": long_cycles}),
        "load-95": load_problem({"queue": heavy}),
        "breakdowns": load_problem({"queue": failing, "mean_time_between_failures": 60, "mean_repair_time": 12}),
        "20-queues": _colours(),
    }


# Seeds whose problems are solved in about a second, so that scoring is quick. No policy had a part in the choice.
_GENERAL_SEEDS = (
    *(0, 3, 6, 9, 12, 15, 18, 21, 24, 27, 30, 33),  # with two queues
    *(4, 10, 13, 16, 19, 25, 31, 34, 37, 43, 46, 52, 55, 58, 61, 64, 67, 70),  # with three
    *(2, 14, 17, 29, 32, 44, 47, 62, 71, 80),  # with four
)
_GENERAL_CHANGEOVERS = ("from-to both", "times", "from-to costs", "from-to times", "costs")


def _general_problem(seed: int) -> Problem:
    """Loads begin at 0.6 and batches at 2, so these are harder than most that the random env draws."""
    n_queues = 2 + seed % 3
    random = np.random.default_rng(seed)
    load = round(random.uniform(0.6, 1 - 0.05 * n_queues), 2)
    batch = round(2 * (18 / n_queues) ** random.random(), 1)
    return random_problem(n_queues, seed, load=load, batch=batch, changeovers=_GENERAL_CHANGEOVERS[seed % 5])


def general_problems() -> dict[str, Problem]:
    return {f"random-{seed}": _general_problem(seed) for seed in sorted(_GENERAL_SEEDS)}


def description(name: str, problem: Problem) -> str:
    if name in _DESCRIPTIONS:
        return _DESCRIPTIONS[name]
    changeovers = problem.changeovers
    kind = ("from-to " if changeovers.from_to else "") + ("set-up times" if changeovers.timed else "set-up costs")
    return f"{problem.n_queues} queues with {kind}, at a load of {problem.load:.2f}"


def disguised(problem: Problem, random: np.random.Generator) -> Problem:
    """The same task with its queues in another order, and with time and money each scaled by up to 100 either way.

    It is for the blind track's problems, which have no measured times, from-to times or breakdowns.
    """
    time_scale, money_scale = 100 ** random.uniform(-1, 1, 2)
    factors = {
        "arrival_rate": 1 / time_scale,
        "service_rate": 1 / time_scale,
        "holding_cost": money_scale / time_scale,
        "setup_time": time_scale,
        "setup_cost": money_scale,
    }
    source = reordered(problem, random.permutation(problem.n_queues)).to_dict()
    for queue in source["queue"]:
        del queue["name"]
        queue |= {key: queue[key] * factor for key, factor in factors.items() if key in queue}
    if "setup_costs" in source:
        source["setup_costs"] = (money_scale * np.array(source["setup_costs"])).tolist()
    return load_problem(source)
