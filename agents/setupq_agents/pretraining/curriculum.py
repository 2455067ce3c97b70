"""The solved problems, and the search for those on which the network loses most.

It follows ACCEL (Parker-Holder et al., 2022), with true regrets in place of estimates: problems with large gaps are
changed a little, solved and added, and they give more lessons. The lessons come from the states that the network
reaches itself, as in DAgger (Ross et al., 2011).
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from setupq_agents.policy.neighbours import has_neighbours
from setupq_agents.pretraining.labels import write_label
from setupq_agents.pretraining.lessons import Lessons, lessons_from
from setupq_agents.pretraining.problems import QUICK
from setupq_agents.pretraining.solved import Solved
from setupq_agents.training.network import Actor
from setupq_env import Problem, SetupqError, load_problem

_USUAL_GAP = 0.004  # a problem with this gap gives the usual number of lessons
_LARGEST_GAP = 0.06  # no problem counts for more than one with this gap, lest a few oddities take over
_LEAST_REVISITED = 0.3  # the chance that a problem with no gap is run again in a round
_USUAL_STATES = 4000  # a problem with more gives more lessons
_MUTANT_WEIGHT = 0.45
_SPREAD = 0.3  # of the logarithm of each figure's change
_LOADS = (0.001, 0.92)


def _changed(figure: Any, generator: Generator) -> Any:
    """Most changes are small, and a few are large. A table's `never` stays."""
    if isinstance(figure, list | tuple):
        return [_changed(each, generator) for each in figure]
    if isinstance(figure, str):
        return figure
    return figure * np.exp(np.clip(_SPREAD * generator.standard_t(3), -2.5, 2.5))


def mutated(problem: Problem, generator: Generator) -> Problem:
    fields = problem.to_dict()
    for key in ("setup_costs", "setup_times"):
        if key in fields:
            fields[key] = _changed(fields[key], generator)
    arrivals = np.array(_changed(problem.arrival_rates.tolist(), generator))
    speeds = np.array(_changed([1.0] * problem.n_queues, generator))
    speeds[["service_rate" not in queue for queue in fields["queue"]]] = 1
    load = arrivals @ (1 / (speeds * problem.service_rates))
    arrivals *= np.clip(load, *_LOADS) / load
    for queue, arrival_rate, speed in zip(fields["queue"], arrivals, speeds, strict=True):
        queue["arrival_rate"] = arrival_rate
        if "service_rate" in queue:
            queue["service_rate"] *= speed
        for key in ("holding_cost", "setup_cost", "setup_time"):
            if key in queue:
                queue[key] = _changed(queue[key], generator)
    return load_problem(fields)


class Curriculum:
    """`gaps` has each problem's latest gap, on a run that explores."""

    def __init__(self, drawn: list[Solved], mutants: list[Solved]) -> None:
        self.solved = drawn + mutants
        self.gaps = np.full(len(self.solved), np.nan)
        self._drawn = len(drawn)

    def _weight(self, index: int) -> float:
        """A problem with many states has more to teach. Changed problems are much alike, so each counts for less."""
        size = len(self.solved[index].regrets) / _USUAL_STATES
        return float(np.clip(size**0.55, 0.8, 8)) * (1 if index < self._drawn else _MUTANT_WEIGHT)

    def _lessons(self, index: int, actor: Actor, count: int, generator: Generator, optimal: bool) -> Lessons:
        """Run on one problem, note the gap, and draw about `count` lessons, or more if the gap is large."""
        solved = self.solved[index]
        walk = solved.walk(actor.tensors(solved.problem.n_queues), generator, explore=True, optimal=optimal)
        weight = self._weight(index)
        if not optimal:
            self.gaps[index] = min(walk.losses.sum(), _LARGEST_GAP)
            weight *= max(1, self.gaps[index] / _USUAL_GAP) ** 0.3
        rows = solved.sample(walk, round(weight * count), generator)
        regrets = solved.choice_regrets(walk, rows)
        return lessons_from(walk.lengths[rows], walk.positions[rows], regrets, solved.scales)

    def revisit(self, actor: Actor, count: int, generator: Generator, *, optimal: bool = False) -> list[Lessons]:
        """Lessons from most problems with a large or unknown gap, and from some of the others."""
        weights = np.array([self._weight(index) for index in range(len(self.solved))])
        chances = weights * np.nan_to_num(_LEAST_REVISITED + self.gaps / (4 * _USUAL_GAP), nan=1.5)
        chosen = np.flatnonzero(generator.random(len(chances)) < chances)
        return [self._lessons(index, actor, count, generator, optimal) for index in chosen.tolist()]

    def search(self, paths: list[Path], actor: Actor, count: int, generator: Generator) -> list[Lessons]:
        """Label a changed problem into each of these files, and give their lessons. Each can be changed in its turn."""
        lessons = []
        promise = np.nan_to_num(self.gaps) ** 1.5
        tables = np.array([has_neighbours(each.scales.route_map) for each in self.solved])
        for path in paths:
            # The largest gaps are nearly all on from-to tables, so the other problems are given half the turns.
            chances = (promise + 1e-12) * np.where(tables == (generator.random() < 0.5), 1, 1e-9)
            parent = generator.choice(len(chances), p=chances / chances.sum())
            promise[parent] /= 2  # so that the search stays wide
            try:
                write_label(path, mutated(self.solved[parent].problem, generator), QUICK)
            except SetupqError:
                continue
            if child := Solved.read(path):
                self.solved.append(child)
                self.gaps = np.append(self.gaps, np.nan)
                lessons.append(self._lessons(len(promise), actor, count, generator, optimal=False))
                promise = np.append(promise, self.gaps[-1] ** 1.5)
                tables = np.append(tables, tables[parent])
        return lessons
