"""Teaching the network from solved problems, on the states that it reaches itself (Ross et al.'s DAgger, 2011).

The loss pushes the logit of each wrong action below that of the best one, with a weight that grows with the action's
regret. Summed along the network's own run, the same regrets give its gap to the optimum, with little noise.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
import torch
from numpy.random import Generator
from torch import Tensor

from setupq_agents.policy.features import network_inputs
from setupq_agents.policy.packing import first_hop, pack, unpack
from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.scoring import BEST_ACTION, cache_size, score_actions, shared_layout
from setupq_agents.pretraining.problems import small_problem
from setupq_agents.training.network import Actor
from setupq_baselines.solver.region import Region
from setupq_env import SERVE, SWITCH, Problem, kernel
from setupq_env.arrays import Bytes, Floats, Ints, Tensors
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.guard import action_masks, guard_hops
from setupq_env.simulator.system import System

_WALK = 10_000  # the steps for which the network is run on one problem
_DELAYED = 0.15  # the share of switches that a walk puts off, to see what lies past them
_BATCH = 512
_USUAL_STATES = 4000  # a problem with more gives more lessons


class Lessons(NamedTuple):
    """States with the same number of queues. `weights` is 0 for the best action and for forbidden ones."""

    inputs: Tensor
    best: Tensor
    weights: Tensor


@kernel()
def _state_index(lengths: Ints, region: tuple[Ints, Ints, Ints, int]) -> int:
    """The state's number in the solver's region, or -1 if it is outside."""
    caps, strides, offsets, axis = region
    column = 0
    for k in range(len(caps)):
        if lengths[k] > caps[k]:
            return -1
        column += strides[k] * lengths[k]
    index = offsets[column] + lengths[axis]
    return index if index < offsets[column + 1] else -1


@kernel()
def _walk(
    model: Model,
    states: States,
    network: Floats,
    cache: Ints,
    region: tuple[Ints, Ints, Ints, int],
    delays: Ints,
    visits: Ints,
    actions: Bytes,
) -> None:
    """Count the visits to each [state, position], and record the network's action there.

    There is a step for each of `delays`, and a switch at that step is put off for so many steps. The queues are emptied
    whenever the state leaves the region.
    """
    state = state_of(states, 0)
    lengths = state.queues["length"]
    steps_to_wait = 0
    for delay in delays:
        index = _state_index(lengths, region)
        if index < 0:
            for k in range(len(lengths)):
                lengths[k] = 0
            continue
        position = state.machine.position
        if not visits[index, position]:
            score_actions(lengths, position, cache, network)
            next_hops, _ = unpack(network, len(lengths), position)
            actions[index, position] = first_hop(cache[BEST_ACTION], next_hops)
        visits[index, position] += 1
        action = actions[index, position]
        if steps_to_wait:
            steps_to_wait -= 1
        elif action >= SWITCH:
            steps_to_wait = delay
        step(model, state, SERVE if steps_to_wait else action)


class Solved:
    """A problem and its label."""

    def __init__(self, problem: Problem, label: Tensors) -> None:
        self.problem = problem
        self.scales = scales_of(problem)
        self.next_hops = guard_hops(problem)
        self.system = System(problem, 1)
        self.region = Region(label["heights"], int(label["axis"][0]))
        self.regrets = label["regrets"]
        self.trusted = label["trusted"]
        self.lengths = self.region.lengths()

    def walk(self, actor: Tensors, delays: Ints, generator: Generator) -> tuple[Ints, Bytes]:
        """The visits to each [state, position] in a run from empty, and the network's actions."""
        n = self.problem.n_queues
        region = self.region
        self.system.seed(generator)
        self.system.reset()
        network = pack(self.next_hops, self.scales.tensors() | actor, shared_layout(n))
        cache = np.zeros(cache_size(n), np.int64)
        shape = (region.caps, region.strides, region.offsets, region.axis)
        visits = np.zeros((region.size, n), np.int64)
        actions = np.zeros((region.size, n), np.int8)
        _walk(self.system.model, self.system.states, network, cache, shape, delays, visits, actions)
        return visits, actions

    def gap(self, actor: Tensors, generator: Generator) -> float:
        """About how far the network is above the optimum, as a fraction."""
        visits, actions = self.walk(actor, np.zeros(5 * _WALK, np.int64), generator)
        states, positions = np.nonzero(visits)
        regrets = self.regrets[states, positions, actions[states, positions]].astype(float)
        jobs = self.system.machines["clock"][0] * self.problem.arrival_rates.sum()
        return visits[states, positions] @ regrets / jobs

    def _weighted_states(self, actor: Tensors | None, generator: Generator) -> tuple[Ints, Ints, Floats]:
        """States, positions, and how much each is worth learning. Before there is a network, short queues are."""
        problem = self.problem
        if actor is None:
            drawn = generator.integers(self.region.size * problem.n_queues, size=2000)
            states, positions = np.divmod(drawn, problem.n_queues)
            totals = self.lengths[states].sum(axis=1)
            return states, positions, np.exp(-6 * totals / totals.max())

        shortest_cycle = problem.arrival_rates.sum() * np.min(self.scales.queues["batch"] / problem.arrival_rates)
        delays = generator.geometric(1 / (1 + shortest_cycle / 4), _WALK)
        delays *= generator.random(_WALK) < _DELAYED
        all_visits, all_actions = self.walk(actor, delays, generator)
        states, positions = np.nonzero(all_visits)
        visits = all_visits[states, positions]
        actions = all_actions[states, positions]

        # Half the weight goes to the states that are visited often, and up to half to those that make up the gap.
        best_actions = self.regrets[states, positions].argmin(axis=1)
        either_switches = np.maximum(actions, best_actions) >= SWITCH
        frequent = visits**0.6 * (1 + either_switches)
        lost = visits * self.regrets[states, positions, actions].astype(float)
        return states, positions, frequent / frequent.sum() + lost / (lost.sum() + 0.02 * _WALK)

    def lessons(self, actor: Tensors | None, count: int, generator: Generator) -> Lessons:
        states, positions, worth = self._weighted_states(actor, generator)
        lengths = self.lengths[states].astype(np.int64)
        allowed = action_masks(lengths, positions, self.scales.queues, self.next_hops)
        has_choice = allowed.sum(axis=1) > 1
        worth = worth * self.trusted[states] * has_choice
        count = round(count * np.clip((self.region.size / _USUAL_STATES) ** 0.3, 0.5, 3))
        rows = generator.choice(len(worth), count, p=worth / worth.sum()) if worth.any() else np.zeros(0, np.int64)

        allowed = allowed[rows]
        regrets = np.where(allowed, self.regrets[states[rows], positions[rows]].astype(np.float32), np.inf)
        # The root keeps a few dear and obvious mistakes from outweighing the close calls, which make up the gap.
        weights = np.where(allowed, np.sqrt(regrets - regrets.min(axis=1, keepdims=True)).clip(max=3), 0)
        inputs = network_inputs(lengths[rows], positions[rows], self.scales)
        return Lessons(*map(torch.from_numpy, (inputs, regrets.argmin(axis=1), weights)))


