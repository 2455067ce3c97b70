"""CSV files that a spreadsheet opens as they were meant: text as text, in any script."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

from setupq_env.files.storage import write_atomically
from setupq_train.output.text import plain

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _cell(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    if isinstance(value, int | float):
        return value
    text = plain(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def write_csv(path: str | os.PathLike[str], rows: Iterable[Mapping[str, Any]], first: Iterable[str] = ()) -> None:
    """Write the columns named in `first`, then one for each other key. None and non-finite figures are empty cells.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. The byte-order mark tells Excel that
    the file is UTF-8.
    """
    rows = list(rows)
    columns = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_atomically(path, file.getvalue().encode("utf-8-sig"))
