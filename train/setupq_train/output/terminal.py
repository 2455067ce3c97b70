"""What the command prints: results on standard output, and messages and progress on standard error.

Nothing is read as markup, and a terminal that lacks a character gets a stand-in for it.
"""

import errno
import io
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from setupq_train.output.files import Json, to_json
from setupq_train.output.text import plain

_STAND_INS = {"±": "+/-", "μ": "mu", "λ": "lambda", "ρ": "rho", "…": "...", "–": "-", "−": "-", "×": "x", "·": "."}
_STAND_INS |= {"“": "'", "”": "'", "≥": ">=", "≤": "<=", "→": "->", "²": "^2", "█": "#"}
_ASCII_HEAD = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)
_LOG_WIDTH = 200  # for a file or a pipe, so that rows stay whole
_LOG_SECONDS = 10  # between lines of progress there


class _Console(Console):
    def __init__(self, stream: TextIO) -> None:
        width = None if stream.isatty() else _LOG_WIDTH
        super().__init__(file=stream, width=width, markup=False, emoji=False, highlight=False)

    def on_broken_pipe(self) -> None:
        raise BrokenPipeError(errno.EPIPE, "The reader has gone")


def encodable(text: str, stream: TextIO | None = None) -> str:
    """The text with a stand-in for each character that the stream (standard output by default) cannot take."""
    encoding = (stream or sys.stdout).encoding or "utf-8"
    for symbol, stand_in in _STAND_INS.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, stand_in)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _print(text: str, stream: TextIO, style: str) -> None:
    lines = "\n".join(plain(line) for line in text.split("\n"))
    console = _Console(stream) if stream is sys.stdout or not _bars else _bars[-1].console
    console.print(Text(encodable(lines, stream), style), soft_wrap=True)


def show(result: str | Table = "", style: str = "") -> None:
    """Print part of the result. Lines of text are never broken, so that paths can be copied."""
    if isinstance(result, Table):
        _Console(sys.stdout).print(result)
    else:
        _print(result, sys.stdout, style)


def say(message: str, style: str = "") -> None:
    """Print a message that is not part of the result."""
    _print(message, sys.stderr, style)


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)) -> Table:
    """A table for `show`. The columns numbered in `left` hold words, and the others figures."""
    heads, *cells = ([encodable(plain(cell)) for cell in row] for row in (headers, *rows))
    widths = [max((cell_len(row[k]) for row in cells), default=0) for k in range(len(heads))]
    natural = sum(max(width, cell_len(head)) + 2 for width, head in zip(widths, heads, strict=True)) - 2
    if natural > _Console(sys.stdout).width:  # break the headers before any figure
        heads = [
            textwrap.fill(head, max(width, 1), break_long_words=False, break_on_hyphens=False)
            for width, head in zip(widths, heads, strict=True)
        ]
    lines = box.SIMPLE_HEAD if encodable("─") == "─" else _ASCII_HEAD
    result = Table(box=lines, safe_box=False, show_edge=False, pad_edge=False, collapse_padding=True)
    for k, head in enumerate(heads):
        result.add_column(Text(head), justify="left" if k in left else "right", overflow="fold")
    for row in cells:
        result.add_row(*map(Text, row))
    return result


def as_text(result: Table) -> str:
    file = io.StringIO()
    _Console(file).print(result)
    return file.getvalue().rstrip()


def wrapped(paragraph: str, indent: int = 0) -> str:
    """Prose broken between words to fit the terminal, less `indent` columns. A file or a pipe gets it whole."""
    if not sys.stdout.isatty():
        return plain(paragraph)
    width = max(20, shutil.get_terminal_size().columns - indent - 1)
    return textwrap.fill(encodable(plain(paragraph)), width, break_long_words=False, break_on_hyphens=False)


def show_json(result: Json) -> None:
    sys.stdout.write(to_json(result))


class ProgressBar:
    """One line that follows the work. In a file or a pipe it is a line of text every ten seconds."""

    def __init__(self) -> None:
        self.console = _Console(sys.stderr)
        self._display = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(20),
            TimeElapsedColumn(),
            TextColumn("{task.fields[note]}", markup=False, table_column=Column(no_wrap=True, overflow="crop")),
            console=self.console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._task: TaskID | None = None
        self._stage = ""
        self._logged = time.monotonic()

    def update(self, stage: str, share: float | None = None, note: str = "") -> None:
        """Show what is being done, the share of it that is done if that is known, and a few words more."""
        stage, note = (encodable(plain(text), sys.stderr) for text in (stage, note))
        if not self.console.is_interactive:
            if time.monotonic() - self._logged >= _LOG_SECONDS:
                self._logged = time.monotonic()
                say(stage + ("" if share is None else f" {share:.0%}") + (f": {note}" if note else ""))
            return
        if self._task is None or stage != self._stage:
            if self._task is not None:
                self._display.remove_task(self._task)
            self._stage = stage
            self._task = self._display.add_task(stage, total=None, note="")
            self._display.start()
        self._display.update(self._task, total=None if share is None else 1, completed=share, note=note)

    def close(self) -> None:
        if self._task is not None:
            self._display.stop()


_bars: list[ProgressBar] = []  # those on show: a message must go through the bar's console, to be printed above it


@contextmanager
def progress_bar() -> Iterator[ProgressBar]:
    """A bar on standard error that is wiped at the end of the block."""
    bar = ProgressBar()
    _bars.append(bar)
    try:
        yield bar
    finally:
        _bars.remove(bar)
        bar.close()
