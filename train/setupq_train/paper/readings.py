"""Other readings of three of the paper's columns, which fit its figures where its own description does not."""

from itertools import permutations
from typing import Any, NamedTuple

from setupq_baselines import PaperHeuristic
from setupq_baselines.rules.heuristic import heuristic_table
from setupq_env import Problem, evaluate
from setupq_env.files.loading import ProblemSource
from setupq_train.tasks.measurements import Measurement, simulated


class Reading(NamedTuple):
    examples: range
    policy: str
    described: str
    fitting: str


READINGS = {
    "non-preemptive": Reading(range(1, 23), "cmu", "preemptive service", "non-preemptive service"),
    "preemptive": Reading(range(23, 41), "optimal", "non-preemptive service", "preemptive service"),
    "round-trip": Reading(
        range(41, 53),
        "heuristic",
        "the idle threshold of eq. 4.14",
        "that of eq. 4.11, which counts the set-up costs of both queues",
    ),
}


def reading_of(example: int, policy: str) -> str | None:
    """The name of this cell's other reading, if it has one."""
    for name, reading in READINGS.items():
        if example in reading.examples and policy == reading.policy:
            return name
    return None


class RoundTripHeuristic(PaperHeuristic):
    """The heuristic with the two-queue idle threshold, eq. 4.11, between every pair of queues."""

    def __init__(self, problem: ProblemSource) -> None:
        super().__init__(problem)
        table = heuristic_table(self.problem)
        for i, j in permutations(range(self.problem.n_queues), 2):
            pair = Problem(queues=(self.problem.queues[i], self.problem.queues[j]))
            table.thresholds[0, i, j] = heuristic_table(pair).thresholds[0, 0, 1]
        self.idle_thresholds = table.thresholds[0]
        self.figures = table.packed()


def simulate_round_trip(problem: Problem, seed: int, **budget: Any) -> Measurement:
    return simulated(evaluate(problem, RoundTripHeuristic(problem), seed=seed, **budget).to_dict())
