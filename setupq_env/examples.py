"""The named problems: the 92 examples of Duenyas and Van Oyen (1995), and six that are too large to solve."""

import csv
from functools import cache
from importlib.resources import files
from typing import Any

_COLUMNS = ("arrival_rate", "service_rate", "holding_cost", "setup_cost")


@cache
def example_rows() -> dict[str, dict[str, str]]:
    """Each name's row of data. The paper's rows also hold its results, as printed."""
    rows = {}
    for family in ("paper", "large"):
        text = files("setupq_env").joinpath("data", f"{family}.csv").read_text(encoding="utf-8")
        rows |= {f"{family}-{row['example']}": row for row in csv.DictReader(text.splitlines())}
    return rows


def example(name: str) -> dict[str, Any]:
    """A named problem in the shape of a problem file."""
    row = example_rows()[name]
    columns = [map(float, row[f"{key}s"].split()) for key in _COLUMNS]
    queues = [dict(zip(_COLUMNS, figures, strict=True)) for figures in zip(*columns, strict=True)]
    return {"preemptive": row.get("preemptive") == "true", "queue": queues}
