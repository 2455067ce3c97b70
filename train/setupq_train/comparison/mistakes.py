"""Where a policy loses: its costly decisions, grouped into the few kinds of mistake that make up most of its gap."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.tally import Losses
from setupq_env import IDLE, SWITCH, Problem
from setupq_env.arrays import Floats, Ints
from setupq_train.output.files import Json
from setupq_train.output.text import count, listed, plain

SERVES, IDLES, SWITCHES = range(3)
# By what the policy did, and what the optimal policy does.
_WORDS = {
    (SERVES, SWITCHES): "leaves {here} too late, when it should break off for {better}",
    (SERVES, IDLES): "starts a job of {here} when it should wait",
    (IDLES, SWITCHES): "waits too long at {here}, when it should change over to {better}",
    (IDLES, SERVES): "stands idle at {here} while jobs wait there",
    (SWITCHES, SERVES): "leaves {here} too early, breaking off for {taken}",
    (SWITCHES, IDLES): "changes over too soon from {here} to {taken}, when it should wait",
    (SWITCHES, SWITCHES): "goes from {here} to {taken}, when {better} would be better",
}
_MOST_MISTAKES = 4
_ENOUGH = 0.8  # Once this share of the gap is explained, no more mistakes are listed.
_MAIN_TARGET = 0.7  # A mistake is said to concern one other queue if that has this share of it.


class Mistake(NamedTuple):
    words: str  # such as "leaves red too late, when it should break off for white"
    share: float  # of the gap
    at: str  # the queue that the machine is set up for
    lengths: dict[str, int]  # the queues' lengths in the one state where it loses most
    row: int  # of that state in the policy's `Losses`

    @property
    def worst_state(self) -> str:
        """Such as "2 jobs of red and 5 of white". Empty queues are left out."""
        busy = [(plain(name, 40), jobs) for name, jobs in self.lengths.items() if jobs]
        if not busy:
            return "every queue empty"
        (name, jobs), *others = busy
        return listed([f"{count(jobs, 'job')} of {name}", *(f"{jobs:,} of {name}" for name, jobs in others)])

    def to_dict(self) -> Json:
        return {"words": self.words, "share": self.share, "at": self.at, "lengths": list(self.lengths.values())}


def decision_kinds(lengths: Ints, positions: Ints, actions: Ints) -> Ints:
    """SERVES, IDLES or SWITCHES for each row. Serving an empty queue is idling, and so is switching to it."""
    switches = (actions >= SWITCH) & (actions != SWITCH + positions)
    idles = (actions == IDLE) | (lengths[np.arange(len(positions)), positions] == 0)
    return np.select([switches, idles], [SWITCHES, IDLES], SERVES)


def _main_target(problem: Problem, actions: Ints, shares: Floats) -> str:
    """The queue that most of these switches go to. The words do not use it if the actions are no switches."""
    by_target = np.bincount(np.maximum(actions - SWITCH, 0), shares)
    if by_target.max() < _MAIN_TARGET * shares.sum():
        return "another queue"
    return plain(problem.names[by_target.argmax()], 40)


def mistakes(problem: Problem, losses: Losses) -> list[Mistake]:
    """The largest groups of costly decisions, by the machine's position, what was done and what is best."""
    taken = decision_kinds(losses.lengths, losses.positions, losses.actions)
    best = decision_kinds(losses.lengths, losses.positions, losses.best_actions)
    # A wrong choice of the next queue is told apart by the queue that was chosen.
    chosen = np.where((taken == SWITCHES) & (best == SWITCHES), losses.actions, 0)
    keys, groups = np.unique(np.column_stack([losses.positions, taken, best, chosen]), axis=0, return_inverse=True)
    totals = np.bincount(groups.ravel(), losses.shares)
    found: list[Mistake] = []
    for group in np.argsort(-totals, kind="stable"):
        position, did, should, _ = keys[group].tolist()
        if len(found) == _MOST_MISTAKES or sum(each.share for each in found) >= _ENOUGH:
            break
        if (did, should) not in _WORDS:
            continue
        rows = np.flatnonzero(groups.ravel() == group)  # the first is the one that loses most
        words = _WORDS[did, should].format(
            here=plain(problem.names[position], 40),
            taken=_main_target(problem, losses.actions[rows], losses.shares[rows]),
            better=_main_target(problem, losses.best_actions[rows], losses.shares[rows]),
        )
        lengths = dict(zip(problem.names, losses.lengths[rows[0]].tolist(), strict=True))
        found.append(Mistake(words, float(totals[group]), problem.names[position], lengths, int(rows[0])))
    return found
