"""An entry's gap on each problem and overall, each with a 99% interval over the seeds.

The interquartile mean and its stratified bootstrap follow Agarwal et al., "Deep reinforcement learning at the edge of
the statistical precipice" (2021).
"""

import math
from collections.abc import Sequence

import numpy as np

from setupq_env import Estimate
from setupq_env.arrays import Floats
from setupq_env.evaluation.estimates import CONFIDENCE, student_quantile
from setupq_train.benchmarking.tracks import Track
from setupq_train.output.files import Json

GAP_CAP = 1.0  # a run with no cost, or with a larger gap, counts as this: twice the reference's cost
_ROUNDING = 1.05  # an algorithm may finish its last rollout
_RESAMPLES = 4000
_CURVE_POINTS = 30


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


def interquartile_mean(values: Floats) -> Floats:
    """Along the last axis, the mean that is left when the lowest and the highest quarter are dropped."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def bootstrap_interval(gaps: Floats, one_policy: bool) -> list[float] | None:
    """The percentile interval of the interquartile mean of `gaps[problem, seed]`. One seed gives none.

    Each problem's seeds are resampled by themselves. Where a seed is one policy for all the problems, its runs rise and
    fall together, so they are drawn together.
    """
    problems, seeds = gaps.shape
    if seeds == 1:
        return None
    draws = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, 1 if one_policy else problems, seeds))
    resampled = gaps[np.arange(problems)[:, None], draws].reshape(_RESAMPLES, -1)
    tail = (1 - CONFIDENCE) / 2
    return np.quantile(interquartile_mean(resampled), [tail, 1 - tail]).tolist()


def capped_gap(cost: float | None, reference: float) -> float:
    return GAP_CAP if cost is None else min(cost / reference - 1, GAP_CAP)


def _gaps(track: Track, runs: list[Json], reference: float) -> list[Estimate] | None:
    """The shaped track has no cap in its means, so there one run without a cost leaves none."""
    if track.name == "shaped":
        if any(run["cost"] is None for run in runs):
            return None
        return [Estimate(run["cost"] / reference - 1, run["ci"] / reference) for run in runs]
    if all(run["status"] == "failed" for run in runs):
        return None
    gaps = [capped_gap(run["cost"], reference) for run in runs]
    return [Estimate(gap, run["ci"] / reference if gap < GAP_CAP else 0.0) for gap, run in zip(gaps, runs, strict=True)]


def _on_one(runs: list[Json], gaps: list[Estimate] | None, reference: float) -> Json:
    summary: Json = {
        "status": "ok",
        "seeds": len(runs),
        **dict.fromkeys(("cost", "gap", "gap_ci", "worst_gap")),
        "reason": "",
        "capped": sum(capped_gap(run["cost"], reference) == GAP_CAP for run in runs),
    }
    if bad := [run for run in runs if run["status"] != "ok"]:
        summary["status"] = bad[0]["status"]
        summary["reason"] = f"{len(bad)} of {len(runs)} seeds: {bad[0]['reason']}"
    else:
        summary["cost"] = float(np.mean([run["cost"] for run in runs]))
    if gaps is not None:
        summary["gap"], summary["gap_ci"] = mean_of_means([gaps])
        summary["worst_gap"] = max(gaps).value
    return summary


def _overall(track: Track, gaps: list[list[Estimate]]) -> Estimate:
    """One policy's runs are not independent, so each seed's mean is then a single observation."""
    if not track.one_policy:
        return mean_of_means(gaps)
    return mean_of_means([[mean_of_means([[gap] for gap in of_seed]) for of_seed in zip(*gaps, strict=True)]])


def _table(runs: dict[str, list[Json]], references: Json, steps: float = math.inf) -> Floats:
    """The capped gaps, [problem, seed], of the latest policies that had been scored by so many steps."""

    def latest_cost(run: Json) -> float | None:
        points = [point for point in [*run.get("curve", ()), run] if point["steps"] <= steps]
        return points[-1]["cost"] if points else None

    return np.array([[capped_gap(latest_cost(run), references[name]["cost"]) for run in runs[name]] for name in runs])


def learning_curve(track: Track, runs: dict[str, list[Json]], references: Json) -> list[Json]:
    """The interquartile mean gap against the steps, from where every run has given a policy. Empty if none yielded."""
    finished = [run for own in runs.values() for run in own if run["status"] != "failed"]
    if not any(run.get("curve") for run in finished):
        return []
    steps_of_runs = [[point["steps"] for point in [*run.get("curve", ()), run]] for run in finished]
    first = max(steps[0] for steps in steps_of_runs)
    marks = sorted({each for steps in steps_of_runs for each in steps if each >= first})
    curve = []
    for k in np.linspace(0, len(marks) - 1, min(len(marks), _CURVE_POINTS)).round().astype(int):
        table = _table(runs, references, marks[k])
        gap = float(interquartile_mean(table.ravel()))
        curve.append({"steps": marks[k], "gap": gap, "interval": bootstrap_interval(table, track.one_policy)})
    return curve


def by_problem(entry: Json, names: Sequence[str]) -> dict[str, list[Json]]:
    """The entry's runs on those of the problems that it was run on."""
    runs = {name: [run for run in entry["runs"] if run["problem"] == name] for name in names}
    return {name: own for name, own in runs.items() if own}


def iqm_gap(runs: dict[str, list[Json]], references: Json) -> float:
    return float(interquartile_mean(_table(runs, references).ravel()))


def summarise(track: Track, entry: Json, references: Json) -> Json:
    """The entry with its `problems`, and with the overall scores if it was run on all that count."""
    runs = by_problem(entry, list(track.problems))
    gaps = {name: _gaps(track, own, references[name]["cost"]) for name, own in runs.items()}
    problems = {name: _on_one(own, gaps[name], references[name]["cost"]) for name, own in runs.items()}
    counted = by_problem(entry, track.counted)
    scores: Json = dict.fromkeys(("mean_gap", "mean_gap_ci", "iqm_gap", "iqm_gap_interval", "worst_gap"))
    known = [own for name in counted if (own := gaps[name]) is not None]
    if len(known) == len(track.counted):
        scores["mean_gap"], scores["mean_gap_ci"] = _overall(track, known)
        scores["worst_gap"] = max(gap.value for own in known for gap in own)
    if len(counted) == len(track.counted) and any(run["status"] != "failed" for run in entry["runs"]):
        scores["iqm_gap"] = iqm_gap(counted, references)
        scores["iqm_gap_interval"] = bootstrap_interval(_table(counted, references), track.one_policy)
    steps = max(run["steps"] for run in entry["runs"])
    over_budget = steps > _ROUNDING * track.steps
    return {
        "name": entry["name"],
        "knows": entry["knows"],
        **scores,
        "capped": sum(problems[name]["capped"] for name in counted),
        "seeds": min(len(own) for own in (counted or runs).values()),
        "steps": steps,
        "over_budget": over_budget,
        "has_model": entry["has_model"],
        "is_reference": entry["has_model"] or over_budget,
        "problems": problems,
        "curve": learning_curve(track, counted, references),
        "runs": entry["runs"],
    }
