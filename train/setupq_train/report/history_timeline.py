"""Timelines of real orders: as they were recorded, and as a policy would have done them."""

import numpy as np
from markupsafe import Markup

from setupq_env import Orders, Replay
from setupq_train.comparison.result import Standings
from setupq_train.report.history_tables import featured
from setupq_train.report.timeline import IDLING, SERVING, SETTING_UP, Course, draw_courses

_ORDERS_DRAWN = 150


def course_of(done: Replay, orders: Orders, queues: int, start: float, end: float) -> Course:
    """What the machine did between two times. Where recorded runs overlap, the earlier one is drawn."""
    begun = done.started - done.setup_times
    events = np.concatenate([orders.arrived, begun, done.started, done.finished])
    times = np.unique([start, *events[(events > start) & (events < end)], end])
    lengths = np.zeros((len(times), queues), np.int64)
    for kind in range(queues):
        own = orders.kinds == kind
        arrivals = np.searchsorted(orders.arrived[own], times, side="right")
        lengths[:, kind] = arrivals - np.searchsorted(np.sort(done.finished[own]), times, side="right")

    # The machine is with the first order that has not finished if that has begun, and else with the one before it.
    in_turn = np.argsort(done.started, kind="stable")
    middles = (times[:-1] + times[1:]) / 2
    turn = np.searchsorted(np.maximum.accumulate(done.finished[in_turn]), middles).clip(max=len(in_turn) - 1)
    upcoming = in_turn[turn]
    is_busy = (begun[upcoming] <= middles) & (middles < done.finished[upcoming])
    present = np.where(is_busy | (middles >= done.finished[upcoming]), upcoming, in_turn[np.maximum(turn - 1, 0)])
    doing = np.select([~is_busy, middles < done.started[upcoming]], [IDLING, SETTING_UP], SERVING)
    positions = orders.kinds[present]
    return Course(times, lengths, np.append(positions[0], positions), doing)


def history_timelines(comparison: Standings) -> list[Markup]:
    """The same stretch from the middle of the history: as recorded, or under the baseline, and under the card."""
    history = comparison.history
    if history is None or not history.replays:
        return []
    orders = history.orders
    names = featured(comparison, history)[::-1]
    if history.recorded:
        names[0] = history.recorded
    first = max(0, (len(orders) - _ORDERS_DRAWN) // 2)
    start = float(orders.arrived[first])
    end = float(orders.arrived[min(len(orders), first + _ORDERS_DRAWN) - 1])
    if len(orders) <= _ORDERS_DRAWN or end == start:
        end = max(float(history.replays[name].finished.max()) for name in names)
    courses = [course_of(history.replays[name], orders, comparison.problem.n_queues, start, end) for name in names]
    titles = [comparison.entry(name).title for name in names]
    return draw_courses(comparison.problem, titles, courses, scale_by=courses, end=end, width=9.6)
