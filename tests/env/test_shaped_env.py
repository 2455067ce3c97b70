"""The shaped env: against the plain one, Gymnasium's vectorisation, and exact costs."""

import itertools
import math
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

from setupq_baselines import CMu, Exhaustive, PaperHeuristic, evaluate_exactly, solve
from setupq_env import (
    IDLE,
    SERVE,
    SWITCH,
    SetupqError,
    SetupQueuesEnv,
    SetupQueuesShapedEnv,
    as_policy,
    evaluate,
    load_problem,
)

SHAPED = "SetupQueuesShaped-v0"


def queues(*rows, **common):
    keys = ("arrival_rate", "service_rate", "holding_cost", "setup_cost", "setup_time")
    return {"queue": [dict(zip(keys, row, strict=False)) | common for row in rows]}


TIMED = queues((0.2, 0.6, 2, 5, 1), (0.2, 0.6, 1, 5, 2))
FROM_TO = queues((0.3, 1, 1), (0.1, 1, 1.2), (0.3, 1, 1), service="gamma", service_scv=2) | {
    "setup_costs": [[0, 1, 100], [1, 0, 1], [100, 1, 0]]
}
FAMILIES = queues((0.2, 1, 1, 0), (0.1, 1, 3, 2), (0.3, 1, 1, 1), setup_time_scv=0.7) | {
    "setup_times": [[0, 0, 9], [1, 0, 2], [3, 0.5, 0]]
}
KINDS = {
    "random from-to times": FAMILIES,
    "preemptive": "paper-7",
    "timed": TIMED,
    "from-to": FROM_TO,
    "one queue": queues((0.5, 1, 1, 3)),
    "no arrivals": queues((0.5, 1, 1, 3, 0.5), (0, 1, 2, 3, 0)),
    "light": queues((0.001, 1, 5, 10), (0.002, 1, 1, 10)),
    "free": queues((0.4, 1, 1, 0), (0.4, 1, 2, 0)),
}
each_kind = pytest.mark.parametrize("problem", KINDS.values(), ids=KINDS)


@pytest.mark.parametrize("problem", ["paper-25", TIMED], ids=range(2))
def test_both_checkers_pass_with_no_warning(problem):
    from stable_baselines3.common import env_checker

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(SHAPED, problem=problem).unwrapped)
        env_checker.check_env(gym.make(SHAPED, problem=problem))


@each_kind
def test_the_action_taken_gives_the_same_step_in_the_plain_env(problem):
    shaped, plain = gym.make(SHAPED, problem=problem), gym.make("SetupQueues-v0", problem=problem)
    info, before = shaped.reset(seed=3)[1], plain.reset(seed=3)[1]
    cost = time = 0.0
    for action in np.random.default_rng(0).integers(plain.action_space.n, size=600):
        kept, is_alias = info["action_mask"][action], not before["action_mask"][action]
        observation, _, _, _, info = shaped.step(action)
        before = plain.step(info["action"])[4]
        assert all(info[key] == before[key] for key in ("duration", "holding_cost", "setup_cost"))
        assert is_alias or kept == (info["action"] == action) == (not info["replaced"])
        assert observation in shaped.observation_space
        cost, time = cost + info["holding_cost"] + info["setup_cost"], time + info["duration"]
    assert info["average_cost"] == pytest.approx(cost / time)


@pytest.mark.parametrize(
    ("lengths", "position", "action", "taken", "replaced"),
    [
        ([0, 2, 0], 1, IDLE, SERVE, True),
        ([0, 2, 0], 0, SWITCH + 2, IDLE, True),
        ([0, 2, 0], 0, SERVE, IDLE, False),
        ([0, 500, 2**24], 0, IDLE, SWITCH + 2, True),
    ],
)
def test_a_closed_action_becomes_serve_or_idle_or_the_fullest_queue(lengths, position, action, taken, replaced):
    env = gym.make(SHAPED)
    env.reset(seed=0, options={"queue_lengths": lengths, "position": position})
    observation, *_, info = env.step(action)
    assert (info["action"], info["replaced"]) == (taken, replaced)
    assert observation in env.observation_space


