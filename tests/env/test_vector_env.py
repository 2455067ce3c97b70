"""The native vector environment, against Gymnasium's own vectorisation of the single one."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics

from setupq_env import IDLE, SetupqError, SetupQueuesVectorEnv

ENV_ID = "SetupQueues-v0"
ACTIONS = np.random.default_rng(0).integers(5, size=(80, 3))


def started(seed=0, **arguments):
    envs = gym.make_vec(ENV_ID, 3, **arguments)
    envs.reset(seed=seed)
    return envs


def play(envs):
    return [envs.step(actions) for actions in ACTIONS]


def same(first, second):
    return data_equivalence(first, second, exact=True)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_autoreset_mode_matches_sync_vector_env(mode):
    arguments = {"horizon": 18, "max_episode_steps": 9, "reference_cost": 2.5}
    ours = gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **arguments)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(ENV_ID, **arguments)] * 3, autoreset_mode=mode)
    assert isinstance(ours, SetupQueuesVectorEnv)
    assert ours.metadata["autoreset_mode"] == mode
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    assert same(ours.reset(seed=[4, 9, 2]), theirs.reset(seed=[4, 9, 2]))
    partial_endings = 0
    for actions in ACTIONS:
        outcome = ours.step(actions)
        assert same(outcome, theirs.step(actions))
        truncated = outcome[3]
        partial_endings += truncated.any() and not truncated.all()
        if mode is AutoresetMode.DISABLED and truncated.any():
            options = {"reset_mask": truncated, "queue_lengths": [1, 0, 2]}
            ours_seen, ours_info = ours.reset(options=dict(options))
            theirs_seen, theirs_info = theirs.reset(options=dict(options))
            assert same(ours_seen, theirs_seen)
            assert same(ours_info["_action_mask"], theirs_info["_action_mask"])
            assert same(ours_info["action_mask"][truncated], theirs_info["action_mask"][truncated])
    assert partial_endings > 5


def test_with_autoreset_disabled_an_ended_copy_must_be_reset():
    envs = started(autoreset_mode=AutoresetMode.DISABLED, max_episode_steps=1)
    envs.step(ACTIONS[0])
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step(ACTIONS[1])


def test_seeding_some_copies_leaves_the_others_alone():
    envs, untouched = started(max_episode_steps=20), started(max_episode_steps=20)
    envs.reset(seed=7, options={"reset_mask": np.array([True, False, False])})
    rewards, expected = (np.array([outcome[1] for outcome in play(each)]) for each in (envs, untouched))
    assert (rewards[:, 1:] == expected[:, 1:]).all()
    assert (rewards[:, 0] != expected[:, 0]).any()


def test_the_registered_time_limit_applies():
    envs = started()
    assert [envs.step([0, 1, 2])[3].all() for _ in range(2001)] == [False] * 1999 + [True, False]


def test_no_two_copies_of_any_seeds_meet_the_same_jobs():
    envs = gym.make_vec(ENV_ID, 64)
    durations = set()
    for seed in range(8):
        envs.reset(seed=seed)
        durations |= set(envs.step([IDLE] * 64)[4]["duration"])
    assert len(durations) == 8 * 64


def test_a_step_does_not_overwrite_what_the_last_returned():
    envs = started(max_episode_steps=2)
    outcome = envs.step(ACTIONS[0])
    kept = copy.deepcopy(outcome)
    play(envs)
    assert same(outcome, kept)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))], ids=["copy", "pickle"]
)
def test_a_running_vector_env_survives_cloning(clone):
    envs = started(max_episode_steps=7)
    play(envs)
    twin = clone(envs)
    assert same(play(envs), play(twin))


@pytest.mark.parametrize(
    "actions",
    [[0, 5, 0], [0, 0, -1], [0.0, 1.0, 2.0], [0, None, 0], [0, 2**70, 0], [0, [1], 0], [0, 1], [[0, 1, 2]], 0],
)
def test_bad_actions_are_refused_and_no_copy_moves(actions):
    envs = started()
    with pytest.raises(SetupqError, match="action"):
        envs.step(actions)
    assert same(play(envs), play(started()))


@pytest.mark.parametrize("arguments", [{"num_envs": 0}, {"autoreset_mode": "later"}, {"max_episode_steps": 0}])
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(SetupqError, match=next(iter(arguments))):
        SetupQueuesVectorEnv(**arguments)


@pytest.mark.parametrize("seed", [-1, 1.5, "0", [1, 2], [1, 2, -3]])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(SetupqError, match="seed"):
        started(seed)


def test_gymnasiums_vector_wrappers_work():
    envs = DictInfoToList(RecordEpisodeStatistics(gym.make_vec(ENV_ID, 3, max_episode_steps=len(ACTIONS))))
    envs.reset(seed=0)
    outcomes = play(envs)
    returns = np.sum([outcome[1] for outcome in outcomes], axis=0)
    assert [info["episode"]["r"] for info in outcomes[-1][4]] == pytest.approx(returns)


def test_each_copy_has_its_own_mask_and_frame():
    envs = started(render_mode="ansi")
    assert same(play(envs)[-1][4]["action_mask"], envs.action_masks())
    assert len(set(envs.render())) == 3
