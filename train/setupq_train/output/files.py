"""Result files: strict JSON, and CSV that a spreadsheet opens as it was meant, with text as text in any script."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

from setupq_env.files.cells import as_text
from setupq_train.output.text import plain

Json = dict[str, Any]  # a result, or a part of one, as its JSON holds it

FORMAT_VERSION = 1  # of every command's JSON


def _strict(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(result: Json) -> str:
    """Strict JSON in ASCII, with a `format_version`. NaN and infinity become null."""
    return json.dumps(_strict({"format_version": FORMAT_VERSION} | result), indent=2, allow_nan=False) + "\n"


def _cell(value: object) -> str | float:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return str(value).lower()
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    if isinstance(value, int | float):
        return value
    return as_text(plain(value))


def to_csv(rows: Iterable[Mapping[str, object]], first: Iterable[str] = ()) -> bytes:
    """The columns named in `first`, then one for each other key. None and non-finite figures are empty cells.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. The byte-order mark tells Excel that
    the file is UTF-8.
    """
    rows = list(rows)
    columns = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return file.getvalue().encode("utf-8-sig")
