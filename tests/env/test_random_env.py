"""Changing an env's problem, and the env that draws a new one for each episode."""

import copy
import pickle
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.wrappers import vector as vector_wrappers
from scipy import stats

from setupq_env import IDLE, SWITCH, SetupqError, as_policy, evaluate, load_problem, random_problem, vector
from setupq_env.kernels import Threads
from setupq_env.model.fluid import fluid_figures
from setupq_env.model.routes import routes, surely_all_open
from setupq_env.model.scales import visit_batches
from setupq_env.specs import PLAIN, RANDOM, SHAPED


def play(env, actions):
    return [env.step(action) for action in actions]


def plan(count, *shape):
    return np.random.default_rng(0).integers(count, size=(150, *shape))


@pytest.mark.parametrize("name", [PLAIN, SHAPED])
@pytest.mark.parametrize("copies", [(), (3,)])
def test_an_env_that_is_reset_to_another_problem_is_that_problems_env(name, copies):
    make = (
        (lambda **given: gym.make_vec(name, *copies, **given)) if copies else (lambda **given: gym.make(name, **given))
    )
    changed, fresh = make(problem="paper-25"), make(problem="paper-39")
    changed.reset(seed=1)
    assert data_equivalence(changed.reset(seed=2, options={"problem": "paper-39"}), fresh.reset(seed=2))
    assert data_equivalence(changed.reset(), fresh.reset())
    assert data_equivalence(play(changed, plan(5, *copies)), play(fresh, plan(5, *copies)))
    assert (changed.unwrapped.problem, changed.unwrapped.horizon) == (fresh.unwrapped.problem, fresh.unwrapped.horizon)
    with pytest.raises(SetupqError, match="spaces are for 3 queues"):
        changed.reset(options={"problem": "paper-4"})


def test_an_assigned_problem_takes_effect_at_the_next_reset_or_is_refused():
    envs = gym.make_vec(SHAPED, 2, vectorization_mode="sync", problem="paper-25")
    envs.reset(seed=0)
    envs.set_attr("problem", "paper-39")
    assert envs.get_attr("problem") == (load_problem("paper-25"),) * 2
    envs.reset()
    assert envs.get_attr("problem") == (load_problem("paper-39"),) * 2
    native = gym.make_vec(PLAIN, 2)
    native.reset()
    with pytest.raises(SetupqError, match="cannot be assigned"):
        native.problem = "paper-39"
    for name, value in (("problem", "paper-39"), ("reference_cost", 1.0), ("horizon", 5.0)):
        with pytest.raises(SetupqError, match="cannot be assigned"):
            setattr(gym.make_vec(RANDOM, 2), name, value)
    with pytest.raises(SetupqError, match="reset all of them"):
        native.reset(options={"problem": "paper-39", "reset_mask": np.array([True, False])})


@pytest.mark.slow
def test_both_checkers_pass_with_no_warning():
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings(action="error"):
        check_env(gym.make(RANDOM).unwrapped)
        check_env(gym.make(RANDOM, problems=["paper-4", "paper-25"]).unwrapped, skip_render_check=True)
        for max_queues in (1, 3, 6):
            check_for_sb3(gym.make(RANDOM, max_queues=max_queues))


def test_each_reset_draws_a_new_problem_and_the_seed_fixes_them():
    def problems(seed):
        env = gym.make(RANDOM, max_queues=4)
        env.reset(seed=seed)
        return [env.reset() and env.unwrapped.problem for _ in range(12)]

    first = problems(0)
    assert first == problems(0) and len({*first, *problems(1)}) == 24
    assert {each.n_queues for each in first} == {2, 3, 4}


def _traits(problem):
    changeovers = problem.changeovers
    queue = problem.queues[0]
    return [
        *(problem.load, visit_batches(problem).mean(), problem.preemptive, changeovers.from_to, changeovers.timed),
        *(queue.service_scv, queue.setup_time_scv, len(queue.service_samples), queue.service_rate),
        changeovers.costs[0, 1] * queue.arrival_rate / queue.holding_cost,
        changeovers.times[0, 1] * queue.arrival_rate,
        *np.ptp(np.log([problem.holding_costs, problem.service_rates, problem.loads]), axis=1),
    ]


