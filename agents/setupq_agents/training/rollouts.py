"""Collecting rollouts in compiled code. A transition runs from one decision point to the next: see `exploration.py`.

An informed agent is charged each step's expected cost and duration, as in the shaped env. In the long run these have
the same means as the sampled ones, and they are far less noisy.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from setupq_agents.policy.packing import first_hop, pack, unpack
from setupq_agents.policy.scales import Scales
from setupq_agents.policy.scoring import (
    BEST_ACTION,
    binned_lengths,
    cache_size,
    cached_logits,
    score_actions,
    shared_layout,
)
from setupq_agents.training.exploration import (
    adapt_damping,
    best_undelayed,
    delay_of,
    sample_action,
    sampling_chance,
    switch_delays,
    typical_delay,
)
from setupq_env import IDLE, SWITCH, Problem, kernel
from setupq_env.arrays import Floats, Ints, Singles, Tensors
from setupq_env.env import steps_taken
from setupq_env.kernels.streams import Stream, uniform
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.guard import guard_hops
from setupq_env.simulator.rewards import RewardTables, expected_step, reward_tables
from setupq_env.simulator.system import System

# After this many typical delays a transition ends even if no action is sampled, so that the critic also sees the
# states in which the actor is sure.
_LONGEST_TRANSITION = 40


class RolloutBuffer(NamedTuple):
    """Each array is indexed [copy, transition]. The first three also have the state after the last transition."""

    lengths: Ints
    binned_lengths: Ints  # as the network saw them
    positions: Ints
    logits: Singles  # minus infinity for an action that could not have been sampled
    actions: Ints  # as the network chose them, before a closed switch became its next hop
    costs: Floats
    durations: Floats
    service_times: Floats  # the expected time spent serving each queue

    @staticmethod
    def zeros(copies: int, n_steps: int, n_queues: int) -> "RolloutBuffer":
        return RolloutBuffer(
            lengths=np.zeros((copies, n_steps + 1, n_queues), np.int64),
            binned_lengths=np.zeros((copies, n_steps + 1, n_queues), np.int64),
            positions=np.zeros((copies, n_steps + 1), np.int64),
            logits=np.zeros((copies, n_steps, SWITCH + n_queues), np.float32),
            actions=np.zeros((copies, n_steps), np.int64),
            costs=np.zeros((copies, n_steps)),
            durations=np.zeros((copies, n_steps)),
            service_times=np.zeros((copies, n_steps, n_queues)),
        )


class _Settings(NamedTuple):
    delays: Floats
    damping: Floats  # the rollout changes it in place
    longest_transition: float  # in steps of the env
    informed: bool


@kernel()
def _collect(
    model: Model,
    states: States,
    tables: RewardTables,
    network: Floats,
    cache: Ints,
    settings: _Settings,
    stream: Stream,
    buffer: RolloutBuffer,
) -> int:
    """Run each copy of the system until its row of the buffer is full. Returns the env's steps that this took."""
    delays, damping, longest_transition, informed = settings
    n = len(model.queues)
    n_steps = buffer.actions.shape[1]
    logits = cached_logits(cache, n)  # these two are views, which `score_actions` keeps up to date
    binned = binned_lengths(cache, n)
    steps = 0
    for copy in range(len(states.machines)):
        state = state_of(states, copy)
        lengths = state.queues["length"]
        t = -1  # the transition in progress
        elapsed = 0  # the env's steps in that transition
        delay = 0.0  # the steps for which its decision put a switch off
        began_busy = False  # whether the present queue had jobs at that decision
        chance = 0.0
        while True:
            position = state.machine.position
            if score_actions(lengths, position, cache, network) or t < 0:
                chance = sampling_chance(logits, cache[BEST_ACTION], damping)
            best = cache[BEST_ACTION]
            stream, draw = uniform(stream)
            samples = draw < chance
            queue_emptied = began_busy and lengths[position] == 0

            if elapsed < delay and not queue_emptied:
                action = best_undelayed(logits, delays, damping, elapsed)
            elif samples or t < 0 or elapsed >= longest_transition:  # a new transition begins
                t += 1
                buffer.positions[copy, t] = position
                for k in range(n):
                    buffer.lengths[copy, t, k] = lengths[k]
                    buffer.binned_lengths[copy, t, k] = binned[k]
                if t == n_steps:
                    break
                stream, draw = uniform(stream)
                action = sample_action(logits, best, draw) if samples else best
                buffer.actions[copy, t] = action
                for other in range(len(logits)):
                    buffer.logits[copy, t, other] = logits[other] if samples or other == best else -np.inf
                elapsed = 0
                began_busy = lengths[position] > 0
                puts_switch_off = best >= SWITCH and action < SWITCH
                delay = delay_of(best, delays, damping) if puts_switch_off else 0.0
            else:
                action = best
                delay = 0.0
            adapt_damping(damping, best, action)

            target = position
            if action >= SWITCH:
                next_hops, _ = unpack(network, n, position)
                action = first_hop(action, next_hops)
                target = action - SWITCH
                delay = 0.0
            expected_duration, expected_cost = expected_step(action, lengths, position, tables)
            if action != IDLE and lengths[target] > 0 and model.setups[position, target].mean_time == 0:
                buffer.service_times[copy, t, target] += expected_duration
            duration, holding_cost, setup_cost = step(model, state, action)
            buffer.costs[copy, t] += expected_cost if informed else holding_cost + setup_cost
            buffer.durations[copy, t] += expected_duration if informed else duration
            elapsed += 1
            steps += 1
    return steps


class RolloutCollector:
    """Copies of one problem, whose episodes never end.

    Each rollout goes on from `lengths`, `positions` and `damping` with new jobs, so a checkpoint needs only those.
    """

    def __init__(self, problem: Problem, scales: Scales, copies: int, informed: bool) -> None:
        self.problem = problem
        self.scales = scales
        self.informed = informed
        self.next_hops = guard_hops(problem)
        self.lengths = np.zeros((copies, problem.n_queues), np.int64)
        self.positions = np.zeros(copies, np.int64)
        self._delays = np.concatenate([np.ones(SWITCH), switch_delays(problem)])
        self.damping = 2 * self._delays
        self._longest_transition = _LONGEST_TRANSITION * typical_delay(problem)
        self._system = System(problem, copies)
        self._tables = reward_tables(problem)

    def collect(self, actor: Tensors, n_steps: int, generator: Generator) -> RolloutBuffer:
        """`n_steps` transitions in each copy, under the actor with these tensors."""
        copies, n = self.lengths.shape
        system = self._system
        system.seed(generator)
        system.reset()
        system.queues["length"] = self.lengths
        system.machines["position"] = self.positions

        network = pack(self.next_hops, self.scales.tensors() | actor, shared_layout(n))
        cache = np.zeros(cache_size(n), np.int64)
        settings = _Settings(self._delays, self.damping, self._longest_transition, self.informed)
        stream = generator.integers(2**64, dtype=np.uint64)
        buffer = RolloutBuffer.zeros(copies, n_steps, n)
        steps = _collect(system.model, system.states, self._tables, network, cache, settings, stream, buffer)
        steps_taken(steps)

        self.lengths = buffer.lengths[:, -1].copy()
        self.positions = buffer.positions[:, -1].copy()
        return buffer
