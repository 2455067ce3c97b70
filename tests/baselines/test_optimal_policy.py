"""The shape of solved policies, their description, and saving them."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from closed_forms import make_problem
from setupq_baselines import PaperHeuristic, load_solution, solve
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.expansion import Expansion
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, SetupQueuesEnv, load_problem

pytestmark = pytest.mark.slow

SECTION_3 = make_problem([0.2, 0.2], [0.6, 0.6], [3, 1], [40, 20], preemptive=True)
SAMPLES = {version: Path(__file__).parents[1] / "samples" / f"solution-v{version}.safetensors" for version in (1, 2)}


def act(policy, lengths, position):
    return int(policy.predict(np.append(lengths, np.eye(len(lengths))[position]))[0])


def section_3_thresholds(policy):
    return [next(x for x in range(20) if act(policy, [x, here], 1) == SWITCH) for here in range(12)]


def test_section_3_thresholds():
    assert section_3_thresholds(solve(SECTION_3).policy) == [1, 4, 4] + [3] * 9


@pytest.mark.parametrize("name", ["paper-4", "paper-13", "paper-25", "paper-36", "paper-39"])
def test_theorems_1_and_2_hold_though_the_search_does_not_assume_them(name):
    problem = load_problem(name)
    outcome = Expansion(problem, Budget(1e-6)).run()
    region, actions = outcome.region, outcome.actions
    lengths = region.lengths()
    # The inner states: those that are still in the region when stretched by a half.
    known = set(map(tuple, lengths.tolist()))
    inner = np.array([tuple(state) in known for state in np.ceil(1.5 * lengths).astype(int).tolist()])
    assert inner.sum() > 100
    top = np.argmax(problem.holding_costs * problem.service_rates)
    assert (actions[inner & (lengths[:, top] > 0), top] == SERVE).all()
    for j in range(problem.n_queues):
        assert (actions[inner] == SWITCH + j).any()
        assert (actions[inner & (lengths[:, j] == 0)] != SWITCH + j).all()


def test_with_setup_times_it_can_pay_to_set_up_an_empty_queue():
    policy = solve(make_problem([0.3, 0.01], [2, 2], [10, 1], 0, setup_time=1)).policy
    assert act(policy, [0, 0], 1) == SWITCH
    assert act(policy, [0, 0], 0) == IDLE


def test_with_from_to_costs_it_can_pay_to_pass_through_an_empty_queue():
    problem = make_problem([0.3, 0.1, 0.3], [1, 1, 1], [1, 1.2, 1], [[0, 1, 100], [1, 0, 1], [100, 1, 0]])
    assert act(solve(problem).policy, [0, 0, 4], 0) == SWITCH + 1


def test_just_beyond_the_solved_states_it_acts_as_a_larger_solve_does(monkeypatch):
    monkeypatch.setattr("setupq_baselines.solver.growth.checking_region", lambda stage: None)
    small, large = (solve("paper-25", tolerance).policy for tolerance in (1e-3, 1e-9))
    assert small.region.caps[2] < 33 < large.region.caps[2]
    assert [act(policy, [x, 1, 33], 2) for policy in (small, large) for x in (4, 11)] == [SERVE, SWITCH] * 2


def test_far_beyond_the_solved_states_it_follows_the_heuristic_and_drains():
    policy, heuristic = solve("paper-25").policy, PaperHeuristic("paper-25")
    for lengths, position in itertools.product(([0, 0, 900], [10**6, 3, 0], [60, 60, 60]), range(3)):
        assert act(policy, lengths, position) == act(heuristic, lengths, position)
    env = SetupQueuesEnv("paper-25")
    observation, _ = env.reset(seed=0, options={"queue_lengths": [300] * 3})
    for _ in range(4000):
        observation = env.step(policy.predict(observation)[0])[0]
    assert observation[:3].sum() < 30


def test_the_description_gives_the_thresholds():
    text = " ".join(solve(SECTION_3).describe().split())
    assert "At queue 1: Serve it until it is empty." in text
    assert "with 3 here leave once queue 1 has 3 jobs" in text
    assert "1 s s s s > >" in text
    assert "one queue" in solve(make_problem([0.5], [1], 1, 1)).describe()


def test_a_saved_solution_opens_whole(tmp_path):
    solution = solve("paper-25")
    solution.save(tmp_path / "a")
    opened = load_solution(tmp_path / "a")
    assert opened == solution
    states = np.random.default_rng(0).integers(0, 30, (2000, 6))
    assert (opened.policy.predict(states)[0] == solution.policy.predict(states)[0]).all()
    np.testing.assert_array_equal(opened.values(states), solution.values(states))
    np.testing.assert_array_equal(opened.regrets(states), solution.regrets(states))


@pytest.mark.parametrize("version", SAMPLES)
def test_each_sample_opens(version):
    solution = load_solution(SAMPLES[version])
    assert solution.problem == SECTION_3
    assert solution.cost == pytest.approx(7.2219, abs=1e-4)
    assert section_3_thresholds(solution.policy)[:5] == [1, 4, 4, 3, 3]


def test_the_version_2_sample_has_its_values():
    opened = load_solution(SAMPLES[2])
    solved = solve(SECTION_3, 1e-6)
    assert opened.values([3, 2, 0, 1]) == pytest.approx(solved.values([3, 2, 0, 1]), rel=1e-3)
    assert opened.regrets([3, 2, 0, 1]) == pytest.approx(solved.regrets([3, 2, 0, 1]), abs=0.01)


def test_version_1_says_that_it_has_no_values_even_when_saved_again(tmp_path):
    load_solution(SAMPLES[1]).save(tmp_path / "a")
    solution = load_solution(tmp_path / "a")
    for ask in (solution.values, solution.regrets):
        with pytest.raises(SetupqError, match=r"no values.*Solve the problem again"):
            ask([0, 0, 1, 0])


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-10],
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: b"x" + data,
    ],
)
@pytest.mark.parametrize("version", SAMPLES)
def test_a_damaged_file_is_refused(tmp_path, damage, version):
    (tmp_path / "a").write_bytes(damage(SAMPLES[version].read_bytes()))
    with pytest.raises(SetupqError, match="damaged"):
        load_solution(tmp_path / "a")


def test_a_missing_or_newer_file_is_refused(tmp_path):
    with pytest.raises(SetupqError, match="no file"):
        load_solution(tmp_path / "a")
    safetensors.numpy.save_file({}, tmp_path / "a", {"setupq_solution": json.dumps({"format_version": 3})})
    with pytest.raises(SetupqError, match="Upgrade"):
        load_solution(tmp_path / "a")
