"""Rollouts in compiled code, from one question to the next. `questions.py` says when those come.

The informed cost is the shaped env's: it has the env's mean in the long run, and far less noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from setupq_agents.policy.scales import Scales
from setupq_agents.policy.scoring import (
    CHOSEN,
    lengths_in_lots,
    notes_size,
    packed,
    score_actions,
    scores_in,
    shared_layout,
)
from setupq_agents.training.questions import adapt, asking_rate, best_unheld, draw, hold_of, holding_steps, typical_hold
from setupq_env import IDLE, SWITCH, Problem, kernel
from setupq_env.arrays import Floats, Ints, Singles, Tensors
from setupq_env.kernels.streams import Stream, uniform
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.rewards import RewardTables, expected_step, reward_tables
from setupq_env.simulator.system import System

_LONGEST_SILENCE = 40  # in typical holds; then a question with one answer shows the critic where the actor is sure


class Trail(NamedTuple):
    """Indexed [copy, question]. The states run to one question more than the rest."""

    lengths: Ints
    seen: Ints  # the lengths in lots
    positions: Ints
    scores: Singles
    actions: Ints
    costs: Floats
    durations: Floats
    serving: Floats  # the expected time spent serving each queue


@kernel()
def _collect(
    model: Model,
    states: States,
    tables: RewardTables,
    tensors: Floats,
    notes: Ints,
    pace: tuple[Floats, Floats, float, bool],
    stream: Stream,
    trail: Trail,
) -> None:
    (holds, rarities, silence, informed), n = pace, len(model.queues)
    scores, seen, questions = scores_in(notes, n), lengths_in_lots(notes, n), trail.actions.shape[1]
    for copy in range(len(states.machines)):
        state = state_of(states, copy)
        queues, machine = state
        lengths, t, since, held, rate, busy = queues["length"], -1, 0, 0.0, -1.0, False
        while True:
            if score_actions(lengths, machine.position, notes, tensors) or rate < 0:
                rate = asking_rate(scores, notes[CHOSEN], rarities)
            action = best = notes[CHOSEN]
            position = machine.position
            stream, chance = uniform(stream)
            if since < held and not (busy and lengths[position] == 0):
                action = best_unheld(scores, holds, rarities, since)
            elif t < 0 or chance < rate or since >= silence:
                t += 1
                trail.positions[copy, t] = position
                for k in range(n):
                    trail.lengths[copy, t, k], trail.seen[copy, t, k] = lengths[k], seen[k]
                if t == questions:
                    break
                asked = chance < rate
                stream, chance = uniform(stream)
                action = draw(scores, best, chance) if asked else best
                trail.actions[copy, t], since, busy = action, 0, lengths[position] > 0
                held = hold_of(best, holds, rarities) if action < SWITCH <= best else 0.0
                for k in range(len(scores)):
                    trail.scores[copy, t, k] = scores[k] if asked or k == best else -np.inf
            else:
                held = 0.0
            if action != best or best >= SWITCH:
                adapt(rarities, best, action)
            target = action - SWITCH if action >= SWITCH else position
            duration, cost = expected_step(action, lengths, position, tables)
            if action != IDLE and lengths[target] > 0 and model.setups[position, target].mean_time == 0:
                trail.serving[copy, t, target] += duration
            taken, holding_cost, setup_cost = step(model, state, action)
            trail.costs[copy, t] += cost if informed else holding_cost + setup_cost
            trail.durations[copy, t] += duration if informed else taken
            since, held = since + 1, held * (action < SWITCH)


class Rollouts:
    """Copies of one problem that never end."""

    def __init__(self, problem: Problem, scales: Scales, copies: int, informed: bool) -> None:
        self.problem, self.scales, self.informed = problem, scales, informed
        self.system, self._tables = System(problem, copies), reward_tables(problem)
        self.lengths, self.positions = np.zeros((copies, problem.n_queues), np.int64), np.zeros(copies, np.int64)
        self._holds = np.concatenate([np.ones(SWITCH), holding_steps(problem)])
        self.rarities, self._silence = 2 * self._holds, _LONGEST_SILENCE * typical_hold(problem)

    def collect(self, network: Tensors, questions: int, generator: Generator) -> Trail:
        """Go on from `lengths`, `positions` and `rarities` with new jobs, so that nothing else is needed to resume."""
        copies, n = self.lengths.shape
        self.system.seed(generator)
        self.system.reset()
        self.system.queues["length"], self.system.machines["position"] = self.lengths, self.positions
        states, steps = (copies, questions + 1), (copies, questions)
        trail = Trail(
            lengths=np.zeros((*states, n), np.int64),
            seen=np.zeros((*states, n), np.int64),
            positions=np.zeros(states, np.int64),
            scores=np.zeros((*steps, SWITCH + n), np.float32),
            actions=np.zeros(steps, np.int64),
            costs=np.zeros(steps),
            durations=np.zeros(steps),
            serving=np.zeros((*steps, n)),
        )
        tensors, notes = packed(self.scales.tensors() | network, shared_layout(n)), np.zeros(notes_size(n), np.int64)
        pace = self._holds, self.rarities, self._silence, self.informed
        stream = generator.integers(2**64, dtype=np.uint64)
        _collect(self.system.model, self.system.states, self._tables, tensors, notes, pace, stream, trail)
        self.lengths, self.positions = trail.lengths[:, -1].copy(), trail.positions[:, -1].copy()
        return trail
