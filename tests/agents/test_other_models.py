"""True scores for other people's models. Each policy is held to what its model does in the env that it trained on."""

import copy
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from setupq_agents import DifferentialReward, NativeVecEnv, QueueFeatures, StableActions
from setupq_baselines import evaluate_exactly
from setupq_env import SetupqError, as_policy, evaluate
from setupq_env.evaluation.adapters import batch_actor
from setupq_env.simulator.spaces import masks_of, observations_of
from setupq_train import compare

PROBLEM, PLAIN, SHAPED = "paper-4", "SetupQueues-v0", "SetupQueuesShaped-v0"
STATES = observations_of(np.random.default_rng(0).integers(12, size=(50, 2)), np.arange(50) % 2)
UNBOUNDED = gym.spaces.Box(-np.inf, np.inf, (8,))


def plain(**arguments):
    return gym.make(PLAIN, problem=PROBLEM, **arguments)


def shaped(**arguments):
    return gym.make(SHAPED, problem=PROBLEM, **arguments)


def trained(env, algorithm=PPO, network="MlpPolicy"):
    """Barely trained, and with large weights, so that its actions hang on every input."""
    model = algorithm(network, env, n_steps=32, batch_size=32, n_epochs=1, seed=0, device="cpu").learn(32)
    model.policy.action_net.weight.data.normal_()
    return model


