"""The problem as a semi-Markov decision process on a box of queue lengths, in plain sparse arrays.

This module is written to be read. It shares no code with the fast solver, which is tested against it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from setupq_baselines.solver.budget import DEFAULT_MEMORY, ProblemTooLargeError
from setupq_env import IDLE, SERVE, SWITCH, Problem, SetupqError, load_problem
from setupq_env.arguments import finite_number, whole_number
from setupq_env.arrays import Floats, Ints, Singles
from setupq_env.files.loading import ProblemSource
from setupq_env.model.distributions import Distribution
from setupq_env.model.features import Feature, require_handled
from setupq_env.model.fluid import fluid_hessian
from setupq_env.model.routes import ordinary
from setupq_env.resources import free_memory
from setupq_env.simulator.spaces import observations_of
from setupq_env.simulator.system import switch_targets

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_HANDLED = {
    Feature.GENERAL_SERVICE,
    Feature.PREEMPTION,
    Feature.SETUP_TIMES,
    Feature.RANDOM_SETUP_TIMES,
    Feature.FROM_TO,
    Feature.NEVER,
    Feature.BREAKDOWNS,
}
_NEGLIGIBLE = 1e-13  # An outcome of a step that is less likely than this is left out.
_BYTES_PER_ENTRY = 24  # A probability and its column take 12, and they are copied once while a matrix is built.


@dataclass(frozen=True)
class MDP:
    """A semi-Markov decision process with the env's actions. Get one from `as_mdp`.

    - `observations[s]`: the env's observation in state s. State 0 is the empty system, set up for the first queue.
    - `transitions[a]`: a `scipy.sparse.csr_array` whose row s is the distribution of the state after action a.
    - `costs[s, a]`: the expected cost of the step, with the price of any jobs that it loses at the edge.
    - `durations[s, a]`: the expected time that the step takes.
    """

    observations: Singles
    transitions: "tuple[csr_array, ...]"
    costs: Floats
    durations: Floats


class _Step(NamedTuple):
    """One kind of step, such as serving the second queue. Each field has a row for each setting of the lengths."""

    moves: "csr_array"  # to the lengths after the step
    costs: Floats
    durations: Floats


def _visit_prices(problem: Problem, caps: Ints) -> Floats:
    """For each queue, a generous price for one job's share of a special visit to it, made in the best batch that fits.

    The visit costs a round trip of set-ups, and the jobs of the other queues pile up while the machine is away.
    """
    changeovers = ordinary(problem).changeovers
    trip_costs = (changeovers.costs + changeovers.costs.T).max(axis=0)
    trip_times = (changeovers.times + changeovers.times.T).max(axis=0)
    inflows = problem.holding_costs * problem.arrival_rates
    prices = np.zeros(problem.n_queues)
    for k in np.flatnonzero(caps):
        batches = np.arange(1, caps[k] + 1)
        time_away = trip_times[k] + batches / problem.service_rates[k]
        waiting = (inflows.sum() - inflows[k]) * time_away**2 / (1 - problem.load)
        prices[k] = 2 * np.min((trip_costs[k] + waiting) / batches)
    return prices


class _Box:
    """Every setting of the queue lengths up to `caps`, and the steps between them. An arrival beyond a cap is lost."""

    def __init__(self, problem: Problem, caps: Ints) -> None:
        from scipy import sparse

        self.problem = problem
        self.caps = caps
        self.lengths = np.indices((caps + 1).tolist()).reshape(problem.n_queues, -1).T
        self.size = len(self.lengths)
        self.stay = sparse.eye_array(self.size, format="csr")
        self.add_job = [self._move_to(self.lengths + job) for job in np.eye(problem.n_queues, dtype=int)]
        self.remove_job = [self._move_to(self.lengths - job) for job in np.eye(problem.n_queues, dtype=int)]
        self.total_rate = problem.arrival_rates.sum()
        self.shares = problem.arrival_rates / self.total_rate
        self.one_arrival: csr_array = sum(share * add for share, add in zip(self.shares, self.add_job, strict=True))
        self.hessian = fluid_hessian(problem)
        self.prices = _visit_prices(problem, caps)

    def _move_to(self, lengths: Ints) -> "csr_array":
        """The matrix that takes each state to these lengths, or as near as the box allows."""
        return self.stay[np.ravel_multi_index(tuple(lengths.T), self.caps + 1, mode="clip")]

    def _worth(self, lengths: Floats | Ints) -> Floats:
        """What these jobs will cost to clear: the fluid cost of draining them, and their share of the visits."""
        return 0.5 * ((lengths @ self.hessian) * lengths).sum(axis=1) + lengths @ self.prices

    def _step(self, moves: "csr_array", holding: Floats, duration: float, drift: Floats, covariance: Floats) -> _Step:
        """Add the price of lost jobs, which is the worth that the edge takes away.

        `drift` and `covariance` describe the change in the lengths if there were no edge.
        """
        worth_without_edge = self._worth(self.lengths + drift) + 0.5 * (self.hessian * covariance).sum()
        worth_with_edge = moves @ self._worth(self.lengths)
        return _Step(moves, holding + worth_without_edge - worth_with_edge, np.full(self.size, duration))

    def arrivals_during(self, time: Distribution) -> Floats:
        """The distribution of the lengths at the end of this time, if the system is empty at its start."""
        most_arrivals = 200 + 20 * self.caps.sum()
        more_than = time.arrivals(self.total_rate)(np.arange(float(most_arrivals)))
        more_than = more_than[more_than > _NEGLIGIBLE]
        chances = -np.diff(more_than, prepend=1.0, append=0.0)  # of 0, 1, 2, ... arrivals in all

        one_more = self.one_arrival.T
        after_count = np.zeros(self.size)
        after_count[0] = 1.0
        distribution = np.zeros(self.size)
        for chance in chances:
            distribution += chance * after_count
            after_count = one_more @ after_count
        distribution[distribution < _NEGLIGIBLE] = 0.0
        return distribution / distribution.sum()

    def entries(self, arrivals: Floats) -> float:
        """About how many transitions these arrivals make: each outcome counts once for every state with room for it."""
        room = self.caps + 1.0 - self.lengths[arrivals > 0]
        return float(room.prod(axis=1).sum())

    def timed_step(self, time: Distribution, arrivals: Floats, served: int | None = None) -> _Step:
        """A set-up, or the service of one job from the queue `served`. That job's place is free for an arrival."""
        from scipy import sparse

        # The row of a state is the row of the state with one job less, with that job added to each outcome.
        moves = sparse.csr_array(arrivals[None, :])
        for k in reversed(range(self.problem.n_queues)):
            blocks = [moves]
            for _ in range(self.caps[k]):
                blocks.append(blocks[-1] @ self.add_job[k])
            moves = sparse.vstack(blocks, format="csr")

        rates = self.problem.arrival_rates
        drift = rates * time.mean
        covariance = np.diag(drift) + np.outer(rates, rates) * time.scv * time.mean**2
        if served is not None:
            moves = self.remove_job[served] @ moves
            drift[served] -= 1
        holding = (self.lengths * time.mean + rates * time.second_moment / 2) @ self.problem.holding_costs
        return self._step(moves, holding, time.mean, drift, covariance)

    def step_to_next_event(self, served: int | None = None) -> _Step:
        """Idling until the next arrival, or preemptive service, which an arrival or a departure ends."""
        rates = self.problem.arrival_rates
        jumps = np.eye(self.problem.n_queues)
        flows = self.total_rate * self.one_arrival
        if served is not None:
            service_rate = self.problem.service_rates[served]
            rates = np.append(rates, service_rate)
            jumps = np.vstack([jumps, -jumps[served]])
            flows = flows + service_rate * self.remove_job[served]

        duration = 1 / rates.sum()
        chances = rates * duration
        drift = chances @ jumps
        covariance = (jumps.T * chances) @ jumps - np.outer(drift, drift)
        holding = duration * self.lengths @ self.problem.holding_costs
        return self._step(flows * duration, holding, duration, drift, covariance)

    def serve_or_idle(self, queue: int, serving: _Step, idling: _Step) -> _Step:
        """Serving an empty queue is idling, as in the env."""
        from scipy import sparse

        busy = self.lengths[:, queue] > 0
        rows = np.arange(self.size) + np.where(busy, 0, self.size)
        moves = sparse.vstack([serving.moves, idling.moves], format="csr")[rows]
        costs = np.where(busy, serving.costs, idling.costs)
        return _Step(moves, costs, np.where(busy, serving.durations, idling.durations))


