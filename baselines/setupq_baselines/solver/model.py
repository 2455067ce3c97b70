"""A problem as the figures that the sweeps need."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.arrivals import Law, arrivals_during
from setupq_env import Problem
from setupq_env.arrays import Floats, Ints
from setupq_env.model.changeovers import setup_law
from setupq_env.model.fluid import fluid_hessian, step_costs

SERVING, WAITING, SETTING_UP = range(3)  # the kinds of step; the last is one unit of set-up time


class Laws(NamedTuple):
    """Layers with a `Law` for each position: `heads[term, position]`, and the tail's `[series, position]`.

    Layer 0 is for service. Layer m has the m-th longest of the different set-up times into each queue.
    """

    heads: Floats
    weights: Floats
    ratios: Floats
    starts: Ints  # [layer]: its first term and its first series; there is a row more than there are layers


def _side_by_side(laws: list[Law]) -> Law:
    terms, series = max(len(law.head) for law in laws), max(len(law.weights) for law in laws)
    joined = Law(*(np.zeros((count, len(laws))) for count in (terms, series, series)))
    for position, (head, weights, ratios) in enumerate(laws):
        extra = terms - len(head)  # a short head takes over the start of its tail
        joined.head[:, position] = np.append(head, ratios ** np.arange(extra)[:, None] @ (weights * (1 - ratios)))
        joined.weights[: len(weights), position] = weights * ratios**extra
        joined.ratios[: len(ratios), position] = ratios
    return joined


def _layered(layers: list[list[Law]]) -> Laws:
    heads, weights, ratios = zip(*map(_side_by_side, layers), strict=True)
    starts = np.cumsum([(0, 0), *zip(map(len, heads), map(len, weights), strict=True)], axis=0)
    return Laws(np.concatenate(heads), np.concatenate(weights), np.concatenate(ratios), starts)


class Steps(NamedTuple):
    """The last axis is the position. The tuples make numba compile for this number of queues."""

    shares: tuple[float, ...]  # of the arrivals
    positions: tuple[float, ...]
    interruptions: tuple[float, ...]  # the chance that an arrival ends a step of service; 0 unless preemptive
    slopes: Floats  # [kind × N + queue]: what a job in that queue adds to the step's cost
    constants: Floats  # [kind]
    durations: Floats  # [kind]
    entry_costs: Floats  # [target]: all that does not grow with the time; infinite from the target itself
    entry_times: Floats  # [target]
    entry_layers: Floats  # [target]: the layer of the laws that has this set-up, or 0 if it takes no time
    exit_layers: Floats  # its transpose
    layers: int


class Model:
    """`laws` are those of the arrivals in each service and each set-up time."""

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
        services = [queue.service_law for queue in problem.queues]
        fits = [[nothing if problem.preemptive else arrivals_during(time, total, allowed) for time in services]]
        self._entry_layers = np.zeros((n, n))
        for j, times in enumerate(changeovers.times.T):
            for layer, time in enumerate(np.unique(times[times > 0])[::-1], 1):
                if layer == len(fits):
                    fits.append([nothing] * n)
                fits[layer][j] = arrivals_during(setup_law(time, changeovers.time_scvs[j]), total, allowed)
                self._entry_layers[j, times == time] = layer
        self.layers = len(fits)
        self.laws = _layered([[law for law, _ in layer] for layer in fits])
        self.exposures = _layered([[law.survival() for law, _ in layer] for layer in fits])
        self.law_error = sensitivity * sum(max(error for _, error in layer) for layer in fits)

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
        entry_costs = problem.changeovers.costs + costs.setup_constants + np.diag(np.full(n, np.inf))
        return Steps(
            shares=tuple((problem.arrival_rates / total).tolist()),
            positions=tuple(map(float, range(n))),
            interruptions=tuple((total / (total + problem.service_rates) * problem.preemptive).tolist()),
            slopes=np.ascontiguousarray(costs.slopes[rows].transpose(0, 2, 1).reshape(-1, n)),
            constants=(costs.constants + costs.drifts @ charges)[rows],
            durations=costs.durations[rows],
            entry_costs=np.ascontiguousarray(entry_costs.T),
            entry_times=np.array(problem.changeovers.times.T, order="C"),
            entry_layers=self._entry_layers,
            exit_layers=self._entry_layers.T.copy(),
            layers=self.layers,
        )
