"""The frame of a from-to table: the names along its top and down its side, and the words around them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.files.cells import FULL_WIDTH, Cell, Names, Row, squeezed
from setupq_env.files.labels import FROM, TO, Label
from setupq_env.files.quantities import is_figure
from setupq_env.files.units import parse_unit
from setupq_env.messages import quoted

# A name with "from" or "to" before it, or a bracket after it, as in "to white (min)".
_DECORATED_NAME = re.compile(r"(?:(from|to)\b[ :]*)?(.+?) ?([(\[][^()\[\]]*[)\]])?", re.IGNORECASE)


class Heading(NamedTuple):
    """A name along the top or down the side."""

    cell: Cell
    name: int | str  # a queue's index, or the squeezed name of something else
    extras: str = ""  # from or to before the name, and a unit after it


def read_heading(cell: Cell, names: Names) -> Heading:
    if (index := names.find(cell.text)) is not None:
        return Heading(cell, index)
    if cell.text[-1] not in ")]）］" and not cell.text.lower().startswith((FROM, TO)):
        return Heading(cell, squeezed(cell.text))
    parts = _DECORATED_NAME.fullmatch(cell.text[:300].translate(FULL_WIDTH))
    assert parts is not None
    end, name, bracket = parts.groups("")
    unit = parse_unit(bracket) if bracket else None
    if not (unit and (unit.time or unit.currency)) or names.find(f"{name} {bracket}") is not None:
        name = f"{name} {bracket}".strip()  # the bracket is part of the name, and no unit
        bracket = ""
    index = names.find(name)
    return Heading(cell, squeezed(name) if index is None else index, f"{end} {bracket}".strip())


def names_in(row: Row, names: Names) -> int:
    """How many of the queues a row names."""
    return len({name for cell in row if isinstance(name := read_heading(cell, names).name, int)})


class Frame:
    """Where a table's names stand, and the labels around them, from its first rows."""

    def __init__(self, top: Sequence[Row], names: Names) -> None:
        scores = [names_in(row, names) for row in top]
        if not any(scores):
            raise _no_table(names)
        index = scores.index(max(scores))
        known = {*range(len(names.all)), *(read_heading(cell, names).name for cell in top[index])}
        below = (cell for row in top[index + 1 :] for cell in row[:3])
        sides = Counter(cell.column for cell in below if read_heading(cell, names).name in known)
        if not sides:
            raise _no_table(names)
        self.index = index  # of the row of names, among the rows that hold something
        self.row = top[index][0].row  # its number in the sheet
        self.side = min(sides, key=lambda column: (-sides[column], column))  # the column with the most names
        self.headings = [read_heading(cell, names) for cell in top[index] if cell.column > self.side]
        figures = [h for h in self.headings if isinstance(h.name, str) and is_figure(h.cell)]
        down = {
            read_heading(cell, names).name for row in top[index + 1 :] for cell in row[:3] if cell.column == self.side
        }
        if scores[index] < 3 and any(heading.name not in down for heading in figures):
            raise _no_table(names)  # the row has figures beside one or two names, so it belongs to a list
        self.is_table = scores[index] >= min(len(names.all), 2)
        self.labels = [Label.of(cell, "corner") for cell in top[index] if cell.column <= self.side]
        for row in top[:index]:
            # The row just above the names may hold figures, since it may number the columns.
            if sum(map(is_figure, row)) >= 3 and row is not top[index - 1]:
                raise ProblemError(f"row {row[0].row} holds figures but stands above the names. Move or delete it.")
            self.labels += [Label.of(cell, self._position(cell, row is top[index - 1])) for cell in row]

    def _position(self, cell: Cell, is_last_title: bool) -> str:
        """The `Label.position` of a cell above the names. Only a few words right above them can label an axis."""
        if not is_last_title or len(cell.text.split()) > 3:
            return ""
        if cell.column > self.side:
            return "top"
        return "above" if re.match("(?i)from|to", cell.text) else ""


def _no_table(names: Names) -> ProblemError:
    return ProblemError(
        f"there is no table with the queues' names, such as {quoted(names.all[0])}. Put them along the top from cell "
        "B1, and down the side from cell A2, with a row for each queue left. Or list the pairs in three columns, "
        "headed from, to, and time or cost."
    )