def read_labels(folder: Path, numbers: range) -> list[Solved]:
    labels = ((number, safetensors.numpy.load_file(folder / f"{number}.safetensors")) for number in numbers)
    return [Solved(small_problem(number)[0], label) for number, label in labels if label]


def lesson_loss(actor: Actor, lessons: Lessons) -> Tensor:
    logits = actor(lessons.inputs)
    margins = logits - logits.gather(1, lessons.best[:, None])
    return (lessons.weights * torch.nn.functional.softplus(margins)).sum(dim=1).mean()


class Syllabus:
    """The lessons of the latest few rounds, by the number of queues."""

    def __init__(self, solved: list[Solved], rounds_kept: int) -> None:
        self.solved = solved
        self._rounds_kept = rounds_kept
        self._groups: dict[int, Lessons] = {}

    def add_round(self, actor: Actor | None, count: int, generator: Generator) -> None:
        """About `count` more states from each problem."""
        for n in sorted({each.problem.n_queues for each in self.solved}):
            network = None if actor is None else actor.tensors(n)
            parts = [each.lessons(network, count, generator) for each in self.solved if each.problem.n_queues == n]
            if n in self._groups:  # the newest lessons come first
                kept = (self._rounds_kept - 1) * sum(len(part.best) for part in parts)
                parts.append(Lessons(*(column[:kept] for column in self._groups[n])))
            self._groups[n] = Lessons(*map(torch.cat, zip(*parts, strict=True)))

    def batch(self, generator: Generator, size: int = _BATCH) -> Lessons:
        groups = list(self._groups.values())
        sizes = np.array([len(group.best) for group in groups])
        group = groups[generator.choice(len(groups), p=sizes / sizes.sum())]
        rows = torch.from_numpy(generator.integers(len(group.best), size=size))
        return Lessons(*(column.index_select(0, rows) for column in group))
