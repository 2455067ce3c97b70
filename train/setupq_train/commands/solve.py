"""`setupq solve`."""

from pathlib import Path
from typing import Annotated

import typer

from setupq_train.commands import options


def solve(
    problem: options.ProblemName,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the solution, for compare --solution or for Python.")
    ] = None,
    tolerance: options.Tolerance = 1e-3,
    max_seconds: options.MaxSeconds = 900,
    max_memory: options.MaxMemory = 7,
    as_json: options.AsJson = False,
) -> None:
    """Compute the least possible cost, and its policy.

    The optimum is always computed, never looked up. If a budget ends first, the result says that it did not converge.
    """
    from setupq_baselines.solver.budget import Budget
    from setupq_env import load_problem
    from setupq_train.comparison.bounds import solve_or_bound
    from setupq_train.output import terminal, views
    from setupq_train.output.folders import check_output_files
    from setupq_train.output.progress import shown_progress

    loaded = load_problem(problem)
    budget = Budget(tolerance, max_seconds, max_memory * options.GIGABYTE)
    if out is not None:
        check_output_files(out.parent, [out.name], [problem])
    with shown_progress() as progress:
        solution = solve_or_bound(loaded, budget, progress)
    if out is not None and views.has_failed(solution):
        terminal.say(f"Nothing was saved to {out}, since there is no policy to save.", "yellow")
        out = None
    if out is not None:
        solution.save(out)

    if as_json:
        terminal.show_json(
            {**solution.to_dict(), "time_unit": loaded.time_unit, "file": None if out is None else str(out)}
        )
        if not solution.converged:
            terminal.say(views.not_converged(solution), "yellow")
        return
    views.show_problem(loaded, problem)
    views.show_solution(solution)
    if out is not None:
        terminal.show(f"\nSaved: {out}")
