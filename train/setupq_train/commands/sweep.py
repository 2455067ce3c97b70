"""`setupq sweep`."""

import math
from typing import Annotated

import typer

from setupq_train.choices import PARAMETERS, SWEEP_MEMORY
from setupq_train.commands import options
from setupq_train.policies import BASELINES, FIFO, OPTIMAL, TRAINED, TUNABLE


def sweep(
    problems: Annotated[
        list[str], typer.Argument(metavar="PROBLEM...", help="Problem files, or examples such as paper-25.")
    ],
    out: options.Out,
    policies: Annotated[
        str,
        typer.Option(metavar="NAMES", help=f"Any of these, and of {', '.join([FIFO, *TUNABLE, *TRAINED])}."),
    ] = ",".join([OPTIMAL, *BASELINES]),
    rule: options.Rules = None,
    seeds: Annotated[int, typer.Option(min=1, metavar="N", help="How many seeds, counting up from --seed.")] = 5,
    seed: options.Seed = 0,
    vary: Annotated[str | None, typer.Option(metavar="PARAMETER", help=f"One of {', '.join(PARAMETERS)}.")] = None,
    values: Annotated[
        str | None, typer.Option(metavar="RANGE", help="Set it to each of these: 10,20,50 or FIRST:LAST:COUNT.")
    ] = None,
    factors: Annotated[
        str | None, typer.Option(metavar="RANGE", help="Multiply it by each of these: 0.5,1,2 or FIRST:LAST:COUNT.")
    ] = None,
    queue: Annotated[
        str | None, typer.Option(metavar="NAME", help="Vary it in this queue alone: a name, or a number from 1.")
    ] = None,
    precision: Annotated[
        float,
        typer.Option(parser=options.fraction, metavar="FRACTION", help="The relative 99% error of a rule's one seed."),
    ] = 0.01,
    steps: options.Steps = None,
    max_seconds: options.MaxSeconds = 300,
    max_memory: Annotated[
        float, typer.Option(parser=options.positive, metavar="GB", help="The memory budget of each solve.")
    ] = SWEEP_MEMORY / options.GIGABYTE,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Run problems, policies and seeds, or one parameter over a range.

    \b
    What if changeovers cost half as much, or twice?
      setupq sweep paper-7 --vary setup_cost --factors 0.5,1,2 --out runs/what-if
    """
    from setupq_train import sweeps
    from setupq_train.output.progress import task_progress
    from setupq_train.output.views import show_ending
    from setupq_train.sweeps.report import show_result
    from setupq_train.sweeps.variation import parse_range

    with task_progress("Sweeping") as progress:
        result = sweeps.sweep(
            problems,
            out,
            policies=policies,
            rules=rule or (),
            seeds=seeds,
            seed=seed,
            vary=vary,
            values=None if values is None else parse_range(values),
            factors=None if factors is None else parse_range(factors),
            queue=queue,
            precision=precision,
            steps=steps,
            max_seconds=max_seconds,
            max_memory=math.ceil(max_memory * options.GIGABYTE),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    show_result(result, as_json)
    raise typer.Exit(show_ending(result, out / "sweep.html", as_json))
