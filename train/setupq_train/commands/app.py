"""The subcommands as one program, and how it words notes, warnings and errors."""

import logging
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Annotated

import typer

from setupq_train.commands.compare import compare
from setupq_train.commands.decide import decide
from setupq_train.commands.fit import fit
from setupq_train.commands.init import init
from setupq_train.commands.reproduce import reproduce
from setupq_train.commands.solve import solve
from setupq_train.commands.sweep import sweep
from setupq_train.commands.train import train

# Exit codes.
FAILED = 1
BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (compare, decide, solve, train, init, fit, sweep, reproduce):
    app.command(short_help=(_command.__doc__ or "").partition("\n")[0])(_command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"setupq {version('setupq')}")
        raise typer.Exit


@app.callback()
def _setupq(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Find the cheapest way to run one machine that serves several queues and pays for each changeover.

    \b
    Try it:        setupq compare paper-25
    Your machine:  setupq init line.xlsx
                   setupq compare line.xlsx --train --out runs/line
    """


def _say(message: str, style: str = "") -> None:
    from setupq_train.output.terminal import say

    say(message, style)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(f"Note: {record.getMessage()}", "yellow")


@cache
def _warn_once(message: str) -> None:
    _say(f"Warning: {message}", "yellow")


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    _warn_once(str(message))


def show_notes_and_warnings() -> None:
    logging.getLogger().addHandler(_Notes(logging.WARNING))
    warnings.showwarning = _show_warning


def _complaint(error: Exception) -> tuple[str, int] | None:
    """The message and exit code for an error that is no fault of the program."""
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or give the solver less with --max-memory.", FAILED
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}" if error.filename else ""), FAILED
    # The package is slow to import. If the error is one of its own, it has been imported already.
    errors = sys.modules.get("setupq_env.errors")
    return (str(error), BAD_INPUT) if errors and isinstance(error, errors.SetupqError) else None


def run(arguments: Sequence[str]) -> int:
    """Run the command and return its exit code."""
    try:
        try:
            app(list(arguments), prog_name="setupq", obj=list(arguments))
        finally:
            sys.stdout.flush()
    except SystemExit as ending:
        return ending.code if isinstance(ending.code, int) else FAILED
    except BrokenPipeError:
        return FAILED
    except Exception as error:
        if (complaint := _complaint(error)) is None:
            raise
        message, code = complaint
        _say(f"Error: {message}", "red")
        return code
    return 0
