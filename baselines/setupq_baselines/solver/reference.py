"""The one way to find the optimum that policies are measured against: stored, solved within a budget, or none."""

import math
from dataclasses import asdict, dataclass
from typing import Literal

from setupq_baselines.solver.budget import Budget, ProblemTooLargeError
from setupq_baselines.solver.expansion import Progress
from setupq_baselines.solver.solution import Optimum, Solution, solve
from setupq_baselines.solver.stored import stored_optimum
from setupq_env import Problem, SetupqError

OptimumChoice = Literal["auto", "solve", "stored"] | Optimum | None

# The largest relative error at which an unconverged solve still serves: most gaps worth acting on are wider.
NEAR_ENOUGH = 0.01


@dataclass(frozen=True)
class Reference:
    """The optimum if there is one, and the solution whose policy reaches it if there is one."""

    optimum: Optimum | None = None
    solution: Solution | None = None
    note: str = ""  # why either is missing or rough
    solvable: bool = False  # the optimum is a stored one, and the solver may still be asked for its policy


def check_choice(problem: Problem, choice: OptimumChoice) -> None:
    if isinstance(choice, Optimum) and choice.problem != problem:
        raise SetupqError("The solution is of another problem. Solve this one, or leave the solution out.")
    if not (choice is None or isinstance(choice, Optimum) or choice in ("auto", "solve", "stored")):
        raise SetupqError(f"optimum must be 'auto', 'solve', 'stored', a Solution or None, not {choice!r}.")


def find_reference(
    problem: Problem,
    choice: OptimumChoice,
    budget: Budget,
    progress: Progress | None = None,
    threads: int | None = None,
) -> Reference:
    """With "auto", the stored optimum or else a solved one. "solve" prefers a solution, and "stored" never solves.

    A given optimum is used as it is. `progress` and `threads` are those of `solve`.
    """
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
    if choice == "auto" and stored and stored.error <= budget.tolerance * stored.cost:
        return Reference(stored, solvable=True)
    try:
        solved = _judged(solve(problem, **asdict(budget), progress=progress, threads=threads), budget)
    except ProblemTooLargeError as refusal:
        solved = Reference(note=str(refusal).partition(". ")[0].rstrip(".") + ".")  # its advice is to compare
    if stored and (solved.solution is None or (solved.note and stored.error < solved.solution.error)):
        return Reference(stored, solved.solution, solved.note)
    return solved


def _judged(solution: Solution, budget: Budget) -> Reference:
    if solution.converged:
        return Reference(solution, solution)
    stopped = f"The solver did not converge: {solution.reason.rstrip('.')}."
    if solution.error <= max(NEAR_ENOUGH, budget.tolerance) * solution.cost:
        return Reference(solution, solution, f"{stopped} Its error is {solution.error / solution.cost:.2%}.")
    if math.isfinite(solution.upper):
        stopped += f" It had only reached a range of {solution.lower:,.5g} to {solution.upper:,.5g}."
    return Reference(note=stopped)