class WithMask(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Dict(seen=env.observation_space, mask=gym.spaces.Box(0, 1, (4,), np.int8))

    def observation(self, observation):
        return {"seen": observation, "mask": self.unwrapped.action_masks()}


class OwnReward(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward / 10, *rest


class ClippedInStep(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return np.minimum(observation, 500), *rest


class OwnRunningMean(gym.ObservationWrapper):
    mean = 0.0

    def observation(self, observation):
        self.mean = 0.99 * self.mean + 0.01 * observation
        return observation - self.mean


def through_a_closure():
    env = plain()
    return wrappers.TransformObservation(env, lambda seen: np.append(seen, env.unwrapped.action_masks()), UNBOUNDED)


def from_a_box():
    return wrappers.TransformAction(shaped(), lambda action: action.argmax(), gym.spaces.Box(-1, 1, (4,)))


MODELS = {
    "shaped": lambda: trained(shaped()),
    "dqn": lambda: DQN("MlpPolicy", shaped(), buffer_size=100, seed=0).learn(10),
    "normalised": lambda: trained(VecNormalize(make_vec_env(plain, 2))),
    "native": lambda: trained(VecNormalize(NativeVecEnv(SHAPED, 2, problem=PROBLEM))),
    "ours": lambda: trained(DifferentialReward(QueueFeatures(StableActions(plain()))), MaskablePPO),
    "shaped masks": lambda: trained(shaped(), MaskablePPO),
    "masker": lambda: trained(
        ActionMasker(plain(), lambda env: env.unwrapped.action_masks() * [1, 0, 1, 1]), MaskablePPO
    ),
    "gymnasium's": lambda: trained(wrappers.NormalizeObservation(OwnReward(wrappers.NormalizeReward(plain())))),
    "dict": lambda: trained(WithMask(shaped()), network="MultiInputPolicy"),
    "closure": lambda: trained(through_a_closure()),
    "box actions": lambda: trained(from_a_box()),
    "recurrent": lambda: trained(shaped(), RecurrentPPO, "MlpLstmPolicy"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_scored_on_the_steps_that_it_takes_in_its_own_env(name):
    model = MODELS[name]()
    own, twin = model.get_env(), plain()
    act = batch_actor(model, twin.unwrapped.problem)
    own.training = False
    if name == "gymnasium's":
        own.envs[0].set_wrapper_attr("update_running_mean", False)
    own.seed(5)
    seen, (observation, info), state = own.reset(), twin.reset(seed=5), None
    for _ in range(150):
        masks = {"action_masks": np.stack(own.env_method("action_masks"))} if isinstance(model, MaskablePPO) else {}
        actions, state = model.predict(seen, state, deterministic=True, **masks)
        seen, _, _, infos = own.step(actions)
        observation, *_, info = twin.step(act(observation[None], info["action_mask"][None])[0])
        assert all(info[key] == infos[0][key] for key in ("duration", "holding_cost", "setup_cost"))


@pytest.mark.slow
def test_evaluate_evaluate_exactly_and_compare_agree_on_a_normalised_model():
    model = MODELS["native"]()
    simulated = evaluate(PROBLEM, model, jobs=200_000)
    assert evaluate_exactly(PROBLEM, model).cost == pytest.approx(simulated.cost, abs=simulated.ci)
    assert compare(PROBLEM, {"mine": model}, jobs=200_000).results["mine"].cost == simulated.cost


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normalised", "gymnasium's"])
def test_statistics_are_frozen_and_the_env_is_left_as_it_was(name):
    model, untouched = MODELS[name](), MODELS[name]()
    policy = as_policy(model, model.get_env())
    before = policy.predict(STATES)[0]
    for _ in range(300):
        seen, expected = (each.get_env().step(np.ones(each.n_envs, int))[0] for each in (model, untouched))
        assert np.array_equal(seen, expected)
    assert np.array_equal(policy.predict(STATES)[0], before)
    assert not np.array_equal(as_policy(model, model.get_env()).predict(STATES)[0], before)


@pytest.mark.slow
def test_a_loaded_model_gets_a_warning_and_as_policy_needs_none(tmp_path):
    for name, assumed in (("shaped", f"trained on {SHAPED} with this"), ("normalised", "probably wrong")):
        model = MODELS[name]()
        model.save(tmp_path / "model")
        loaded = PPO.load(tmp_path / "model")
        assert np.array_equal(*(as_policy(each, model.get_env()).predict(STATES)[0] for each in (model, loaded)))
        with pytest.warns(UserWarning, match=assumed):
            result = evaluate(PROBLEM, loaded, jobs=2000)
        assert name != "shaped" or result == evaluate(PROBLEM, model, jobs=2000)
    with pytest.raises(SetupqError, match=r"as_policy\(model, env\)"):
        evaluate(PROBLEM, MODELS["ours"]().policy)


def test_a_wrong_env_or_problem_is_noticed():
    model = MODELS["shaped"]()
    with pytest.raises(SetupqError, match="observation_space"):
        as_policy(model, plain())
    with pytest.raises(SetupqError, match="trained with 2 queues"):
        evaluate("paper-25", model)
    with pytest.warns(UserWarning, match="another problem"):
        evaluate("paper-7", model, jobs=1000)
    for env in (gym.make("CartPole-v1"), SHAPED, None):
        with pytest.raises(SetupqError, match="as_policy"):
            as_policy(model, env)


def locked():
    env = OwnReward(plain())
    env.lock = threading.Lock()
    return env


REFUSED = {
    "FrameStackObservation": lambda: wrappers.FrameStackObservation(plain(), 2),
    "TimeAwareObservation": lambda: wrappers.TimeAwareObservation(plain()),
    "DelayObservation": lambda: wrappers.DelayObservation(shaped(), 1),
    "StickyAction": lambda: OwnReward(wrappers.StickyAction(plain(), 0.2)),
    "ClippedInStep": lambda: Monitor(ClippedInStep(plain())),
    "OwnRunningMean": lambda: OwnRunningMean(plain()),
    "OwnReward": locked,
    "VecFrameStack": lambda: VecFrameStack(make_vec_env(plain), 2),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_applied_is_named_with_the_remedy(name):
    with pytest.raises(SetupqError, match=f"Cannot apply the model's {name}: .* pass an object whose predict"):
        as_policy(lambda observation: 0, REFUSED[name]())


def test_a_function_under_gymnasiums_vector_wrappers():
    def threshold(observation):
        return int(observation[0] > 0) + 2 * int(observation[1] > 0)

    envs = wrappers.vector.NormalizeObservation(gym.make_vec(PLAIN, 3, problem=PROBLEM))
    envs = wrappers.vector.RecordEpisodeStatistics(wrappers.vector.TransformAction(envs, lambda actions: 3 - actions))
    envs.reset(seed=0)
    for _ in range(20):
        envs.step(np.full(3, 2))
    means = copy.copy(envs.env.env.obs_rms.mean)
    expected = [3 - threshold(each) for each in STATES - means]
    assert len(set(expected)) == 4
    assert as_policy(threshold, envs).predict(STATES)[0].tolist() == expected
    assert np.array_equal(envs.env.env.obs_rms.mean, means)


def test_a_function_that_takes_masks_gets_those_of_its_env():
    env = StableActions(plain())
    actions = as_policy(lambda observation, action_masks: action_masks.nonzero()[0][-1], env).predict(STATES)[0]
    assert env.masks_for(STATES)[np.arange(50), actions].all()
    assert (env.masks_for(STATES) != masks_of(STATES[:, :2], np.arange(50) % 2)).any()


@pytest.mark.slow
def test_envs_in_other_processes(tmp_path):
    def make():
        return wrappers.TransformObservation(Monitor(shaped(), str(tmp_path)), lambda seen: -seen, None)

    envs = VecNormalize(SubprocVecEnv([make], "fork"))
    model = trained(envs)
    local = copy.deepcopy(envs)
    local.set_venv(DummyVecEnv([make]))
    assert np.array_equal(*(as_policy(model, each).predict(STATES)[0] for each in (envs, local)))
    envs.close()
    with pytest.warns(UserWarning, match="have ended, so it is assumed"):
        evaluate(PROBLEM, model, jobs=1000)
    with pytest.raises(SetupqError, match="closed"):
        as_policy(model, envs)

    envs = gym.vector.AsyncVectorEnv([REFUSED["StickyAction"]], context="fork")
    with pytest.raises(SetupqError, match="StickyAction"):
        as_policy(lambda observation: 0, envs)
    assert envs.reset()[0].shape == (1, 4)
    envs.close()


@pytest.mark.parametrize("env_id", [PLAIN, SHAPED])
def test_the_native_vec_env_steps_as_stable_baselines_own(env_id):
    arguments = {"problem": PROBLEM, "max_episode_steps": 7}
    ours, theirs = NativeVecEnv(env_id, 3, **arguments), DummyVecEnv([lambda: Monitor(gym.make(env_id, **arguments))])
    for envs in (ours, theirs):
        envs.seed(3)
    assert np.array_equal(ours.reset()[:1], theirs.reset())
    for actions in np.random.default_rng(0).integers(4, size=(30, 3)):
        (*arrays, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions[:1])
        for info in (infos[0], expected_infos[0]):
            info.get("episode", {}).pop("t", None)
        np.testing.assert_equal([*(each[:1] for each in arrays), infos[0]], [*expected, expected_infos[0]])


def test_the_native_vec_env_takes_options_masks_and_wrappers():
    envs = NativeVecEnv(PLAIN, 2, seed=0, problem=PROBLEM, max_episode_steps=20, render_mode="rgb_array")
    envs.set_options([{}, {"queue_lengths": [4, 5]}])
    assert envs.reset()[:, :2].tolist() == [[0, 0], [4, 5]]
    assert envs.render().ndim == 3
    assert evaluate_policy(trained(envs, MaskablePPO), envs, 4, return_episode_rewards=True)[1] == [20] * 4
    with pytest.warns(UserWarning, match="Monitor"):
        VecMonitor(envs)
    with pytest.raises(SetupqError, match="problem="):
        NativeVecEnv(PROBLEM)
