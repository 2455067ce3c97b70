"""Ways in which a real history departs from the model: steady, random arrivals of single jobs.

Each test looks at the orders alone, and gives a clause that names what it found, or nothing.
"""

import numpy as np
from scipy import stats

from setupq_env import Orders, Problem
from setupq_env.arrays import Floats
from setupq_train.output.text import duration, number, percent

_FALSE_ALARM = 0.001  # the chance that one test finds a pattern in a history that follows the model
_TOGETHER = 0.1  # Orders that arrive within this share of the mean gap count as one release.
_BATCH = 1.4  # orders in a release. Random arrivals give about 1.1.
_MUCH = 1.5  # A variance must differ from the model's by this factor to matter.
_OTHER_RATE = 0.1  # So must a rate, or the machine's spare time, by this share.
_FEWEST_WINDOWS = 8


def likely_causes(problem: Problem, orders: Orders) -> list[str]:
    """Why a replay of these orders may differ from the forecast for this problem."""
    if len(orders) < 2 * _FEWEST_WINDOWS or np.ptp(orders.arrived) == 0:
        return []
    found = [
        _other_demand(problem, orders),
        _batches(problem, orders),
        _peaks(problem, orders),
        _other_run_times(problem, orders),
    ]
    return [clause for clause in found if clause]


def _other_demand(problem: Problem, orders: Orders) -> str:
    span = np.ptp(orders.arrived)
    load = orders.run_times.sum() / span
    if abs(load - problem.load) > _OTHER_RATE * (1 - problem.load) + 0.01:
        return f"the orders load the machine {percent(load)} of the time, and the problem says {percent(problem.load)}"
    expected = problem.arrival_rates * span
    counts = np.bincount(orders.kinds, minlength=problem.n_queues)
    misplaced = np.abs(counts - expected).sum() / expected.sum()
    surprise = ((counts - expected) ** 2 / np.maximum(expected, 1)).sum()
    if misplaced > _OTHER_RATE and surprise > stats.chi2.isf(_FALSE_ALARM, problem.n_queues):
        return "the number of orders of each kind differs from the problem's arrival rates"
    return ""


def _releases(orders: Orders) -> Floats:
    """The time of each release: the last arrival among orders that come together."""
    gaps = np.diff(orders.arrived)
    return orders.arrived[np.append(gaps > _TOGETHER * gaps.mean(), True)]


def _batches(problem: Problem, orders: Orders) -> str:
    releases = _releases(orders)
    size = len(orders) / len(releases)
    if size < _BATCH or len(releases) < 2:
        return ""
    gap = duration(number(float(np.diff(releases).mean()), 2), problem.time_unit)
    return f"orders are released in batches, of about {number(size, 2)} every {gap}"


def _peaks(problem: Problem, orders: Orders) -> str:
    """The index of dispersion of the counts, in windows of several lengths. For a Poisson process it is 1."""
    releases = _releases(orders)
    if len(releases) < _FEWEST_WINDOWS:
        return ""
    gaps = np.diff(releases)
    size = len(orders) / len(releases)
    # Batches at irregular times make the counts vary too, and that is no peak.
    expected_dispersion = 1 + size * gaps.var() / gaps.mean() ** 2 if size >= _BATCH else 1.0
    span = releases[-1] - releases[0]
    width = gaps.mean() * max(1, round(8 / size))
    while span / width >= _FEWEST_WINDOWS:
        # Each window ends at a release, so that no batch is counted in a window that had no time to gather it.
        grid = np.arange(releases[0], releases[-1], width)
        edges = np.unique(releases[np.searchsorted(releases, grid)])
        counts = np.diff(np.searchsorted(orders.arrived, edges, side="right"))
        means = np.diff(edges) * counts.sum() / (edges[-1] - edges[0])
        surprise = ((counts - means) ** 2 / means).sum() / expected_dispersion
        freedom = max(1, len(counts) - 1)
        if surprise > max(_MUCH * freedom, stats.chi2.isf(_FALSE_ALARM, freedom)):
            busy = number(float(np.quantile(counts / means, 0.9)), 2)
            period = duration(number(width, 2), problem.time_unit)
            return f"demand has peaks, with {busy} times the usual orders or more in one period of {period} in ten"
        width *= 2
    return ""


def _other_run_times(problem: Problem, orders: Orders) -> str:
    """Waiting grows with the mean square of the run times."""
    ratio = (orders.run_times**2).sum() / problem.service_second_moments[orders.kinds].sum()
    ratio /= (orders.run_times.sum() / (1 / problem.service_rates[orders.kinds]).sum()) ** 2
    if ratio > _MUCH:
        return "the run times vary more than the problem says, as they do when breakdowns are left out"
    return "the run times vary less than the problem says" if ratio < 1 / _MUCH else ""
