"""The cells of a spreadsheet, whether it came as CSV or as a workbook."""

import re
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.messages import quoted

MAX_COLUMNS = 16_384  # as in Excel
MAX_TITLE_ROWS = 100

FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian keyboards' wide forms of ASCII
_INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"  # come along with text pasted from a web page


class Cell(NamedTuple):
    """A cell that is not empty. Rows and columns count from 1."""

    row: int
    column: int
    value: str | float | bool
    fault: str = ""  # why the value cannot be trusted, and the remedy; it matters only if the cell is used

    @property
    def address(self) -> str:
        return address(self.row, self.column)

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else quoted(self.value).removesuffix(".0")

    def check(self) -> None:
        if self.fault:
            raise ProblemError(f"cell {self.address} {self.fault}")

    def refusal(self, reason: str) -> ProblemError:
        return ProblemError(f"cell {self.address} is {quoted(self.value)}, {reason}")


Row = list[Cell]  # never empty


def address(row: int, column: int) -> str:
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"


def tidy(text: str) -> str:
    """The text on one line, with single spaces and nothing invisible at its ends."""
    return " ".join(text.split()).strip(" " + _INVISIBLE)


def squeezed(text: str) -> str:
    """What is left of a heading without its case and spacing: 'Set-up Cost' and 'setup_cost' are the same."""
    return re.sub(f"[\\s_\\-\xad\u2010-\u2014{_INVISIBLE}]+", "", text).translate(FULL_WIDTH).casefold()


def is_comment(row: Row) -> bool:
    """A line of text after '# '. An error value such as #N/A is not one, nor is a row with figures."""
    return row[0].text.partition(" ")[0] == "#" and not any(re.search(r"\d", cell.text) for cell in row[1:])
