"""The advantage estimate for the average reward per unit of time.

With steps of duration τ, the temporal difference is δ = r − g·τ + V(s′) − V(s). The reward rate g is the one that
makes a rollout's δ add up to zero. If V is right, that is the policy's true rate even while the queues are still
filling, and it stops V from drifting, though nothing is discounted.

V's slope in each queue's length is corrected in the same way, by least-squares TD (Bradtke and Barto, 1996). A critic
takes many rollouts to learn what a job in a cheap queue is worth, and until then a dear visit seems best put off.

An informed reward is also less the luck of its step: what the critic thinks the arrivals were worth, beyond those
expected. Luck has mean zero whatever the critic thinks, so it adds no bias. It counts as far as it explains δ.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setupq_agents.policy.features import network_inputs
from setupq_agents.training.network import Critic
from setupq_agents.training.rollouts import Rollouts, Trail
from setupq_env import SWITCH, Problem
from setupq_env.arrays import Floats
from setupq_env.model.scales import cost_unit

_LAMBDA, _RIDGE = 0.9, 4.0
_CHUNK = 2048  # queues in one pass of the critic, so that its arrays stay in the processor's cache


class Experience(NamedTuple):
    """A row for each question."""

    inputs: Tensor
    allowed: Tensor
    actions: Tensor
    log_probabilities: Tensor
    advantages: Tensor  # with a spread of 1
    returns: Tensor
    spreads: Tensor  # of the advantages, before they were scaled


def value_unit(problem: Problem) -> float:
    """The critic pools the queues with weights that add up to 1, while values add up over them."""
    return cost_unit(problem) * problem.n_queues**0.5


def advantages(differences: Floats, durations: Floats, fading: float = _LAMBDA) -> Floats:
    """From each r + V(s′) − V(s), indexed [..., copy, step]."""
    totals = differences - differences.sum(axis=(-2, -1), keepdims=True) / durations.sum() * durations
    for t in reversed(range(totals.shape[-1] - 1)):
        totals[..., t] += fading * totals[..., t + 1]
    return totals


def slope_errors(gains: Floats, trail: Trail, drifts: Floats) -> tuple[Floats, Floats]:
    """What the values and the advantages lack, if the advantages are not to depend on the queues' lengths."""
    lengths = np.moveaxis(trail.lengths[:, :-1], -1, 0)
    spreads = lengths.std(axis=(1, 2), keepdims=True) + 1
    lengths = (lengths - lengths.mean(axis=(1, 2), keepdims=True)) / spreads
    effects = advantages(np.moveaxis(drifts, -1, 0) / spreads, trail.durations)
    rows = lengths.reshape(len(lengths), -1) / gains.size
    matrix, ridge = rows @ effects.reshape(rows.shape).T, _RIDGE * len(rows) / gains.size
    slopes = np.linalg.solve(matrix.T @ matrix + ridge * np.eye(len(rows)), -matrix.T @ (rows @ gains.ravel()))
    return np.tensordot(slopes, lengths, 1), np.tensordot(slopes, effects, 1)


def expected_drifts(problem: Problem, trail: Trail) -> Floats:
    return trail.durations[..., None] * problem.arrival_rates - trail.serving * problem.service_rates


def luck(rollouts: Rollouts, trail: Trail, critic: Critic) -> Floats:
    problem, n = rollouts.problem, rollouts.problem.n_queues
    lengths = trail.lengths[:, :-1].reshape(-1, n)
    positions = np.where(trail.actions >= SWITCH, trail.actions - SWITCH, trail.positions[:, :-1]).ravel()
    # The slope is taken where the present queue has jobs, as it jumps at the last one.
    lengths = lengths - ((np.arange(n) == positions[:, None]) & (lengths > 1))
    more = 1 + lengths // 16
    inputs = (torch.from_numpy(network_inputs(each, positions, rollouts.scales)) for each in (lengths, lengths + more))
    parts = zip(*(each.split(1 + _CHUNK // n) for each in inputs), strict=True)
    slopes = torch.cat([critic.marginal_values(*part) for part in parts]).numpy() / more
    surprises = np.diff(trail.lengths, axis=1) - expected_drifts(problem, trail)
    return np.einsum("ctk,ctk->ct", slopes.reshape(surprises.shape), surprises)


def experience(rollouts: Rollouts, trail: Trail, critic: Critic) -> Experience:
    n = rollouts.problem.n_queues
    inputs = torch.from_numpy(network_inputs(trail.seen.reshape(-1, n), trail.positions.ravel(), rollouts.scales))
    with torch.no_grad():
        values = torch.cat([critic(part) for part in inputs.split(1 + _CHUNK // n)]).numpy()
    values = values.reshape(trail.positions.shape).astype(np.float64)
    differences = np.diff(values, axis=1) - trail.costs / value_unit(rollouts.problem)
    if rollouts.informed:
        lucks, rough = luck(rollouts, trail, critic), advantages(differences, trail.durations, 0)
        differences -= lucks * np.clip((rough * lucks).sum() / ((lucks**2).sum() + 1e-12), 0, 1.5)
    gains = advantages(differences, trail.durations)
    drifts = expected_drifts(rollouts.problem, trail) if rollouts.informed else np.diff(trail.lengths, axis=1)
    in_values, in_gains = slope_errors(gains, trail, drifts)
    values, gains = values[:, :-1] + in_values, gains + in_gains
    spread = gains.std() + 1e-6
    scores, actions = torch.from_numpy(trail.scores).flatten(0, 1), torch.from_numpy(trail.actions).flatten()
    return Experience(
        inputs.unflatten(0, trail.positions.shape)[:, :-1].flatten(0, 1),
        scores > -np.inf,
        actions,
        scores.log_softmax(dim=1).gather(1, actions[:, None])[:, 0],
        torch.from_numpy((gains - gains.mean()) / spread).flatten().float(),
        torch.from_numpy(gains + values).flatten().float(),
        torch.full(actions.shape, spread, dtype=torch.float32),
    )