def _read_caps(problem: Problem, max_lengths: int | Sequence[int]) -> list[int]:
    n = problem.n_queues
    given = np.asarray(max_lengths, dtype=object)
    if given.shape not in ((), (n,)):
        raise SetupqError(f"max_lengths must be one whole number, or one for each of the {n} queues.")
    return [whole_number("max_lengths", cap, 1) for cap in np.broadcast_to(given, n)]


def _check_size(states: int, entries: float, memory: float) -> None:
    if entries > memory / _BYTES_PER_ENTRY:
        count = f"{states:,}" if states < 10**12 else f"about 10^{math.log10(states):.0f}"
        raise ProblemTooLargeError(
            f"With these max_lengths the process has {count} states, and its transitions would not fit in "
            f"{memory / 1e9:.2g} GB. Give smaller max_lengths, which may differ from queue to queue, or more "
            "max_memory. For the optimum and its values, solve needs far less memory."
        )


def _assemble(box: _Box, actions: list[list[tuple[_Step, int, float]]]) -> MDP:
    """`actions[action][position]` is a step, the position after it, and the set-up cost that it pays."""
    from scipy import sparse

    n = box.problem.n_queues
    transitions = []
    costs = []
    durations = []
    for by_position in actions:
        blocks = []
        for step, end, _ in by_position:
            columns = step.moves.indices + end * box.size
            blocks.append(sparse.csr_array((step.moves.data, columns, step.moves.indptr), (box.size, n * box.size)))
        transitions.append(sparse.vstack(blocks, format="csr"))
        costs.append(np.concatenate([step.costs + setup_cost for step, _, setup_cost in by_position]))
        durations.append(np.concatenate([step.durations for step, _, _ in by_position]))
    observations = np.concatenate([observations_of(box.lengths, position) for position in range(n)])
    return MDP(observations, tuple(transitions), np.column_stack(costs), np.column_stack(durations))


