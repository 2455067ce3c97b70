"""`setupq train`."""

from pathlib import Path
from typing import Annotated

import typer

from setupq_train.commands import options


def train(
    problem: options.ProblemName,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the agent and its learning curve.")],
    algo: options.Algo = options.DEFAULT_ALGO,
    steps: options.Steps = None,
    start: options.Start = None,
    teacher: options.Teacher = None,
    unaided: options.Unaided = False,
    seed: options.Seed = 0,
    tensorboard: Annotated[bool, typer.Option("--tensorboard", help="Also log to DIR/tensorboard.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Train an agent and save it.

    The best checkpoint is kept, and measured on fresh jobs against the rules and the optimum. If training is
    interrupted, the same command resumes it.
    """
    from setupq_env import load_problem

    loaded = load_problem(problem)

    from setupq_agents.policy.agent import refuse_finished
    from setupq_env.files.storage import writable_folder
    from setupq_train.comparison.agents import Recipe
    from setupq_train.comparison.bounds import find_bound
    from setupq_train.output import terminal, views
    from setupq_train.output.progress import shown_progress
    from setupq_train.output.text import command_line

    recipe = Recipe(algo, seed, steps, teacher, start, overwrite, unaided)
    writable_folder(out)
    if not overwrite:
        refuse_finished(out)
    if not as_json:
        views.show_problem(loaded, problem)
    with shown_progress() as progress:
        agent = recipe.train(loaded, out, progress, tensorboard=tensorboard)
        bound = None if "optimal" in agent.result["baselines"] else find_bound(loaded, progress)

    if as_json:
        terminal.show_json(
            {
                **agent.result,
                "lower_bound": bound and bound.to_dict(),
                "time_unit": loaded.time_unit,
                "folder": str(out),
            }
        )
        return
    views.show_training(agent, bound)
    terminal.show(f"\nSaved: {out}")
    terminal.show(f"Compare it in full: {command_line('setupq', 'compare', problem, '--agent', out)}")
