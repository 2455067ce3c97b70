"""The paper's Figure 1, and the gap to the optimum on each example."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from setupq_train.output.files import Json
from setupq_train.output.plotting import look, new_figure, style
from setupq_train.paper.agreement import RIVALS
from setupq_train.paper.printed import FIGURE_POLICIES, GROUPS
from setupq_train.policies import MUTED, entry

_GROUP_TITLES = dict(zip(GROUPS, ("2 queues", "3 queues", "4 queues"), strict=True))


def draw_setup_costs(axes: Axes, result: Json) -> None:
    costs = [point["setup_cost"] for point in result["figure"]]
    for policy in reversed(FIGURE_POLICIES):
        values = np.array([point["policies"][policy]["cost"] for point in result["figure"]], dtype=float)
        axes.plot(costs, values, label=entry(policy).title, **look(policy))
    axes.set(xlabel="Set-up cost of each queue", ylabel="Cost per unit of time", xlim=(0, None), ylim=(0, None))
    axes.set_title("Figure 1, recomputed")
    axes.grid(axis="y")
    axes.legend(loc="upper left")


def draw_gaps(axes: Axes, result: Json) -> None:
    policies = [policy for policy in ("heuristic", *RIVALS, "agent") if policy in result["examples"][0]["policies"]]
    for policy in policies:
        rows = [row for row in result["examples"] if row["policies"][policy]["gap"] is not None]
        examples = [row["example"] for row in rows]
        gaps, errors = ([row["policies"][policy][key] for row in rows] for key in ("gap", "gap_ci"))
        if policy == "heuristic":
            axes.bar(examples, gaps, color=entry(policy).colour, width=0.75, label=entry(policy).title)
        else:
            axes.errorbar(
                examples, gaps, errors, linestyle="", elinewidth=0.8, label=entry(policy).title, **look(policy)
            )
    chosen = result["settings"]["examples"]
    for group, examples_in_group in GROUPS.items():
        own = [example for example in chosen if example in examples_in_group]
        if own:
            where = axes.get_xaxis_transform()
            middle = (own[0] + own[-1]) / 2
            axes.text(middle, 0.98, _GROUP_TITLES[group], transform=where, ha="center", va="top", color=MUTED, size=8)
        if own and own[0] != chosen[0]:
            axes.axvline(examples_in_group[0] - 0.5, color=MUTED, linewidth=0.6, linestyle=":")
    axes.margins(y=0.14)
    axes.set(xlabel="Example", ylabel="Cost above the optimum", xlim=(chosen[0] - 1, chosen[-1] + 1))
    axes.set_title("The heuristic's true gap" if len(policies) == 1 else "Gap to the optimum")
    axes.locator_params(axis="x", integer=True)
    axes.locator_params(axis="y", steps=[1, 2, 5, 10])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0 if axes.get_ylim()[1] > 0.08 else 1))
    axes.grid(axis="y")
    if len(policies) > 1:
        axes.legend(loc="upper left", bbox_to_anchor=(0, 0.92), fontsize=8)


@style()
def paper_figure(result: Json, panels: Sequence[Callable[[Axes, Json], None]], width: float) -> Figure:
    """The panels side by side. The last is the widest."""
    figure = new_figure(width, 3.4)
    row = figure.subplots(1, len(panels), squeeze=False, width_ratios=(2, 3)[-len(panels) :])[0]
    for draw, axes in zip(panels, row, strict=True):
        draw(axes, result)
    return figure
