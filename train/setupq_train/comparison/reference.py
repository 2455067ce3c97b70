"""Finding the optimum that a comparison measures against: stored, solved within a budget, or none."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from setupq_baselines import Optimum, ProblemTooLargeError, Solution, solve, stored_optimum
from setupq_env import Problem, SetupqError
from setupq_env.arguments import finite_number
from setupq_train.output.text import count, number, percent

Progress = Callable[[str, float | None, str], None]  # the stage, the share of it that is done, and a few words more
OptimumChoice = Literal["auto", "solve", "stored"] | Optimum | None

NEAR_ENOUGH = 0.01  # the largest relative error at which an unconverged solve still serves as the optimum


@dataclass(frozen=True)
class Budget:
    """What the solver is asked for, and what it may spend. Checked here, since a stored optimum skips the solver."""

    tolerance: float
    max_seconds: float
    max_memory: float

    def __post_init__(self) -> None:
        finite_number("max_seconds", self.max_seconds, positive=True)
        if not 1e-9 <= finite_number("tolerance", self.tolerance) < 1:
            raise SetupqError(f"tolerance is a fraction from 1e-9 to below 1, not {self.tolerance!r}. Try 0.001.")
        finite_number("max_memory", self.max_memory, positive=True)


@dataclass(frozen=True)
class Reference:
    """The optimum if there is one, and the solution whose policy reaches it if there is one."""

    optimum: Optimum | None = None
    solution: Solution | None = None
    note: str = ""  # why either is missing or rough
    solvable: bool = False  # the optimum is a stored one, and the solver may still be asked for its policy


def error_of(optimum: Optimum) -> float:
    """How far the true optimum can be from `cost`."""
    return max(optimum.upper - optimum.cost, optimum.cost - optimum.lower)


def run_solver(problem: Problem, budget: Budget, progress: Progress) -> Solution:
    stage = f"Solving, for at most {budget.max_seconds:g} s"

    def report(states: int, error: float) -> None:
        share = min(1.0, math.log(error) / math.log(budget.tolerance)) if 0 < error < 1 else None
        progress(stage, share, count(states, "state") + (f", error {percent(error)}" if error < 1 else ""))

    progress(stage, None, "")
    return solve(
        problem, budget.tolerance, max_memory=budget.max_memory, max_seconds=budget.max_seconds, progress=report
    )


def check_choice(problem: Problem, choice: OptimumChoice) -> None:
    if isinstance(choice, Optimum) and choice.problem != problem:
        raise SetupqError("The solution is of another problem. Solve this one, or leave the solution out.")
    if not (choice is None or isinstance(choice, Optimum) or choice in ("auto", "solve", "stored")):
        raise SetupqError(f"optimum must be 'auto', 'solve', 'stored', a Solution or None, not {choice!r}.")


def find_reference(problem: Problem, choice: OptimumChoice, budget: Budget, progress: Progress) -> Reference:
    """`choice` is the `optimum` of `compare`."""
    check_choice(problem, choice)
    if choice is None:
        return Reference(note="It was not asked for.")
    if isinstance(choice, Solution):
        return _judged(choice, budget)
    if isinstance(choice, Optimum):
        return Reference(choice)

    stored = stored_optimum(problem)
    if choice == "stored":
        return Reference(stored, note="" if stored else "None is stored for this problem, and solving was turned off.")
    if choice == "auto" and stored and error_of(stored) <= budget.tolerance * stored.cost:
        return Reference(stored, solvable=True)
    try:
        solved = _judged(run_solver(problem, budget, progress), budget)
    except ProblemTooLargeError as refusal:
        solved = Reference(note=str(refusal).partition(". ")[0].rstrip(".") + ".")  # its advice is to compare
    if stored and (solved.solution is None or (solved.note and error_of(stored) < error_of(solved.solution))):
        return Reference(stored, solved.solution, solved.note)
    return solved


def _judged(solution: Solution, budget: Budget) -> Reference:
    if solution.converged:
        return Reference(solution, solution)
    stopped = f"The solver did not converge: {solution.reason.rstrip('.')}."
    if error_of(solution) <= max(NEAR_ENOUGH, budget.tolerance) * solution.cost:
        return Reference(solution, solution, f"{stopped} Its error is {percent(error_of(solution) / solution.cost)}.")
    if math.isfinite(solution.upper):
        stopped += f" It had only reached a range of {number(solution.lower)} to {number(solution.upper)}."
    return Reference(note=stopped)
