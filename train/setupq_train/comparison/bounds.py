"""Where there is no optimum, the lower bound says how much at most is left to win."""

from dataclasses import asdict

from setupq_baselines import LowerBound, ProblemTooLargeError, Solution, lower_bound, solve
from setupq_baselines.solver.budget import Budget
from setupq_env import Problem
from setupq_train.output.progress import Progress, solver_progress
from setupq_train.output.text import no_less_than

_SECONDS = 30.0  # the default of `lower_bound`


def find_bound(problem: Problem, progress: Progress, solver_seconds: float | None = None) -> LowerBound:
    """The bound gets half of the solver's time budget, and no less than its own default."""
    progress("Proving a lower bound", None, "")
    return lower_bound(problem, max_seconds=max(_SECONDS, (solver_seconds or 0) / 2))


def solve_or_bound(problem: Problem, budget: Budget, progress: Progress) -> Solution:
    """Solve the problem. If it is too large, add a lower bound on its cost to the refusal."""
    try:
        return solve(problem, **asdict(budget), progress=solver_progress(budget, progress))
    except ProblemTooLargeError as refusal:
        bound = find_bound(problem, progress)
        words = f"{refusal} {no_less_than(bound.cost, problem.time_unit)}, by a proven lower bound. {bound.note}"
        raise ProblemTooLargeError(words.rstrip()) from None
