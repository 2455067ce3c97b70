"""When a rollout stops to ask the learner, and what comes of the answer.

Drawing every action at random fails on long cycles. A chance of 1 in 50 at each step ends a visit of 200 steps long
before the network would, so the policy that learns is not the one that is kept. And one step's delay changes the cost
too little to show. So a rollout follows the network's best action, and now and then stops at a *question*, the more
often the likelier the other actions are. Only there is the action drawn. Questions about a switch grow rarer until few
switches come early, and an answer that puts a switch off *holds* for a number of steps. All from one question to the
next is one step of learning, so a cycle has tens of those, however many jobs it has.
"""

import math

import numpy as np

from setupq_agents.policy.traits import typical_visits
from setupq_env import SWITCH, Problem, kernel
from setupq_env.arrays import Floats, Singles

# These were chosen on the development problems that docs/training.md lists.
_DOUBT = 0.1  # the chance of the other actions from which, at a rarity of 1, every step is a question
_EARLY, _ADAPTATION = 0.25, 0.1  # early switches for each timely one, and how fast the rarities move towards that
_HOLDS_IN_A_BATCH, _HOLDS_IN_A_RARITY = 12, 16


def holding_steps(problem: Problem) -> Floats:
    """For each queue, about the steps in which a twelfth of its batch arrives, or 1 if its batch is under 12."""
    rates = problem.arrival_rates
    steps_per_job = np.divide(rates.sum(), rates, out=np.zeros(len(rates)), where=rates > 0)
    return 1 + (typical_visits(problem).batches / _HOLDS_IN_A_BATCH - 1).clip(0) * steps_per_job


def typical_hold(problem: Problem) -> float:
    """Most questions concern the queues with the shortest holds."""
    return float(1 / np.mean(1 / holding_steps(problem)[problem.arrival_rates > 0]))


@kernel()
def asking_rate(scores: Singles, best: int, rarities: Floats) -> float:
    others = 0.0
    for action in range(len(scores)):
        if action != best and scores[action] > scores[best] - 15:
            others += math.exp(scores[action] - scores[best]) / (rarities[action] if best < SWITCH else 1)
    return others / _DOUBT


@kernel()
def adapt(rarities: Floats, best: int, action: int) -> None:
    """After a switch or a departure from the best. Each timely switch also gives the other queues a little room."""
    if best < SWITCH:
        rarities[action] *= 1 + _ADAPTATION
    elif action >= SWITCH:
        for other in range(len(rarities)):
            rarities[other] = max(
                1, rarities[other] * (1 - _EARLY * _ADAPTATION * ((other == action) + 0.5 / len(rarities)))
            )


@kernel(inline="always")
def hold_of(action: int, holds: Floats, rarities: Floats) -> float:
    return max(holds[action], rarities[action] / _HOLDS_IN_A_RARITY)


@kernel()
def draw(scores: Singles, best: int, fraction: float) -> int:
    total = 0.0
    for score in scores:
        total += math.exp(score - scores[best])
    total *= fraction
    for action in range(len(scores)):
        total -= math.exp(scores[action] - scores[best])
        if total < 0:
            return action
    return best


@kernel()
def best_unheld(scores: Singles, holds: Floats, rarities: Floats, since: int) -> int:
    """The best action, but for the switches that are still put off. If the guard leaves no other, the best of those."""
    best, held = 0, 0
    for action in range(len(scores)):
        if action >= SWITCH and hold_of(action, holds, rarities) > since:
            held = action if scores[action] > scores[held] else held
        elif scores[action] > scores[best]:
            best = action
    return best if scores[best] > -np.inf else held
