"""The benchmark's problems and budget. Published results rest on them, so a change needs a new `VERSION`."""

from types import MappingProxyType

from setupq_env import load_problem

VERSION = 1
BENCHMARK_STEPS = 200_000
JOBS = 2_000_000  # on which each run is scored
FIRST_SCORING_SEED = 1_000_000  # far from any seed used in training

_KEYS = ("arrival_rate", "service_rate", "holding_cost", "setup_time", "setup_cost")


def _queues(*rows: tuple[float, ...]) -> list[dict[str, float]]:
    return [dict(zip(_KEYS, row, strict=False)) for row in rows]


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
UNSOLVED = "large-1"
DESCRIPTIONS = {
    "paper-4": "2 queues with cheap set-ups and preemption",
    "paper-25": "3 queues with dear set-ups",
    "changeovers": "3 queues with set-up times, and costs that depend on what ran before",
    "heavy-load": "2 queues with set-up times, at a load of 0.89",
    "paper-82": "4 queues whose set-up costs differ 500-fold",
    "large-1": "10 queues, too many to solve",
}
