"""`setupq sweep`."""

import math
from typing import Annotated, Any

import typer

from setupq_train.commands import options, tasks


def sweep(
    problems: Annotated[
        list[str], typer.Argument(metavar="PROBLEM...", help="Problem files, or examples such as paper-25.")
    ],
    out: tasks.Out,
    policies: Annotated[
        str,
        typer.Option(metavar="NAMES", help="Any of these, and algorithms to train: informed, model-free, ppo, dqn."),
    ] = "optimal,heuristic,exhaustive,gated,cmu",
    seeds: Annotated[int, typer.Option(min=1, metavar="N", help="How many seeds, counting up from --seed.")] = 5,
    seed: options.Seed = 0,
    vary: Annotated[
        str | None,
        typer.Option(
            metavar="PARAMETER",
            help="arrival_rate, service_rate, mean_service_time, service_scv, holding_cost, setup_cost or setup_time.",
        ),
    ] = None,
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
    ] = 2,
    workers: tasks.Workers = None,
    scheduler: tasks.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Run problems, policies and seeds, or one parameter over a range.

    \b
    What if changeovers cost half as much, or twice?
      setupq sweep paper-7 --vary setup_cost --factors 0.5,1,2 --out runs/what-if
    """
    from setupq_train import sweeps
    from setupq_train.sweeps.variation import parse_range

    with tasks.task_progress("Sweeping") as progress:
        result = sweeps.sweep(
            problems,
            out,
            policies=policies,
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
    _show(result, as_json)
    tasks.finish(result, out / "sweep.html", as_json)


def _show(result: dict[str, Any], as_json: bool) -> None:
    from setupq_train.output import terminal
    from setupq_train.sweeps import wording

    variation = result["variation"]
    if not as_json:
        for name, rows in wording.rows_by_problem(result).items():
            terminal.show(name if variation is None else f"{name}: {wording.axis_title(variation)}", "bold")
            headers, cells = wording.summary_table(result, rows)
            terminal.show(terminal.table(headers, cells, left=[headers.index("Policy")]))
            terminal.show()
        terminal.show(wording.legend(result))
    for remark in wording.remarks(result):
        (terminal.say if as_json else terminal.show)(remark, "yellow")
