"""An agent's learning curve against the baselines: once with all of them in view, and once close up."""

from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from setupq_agents import Agent
from setupq_train.output import plotting
from setupq_train.output.text import per, plain
from setupq_train.policies import OPTIMAL, entry
from setupq_train.report.contenders import Shown

_LABEL_HEIGHT = 0.07  # as a share of the axes


@dataclass(frozen=True)
class Curves:
    title: str
    agent: Agent
    plots: list[Markup]
    unstable: list[str]  # the baselines that have no cost to draw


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


@plotting.style()
def _draw(shown: Shown, agent: Agent, baselines: dict[str, float], low: float, high: float, title: str) -> Markup:
    figure = plotting.new_figure(4.8, 3.1)
    axes = figure.subplots()
    steps, costs, intervals = np.array([(p.steps, p.cost, p.ci) for p in agent.curve], dtype=np.float64).T
    _draw_baselines(axes, baselines, low, high)
    axes.fill_between(steps, costs - intervals, costs + intervals, color=shown.colour, alpha=0.2, linewidth=0)
    axes.plot(steps, costs, color=shown.colour, linewidth=2, marker="o", markersize=3)
    for marker, chosen in (("x", np.isnan(costs)), ("^", costs > high)):
        tops = np.full(np.count_nonzero(chosen), high)
        axes.plot(steps[chosen], tops, marker, color=shown.colour, markersize=5, clip_on=False, in_layout=False)
    axes.set(
        xlim=(0, max(1, 1.02 * steps.max())),
        ylim=(low, high),
        xlabel="Training steps",
        ylabel=f"Cost {per(agent.problem.time_unit)}",
    )
    axes.set_title(title, pad=10)
    axes.xaxis.set(major_locator=MaxNLocator(5), major_formatter=EngFormatter(sep=""))
    return plotting.to_svg(figure, f"Learning curve of {plain(shown.title)}: {title.lower()}")


def learning_curves(shown: Shown, agent: Agent) -> Curves:
    """The agent has at least one point on its curve."""
    curve = agent.curve
    baselines = {name: cost for name, cost in curve[-1].baselines.items() if cost is not None}
    unstable = [entry(name).title for name in curve[-1].baselines if name not in baselines]
    own = [point.cost for point in curve if point.cost is not None]
    if not own and not baselines:
        return Curves(shown.title, agent, [], unstable)

    lowest = min([*own, *baselines.values()])
    highest = max([*baselines.values(), min(own, default=lowest), 1.05 * lowest])
    best_rule = min((cost for name, cost in baselines.items() if name != OPTIMAL), default=lowest)
    near = max(best_rule, min(own, default=lowest), 1.02 * lowest)
    tops = {"Against every baseline": highest, "Close up": near}
    band = min((point.cost - point.ci for point in curve if point.cost and point.ci), default=lowest)
    bottom = max(0.9 * lowest, min(band, lowest))
    plots = [
        _draw(shown, agent, baselines, max(0, bottom - 0.1 * (top - lowest)), top + margin * (top - lowest), title)
        for (title, top), margin in zip(tops.items(), (0.12, 0.5), strict=True)
    ]
    return Curves(shown.title, agent, plots, unstable)
