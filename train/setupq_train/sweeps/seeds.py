"""One policy's results across seeds: the mean, its bootstrap interval, and the worst."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from setupq_env.evaluation.estimates import CONFIDENCE
from setupq_train.output.files import Json
from setupq_train.tasks.measurements import Measurement

_RESAMPLES = 10_000  # so that 50 fall in each tail of a 99% interval
_SUMMARY = ("mean", "lower", "upper", "worst", "worst_seed")


def bootstrap_interval(costs: Sequence[float]) -> tuple[float, float]:
    """A 99% percentile bootstrap interval for the mean of two or more costs, widened for a small sample.

    The plain interval never passes the smallest and the largest cost, so with three seeds it misses the true mean
    one time in four. Each side is stretched by the ratio of Student's interval to the normal one that the
    bootstrap tends to, which keeps its skew.
    """
    count = len(costs)
    mean = float(np.mean(costs))
    tail = (1 - CONFIDENCE) / 2
    plain = stats.bootstrap(
        [costs], np.mean, n_resamples=_RESAMPLES, confidence_level=CONFIDENCE, method="percentile", rng=0
    )
    stretch = stats.t.isf(tail, count - 1) / stats.norm.isf(tail) * math.sqrt(count / (count - 1))
    lower, upper = mean + stretch * (np.array(plain.confidence_interval) - mean)
    return max(0.0, float(lower)), float(upper)


def across_seeds(runs: Mapping[int | None, Measurement]) -> Json:
    """Summarise each seed's measurement. Failed tasks are left out, and `seeds` counts the rest.

    One seed without a cost leaves the policy without a mean: averaging the others would flatter it.
    """
    finished = {seed: run for seed, run in runs.items() if run["status"] != "failed"}
    summary: Json = {"status": "ok", "method": "", "seeds": len(finished), **dict.fromkeys(_SUMMARY)}
    if not finished:
        return summary | {"status": "failed", "reason": next(iter(runs.values()))["reason"]}
    summary["method"] = next(iter(finished.values()))["method"]
    for status in ("unstable", "undetermined"):
        seeds = [seed for seed, run in finished.items() if run["status"] == status]
        if seeds:
            share = f"{len(seeds)} of {len(finished)} seeds: " if len(finished) > 1 else ""
            return summary | {"status": status, "worst_seed": seeds[0], "reason": share + finished[seeds[0]]["reason"]}

    costs = {seed: run["cost"] or 0.0 for seed, run in finished.items()}
    mean = float(np.mean(list(costs.values())))
    if len(costs) > 1:
        lower, upper = bootstrap_interval(list(costs.values()))
    else:
        error = next(iter(finished.values()))["ci"] or 0.0
        lower = max(0.0, mean - error)
        upper = mean + error
    worst = max(costs, key=costs.__getitem__)
    failed = len(runs) - len(finished)
    warning = next((run["reason"] for run in finished.values() if run["reason"]), "")
    reason = f"{failed} of {len(runs)} seeds failed and are left out" if failed else warning
    return summary | dict(zip(_SUMMARY, (mean, lower, upper, costs[worst], worst), strict=True)) | {"reason": reason}
