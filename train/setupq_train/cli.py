"""The `setupq` command: its subcommands, and how it ends when something is wrong."""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from types import FrameType
from typing import Annotated, NoReturn

import typer

from setupq_train.commands.compare import compare
from setupq_train.commands.init import init
from setupq_train.commands.reproduce import reproduce
from setupq_train.commands.solve import solve
from setupq_train.commands.sweep import sweep
from setupq_train.commands.train import train

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (compare, solve, train, init, sweep, reproduce):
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


class _Interruption:
    """Remembers Ctrl-C, because the compiler can swallow a `KeyboardInterrupt` or turn it into another error."""

    def __init__(self) -> None:
        self.heard = False
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._hear)
            sys.unraisablehook = self._swallowed

    def _hear(self, number: int, frame: FrameType | None) -> NoReturn:
        self.heard = True
        raise KeyboardInterrupt

    def _swallowed(self, unraisable: "sys.UnraisableHookArgs") -> None:
        if not self.heard:
            sys.__unraisablehook__(unraisable)
            return
        if sys.stderr.isatty():
            print("\x1b[?25h", file=sys.stderr, flush=True)  # the progress bar hides the cursor
        os._exit(INTERRUPTED)


def _complaint(error: Exception) -> tuple[str, int] | None:
    """The message and exit code for an error that is no fault of the program."""
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or give the solver less with --max-memory.", FAILED
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}" if error.filename else ""), FAILED
    errors = sys.modules.get("setupq_env.errors")  # slow to import, and loaded already if it raised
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


def main() -> NoReturn:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the caller
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    interruption = _Interruption()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are tiny, and each thread takes memory
    logging.getLogger().addHandler(_Notes(logging.WARNING))
    warnings.showwarning = _show_warning
    try:
        code = run(sys.argv[1:])
    except BaseException:
        if not interruption.heard:
            raise
        code = INTERRUPTED
    if code:  # what a closed pipe or a full disk refused must not be tried again on the way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)
