"""`setupq init`."""

from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="Its ending sets the format: .xlsx, .csv, .toml or .json.")
    ] = Path("problem.toml"),
) -> None:
    """Write a commented problem file to start from.

    An existing file is never replaced.
    """
    from setupq_env.files.starter import write_starter
    from setupq_train.output.terminal import show
    from setupq_train.output.text import command_line

    path = write_starter(file)
    show(f"Wrote {path}. Put your own figures in it, then run:")
    show("  " + command_line("setupq", "compare", path, "--out", "report"))
