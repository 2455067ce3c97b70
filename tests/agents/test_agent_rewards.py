"""The rollouts, rewards and advantage estimate that the agents learn from."""

from pathlib import Path

import numpy as np
import pytest
import torch

from agent_support import DETOUR, TIMED, random_tensors
from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.scoring import TRUST
from setupq_agents.training.advantage import control_variate, gae
from setupq_agents.training.network import Critic
from setupq_agents.training.rollouts import RolloutCollector
from setupq_baselines import PaperHeuristic, evaluate_exactly
from setupq_env import SWITCH, load_problem

CHEAP_QUEUE = Path(__file__).parents[2] / "benchmarks" / "cases" / "cheap-queue.csv"
# Two states in turn: the first costs 2 and lasts 1, the second costs 10 and lasts 3. The average cost is 12 / 4 = 3,
# so the differential rewards are +1 and -1, and the first state is worth 1 more than the second.
COSTS, DURATIONS = np.array([2.0, 10.0]), np.array([1.0, 3.0])


def estimate(values, steps, gae_lambda):
    turns = np.arange(steps + 1)[None] % 2
    return gae(np.diff(np.array(values)[turns]) - COSTS[turns[:, :-1]], DURATIONS[turns[:, :-1]], gae_lambda).ravel()


@pytest.mark.parametrize("steps", [3, 4])
def test_true_values_give_no_advantage_even_in_part_of_a_cycle(steps):
    assert estimate([8.0, 7.0], steps, gae_lambda=0.9) == pytest.approx(0, abs=1e-6)


def test_advantages_worked_by_hand():
    assert estimate([0.0, 0.0], 4, gae_lambda=0.5) == pytest.approx([0.625, -0.75, 0.5, -1])


def heuristic_rollout(problem, n_steps, sureness=1.0, informed=True):
    """A rollout of the prior, once it has settled. Its logits are multiplied by `sureness`."""
    tensors = random_tensors(problem, 0, spread=0)
    tensors["last"][-1, TRUST] = 4 * (sureness - 1)
    collector, generator = (
        RolloutCollector(problem, scales_of(problem, prior=True), 16, informed),
        np.random.default_rng(0),
    )
    collector.collect(tensors, 200, generator)
    return collector, collector.collect(tensors, n_steps, generator)


@pytest.mark.slow
@pytest.mark.parametrize("informed", [True, False])
@pytest.mark.parametrize("problem", ["paper-4", DETOUR], ids=range(2))
def test_the_costs_of_a_sure_policy_average_to_its_exact_cost(problem, informed):
    problem = load_problem(problem)
    _, buffer = heuristic_rollout(problem, 600, sureness=1000, informed=informed)
    exact = evaluate_exactly(problem, PaperHeuristic(problem), tolerance=0.005, threads=1).cost
    assert buffer.costs.sum() / buffer.durations.sum() == pytest.approx(exact, rel=0.02)


def test_exploring_leaves_a_long_cycle_long_and_takes_few_transitions():
    """The prior leaves the cheap queue at 20 urgent jobs. Drawn at every step, it would leave at about 10."""
    problem = load_problem(CHEAP_QUEUE)
    _, buffer = heuristic_rollout(problem, 500)
    urgent = buffer.lengths[:, :-1, 0][(buffer.actions == SWITCH) & (buffer.lengths[:, :-1, 1] > 0)]
    assert 16 < urgent.mean() < 23
    assert urgent.min() < 12 and urgent.max() > 22
    assert buffer.durations.mean() * problem.arrival_rates.sum() > 5  # jobs for each transition


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["paper-15", TIMED], ids=["preemptive", "timed"])
def test_the_control_variate_adds_no_bias_whatever_the_critic(problem):
    problem = load_problem(problem)
    torch.manual_seed(0)
    critic = Critic(problem.n_queues)
    torch.nn.init.normal_(critic.last.weight)
    collector, buffer = heuristic_rollout(problem, 1000)
    variates = control_variate(collector, buffer, critic)
    assert abs(variates.mean()) < 4 * variates.std() / variates.size**0.5
