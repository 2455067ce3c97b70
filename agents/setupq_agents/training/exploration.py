"""How a rollout explores: when it samples an action, and how long it keeps to the result.

Sampling every action fails on long cycles, for two reasons. A chance of 1 in 50 of switching at each step ends a visit
of 200 steps far too soon, so the policy that is trained differs from the greedy one that is kept. And putting a switch
off by one step changes the cost too little to learn from.

So a rollout takes the network's best action at most steps, and samples an action only at a *decision point*. A step is
more likely to be a decision point if the other actions are likely. All the env's steps from one decision point to the
next make one transition for PPO, so a cycle has tens of transitions however many jobs it has. Two arrays, each with an
entry for every action, adapt this to the problem:

- `damping` divides the chance that a switch is explored before the network wants it. It is adjusted as the rollout
  goes, until about one switch in five comes early.
- `delays` are for the opposite case. If the best action is a switch and the sampled one is to stay, then that switch
  is barred for this many steps.
"""

import math

import numpy as np

from setupq_agents.policy.static_features import typical_visits
from setupq_env import SWITCH, Problem, kernel
from setupq_env.arrays import Floats, Singles

# These were chosen on the development problems that docs/internals/training.md lists.
_ALWAYS_SAMPLE_ODDS = 0.1  # if the other actions' damped odds against the best reach this, every step samples
_EARLY_SWITCH_RATIO = 0.25  # the target number of early switches for each one that the network wanted
_DAMPING_RATE = 0.1  # how fast the damping moves towards that target
_DELAYS_PER_BATCH = 12
_DAMPING_PER_DELAY_STEP = 16
_NEGLIGIBLE_LOGIT = 15  # an action that is this far below the best is never worth sampling


def switch_delays(problem: Problem) -> Floats:
    """For each queue, about the steps in which a twelfth of its batch arrives, or 1 if its batch is under 12."""
    rates = problem.arrival_rates
    steps_per_job = np.divide(rates.sum(), rates, out=np.zeros(len(rates)), where=rates > 0)
    extra_jobs = (typical_visits(problem).batches / _DELAYS_PER_BATCH - 1).clip(0)
    return 1 + extra_jobs * steps_per_job


def typical_delay(problem: Problem) -> float:
    """The harmonic mean, since most decision points concern the queues with the shortest delays."""
    delays = switch_delays(problem)[problem.arrival_rates > 0]
    return float(1 / np.mean(1 / delays))


@kernel()
def sampling_chance(logits: Singles, best: int, damping: Floats) -> float:
    """The chance that this step is a decision point. It can exceed 1. Damping applies only if the best is to stay."""
    odds = 0.0
    for action in range(len(logits)):
        if action != best and logits[action] > logits[best] - _NEGLIGIBLE_LOGIT:
            odds += math.exp(logits[action] - logits[best]) / (damping[action] if best < SWITCH else 1)
    return odds / _ALWAYS_SAMPLE_ODDS


@kernel()
def adapt_damping(damping: Floats, best: int, action: int) -> None:
    """Damp an action that was explored where the best was to stay, and ease off after a switch that was wanted.

    Every wanted switch also eases the damping of all other actions a little, so that none stays damped for ever.
    """
    if best < SWITCH:
        if action != best:
            damping[action] *= 1 + _DAMPING_RATE
    elif action >= SWITCH:
        for other in range(len(damping)):
            share = (other == action) + 0.5 / len(damping)
            damping[other] = max(1, damping[other] * (1 - _EARLY_SWITCH_RATIO * _DAMPING_RATE * share))


@kernel(inline="always")
def delay_of(action: int, delays: Floats, damping: Floats) -> float:
    """A switch that needs much damping comes after long visits, so its delay is long too."""
    return max(delays[action], damping[action] / _DAMPING_PER_DELAY_STEP)


@kernel()
def sample_action(logits: Singles, best: int, uniform_draw: float) -> int:
    """Sample from the softmax of the logits, by inverting its distribution function."""
    total = 0.0
    for logit in logits:
        total += math.exp(logit - logits[best])
    remaining = total * uniform_draw
    for action in range(len(logits)):
        remaining -= math.exp(logits[action] - logits[best])
        if remaining < 0:
            return action
    return best


@kernel()
def best_undelayed(logits: Singles, delays: Floats, damping: Floats, steps_waited: int) -> int:
    """The best action but for the switches that are still barred. If the guard allows no other, the best of those."""
    best_open = 0
    best_barred = 0
    for action in range(len(logits)):
        if action >= SWITCH and delay_of(action, delays, damping) > steps_waited:
            if logits[action] > logits[best_barred]:
                best_barred = action
        elif logits[action] > logits[best_open]:
            best_open = action
    return best_open if logits[best_open] > -np.inf else best_barred
