"""A problem as the figures that the sweeps need."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.arrivals import Law, arrivals_during
from setupq_env import Problem
from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.model.changeovers import setup_law
from setupq_env.model.fluid import fluid_hessian, step_costs
from setupq_env.model.paths import detours
from setupq_env.model.routes import PROHIBITIVE, routes
from setupq_env.model.scales import round_arrivals

Reals = NDArray[np.floating]  # in either precision
_ROUGH_ERROR = 0.02  # The rough laws move the cost by at most this share of it.
_BRIEF = 0.1  # A set-up is brief if it takes less than this share of the time between arrivals.


class Laws(NamedTuple):
    """Laws of arrivals, end to end: those in each queue's service, unless preemptive, then in each set-up time.

    Law m has its series from row `starts[2m]`, and then its head, last term first, from row `starts[2m + 1]`.
    """

    weights: Reals
    ratios: Reals
    starts: NDArray[np.uint32]
    plain: bool  # whether every service is a single series, which the sweeps handle more quickly


def _end_to_end(laws: list[Law], n: int, dtype: type = np.float32) -> Laws:
    weights = []
    ratios = []
    for law in laws:
        weights += [law.weights * (1 - law.ratios), law.head[::-1]]
        ratios += [law.ratios, 0 * law.head]
    starts = np.cumsum([0, *map(len, weights)], dtype=np.uint32)
    plain = bool(laws) and int(starts[2 * n]) == n
    return Laws(np.concatenate([[], *weights], dtype=dtype), np.concatenate([[], *ratios], dtype=dtype), starts, plain)


class Steps(NamedTuple):
    """What each step costs and how long it takes. The steps are the rows of `StepCosts`."""

    slopes: Floats  # [step, queue]: what a job in that queue adds to the step's cost
    constants: Floats  # [step]
    durations: Floats  # [step]
    interruptions: Floats  # [position]: the chance that an arrival ends a step of service; 0 unless preemptive
    switch_costs: Floats  # [from × N + to]: all that does not depend on the lengths; infinite if it is left out
    switch_times: Floats  # [from × N + to]
    switch_laws: Ints  # [from × N + to]; −1 if it takes no time
    joined: Bools  # [from × N + to]: whether the switch is one action with the service after it; see `_brief_setups`
    positions: Ints  # [law]: where the machine is meanwhile
    preemptive: bool
    timed: bool
    period: int  # The laws of set-up times are applied once in this many sweeps.


def _brief_setups(costs: Floats, times: Floats, rate: float) -> Bools:
    """The set-ups, as `[from, to]`, that are so short that a loop of them lets almost no time pass.

    Values that are too low would then rise by almost nothing in a sweep. If each is joined to the service that
    follows it, there is no such loop. The first hop of a detour must stay a step of its own.
    """
    brief = (times > 0) & (times * rate < _BRIEF)
    brief &= brief.any(axis=1)  # A set-up is in no such loop unless a brief one leads on from its target.
    return brief & ~detours(times) & ~detours(costs)


def switches_left_out(problem: Problem, most_arrivals: float = PROHIBITIVE) -> Bools:
    """The switches that the model lacks: those marked never, and closed ones that take far longer than any step.

    Any other closed switch keeps its true figures, so the optimum is right even if such a switch does pay somewhere.
    """
    changeovers = problem.changeovers
    used = problem.arrival_rates > 0
    longest = max(most_arrivals / problem.arrival_rates.sum(), PROHIBITIVE / problem.service_rates[used].min())
    return changeovers.never | (routes(problem).closed & (changeovers.times > longest))


class Model:
    """`laws` count the arrivals in a step.

    `rough_laws` have the same means, fewer terms and single precision. They are used wherever no proven bound depends
    on them. Under them, `exposures` give the chance that a job arrives to find the state after each earlier arrival.
    """

    def __init__(self, problem: Problem, tolerance: float, left_out: Bools | None = None) -> None:
        self.problem = problem
        self.left_out = switches_left_out(problem) if left_out is None else left_out
        self.costs = step_costs(problem)
        self.hessian = fluid_hessian(problem)
        n = problem.n_queues
        rates = problem.arrival_rates
        self.total_rate = float(rates.sum())
        changeovers = problem.changeovers
        self._switch_times = np.where(self.left_out, 0.0, changeovers.times)
        open_costs, open_times = np.where(self.left_out, np.inf, [changeovers.costs, changeovers.times])
        self.brief = _brief_setups(open_costs, open_times, self.total_rate).flatten()

        # Scales come from the problem without its prohibitive figures.
        usual = routes(problem).ordinary.changeovers
        self.dearest_switch = float(usual.costs.max())
        self.longest_step = float(max(self.costs.durations[:-1].max(), usual.times.max()))

        # One job too many or too few costs about the gain times this: a gap between arrivals, and the delay to others.
        gaps = np.divide(1, rates, out=np.zeros(n), where=rates > 0)
        self.job_weights = gaps + 1 / (problem.service_rates * (1 - problem.load))
        sensitivity = float(rates @ self.job_weights)

        times = [] if problem.preemptive else list(problem.service_laws)
        self.positions = list(range(len(times)))
        self._switch_laws = np.full((n, n), -1)
        for j, means in enumerate(self._switch_times.T):
            for mean in np.unique(means[means > 0]):
                self._switch_laws[means == mean, j] = len(times)
                times.append(setup_law(mean, changeovers.time_scvs[j]))
                self.positions.append(j)

        allowed = (tolerance / (100 * sensitivity), _ROUGH_ERROR / sensitivity)
        fits = {time: arrivals_during(time, self.total_rate, *allowed) for time in set(times)}
        self.laws = _end_to_end([fits[time].exact for time in times], n, np.float64)
        self.rough_laws = _end_to_end([fits[time].rough for time in times], n)
        self.exposures = _end_to_end([fits[time].rough.survival() for time in times], n)
        errors = np.array([fits[time].error for time in times])
        self.law_error = sensitivity * float(errors[:n].max(initial=0) + errors[n:].max(initial=0))

    def sweep_terms(self, period: int) -> float:
        """A sweep's work for each state, if it applies the laws of set-up times once in this many sweeps."""
        n = self.problem.n_queues
        service_terms = 0 if self.problem.preemptive else int(self.rough_laws.starts[2 * n])
        setup_terms = len(self.rough_laws.weights) - service_terms
        return 4 * n + service_terms + setup_terms / period  # The rest costs about four terms for each queue.

    def _period(self) -> int:
        """Set-up times have long laws and are few among the steps, so those laws need not be applied in every sweep."""
        if not self._switch_times.any():
            return 1
        n = self.problem.n_queues
        setup_share = n / (n + round_arrivals(self.problem).sum())  # of all the steps
        return min((1, 2, 4, 8), key=lambda period: self.sweep_terms(period) * (1 + setup_share * (period - 1)))

    def loss_penalties(self, lengths: NDArray[np.int32], loss_rates: Floats, cost: Floats | float) -> Floats:
        """What a lost job must pay, beyond its fluid cost, so that no state on the edge is cheaper than `cost`.

        Otherwise a policy could gain by staying there: by giving up on a queue, or by keeping one so long that the
        others have no room. Both arrays are indexed [state on the edge, queue].
        """
        fluid = np.einsum("ij,ij->i", np.einsum("ik,kj->ij", lengths, self.hessian), loss_rates)
        shortfall = cost - np.einsum("ik,k->i", lengths, self.problem.holding_costs) - fluid
        penalties = np.zeros(self.problem.n_queues)
        losing = np.count_nonzero(loss_rates, axis=1)
        # States where one queue loses jobs come first, since their penalties may cover the states where several do.
        for count in np.unique(losing):
            rates = loss_rates[losing == count]
            unpaid = (shortfall[losing == count] - np.einsum("ik,k->i", rates, penalties)) / rates.sum(axis=1)
            penalties += np.max(unpaid[:, None] * (rates > 0), axis=0, initial=0.0)
        return penalties

    def steps(self, charges: Floats, joined: bool = False) -> Steps:
        """Adding `charges @ x` to Φ changes no stable policy's cost, but a lost job is never paid back."""
        constants = self.costs.constants + self.costs.drifts @ charges
        return self._without_charges._replace(constants=constants, joined=self.brief & joined)

    @cached_property
    def _without_charges(self) -> Steps:
        problem = self.problem
        switch_costs = np.where(self.left_out, np.inf, problem.changeovers.costs + self.costs.setup_constants)
        return Steps(
            slopes=np.ascontiguousarray(self.costs.slopes),
            constants=self.costs.constants,
            durations=self.costs.durations,
            interruptions=self.total_rate / (self.total_rate + problem.service_rates) * problem.preemptive,
            switch_costs=switch_costs.flatten(),
            switch_times=self._switch_times.flatten(),
            switch_laws=self._switch_laws.flatten(),
            joined=self.brief,
            positions=np.array(self.positions, np.int64),
            preemptive=bool(problem.preemptive),
            timed=bool(self._switch_times.any()),
            period=self._period(),
        )
