"""Lessons: states with the regret of each choice, and the loss that fits the network to them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from setupq_agents.policy.features import network_inputs
from setupq_agents.policy.scales import Scales
from setupq_agents.training.network import MASKED_LOGIT, Actor
from setupq_env.arrays import Ints, Singles

_QUEUES_IN_A_BATCH = 1600
_HEAVIEST = 2.0  # the weight of a mistake that loses as much as four jobs cost


class Lessons(NamedTuple):
    """States with the same number of queues. A choice that the guard forbids has an infinite regret."""

    inputs: np.ndarray  # in half precision, since there are millions
    regrets: Singles


def lessons_from(lengths: Ints, positions: Ints, regrets: Singles, scales: Scales) -> Lessons:
    """States in which nothing can be done wrong are left out."""
    matters = (np.isfinite(regrets) & (regrets > 0)).any(axis=1) & (regrets == 0).any(axis=1)
    inputs = network_inputs(lengths[matters], positions[matters], scales)
    return Lessons(inputs.astype(np.float16), regrets[matters])


def lesson_loss(actor: Actor, lessons: Lessons) -> Tensor:
    """It pushes the logit of each wrong choice below that of a best one, with the root of its regret as the weight.

    The root keeps a few dear and obvious mistakes from outweighing the close calls, which make up most of a gap.
    """
    regrets = torch.from_numpy(lessons.regrets)
    weights = regrets.nan_to_num(posinf=0).sqrt().clamp(max=_HEAVIEST)
    logits = actor(torch.from_numpy(lessons.inputs).float())
    best_logits, _ = torch.where(regrets == 0, logits, MASKED_LOGIT).max(dim=1, keepdim=True)
    return (weights * torch.nn.functional.softplus(logits - best_logits)).sum(dim=1).mean()


class Syllabus:
    """The lessons of the latest few rounds."""

    def __init__(self, rounds_kept: int) -> None:
        self._rounds_kept = rounds_kept
        self._groups: dict[int, Lessons] = {}  # by the number of queues

    def __bool__(self) -> bool:
        return bool(self._groups)

    def add_round(self, lessons: list[Lessons]) -> None:
        older = self._groups
        self._groups = {}
        for n in sorted({part.inputs.shape[1] for part in lessons if len(part.inputs)}):
            parts = [part for part in lessons if part.inputs.shape[1] == n]
            if n in older:  # the newest lessons come first
                kept = (self._rounds_kept - 1) * sum(len(part.inputs) for part in parts)
                parts.append(Lessons(*(column[:kept] for column in older.pop(n))))
            self._groups[n] = Lessons(*map(np.concatenate, zip(*parts, strict=True)))

    def batch(self, generator: Generator) -> Lessons:
        groups = list(self._groups.values())
        sizes = np.array([len(group.inputs) for group in groups])
        group = groups[generator.choice(len(groups), p=sizes / sizes.sum())]
        rows = generator.integers(len(group.inputs), size=max(96, _QUEUES_IN_A_BATCH // group.inputs.shape[1]))
        return Lessons(*(column[rows] for column in group))
