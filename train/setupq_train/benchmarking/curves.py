"""The plot of the gap against the steps of training."""

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from setupq_train.benchmarking.summary import GAP_CAP, by_problem, iqm_gap, learning_curve
from setupq_train.benchmarking.tracks import Track
from setupq_train.output import plotting
from setupq_train.output.files import Json
from setupq_train.policies import BLUE, GREEN, MUTED, ORANGE, PURPLE, VERMILION

_OTHER_COLOURS = (ORANGE, GREEN, VERMILION, PURPLE)
_REFERENCES = {"heuristic": "--", "pretrained": ":"}  # those that are drawn, with their lines
_LINEAR_BELOW = 0.001  # the axis is logarithmic above this gap
_TICKS = (-0.1, -0.01, 0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, GAP_CAP)


def _draw_curve(axes: Axes, curve: list[Json], name: str, colour: str, width: float) -> None:
    steps = [point["steps"] for point in curve]
    gaps = [point["gap"] for point in curve]
    axes.plot(steps, gaps, color=colour, linewidth=width, marker="o", markersize=2 + width, label=name)
    if curve[0].get("interval"):
        low, high = np.transpose([point["interval"] for point in curve])
        axes.fill_between(steps, low, high, color=colour, alpha=0.15, linewidth=0)


def _draw_stored(axes: Axes, track: Track, result: Json, names: list[str]) -> None:
    """Each is taken on the same problems as the user's entry. One that yielded nothing is a single point."""
    colours = iter(_OTHER_COLOURS)
    for key, entry in result["stored"].items():
        runs = by_problem(entry, names)
        if len(runs) < len(names):
            continue
        gap = iqm_gap(runs, result["references"])
        if key in _REFERENCES:
            axes.axhline(gap, color=MUTED, linewidth=1.2, linestyle=_REFERENCES[key], label=entry["name"])
        elif not entry["is_reference"]:
            curve = learning_curve(track, runs, result["references"]) or [{"steps": entry["steps"], "gap": gap}]
            _draw_curve(axes, curve, entry["name"], next(colours, MUTED), 1.2)


def gap_plot(track: Track, result: Json) -> dict[str, Markup] | None:
    """The plot at each width of page, or None if the training yielded no policies."""
    entry = result["entry"]
    if not entry["curve"]:
        return None

    @plotting.style()
    def draw(width: float) -> Figure:
        is_narrow = width < 5
        figure = plotting.new_figure(width, 4.6 if is_narrow else 3.6)
        axes = figure.subplots()
        _draw_curve(axes, entry["curve"], f"{plotting.label(entry['name'])} (this run)", BLUE, 2.2)
        _draw_stored(axes, track, result, list(by_problem(entry, track.counted)))
        lowest, highest = axes.dataLim.intervaly
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.4)
        axes.yaxis.set_major_locator(FixedLocator(_TICKS))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(FuncFormatter(lambda gap, _: f"{100 * gap:g}%"))
        axes.xaxis.set(major_locator=MaxNLocator(5), major_formatter=EngFormatter(sep=""))
        axes.set(xlabel="Training steps", ylabel="Interquartile mean gap")
        axes.set_xlim(left=0)
        below = max((tick for tick in _TICKS if tick < lowest), default=lowest)
        above = min((tick for tick in _TICKS if tick > highest), default=1.1 * GAP_CAP)
        axes.set_ylim(below, above)
        axes.grid(axis="y")
        figure.legend(loc="outside lower center" if is_narrow else "outside right upper", fontsize=9)
        return figure

    return plotting.at_two_widths(draw, 8.5, "The gap against the steps of training")