@pytest.mark.slow
def test_the_generator_draws_from_the_family_of_random_problem():
    envs = gym.make_vec(RANDOM, 400)
    envs.reset(seed=0)
    random = np.random.default_rng(0)
    family = [
        random_problem(each.n_queues, seed, load=random.uniform(0.3, 0.85), batch=0.7 * 10 ** random.random())
        for seed, each in enumerate(envs.problems)
    ]
    theirs = np.array([_traits(each) for each in family])
    ours = np.array([_traits(each) for each in envs.problems])
    assert len(set(envs.problems)) == 400 and ours[:, 1].max() <= 14
    assert stats.ks_2samp(ours.round(9), theirs[theirs[:, 1] <= 14].round(9), method="asymp").pvalue.min() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("max_queues", [1, 3, 12])
def test_a_drawn_problem_runs_as_it_does_when_it_is_named(max_queues):
    """The generator never builds a `Problem`, whereas `as_policy` and `options` start from one."""
    drawn = gym.make_vec(RANDOM, 60, max_queues=max_queues)
    first, _ = drawn.reset(seed=0)
    problems = iter([drawn.problem, *drawn.problems])
    named = gym.make_vec(RANDOM, 60, max_queues=max_queues, problems=lambda random: next(problems))
    assert named.reset(seed=0)[0] == pytest.approx(first, abs=1e-12)
    assert (named.horizon, named.reward_unit) == pytest.approx((drawn.horizon, drawn.reward_unit), rel=1e-12)
    for actions in plan(SWITCH + max_queues, 60):
        ours, theirs = drawn.step(actions), named.step(actions)
        for each, other in (
            (ours[0], theirs[0]),
            (ours[1], theirs[1]),
            *zip(ours[4].values(), theirs[4].values(), strict=True),
        ):
            assert np.allclose(each, other, rtol=1e-9, atol=1e-9)


