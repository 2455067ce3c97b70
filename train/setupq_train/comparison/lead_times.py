"""How long jobs take under a policy, and whether it keeps the promised times, in plain words."""

from setupq_baselines import CardRule
from setupq_train.comparison.result import Standings, cost_of
from setupq_train.output.text import duration, number, per, percent, plain, sentence

_MUCH_SHORTER = 0.9  # A time under this share of another is shorter by well over the intervals of a usual run.


def lead_time_findings(comparison: Standings, name: str) -> list[str]:
    """Up to two paragraphs about a stable policy."""
    return [words for words in (_longest_stay(comparison, name), _promises(comparison, name)) if words]


def _largest(figures: tuple[float | None, ...] | None) -> tuple[int, float] | None:
    """The queue with the largest figure, and that figure."""
    known = {k: figure for k, figure in enumerate(figures or ()) if figure is not None}
    return max(known.items(), key=lambda item: item[1], default=None)


def _longest_stay(comparison: Standings, name: str) -> str:
    problem = comparison.problem
    result = comparison.results[name]
    longest = _largest(result.times_in_system)
    if problem.n_queues == 1 or longest is None:
        return ""
    k, mean = longest
    words = (
        f"Under {comparison.phrase(name)}, the jobs of {plain(problem.names[k], 40)} stay longest: "
        f"{duration(number(mean, 3), problem.time_unit)} on average, from arrival to finish"
    )
    if result.times_in_system_p95 and (tail := result.times_in_system_p95[k]):
        words += f", and one in twenty takes over {number(tail, 3)}"
    means = {
        other: each.times_in_system[k] or mean for other, each in comparison.results.items() if each.times_in_system
    }
    quickest = min(means, key=means.__getitem__)
    if means[quickest] < _MUCH_SHORTER * mean:
        words += f". Under {comparison.phrase(quickest)} the average is {number(means[quickest], 3)}"
    return f"{words}."


def _promises(comparison: Standings, name: str) -> str:
    result = comparison.results[name]
    latest = _largest(result.late_shares)
    if latest is None:
        return ""
    k, share = latest
    worst = f"{plain(comparison.problem.names[k], 40)} is late most often, with {percent(share)} of its jobs"
    lateness = f"Under {comparison.phrase(name)}, {worst if share else 'no job in the simulation was late'}."
    card = comparison.policies[name]
    if not isinstance(card, CardRule) or card.keeps_promises is None:
        return lateness
    if card.cost_of_promises is None:
        return f"No card that we found keeps 95% of each kind's jobs on time, so this is the cheapest card. {lateness}"
    extra, ci = card.cost_of_promises
    price = "that costs nothing measurable"
    if extra > ci:
        cost = cost_of(result).value
        amount = f"{number(extra, like=cost)} ± {number(ci, like=cost)} {per(comparison.problem.time_unit)}"
        price = f"that costs {amount} more ({percent(extra / (cost - extra))}) than a card that ignores the promises"
    return f"The card was chosen to keep 95% of each kind's jobs on time. {sentence(price)} {lateness}"
