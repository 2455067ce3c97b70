"""The env's steps, as the bound sees them: how long each takes, and what it does to one queue."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Bools, Floats
from setupq_env.model.distributions import Distribution
from setupq_env.model.paths import detours
from setupq_env.model.problem import Problem

MOST_ARRIVALS = 4096  # The law of a step's arrivals is tabulated up to here. The proof assumes the worst of the rest.


@dataclass(frozen=True)
class Step:
    """A service, a wait or a set-up time. With no `law`, the first arrival or completion ends it."""

    duration: float  # expected
    second_moment: float = 0.0  # of the time in which arrivals pile up
    law: Distribution | None = field(default=None, compare=False)  # in one problem, the other fields tell it apart
    served: int | None = None
    completion: float = 0.0  # the chance that it ends a job


INSTANT = Step(0.0)


class Move(NamedTuple):
    """An action at a position. If `empty`, it is open only while the target holds no job."""

    origin: int
    target: int
    step: Step
    empty: bool = False

    def open_at(self, queue: int, lengths: Floats) -> Bools:
        """At which of a queue's lengths the move can be made."""
        if self.empty and queue == self.target:
            return lengths == 0
        return lengths >= (queue == self.step.served)


class Crossings(NamedTuple):
    """A step changes f(x) by Σₙ `ups[n]` Δf(x + n) − `down` Δf(x − 1) on average, where Δf(x) = f(x + 1) − f(x)."""

    ups: Floats
    down: float
    untabulated: float  # the sum of the later `ups`


def idle_step(problem: Problem) -> Step:
    return Step(1 / problem.arrival_rates.sum())


def service_steps(problem: Problem) -> dict[int, Step]:
    """By queue, for those that get jobs. A service includes any repairs."""
    rates = problem.arrival_rates
    speeds = problem.service_rates
    steps = {}
    for k, law in enumerate(problem.service_laws):
        if rates[k] and problem.preemptive:
            duration = 1 / (rates.sum() + speeds[k])
            steps[k] = Step(duration, served=k, completion=speeds[k] * duration)
        elif rates[k]:
            steps[k] = Step(1 / speeds[k], law.second_moment, law, served=k, completion=1.0)
    return steps


def timed_step(law: Distribution) -> Step:
    """A set-up that takes this time."""
    return Step(law.mean, law.second_moment, law)


def moves(problem: Problem) -> list[Move]:
    """The actions of `dynamics.step`. A switch that takes no time goes on to serve, or to wait if there is no job.

    To save rows, such a switch is taken alone, as an `INSTANT` that any step may follow. That can only lower the bound.
    It would lower it much if the machine could then pass through a queue without the pause there, so a switch that
    begins a shorter way round keeps the step that follows it.
    """
    changeovers = problem.changeovers
    idle = idle_step(problem)
    services = service_steps(problem)
    is_hop = detours(changeovers.costs) | detours(changeovers.times)
    found = []
    for origin, target in np.argwhere(~changeovers.never).tolist():
        if changeovers.times[origin, target]:
            found.append(Move(origin, target, timed_step(changeovers.time_law(origin, target))))
        elif origin != target and not is_hop[origin, target]:
            found.append(Move(origin, target, INSTANT))
        else:
            found.append(Move(origin, target, idle, empty=origin != target))
            if target in services:
                found.append(Move(origin, target, services[target]))
    return found


@lru_cache(maxsize=4096)  # each programme and each proof asks again
def _survival(law: Distribution, rate: float, start: int) -> Floats:
    return law.arrivals(rate)(np.arange(start, max(2.0 * start, 8)))


def _more_than(law: Distribution, rate: float, most: float) -> Floats:
    """P(more than n arrive), for n up to `most` or until the rest is negligible."""
    beyond = _survival(law, rate, 0)
    while len(beyond) <= min(most, MOST_ARRIVALS - 1) and beyond[-1] > 1e-13 * min(rate * law.mean, 1):
        beyond = np.append(beyond, _survival(law, rate, len(beyond)))
    return beyond


def crossings(step: Step, queue: int, rate: float, reach: float) -> Crossings:
    """For the queue with this arrival rate, and functions that are 0 from `reach` on."""
    mean = rate * step.duration
    own = step.served == queue
    if step.law is None:
        return Crossings(np.array([mean]), step.completion * own, 0.0)
    beyond = _more_than(step.law, rate, reach)
    untabulated = 0.0 if len(beyond) > reach else max(0.0, mean - beyond.sum())
    return Crossings(beyond[1:], 1 - beyond[0], untabulated) if own else Crossings(beyond, 0.0, untabulated)


def joint_changes(step: Step, pair: tuple[int, int], rates: Floats, reach: float) -> tuple[Floats, float]:
    """[a, b]: the chance that two queues grow by a − 1 and b − 1. And the chance of the arrivals that it leaves out."""
    from scipy.special import binom

    first, second = (int(step.served != queue) for queue in pair)
    if step.law is None:
        chances = np.zeros((3, 3))
        chances[2, 1], chances[1, 2] = rates * step.duration
        chances[first, second] = step.completion
        chances[1, 1] = 0.0
        chances[1, 1] = 1 - chances.sum()
        return chances, 0.0
    beyond = _more_than(step.law, rates.sum(), min(reach, 511))  # binomial coefficients overflow at twice that
    beyond = beyond[: 1 + np.count_nonzero(beyond > 1e-13 * beyond[0])]
    totals = np.append(-np.diff(beyond, prepend=1.0), np.zeros(len(beyond)))
    a, b = np.ogrid[: len(beyond), : len(beyond)]
    shares = rates / rates.sum()
    chances = totals[a + b] * binom(a + b, a) * shares[0] ** a * shares[1] ** b
    return np.pad(chances, ((first, 1 - first), (second, 1 - second))), 0.0 if len(beyond) > reach else beyond[-1]
