"""A policy that is asked about each state only once, which makes a network many times quicker to score.

A network takes about as long over hundreds of states as over one. So the states are cut into tiles, and when a run
first enters a tile the policy is asked about all of it.
"""

import numpy as np

from setupq_env import Problem
from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.evaluation.adapters import Policy, batch_actor, keeps_state
from setupq_env.policy import is_compiled
from setupq_env.simulator import spaces

_MOST_QUEUES = 5  # with more, a run seldom comes back to a tile
_TILE_BITS = 8  # a tile has up to 2 ** 8 states
_MOST_TILES = 200_000


class _Remembering:
    """It gives up, and asks every time, if the policy ever changes its answer, as one that acts at random does."""

    def __init__(self, policy: Policy, problem: Problem) -> None:
        n = problem.n_queues
        self._act = batch_actor(policy, problem)
        self._never = problem.changeovers.never
        self._side = 2 ** (_TILE_BITS // n)
        self._offsets = np.indices([self._side] * n).reshape(n, -1).T
        self._sizes = np.repeat([self._side, 1], n)  # of a tile, along each entry of an observation
        self._strides = np.append(self._side ** np.arange(n)[::-1], np.zeros(n, np.int64))
        self._tiles: dict[bytes, bytes] = {}
        self._remembers = True

    def _learn_tiles(self, keys: list[bytes], observations: Singles, masks: Bytes) -> Ints:
        """Returns the policy's own actions for the observations."""
        corners = np.frombuffer(b"".join(keys), np.int64).reshape(len(keys), -1)
        tiles, at_queue = np.hsplit(corners, 2)
        lengths = np.concatenate(self._side * tiles[:, None] + self._offsets)
        positions = at_queue.argmax(axis=1).repeat(len(self._offsets))
        all_observations = np.vstack([observations, spaces.observations_of(lengths, positions)])
        all_masks = np.vstack([masks, spaces.masks_of(lengths, positions, self._never)])
        actions = self._act(all_observations, all_masks)
        rows = actions[len(observations) :].astype(np.uint8).reshape(len(keys), -1)
        self._tiles.update(zip(keys, map(bytes, rows), strict=True))
        return actions[: len(observations)]

    def predict(self, observations: Singles, action_masks: Bytes) -> tuple[Ints, None]:
        if not self._remembers:
            return self._act(observations, action_masks), None
        corners, within = np.divmod(observations.astype(np.int64), self._sizes)
        keys = corners.view(f"V{corners[0].nbytes}").ravel().tolist()
        asked = None
        if new := sorted(set(keys).difference(self._tiles)):
            try:
                asked = self._learn_tiles(new, observations, action_masks)
            except Exception:  # it need not cover states that are never reached, and any other fault will recur
                self._remembers = False
                return self.predict(observations, action_masks)
        places = (within @ self._strides).tolist()
        actions = np.array([self._tiles[key][place] for key, place in zip(keys, places, strict=True)])
        if asked is None:
            return actions, None
        self._remembers = np.array_equal(asked, actions) and len(self._tiles) < _MOST_TILES
        return asked, None


def remembering(policy: Policy, problem: Problem) -> Policy:
    """The same policy, and a quicker one where that is possible."""
    if is_compiled(policy) or problem.n_queues > _MOST_QUEUES or keeps_state(policy, problem):
        return policy
    return _Remembering(policy, problem)