def test_other_units_of_time_and_money_give_the_same_observations_and_rewards():
    t, m = 3600.0, 1e-6
    other = queues((0.2 / t, 0.6 / t, 2 * m / t, 5 * m, t), (0.2 / t, 0.6 / t, m / t, 5 * m, 2 * t))
    runs = []
    for problem in (TIMED, other):
        env = gym.make(SHAPED, problem=problem)
        env.reset(seed=0)
        runs.append([np.append(*env.step(action % 4)[:2]) for action in range(300)])
    assert np.allclose(*runs, atol=1e-5)


class Stubborn:
    """Asks for one action always, or for the next queue."""

    def __init__(self, action, n):
        self.action, self.n = action, n

    def predict(self, observations):
        following = SWITCH + (observations[:, self.n : -1].argmax(axis=1) + 1) % self.n
        return following if self.action is None else np.full(len(observations), self.action), None


@pytest.mark.parametrize("action", [SERVE, IDLE, SWITCH + 1, None])
@pytest.mark.parametrize("problem", [TIMED, FROM_TO, FAMILIES], ids=range(3))
def test_the_worst_policies_are_stable(problem, action):
    env = gym.make(SHAPED, problem=problem)
    policy = as_policy(Stubborn(action, env.unwrapped.problem.n_queues), env)
    assert evaluate(problem, policy, jobs=100_000).status == "ok"


@pytest.mark.slow
def test_a_poor_policy_is_seen_to_settle_with_eight_parts_in_families():
    problem = Path(__file__).parents[2] / "examples" / "car-seats.toml"
    policy = as_policy(Stubborn(None, 8), gym.make(SHAPED, problem=problem))
    assert evaluate(problem, policy, jobs=300_000).status == "ok"


@pytest.mark.parametrize("problem", ["paper-7", TIMED], ids=range(2))
def test_the_replacement_leaves_the_optimal_policy_its_cost(problem):
    solution = solve(problem)
    guarded = as_policy(solution.policy, gym.make(SHAPED, problem=problem))
    assert evaluate_exactly(problem, guarded).cost == pytest.approx(solution.cost, rel=1e-3)


def implied_costs(problem, policy, **arguments):
    """The average cost that each copy's first return stands for. It falls as the return rises."""
    envs = gym.make_vec(SHAPED, 128, problem=problem, **arguments)
    envs.reset(seed=0)
    returns, running = np.zeros(128), np.ones(128, bool)
    while running.any():
        _, rewards, _, truncated, _ = envs.step(policy.predict(envs.unwrapped.plain_observation())[0])
        returns += rewards * running
        running &= ~truncated
    return envs.reference_cost - returns * envs.reward_unit / envs.horizon


class Patient:
    """Empties its queue, then waits for so many jobs in the other. With 0 it never rests, and takes many steps."""

    def __init__(self, jobs):
        self.jobs = jobs

    def predict(self, observations):
        here = observations[:, 2:].argmax(axis=1)
        own, other = (observations[np.arange(len(here)), k] for k in (here, 1 - here))
        return np.where((own == 0) & (other >= self.jobs), SWITCH + 1 - here, SERVE), None


@pytest.mark.slow
def test_mean_returns_are_in_the_order_of_exact_costs_with_setup_times():
    env = gym.make(SHAPED, problem=TIMED)
    patient = [as_policy(Patient(jobs), gym.make("SetupQueues-v0", problem=TIMED)) for jobs in (0, 4, 6)]
    rules = [solve(TIMED).policy, PaperHeuristic(TIMED), CMu(TIMED), *patient]
    exact = [evaluate_exactly(TIMED, as_policy(rule, env)).cost for rule in rules]
    for reference_cost in (None, 30):  # a wrong figure must not favour short steps or long ones
        implied = [implied_costs(TIMED, rule, reference_cost=reference_cost).mean() for rule in rules]
        assert np.argsort(implied).tolist() == np.argsort(exact).tolist()
        assert implied == pytest.approx(exact, rel=0.07)  # the empty start flatters cμ, which is slow to settle


@each_kind
def test_the_reward_is_the_mean_of_the_true_one_net_of_a_potential(problem):
    envs = gym.make_vec(SHAPED, 20_000, problem=problem)
    n = envs.problem.n_queues

    def potential():
        return envs.potential(envs.plain_observation())

    for lengths, position, action in itertools.product(([0] * n, [2, 1, 0][:n]), {0, n - 1}, range(1, n + 2)):
        envs.reset(seed=0, options={"queue_lengths": lengths, "position": position})
        before, (_, rewards, _, _, infos) = potential(), envs.step(np.full(20_000, action))
        costs = infos["holding_cost"] + infos["setup_cost"] + potential() - before
        true = (envs.reference_cost * infos["duration"] - costs) / envs.reward_unit
        assert np.ptp(rewards) == 0
        assert rewards[0] == pytest.approx(true.mean(), abs=4 * true.std() / 20_000**0.5)


