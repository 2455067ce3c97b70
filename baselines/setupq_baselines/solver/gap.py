"""A policy's gap to the optimum, as the sum of the regrets of its decisions.

The regret of a decision is Q − min Q. In the long run, a policy's cost exceeds the optimum by exactly its regrets for
each unit of time (the performance difference lemma). A good decision adds 0 to that sum, however the jobs happen to
fall, so the sum has almost none of the noise of the cost itself.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.regrets import solve_covering
from setupq_baselines.solver.solution import Solution, has_values, solve
from setupq_baselines.solver.tally import Losses, Tally
from setupq_env import IDLE, SWITCH, Estimate, Evaluation, Problem, SetupqError, evaluate, load_problem
from setupq_env.arguments import finite_number
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import Status, gap_to
from setupq_env.evaluation.evaluator import Simulation
from setupq_env.files.loading import ProblemSource
from setupq_env.messages import printable
from setupq_env.model.problem import without_names

_GROWTHS = 2  # times that the solved region may be enlarged for one policy
_MOST_KEPT_STATES = 2_000_000
_latest: dict[tuple[Problem, Budget], Solution] = {}  # the last one made, so that the next policy need not wait for it


@dataclass(frozen=True)
class Regret:
    """How far a policy is from the optimum, and where it loses. Print it for a summary.

    - `gap`, `ci`: `cost / optimum − 1`, and the half-width of its 99% interval, which includes the solver's error. Both
      are None unless `status` is "ok".
    - `status`, `reason`: as for `Evaluation`. `reason` also says if the policy went beyond the solved states.
    - `method`: "regret", or "simulation" if so much lay beyond them that the gap comes from the plain cost.
    - `losses`: the decisions that lose most, the worst first.
    - `evaluation`: the plain averages on the same jobs.
    - `solution`: the one that was used. Pass it on to measure another policy on this problem.
    """

    gap: float | None
    ci: float | None
    status: Status
    reason: str
    method: Literal["regret", "simulation"]
    losses: Losses = field(repr=False, compare=False)
    evaluation: Evaluation = field(repr=False)
    solution: Solution = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The first five fields, ready for JSON."""
        return {"gap": self.gap, "ci": self.ci, "status": self.status, "reason": self.reason, "method": self.method}

    def __str__(self) -> str:
        if self.gap is None or self.ci is None:
            return f"No gap, since the policy is {self.status}: {self.reason}."
        lines = [f"{self.gap:.3%} ± {self.ci:.3%} above the optimum" + (f" ({self.reason})" if self.reason else "")]
        names = [printable(name) for name in self.solution.problem.names]
        for lengths, position, action, best, share in zip(*(column[:5] for column in self.losses), strict=True):
            taken, better = (_in_words(each, position, lengths[position] > 0, names) for each in (action, best))
            state = f"at {names[position]} with lengths {lengths.tolist()}"
            lines.append(f"{share:6.1%} of the gap: {state}, it chose to {taken}; the best is to {better}")
        return "\n".join(lines)


def _in_words(action: int, position: int, busy: bool, names: list[str]) -> str:
    if action >= SWITCH and action - SWITCH != position:
        return f"switch to {names[action - SWITCH]}"
    return "serve" if busy and action != IDLE else "idle"


def fine_tolerance(problem: Problem) -> float:
    """The tolerance for a solve whose error will be part of a gap's interval. With few queues, digits come cheap."""
    return 2e-5 if problem.n_queues <= 3 else 1e-4


def _starting_solution(problem: Problem, given: Solution | None, budget: Budget, threads: int | None) -> Solution:
    if given is not None and (
        not isinstance(given, Solution) or without_names(given.problem) != without_names(problem)
    ):
        raise SetupqError("solution must be what solve gave for this problem. Solve this one, or leave it out.")
    solution = given if given is not None and has_values(given) else _latest.get((problem, budget))
    solution = solution or solve(problem, **asdict(budget), threads=threads)
    if not (math.isfinite(solution.cost) and has_values(solution)):
        raise SetupqError(f"Regrets need the optimum, which the solver did not find: {solution.reason}")
    return solution


