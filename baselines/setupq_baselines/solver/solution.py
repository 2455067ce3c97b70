"""The optimum of a problem, and the exact cost of any policy."""

import math
import os
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from setupq_baselines.rules.heuristic import PaperHeuristic
from setupq_baselines.solver.budget import Budget, ProblemTooLargeError
from setupq_baselines.solver.description import describe
from setupq_baselines.solver.expansion import Expansion, FixedPolicy, Outcome, Progress
from setupq_baselines.solver.model import switches_left_out
from setupq_baselines.solver.policy import OptimalPolicy, obeying_theorems
from setupq_baselines.solver.region import Region
from setupq_baselines.solver.solution_file import read_solution, write_solution
from setupq_baselines.solver.values import ValueTable
from setupq_env import IDLE, SERVE, SWITCH, Problem, SetupqError, evaluate, load_problem
from setupq_env.arrays import Bools, Bytes, Floats
from setupq_env.evaluation.adapters import Policy, actions_in, keeps_state
from setupq_env.files.loading import ProblemSource
from setupq_env.messages import quoted
from setupq_env.simulator.spaces import read_observations
from setupq_env.simulator.system import switch_targets

_BATCH = 2**15  # A policy is asked about this many states at once.
_WORTHLESS = 1.0  # An estimate is withheld if its bounds are further apart than this multiple of it.
_MOST_ARRIVALS = 300  # A given policy may make a closed switch if no more jobs than this arrive during it.


@dataclass(frozen=True, kw_only=True)
class ExactCost:
    """A long-run average cost with no simulation noise.

    - `cost`: the best estimate, for each unit of time. It is NaN if a solve failed before it had one worth giving.
    - `lower`, `upper`: the proven bounds for the truncated model, widened on each side by `truncation_error`.
    - `truncation_error`: an estimate of how far the truncated model is from the true one.
    - `converged`: whether `upper - lower` is within the tolerance. If not, `reason` says why.
    - `states`: the settings of the queue lengths that were solved, each for every position of the server.
    """

    cost: float
    lower: float
    upper: float
    truncation_error: float
    converged: bool
    states: int
    reason: str = ""

    @property
    def error(self) -> float:
        """How far the true cost can be from `cost`."""
        if not math.isfinite(self.cost):
            return math.inf
        return max(self.upper - self.cost, self.cost - self.lower)

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON. One that is not finite becomes None."""
        fields = {name: getattr(self, name) for name in ExactCost.__dataclass_fields__}
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in fields.items()
        }


@dataclass(frozen=True, kw_only=True)
class Optimum(ExactCost):
    """The least cost of any policy.

    - `problem`: the problem that was solved.
    - `stored`: whether it was computed earlier and shipped with setupq.
    """

    problem: Problem = field(repr=False)
    stored: bool = False

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"stored": self.stored}


@dataclass(frozen=True, kw_only=True)
class Solution(Optimum):
    """The optimum, and a policy that attains it.

    - `policy`: that policy, for every state. It has `predict`, like the rules. If `cost` is NaN, it is the heuristic.
    """

    policy: OptimalPolicy = field(repr=False, compare=False)
    _table: ValueTable | None = field(default=None, repr=False, compare=False)

    def values(self, observations: ArrayLike) -> Floats:
        """The relative value of one observation of the plain env, or of each in a batch, in money.

        It is how much more it costs, over all time, to start there than with the system empty at the first queue.
        It is NaN beyond the solved states, and least accurate at their edge.
        """
        table = table_of(self)
        found = table.look_up(table.values, *read_observations(observations, self.problem.n_queues))
        return found.reshape(np.shape(observations)[:-1])[()]

    def regrets(self, observations: ArrayLike) -> Floats:
        """Q − min Q, as `[..., action]`: what it costs, in money, to take each action once and then act optimally.

        The actions are the env's, masked or not. It is NaN beyond the solved states.
        """
        table = table_of(self)
        found = table.look_up(table.regrets, *read_observations(observations, self.problem.n_queues))
        return found.reshape(*np.shape(observations)[:-1], SWITCH + self.problem.n_queues)

    def describe(self) -> str:
        """The policy in words, with a small map."""
        if math.isnan(self.cost):
            return f"The solver found no policy, since {self.reason}. The paper's heuristic stands in for it."
        return describe(self.policy)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `load_solution` opens."""
        write_solution(path, ExactCost.to_dict(self), self.policy, self._table)


def has_values(solution: Solution) -> bool:
    return solution._table is not None


