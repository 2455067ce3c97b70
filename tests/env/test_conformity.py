"""Behaving as Gymnasium's envs and Stable-Baselines3's models do, where callers rely on it."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from setupq_baselines import PaperHeuristic
from setupq_env import SetupqError, SetupQueuesEnv, SetupQueuesVectorEnv, load_problem

PLAIN = "SetupQueues-v0"
FILE = Path(__file__).parents[1] / "samples" / "problem-v1.toml"
ARRAYS = {
    "queue": [{"arrival_rate": np.float32(0.25), "service_rate": 1, "holding_cost": np.int64(1), "setup_cost": 2}]
}
both_envs = pytest.mark.parametrize("env_id", [PLAIN, "SetupQueuesShaped-v0"])


def durations(env, **arguments):
    env.reset(**arguments)
    return np.ravel([env.step(env.action_space.sample() * 0)[4]["duration"] for _ in range(5)]).tolist()


@both_envs
@pytest.mark.parametrize("problem", [FILE, load_problem(FILE), ARRAYS], ids=["path", "problem", "numpy"])
def test_the_spec_rebuilds_the_env_through_json(env_id, problem):
    for make, more in ((gym.make, {}), (gym.make_vec, {"num_envs": 2, "autoreset_mode": AutoresetMode.SAME_STEP})):
        env = make(env_id, problem=problem, horizon=np.int64(50), **more)
        rebuilt = make(EnvSpec.from_json(env.spec.to_json()))
        assert rebuilt.unwrapped.problem == load_problem(problem)
        assert durations(rebuilt, seed=1) == durations(env, seed=1)


@both_envs
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_assigned_generator_decides_the_next_episode(env_id, make):
    env = make(env_id)
    expected = [durations(env, seed=7), durations(env)]
    for _ in range(2):
        env.np_random = np.random.default_rng(7)
        assert [durations(env), durations(env)] == expected


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_horizon_that_the_default_step_limit_cuts_short_gets_a_warning(make):
    for more in ({}, {"max_episode_steps": None}):
        with pytest.warns(UserWarning, match="near time 3750. Pass max_episode_steps=-1") as caught:
            make(PLAIN, horizon=10_000, **more)
        assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        make(PLAIN, horizon=10_000, max_episode_steps=-1)
        make(PLAIN, horizon=1000)
        make("SetupQueuesShaped-v0", horizon=10_000)
        SetupQueuesEnv(horizon=10_000)


def test_no_step_limit_given_to_make_vec_means_the_registered_one():
    def ends(envs):
        envs.reset(seed=0)
        return [step for step in range(1, 2002) if envs.step([0])[3][0]]

    assert ends(gym.make_vec(PLAIN, max_episode_steps=None)) == [2000]
    assert ends(gym.make_vec(PLAIN, max_episode_steps=-1)) == ends(SetupQueuesVectorEnv()) == []


@pytest.mark.parametrize(
    "observation", [[[1, 2], [3]], (np.zeros(6), {}), {"queues": 1}, None, "123456", 3, [1] * 5, [np.nan] * 6]
)
def test_a_malformed_observation_gets_our_error(observation):
    with pytest.raises(SetupqError, match="observation"):
        PaperHeuristic("paper-25").predict(observation)


def test_a_rule_runs_in_the_maskable_evaluate_policy():
    from sb3_contrib.common.maskable.evaluation import evaluate_policy
    from stable_baselines3.common import evaluation
    from stable_baselines3.common.env_util import make_vec_env

    def run(function):
        envs = make_vec_env(lambda: gym.make(PLAIN, max_episode_steps=50), seed=0)
        return function(PaperHeuristic("paper-25"), envs, 2)

    assert run(evaluate_policy) == run(evaluation.evaluate_policy)
