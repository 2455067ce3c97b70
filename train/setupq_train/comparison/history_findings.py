"""What a replay of real orders shows, in plain words."""

import math
from dataclasses import dataclass

import numpy as np

from setupq_env.model.routes import ordinary
from setupq_train.comparison.history import History
from setupq_train.comparison.result import Standings
from setupq_train.output.text import count, duration, number, percent, sentence

_DIFFERS = 0.15  # A replay or a record that is off by more than this share is worth explaining.
_NOTABLE = 0.02  # A policy that beats the card by this share is named.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class HistoryFindings:
    headline: str
    saving: str  # with its interval
    details: list[str]  # lead times, the record's pauses, and how the forecast held


def replayed_subject(comparison: Standings, history: History) -> str | None:
    """The card if it was replayed, and otherwise the policy that cost least on these orders."""
    if comparison.card in history.replays:
        return comparison.card
    names = [name for name in comparison.policies if name in history.replays]
    return min(names, key=lambda name: history.replays[name].total_cost, default=None)


def history_findings(comparison: Standings) -> HistoryFindings | None:
    history = comparison.history
    subject = None if history is None else replayed_subject(comparison, history)
    if history is None or subject is None:
        return None
    details = [
        _lead_times(comparison, history, subject),
        _given_up(comparison, history, subject),
        _pauses(history),
        _forecast(comparison, history, subject),
        *(
            sentence(f"{comparison.phrase(name)} could not be replayed. {why}")
            for name, why in history.failures.items()
        ),
    ]
    return HistoryFindings(*_saving(comparison, history, subject), [words for words in details if words])


def _saving(comparison: Standings, history: History, subject: str) -> tuple[str, str]:
    """The headline, and the figures behind it."""
    opening = f"On your {count(len(history.orders), 'order')}, {comparison.phrase(subject)} would have"
    cost = history.replays[subject].total_cost
    saving = history.saving(subject)
    if saving is None or history.baseline in (None, subject):
        return f"{opening} cost the least.", f"They would have cost {number(cost)} in all."
    assert history.baseline is not None
    rival = comparison.phrase(history.baseline)
    share = percent(abs(saving.value))
    if abs(saving.value) < _ROUNDING:
        headline = f"{opening} cost the same as {rival}"
    else:
        verdict = f"saved {share} over {rival}" if saving.value > 0 else f"cost {share} more than {rival}"
        headline = f"{opening} {verdict}" + (", but that may be chance" if abs(saving.value) <= saving.ci else "")
    words = (
        f"They would have cost {number(cost)} in all, against {number(history.replays[history.baseline].total_cost)}."
    )
    if math.isinf(saving.ci):
        words += " The history is too short for an interval."
    else:
        parts = (
            count(history.weeks, "week") if history.weeks else f"{history.batches.max() + 1} equal parts of the history"
        )
        words += f" The saving is {percent(saving.value)} ± {percent(saving.ci)}, with a 99% interval over {parts}."
    problem = history.problem
    if (problem.holding_costs == 1).all() and not ordinary(problem).changeovers.costs.any():
        words += " With these holding costs of 1 and no set-up costs, the cost is the sum of the orders' lead times."
    if history.sequence is None:
        words += " Not every order has a start or a finish, so the sequence that you ran is not known."
    else:
        words += " This assumes that any order could have been started as soon as it arrived."
    return f"{headline}.", words


def _lead_times(comparison: Standings, history: History, subject: str) -> str:
    own = history.replays[subject]
    mean = duration(number(own.mean_time_in_system, 3), comparison.problem.time_unit)
    words = f"An order would have taken {mean} on average"
    late = "" if own.late_share is None else f", and {percent(own.late_share)} would have been late"
    if history.baseline is None or history.baseline == subject:
        return f"{words}{late}."
    rival = history.replays[history.baseline]
    against = number(rival.mean_time_in_system, 3)
    against += "" if rival.late_share is None else f" and {percent(rival.late_share)}"
    return f"{words}{late}, against {against} under {comparison.phrase(history.baseline)}."


def _given_up(comparison: Standings, history: History, subject: str) -> str:
    """The card is tuned on the model, so on real orders another policy can be well ahead of it."""
    costs = {name: history.replays[name].total_cost for name in comparison.policies if name in history.replays}
    best = min(costs, key=costs.__getitem__)
    if costs[best] > (1 - _NOTABLE) * costs[subject]:
        return ""
    less = percent(1 - costs[best] / costs[subject])
    return sentence(f"{comparison.phrase(best)} would have cost {less} less than {comparison.phrase(subject)}")


def _idle_with_work(history: History, name: str) -> float:
    """The share of the time in which an order waited, while the machine neither ran nor changed over."""
    done = history.replays[name]
    in_turn = np.argsort(done.started, kind="stable")
    free = np.maximum.accumulate(done.finished[in_turn])[:-1]
    first_waiting = np.minimum.accumulate(history.orders.arrived[in_turn][::-1])[::-1][1:]
    begun = (done.started - done.setup_times)[in_turn][1:]
    pauses = np.maximum(0, begun - np.maximum(free, first_waiting))
    return float(pauses.sum() / (done.finished.max() - history.orders.arrived[0]))


def _pauses(history: History) -> str:
    if history.recorded is None or history.sequence is None:
        return ""
    recorded = history.replays[history.recorded].mean_time_in_system
    replayed = history.replays[history.sequence].mean_time_in_system
    words = f"As recorded, an order took {duration(number(recorded, 3), history.problem.time_unit)}"
    if recorded > (1 + _DIFFERS) * replayed:
        idle = percent(_idle_with_work(history, history.recorded))
        return (
            f"{words}. The log has unexplained pauses: for {idle} of the time the machine stood still while orders "
            "waited. No replay has such pauses, so the saving does not count them."
        )
    if replayed > (1 + _DIFFERS) * recorded:
        return (
            f"{words}, which is less than the same sequence takes in a replay. So runs overlapped in the log, or its "
            "changeovers were quicker than the problem says, and the saving may be overstated. Check both."
        )
    return ""


def _forecast(comparison: Standings, history: History, subject: str) -> str:
    forecast = history.forecast(comparison.results[subject])
    if forecast is None:
        return ""
    excess = history.replays[subject].total_cost / forecast.total_cost - 1
    words = f"For {comparison.phrase(subject)} over as long a time, the model forecasts {number(forecast.total_cost)}."
    if abs(excess) <= _DIFFERS:
        return f"{words} The replay bears that out, within {percent(abs(excess))}."
    words += f" The replay costs {percent(abs(excess))} {'more' if excess > 0 else 'less'}."
    if not history.causes:
        return (
            f"{words} No pattern in the orders explains that, so it may be chance. For these orders, trust the replay."
        )
    return f"{words} The likely cause is that {'; and that '.join(history.causes)}. Trust the replay, not the forecast."
