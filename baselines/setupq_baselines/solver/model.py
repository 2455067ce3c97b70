"""A problem as the figures that the sweeps need."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.arrivals import Law, arrivals_during
from setupq_env import Problem, SetupqError
from setupq_env.arrays import Floats
from setupq_env.model.changeovers import depends_on_origin
from setupq_env.model.fluid import fluid_hessian, step_costs

SERVING, WAITING, SETTING_UP = range(3)  # the kinds of step


class Laws(NamedTuple):
    """A `Law` for each position, side by side: `heads[term, position]`, and the tail's `[series, position]`."""

    heads: Floats
    weights: Floats
    ratios: Floats


def _side_by_side(laws: list[Law]) -> Laws:
    terms, series = max(len(law.head) for law in laws), max(len(law.weights) for law in laws)
    joined = Laws(*(np.zeros((count, len(laws))) for count in (terms, series, series)))
    for position, (head, weights, ratios) in enumerate(laws):
        extra = terms - len(head)  # a short head takes over the start of its tail
        joined.heads[:, position] = np.append(head, ratios ** np.arange(extra)[:, None] @ (weights * (1 - ratios)))
        joined.weights[: len(weights), position] = weights * ratios**extra
        joined.ratios[: len(ratios), position] = ratios
    return joined


class Steps(NamedTuple):
    """The last axis is the position. The tuples make numba compile for this number of queues."""

    shares: tuple[float, ...]  # of the arrivals
    positions: tuple[float, ...]
    interruptions: tuple[float, ...]  # the chance that an arrival ends a step of service; 0 unless preemptive
    slopes: Floats  # [kind × N + queue]: what a job in that queue adds to the step's cost
    constants: Floats  # [kind]
    durations: Floats  # [kind]
    entry_costs: Floats  # [target]; infinite from the target itself
    has_setup_times: bool


class Model:
    """`laws` are those of the arrivals in each queue's service, then in each queue's set-up time."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        n, rates = problem.n_queues, problem.arrival_rates
        total = float(rates.sum())
        self.costs = step_costs(problem)

        # One job too many or too few costs about g times this: a gap between arrivals, and the delay to others.
        gaps = np.divide(1, rates, out=np.zeros(n), where=rates > 0)
        self.job_weights = gaps + 1 / (problem.service_rates * (1 - problem.load))
        sensitivity = float(rates @ self.job_weights)
        allowed = tolerance / (100 * sensitivity)
        nothing = (Law(np.zeros(0), np.zeros(0), np.zeros(0)), 0.0)
        changeovers = problem.changeovers
        if depends_on_origin(changeovers.times):
            raise SetupqError("The solver does not take set-up times that depend on the queue left.")
        times = [queue.service_law for queue in problem.queues], [changeovers.time_law(j - 1, j) for j in range(n)]
        services = [nothing if problem.preemptive else arrivals_during(time, total, allowed) for time in times[0]]
        setups = [arrivals_during(time, total, allowed) if time.mean else nothing for time in times[1]]
        self.laws = tuple(_side_by_side([law for law, _ in fits]) for fits in (services, setups))
        self.exposures = tuple(_side_by_side([law.survival() for law, _ in fits]) for fits in (services, setups))
        self.law_error = sensitivity * (max(error for _, error in services) + max(error for _, error in setups))

    def edge_charges(self, lengths: NDArray[np.int32], loss_rates: Floats, cost: float) -> Floats:
        """What to charge for a lost job, beyond its fluid cost, so that no state on the edge is cheaper than `cost`.

        Otherwise a policy could gain by staying there: by giving up on a queue, or by keeping one so long that the
        others have no room. Both arrays are indexed [state on the edge, queue].
        """
        fluid = np.einsum("ik,kj,ij->i", lengths, fluid_hessian(self.problem), loss_rates)
        shortfall = cost - np.einsum("ik,k->i", lengths, self.problem.holding_costs) - fluid
        charges = np.zeros(self.problem.n_queues)
        losing = np.count_nonzero(loss_rates, axis=1)
        for count in np.unique(losing):  # the charges for one queue alone may already cover several together
            rates = loss_rates[losing == count]
            unpaid = (shortfall[losing == count] - np.einsum("ik,k->i", rates, charges)) / rates.sum(axis=1)
            charges += np.max(unpaid[:, None] * (rates > 0), axis=0, initial=0.0)
        return charges

    def steps(self, charges: Floats) -> Steps:
        """Adding `charges @ x` to Φ changes no stable policy's cost, but a lost job is never paid back."""
        problem, costs = self.problem, self.costs
        n, total = problem.n_queues, problem.arrival_rates.sum()
        rows = np.array([np.arange(n), np.full(n, n), np.full(n, n + 1)])  # of `costs`, by kind and position
        units, extras = np.ones((3, n)), np.zeros((3, n))
        units[SETTING_UP], extras[SETTING_UP] = problem.changeovers.times.max(axis=0), costs.setup_constants.max(axis=0)
        return Steps(
            shares=tuple((problem.arrival_rates / total).tolist()),
            positions=tuple(map(float, range(n))),
            interruptions=tuple((total / (total + problem.service_rates) * problem.preemptive).tolist()),
            slopes=np.ascontiguousarray((costs.slopes[rows] * units[..., None]).transpose(0, 2, 1).reshape(-1, n)),
            constants=(costs.constants + costs.drifts @ charges)[rows] * units + extras,
            durations=costs.durations[rows] * units,
            entry_costs=np.ascontiguousarray(problem.changeovers.costs.T + np.diag(np.full(n, np.inf))),
            has_setup_times=bool(problem.changeovers.times.any()),
        )
