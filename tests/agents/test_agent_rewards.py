"""The rewards and the advantage estimate that the agents learn from."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from agent_support import DETOUR, TIMED, random_states
from closed_forms import make_problem
from setupq_agents.training.advantage import AverageRewardBuffer
from setupq_agents.training.network import Critic
from setupq_agents.training.rollouts import TrainingEnv
from setupq_env import IDLE, SERVE, SWITCH, SetupQueuesVectorEnv, load_problem
from setupq_env.model.fluid import fluid_hessian

# Two states in turn: the first costs 2 and lasts 1, the second costs 10 and lasts 3. The average cost is 12 / 4 = 3,
# so the differential rewards are +1 and -1, and the first state is worth 1 more than the second.
COSTS, DURATIONS = np.array([2.0, 10.0]), np.array([1.0, 3.0])


def estimate(values, steps, gae_lambda):
    durations = iter(DURATIONS[np.arange(steps) % 2])
    buffer = AverageRewardBuffer(
        steps, Box(0, 1), Discrete(1), gae_lambda=gae_lambda, gamma=1.0, latest_durations=lambda: next(durations)
    )
    for step in range(steps):
        zero, value = np.zeros(1), torch.tensor([values[step % 2]])
        buffer.add(zero, zero, -COSTS[[step % 2]], zero, value, torch.zeros(1))
    buffer.compute_returns_and_advantage(torch.tensor([values[steps % 2]]), np.zeros(1))
    return buffer


@pytest.mark.parametrize("steps", [3, 4])
def test_true_values_give_the_true_rate_and_no_advantage_even_in_part_of_a_cycle(steps):
    buffer = estimate([8.0, 7.0], steps, gae_lambda=0.9)
    assert buffer.reward_rate == pytest.approx(-3)
    assert buffer.advantages.ravel() == pytest.approx(0, abs=1e-6)


def test_advantages_worked_by_hand():
    buffer = estimate([0.0, 0.0], 4, gae_lambda=0.5)
    assert buffer.reward_rate == pytest.approx(-3)
    assert buffer.advantages.ravel() == pytest.approx([0.625, -0.75, 0.5, -1])


def wild_critic(n):
    torch.manual_seed(0)
    critic = Critic(n)
    torch.nn.init.normal_(critic.last.weight)
    return critic


GAMMA = make_problem([0.3, 0.2], [1.2, 0.5], [1, 4], [3, 8], service="gamma", service_scv=[0.3, 2.5])
SAMPLED = load_problem(
    {
        "queue": [
            {
                "arrival_rate": 0.2,
                "service": "empirical",
                "service_samples": [1, 1, 4],
                "holding_cost": 1,
                "setup_cost": 2,
            },
            {"arrival_rate": 0.3, "service_rate": 1, "holding_cost": 3, "setup_cost": 5},
        ]
    }
)


@pytest.mark.parametrize("action", [SERVE, IDLE, SWITCH + 1])
@pytest.mark.parametrize("problem", ["paper-15", GAMMA, SAMPLED, TIMED, DETOUR], ids=range(5))
def test_the_informed_reward_is_the_mean_of_the_cost_and_the_change_in_fluid_cost(problem, action):
    problem, copies = load_problem(problem), 100_000
    start = np.array([3, 2, 0])[: problem.n_queues]
    native = SetupQueuesVectorEnv(copies, problem)
    native.reset(seed=1, options={"queue_lengths": start})
    observations, rewards, _, _, infos = native.step(np.full(copies, action))
    after, hessian = observations[:, : problem.n_queues], fluid_hessian(problem)
    sampled = rewards - ((after @ hessian * after).sum(axis=1) - start @ hessian @ start) / 2

    env = TrainingEnv(problem, 1, informed=True)
    env.lengths[:] = start
    env.reset()
    expected = env.step(np.array([action]))[1][0] * env.unit
    assert expected == pytest.approx(sampled.mean(), abs=4 * sampled.std() / copies**0.5)
    assert env.durations[0] == pytest.approx(infos["duration"].mean(), rel=0.02)


@pytest.mark.parametrize(("problem", "left"), [("paper-15", 0.8), (TIMED, 0.5)], ids=["preemptive", "timed"])
def test_luck_adds_no_bias_and_cancels_noise_in_the_next_value(problem, left):
    problem, copies = load_problem(problem), 20_000
    critic, rewards = wild_critic(problem.n_queues), {}
    for marginal_values in (None, critic.marginal_values):
        env = TrainingEnv(problem, copies, informed=True)
        env.native.reset(seed=0, options={"queue_lengths": [3] * problem.n_queues})
        env.lengths[:], env.marginal_values = 3, marginal_values
        features, rewards[bool(marginal_values)], _, _ = env.step(np.full(copies, SERVE))
    values = critic(torch.from_numpy(features)).detach().numpy().ravel()
    luck = rewards[False] - rewards[True]
    assert abs(luck.mean()) < 4 * luck.std() / copies**0.5
    assert (rewards[True] + values).std() < left * (rewards[False] + values).std()


def test_marginal_values_are_the_critics_own_differences():
    env, critic = TrainingEnv(TIMED, 1, informed=True), wild_critic(3)
    lengths, positions = random_states(3, 200)

    def features(more):
        return torch.from_numpy(env.features(lengths + more, positions))

    differences = torch.hstack([critic(features(job)) - critic(features(0)) for job in np.eye(3, dtype=int)])
    assert torch.allclose(critic.marginal_values(features(0), features(1)), differences, atol=1e-3)


def test_the_model_free_reward_is_the_envs_own():
    env, native = TrainingEnv(TIMED, 8, informed=False), SetupQueuesVectorEnv(8, TIMED)
    env.marginal_values = wild_critic(3).marginal_values
    for each in (env.native, native):
        each.reset(seed=0)
    for actions in np.random.default_rng(0).integers(5, size=(20, 8)):
        _, expected, _, _, infos = native.step(actions)
        assert env.step(actions)[1] * env.unit == pytest.approx(expected)
        assert env.durations == pytest.approx(infos["duration"])
