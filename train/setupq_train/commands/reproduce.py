"""`setupq reproduce`."""

from typing import Annotated, Any

import typer

from setupq_train.commands import options, tasks


def reproduce(
    out: tasks.Out,
    examples: Annotated[
        str, typer.Option(metavar="NUMBERS", help="Such as 1-22 or 4,41-52. Figure 1 comes with example 4.")
    ] = "1-92",
    train: Annotated[bool, typer.Option("--train", help="Also train an agent on each example.")] = False,
    algo: options.Algo = "informed",
    steps: options.Steps = None,
    seed: options.Seed = 0,
    workers: tasks.Workers = None,
    scheduler: tasks.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Recompute the tables and the figure of Duenyas and Van Oyen (1995).

    Each printed value stands beside the recomputed one, with whether they agree within both errors.
    """
    from setupq_train import paper

    with tasks.task_progress("Recomputing") as progress:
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
        _show(result)
    tasks.finish(result, out / "paper.html", as_json)


def _show(result: dict[str, Any]) -> None:
    from setupq_train.output.terminal import show, table
    from setupq_train.paper import wording

    for each in wording.example_tables(result):
        show(f"Table {each.number}: {each.subject}", "bold")
        show(table(*wording.compact(each)))
        show()
    show("Each cell is printed → recomputed. * The two differ. ~ They differ, but another reading of the paper fits.")
    if note := wording.stored_note(result):
        show(note)
    show("\nMean gap to the optimum", "bold")
    show(table(*wording.gap_table(result), left=(0, 1, 4, 5)))
    show(f"\n{wording.verdict(result)}")
    for line in wording.reading_lines(result):
        show(f"- {line}")