def measure_regret(
    problem: Problem,
    policy: Policy,
    jobs: int | None,
    seed: int,
    solution: Solution,
    budget: Budget | None,
    *,
    precision: float = 0.02,
    cost_precision: float | None = None,
    max_jobs: int | None = None,
    lead_times: bool = False,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Regret:
    """`regret`, for a solution in hand. Its region is enlarged only if there is a `budget` for that.

    With a `cost_precision`, the simulation also goes on until the plain cost is that precise.
    """
    growths = _GROWTHS if budget else 0
    while True:
        tally = Tally(solution, precision, may_grow=growths > 0)
        options: dict[str, Any] = {"max_jobs": max_jobs, "lead_times": lead_times}
        simulation = Simulation(problem, policy, jobs, seed, precision=cost_precision, observer=tally, **options)
        evaluation = simulation.run(threads, progress)
        if not (budget and growths and evaluation.status == "ok" and tally.needs_larger_region):
            break
        growths -= 1
        larger = solve_covering(problem, tally.states_beyond(), budget, threads=threads)
        as_precise = larger.converged or larger.error <= 2 * solution.error
        if as_precise and has_values(larger) and larger.states > solution.states:
            solution = larger
        else:
            growths = 0

    result = Regret(None, None, evaluation.status, evaluation.reason, "regret", tally.losses(), evaluation, solution)
    if evaluation.cost is None or evaluation.ci is None:
        return result
    gap, ci = tally.gap()
    if not tally.needs_larger_region:
        return replace(result, gap=gap, ci=ci)

    beyond = f"{tally.share_beyond:.2%} of its decisions lay beyond the solved states"
    if jobs is None and cost_precision is None:
        evaluation = evaluate(problem, policy, None, seed, threads=threads, **options)
    if evaluation.cost is not None and evaluation.ci is not None:
        plain = gap_to(Estimate(evaluation.cost, evaluation.ci), Estimate(solution.cost, solution.error))
        if plain.ci < ci:
            reason = evaluation.reason or f"{beyond}, so this is the gap of its simulated cost"
            return replace(
                result, gap=plain.value, ci=plain.ci, reason=reason, method="simulation", evaluation=evaluation
            )
    return replace(result, gap=gap, ci=ci, reason=result.reason or f"{beyond}, and the interval allows for them")


def regret(
    problem: ProblemSource,
    policy: Policy,
    jobs: int | None = None,
    seed: int = 0,
    *,
    solution: Solution | None = None,
    precision: float = 0.02,
    max_jobs: int | None = None,
    max_seconds: float | None = 60,
    max_memory: float | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Regret:
    """Measure a policy's gap to the optimum by the regrets of its decisions, which is far less noisy than its cost.

    - `policy`, `jobs`, `seed`, `max_jobs`, `threads`, `progress`: as for `evaluate`.
    - `solution`: from `solve`. By default the problem is solved here, and the solution is kept for the next call.
    - `precision`: unless `jobs` is given, go on until the noise is within this share of the gap, or is 0.005%.
    - `max_seconds`, `max_memory`: for each solve. If the policy goes beyond the solved states, the problem is solved
      again on more of them. If they do not fit, the result says so.
    """
    problem = load_problem(problem)
    precision = finite_number("precision", precision, positive=True)
    budget = Budget(fine_tolerance(problem), max_seconds, max_memory)
    start = _starting_solution(problem, solution, budget, threads)
    options: dict[str, Any] = {"precision": precision, "max_jobs": max_jobs, "threads": threads, "progress": progress}
    result = measure_regret(problem, policy, jobs, seed, start, budget, **options)
    if solution is None and result.solution.states <= _MOST_KEPT_STATES:
        _latest.clear()
        _latest[problem, budget] = result.solution
    return result
