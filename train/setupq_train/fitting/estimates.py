"""A problem's figures from a history, each with its 99% confidence interval and the number of cases behind it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from setupq_env.arrays import Floats, Ints
from setupq_env.model.distributions import Distribution
from setupq_train.fitting.history import LEAST_ORDERS, History
from setupq_train.output.text import count, percent

CONFIDENCE = 0.99

_TAIL = (1 - CONFIDENCE) / 2
_PERIODS = 10  # the history is cut into so many, to see whether orders come in bursts
_LEAST_SCV = 1e-4  # times that vary by less than 1% are taken as fixed
_LEAST_CASES = 3  # for the mean changeover into a kind, and for the scv of changeovers and repairs
_MOST_FROM_TO_QUEUES = 100
_HIGHEST_LOAD = 0.99


class Figure(NamedTuple):
    """One estimate. Times are in working hours. The interval is NaN where there are too few cases to give one."""

    key: str  # as in a problem file
    value: float
    low: float
    high: float
    cases: int
    queue: str | None = None
    origin: str | None = None  # the queue left, in setup_times


def estimate(history: History, notes: list[str]) -> tuple[dict[str, Any], list[Figure]]:
    """The problem as a dict, and the figures in it. Its costs make the aim the least mean lead time."""
    queues = []
    figures = []
    for name, orders in zip(history.names, _members(history.queues, len(history.names)), strict=True):
        own = [_arrival_rate(history, orders), *_service(history, orders), *_promise(history, orders)]
        queue: dict[str, Any] = {"name": name, "holding_cost": 1, "setup_cost": 0}
        queue |= {figure.key: figure.value for figure in own}
        queue["service"] = _service_law(history.service_times[orders], queue["service_scv"])
        queues.append(queue)
        figures += [figure._replace(queue=name) for figure in own]
    problem: dict[str, Any] = {"time_unit": "hour", "queue": queues}

    figures += _add_setups(problem, history, notes)
    if len(history.repairs):
        breakdowns = _breakdowns(history)
        problem |= {figure.key: figure.value for figure in breakdowns}
        figures += breakdowns
    load = (history.service_times.sum() + history.repairs.sum()) / history.span
    if load > _HIGHEST_LOAD:
        notes.append(
            f"The machine ran for {percent(load)} of the working hours, so the log shows its capacity rather than the "
            f"demand. The problem's arrival rates were lowered to a load of {_HIGHEST_LOAD:.0%}. Put in the true ones."
        )
        for queue in queues:
            queue["arrival_rate"] *= _HIGHEST_LOAD / load
    return problem, figures


def _members(groups: Ints, n_groups: int) -> list[Ints]:
    """The indices that belong to each group."""
    ends = np.cumsum(np.bincount(groups, minlength=n_groups))
    return np.split(np.argsort(groups, kind="stable"), ends[:-1])


def _poisson_interval(cases: float) -> tuple[float, float]:
    """Garwood's exact interval for the mean of a Poisson count."""
    return float(stats.gamma.ppf(_TAIL, cases)), float(stats.gamma.isf(_TAIL, cases + 1))


def _log_interval(value: float, relative_error: float, cases: int) -> tuple[float, float]:
    """Student's interval for the logarithm. It suits a positive figure whose errors are larger upwards."""
    if cases < 2:
        return math.nan, math.nan
    factor = math.exp(min(stats.t.isf(_TAIL, cases - 1) * relative_error, 50))
    return value / factor, value * factor


def _mean(key: str, times: Floats) -> Figure:
    mean = float(times.mean())
    error = times.std(ddof=1) / mean / math.sqrt(len(times)) if len(times) > 1 and mean else 0.0
    return Figure(key, mean, *_log_interval(mean, error, len(times)), len(times))


