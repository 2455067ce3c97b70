"""Telling queues that settle from queues that grow without bound.

The evidence is each queue's mean length over three windows, each twice as long as the last. A settled queue has
the same mean in all three. One that grows steadily doubles from each to the next.
"""

import math

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.evaluation.estimates import Status, student_quantile
from setupq_env.model.problem import Problem
from setupq_env.model.scales import usual_lengths

_STEADY_GROWTH = 1.7  # from one window to the next; 2 in the limit
_UNSETTLED = 1.25  # from the first window to the last
_FALSE_ALARM = 1e-5


def judge(problem: Problem, means: Floats, final: bool) -> tuple[Status, str]:
    """The verdict on `means[run, window, queue]`. Before the budget is spent, "unstable" takes far more evidence."""
    usual = usual_lengths(problem)
    runs = len(means)
    first, middle, last = means.mean(axis=0)
    rise = means[:, 2] - means[:, 0]
    noise = rise.std(axis=0, ddof=1) / math.sqrt(runs)
    rising = (last > _UNSETTLED * first) & (last - first > student_quantile(runs, _FALSE_ALARM / len(usual)) * noise)
    steady = rising & (last > _STEADY_GROWTH * middle) & (middle > _STEADY_GROWTH * first)

    # A single run can also run away, when a policy is stable only until some queue first gets long.
    far = np.maximum(20_000, 200 * usual)
    running_away = (means[:, 2] > _STEADY_GROWTH * means[:, 1]) & (means[:, 1] > _STEADY_GROWTH * means[:, 0])
    unstable = (running_away & (means[:, 2] > far)).any(axis=0) | (final & steady & (last > 5 * usual))
    stray = (running_away & (means[:, 2] > 20 * (np.median(means[:, 2], axis=0) + usual))).any(axis=0)

    if unstable.any():
        k = int(np.argmax(last * unstable))
        return "unstable", f"{problem.names[k]} grows without bound: it averaged {last[k]:,.0f} jobs, and rising"
    if (rising | stray).any():
        k = int(np.argmax(last * (rising | stray)))
        return "undetermined", f"{problem.names[k]} was still growing when the budget ended; simulate more jobs"
    return "ok", ""
