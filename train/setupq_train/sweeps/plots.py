"""A sweep's plots: cost over the range of a parameter, or else each policy's gap on each problem."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator, PercentFormatter

from setupq_train.output.files import Json
from setupq_train.output.plotting import label, look, new_figure, style
from setupq_train.output.text import per
from setupq_train.policies import INK, MUTED, entry
from setupq_train.sweeps.wording import axis_title, rows_by_problem, shown_rows, time_unit

_WIDE_RANGE = 15  # the ratio of the last point to the first, from which the axis is logarithmic
_MOST_TICKS = 9  # as many labels as fit on a phone
_BOUND: Json = {"color": INK, "linestyle": ":", "linewidth": 1, "marker": "_"}
_WORST: Json = {"marker": "x", "markersize": 4, "markeredgewidth": 0.8, "linestyle": ""}


def _add_legend(figure: Figure, result: Json) -> None:
    settings = result["settings"]
    policies = dict.fromkeys(row["policy"] for row in shown_rows(result))
    handles = [Line2D([], [], label=entry(policy).title, **look(policy)) for policy in policies]
    if len(settings["seeds"]) > 1 and settings["policies"] != ["optimal"]:
        handles.append(Line2D([], [], color=MUTED, label="Worst seed", **_WORST))
    if result["variation"] and any(row.get("lower_bound") for row in result["results"]):
        handles.append(Line2D([], [], label="Lower bound", **_BOUND))
    columns = max(2, int(figure.get_figwidth() / 1.6))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, fontsize=9, columnspacing=1.2)


def _draw_range(axes: Axes, result: Json, name: str, rows: list[Json]) -> None:
    points = result["variation"]["points"]
    for policy in result["settings"]["policies"]:
        own = {row["point"]: row for row in rows if row["policy"] == policy}
        mean, lower, upper, worst = (
            np.array([own[point][key] if point in own else None for point in points], dtype=float)
            for key in ("mean", "lower", "upper", "worst")
        )
        colour = entry(policy).colour
        axes.plot(points, mean, **look(policy))
        axes.fill_between(points, lower, upper, color=colour, alpha=0.18, linewidth=0)
        if policy != "optimal" and len(result["settings"]["seeds"]) > 1:
            axes.plot(points, worst, color=colour, **_WORST)
    if bounds := {row["point"]: row["lower_bound"] for row in rows if row.get("lower_bound")}:
        axes.plot(points, np.array([bounds.get(point) for point in points], dtype=float), **_BOUND)
    for point in (row["point"] for row in result["skipped"] if row["problem"] == name):
        axes.axvline(point, color=MUTED, linestyle=":", linewidth=1)
        where = axes.get_xaxis_transform()
        axes.text(point, 0.03, "not valid", transform=where, rotation=90, ha="right", color=MUTED, fontsize=8)
    if points[0] > 0 and points[-1] / points[0] >= _WIDE_RANGE and np.median(points) < points[-1] / 3:
        axes.set_xscale("log")
        ticks = points[:: math.ceil(len(points) / _MOST_TICKS)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
    axes.set_ylim(bottom=0)
    axes.grid(axis="y")
    axes.set_title(label(name, 40))
    axes.set(xlabel=label(axis_title(result["variation"]), 48), ylabel=f"Cost {per(time_unit(result, name))}")


@style()
def range_figure(result: Json, names: list[str], width: float = 7.5) -> Figure:
    """A panel for each of these problems."""
    columns = min(len(names), 3)
    lines = math.ceil(len(names) / columns)
    figure = new_figure(max(width, 4 * columns) if columns > 1 else width, 3.4 * lines + 0.9)
    rows = rows_by_problem(result)
    for place, name in enumerate(names, start=1):
        _draw_range(figure.add_subplot(lines, columns, place), result, name, rows[name])
    _add_legend(figure, result)
    return figure


@style()
def gap_figure(result: Json, width: float = 7.5) -> Figure:
    """A band for each problem, with a mark for each policy. Gaps put problems of any scale on one axis."""
    policies = result["settings"]["policies"]
    names = list(result["problems"])
    figure = new_figure(width, 1.6 + len(names) * (0.16 + 0.11 * len(policies)))
    axes = figure.add_subplot()
    drawn = [row for row in shown_rows(result) if row["gap"] is not None]
    for row in drawn:
        height = names.index(row["problem"]) + 0.8 * ((policies.index(row["policy"]) + 0.5) / len(policies) - 0.5)
        lower, upper, worst = (row[key] / row["mean"] * (1 + row["gap"]) - 1 for key in ("lower", "upper", "worst"))
        colour = entry(row["policy"]).colour
        axes.plot([lower, upper], [height, height], color=colour, linewidth=1.5)
        axes.plot(row["gap"], height, **look(row["policy"]))
        if row["seeds"] > 1:
            axes.plot(worst, height, color=colour, **_WORST)
    for place in range(1, len(names)):
        axes.axhline(place - 0.5, color=MUTED, linewidth=0.4)
    references = {"optimal": "the optimum", "best": "the best policy"}
    used = [words for key, words in references.items() if any(row["gap_reference"] == key for row in drawn)]
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"Cost above {' or '.join(used or ['the optimum'])}")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="x")
    _add_legend(figure, result)
    return figure
