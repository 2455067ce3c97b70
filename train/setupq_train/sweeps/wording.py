"""A sweep's result in words and table cells, for the terminal and the page alike."""

from typing import Any

from setupq_train.output.text import count, number, percent
from setupq_train.tasks.measurements import policy_title


def axis_title(variation: dict[str, Any]) -> str:
    queue = variation["queue"]
    subject = f"{variation['parameter']} of {'every queue' if queue is None else queue}"
    return f"Factor on {subject}" if variation["kind"] == "factor" else subject


def rows_by_problem(result: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    return {name: [row for row in result["results"] if row["problem"] == name] for name in result["problems"]}


def summary_table(result: dict[str, Any], rows: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """The headers and cells for one problem's rows."""
    headers = ["Policy", "Mean cost", "Interval", "Worst seed", "Gap"]
    cells = [_cells(row) for row in rows]
    if result["variation"] is None:
        return headers, cells
    points = [row["point"] for row in rows]
    firsts = ["" if point == before else f"{point:g}" for point, before in zip(points, [None, *points], strict=False)]
    headers.insert(0, result["variation"]["kind"].capitalize())
    return headers, [[first, *row] for first, row in zip(firsts, cells, strict=True)]


def _cells(row: dict[str, Any]) -> list[str]:
    title = policy_title(row["policy"]) + (" (stored)" if row["method"] == "stored" else "")
    if row["mean"] is None:
        return [title, row["status"], "", "", ""]
    mean, lower, upper, worst = (number(row[key], like=row["mean"]) for key in ("mean", "lower", "upper", "worst"))
    if row["policy"] == "optimal":
        return [title, mean, f"{lower} – {upper}", "", ""]
    gap = "" if row["gap"] is None else percent(row["gap"], signed=True)
    if row["gap_reference"] == "best":
        gap = f"{gap} on the best" if row["gap"] else "best"
    return [title, mean, f"{lower} – {upper}", worst, gap]


def legend(result: dict[str, Any]) -> str:
    seeds = len(result["settings"]["seeds"])
    interval = "a 99% bootstrap interval for the mean" if seeds > 1 else "the simulation's own 99% interval"
    return (
        f"Costs are per unit of time, over {count(seeds, 'seed')}. The interval is {interval}, or the solver's bounds "
        "for the optimum. Gaps are to the optimum unless they say otherwise; one below 0 is simulation noise."
    )


def remarks(result: dict[str, Any]) -> list[str]:
    """A line for each point that was skipped, and for each result that needs a word."""

    def place(row: dict[str, Any]) -> str:
        return row["problem"] + ("" if row["point"] is None else f" at {row['point']:g}")

    lines = [f"{place(row)} is skipped: {row['reason']}" for row in result["skipped"]]
    explained = [row for row in result["results"] if row["reason"] and row["status"] != "failed"]
    return lines + [f"{place(row)}, {row['policy']}: {row['reason']}" for row in explained]
