"""The named problems: the 92 examples of Duenyas and Van Oyen (1995), and six that are too large to solve."""

import csv
import re
from collections import Counter
from functools import cache
from importlib.resources import files
from typing import Any

from setupq_env.errors import ProblemError
from setupq_env.messages import quoted, suggestion

_COLUMNS = ("arrival_rate", "service_rate", "holding_cost", "setup_cost")


@cache
def example_rows() -> dict[str, dict[str, str]]:
    """Each name's row of data. The paper's rows also hold its results, as printed."""
    rows: dict[str, dict[str, str]] = {}
    for family in ("paper", "large"):
        text = files("setupq_env").joinpath("data", f"{family}.csv").read_text(encoding="utf-8")
        rows |= {f"{family}-{row['example']}": row for row in csv.DictReader(text.splitlines())}
    return rows


def example(name: str) -> dict[str, Any]:
    """A named problem in the shape of a problem file."""
    if name not in example_rows():
        raise unknown_example(name)
    row = example_rows()[name]
    columns = [map(float, row[f"{key}s"].split()) for key in _COLUMNS]
    queues = [dict(zip(_COLUMNS, figures, strict=True)) for figures in zip(*columns, strict=True)]
    return {"preemptive": row.get("preemptive") == "true", "queue": queues}


def unknown_example(name: str) -> ProblemError:
    counts = Counter(known.partition("-")[0] for known in example_rows())
    families = " and ".join(f"{family}-1 to {family}-{count}" for family, count in counts.items())
    respelt = re.sub(r"[\s_-]*0*(\d+)$", r"-\1", name[:100].strip())  # paper25, paper_25, paper-025
    return ProblemError(
        f"There is no example or file named {quoted(name)}.{suggestion(respelt, example_rows())} "
        f"Give one of {families}, or the path of a .toml, .json, .csv or .xlsx file."
    )
