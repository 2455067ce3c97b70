"""The blind track's env, and the count of simulated decisions."""

import copy
import gc
import pickle
import subprocess
import sys
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from setupq_baselines import Exhaustive, tune
from setupq_env import Problem, SetupqError, as_policy, evaluate, load_problem
from setupq_env.sealed import SealedMaker
from setupq_env.simulator.system import System
from setupq_env.tally import steps_taken

PROBLEM = load_problem("paper-25")
make_env = SealedMaker(PROBLEM)


def reachable(thing):
    """All that attributes, containers and closures lead to, short of classes and modules."""
    found = {id(thing): thing}
    waiting = [thing]
    while waiting:
        each = waiting.pop()
        inner = (each.__closure__ or ()) if isinstance(each, types.FunctionType) else gc.get_referents(each)
        new = [one for one in inner if id(one) not in found and not isinstance(one, type | types.ModuleType)]
        found |= {id(one): one for one in new}
        waiting += new
    return found.values()


@pytest.mark.parametrize("copies", [None, 3])
def test_it_steps_as_the_plain_env_does_and_so_does_a_copy(copies):
    plain = gym.make_vec("SetupQueues-v0", copies) if copies else gym.make("SetupQueues-v0")
    sealed = pickle.loads(pickle.dumps(make_env))(copies)
    assert data_equivalence(sealed.reset(seed=1), plain.reset(seed=1))
    twin = copy.deepcopy(sealed)
    for _ in range(2000):
        action = plain.action_space.sample()
        expected = plain.step(action)
        outcomes = (sealed.step(action), twin.step(action))
    assert all(data_equivalence(outcome, expected) for outcome in outcomes)
    assert np.all(expected[3])


def test_gymnasiums_checker_passes():
    check_env(make_env().unwrapped, skip_render_check=True)


@pytest.mark.parametrize("copies", [None, 3])
def test_nothing_that_is_handed_over_leads_to_the_problem(copies):
    env = make_env(copies)
    env.reset(seed=0)
    assert any(isinstance(each, Problem) for each in reachable(gym.make("SetupQueues-v0")))
    assert not any(isinstance(each, Problem | System) for each in reachable([make_env, env]))
    assert PROBLEM not in [each for each in reachable(as_policy(lambda seen: 0, env)) if isinstance(each, Problem)]
    assert env.spec is None
    with pytest.raises(AttributeError, match="does not show its problem"):
        _ = env.unwrapped.problem
    with pytest.raises(SetupqError, match="cannot be changed"):
        env.reset(options={"problem": PROBLEM})


def test_a_policy_keeps_the_wrappers_of_a_sealed_env():
    env = make_env()
    env = gym.wrappers.TransformObservation(env, lambda seen: -seen, None)
    policy = as_policy(lambda seen: 2 + int(seen[:3].argmin()), gym.wrappers.RecordEpisodeStatistics(env))
    assert policy.predict(np.array([[0, 1, 5, 1, 0, 0], [0, 7, 5, 1, 0, 0]]))[0].tolist() == [4, 3]


@pytest.mark.slow
def test_the_decisions_of_the_evaluator_and_the_tuner_are_counted():
    asked = []
    before = steps_taken()
    evaluate("paper-4", lambda seen: asked.append(1) or 2 + int(seen[:2].argmax()), jobs=2000)
    assert steps_taken() - before == len(asked)
    before = steps_taken()
    evaluate(PROBLEM, Exhaustive(PROBLEM), jobs=100_000)
    assert 100_000 < steps_taken() - before < 200_000  # each job is served, and at most once waited for
    before = steps_taken()
    tune(PROBLEM, effort=0.02, threads=1)
    assert steps_taken() - before > 100_000


CHILDREN = """
import gymnasium as gym
from setupq_env.tally import steps_with_children

if __name__ == "__main__":
    steps_with_children()
    for context in ("fork", "forkserver"):
        envs = gym.vector.AsyncVectorEnv([lambda: gym.make("setupq_env:SetupQueues-v0")], context=context)
        envs.reset(seed=0)
        for _ in range(50):
            envs.step([0])
        envs.close()
        print(steps_with_children())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it cannot fork")
def test_the_steps_of_other_processes_are_counted(tmp_path):
    (tmp_path / "children.py").write_text(CHILDREN)
    run = subprocess.run([sys.executable, tmp_path / "children.py"], capture_output=True, text=True)
    assert run.stdout.split() == ["50", "100"], run.stderr