def _scv(key: str, ratios: Floats, n_means: int = 1) -> Figure:
    """The scv of some times, from each one's ratio to its mean. `n_means` such means were estimated from them."""
    cases = len(ratios)
    squares = (ratios - 1) ** 2
    scv = min(float(squares.sum() / max(cases - n_means, 1)), Distribution.largest_scv)
    if scv < _LEAST_SCV:
        return Figure(key, 0.0, 0.0, _LEAST_SCV, cases)
    # The first variance is the delta method's. A small sample seldom shows its tail, which makes that too small, so
    # the variance for a gamma law is a floor under it.
    variance = max(float(np.var(squares / scv - 2 * ratios)), 2 * (1 + scv))
    freedom = max(cases - n_means, 1)
    return Figure(key, scv, *_log_interval(scv, math.sqrt(variance / freedom), freedom + 1), cases)


def _arrival_rate(history: History, orders: Ints) -> Figure:
    """The orders over the time from the first start to the last finish.

    The span of the arrivals would be worse, since an export also holds a few old orders that waited for long.
    """
    span = history.span
    first = history.started.min()
    counts = np.histogram(history.arrived[orders], _PERIODS, (first, first + span))[0]
    burstiness = max(counts.var(ddof=1) / counts.mean(), 1) if counts.any() else 1  # it is 1 for Poisson arrivals
    low, high = _poisson_interval(len(orders) / burstiness)
    return Figure("arrival_rate", len(orders) / span, low * burstiness / span, high * burstiness / span, len(orders))


def _service(history: History, orders: Ints) -> list[Figure]:
    times = history.service_times[orders]
    if len(orders) >= LEAST_ORDERS:
        scv = _scv("service_scv", times / times.mean())
    else:
        means = np.bincount(history.queues, history.service_times) / np.bincount(history.queues)
        scv = _scv("service_scv", history.service_times / means[history.queues], len(means))
    return [_mean("mean_service_time", times), scv]


def _service_law(times: Floats, scv: float) -> str:
    """Of the gamma and the lognormal law with this mean and scv, the one under which the times are more likely."""
    if scv == 0:
        return "deterministic"
    gamma = stats.gamma.logpdf(times, 1 / scv, scale=times.mean() * scv)
    lognormal = stats.lognorm.logpdf(times, math.sqrt(math.log1p(scv)), scale=times.mean() / math.sqrt(1 + scv))
    return "gamma" if gamma.sum() >= lognormal.sum() else "lognormal"


def _promise(history: History, orders: Ints) -> list[Figure]:
    allowed = (history.due - history.arrived)[orders]
    allowed = allowed[history.has_arrival[orders] & ~np.isnan(allowed)]
    if not len(allowed) or np.median(allowed) <= 0:
        return []
    return [Figure("promised_time", float(np.median(allowed)), math.nan, math.nan, len(allowed))]


def _breakdowns(history: History) -> list[Figure]:
    repairs = history.repairs
    running = float(history.service_times.sum())
    fewest, most = _poisson_interval(len(repairs))
    figures = [
        Figure("mean_time_between_failures", running / len(repairs), running / most, running / fewest, len(repairs)),
        _mean("mean_repair_time", repairs),
    ]
    if len(repairs) >= _LEAST_CASES:
        figures.append(_scv("repair_time_scv", repairs / repairs.mean()))
    return figures


