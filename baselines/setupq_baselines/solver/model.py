"""A problem as the figures that the sweeps need."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.arrivals import Law, arrivals_in_service, arrivals_in_time
from setupq_env.fluid import fluid_hessian, step_costs
from setupq_env.problem import Floats, Problem


class Laws(NamedTuple):
    """Several laws end to end. Law i has the head `heads[starts[i, 0]:starts[i + 1, 0]]`, and its tail likewise."""

    heads: Floats
    weights: Floats
    ratios: Floats
    starts: NDArray[np.int64]


def _joined(laws: list[Law]) -> Laws:
    starts = np.cumsum([(0, 0)] + [(len(law.head), len(law.weights)) for law in laws], axis=0)
    heads, weights, ratios = (np.concatenate(parts) for parts in zip(*laws, strict=True))
    return Laws(heads, weights, ratios, starts)


class Steps(NamedTuple):
    """The kinds of step, in the rows of `StepCosts`: serve in j (row j), idle (N), j's set-up time (N + 1 + j)."""

    shares: Floats  # of the arrivals
    slopes: Floats
    constants: Floats
    durations: Floats
    setup_costs: Floats
    interruptions: Floats  # the chance that an arrival ends a step of service; 0 unless preemptive


class Model:
    """`laws` are those of the arrivals in each queue's service, then in each queue's set-up time."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        n, rates = problem.n_queues, problem.arrival_rates
        total = float(rates.sum())
        self.costs = step_costs(problem)
        self.has_setup_times = bool(problem.setup_times.any())

        # One job too many or too few costs about g times this: a gap between arrivals, and the delay to others.
        gaps = np.divide(1, rates, out=np.zeros(n), where=rates > 0)
        self.job_weights = gaps + 1 / (problem.service_rates * (1 - problem.load))
        sensitivity = float(rates @ self.job_weights)
        allowed = tolerance / (100 * sensitivity)
        nothing = (Law(np.zeros(0), np.zeros(0), np.zeros(0)), 0.0)
        services = [nothing if problem.preemptive else arrivals_in_service(q, total, allowed) for q in problem.queues]
        setups = [arrivals_in_time(total * time, allowed) if time else nothing for time in problem.setup_times]
        self.laws = _joined([law for law, _ in services + setups])
        self.exposures = _joined([law.survival() for law, _ in services + setups])
        self.law_error = sensitivity * (max(error for _, error in services) + max(error for _, error in setups))

    def edge_charges(self, caps: NDArray[np.int64], cost: float) -> Floats:
        """What to charge for a lost job, beyond the fluid cost, so that giving up on a queue costs at least `cost`."""
        problem = self.problem
        rates = problem.arrival_rates
        shortfall = cost - caps * (problem.holding_costs + rates * np.diag(fluid_hessian(problem)))
        return np.divide(np.maximum(shortfall, 0), rates, out=np.zeros(len(rates)), where=rates > 0)

    def steps(self, charges: Floats) -> Steps:
        """Adding `charges @ x` to Φ changes no stable policy's cost, but a lost job is never paid back."""
        problem, costs = self.problem, self.costs
        total = problem.arrival_rates.sum()
        return Steps(
            problem.arrival_rates / total,
            costs.slopes,
            costs.constants + costs.drifts @ charges,
            costs.durations,
            problem.setup_matrix,
            total / (total + problem.service_rates) * problem.preemptive,
        )