def table_of(solution: Solution) -> ValueTable:
    if solution._table is None:
        raise SetupqError(
            "This solution has no values or regrets, since its file is of format 1, which did not keep them. "
            "Solve the problem again with solve(solution.problem)."
        )
    return solution._table


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Open what `Solution.save` wrote. The file holds only JSON and arrays, so opening it runs no code."""
    fields, policy, table = read_solution(path)
    return Solution(**fields, problem=policy.problem, policy=policy, _table=table)


def _fields(outcome: Outcome) -> dict[str, Any]:
    return {
        "cost": float(outcome.bounds.estimate),
        "lower": float(outcome.lower),
        "upper": float(outcome.upper),
        "truncation_error": float(outcome.truncation_error),
        "converged": not outcome.reason,
        "states": outcome.region.size,
        "reason": outcome.reason,
    }


def _without_an_answer(problem: Problem, outcome: Outcome) -> Solution:
    """The bounds alone, for a solve that ended too far from the optimum for its estimate or its actions to be used."""
    n = problem.n_queues
    region = Region(np.ones((1,) * n, np.int64), axis=0)  # This holds only the empty state.
    heuristic = PaperHeuristic(problem)
    actions = np.array([actions_in(heuristic, problem, np.zeros((1, n)), i) for i in range(n)], np.int8).T
    table = ValueTable(region, np.full((1, n), np.nan), np.full((1, n, SWITCH + n), np.nan, np.float32))
    fields = _fields(outcome)
    fields["cost"] = math.nan
    return Solution(**fields, problem=problem, policy=OptimalPolicy(problem, region, actions), _table=table)


def solution_from(problem: Problem, outcome: Outcome) -> Solution:
    if not outcome.error <= _WORTHLESS:
        return _without_an_answer(problem, outcome)
    policy = OptimalPolicy(problem, outcome.region, obeying_theorems(problem, outcome.region, outcome.actions))
    return Solution(**_fields(outcome), problem=problem, policy=policy, _table=outcome.table)


def solve(
    problem: ProblemSource,
    tolerance: float = 1e-3,
    *,
    max_memory: float | None = None,
    max_seconds: float | None = 900,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Compute the least long-run average cost, and a policy that attains it.

    - `tolerance`: the most that `upper - lower` may be, as a share of the cost.
    - `max_memory` (bytes; by default 7 GB, or less if less is free) and `max_seconds`: when either runs out, the
      best result so far comes back with `converged` false. A problem that plainly cannot fit raises
      `ProblemTooLargeError` at once.
    - `threads`: all cores by default.
    - `progress(states, error)`: called now and then, with the relative error so far.
    """
    problem = load_problem(problem)
    outcome = Expansion(problem, Budget(tolerance, max_seconds, max_memory), progress).run(threads)
    return solution_from(problem, outcome)


def _all_actions(problem: Problem, policy: Policy, left_out: Bools, lengths: NDArray[np.int32]) -> Bytes:
    """What the env does with the policy's action, at each position in each state."""
    actions = np.empty(lengths.shape, np.int8)
    for i, targets in enumerate(switch_targets(problem)):
        taken = np.concatenate([[SERVE, IDLE], np.where(targets == i, SERVE, SWITCH + targets)])
        for start in range(0, len(lengths), _BATCH):
            batch = slice(start, start + _BATCH)
            actions[batch, i] = taken[actions_in(policy, problem, lengths[batch], i)]
        for j in np.flatnonzero(left_out[i]):
            if (actions[:, i] == SWITCH + j).any():
                jobs = problem.changeovers.times[i, j] * problem.arrival_rates.sum()
                raise ProblemTooLargeError(
                    f"This policy makes the changeover from {quoted(problem.names[i])} to {quoted(problem.names[j])}, "
                    f"during which about {jobs:,.0f} jobs arrive. That is too many for an exact cost. If the "
                    "changeover is not to be made, mark it never. Otherwise simulate the policy with evaluate."
                )
    return actions


def _refuse_memory(problem: Problem, policy: Policy) -> None:
    if keeps_state(policy, problem):
        raise SetupqError(
            "This policy keeps a state between decisions, as the gated rule does, so it has no exact cost here. "
            "Simulate it with setupq_env.evaluate."
        )


def evaluate_exactly(
    problem: ProblemSource,
    policy: Policy,
    tolerance: float = 1e-3,
    *,
    max_memory: float | None = None,
    max_seconds: float | None = 900,
    threads: int | None = None,
    progress: Progress | None = None,
) -> ExactCost:
    """The cost of a policy whose action depends on the observation alone. The other arguments are `solve`'s.

    The states grow to suit this policy. If it still runs into their edge, `cost` and `upper` are infinite, and `reason`
    says whether the policy is unstable or its cost is only undetermined.
    """
    problem = load_problem(problem)
    _refuse_memory(problem, policy)
    left_out = switches_left_out(problem, _MOST_ARRIVALS)
    fixed = FixedPolicy(
        actions_of=lambda lengths: _all_actions(problem, policy, left_out, lengths),
        left_out=left_out,
        simulated_status=cache(lambda: evaluate(problem, policy, jobs=2_000_000, threads=threads).status),
    )
    outcome = Expansion(problem, Budget(tolerance, max_seconds, max_memory), progress, fixed).run(threads)
    result = ExactCost(**_fields(outcome))
    if result.upper == math.inf:
        return replace(result, cost=math.inf)
    return result if outcome.error <= _WORTHLESS else replace(result, cost=math.nan)
