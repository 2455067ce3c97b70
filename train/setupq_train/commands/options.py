"""The arguments and flags that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from setupq_train.policies import TRAINED

GIGABYTE = 10**9
DEFAULT_ALGO = "informed"


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def positive(text: str) -> float:
    value = _number(text)
    if not 0 < value < 1e18:
        raise typer.BadParameter(f"{text!a} is not a positive number of a usable size.")
    return value


def fraction(text: str) -> float:
    value = _number(text)
    if not 0 < value < 1:
        raise typer.BadParameter(f"{text!a} is not a fraction between 0 and 1. For 0.1%, give 0.001.")
    return value


def whole(text: str) -> int:
    value = positive(text)
    if value % 1:
        raise typer.BadParameter(f"{text!a} is not a whole number. Give one such as 500000 or 2e6.")
    return int(value)


ProblemName = Annotated[
    str,
    typer.Argument(
        metavar="PROBLEM",
        help="A TOML, JSON, CSV or xlsx file, or an example: paper-1 to paper-92, large-1 to large-6.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Fixes the simulated jobs and the training.")
]
Tolerance = Annotated[
    float, typer.Option(parser=fraction, metavar="FRACTION", help="The relative error allowed in the optimum.")
]
MaxSeconds = Annotated[float, typer.Option(parser=positive, metavar="SECONDS", help="The solver's time budget.")]
MaxMemory = Annotated[
    float, typer.Option(parser=positive, metavar="GB", help="The solver's memory budget, lowered to what is free.")
]
Algo = Annotated[str, typer.Option(metavar="NAME", help=f"The learning algorithm: {', '.join(TRAINED)}.")]
Steps = Annotated[
    int | None,
    typer.Option(parser=whole, metavar="N", help="Steps to train for, such as 2e6. By default it follows the problem."),
]
Teacher = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Start by imitating heuristic, exhaustive, gated, cmu or optimal."),
]
Unaided = Annotated[
    bool,
    typer.Option(
        "--unaided", help="Train an agent that owes nothing to the solver, not even its choice of checkpoint."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Train afresh, and replace an agent saved in --out.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="For the report. A rerun there does only what is missing.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Local worker processes. By default, one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers, such as tcp://HOST:8786.")
]
Start = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="Train from pretrained, tuned or heuristic. By default, from the best of them.",
    ),
]
Rules = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Also score a card or rule of your own. Can be given several times."),
]