@each_kind
def test_rewards_are_of_order_one(problem):
    envs = gym.make_vec(SHAPED, 64, problem=problem)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    assert 0.02 < np.abs([envs.step(envs.action_space.sample())[1] for _ in range(300)]).mean() < 3


@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_autoreset_mode_matches_sync_vector_env(mode):
    arguments = {"problem": TIMED, "horizon": 18, "max_episode_steps": 11}
    ours = gym.make_vec(SHAPED, 3, autoreset_mode=mode, **arguments)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(SHAPED, **arguments)] * 3, autoreset_mode=mode)
    assert data_equivalence(ours.reset(seed=[4, 5, 6]), theirs.reset(seed=[4, 5, 6]), exact=True)
    for actions in np.random.default_rng(0).integers(4, size=(60, 3)):
        outcome = ours.step(actions)
        assert data_equivalence(outcome, theirs.step(actions), exact=True)
        if mode is AutoresetMode.DISABLED and outcome[3].any():
            for envs in (ours, theirs):
                envs.reset(options={"reset_mask": outcome[3]})


def test_an_episode_ends_by_the_clock_and_a_running_env_can_be_pickled():
    env = gym.make(SHAPED, horizon=50)
    env.reset(seed=0)
    twin, time, truncated = pickle.loads(pickle.dumps(env)), 0.0, False
    while not truncated:
        assert time < 50
        *_, truncated, info = outcome = env.step(SERVE)
        assert data_equivalence(outcome, twin.step(SERVE), exact=True)
        time += info["duration"]
    assert time >= 50
    assert gym.make(SHAPED, horizon=math.inf).unwrapped.horizon == math.inf
    assert gym.make(SHAPED).unwrapped.horizon == pytest.approx(2000 / load_problem("paper-25").arrival_rates.sum())


def test_a_rule_refuses_shaped_observations():
    observation, _ = gym.make(SHAPED).reset(seed=0, options={"queue_lengths": [30, 30, 30]})
    with pytest.raises(SetupqError, match="SetupQueuesShaped-v0"):
        Exhaustive("paper-25").predict(observation)


def test_a_rule_can_act_in_every_env_through_the_plain_observation():
    rule = PaperHeuristic("paper-25")
    envs = [gym.make(name) for name in ("SetupQueues-v0", "SetupQueuesShaped-v0")]
    vectors = [gym.make_vec(name, 2) for name in ("SetupQueues-v0", "SetupQueuesShaped-v0")]
    seen, *_ = (each.reset(seed=4)[0] for each in (*envs, *vectors))
    for _ in range(200):
        shown = [each.unwrapped.plain_observation() for each in (*envs, *vectors)]
        assert all((np.atleast_2d(each)[0] == seen).all() and each.dtype == np.float32 for each in shown)
        seen, *_ = (env.step(rule.predict(each)[0])[0] for env, each in zip((*envs, *vectors), shown, strict=True))


def test_the_sampled_cost_is_the_steps_own():
    for env in (
        gym.make("SetupQueuesShaped-v0", sampled_cost=True),
        gym.make_vec("SetupQueuesShaped-v0", 2, sampled_cost=True),
    ):
        env.reset(seed=0)
        env.action_space.seed(0)
        shaped = env.unwrapped
        for _ in range(100):
            _, reward, _, _, info = env.step(env.action_space.sample())
            cost = info["holding_cost"] + info["setup_cost"]
            assert reward == pytest.approx((shaped.reference_cost * info["duration"] - cost) / shaped.reward_unit)


@pytest.mark.parametrize("base", [SetupQueuesEnv, SetupQueuesShapedEnv])
def test_a_subclass_with_costs_of_its_own_gets_a_warning_and_one_without_gets_none(base):
    class Quadratic(base):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 0.1 * self.plain_observation()[0] ** 2, *rest

    with pytest.warns(UserWarning, match="Quadratic gives other rewards or costs"):
        as_policy(lambda _: 0, Quadratic())
    with warnings.catch_warnings(action="error"):
        as_policy(lambda _: 0, type("Renamed", (base,), {})())
