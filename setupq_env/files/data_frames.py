"""Tables with labels in a dict: pandas DataFrames and Series, and their likes. pandas is never imported.

Turning such a table into an array would drop its labels, and a pivot table sorts them, so they are matched by name.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Names, spaced
from setupq_env.files.labels import FROM, Label, row_meaning
from setupq_env.files.switches import GIVE_IT, remark_on_others
from setupq_env.messages import quoted, suggestion
from setupq_env.model.values import is_never


def with_queue_records(data: object) -> object:
    """The problem with a DataFrame under 'queue' turned into a list of dicts. An empty entry is a key left out."""
    frame: Any = data.get("queue") if isinstance(data, Mapping) else None
    if not (isinstance(data, Mapping) and hasattr(frame, "columns") and hasattr(frame, "notna")):
        return data
    if frame.columns.has_duplicates:
        raise ProblemError("the DataFrame of queues has two columns with the same label. Keep one of them.")
    records = frame.astype(object).where(frame.notna(), None).to_dict("records")
    index_has_names = frame.index.name is not None or all(isinstance(label, str) for label in frame.index)
    if index_has_names and "name" not in frame.columns:
        for record, label in zip(records, frame.index, strict=True):
            record["name"] = label
    return {**data, "queue": records}


def in_queue_order(given: Any, key: str, names: Names, remarks: list[str]) -> object:
    """The rows of a from-to table, put in the order of the queues if it has labels, and otherwise as it was given."""
    if isinstance(given, Mapping):
        raise ProblemError(
            f"{key} is a table of keys, which does not show whether its outer keys are the queues left or the queues "
            "entered. Give a list of rows, one for each queue left, or the name of a file with the table. From "
            "Python, a DataFrame with the queues left in its index will do too."
        )
    if hasattr(given, "coords") and given.ndim == 2:  # from xarray
        given = given.to_pandas()
    if _is_series(given) and given.ndim == 1:  # a Series of rows
        order = _positions(list(given.index), "row", key, names, remarks) or range(len(given))
        given = [given.iloc[position] for position in order]
    if isinstance(given, list | tuple) and any(map(_is_series, given)):
        return _series_in_order(given, key, names, remarks)
    if not hasattr(given, "columns"):
        return given

    values = np.asarray(given, dtype=object)
    index = getattr(given, "index", range(len(values)))  # a polars DataFrame has none
    rows = _positions(list(index), "row", key, names, remarks)
    columns = _positions(list(given.columns), "column", key, names, remarks)
    if rows is None and columns is None:
        table = values
    else:
        rows, columns = _both_axes(rows, columns, values.shape, key)
        table = _without_diagonal(values[np.ix_(rows, columns)], key, names, remarks)
    axes = {"side": getattr(index, "name", None), "top": getattr(given.columns, "name", None)}
    labels = [
        Label(spaced(name), f"the name {quoted(name)} of an axis of {key}", position)
        for position, name in axes.items()
        if isinstance(name, str)
    ]
    return table if row_meaning(labels) == FROM else table.T


def _is_series(row: object) -> bool:
    return hasattr(row, "index") and hasattr(row, "__array__")


def _series_in_order(given: Sequence[Any], key: str, names: Names, remarks: list[str]) -> list[Any]:
    """A list of rows, of which some are Series. A Series' own name, if it is a queue's, says which row it is."""
    rows = []
    for row in given:
        columns = _positions(list(row.index), "column", key, names, remarks) if _is_series(row) else None
        rows.append(row if columns is None else np.asarray(row, dtype=object)[columns])
    labels = [row.name if _is_series(row) else None for row in given]
    if any(names.find(str(label)) is not None for label in labels):
        order = _positions(labels, "row", key, names, remarks) or range(len(rows))
        return [rows[position] for position in order]
    return rows


def _positions(labels: Sequence[object], line: str, key: str, names: Names, remarks: list[str]) -> list[int] | None:
    """Where each queue's row or column is, or None if the labels only count the rows or columns."""
    texts = [str(label) for label in labels]
    positions: dict[int, int] = {}
    for position, text in enumerate(texts):
        queue = names.find(text)
        if queue is not None and positions.setdefault(queue, position) != position:
            raise ProblemError(f"{key} has two {line}s for {quoted(names.all[queue])}. Keep one of them.")
    others = [text for position, text in enumerate(texts) if names.find(text) is None]
    if len(positions) == len(names.all):
        remarks.extend(remark_on_others(f"in {key}, the {line}s", others))
        return [positions[queue] for queue in range(len(names.all))]
    if any(texts == [str(first + k) for k in range(len(texts))] for first in (0, 1)):
        return None
    name = next(name for queue, name in enumerate(names.all) if queue not in positions)
    raise ProblemError(
        f"{key} has labels, but no {line} is labelled {quoted(name)}.{suggestion(name, others)} Label the rows and "
        "columns with the queues' names. Or, if they are in the order of the queues, give its .to_numpy()."
    )


def _both_axes(
    rows: list[int] | None, columns: list[int] | None, shape: tuple[int, ...], key: str
) -> tuple[list[int], list[int]]:
    """An axis with no labels is clear only if the other one is in the order of the queues."""
    if rows is not None and columns is not None:
        return rows, columns
    order = rows or columns or []
    if order != list(range(len(order))) or shape != (len(order), len(order)):
        line = "rows" if rows is None else "columns"
        raise ProblemError(
            f"the {line} of {key} have no labels, so it is not clear which queue each is for. Label them with the "
            "queues' names, as set_index or index_col=0 does for the rows."
        )
    return order, order


def _without_diagonal(table: Any, key: str, names: Names, remarks: list[str]) -> Any:
    """A pivot table has NaN from a queue to itself, and a plant's table may have a small figure there."""
    if any(isinstance(value, int | float) and value > 0 and not is_never(value) for value in table.diagonal()):
        remarks.append(f"in {key}, the figures from a queue to itself were passed over, as staying is no changeover.")
    np.fill_diagonal(table, 0.0)
    for (i, j), value in np.ndenumerate(table):
        if value is None or (isinstance(value, float) and math.isnan(value)):
            place = f"the row {quoted(names.all[i])} and the column {quoted(names.all[j])}"
            raise ProblemError(f"{key} has no figure in {place}. {GIVE_IT}")
    return table
