"""A plane through the states, and what a policy decides and loses on it."""

import math
from dataclasses import dataclass

import numpy as np

from setupq_baselines import Losses
from setupq_env import SWITCH, Problem
from setupq_env.arrays import Floats, Ints
from setupq_env.evaluation.adapters import Policy
from setupq_train.comparison.mistakes import SWITCHES, decision_kinds
from setupq_train.decision import actions_at

# On a map, SWITCHES is a switch to the queue along the upright axis. These two are the other switches.
LEAVES = SWITCHES + 1  # to a queue that the map does not vary
GOES_ACROSS = SWITCHES + 2  # to the queue along the level axis
_LEAST_MARKED = 0.005  # of the gap
_MARKS_ACROSS = 16  # On a finer grid, neighbouring cells share a circle.


@dataclass(frozen=True)
class Slice:
    """The states with the machine at `here`, in which two queues vary and the others are held still."""

    here: int
    there: int  # the queue along the upright axis
    held: Ints  # every queue's length; those of the two that vary are replaced
    across: range  # the lengths along the level axis
    up: range
    third: int | None = None  # the queue along the level axis, if that is not `here`

    @property
    def level(self) -> int:
        """The queue along the level axis."""
        return self.here if self.third is None else self.third


def decisions(problem: Problem, policy: Policy, view: Slice) -> Ints:
    """The kind of decision that the policy makes in each cell, indexed [up, across]."""
    across, up = np.meshgrid(view.across, view.up)
    lengths = np.tile(view.held, (across.size, 1))
    lengths[:, view.level] = across.ravel()
    lengths[:, view.there] = up.ravel()
    actions = actions_at(problem, policy, lengths, view.here)
    return _kinds_on_map(lengths, actions, view).reshape(across.shape)


def _kinds_on_map(lengths: Ints, actions: Ints, view: Slice) -> Ints:
    kinds = decision_kinds(lengths, np.full(len(actions), view.here), actions)
    choices = [kinds != SWITCHES, actions == SWITCH + view.there, actions == SWITCH + view.level]
    return np.select(choices, [kinds, SWITCHES, GOES_ACROSS], LEAVES)


def loss_marks(losses: Losses | None, view: Slice, kinds: Ints) -> Floats:
    """A row for each circle: its place across and up, and its share of the policy's gap.

    A loss counts whatever the other queues hold, but only if the map shows the decision that caused it.
    """
    if losses is None:
        return np.zeros((0, 3))
    across = losses.lengths[:, view.level]
    up = losses.lengths[:, view.there]
    rows = np.flatnonzero((losses.positions == view.here) & (across < view.across.stop) & (up < view.up.stop))
    if view.third is not None:  # The present queue is held empty, and a loss while it has jobs is of another kind.
        rows = rows[losses.lengths[rows, view.here] == 0]
    drawn = kinds[up[rows] // view.up.step, across[rows] // view.across.step]
    rows = rows[drawn == _kinds_on_map(losses.lengths[rows], losses.actions[rows], view)]
    places = np.column_stack([across[rows], up[rows]])
    block_size = [math.ceil(axis.stop / _MARKS_ACROSS) for axis in (view.across, view.up)]
    # The losses come largest first, so each block's circle stands on its worst cell.
    _, worst, blocks = np.unique(places // block_size, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(blocks.ravel(), losses.shares[rows])
    marks = np.column_stack([places[worst], shares])[np.argsort(-shares)]
    return marks[marks[:, 2] >= _LEAST_MARKED]
