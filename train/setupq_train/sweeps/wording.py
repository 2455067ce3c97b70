"""A sweep's result in words and table cells, for the terminal and the page alike."""

from setupq_train.choices import MACHINE_PARAMETERS
from setupq_train.output.files import Json
from setupq_train.output.text import count, left_to_win, number, per, percent, plain, rounded_down
from setupq_train.policies import entry


def axis_title(variation: Json) -> str:
    queue = variation["queue"]
    subject = variation["parameter"]
    if subject not in MACHINE_PARAMETERS:
        subject += f" of {'every queue' if queue is None else queue}"
    return f"Factor on {subject}" if variation["kind"] == "factor" else subject


def shown_rows(result: Json) -> list[Json]:
    """An agent that is the same as another policy has no row of its own."""
    return [row for row in result["results"] if not row.get("same_as")]


def rows_by_problem(result: Json) -> dict[str, list[Json]]:
    return {name: [row for row in shown_rows(result) if row["problem"] == name] for name in result["problems"]}


def time_unit(result: Json, name: str) -> str | None:
    return result["problems"][name].get("time_unit")


def summary_table(result: Json, rows: list[Json]) -> tuple[list[str], list[list[str]]]:
    """The headers and cells for one problem's rows."""
    unit = time_unit(result, rows[0]["problem"]) if rows else None
    headers = ["Policy", f"Mean cost {per(unit)}" if unit else "Mean cost", "Interval", "Worst seed", "Gap"]
    cells = [_cells(row) for row in rows]
    if result["variation"] is None:
        return headers, cells
    points = [row["point"] for row in rows]
    firsts = ["" if point == before else f"{point:g}" for point, before in zip(points, [None, *points], strict=False)]
    headers.insert(0, result["variation"]["kind"].capitalize())
    return headers, [[first, *row] for first, row in zip(firsts, cells, strict=True)]


def _cells(row: Json) -> list[str]:
    remark = "stored" if row["method"] == "stored" else entry(row["policy"]).remark
    title = entry(row["policy"]).title + (f" ({remark})" if remark else "")
    if row["policy"] == "optimal" and row.get("lower_bound"):
        return [title, f"≥ {rounded_down(row['lower_bound'])}", "", "", ""]
    if row["mean"] is None:
        return [title, row["status"], "", "", ""]
    mean, lower, upper, worst = (number(row[key], like=row["mean"]) for key in ("mean", "lower", "upper", "worst"))
    if row["policy"] == "optimal":
        return [title, mean, f"{lower} – {upper}", "", ""]
    gap = "" if row["gap"] is None else percent(row["gap"], signed=True)
    if row["gap_reference"] == "best":
        gap = f"{gap} on the best" if row["gap"] else "best"
    return [title, mean, f"{lower} – {upper}", worst, gap]


def legend(result: Json) -> str:
    seeds = len(result["settings"]["seeds"])
    interval = "a 99% bootstrap interval for the mean" if seeds > 1 else "the simulation's own 99% interval"
    units = {time_unit(result, name) for name in result["problems"]}
    return (
        f"Costs are {per(units.pop() if len(units) == 1 else None)}, over {count(seeds, 'seed')}. The interval is "
        f"{interval}, or the solver's bounds for the optimum. Gaps are to the optimum unless they say otherwise; one "
        "below 0 is simulation noise."
    ) + "".join(f" {entry(name).title} is {plain(path)}." for name, path in result["settings"].get("rules", {}).items())


def place_name(problem: str, point: float | None) -> str:
    return problem if point is None else f"{problem} at {point:g}"


def _kept_start(row: Json) -> str:
    opening = f"{place_name(row['problem'], row['point'])}: Training gained nothing"
    agent = entry(row["policy"]).phrase
    if row["same_as"]:
        return f"{opening}, so {agent} is {entry(row['same_as']).phrase}, and the two share one row."
    return f"{opening} for {agent} with {row['kept_start']} of {count(row['seeds'], 'seed')}."


def remarks(result: Json) -> list[str]:
    """A line for each point that was skipped, and for each result that needs a word."""
    lines = [f"{place_name(row['problem'], row['point'])} is skipped: {row['reason']}" for row in result["skipped"]]
    for row in (row for row in shown_rows(result) if row.get("gap_to_bound") is not None and row["gap"] == 0):
        room = left_to_win(
            row["lower_bound"], time_unit(result, row["problem"]), entry(row["policy"]).phrase, row["upper"]
        )
        lines.append(f"{place_name(row['problem'], row['point'])}: {room}")
    lines += [_kept_start(row) for row in result["results"] if row.get("kept_start")]
    explained = [row for row in shown_rows(result) if row["reason"] and row["status"] != "failed"]
    return lines + [
        f"{place_name(row['problem'], row['point'])}, {row['policy']}: {row['reason']}" for row in explained
    ]
