"""An agent's learning curve against the baselines: once with all of them in view, and once close up."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from setupq_agents import Agent
from setupq_train.output import plotting
from setupq_train.output.text import per, plain
from setupq_train.policies import OPTIMAL, TUNED, entry
from setupq_train.report.contenders import Shown

_LABEL_HEIGHT = 0.07  # as a share of the axes
_FARTHEST_START = 2  # The first point is kept in view if it costs less than this many times the dearest baseline.


@dataclass(frozen=True)
class Curves:
    title: str
    agent: Agent
    plots: list[Markup]
    unstable: list[str]  # the baselines that have no cost to draw


class View(NamedTuple):
    """One plot's title and its range of costs."""

    title: str
    low: float
    high: float


def _baselines(agent: Agent) -> dict[str, float]:
    return {name: cost for name, cost in agent.curve[-1].baselines.items() if cost is not None}


def spread(places: list[float], room: float, top: float) -> list[float]:
    """Rising places, moved as little as needed to be `room` apart and none above `top`."""
    moved = list(places)
    for k in range(1, len(moved)):
        moved[k] = max(moved[k], moved[k - 1] + room)
    return [min(place, top - room * (len(moved) - 1 - k)) for k, place in enumerate(moved)]


def _draw_baselines(axes: Axes, baselines: dict[str, float], low: float, high: float) -> None:
    names = sorted((name for name, cost in baselines.items() if cost <= high), key=baselines.__getitem__)
    heights = [(baselines[name] - low) / (high - low) for name in names]
    for name, height, place in zip(names, heights, spread(heights, _LABEL_HEIGHT, 1.0), strict=True):
        colour = entry(name).colour
        axes.axhline(baselines[name], color=colour, linewidth=1.2, linestyle="-" if name == OPTIMAL else "--")
        axes.plot([1, 1.04], [height, place], color=colour, linewidth=1.2, transform=axes.transAxes, clip_on=False)
        axes.text(1.05, place, entry(name).title, transform=axes.transAxes, fontsize=9, verticalalignment="center")


def draw_curve(axes: Axes, agent: Agent, colour: str, view: View) -> None:
    title, low, high = view
    steps, costs, intervals = np.array([(p.steps, p.cost, p.ci) for p in agent.curve], dtype=np.float64).T
    _draw_baselines(axes, _baselines(agent), low, high)
    axes.fill_between(steps, costs - intervals, costs + intervals, color=colour, alpha=0.2, linewidth=0)
    axes.plot(steps, costs, color=colour, linewidth=2, marker="o", markersize=3)
    for marker, chosen in (("x", np.isnan(costs)), ("^", costs > high)):
        tops = np.full(np.count_nonzero(chosen), high)
        axes.plot(steps[chosen], tops, marker, color=colour, markersize=5, clip_on=False, in_layout=False)
    axes.set(
        xlim=(0, max(1, 1.02 * steps.max())),
        ylim=(low, high),
        xlabel="Training steps",
        ylabel=f"Cost {per(agent.problem.time_unit)}",
    )
    axes.set_title(title, pad=10)
    axes.xaxis.set(major_locator=MaxNLocator(5), major_formatter=EngFormatter(sep=""))


def curve_views(agent: Agent) -> list[View]:
    """The agent has at least one point on its curve. There is no view if nothing has a cost."""
    baselines = _baselines(agent)
    own = [point.cost for point in agent.curve if point.cost is not None]
    if not own and not baselines:
        return []

    lowest = min([*own, *baselines.values()])
    highest = max([*baselines.values(), min(own, default=lowest), 1.05 * lowest])
    if own and own[0] < _FARTHEST_START * highest:
        highest = max(highest, own[0])
    rules = {name: cost for name, cost in baselines.items() if name not in (OPTIMAL, TUNED)}
    near = max(min(rules.values(), default=lowest), min(own, default=lowest), 1.02 * lowest)
    band = min((point.cost - point.ci for point in agent.curve if point.cost and point.ci), default=lowest)
    bottom = max(0.9 * lowest, min(band, lowest))
    return [
        View(title, max(0, bottom - 0.1 * (top - lowest)), top + margin * (top - lowest))
        for title, top, margin in (("Against every baseline", highest, 0.12), ("Close up", near, 0.5))
    ]


@plotting.style()
def learning_curves(shown: Shown, agent: Agent) -> Curves:
    plots = []
    for view in curve_views(agent):
        figure = plotting.new_figure(4.8, 3.1)
        draw_curve(figure.subplots(), agent, shown.colour, view)
        plots.append(plotting.to_svg(figure, f"Learning curve of {plain(shown.title)}: {view.title.lower()}"))
    unstable = [entry(name).title for name, cost in agent.curve[-1].baselines.items() if cost is None]
    return Curves(shown.title, agent, plots, unstable)
