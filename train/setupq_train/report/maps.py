"""Policy maps: what a policy does at each pair of queue lengths, with the states that it rarely meets faded.

A row of maps fixes the machine's position, and varies that queue and one other. Any further queues are held at
lengths that are usual there, the same for every policy.
"""

import math
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import uniform_filter

from setupq_baselines import PaperHeuristic
from setupq_baselines.solver.tally import Losses
from setupq_env import SWITCH, Problem
from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.simulator.system import MAX_START_LENGTH
from setupq_train.output import plotting
from setupq_train.output.text import listed, plain
from setupq_train.policies import BLUE, GREEN, INK, ORANGE, PURPLE
from setupq_train.report.contenders import Shown
from setupq_train.report.slices import Slice, decisions, loss_marks
from setupq_train.report.traces import trace

COLOURS = (BLUE, INK, ORANGE, PURPLE, GREEN)  # for each kind of decision
USUAL_SHARE = 0.99  # of the decisions at a position: the states outside it are faded
FADED = 0.3

# The short runs that show which states are usual. These sizes fade a map smoothly, in about 16 MB for each policy.
_COPIES = 48
_STEPS = 2400
_MOST_NUMBERS = 4_000_000
# Only policies within this multiple of the least cost set the axes. A dearer one has much longer queues, which would
# crowd the others into a corner.
_GOOD = 1.5
_FEWEST_CELLS = 8  # along an axis
_MOST_CELLS = 160  # so that a cell stays wider than a pixel
_MOST_ROWS = 4  # of maps, to keep the page short
_WHOLE_GAP = 600  # the area of a circle for all of a policy's gap, in square points


@dataclass(frozen=True)
class MapRow:
    here: str
    held: str  # the other queues' lengths, in words
    key: dict[str, str]  # the colour of each decision that appears, by its words
    plots: list[Markup]
    is_marked: bool  # whether any map has a circle


