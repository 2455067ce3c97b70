"""Timelines: a lane for each queue, with its length and the machine's visits, under each policy on the same jobs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from setupq_baselines.rules.families import families
from setupq_env import IDLE, Problem
from setupq_env.arrays import Floats, Ints
from setupq_train.output import plotting
from setupq_train.output.text import count, in_units, plain
from setupq_train.policies import BLUE, INK, MUTED, ORANGE
from setupq_train.report.contenders import Shown
from setupq_train.report.traces import Trace, trace

SERVING, IDLING, SETTING_UP = range(3)
COLOURS = (BLUE, "#ffffff", ORANGE)
LENGTH_COLOUR = "#b4c0cd"
_SHADE = "#edf1f5"

_FEWEST_JOBS = 60
# Beyond these limits, single visits and lanes cannot be made out at the page's width.
_MOST_JOBS = 1500
_MOST_STEPS = 10_000
_MOST_LANES = 24
# The shares of a lane's height that its longest queue and the machine's band take.
_PEAK = 0.74
_BAND = 0.16


@dataclass(frozen=True)
class Timelines:
    plots: list[Markup]
    jobs: int  # expected arrivals in the time shown
    lanes: int
    has_families: bool


class Course(NamedTuple):
    """What a timeline shows. `doing[k]` lasts from `times[k]` to `times[k + 1]`, at the queue `positions[k + 1]`."""

    times: Floats
    lengths: Ints  # [time, queue]
    positions: Ints
    doing: Ints  # SERVING, IDLING or SETTING_UP


def activities(problem: Problem, run: Trace) -> Ints:
    """SERVING, IDLING or SETTING_UP, for each step of a run of one copy."""
    before = run.positions[:-1, 0]
    after = run.positions[1:, 0]
    sets_up = problem.changeovers.times[before, after] > 0
    idles = (run.actions[:-1, 0] == IDLE) | (run.lengths[np.arange(len(after)), 0, after] == 0)
    return np.select([sets_up, idles], [SETTING_UP, IDLING], SERVING)


def _jobs_to_show(problem: Problem, policies: list[Shown]) -> int:
    """Enough for the leading policy to go round the queues a few times."""
    switch_rate = policies[0].result.switch_rate
    if not switch_rate:
        return _FEWEST_JOBS
    jobs = (8 + 2 * problem.n_queues) * problem.arrival_rates.sum() / switch_rate
    return int(np.clip(float(f"{jobs:.1g}"), _FEWEST_JOBS, _MOST_JOBS))


def _draw_machine(axes: Axes, course: Course, floors: Floats) -> None:
    """A band under the queue that the machine is at, and an upright line for each changeover."""
    times, _, positions, doing = course
    starts = np.flatnonzero(np.diff(3 * positions[1:] + doing, prepend=-1))
    durations = np.diff(times[[*starts, -1]])
    for activity in (IDLING, SERVING, SETTING_UP):
        for queue in np.flatnonzero(np.isfinite(floors)):
            chosen = (doing[starts] == activity) & (positions[starts + 1] == queue)
            if chosen.any():
                spans = list(zip(times[starts[chosen]], durations[chosen], strict=True))
                edge = BLUE if activity == IDLING else COLOURS[activity]
                band = (floors[queue] - _BAND, _BAND)
                axes.broken_barh(spans, band, facecolor=COLOURS[activity], edgecolor=edge, linewidth=0.4, zorder=3)
    moves = np.flatnonzero(np.diff(positions))
    ends = floors[positions[[moves, moves + 1]]] - _BAND / 2
    gaps = np.full(len(moves), np.nan)
    xs = np.column_stack([times[moves], times[moves], gaps])
    ys = np.column_stack([*ends, gaps])
    axes.plot(xs.ravel(), ys.ravel(), color=INK, linewidth=0.5, alpha=0.6)


def _lane_labels(problem: Problem, lanes: list[int]) -> list[str]:
    """The names, numbered if shortening has made two alike."""
    labels = [plotting.label(problem.names[k], 18) for k in lanes]
    if len(set(labels)) == len(labels):
        return labels
    return [f"{k + 1}: {plotting.label(problem.names[k], 15)}" for k in lanes]


@plotting.style()
def _draw(
    problem: Problem, title: str, course: Course, lanes: list[int], peaks: Floats, end: float, width: float
) -> Markup:
    lane_height = float(np.clip(2.0 / len(lanes), 0.2, 0.6))
    figure = plotting.new_figure(width, 0.8 + lane_height * len(lanes))
    axes = figure.subplots()
    floors = np.full(problem.n_queues, np.nan)
    floors[lanes] = np.arange(len(lanes))[::-1]
    for k in lanes:
        lengths = np.minimum(course.lengths[:, k], peaks[k])
        changes = [*np.flatnonzero(np.diff(lengths, prepend=-1)), -1]
        tops = floors[k] + _PEAK * lengths[changes] / peaks[k]
        axes.fill_between(course.times[changes], floors[k], tops, step="post", color=LENGTH_COLOUR, linewidth=0)
    family = families(problem)
    for shaded in list(dict.fromkeys(family[lanes]))[1::2]:
        own = floors[family == shaded]
        axes.axhspan(
            np.nanmin(own) - 1.3 * _BAND, np.nanmax(own) + 1 - 1.3 * _BAND, color=_SHADE, linewidth=0, zorder=0
        )
    axes.hlines(floors[lanes], course.times[0], end, LENGTH_COLOUR, linewidth=0.5)
    _draw_machine(axes, course, floors)

    axes.set(
        xlim=(course.times[0], end),
        ylim=(-2 * _BAND, len(lanes) - 1 + _PEAK + 0.05),
        xlabel=in_units("Time", problem.time_unit),
    )
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.set_yticks(floors[lanes] + 0.3, _lane_labels(problem, lanes), color=INK)
    scale = axes.secondary_yaxis("right")
    scale.set_yticks(floors[lanes] + 0.3, [f"0–{peaks[k]:.0f}" for k in lanes], fontsize=8)
    scale.tick_params(length=0)
    scale.spines["right"].set_visible(False)
    axes.spines["left"].set_visible(False)
    axes.tick_params("y", length=0)
    changeovers = count(int(np.count_nonzero(np.diff(course.positions))), "changeover")
    if family.any():
        changeovers += f", {np.count_nonzero(np.diff(family[course.positions]))} between families"
    figure.suptitle(plotting.label(title, 25), x=0.005, ha="left", fontsize=10, fontweight="bold")
    top = 1 - 0.05 / figure.get_figheight()
    figure.text(0.99, top, changeovers, ha="right", va="top", fontsize=9, color=MUTED)
    return plotting.to_svg(figure, f"Timeline for {plain(title)}: {changeovers}")


def draw_courses(
    problem: Problem, titles: list[str], courses: list[Course], scale_by: list[Course], end: float, width: float = 4.8
) -> list[Markup]:
    """With very many queues, the lanes are those with the most load. Each lane has one scale in all the plots."""
    family = families(problem)
    busiest = np.argsort(-problem.loads, kind="stable")[:_MOST_LANES].tolist()
    lanes = sorted(busiest, key=lambda k: (family[k], k))
    peaks = np.maximum(2, np.max([course.lengths.max(axis=0) for course in scale_by], axis=0))
    return [_draw(problem, *each, lanes, peaks, end, width) for each in zip(titles, courses, strict=True)]


def timelines(problem: Problem, policies: list[Shown], seed: int) -> Timelines:
    """The policies on the same simulated jobs. Only the stable ones set the lanes' scales."""
    jobs = _jobs_to_show(problem, policies)
    end = jobs / problem.arrival_rates.sum()
    courses = []
    for shown in policies:
        run = trace(problem, shown.policy, seed, np.zeros((1, problem.n_queues)), _MOST_STEPS, end)
        courses.append(Course(run.times[:, 0], run.lengths[:, 0], run.positions[:, 0], activities(problem, run)))
    stable = [course for shown, course in zip(policies, courses, strict=True) if shown.is_stable]
    plots = draw_courses(problem, [shown.short_title for shown in policies], courses, stable or courses, end)
    return Timelines(plots, jobs, min(problem.n_queues, _MOST_LANES), bool(families(problem).any()))
