"""The cells of a spreadsheet, whether it came as CSV or as a workbook."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.messages import quoted

MAX_COLUMNS = 16_384  # as in Excel
MAX_TITLE_ROWS = 100
MAX_TITLE_CELLS = 10_000  # five times the widest header

STRUCK_THROUGH = "is struck through, wholly or in part. Remove the line to use it, or delete what is struck."
RAISED = "has raised or lowered digits, such as a power or a footnote. Type the plain number."
COVERED = "is hidden under a block of merged cells. Unmerge them, and give each its value."
DATE_OR_TIME = "has become a date or time, which does not belong here. Format the cell as General and type it again."
DATE = "has become a date or time. Format the cell as General and type the value again."
PARTLY_SHOWN = "holds the time"  # the start of the fault of a time whose format hides its days or hours

FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian keyboards' wide forms of ASCII
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
_PART_NUMBER = re.compile(r"0*([0-9]+?)(?:\.0)?")
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"  # come along with text pasted from a web page
_SPACING = re.compile(f"[\\s_\\-\xad\u2010-\u2014{_INVISIBLE}]+")


class Cell(NamedTuple):
    """A cell that is not empty. Rows and columns count from 1."""

    row: int
    column: int
    value: str | float | bool
    fault: str = ""  # why the value cannot be trusted, and the remedy. It is raised only if the cell is used.
    format_words: str = ""  # what a workbook prints beside the number

    @property
    def address(self) -> str:
        return address(self.row, self.column)

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else quoted(self.value).removesuffix(".0")

    def check(self) -> None:
        if self.fault:
            raise ProblemError(f"cell {self.address} {self.fault}")

    def check_as_text(self) -> None:
        if self.fault != RAISED:  # raised digits change a number, but do no harm in a name
            self.check()

    def check_as_stamp(self) -> None:
        if not self.fault.startswith((DATE, DATE_OR_TIME, PARTLY_SHOWN)):
            self.check()

    def refusal(self, reason: str) -> ProblemError:
        return ProblemError(f"cell {self.address} is {quoted(self.value)}, {reason}")


Row = list[Cell]  # never empty


class Sheet(NamedTuple):
    """A sheet of a workbook. `top` has its first rows, which tell what it holds, and `rows` reads all of them."""

    top: list[Row]
    rows: Callable[[], Iterator[Row]]


class Names:
    """Finds a queue by its name as a table spells it.

    An exact match comes first, then one without case and spacing. Last, since spreadsheets drop the zeros before a part
    number, 123 matches 00123. A text that could be either of two queues matches neither.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.all = names
        self._exact = {name: index for index, name in enumerate(names)}
        self._alike = _unique_indices(map(squeezed, names))
        self._numbers = _unique_indices(map(_part_number, names))

    def find(self, text: str) -> int | None:
        text = unicodedata.normalize("NFC", text)
        if text in self._exact:
            return self._exact[text]
        if (alike := squeezed(text)) in self._alike:
            return self._alike[alike]
        return self._numbers.get(_part_number(text))


def _unique_indices(keys: Iterable[str]) -> dict[str, int | None]:
    """The index of each key, or None for one that occurs twice."""
    indices: dict[str, int | None] = {}
    for index, key in enumerate(keys):
        indices[key] = None if key in indices else index
    return indices


def _part_number(text: str) -> str:
    """The text as a spreadsheet may leave it: without an apostrophe in front, and a number without extra zeros."""
    text = text.removeprefix("'")
    number = _PART_NUMBER.fullmatch(text) if len(text) < 40 else None
    return number[1] if number else text


def without_formula(text: str) -> str:
    """Exports write a part number as ="00123", so that a spreadsheet keeps its zeros. This gives the 00123."""
    formula = text.startswith("=") and _TEXT_FORMULA.fullmatch(text)
    return tidy(formula[1]) if formula else text


def top_rows(rows: Iterable[Row]) -> list[Row]:
    """The rows in which a header is looked for. Their size is limited, so that a wrong file is refused at once."""
    top = []
    cells = 0
    for row in rows:
        top.append(row)
        cells += sum(1 + len(cell.text) // 50 for cell in row)  # a cell with a long text counts as several
        if len(top) == MAX_TITLE_ROWS or cells > MAX_TITLE_CELLS:
            break
    return top


def address(row: int, column: int) -> str:
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"


def tidy(text: str) -> str:
    """The text on one line, with single spaces and nothing invisible at its ends."""
    return " ".join(text.split()).strip(" " + _INVISIBLE)


def as_text(text: str) -> str:
    """For a CSV cell: with an apostrophe in front if a spreadsheet would run the text as a formula."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def squeezed(text: str) -> str:
    """What is left of a heading without its case and spacing: 'Set-up Cost' and 'setup_cost' are the same."""
    return _SPACING.sub("", text).translate(FULL_WIDTH).casefold()


def spaced(text: str) -> str:
    """A heading with spaces between its words, as databases do not write it: 'from_sku' or 'FromSku' as 'From Sku'."""
    text = text[:200].translate(FULL_WIDTH).replace("_", " ")
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)


def is_comment(row: Row) -> bool:
    """A line of text after '# '. An error value such as #N/A is not one, nor is a row with figures."""
    return row[0].text.partition(" ")[0] == "#" and not any(re.search(r"\d", cell.text) for cell in row[1:])
