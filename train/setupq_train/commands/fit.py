"""`setupq fit`."""

from pathlib import Path
from typing import Annotated

import typer

from setupq_train.commands import options


def _pairs(given: list[str] | None, flag: str, example: str) -> list[tuple[str, str]]:
    pairs = []
    for text in given or []:
        key, equals, value = text.partition("=")
        if not equals:
            raise typer.BadParameter(f"{text!a} has no = in it. Write it like {example}.", param_hint=flag)
        pairs.append((key, value))
    return pairs


def fit(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CSV or xlsx export, with a row for each operation.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For problem.xlsx and orders.csv.")],
    hours: Annotated[
        str | None, typer.Option(metavar="TEXT", help='The working hours, such as "Mon-Fri 06:00-22:00".')
    ] = None,
    machine: Annotated[str | None, typer.Option(metavar="NAME", help="The one to fit, if the log has several.")] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=HEADING",
            help="Name the column of order, kind, machine, activity, arrived, started, finished or due.",
        ),
    ] = None,
    activity: Annotated[
        list[str] | None,
        typer.Option(metavar="ACTIVITY=WORD", help="Give the log's word for run, setup, down or ignore."),
    ] = None,
    dates: Annotated[
        str | None, typer.Option(metavar="ORDER", help="day-first, month-first or year-first, if that is in doubt.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a problem.xlsx that you have edited.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Estimate a problem from a plant's own log.

    It finds the usual headings by itself. Where anything is in doubt, it stops and gives the flag to add.
    """
    columns = dict(_pairs(column, "--column", 'kind="Part Desc."'))
    activities: dict[str, list[str]] = {}
    for key, word in _pairs(activity, "--activity", "setup=S"):
        activities.setdefault(key, []).append(word)

    from setupq_train.fitting.fit import fit as fit_log
    from setupq_train.fitting.printout import show_fit
    from setupq_train.output.terminal import show_json

    result = fit_log(
        log, out, columns=columns, activities=activities, machine=machine, hours=hours, dates=dates, overwrite=overwrite
    )
    if as_json:
        show_json(result.to_dict())
    else:
        show_fit(result)