def as_mdp(problem: ProblemSource, max_lengths: int | Sequence[int] = 20, *, max_memory: float | None = None) -> MDP:
    """The problem as sparse arrays, for textbook algorithms. The states are ordered by position, then by lengths.

    - `max_lengths`: the most jobs in a queue, as one number or one for each queue. A job that finds its queue full is
      lost, at a price that makes it cheaper to serve the queue than to give up on it.
    - `max_memory` (bytes; by default 7 GB, or less if less is free): a larger process raises `ProblemTooLargeError`.
    """
    problem = load_problem(problem)
    require_handled(problem, "as_mdp", _HANDLED)
    n = problem.n_queues
    caps = _read_caps(problem, max_lengths)
    allowed = DEFAULT_MEMORY if max_memory is None else finite_number("max_memory", max_memory, positive=True)
    memory = min(allowed, free_memory())
    states = n * math.prod(cap + 1 for cap in caps)
    least_entries = states * (SWITCH + n) * (n + 2)
    _check_size(states, least_entries, memory)
    box = _Box(problem, np.array(caps))

    # Asked for a switch that is marked never, the env takes the first hop of the way round.
    changeovers = problem.changeovers
    targets = switch_targets(problem)
    setup_laws = {
        (i, j): changeovers.time_law(i, j) for i in range(n) for j in targets[i] if changeovers.times[i, j] > 0
    }
    service_laws = [] if problem.preemptive else list(problem.service_laws)
    uses = list(service_laws)  # This lists a law once for each position and action that needs it.
    for i in range(0 if problem.preemptive else n):
        uses += [setup_laws.get((i, j), service_laws[j]) for j in targets[i]]
    arrivals = {}
    entries = float(least_entries)
    for law in set(uses):
        arrivals[law] = box.arrivals_during(law)
        entries += uses.count(law) * box.entries(arrivals[law])
        _check_size(states, entries, memory)

    idling = box.step_to_next_event()
    working = []
    for j in range(n):
        if problem.preemptive:
            serving = box.step_to_next_event(served=j)
        else:
            serving = box.timed_step(service_laws[j], arrivals[service_laws[j]], served=j)
        working.append(box.serve_or_idle(j, serving, idling))
    setups = {law: box.timed_step(law, arrivals[law]) for law in set(setup_laws.values())}

    actions: list[list[tuple[_Step, int, float]]] = [[] for _ in range(SWITCH + n)]
    for i in range(n):
        actions[SERVE].append((working[i], i, 0.0))
        actions[IDLE].append((idling, i, 0.0))
        for asked, j in enumerate(targets[i]):
            # A switch that takes no time goes straight on to work at its target.
            step = setups[setup_laws[i, j]] if (i, j) in setup_laws else working[j]
            actions[SWITCH + asked].append((step, int(j), changeovers.costs[i, j]))
    return _assemble(box, actions)
