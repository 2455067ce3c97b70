"""What a policy costs on one of a track's problems."""

from functools import lru_cache
from typing import TypedDict

from setupq_baselines import PaperHeuristic, Solution, regret, solve
from setupq_baselines.solver.gap import measure_regret
from setupq_env import Evaluation, Problem, evaluate
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.evaluator import Simulation
from setupq_train.benchmarking.remembering import remembering
from setupq_train.benchmarking.tracks import Track
from setupq_train.output.files import Json

FIRST_SCORING_SEED = 1_000_000  # far from any seed used in training
UNSOLVED_JOBS = 1_000_000  # at least, where there are no regrets to take the noise away
_MANY_RUNS = 256  # a network is asked about all the runs at once, so many short ones are quickest
_SOLVER_MEMORY = 1e9  # bytes for each worker. It limits the solved region in place of a time, so that scores repeat.
_TOLERANCE = 1e-3  # of a solve that only supplies regrets
_CURVE_SHARE = 8  # a point of a learning curve gets one in so many of the jobs
_SECOND_TRY = 8  # a policy that is undetermined gets so many times the jobs


class Score(TypedDict):
    """`cost` and `ci` are None unless `status` is "ok"."""

    status: str  # "ok", "unstable", "undetermined" or "failed"
    cost: float | None
    ci: float | None
    reason: str


@lru_cache(maxsize=40)
def _solution(problem: Problem) -> Solution:
    return solve(problem, _TOLERANCE, max_seconds=None, max_memory=_SOLVER_MEMORY)


def _simulated(own: Evaluation) -> Score:
    return Score(status=own.status, cost=own.cost, ci=own.ci, reason=own.reason)


def _paired(problem: Problem, policy: Policy, jobs: int, seed: int, heuristic_cost: float) -> Score:
    """The heuristic's known cost, plus the difference from it on the same jobs, in which much noise cancels."""
    own, heuristic = (
        Simulation(problem, each, jobs, seed, precision=None, most_runs=_MANY_RUNS).run()
        for each in (policy, PaperHeuristic(problem))
    )
    if own.status != "ok" or heuristic.status != "ok":
        return _simulated(own)
    difference = own.difference(heuristic)
    return Score(status="ok", cost=heuristic_cost + difference.value, ci=difference.ci, reason=own.reason)


def _measure(track: Track, problem: Problem, reference: Json, policy: Policy, jobs: int, seed: int) -> Score:
    if "heuristic_cost" in reference:
        return _paired(problem, policy, jobs, seed, reference["heuristic_cost"])
    if reference["kind"] != "optimum":
        return _simulated(evaluate(problem, policy, jobs, seed))
    if track.name == "shaped":  # it solves again on more states if the policy leaves them, which can take minutes
        result = regret(problem, policy, jobs, seed, max_seconds=None, max_memory=_SOLVER_MEMORY)
    else:
        result = measure_regret(problem, policy, jobs, seed, _solution(problem), budget=None)
    if result.gap is None or result.ci is None:
        return Score(status=result.status, cost=None, ci=None, reason=result.reason)
    optimum = reference["cost"]  # in the problem's own units, even if this one is disguised
    return Score(status="ok", cost=optimum * (1 + result.gap), ci=optimum * result.ci, reason=result.reason)


def score(track: Track, problem: Problem, reference: Json, policy: Policy, seed: int, final: bool = True) -> Score:
    """Where there is an optimum, the cost is that plus the policy's regrets, which have little of the jobs' noise."""
    jobs = track.jobs if reference["kind"] == "optimum" else max(track.jobs, UNSOLVED_JOBS)
    policy = remembering(policy, problem)
    seed += FIRST_SCORING_SEED
    if not final:
        return _measure(track, problem, reference, policy, jobs // _CURVE_SHARE, seed)
    result = _measure(track, problem, reference, policy, jobs, seed)
    if result["status"] == "undetermined" and track.name != "shaped":
        return _measure(track, problem, reference, policy, jobs * _SECOND_TRY, seed)
    return result