class _Visits:
    """The states in which a policy made its decisions, after a warm-up.

    At a high load a short run stays near its start, so the starts are the policy's mean lengths times the quantiles
    of an exponential distribution, as in heavy traffic.
    """

    def __init__(self, problem: Problem, shown: Shown, seed: int) -> None:
        n = problem.n_queues
        copies = min(_COPIES, max(1, _MOST_NUMBERS // (_STEPS * n)))
        multiples = -np.log((np.arange(copies) + 0.5) / copies)
        starts = np.outer(multiples, shown.result.queue_lengths or np.zeros(n)).clip(max=MAX_START_LENGTH)
        run = trace(problem, shown.policy, seed, starts, _STEPS)
        self.lengths = run.lengths[_STEPS // 4 :].reshape(-1, n)
        self.positions = run.positions[_STEPS // 4 :].ravel()
        self.actions = run.actions[_STEPS // 4 :].ravel()

    def at(self, position: int) -> Ints:
        return self.lengths[self.positions == position]


def usual_cells(lengths: Ints, view: Slice) -> Bools:
    """The most visited cells that together hold `USUAL_SHARE` of the visits, whatever the other queues held."""
    edges = [[*axis, axis[-1] + axis.step] for axis in (view.up, view.across)]
    counts = np.histogram2d(lengths[:, view.there] + 0.5, lengths[:, view.here] + 0.5, edges)[0]
    density = uniform_filter(counts, [1 + 2 * (side // 24) for side in counts.shape]).round(6)  # evens out a fine grid
    rarest_first = density.argsort(axis=None)
    edge = np.searchsorted(counts.ravel()[rarest_first].cumsum(), (1 - USUAL_SHARE) * counts.sum())
    return (density > 0) & (density >= density.ravel()[rarest_first[edge]])


def _axis(samples: list[Ints], landmark: float = math.inf) -> range:
    """The lengths that the policies meet, and a little more. The landmark is taken in if it is not far out."""
    longest = max((float(np.quantile(each, 0.98)) for each in samples if len(each)), default=0)
    stop = max(_FEWEST_CELLS, math.ceil(1.15 * longest) + 2)
    if landmark < 2 * stop:
        stop = max(stop, int(landmark) + 3)
    return range(0, stop, math.ceil(stop / _MOST_CELLS))


def _slices(problem: Problem, visits: list[_Visits]) -> list[Slice]:
    """The busiest positions, each with the queue to which the first policy goes most often from there."""
    leader = visits[0]
    slices = []
    thresholds = PaperHeuristic(problem).switch_thresholds
    for here in sorted(np.argsort(-problem.loads, kind="stable")[:_MOST_ROWS].tolist()):
        departures = np.bincount(leader.actions[leader.positions == here], minlength=SWITCH + problem.n_queues)[SWITCH:]
        departures[here] = -1
        there = int(departures.argmax())
        seen = leader.at(here)
        held = (np.median(seen, axis=0) if len(seen) else np.zeros(problem.n_queues)).astype(np.int64)
        across = _axis([each.at(here)[:, here] for each in visits])
        up = _axis([each.at(here)[:, there] for each in visits], thresholds[here, there])
        slices.append(Slice(here, there, held, across, up))
    return slices


def _held_in_words(problem: Problem, view: Slice) -> str:
    others = {name: view.held[k] for k, name in enumerate(problem.names) if k not in (view.level, view.there)}
    waiting = [f"{plain(name, 40)} at {length}" for name, length in others.items() if length]
    if len(waiting) > 5:
        return f"The other {len(others)} queues are held at their usual lengths, {sum(others.values()):,} jobs in all."
    if len(waiting) < len(others):
        waiting.append("the rest empty" if waiting else "empty")
    return f"Other queues: {listed(waiting)}." if others else ""


def _axis_title(name: str) -> str:
    fits_beside = plain(name, 15) == plain(name)
    return "Jobs in" + (" " if fits_beside else "\n") + plotting.label(name, 25)


@plotting.style()
def _draw(problem: Problem, view: Slice, shown: Shown, kinds: Ints, usual: Bools, marks: Floats) -> Markup:
    figure = plotting.new_figure(2.5, 2.4)
    axes = figure.subplots()
    strength = np.where(usual | (not shown.is_stable), 1.0, FADED)[..., None]  # with no long run, nothing is rare
    picture = 1 - strength * (1 - np.array([to_rgb(colour) for colour in COLOURS])[kinds])
    across, up = (np.array([*axis, axis[-1] + axis.step]) - 0.5 for axis in (view.across, view.up))
    extent = (across[0], across[-1], up[0], up[-1])
    axes.imshow(picture, origin="lower", extent=extent, aspect="auto", interpolation="none")
    if max(kinds.shape) <= 32:
        axes.vlines(across, up[0], up[-1], "white", linewidth=0.4)
        axes.hlines(up, across[0], across[-1], "white", linewidth=0.4)
    if len(marks):
        x, y, shares = marks.T
        axes.scatter(x, y, _WHOLE_GAP * shares, "#ffffffcc", edgecolors=INK, linewidths=0.9, clip_on=False, zorder=3)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    here = problem.names[view.here]
    there = problem.names[view.there]
    axes.set_xlabel(_axis_title(problem.names[view.level]), fontsize=9)
    axes.set_ylabel(_axis_title(there), fontsize=9)
    axes.set_title(plotting.label(shown.short_title, 25), fontsize=9.5)
    axes.spines[:].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    return plotting.to_svg(figure, f"Policy map for {plain(shown.title)}, with the machine at {plain(here)}")


def _key(problem: Problem, view: Slice, kinds: list[int]) -> dict[str, str]:
    there, level = (f"Change to {plain(problem.names[k], 40)}" for k in (view.there, view.level))
    words = ("Serve", "Idle", there, "Change to another queue", level)
    return {words[kind]: COLOURS[kind] for kind in kinds}


def map_row(
    problem: Problem, policies: list[Shown], view: Slice, losses: dict[str, Losses], usual: list[Bools] | None = None
) -> MapRow:
    """A map of one slice for each policy. Cells outside a policy's `usual` ones are faded."""
    grids = [decisions(problem, shown.policy, view) for shown in policies]
    marks = [loss_marks(losses.get(shown.name), view, kinds) for shown, kinds in zip(policies, grids, strict=True)]
    usual = usual or [np.ones(kinds.shape, np.bool_) for kinds in grids]
    return MapRow(
        here=problem.names[view.here],
        held=_held_in_words(problem, view),
        key=_key(problem, view, np.unique(grids).tolist()),
        plots=[_draw(problem, view, *each) for each in zip(policies, grids, usual, marks, strict=True)],
        is_marked=any(map(len, marks)),
    )


def axis_around(length: int) -> range:
    """An axis that shows this length at about its middle."""
    stop = max(_FEWEST_CELLS, 2 * length + 2)
    return range(0, stop, math.ceil(stop / _MOST_CELLS))


def policy_maps(problem: Problem, policies: list[Shown], losses: dict[str, Losses], seed: int) -> list[MapRow]:
    """A row for each slice, with a map for each policy. The good policies set the ranges, if any is stable."""
    if problem.n_queues == 1:
        return []
    visits = [_Visits(problem, shown, seed) for shown in policies]
    costs = [shown.result.cost or math.inf for shown in policies]
    good = [each for cost, each in zip(costs, visits, strict=True) if cost <= _GOOD * min(costs)]
    rows = []
    for view in _slices(problem, good):
        usual = [usual_cells(each.at(view.here), view) for each in visits]
        rows.append(map_row(problem, policies, view, losses, usual))
    return rows