def test_a_problem_that_passes_the_quick_test_has_no_closed_switch():
    queue = {"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1}
    verdicts = set()
    for key in ("setup_costs", "setup_times"):
        for figure in np.geomspace(1, 1e4, 25):
            table = [[0, 1, figure], [1, 0, 1], [1, 1, 0]]
            problem = load_problem({"setup_costs": np.zeros((3, 3)), key: table, "queue": [queue] * 3})
            verdicts.add((surely_all_open(fluid_figures(problem)), routes(problem).closed.any()))
    assert verdicts == {(True, False), (False, False), (False, True)}


def test_a_reset_that_is_refused_changes_no_copy():
    envs, twin = (gym.make_vec(RANDOM, 8) for _ in range(2))
    envs.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(SetupqError, match="position"):
        envs.reset(options={"position": 3})  # the smaller problems have no such queue
    assert data_equivalence(play(envs, plan(8, 8)[:20]), play(twin, plan(8, 8)[:20]), exact=True)


@pytest.mark.parametrize("seed", range(4))
def test_an_episode_is_that_of_the_shaped_env_on_its_problem(seed):
    env = gym.make(RANDOM)
    env.reset(seed=seed)
    shaped = gym.make(SHAPED, problem=env.unwrapped.problem)
    shaped.reset(seed=seed)
    n = shaped.unwrapped.problem.n_queues
    assert env.unwrapped.horizon == pytest.approx(shaped.unwrapped.horizon / 4)
    for action in plan(8):
        blocks, reward, _, truncated, info = env.step(action)
        seen, own_reward, _, own_truncated, own = shaped.step(action if action < SWITCH + n else 0)
        assert (truncated, info["action"]) == (own_truncated, own["action"])
        assert reward == pytest.approx(own_reward, abs=1e-12)
        assert info["replaced"] == (own["replaced"] or action >= SWITCH + n)
        assert info["action_mask"].tolist() == [*own["action_mask"], *[0] * (6 - n)]
        assert blocks in env.observation_space and not blocks[13 * n :].any()
        assert (blocks.reshape(6, 13)[:n, [0, 2]].T.ravel() == seen[:-1]).all()


def measured(random):
    """A problem whose samples often need more room than the last one's."""
    samples = random.uniform(0.1, 1, 2 ** random.integers(10))
    return {"queue": [{"arrival_rate": 0.3, "service_samples": samples, "holding_cost": 1, "setup_cost": 2}] * 2}


@pytest.mark.slow
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("source", ["generator", "list", "function"])
def test_the_native_vector_env_is_a_list_of_single_ones(mode, source):
    ring = {
        "setup_costs": [[0, 1, "never"], [1, 0, 1], [1, 1, 0]],
        "queue": [{"arrival_rate": 0.2, "service_samples": [0.5, 1.5], "holding_cost": 1}] * 3,
    }
    problems = {"generator": None, "list": ["paper-4", "paper-82", ring, random_problem(5, 3, batch=2)]}
    given = {"max_queues": 5, "problems": problems.get(source, measured), "max_episode_steps": 30, "horizon": 20}
    native = gym.make_vec(RANDOM, 3, autoreset_mode=mode, **given)
    singles = gym.make_vec(RANDOM, 3, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **given)
    assert (native.reset(seed=[4, 5, 6])[0] == singles.reset(seed=[4, 5, 6])[0]).all()
    ends = 0
    for actions in plan(7, 3):
        ours, theirs = native.step(actions), singles.step(actions)
        assert data_equivalence(ours[:4], theirs[:4], exact=True)
        assert all((ours[4][key] == theirs[4][key]).all() for key in ("action_mask", "replaced", "average_cost"))
        ends += ours[3].sum()
    assert ends > 10 and tuple(native.problems) == singles.get_attr("problem")
    for method in ("plain_observation", "ages"):
        assert data_equivalence(tuple(getattr(native, method)()), singles.call(method))
    twins = (pickle.loads(pickle.dumps(native)), copy.deepcopy(native), native)
    futures = [[step[:4] for step in play(each, plan(7, 3)[:40])] for each in twins]
    assert data_equivalence(futures[:2], futures[1:], exact=True)


def test_the_observation_does_not_depend_on_the_units():
    def first_observation(hours, money):
        queues = [
            {
                "arrival_rate": a / hours,
                "service_rate": 1 / hours,
                "holding_cost": c * money / hours,
                "setup_cost": 5 * money,
                "setup_time": 0.3 * hours,
            }
            for a, c in ((0.2, 3), (0.4, 1))
        ]
        return gym.make(RANDOM).reset(options={"problem": {"queue": queues}, "queue_lengths": [2, 7]})[0]

    assert first_observation(1, 1) == pytest.approx(first_observation(60, 1000), abs=1e-5)


def fullest(blocks):
    own = np.reshape(blocks, (-1, 13))
    return IDLE if own[0, 3] > 0 or own[:, 0].max() <= 0 else SWITCH + int(np.argmax(own[:, 0] + 9 * own[:, 4]))


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["paper-4", "paper-82"])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_model_from_the_random_env_is_scored_on_any_problem_that_fits(problem):
    wrapped = gym.wrappers.DtypeObservation(gym.make(RANDOM, max_queues=4), np.float64)
    policy = as_policy(fullest, wrapped)
    env = gym.make(RANDOM, max_queues=4, problems=[problem])
    seen, _ = env.reset(seed=0)
    bound = policy.for_problem(problem)
    for _ in range(100):
        expected = bound.predict(env.unwrapped.plain_observation())[0]
        seen, *_, info = env.step(fullest(seen))
        assert info["action"] == expected
    with warnings.catch_warnings(action="error"):
        assert (
            evaluate(problem, policy, 2000).cost
            == evaluate(problem, as_policy(fullest, gym.make_vec(RANDOM, 2, max_queues=4)), 2000).cost
        )
    with pytest.raises(SetupqError, match="max_queues is 4"):
        evaluate("large-1", policy)


