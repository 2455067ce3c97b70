"""A problem as the figures that the sweeps need."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.arrivals import Law, arrivals_during
from setupq_env import Problem
from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.model.changeovers import Changeovers, detours, setup_law
from setupq_env.model.fluid import fluid_hessian, step_costs
from setupq_env.model.scales import round_arrivals

Reals = NDArray[np.floating]  # in either precision
_ROUGH_ERROR = 0.02  # the most that the rough laws move the cost, as a share of it
_BRIEF = 0.1  # of the time between arrivals


class Laws(NamedTuple):
    """Laws of arrivals, end to end: those in each queue's service, unless preemptive, then in each set-up time.

    Law m has its series from row `starts[2m]`, and then its head, last term first, from row `starts[2m + 1]`.
    """

    weights: Reals
    ratios: Reals
    starts: NDArray[np.uint32]
    plain: bool  # every service is one series, and the sweeps take those side by side


def _end_to_end(laws: list[Law], n: int, dtype: type = np.float32) -> Laws:
    weights = [part for law in laws for part in (law.weights * (1 - law.ratios), law.head[::-1])]
    ratios = [part for law in laws for part in (law.ratios, 0 * law.head)]
    starts = np.cumsum([0, *map(len, weights)], dtype=np.uint32)
    plain = bool(laws) and int(starts[2 * n]) == n
    return Laws(np.concatenate([[], *weights], dtype=dtype), np.concatenate([[], *ratios], dtype=dtype), starts, plain)


class Steps(NamedTuple):
    """What each step costs and how long it takes. The steps are the rows of `StepCosts`."""

    slopes: Floats  # [step, queue]: what a job in that queue adds to the step's cost
    constants: Floats  # [step]
    durations: Floats  # [step]
    interruptions: Floats  # [position]: the chance that an arrival ends a step of service; 0 unless preemptive
    switch_costs: Floats  # [from × N + to]: all that does not grow with the time
    switch_times: Floats  # [from × N + to]
    switch_laws: Ints  # [from × N + to]; −1 if it takes no time
    joined: Bools  # [from × N + to]: whether the switch is one action with the service after it; see `_brief_setups`
    positions: Ints  # [law]: where the machine is meanwhile
    preemptive: bool
    timed: bool
    period: int  # sweeps from one update of the set-up times' laws to the next


def _rougher(law: Law, rough: Law) -> Law:
    """The rough law, if it is shorter and its tail no lighter, so that it hides no loss at the edge."""
    shorter = len(rough.head) + len(rough.weights) < len(law.head) + len(law.weights)
    return rough if shorter and rough.ratios.max() >= law.ratios.max() else law


def _brief_setups(changeovers: Changeovers, rate: float) -> Bools:
    """The set-ups, as `[from, to]`, so short that going round them is nearly standing still.

    Values that are too low would rise by only that much in a sweep. Joined to the service that follows, they make no
    such loop. The first leg of a short cut must stay free.
    """
    times = changeovers.times
    brief = (times > 0) & (times * rate < _BRIEF)
    brief &= brief.any(axis=1)  # with no brief way on from its target, a set-up is in no such loop
    return brief & ~detours(times) & ~detours(changeovers.costs)


class Model:
    """`laws` count the arrivals in a step.

    `rough_laws` have the same means, fewer terms and single precision, and serve wherever no proven bound depends on
    them. Under them, `exposures` give the chance that the state after each arrival meets another.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem = problem
        n, rates, changeovers = problem.n_queues, problem.arrival_rates, problem.changeovers
        self.changeovers, self.costs, self._hessian = changeovers, step_costs(problem), fluid_hessian(problem)

        # One job too many or too few costs about g times this: a gap between arrivals, and the delay to others.
        gaps = np.divide(1, rates, out=np.zeros(n), where=rates > 0)
        self.job_weights = gaps + 1 / (problem.service_rates * (1 - problem.load))
        sensitivity = float(rates @ self.job_weights)
        times = [] if problem.preemptive else [queue.service_law for queue in problem.queues]
        self.positions, self._switch_laws = list(range(len(times))), np.full((n, n), -1)
        for j, means in enumerate(changeovers.times.T):
            for mean in np.unique(means[means > 0]):
                self._switch_laws[means == mean, j] = len(times)
                times.append(setup_law(mean, changeovers.time_scvs[j]))
                self.positions.append(j)
        fits = [arrivals_during(time, float(rates.sum()), tolerance / (100 * sensitivity)) for time in times]
        self.laws = _end_to_end([law for law, _ in fits], n, np.float64)
        roughs = [arrivals_during(time, float(rates.sum()), _ROUGH_ERROR / sensitivity)[0] for time in times]
        roughs = [_rougher(law, rough) for (law, _), rough in zip(fits, roughs, strict=True)]
        self.rough_laws, self.exposures = _end_to_end(roughs, n), _end_to_end([law.survival() for law in roughs], n)
        self.brief = _brief_setups(changeovers, rates.sum()).flatten()
        errors = np.array([error for _, error in fits])
        self.law_error = sensitivity * float(errors[:n].max(initial=0) + errors[n:].max(initial=0))

    def _period(self) -> int:
        """Set-up times have long laws and are few among the steps, so their news can wait for a few sweeps."""
        if not self.changeovers.timed:
            return 1
        n = self.problem.n_queues
        services = int(self.laws.starts[2 * n])
        setups, share = len(self.laws.weights) - services, n / (n + round_arrivals(self.problem).sum())
        # The rest of a sweep costs about as much as four terms for each queue.
        return min((1, 2, 4, 8), key=lambda every: (4 * n + services + setups / every) * (1 + share * (every - 1)))

    def edge_charges(self, lengths: NDArray[np.int32], loss_rates: Floats, cost: float) -> Floats:
        """What to charge for a lost job, beyond its fluid cost, so that no state on the edge is cheaper than `cost`.

        Otherwise a policy could gain by staying there: by giving up on a queue, or by keeping one so long that the
        others have no room. Both arrays are indexed [state on the edge, queue].
        """
        fluid = np.einsum("ij,ij->i", np.einsum("ik,kj->ij", lengths, self._hessian), loss_rates)
        shortfall = cost - np.einsum("ik,k->i", lengths, self.problem.holding_costs) - fluid
        charges = np.zeros(self.problem.n_queues)
        losing = np.count_nonzero(loss_rates, axis=1)
        for count in np.unique(losing):  # the charges for one queue alone may already cover several together
            rates = loss_rates[losing == count]
            unpaid = (shortfall[losing == count] - np.einsum("ik,k->i", rates, charges)) / rates.sum(axis=1)
            charges += np.max(unpaid[:, None] * (rates > 0), axis=0, initial=0.0)
        return charges

    def steps(self, charges: Floats, joined: bool = False) -> Steps:
        """Adding `charges @ x` to Φ changes no stable policy's cost, but a lost job is never paid back."""
        constants = self.costs.constants + self.costs.drifts @ charges
        return self._uncharged._replace(constants=constants, joined=self.brief & joined)

    @cached_property
    def _uncharged(self) -> Steps:
        problem, costs, changeovers = self.problem, self.costs, self.changeovers
        total = problem.arrival_rates.sum()
        return Steps(
            slopes=np.ascontiguousarray(costs.slopes),
            constants=costs.constants,
            durations=costs.durations,
            interruptions=total / (total + problem.service_rates) * problem.preemptive,
            switch_costs=(changeovers.costs + costs.setup_constants).flatten(),
            switch_times=changeovers.times.flatten(),
            switch_laws=self._switch_laws.flatten(),
            joined=self.brief,
            positions=np.array(self.positions, np.int64),
            preemptive=bool(problem.preemptive),
            timed=changeovers.timed,
            period=self._period(),
        )
