"""Percentiles of the time from a job's arrival to its finish, and the share of jobs that are late.

Each run counts its jobs in a histogram for each queue, so memory does not grow with the jobs. There are 64 bins to each
doubling of the time, as in HdrHistogram, and a time's bin is read from the bits of its floating-point number.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env.arrays import Floats, Ints
from setupq_env.evaluation.estimates import CONFIDENCE, Estimate, per_time
from setupq_env.kernels import kernel
from setupq_env.model.problem import Problem
from setupq_env.simulator.ages import catch_up
from setupq_env.simulator.dynamics import Model, State

_DROPPED_BITS = 52 - 6  # of the mantissa
_BINS = 44 * 64  # from a thousandth of a queue's mean service time to 10¹⁰ times it
_LATE = _BINS  # the column after the bins counts the late jobs


class Histograms(NamedTuple):
    counts: NDArray[np.uint32]  # indexed [run, queue, bin]
    first_bins: Ints  # for each queue, the leading bits of a time in its first bin
    promised_times: Floats  # infinite where none is promised


@kernel(forceinline=True)
def count_departure(model: Model, state: State, histograms: Histograms, run: int) -> None:
    """If the last step finished a job, count its time. This must be called after every step."""
    k = state.machine.position
    queue = state.queues[k]
    if queue.departures > 0:
        time = state.machine.clock - queue.oldest_arrival
        catch_up(model.queues[k], queue)
        place = (np.float64(time).view(np.int64) >> _DROPPED_BITS) - histograms.first_bins[k]
        histograms.counts[run, k, min(max(place, 0), _BINS - 1)] += 1
        histograms.counts[run, k, _LATE] += time > histograms.promised_times[k]


def _share(part: Floats, whole: Floats) -> Estimate:
    """A share of the jobs, from each run's counts. It has some error even if every run's share is 0."""
    share, ci = per_time(part[:, None], whole[:, None])
    return Estimate(share, max(ci, float(-np.log(1 - CONFIDENCE) / whole.sum())))


def _percentile(counts: Floats, edges: Floats, share: float) -> Estimate:
    """From `counts[run, bin]`, with Woodruff's interval: that of the share below the estimate, turned into times."""
    pooled = counts.sum(axis=0)
    below_edges = np.append(0, np.cumsum(pooled)) / pooled.sum()

    def locate(share: float) -> tuple[int, float, float]:
        """The bin that holds this share's percentile, how far into the bin it lies, and its time."""
        share = float(np.clip(share, 1e-15, 1))
        place = int(np.searchsorted(below_edges, share)) - 1
        depth = (share - below_edges[place]) / (below_edges[place + 1] - below_edges[place])
        return place, depth, float(edges[place] + depth * (edges[place + 1] - edges[place]))

    place, depth, time = locate(share)
    below = counts[:, :place].sum(axis=1) + depth * counts[:, place]
    margin = _share(below, counts.sum(axis=1)).ci
    ci = max(time - locate(share - margin)[2], locate(share + margin)[2] - time)

    # Times are taken to be spread evenly over a bin. That fails where the bin stands out, as a fixed time's does.
    lower, own, upper = np.pad(pooled, 1)[place : place + 3]
    unevenness = min(1.0, abs(own - (lower + upper) / 2) / own)
    return Estimate(time, ci + float(unevenness * (edges[place + 1] - edges[place])))


class LeadTimes:
    """The histograms that the runs are filling, and those of their latest windows of time."""

    def __init__(self, problem: Problem, runs: int, windows: int) -> None:
        first_bins = (1 / problem.service_rates / 1024).view(np.int64) >> _DROPPED_BITS
        promised = np.array([queue.promised_time or np.inf for queue in problem.queues])
        self.histograms = Histograms(np.zeros((runs, problem.n_queues, _BINS + 1), np.uint32), first_bins, promised)
        self._windows: deque[list[tuple[Ints, NDArray[np.uint32]]]] = deque(maxlen=windows)

    def end_window(self) -> None:
        """Put the counts aside, as each queue's filled bins and their counts, and start again from 0."""
        window = []
        for counts in self.histograms.counts.swapaxes(0, 1):
            filled = np.flatnonzero(counts.any(axis=0))
            window.append((filled, counts[:, filled]))
            counts[:, filled] = 0
        self._windows.append(window)

    def _estimates(self, k: int) -> tuple[Estimate | None, Estimate | None, Estimate | None]:
        counts = np.zeros((len(self.histograms.counts), _BINS + 1))
        for window in self._windows:
            filled, own = window[k]
            counts[:, filled] += own
        jobs = counts[:, :_BINS]
        if not jobs.any():
            return None, None, None
        edges = ((self.histograms.first_bins[k] + np.arange(_BINS + 1)) << _DROPPED_BITS).view(np.float64)
        edges[0] = 0
        late = _share(counts[:, _LATE], jobs.sum(axis=1)) if self.histograms.promised_times[k] < np.inf else None
        return _percentile(jobs, edges, 0.5), _percentile(jobs, edges, 0.95), late

    def fields(self) -> dict[str, Any]:
        """Those of an `Evaluation`, over the windows that are kept."""
        by_queue = [self._estimates(k) for k in range(len(self.histograms.first_bins))]
        names = ("times_in_system_p50", "times_in_system_p95", "late_shares")
        fields = {}
        for name, estimates in zip(names, zip(*by_queue, strict=True), strict=True):
            fields[name] = tuple(None if each is None else each.value for each in estimates)
            fields[f"{name}_ci"] = tuple(None if each is None else each.ci for each in estimates)
        return fields
