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
    import shlex

    from setupq_env.files.starter import write_starter
    from setupq_train.output.terminal import show

    path = write_starter(file)
    show(f"Wrote {path}. Put your own figures in it, then run:")
    show(f"  setupq compare {shlex.quote(str(path))} --out report")
