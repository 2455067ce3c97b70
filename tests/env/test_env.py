"""The single environment, against Gymnasium's and Stable-Baselines3's own checks and the table of actions."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence

from closed_forms import make_problem
from setupq_baselines import RULES, CMu
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, SetupQueuesEnv, evaluate

ENV_ID = "SetupQueues-v0"
ACTIONS = np.random.default_rng(0).integers(4, size=60).tolist()
# Arrivals are so rare that a few steps meet none.
QUIET = make_problem([1e-9, 1e-9], [0.5, 0.25], [3, 1], [[0, 7], [11, 0]], service="deterministic", setup_time=[0, 5])


def play(env, actions=ACTIONS):
    return [env.step(action) for action in actions]


def same(first, second):
    return data_equivalence(first, second, exact=True)


def started(problem="paper-25", seed=0, options=None, **arguments):
    env = gym.make(ENV_ID, problem=problem, **arguments)
    env.reset(seed=seed, options=options)
    return env


@pytest.mark.parametrize("problem", ["paper-25", "paper-4", QUIET], ids=["default", "preemptive", "set-up times"])
def test_both_checkers_pass_with_no_warning(problem):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(ENV_ID, problem=problem).unwrapped)
        check_for_sb3(gym.make(ENV_ID, problem=problem), skip_render_check=False)


@pytest.mark.slow
def test_stock_ppo_trains_with_no_wrapper():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make(ENV_ID), n_steps=64, n_epochs=1, seed=0)
    before = model.policy.parameters_to_vector()
    after = model.learn(128).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert (after != before).any()


def test_maskable_ppo_finds_the_masks():
    from sb3_contrib import MaskablePPO

    model = MaskablePPO("MlpPolicy", gym.make(ENV_ID), n_steps=64, n_epochs=1, seed=0).learn(64)
    assert (model.rollout_buffer.action_masks.reshape(64, 5)[:, SWITCH:].sum(axis=1) == 2).all()


def test_subproc_vec_env_forks_safely_after_a_threaded_evaluation():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    evaluate("paper-25", CMu("paper-25"), jobs=10_000, threads=2)
    envs = make_vec_env(ENV_ID, 2, seed=5, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    try:
        envs.reset()
        rewards = [envs.step(np.array([action, action]))[1][1] for action in ACTIONS]
    finally:
        envs.close()
    assert rewards == pytest.approx([reward for _, reward, *_ in play(started(seed=6))])


@pytest.mark.slow
def test_async_vector_env_works_in_a_new_process():
    envs = gym.make_vec(ENV_ID, 1, vectorization_mode="async", vector_kwargs={"context": "spawn"})
    try:
        envs.reset(seed=5)
        rewards = [envs.step([action])[1][0] for action in ACTIONS]
    finally:
        envs.close()
    assert rewards == [reward for _, reward, *_ in play(started(seed=5))]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"])
@pytest.mark.parametrize("problem", ["paper-25", "paper-4"])
def test_a_running_env_survives_cloning(clone, problem):
    env = started(problem)
    play(env)
    twin = clone(env)
    assert same(play(env), play(twin))
    assert same((env.reset(), play(env)), (twin.reset(), play(twin)))


@pytest.mark.parametrize("rule", RULES.values())
def test_a_rule_survives_cloning(rule):
    policy = rule("paper-25")
    expected = evaluate("paper-25", policy, jobs=10_000)
    for twin in (copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))):
        assert evaluate("paper-25", twin, jobs=10_000) == expected


def test_the_spec_survives_json():
    env = started(QUIET.to_dict())
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.problem == QUIET


def test_each_action_does_what_the_table_says():
    env = started(QUIET, options={"queue_lengths": [3, 2]}, reference_cost=10)
    for action, observation, duration, holding_cost, setup_cost in [
        (SERVE, [2, 2, 1, 0], 2, 22, 0),
        (SWITCH + 0, [1, 2, 1, 0], 2, 16, 0),  # already there: just serve
        (SWITCH + 1, [1, 2, 0, 1], 5, 25, 7),  # a set-up time: no service yet
        (SERVE, [1, 1, 0, 1], 4, 20, 0),
        (SWITCH + 0, [0, 1, 1, 0], 2, 8, 11),  # no set-up time: serve at once
    ]:
        seen, reward, terminated, truncated, info = env.step(action)
        assert seen.tolist() == observation
        assert (info["duration"], info["holding_cost"], info["setup_cost"]) == (duration, holding_cost, setup_cost)
        assert reward == 10 * duration - holding_cost - setup_cost
        assert (terminated, truncated) == (False, False)
        assert type(info["setup_cost"]) is float


@pytest.mark.parametrize("alias", [SERVE, SWITCH + 1])
def test_serving_an_empty_queue_is_idling(alias):
    options = {"queue_lengths": [4, 0, 1], "position": 1}
    outcome = started(options=options).step(alias)
    assert same(outcome, started(options=options).step(IDLE))
    assert outcome[0][:3].sum() == 6


def test_the_mask_leaves_out_only_the_aliases():
    env = gym.make(ENV_ID)
    for lengths, position, mask in [([0, 1, 0], 0, [0, 1, 0, 1, 1]), ([0, 1, 0], 1, [1, 1, 1, 0, 1])]:
        _, info = env.reset(options={"queue_lengths": lengths, "position": position})
        assert info["action_mask"].dtype == np.int8
        assert info["action_mask"].tolist() == env.unwrapped.action_masks().tolist() == mask


def test_episodes_are_truncated_by_steps_or_by_time():
    outcomes = play(started(), [SERVE] * 2000)
    assert [outcome[3] for outcome in outcomes] == [False] * 1999 + [True]
    outcomes = play(started(horizon=30))
    clock = np.cumsum([outcome[4]["duration"] for outcome in outcomes])
    assert [outcome[3] for outcome in outcomes] == (clock >= 30).tolist()


def test_each_seed_and_episode_has_jobs_of_its_own():
    durations = set()
    for seed in range(4):
        env = started(seed=seed)
        for _ in range(4):
            durations |= {outcome[4]["duration"] for outcome in play(env, [IDLE] * 5)}
            env.reset()
    assert len(durations) == 4 * 4 * 5


@pytest.mark.parametrize("action", [-1, 5, 2**70, 1.0, np.float32(1), "1", None, [1], np.array([1]), np.int64(-1)])
def test_a_bad_action_is_refused_and_changes_nothing(action):
    env = SetupQueuesEnv()
    env.reset(seed=0)
    with pytest.raises(SetupqError, match=r"not in the action space.*2 to 4"):
        env.step(action)
    assert same(play(env), play(started()))


@pytest.mark.parametrize("action", [np.int8(3), np.uint64(3), np.array(3)])
def test_any_kind_of_integer_is_an_action(action):
    assert same(started().step(action), started().step(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"queue_lengths": [1, 2]}, "must list 3"),
        ({"queue_lengths": [1, -2, 0]}, "whole number"),
        ({"queue_lengths": [1, 2.5, 0]}, "whole number"),
        ({"queue_lengths": [1, np.nan, 0]}, "whole number"),
        ({"position": 3}, "from 0 to 2"),
        ({"lengths": [0, 0, 0]}, "Unknown reset option"),
        ([1, 2, 3], "must be a dict"),
    ],
)
def test_a_bad_start_is_refused_and_changes_nothing(options, message):
    env = started().unwrapped
    with pytest.raises(SetupqError, match=message):
        env.reset(seed=1, options=options)
    assert same(play(env), play(started()))


@pytest.mark.parametrize(
    "arguments", [{"horizon": 0}, {"horizon": "1"}, {"reference_cost": np.nan}, {"render_mode": "human"}]
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(SetupqError, match=next(iter(arguments))):
        SetupQueuesEnv(**arguments)


def test_a_step_needs_a_reset():
    with pytest.raises(gym.error.ResetNeeded):
        SetupQueuesEnv().step(SERVE)


def test_text_shows_the_queues_and_the_server():
    problem = make_problem([0.1, 0.1], [1, 1], name=["grey", "blue"])
    env = started(problem, options={"queue_lengths": [3, 100], "position": 1}, render_mode="ansi")
    assert env.render().splitlines()[1:] == ["  grey    3 ###", f"> blue  100 {'#' * 40}+"]


def test_the_picture_keeps_its_size_and_has_a_mark_for_each_job():
    def picture(length):
        return started(options={"queue_lengths": [0, length, 0]}, render_mode="rgb_array").render()

    def grey_pixels(length):
        return (picture(length)[:, 220:] == 0x99).all(axis=-1).sum()

    assert picture(0).dtype == np.uint8
    assert picture(0).shape == picture(10**6).shape == (128, 640, 3)
    assert grey_pixels(7) - grey_pixels(0) == 7 * (grey_pixels(1) - grey_pixels(0)) > 0
