"""The wrappers for other people's algorithms, and the scripts in examples/training."""

import itertools
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from agent_support import TIMED, observations_of, random_states
from setupq_agents import DifferentialReward, NativeVecEnv, QueueFeatures, StableActions
from setupq_baselines import PaperHeuristic, evaluate_exactly
from setupq_env import SERVE, SetupqError, evaluate

SCRIPTS = Path(__file__).parents[2] / "examples" / "training"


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


@pytest.mark.slow
def test_the_differential_reward_tracks_the_average_cost_and_averages_zero():
    env, policy = DifferentialReward(make(max_episode_steps=-1, reference_cost=99), 10_000), PaperHeuristic("paper-25")
    observation, rewards, costs = env.reset(seed=0)[0], [], []
    for _ in range(15_000):
        observation, reward, _, _, info = env.step(policy.predict(observation)[0])
        rewards.append(reward * env.unit)
        costs.append(info["holding_cost"] + info["setup_cost"])
    assert env.average_cost == pytest.approx(evaluate("paper-25", policy).cost, rel=0.05)
    assert abs(np.mean(rewards)) < 0.05 * np.mean(costs)


def test_the_wrappers_follow_a_change_of_problem():
    def stack(problem):
        return DifferentialReward(QueueFeatures(StableActions(make(problem)), prior=True))

    changed, fresh = stack("paper-25"), stack(TIMED)
    changed.reset(seed=1)
    changed.step(SERVE)
    start = {"queue_lengths": [9, 30, 2]}
    ours = [changed.reset(seed=0, options=start | {"problem": TIMED}), *(changed.step(k % 5) for k in range(30))]
    theirs = [fresh.reset(seed=0, options=start), *(fresh.step(k % 5) for k in range(30))]
    assert data_equivalence(ours, theirs, exact=True)


def test_the_native_vec_env_changes_its_problem_and_takes_the_random_env():
    envs = NativeVecEnv(n_envs=3, seed=0, problem="paper-25")
    envs.set_options({"problem": TIMED})
    envs.reset()
    assert envs.get_attr("problem") == [TIMED] * 3

    envs = NativeVecEnv("SetupQueuesRandom-v0", 3, seed=0, max_queues=4)
    envs.set_options([{}, {"problem": TIMED}, {}])
    assert envs.reset().shape == envs.step(np.zeros(3, int))[0].shape == (3, *envs.observation_space.shape)
    problems = envs.get_attr("problem")
    assert len(set(problems)) == 3 and problems[1] == TIMED


def test_a_wrong_env_or_order_is_refused():
    for wrapper, env in itertools.product((QueueFeatures, StableActions), ("CartPole-v1", "SetupQueuesShaped-v0")):
        with pytest.raises(SetupqError, match="SetupQueues-v0"):
            wrapper(gym.make(env))
    with pytest.raises(SetupqError):
        StableActions(QueueFeatures(make()))


def run_script(name, argument, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, str(argument)])
    monkeypatch.setattr("setupq_env.evaluate", partial(evaluate, jobs=200_000))
    return runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")


def printed_cost(capsys):
    return tuple(map(float, re.match(r"cost (\d+\.\d+) ± (\d+\.\d+)", capsys.readouterr().out).groups()))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "steps"), [("default_agent", 1000), ("own_algorithm", 50_000)])
def test_the_example_scripts_end_near_the_optimum(name, steps, tmp_path, monkeypatch, capsys):
    run_script(name, steps, tmp_path, monkeypatch)
    assert 22 < printed_cost(capsys)[0] < 28  # the optimum is 23.1


@pytest.mark.slow
def test_the_stock_ppo_script_prints_its_models_true_cost(tmp_path, monkeypatch, capsys):
    """One update teaches it little, so the cost is held to the solver's figure for the same model."""
    model = run_script("stock_ppo", 2048, tmp_path, monkeypatch)["model"]
    cost, ci = printed_cost(capsys)
    assert cost == pytest.approx(evaluate_exactly("paper-25", model, 0.005, threads=1).cost, abs=1.5 * ci)


@pytest.mark.slow
def test_the_clone_of_a_minari_dataset_beats_the_heuristic(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = run_script("offline_cloning", 15_000, tmp_path, monkeypatch)["dataset"]
    assert dataset.total_steps >= 15_000
    assert dataset.recover_environment().reset(seed=0)[0] in dataset.observation_space
    percent = float(re.search(r"(\d+\.\d+)% ± \S+ above the optimum", capsys.readouterr().out)[1])
    assert 0 < percent < 2  # the heuristic is 5% above it
