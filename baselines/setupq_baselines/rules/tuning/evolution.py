"""An evolution strategy with mirrored sampling and common random numbers, and races between a few candidates.

Each generation tries the parameters plus and minus some random perturbations. The two of a pair meet the same jobs,
and the differences in their costs estimate the gradient. See Salimans et al. (2017), arxiv.org/abs/1703.03864.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from setupq_baselines.rules.tuning.plan import PAIRS, Plan
from setupq_baselines.rules.tuning.trials import Rule, Trials
from setupq_env.arrays import Floats, Ints

# These were set on the problems that docs/internals/tuning.md lists as used in development.
_LEARNING_RATE = 0.45  # twice this lets the thresholds that matter little wander off
_FIRST_SIGMA = 0.22  # the size of a perturbation, in logarithms
_LAST_SIGMA = 0.1
_POLISHING_ROUNDS = 4
_SHORTLIST = 3
WORTHWHILE = 0.001  # the share of the cost that a more complicated rule must save


class Candidate(Protocol):
    """A named tuple, whose other fields hold the choices that the strategy does not move."""

    @property
    def parameters(self) -> Floats: ...

    def _replace(self, *, parameters: Any) -> Self: ...


C = TypeVar("C", bound=Candidate)


class Space(Protocol[C]):
    """The rules of one kind, for one problem."""

    def rule(self, candidate: C) -> Rule: ...

    def perturbations(self, generator: np.random.Generator, count: int) -> Floats: ...

    def moved(self, candidate: C, change: Floats) -> C: ...

    def neighbours(self, candidate: C) -> list[C]: ...


class Evolution(Generic[C]):
    """Each method's `share` is the part of the plan's budget that it spends."""

    def __init__(self, space: Space[C], trials: Trials, plan: Plan, generator: np.random.Generator) -> None:
        self._space = space
        self._trials = trials
        self._plan = plan
        self._generator = generator

    def _mirrored_rules(self, candidate: C, noise: Floats, members: Ints) -> Rule:
        """The first PAIRS members of a generation add their noise, and the others take it away."""
        both_signs = np.concatenate([noise, -noise])
        return self._space.rule(candidate._replace(parameters=candidate.parameters + both_signs[members]))

    def evolve(self, candidate: C, share: float, begin: float, end: float) -> C:
        """Follow the gradient. Steps shrink along a schedule from 0 to 1, of which this runs from `begin` to `end`."""
        if not self._plan.tunable.any():
            return candidate
        jobs = self._plan.trial_jobs
        generations = max(2, round(share * self._plan.budget / (2 * PAIRS * jobs)))
        averaged = max(1, generations // 3)  # the result is the mean of the last generations, which is less noisy
        total = np.zeros_like(candidate.parameters)
        spread = 0.0
        for generation, done in enumerate(np.linspace(begin, end, generations)):
            sigma = _FIRST_SIGMA * (_LAST_SIGMA / _FIRST_SIGMA) ** done
            noise = sigma * self._space.perturbations(self._generator, PAIRS)
            plus, minus = self._trials.pairs(partial(self._mirrored_rules, candidate, noise), jobs)
            spread = _running_spread(spread, plus - minus)
            weights = np.clip((minus - plus) / (spread or 1), -2.5, 2.5) / PAIRS
            direction = np.einsum("c,c...->...", weights, noise)
            learning_rate = _LEARNING_RATE * (1 - 0.8 * done)
            candidate = self._space.moved(candidate, learning_rate * direction)
            if generation >= generations - averaged:
                total += candidate.parameters
        return candidate._replace(parameters=total / averaged)

    def race(self, candidates: Sequence[C], share: float) -> Floats:
        """Each candidate's cost on the same jobs."""
        jobs = max(self._plan.trial_jobs, share * self._plan.budget / (PAIRS * len(candidates)))
        return self._trials.race(map(self._space.rule, candidates), jobs)

    def best(self, candidates: Sequence[C], share: float, tolerance: float = 0) -> C:
        """The first candidate whose cost is within the tolerance of the least. So list the simplest first."""
        if len(candidates) == 1:
            return candidates[0]
        costs = self.race(candidates, share)
        good_enough = costs <= costs.min() + tolerance * abs(costs.min())
        return candidates[int(np.argmax(good_enough))]

    def shortlisted(self, candidates: Sequence[C], share: float, tolerance: float) -> C:
        """As `best`, for many candidates. The first of them meets the best few of the others in a longer race."""
        if len(candidates) <= 1 + _SHORTLIST:
            return self.best(candidates, share, tolerance)
        first, *others = candidates
        costs = self.race(others, share / 2)
        shortlist = [others[k] for k in np.argsort(costs)[:_SHORTLIST]]
        return self.best([first, *shortlist], share / 2, tolerance)

    def is_stable(self, candidate: C) -> bool:
        return self._trials.drains(self._space.rule(candidate), self._plan.stability_jobs)

    def polish(self, candidate: C, share: float) -> C:
        """Move to a neighbour, for as long as one is clearly cheaper and is stable."""
        for _ in range(_POLISHING_ROUNDS):
            neighbours = self._space.neighbours(candidate)
            if not neighbours:
                break
            costs = self.race(neighbours, 0.6 * share / _POLISHING_ROUNDS)
            finalists = [neighbours[k] for k in np.argsort(costs)[:_SHORTLIST] if self.is_stable(neighbours[k])]
            winner = self.best([candidate, *finalists], 0.4 * share / _POLISHING_ROUNDS, 2 * WORTHWHILE)
            if winner is candidate:
                break
            candidate = winner
        return candidate


def _running_spread(spread: float, differences: Floats) -> float:
    """A moving estimate of the differences' standard deviation, which one very bad candidate changes little."""
    latest = 1.25 * np.abs(differences).mean()
    return 0.8 * spread + 0.2 * min(latest, 3 * spread) if spread else latest