def _add_setups(problem: dict[str, Any], history: History, notes: list[str]) -> list[Figure]:
    """Put the set-up times into the problem: from and to if the queue left matters, or else by the queue entered."""
    changes = np.flatnonzero(~np.isnan(history.setup_times))
    times = history.setup_times[changes]
    if not times.any():
        return []
    names = history.names
    targets = history.queues[changes]
    origins = history.queues[changes - 1]
    entering = _members(targets, len(names))
    into = [_mean("setup_time", times[cases] if len(cases) >= _LEAST_CASES else times) for cases in entering]
    if n_few := sum(len(cases) < _LEAST_CASES for cases in entering):
        notes.append(
            f"{count(n_few, 'kind')} had fewer than {_LEAST_CASES} changeovers, and got the mean of all changeovers."
        )
    figures = [figure._replace(queue=name) for figure, name in zip(into, names, strict=True)]
    means = np.array([figure.value for figure in into])[targets]

    groups = targets
    pairs = origins * len(names) + targets
    cases_needed = _cases_for_a_pair(times, targets, pairs) if len(names) <= _MOST_FROM_TO_QUEUES else None
    if cases_needed is None:
        for queue, figure in zip(problem["queue"], into, strict=True):
            queue["setup_time"] = figure.value
    else:
        problem["setup_times"], of_pairs = _from_to_table(times, pairs, into, names, cases_needed, notes)
        figures += of_pairs
        groups = pairs
        means = _group_means(times, pairs)

    for queue, cases in zip(problem["queue"], entering, strict=True):
        timed = cases[means[cases] > 0]
        if len(timed) - len(np.unique(groups[timed])) < _LEAST_CASES - 1:
            timed = np.flatnonzero(means > 0)
        scv = _scv("setup_time_scv", times[timed] / means[timed], len(np.unique(groups[timed])))
        queue["setup_time_scv"] = scv.value
        figures.append(scv._replace(queue=queue["name"]))
    return figures


def _group_means(values: Floats, groups: Ints) -> Floats:
    """For each value, the mean of its group."""
    return (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]


def _cases_for_a_pair(times: Floats, targets: Ints, pairs: Ints) -> int | None:
    """How many cases a pair needs for its own mean to be better than the mean of all changeovers into its queue.

    It is None if the times do not show that the queue left matters. The test is an analysis of variance. Long
    changeovers vary more than short ones, which would mislead it, so it is made on the square root of each time's
    ratio to the mean into its queue.
    """
    values = np.sqrt(times / np.maximum(_group_means(times, targets), 1e-12))
    n_pairs = len(np.unique(pairs))
    between_freedom = n_pairs - len(np.unique(targets))
    within_freedom = len(times) - n_pairs
    if between_freedom < 1 or within_freedom < _LEAST_CASES:
        return None
    pair_means = _group_means(values, pairs)
    between = ((pair_means - _group_means(values, targets)) ** 2).sum() / between_freedom
    within = max(((values - pair_means) ** 2).sum() / within_freedom, _LEAST_SCV / 4)
    if stats.f.sf(between / within, between_freedom, within_freedom) > 1 - CONFIDENCE:
        return None
    spread_of_pairs = (between - within) * n_pairs / len(times)
    return math.ceil(within / spread_of_pairs)


def _from_to_table(
    times: Floats, pairs: Ints, into: list[Figure], names: list[str], cases_needed: int, notes: list[str]
) -> tuple[list[list[float]], list[Figure]]:
    n = len(names)
    table = np.tile([figure.value for figure in into], (n, 1))
    seen = np.bincount(pairs, minlength=n * n).reshape(n, n)
    figures = []
    for pair, cases in enumerate(_members(pairs, n * n)):
        origin, target = divmod(pair, n)
        if len(cases) >= cases_needed:
            figures.append(_mean("setup_times", times[cases])._replace(queue=names[target], origin=names[origin]))
            table[origin, target] = figures[-1].value
    np.fill_diagonal(seen, cases_needed)
    table = np.where(seen == 0, table.max(axis=0), table)  # a plant avoids its worst changeovers
    np.fill_diagonal(table, 0.0)

    words = f"Changeover times depend on the kind that ran before. {len(figures):,} of the {n * (n - 1):,} pairs of "
    words += "kinds have a mean of their own."
    if ((seen > 0) & (seen < cases_needed)).any():
        words += f" A pair with fewer than {cases_needed} cases got the mean time into its kind."
    if n_unseen := (seen == 0).sum():
        words += f" The {n_unseen:,} that never occurred got the longest time into their kind: check those."
    notes.append(words)
    return table.tolist(), figures
