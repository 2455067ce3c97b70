"""Telling queues that settle from queues that grow without bound.

The evidence is each queue's mean length over three windows, each twice as long as the last. A settled queue has
the same mean in all three. One that grows steadily doubles from each to the next.

A queue also grows steadily under a stable rule that waits for a very large batch. So before a policy is called
unstable, it is started with the growing queues at millions of jobs, and must fail to drain them there too.
"""

import math
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Bools, Floats
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import Status, student_quantile
from setupq_env.evaluation.runs import Runs
from setupq_env.kernels import Threads
from setupq_env.model.problem import Problem
from setupq_env.model.scales import usual_lengths

_STEADY_GROWTH = 1.7  # from one window to the next; 2 in the limit
_UNSETTLED = 1.25  # from the first window to the last
_FALSE_ALARM = 1e-5
_PROBE_LENGTH = 10**7
_PROBE_RUNS = 8


class Verdict(NamedTuple):
    status: Status
    reason: str = ""
    growing: Floats | None = None  # with "unstable", the longest mean length of each growing queue, and 0 for others


def _doubling(means: Floats) -> Bools:
    """Whether `means[..., window, queue]` grow steadily."""
    first, middle, last = np.moveaxis(means, -2, 0)
    return (last > _STEADY_GROWTH * middle) & (middle > _STEADY_GROWTH * first)


def still_growing(name: str) -> Verdict:
    return Verdict("undetermined", f"{name} was still growing when the budget ended; simulate more jobs")


def judge(problem: Problem, means: Floats, final: bool) -> Verdict:
    """The verdict on `means[run, window, queue]`. Before the budget is spent, "unstable" takes far more evidence."""
    usual = usual_lengths(problem)
    runs = len(means)
    first, _, last = means.mean(axis=0)
    noise = (means[:, 2] - means[:, 0]).std(axis=0, ddof=1) / math.sqrt(runs)
    beyond_noise = last - first > student_quantile(runs, _FALSE_ALARM / len(usual)) * noise
    rising = (last > _UNSETTLED * first) & beyond_noise
    steady = rising & _doubling(means.mean(axis=0))

    # A single run can also run away, when a policy is stable only until some queue first gets long.
    running_away = _doubling(means)
    far = np.maximum(20_000, 200 * usual)
    unstable = (running_away & (means[:, 2] > far)).any(axis=0) | (final & steady & (last > 5 * usual))
    stray = (running_away & (means[:, 2] > 20 * (np.median(means[:, 2], axis=0) + usual))).any(axis=0)

    if unstable.any():
        k = int(np.argmax(last * unstable))
        reason = f"{problem.names[k]} grows without bound: it averaged {last[k]:,.0f} jobs, and rising"
        return Verdict("unstable", reason, means[:, 2].max(axis=0) * (unstable | steady | stray))
    if (rising | stray).any():
        return still_growing(problem.names[int(np.argmax(last * (rising | stray)))])
    return Verdict("ok")


def drains_when_long(
    problem: Problem, policy: Policy, growing: Floats, duration: float, max_steps: int, threads: Threads
) -> bool:
    """Whether the work in the growing queues clearly falls, once the longest of them has millions of jobs."""
    lengths = np.round(growing * max(_PROBE_LENGTH / growing.max(), 10)).astype(np.int64)
    runs = Runs(problem, policy, _PROBE_RUNS, 0, np.array([duration]))
    runs.system.reset((lengths.tolist(), 0))
    try:
        runs.advance(0, max_steps, threads)
    except (LookupError, ArithmeticError):  # the policy has no answer for such lengths, as with a table
        return False
    changes = (runs.system.queues["length"] - lengths) @ ((growing > 0) / problem.service_rates)
    noise = changes.std(ddof=1) / math.sqrt(_PROBE_RUNS)
    return bool(changes.mean() < -student_quantile(_PROBE_RUNS, 0.01) * noise)
