"""Generalised advantage estimation (Schulman et al., 2016), for the average reward per unit of time.

A transition of duration τ has the TD error δ = r − g·τ + V(s′) − V(s). The reward rate g is chosen so that a rollout's
errors add up to zero. If V is right, that is the policy's true rate even while the queues are still filling. It also
stops V from drifting, though nothing is discounted. There are two additions to the textbook's estimate.

- A control variate takes out the noise of the arrivals. It is the critic's value of the jobs that came beyond those
  expected. Its mean is zero whatever the critic believes, so it adds no bias. Only an informed agent uses it.
- V's slope in each queue's length is corrected by least-squares TD (Bradtke and Barto, 1996). A critic takes many
  rollouts to learn what a job in a cheap queue is worth, and until then the actor would learn to put off dear visits.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from setupq_agents.policy.features import network_inputs
from setupq_agents.training.network import Critic
from setupq_agents.training.rollouts import RolloutBuffer, RolloutCollector
from setupq_env import SWITCH, Problem
from setupq_env.arrays import Floats
from setupq_env.model.routes import routes
from setupq_env.model.scales import cost_unit

_GAE_LAMBDA = 0.9
_RIDGE = 4.0  # the regularisation of least-squares TD
_LARGEST_COEFFICIENT = 1.5  # of the control variate
_CHUNK = 2048  # queues in one pass of the critic, so that its arrays stay in the processor's cache


class RolloutSamples(NamedTuple):
    """What PPO learns from, with a row for each transition."""

    inputs: Tensor
    action_masks: Tensor
    actions: Tensor
    old_log_probs: Tensor
    advantages: Tensor  # normalised
    returns: Tensor
    advantage_stds: Tensor  # of the row's rollout, before normalising


def value_unit(problem: Problem) -> float:
    """The money that a value of 1 stands for. It grows with the queues, since the critic takes a mean over them."""
    return cost_unit(problem) * problem.n_queues**0.5


def gae(value_gains: Floats, durations: Floats, gae_lambda: float = _GAE_LAMBDA) -> Floats:
    """The advantages, given each transition's r + V(s′) − V(s). The arrays are indexed [..., copy, transition]."""
    reward_rate = value_gains.sum(axis=(-2, -1), keepdims=True) / durations.sum()
    advantages = value_gains - reward_rate * durations  # so far, the TD errors
    for t in reversed(range(advantages.shape[-1] - 1)):
        advantages[..., t] += gae_lambda * advantages[..., t + 1]
    return advantages


def _slope_corrections(advantages: Floats, buffer: RolloutBuffer, length_changes: Floats) -> tuple[Floats, Floats]:
    """What to add to the values, and what that adds to the advantages.

    With the right V, the advantages are uncorrelated with the lengths. This finds the term, linear in the lengths,
    that V needs for that to hold.
    """
    lengths = np.moveaxis(buffer.lengths[:, :-1], -1, 0)  # [queue, copy, transition]
    stds = lengths.std(axis=(1, 2), keepdims=True) + 1
    standardised = (lengths - lengths.mean(axis=(1, 2), keepdims=True)) / stds
    # How the advantages change if V's slope in one standardised length rises by 1.
    effects = gae(np.moveaxis(length_changes, -1, 0) / stds, buffer.durations)

    n = len(lengths)
    regressors = standardised.reshape(n, -1) / advantages.size
    covariances = regressors @ advantages.ravel()
    matrix = regressors @ effects.reshape(n, -1).T
    ridge = _RIDGE * n / advantages.size
    slopes = np.linalg.solve(matrix.T @ matrix + ridge * np.eye(n), -matrix.T @ covariances)
    return np.tensordot(slopes, standardised, 1), np.tensordot(slopes, effects, 1)


def _expected_length_changes(problem: Problem, buffer: RolloutBuffer) -> Floats:
    arrivals = buffer.durations[..., None] * problem.arrival_rates
    departures = buffer.service_times * problem.service_rates
    return arrivals - departures


def control_variate(collector: RolloutCollector, buffer: RolloutBuffer, critic: Critic) -> Floats:
    """For each transition, the unexpected changes in the lengths times the critic's slopes in those lengths."""
    problem = collector.problem
    n = problem.n_queues
    origins = buffer.positions[:, :-1]
    targets = np.where(buffer.actions >= SWITCH, buffer.actions - SWITCH, origins)
    positions = routes(problem).next_hops[origins, targets].ravel()

    # The slope is measured across at least one bin. The present queue is first shortened by the job in service, but
    # not to 0, where the value jumps.
    lengths = buffer.lengths[:, :-1].reshape(-1, n)
    is_present = np.arange(n) == positions[:, None]
    lengths = lengths - (is_present & (lengths > 1))
    added_jobs = 1 + lengths // 16
    shorter = torch.from_numpy(network_inputs(lengths, positions, collector.scales))
    longer = torch.from_numpy(network_inputs(lengths + added_jobs, positions, collector.scales))
    chunk = 1 + _CHUNK // n
    chunks = zip(shorter.split(chunk), longer.split(chunk), strict=True)
    slopes = torch.cat([critic.marginal_values(*pair) for pair in chunks]).numpy() / added_jobs

    unexpected = np.diff(buffer.lengths, axis=1) - _expected_length_changes(problem, buffer)
    return np.einsum("ctk,ctk->ct", slopes.reshape(unexpected.shape), unexpected)


def compute_samples(collector: RolloutCollector, buffer: RolloutBuffer, critic: Critic) -> RolloutSamples:
    """Work out the returns and advantages of a rollout."""
    problem = collector.problem
    n = problem.n_queues
    lengths = buffer.binned_lengths.reshape(-1, n)
    inputs = torch.from_numpy(network_inputs(lengths, buffer.positions.ravel(), collector.scales))
    with torch.no_grad():
        values = torch.cat([critic(chunk) for chunk in inputs.split(1 + _CHUNK // n)]).numpy()
    values = values.reshape(buffer.positions.shape).astype(np.float64)
    value_gains = np.diff(values, axis=1) - buffer.costs / value_unit(problem)

    if collector.informed:
        variate = control_variate(collector, buffer, critic)
        td_errors = gae(value_gains, buffer.durations, gae_lambda=0)
        coefficient = (td_errors * variate).sum() / ((variate**2).sum() + 1e-12)  # by least squares
        value_gains -= variate * np.clip(coefficient, 0, _LARGEST_COEFFICIENT)
        length_changes = _expected_length_changes(problem, buffer)
    else:
        length_changes = np.diff(buffer.lengths, axis=1)

    advantages = gae(value_gains, buffer.durations)
    value_correction, advantage_correction = _slope_corrections(advantages, buffer, length_changes)
    advantages = advantages + advantage_correction
    returns = advantages + (values[:, :-1] + value_correction)
    std = advantages.std() + 1e-6
    normalised = (advantages - advantages.mean()) / std

    logits = torch.from_numpy(buffer.logits).flatten(0, 1)
    actions = torch.from_numpy(buffer.actions).flatten()
    return RolloutSamples(
        inputs=inputs.unflatten(0, buffer.positions.shape)[:, :-1].flatten(0, 1),
        action_masks=logits > -np.inf,
        actions=actions,
        old_log_probs=logits.log_softmax(dim=1).gather(1, actions[:, None])[:, 0],
        advantages=torch.from_numpy(normalised).flatten().float(),
        returns=torch.from_numpy(returns).flatten().float(),
        advantage_stds=torch.full(actions.shape, std, dtype=torch.float32),
    )
