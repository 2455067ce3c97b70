"""Teaching the network from solved problems, on the states that it reaches itself (Ross et al.'s DAgger, 2011).

Each wrong action is pushed below the best one, the harder the more it costs. Summed along the network's own run, the
same regrets are its gap to the optimum, with little noise.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.numpy
import torch
from numpy.random import Generator
from torch import Tensor

from setupq_agents.policy.features import network_inputs
from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.scoring import CHOSEN, notes_size, packed, score_actions, shared_layout
from setupq_agents.pretraining.problems import small_problem
from setupq_agents.training.network import Actor
from setupq_baselines.solver.region import Region
from setupq_env import SERVE, SWITCH, Problem, kernel
from setupq_env.arrays import Bytes, Floats, Ints, Tensors
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.guard import action_masks
from setupq_env.simulator.system import System

_WALK = 10_000  # steps in one problem
_DELAYED = 0.15  # the share of switches that a walk puts off, to see what lies past them
_BATCH = 512
_USUAL_STATES = 4000  # a problem with more gives more lessons


class Lessons(NamedTuple):
    """States with the same number of queues. `weights` is 0 for the best action and for forbidden ones."""

    inputs: Tensor
    best: Tensor
    weights: Tensor


@kernel()
def _walk(
    model: Model,
    states: States,
    tensors: Floats,
    notes: Ints,
    region: tuple[Ints, Ints, Ints, int],
    delays: Ints,
    out: tuple[Ints, Bytes],
) -> None:
    """Count the visits to each [state, position], and note the network's action. Leaving the region restarts it."""
    (caps, strides, offsets, axis), (visits, actions) = region, out
    system = state_of(states, 0)
    queues, machine = system
    waiting = 0
    lengths = queues["length"]
    for delay in delays:
        column, inside = 0, True
        for k in range(len(caps)):
            column, inside = column + strides[k] * lengths[k], inside and lengths[k] <= caps[k]
        if not inside or offsets[column] + lengths[axis] >= offsets[column + 1]:
            for k in range(len(caps)):
                lengths[k] = 0
            continue
        state, position = offsets[column] + lengths[axis], machine.position
        if not visits[state, position]:
            score_actions(lengths, position, notes, tensors)
            actions[state, position] = notes[CHOSEN]
        visits[state, position] += 1
        action = actions[state, position]
        waiting = waiting - 1 if waiting else delay * (action >= SWITCH)
        step(model, system, SERVE if waiting else action)


class Solved:
    """A problem and its label."""

    def __init__(self, problem: Problem, label: Tensors) -> None:
        self.problem, self.scales, self.system = problem, scales_of(problem), System(problem, 1)
        self.region = Region(label["heights"], int(label["axis"][0]))
        self.regrets, self.trusted, self.lengths = label["regrets"], label["trusted"], self.region.lengths()

    def walk(self, network: Tensors, delays: Ints, generator: Generator) -> tuple[Ints, Bytes]:
        """The visits to each [state, position] in a run from empty, and the network's actions."""
        n, region = self.problem.n_queues, self.region
        self.system.seed(generator)
        self.system.reset()
        out = np.zeros((region.size, n), np.int64), np.zeros((region.size, n), np.int8)
        tensors, notes = packed(self.scales.tensors() | network, shared_layout(n)), np.zeros(notes_size(n), np.int64)
        _walk(
            self.system.model,
            self.system.states,
            tensors,
            notes,
            (region.caps, region.strides, region.offsets, region.axis),
            delays,
            out,
        )
        return out

    def gap(self, network: Tensors, generator: Generator) -> float:
        """About how far the network is above the optimum, as a fraction."""
        visits, actions = self.walk(network, np.zeros(5 * _WALK, np.int64), generator)
        states, positions = np.nonzero(visits)
        regret = visits[states, positions] @ self.regrets[states, positions, actions[states, positions]].astype(float)
        return regret / (self.system.machines["clock"][0] * self.problem.arrival_rates.sum())

    def _worth(self, network: Tensors | None, generator: Generator) -> tuple[Ints, Ints, Floats]:
        """States, positions, and how much each is worth learning. With no network yet, short queues are."""
        if network is None:
            states, positions = np.divmod(
                generator.integers(self.regrets[..., 0].size, size=2000), self.problem.n_queues
            )
            totals = self.lengths[states].sum(axis=1)
            return states, positions, np.exp(-6 * totals / totals.max())
        visit = self.problem.arrival_rates.sum() * np.min(self.scales.queues["batch"] / self.problem.arrival_rates)
        delays = generator.geometric(1 / (1 + visit / 4), _WALK) * (generator.random(_WALK) < _DELAYED)
        visits, actions = self.walk(network, delays, generator)
        states, positions = np.nonzero(visits)
        moves = np.maximum(actions[states, positions], self.regrets[states, positions].argmin(axis=1)) >= SWITCH
        usual = visits[states, positions] ** 0.6 * (1 + moves)
        lost = visits[states, positions] * self.regrets[states, positions, actions[states, positions]].astype(float)
        return states, positions, usual / usual.sum() + lost / (lost.sum() + 0.02 * _WALK)  # more on what makes the gap

    def lessons(self, network: Tensors | None, count: int, generator: Generator) -> Lessons:
        states, positions, worth = self._worth(network, generator)
        allowed = action_masks(self.lengths[states].astype(np.int64), positions, self.scales.queues)
        worth = worth * self.trusted[states] * (allowed.sum(axis=1) > 1)
        count = round(count * np.clip((self.region.size / _USUAL_STATES) ** 0.3, 0.5, 3))
        rows = generator.choice(len(worth), count, p=worth / worth.sum()) if worth.any() else np.zeros(0, np.int64)
        states, positions, allowed = states[rows], positions[rows], allowed[rows]
        regrets = np.where(allowed, self.regrets[states, positions].astype(np.float32), np.inf)
        # The root keeps a few dear and obvious mistakes from outweighing the close calls, which make up the gap.
        weights = np.where(allowed, np.sqrt(regrets - regrets.min(axis=1, keepdims=True)).clip(max=3), 0)
        inputs = network_inputs(self.lengths[states].astype(np.int64), positions, self.scales)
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
        self.solved, self._rounds_kept = solved, rounds_kept
        self._groups: dict[int, Lessons] = {}

    def add_round(self, actor: Actor | None, count: int, generator: Generator) -> None:
        """About `count` more states from each problem."""
        for n in sorted({each.problem.n_queues for each in self.solved}):
            network = None if actor is None else actor.tensors(n)
            parts = [each.lessons(network, count, generator) for each in self.solved if each.problem.n_queues == n]
            kept = (self._rounds_kept - 1) * sum(len(part.best) for part in parts)
            parts += [Lessons(*(column[:kept] for column in self._groups[n]))] if n in self._groups else []
            self._groups[n] = Lessons(*map(torch.cat, zip(*parts, strict=True)))

    def batch(self, generator: Generator, size: int = _BATCH) -> Lessons:
        groups = list(self._groups.values())
        sizes = np.array([len(group.best) for group in groups])
        group = groups[generator.choice(len(groups), p=sizes / sizes.sum())]
        rows = torch.from_numpy(generator.integers(len(group.best), size=size))
        return Lessons(*(column.index_select(0, rows) for column in group))
