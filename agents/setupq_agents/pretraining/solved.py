"""A solved problem: how much the network loses on it, and the lessons that it gives.

Summed along the network's own run, the solver's regrets give its gap to the optimum with little noise.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
from numpy.random import Generator

from setupq_agents.policy.circles import chosen_action
from setupq_agents.policy.packing import first_hop, pack, unpack
from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.scoring import cache_size, choice_masks, shared_layout
from setupq_baselines.solver.region import Region
from setupq_baselines.solver.values import place_of
from setupq_env import SERVE, SWITCH, Problem, kernel, load_problem
from setupq_env.arrays import Bytes, Floats, Ints, Singles, Tensors
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.guard import guard_hops
from setupq_env.simulator.system import System

_CYCLES = 20  # a walk should span this many visits to the slowest queue
_WALK_STEPS = (10_000, 100_000)  # the least and the most
_DELAYED = 0.15  # the share of switches that an exploring walk puts off, to see what lies past them
_STRAY = 0.03  # its switches to a random queue, for each cycle of the quickest queue
_NEAR_THE_EDGE = 0.3  # the weight of a state whose regrets the edge of the solved region may distort
_UNKNOWN = -1  # an action that the network has not been asked for yet


@kernel()
def _walk(
    model: Model,
    states: States,
    network: Floats,
    cache: Ints,
    index: Ints,
    detours: Ints,
    visits: Ints,
    actions: Bytes,
    seen: Ints,
) -> None:
    """Count the `visits` to each [state, position], and note the network's `actions` and the lengths `seen` there.

    There is a step for each of `detours`. If that is positive, a switch at this step is put off for so many steps. If
    it is negative, minus it is taken as the action. The queues are emptied whenever the state leaves the region.
    """
    state = state_of(states, 0)
    lengths = state.queues["length"]
    steps_to_wait = 0
    for detour in detours:
        place = place_of(lengths, index)
        if place < 0:
            for k in range(len(lengths)):
                lengths[k] = 0
            continue
        position = state.machine.position
        if not visits[place, position]:
            for k in range(len(lengths)):
                seen[place, k] = lengths[k]
        visits[place, position] += 1
        if actions[place, position] == _UNKNOWN:
            next_hops, _ = unpack(network, len(lengths), position)
            actions[place, position] = first_hop(chosen_action(lengths, position, cache, network), next_hops)
        action = np.int64(actions[place, position])
        if detour < 0:
            action = first_hop(-detour, unpack(network, len(lengths), position)[0])
        elif steps_to_wait:
            steps_to_wait -= 1
        elif action >= SWITCH:
            steps_to_wait = detour
        step(model, state, SERVE if steps_to_wait else action)


class Walk(NamedTuple):
    """The states that a run reached."""

    places: Ints  # in the solver's list
    lengths: Ints
    positions: Ints
    visits: Ints
    actions: Bytes
    losses: Floats  # each state's part of the gap


class Solved:
    """A problem and its label."""

    def __init__(self, problem: Problem, label: Tensors) -> None:
        self.problem = problem
        self.scales = scales_of(problem)
        self.next_hops = guard_hops(problem)
        self.regrets = label["regrets"]
        self._trusted = label["trusted"]
        self._index = Region(label["heights"], int(label["axis"][0])).index
        self._system = System(problem, 1)
        rates = problem.arrival_rates
        self._cycles = rates.sum() * (self.scales.queues["batch"] / rates)  # in jobs of all the queues
        self._steps = int(np.clip(2 * _CYCLES * self._cycles.max(), *_WALK_STEPS))

    @staticmethod
    def read(path: Path) -> "Solved | None":
        """None for a problem that was too slow to solve."""
        label = safetensors.numpy.load_file(path)
        return Solved(load_problem(json.loads(label["problem"].tobytes())), label) if label else None

    def _detours(self, generator: Generator) -> Ints:
        shortest_cycle = self._cycles.min()
        detours = np.zeros(self._steps, np.int64)
        delayed = generator.integers(self._steps, size=round(_DELAYED * self._steps))
        detours[delayed] = generator.geometric(1 / (1 + shortest_cycle / 4), len(delayed))
        strays = generator.integers(self._steps, size=round(_STRAY * self._steps / max(shortest_cycle, 3)))
        detours[strays] = -SWITCH - generator.integers(self.problem.n_queues, size=len(strays))
        return detours

    def walk(self, actor: Tensors, generator: Generator, *, explore: bool = False, optimal: bool = False) -> Walk:
        """A run from empty under the network or, if `optimal`, under the solver's policy."""
        n = self.problem.n_queues
        size = len(self.regrets)
        system = self._system
        system.seed(generator)
        system.reset()
        network = pack(self.next_hops, self.scales.tensors() | actor, shared_layout(n))
        cache = np.zeros(cache_size(n), np.int64)
        detours = self._detours(generator) if explore else np.zeros(2 * self._steps, np.int64)
        visits = np.zeros((size, n), np.int64)
        actions = self.regrets.argmin(axis=2).astype(np.int8) if optimal else np.full((size, n), _UNKNOWN, np.int8)
        seen = np.empty((size, n), np.int64)
        _walk(system.model, system.states, network, cache, self._index, detours, visits, actions, seen)

        places, positions = np.divmod(np.flatnonzero(visits), n)
        visits = visits[places, positions]
        actions = actions[places, positions]
        jobs = system.machines["clock"][0] * self.problem.arrival_rates.sum()
        losses = visits * self.regrets[places, positions, actions].astype(np.float64) / jobs
        return Walk(places, seen[places], positions, visits, actions, losses)

    def gap(self, actor: Tensors, generator: Generator) -> float:
        """About how far the network is above the optimum, as a fraction."""
        return float(self.walk(actor, generator).losses.sum())

    def choice_regrets(self, walk: Walk, rows: Ints) -> Singles:
        """Of what the network may choose in these of a walk's states, and infinite for the rest.

        A queue behind a closed switch has the regret of its next hop.
        """
        positions = walk.positions[rows]
        regrets = self.regrets[walk.places[rows], positions].astype(np.float32)
        if self.next_hops.size:
            regrets[:, SWITCH:] = np.take_along_axis(regrets[:, SWITCH:], self.next_hops[positions], axis=1)
        regrets[~choice_masks(walk.lengths[rows], positions, self.scales.queues, self.next_hops)] = np.inf
        return regrets - regrets.min(axis=1, keepdims=True)

    def sample(self, walk: Walk, count: int, generator: Generator) -> Ints:
        """Rows of a walk to learn from. Half go to frequent states, and up to half to those that make up the gap."""
        best_actions = self.regrets[walk.places, walk.positions].argmin(axis=1)
        either_switches = np.maximum(walk.actions, best_actions) >= SWITCH
        frequent = walk.visits**0.6 * (1 + either_switches)
        worth = frequent / frequent.sum() + walk.losses / (walk.losses.sum() + 0.015)
        worth *= np.where(self._trusted[walk.places], 1, _NEAR_THE_EDGE)
        return generator.choice(len(worth), count, p=worth / worth.sum())
