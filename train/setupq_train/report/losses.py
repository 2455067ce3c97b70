"""The part of a report that says where the leading policies lose against the optimal one."""

from typing import NamedTuple

import numpy as np

from setupq_baselines import Losses, Regret, Solution
from setupq_baselines.solver.solution import has_values
from setupq_env import SWITCH, Estimate
from setupq_train.comparison.mistakes import Mistake, mistakes
from setupq_train.comparison.result import Standings
from setupq_train.output.progress import Progress
from setupq_train.report.contenders import Shown
from setupq_train.report.maps import MapRow, axis_around, map_row
from setupq_train.report.slices import Slice

_TOO_SMALL = 1e-4  # A gap under this is not worth explaining.


class Diagnosis(NamedTuple):
    title: str
    gap: Estimate
    mistakes: list[Mistake]  # empty if the gap is too small to explain
    close_up: MapRow | None  # the policy and the optimal one, around the worst state of its first mistake
    caveat: str


def regrets_of(
    comparison: Standings, policies: list[Shown], solution: Solution | None, progress: Progress
) -> dict[str, Regret]:
    """The regrets of those of these policies that have a gap to explain.

    They are counted now if the comparison had only a stored optimum, and the solution was found for the report.
    """
    regrets = {}
    for each in policies:
        if each.name in comparison.regrets:
            regrets[each.name] = comparison.regrets[each.name]
        elif each.name in comparison.results and each.is_stable and solution is not None and has_values(solution):
            settings = comparison.settings
            regrets[each.name] = settings.count_regrets(comparison.problem, each.name, each.policy, solution, progress)
    return {name: regret for name, regret in regrets.items() if regret.gap is not None}


def has_gap(regret: Regret) -> bool:
    return regret.gap is not None and regret.gap >= _TOO_SMALL and len(regret.losses.shares) > 0


def slice_through(losses: Losses, row: int) -> Slice:
    """The plane through one costly state that varies the two queues between which the choice was made."""
    lengths = losses.lengths[row]
    here = int(losses.positions[row])
    targets = [int(actions[row]) - SWITCH for actions in (losses.actions, losses.best_actions)]
    longest_first = np.argsort(-lengths, kind="stable").tolist()
    there, third, *_ = dict.fromkeys(k for k in (*targets, *longest_first) if k >= 0 and k != here)
    level = here if lengths[here] else third  # an empty queue is better held empty
    across, up = (axis_around(int(lengths[k])) for k in (level, there))
    return Slice(here, there, lengths, across, up, None if level == here else level)


def diagnoses(
    comparison: Standings, policies: list[Shown], regrets: dict[str, Regret], optimal: Shown
) -> list[Diagnosis]:
    problem = comparison.problem
    found = []
    for each in policies:
        if each.name not in regrets:
            continue
        regret = regrets[each.name]
        gap = comparison.gap(each.name) if each.name in comparison.regrets else None
        own = mistakes(problem, regret.losses) if has_gap(regret) else []
        close_up = None
        if own and problem.n_queues > 2:  # With two queues, the policy maps show every state already.
            view = slice_through(regret.losses, own[0].row)
            close_up = map_row(problem, [each, optimal], view, {each.name: regret.losses})
        caveat = "Losses beyond the solved states are left out." if regret.method == "simulation" else ""
        gap = gap or Estimate(regret.gap or 0.0, regret.ci or 0.0)
        found.append(Diagnosis(each.title, gap, own, close_up, caveat))
    return found
