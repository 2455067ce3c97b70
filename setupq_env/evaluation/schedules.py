"""When each of a plant's real orders was done and what that cost, in history or in a replay."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from setupq_env.arrays import Floats, Ints
from setupq_env.errors import SetupqError
from setupq_env.model.orders import Orders
from setupq_env.model.problem import Problem
from setupq_env.model.routes import ordinary


@dataclass(frozen=True, eq=False)
class Replay:
    """The outcome on one history of orders. It has no interval, since nothing in it is random.

    - `total_cost`: the sum of `holding_cost`, that of every order from its arrival to its finish, and `setup_cost`.
    - `mean_time_in_system`: from an order's arrival to its finish.
    - `changeovers`: how many were made.
    - `late_share`: of the orders that have a `due` time, or else a queue with a `promised_time`. None if none has.
    - `started`, `finished`: for each order, in the order of `Orders`.
    - `setup_times`: for each order, the time of the changeovers that led to it.
    - `costs`: for each order, its holding cost and the cost of those changeovers.
    """

    total_cost: float
    holding_cost: float
    setup_cost: float
    mean_time_in_system: float
    changeovers: int
    late_share: float | None
    started: Floats = field(repr=False)
    finished: Floats = field(repr=False)
    setup_times: Floats = field(repr=False)
    costs: Floats = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures that are not for each order, ready for JSON."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, np.ndarray)}


def due_times(problem: Problem, orders: Orders) -> Floats:
    """Each order's own, or else its arrival plus its queue's promised time, or else NaN."""
    promised = np.array([queue.promised_time or np.nan for queue in problem.queues])
    return np.where(np.isnan(orders.due), orders.arrived + promised[orders.kinds], orders.due)


def summarised(
    problem: Problem,
    orders: Orders,
    started: Floats,
    finished: Floats,
    setup_costs: Floats,
    setup_times: Floats,
    changeovers: int,
) -> Replay:
    times = finished - orders.arrived
    holding_costs = problem.holding_costs[orders.kinds] * times
    due = due_times(problem, orders)
    has_due = ~np.isnan(due)
    late = finished[has_due] - due[has_due] > 1e-12 * np.abs(due[has_due])  # rounding must not make an order late
    return Replay(
        total_cost=float(holding_costs.sum() + setup_costs.sum()),
        holding_cost=float(holding_costs.sum()),
        setup_cost=float(setup_costs.sum()),
        mean_time_in_system=float(times.mean()),
        changeovers=changeovers,
        late_share=float(late.mean()) if has_due.any() else None,
        started=started,
        finished=finished,
        setup_times=setup_times,
        costs=holding_costs + setup_costs,
    )


def _recorded_starts(orders: Orders) -> Floats:
    """As recorded, or else worked back from the finish, or else NaN."""
    return np.where(np.isnan(orders.started), orders.finished - orders.run_times, orders.started)


def _recorded_changeovers(problem: Problem, orders: Orders) -> tuple[Ints, Floats, Floats, int]:
    """The recorded sequence, the cost and time of the changeover before each order, and the number of changeovers.

    If history made a closed switch, it counts as the way round, so that a figure such as 9999 inflates no saving.
    """
    starts = _recorded_starts(orders)
    if np.isnan(starts).any():
        raise SetupqError(
            f"{np.isnan(starts).sum():,} of the orders have no started or finished time, so their recorded sequence is "
            "not known. Give those times, or replay a policy such as Fifo(problem)."
        )
    sequence = np.argsort(starts, kind="stable")
    origins = np.empty_like(orders.kinds)
    origins[sequence] = np.append(orders.kinds[0], orders.kinds[sequence[:-1]])
    tables = ordinary(problem).changeovers
    count = int((origins != orders.kinds).sum())
    return sequence, tables.costs[origins, orders.kinds], tables.times[origins, orders.kinds], count


def recorded_schedule(problem: Problem, orders: Orders) -> Replay:
    _, setup_costs, setup_times, count = _recorded_changeovers(problem, orders)
    started = _recorded_starts(orders)
    finished = np.where(np.isnan(orders.finished), started + orders.run_times, orders.finished)
    return summarised(problem, orders, started, finished, setup_costs, setup_times, count)


def sequence_schedule(problem: Problem, orders: Orders) -> Replay:
    """Lindley's recursion, finish = max(arrival, last finish) + work, unrolled into a running maximum."""
    sequence, setup_costs, setup_times, count = _recorded_changeovers(problem, orders)
    work = (setup_times + orders.run_times)[sequence]
    work_done = np.cumsum(work)
    finished = np.empty(len(orders))
    finished[sequence] = work_done + np.maximum.accumulate(orders.arrived[sequence] - (work_done - work))
    return summarised(problem, orders, finished - orders.run_times, finished, setup_costs, setup_times, count)
