"""`setupq reproduce`."""

from typing import Annotated

import typer

from setupq_train.commands import options


def reproduce(
    out: options.Out,
    examples: Annotated[
        str, typer.Option(metavar="NUMBERS", help="Such as 1-22 or 4,41-52. Figure 1 comes with example 4.")
    ] = "1-92",
    train: Annotated[bool, typer.Option("--train", help="Also train an agent and tune a rule on each.")] = False,
    algo: options.Algo = options.DEFAULT_ALGO,
    steps: options.Steps = None,
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Recompute the tables and the figure of Duenyas and Van Oyen (1995).

    Each printed value stands beside the recomputed one, with whether they agree within both errors.
    """
    from setupq_train import paper
    from setupq_train.output.progress import task_progress
    from setupq_train.output.views import show_ending
    from setupq_train.paper.report import show_result

    with task_progress("Recomputing") as progress:
        result = paper.reproduce(
            out,
            examples,
            train=train,
            algo=algo,
            steps=steps,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    if not as_json:
        show_result(result)
    raise typer.Exit(show_ending(result, out / "paper.html", as_json))