@pytest.mark.parametrize("problems", [[], "paper-4", 3, ["large-1"], lambda random: "large-1"])
def test_problems_that_cannot_be_drawn_from_are_refused(problems):
    with pytest.raises(SetupqError, match=r"problems must be|max_queues is 6"):
        gym.make(RANDOM, problems=problems)


@pytest.mark.slow
@pytest.mark.parametrize("name", [PLAIN, SHAPED, RANDOM])
def test_a_vector_env_gives_the_same_on_several_threads_and_suits_other_libraries(name, monkeypatch):
    def outcomes():
        envs = gym.make_vec(name, 200, max_episode_steps=60, disable_env_checker=True)
        assert VectorEnv in type(envs).__bases__
        envs.reset(seed=0)
        return play(envs, plan(5, 200))

    alone = outcomes()
    monkeypatch.setattr(vector, "_COPIES_FOR_A_THREAD", 2)
    with Threads(3) as threads:
        monkeypatch.setattr(vector, "_threads", lambda process: threads)
        assert data_equivalence(outcomes(), alone, exact=True)


@pytest.mark.parametrize(
    ("wrapper", "arguments"),
    [
        ("FlattenObservation", ()),
        ("RescaleObservation", (-1, 1)),
        ("DtypeObservation", (np.float64,)),
        ("ReshapeObservation", ((7, 1),)),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_gymnasiums_vector_wrappers_are_applied(wrapper, arguments):
    envs = getattr(vector_wrappers, wrapper)(gym.make_vec(SHAPED, 3), *arguments)
    shown = []
    policy = as_policy(lambda seen: shown.append(seen) or IDLE, envs)
    expected, _ = envs.reset(options={"queue_lengths": [4, 0, 9], "position": 1})
    policy.predict(envs.unwrapped.plain_observation()[0])
    assert data_equivalence(shown[0], expected[0])


def foreign(module, name, **attributes):
    """A stand-in for an object of a library that the tests do not install."""
    thing = type(name, (), {"__module__": module, "__call__": lambda self, batch: batch.obs})()
    vars(thing).update(attributes)
    return thing


@pytest.mark.parametrize(("module", "advice"), [("tianshou.algorithm", "compute_action"), ("skrl.models", "compute")])
def test_another_librarys_policy_gets_advice(module, advice):
    with pytest.raises(SetupqError, match=advice):
        evaluate("paper-4", type("Mine", (type(foreign(module, "Policy")),), {})())


def test_the_envs_of_skrl_and_tianshou_are_seen_through():
    env = gym.make(SHAPED)
    expected, _ = env.reset(options={"queue_lengths": [4, 0, 9]})
    skrl = foreign("skrl.envs", "GymnasiumWrapper", _env=env, observation_space=env.observation_space)
    dummy = foreign("tianshou.env", "DummyVectorEnv", workers=[SimpleNamespace(env=env)])
    doubled = foreign("tianshou.env", "VectorEnvNormObs", venv=dummy, obs_rms=SimpleNamespace(norm=lambda x: 2 * x))
    shown = []
    for each in (skrl, dummy, doubled):
        as_policy(lambda seen: shown.append(seen) or IDLE, each).predict(env.unwrapped.plain_observation())
    assert data_equivalence(shown, [expected, expected, 2 * expected])


@pytest.mark.parametrize("name", [PLAIN, SHAPED, RANDOM])
@pytest.mark.parametrize("render_mode", [None, "ansi"])
def test_call_gives_each_copys_result_as_in_gymnasiums_vector_env(name, render_mode):
    native = gym.make_vec(name, 2, render_mode=render_mode)
    singles = gym.make_vec(name, 2, vectorization_mode="sync", render_mode=render_mode)
    for envs in (native, singles):
        envs.reset(seed=[1, 2])
        play(envs, plan(5, 2)[:9])
    for method in ("render", "action_masks", "plain_observation", "ages"):
        assert data_equivalence(native.call(method), singles.call(method))
    with pytest.raises(SetupqError, match="step as one"):
        native.call("reset")
