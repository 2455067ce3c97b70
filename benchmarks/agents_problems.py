"""Six problems with set-up times or from-to costs, on which the default agent is held to the optimum."""

from typing import Any

from setupq_env import load_problem


def _queues(arrivals: list[float], rates: list[float], holding: list[float]) -> dict[str, Any]:
    keys = ("arrival_rate", "service_rate", "holding_cost")
    return {"queue": [dict(zip(keys, row, strict=True)) for row in zip(arrivals, rates, holding, strict=True)]}


def _timed(problem: dict[str, Any], times: list[float]) -> dict[str, Any]:
    for queue, time in zip(problem["queue"], times, strict=True):
        queue["setup_time"] = time
    return problem | {"preemptive": False}


def _example(number: int) -> dict[str, Any]:
    return load_problem(f"paper-{number}").to_dict()


EXTENSIONS = {
    "times-4": _timed(_example(4), [1, 2]),
    "times-14": _timed(_example(14), [3, 1]),  # a load of 0.89
    "times-31": _timed(_example(31), [2, 1, 0.5]),
    # Passing through the middle queue pays, even when it is empty.
    "detour": _queues([0.3, 0.1, 0.3], [1, 1, 1], [1, 1.2, 1]) | {"setup_costs": [[0, 1, 100], [1, 0, 1], [100, 1, 0]]},
    # Cheap from light to dark, dear the other way.
    "colours": _queues([0.2, 0.15, 0.3], [0.8, 0.6, 1.2], [2, 3, 1])
    | {"setup_costs": [[0, 5, 10], [40, 0, 5], [80, 45, 0]]},
    "both": _timed(_queues([0.15, 0.2, 0.1], [0.8, 1, 0.5], [3, 1, 2]), [0.5, 1.5, 1])
    | {"setup_costs": [[0, 4, 30], [20, 0, 4], [4, 25, 0]]},
}
