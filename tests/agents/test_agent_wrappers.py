"""The wrappers for other people's algorithms, and the scripts in examples/training."""

import itertools
import math
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from agent_support import TIMED, observations_of, random_states
from setupq_agents import DifferentialReward, QueueFeatures, StableActions
from setupq_baselines import PaperHeuristic
from setupq_env import SERVE, SetupqError, evaluate

SCRIPTS = sorted((Path(__file__).parents[2] / "examples" / "training").glob("*.py"))


def make(problem="paper-25", **arguments):
    return gym.make("SetupQueues-v0", problem=problem, **arguments)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
def test_the_stack_passes_gymnasiums_checker_and_can_be_remade():
    env = DifferentialReward(QueueFeatures(StableActions(make()), prior=True), window=50)
    check_env(env, skip_render_check=True)
    assert np.array_equal(gym.make(env.spec).reset(seed=1)[0], env.reset(seed=1)[0])


@pytest.mark.parametrize("problem", ["paper-60", TIMED], ids=range(2))
def test_features_stay_in_their_space_however_long_the_queues(problem):
    env = QueueFeatures(make(problem), prior=True)
    observations = observations_of(*random_states(env.unwrapped.problem.n_queues, 300))
    features = env.observation(observations)
    assert all(row in env.observation_space for row in features)
    assert np.array_equal(features[7], env.observation(observations[7]))


def test_the_narrower_masks_reach_an_algorithm_through_the_other_wrappers():
    env = QueueFeatures(StableActions(make()))
    _, info = env.reset(seed=0, options={"queue_lengths": [5, 1, 1]})
    assert info["action_mask"].tolist() == env.get_wrapper_attr("action_masks")().tolist() == [1, 0, 0, 0, 0]
    assert env.step(SERVE)[4]["action_mask"].tolist() == [1, 0, 0, 0, 0]


def test_the_differential_reward_tracks_the_average_cost_and_averages_zero():
    env, policy = DifferentialReward(make(max_episode_steps=-1, reference_cost=99), 10_000), PaperHeuristic("paper-25")
    observation, rewards, costs = env.reset(seed=0)[0], [], []
    for _ in range(15_000):
        observation, reward, _, _, info = env.step(policy.predict(observation)[0])
        rewards.append(reward * env.unit)
        costs.append(info["holding_cost"] + info["setup_cost"])
    assert env.average_cost == pytest.approx(evaluate("paper-25", policy).cost, rel=0.05)
    assert abs(np.mean(rewards)) < 0.05 * np.mean(costs)


def test_a_wrong_env_or_order_is_refused():
    for wrapper, env in itertools.product((QueueFeatures, StableActions), ("CartPole-v1", "SetupQueuesShaped-v0")):
        with pytest.raises(SetupqError, match="SetupQueues-v0"):
            wrapper(gym.make(env))
    with pytest.raises(SetupqError):
        StableActions(QueueFeatures(make()))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_the_example_scripts_end_with_a_cost(script, tmp_path, monkeypatch, capsys):
    steps, most = {"own_algorithm": ("50000", 28), "stock_ppo": ("2048", math.inf)}.get(script.stem, ("1000", 28))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), steps])
    monkeypatch.setattr("setupq_env.evaluate", partial(evaluate, jobs=200_000))
    runpy.run_path(str(script), run_name="__main__")
    assert 22 < float(re.match(r"cost (\d+\.\d+) ± ", capsys.readouterr().out)[1]) < most  # the optimum is 23.1
