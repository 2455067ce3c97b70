"""An entry's gap on each problem and on average, each with a 99% interval over the seeds."""

import math
from collections.abc import Sequence

import numpy as np

from setupq_env import Estimate
from setupq_env.evaluation.estimates import CONFIDENCE, student_quantile
from setupq_train.benchmarking.problems import BENCHMARK_PROBLEMS, BENCHMARK_STEPS, UNSOLVED
from setupq_train.output.files import Json

_ROUNDING = 1.05  # an algorithm may finish its last rollout


def mean_of_means(gaps: Sequence[Sequence[Estimate]]) -> Estimate:
    """The mean over problems of each one's mean over seeds, with Welch's interval.

    It is never narrower than that of the simulations alone, which is all that there is with one seed.
    """
    mean = float(np.mean([np.mean([gap.value for gap in own]) for own in gaps]))
    noise = math.hypot(*(gap.ci / len(own) for own in gaps for gap in own)) / len(gaps)
    counts = np.array([len(own) for own in gaps])
    if counts.min() == 1 or all(len({gap.value for gap in own}) == 1 for own in gaps):
        return Estimate(mean, noise)
    variances = np.array([np.var([gap.value for gap in own], ddof=1) for own in gaps]) / counts
    freedom = int(variances.sum() ** 2 / (variances**2 / (counts - 1)).sum() + 1e-9)
    spread = student_quantile(freedom + 1, (1 - CONFIDENCE) / 2) * math.sqrt(variances.sum()) / len(gaps)
    return Estimate(mean, max(spread, noise))


def _gaps(runs: list[Json], reference: float) -> list[Estimate]:
    return [Estimate(run["cost"] / reference - 1, run["ci"] / reference) for run in runs]


def _on_one(runs: list[Json], reference: float) -> Json:
    """One seed without a cost leaves the problem without one: averaging the others would flatter the entry."""
    summary = {
        "status": "ok",
        "seeds": len(runs),
        **dict.fromkeys(("cost", "gap", "gap_ci", "worst_gap")),
        "reason": "",
    }
    if bad := [run for run in runs if run["status"] != "ok"]:
        return summary | {"status": bad[0]["status"], "reason": f"{len(bad)} of {len(runs)} seeds: {bad[0]['reason']}"}
    gaps = _gaps(runs, reference)
    gap, ci = mean_of_means([gaps])
    return summary | {"cost": (1 + gap) * reference, "gap": gap, "gap_ci": ci, "worst_gap": max(gaps).value}


def summarise(entry: Json, references: dict[str, Json]) -> Json:
    """The entry with `problems`, and with `mean_gap` if it has a cost on all those that have an optimum."""
    runs = {name: [run for run in entry["runs"] if run["problem"] == name] for name in BENCHMARK_PROBLEMS}
    problems = {name: _on_one(own, references[name]["cost"]) for name, own in runs.items() if own}
    solved = [name for name in BENCHMARK_PROBLEMS if name != UNSOLVED]
    gap = ci = None
    if all(name in problems and problems[name]["status"] == "ok" for name in solved):
        gap, ci = mean_of_means([_gaps(runs[name], references[name]["cost"]) for name in solved])
    steps = max(run["steps"] for run in entry["runs"])
    return {
        "name": entry["name"],
        "knows": entry["knows"],
        "mean_gap": gap,
        "mean_gap_ci": ci,
        "seeds": min(each["seeds"] for each in problems.values()),
        "steps": steps,
        "over_budget": steps > _ROUNDING * BENCHMARK_STEPS,
        "problems": problems,
        "runs": entry["runs"],
    }
