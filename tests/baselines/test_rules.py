"""The four rules: their decisions, and their costs against the paper's tables and a separate simulation."""

import math

import numpy as np
import pytest

from closed_forms import make_problem
from setupq_baselines import RULES, CMu, Exhaustive, Gated
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, evaluate, load_problem
from setupq_env.model.examples import example_rows

THREE = make_problem([0.1] * 3, [1, 1, 1], [1, 2, 2], 5)
# From a separate simulation, good to 0.4%: heuristic, exhaustive, gated and cμ.
LARGE = {
    "large-1": (21.82, 27.78, 29.07, 29.14),
    "large-2": (20.98, 30.65, 32.89, 34.84),
    "large-3": (37.63, 49.07, 54.07, 64.20),
    "large-4": (21.48, 24.30, 24.87, 24.68),
    "large-5": (34.81, 49.15, 50.79, 52.32),
    "large-6": (50.90, 71.83, 74.90, 85.53),
}


def observation(lengths, position):
    return np.array([*lengths, *np.eye(len(lengths))[position]], np.float32)


def decisions(policy, *situations):
    state, actions = None, []
    for lengths, position in situations:
        action, state = policy.predict(observation(lengths, position), state)
        actions.append(int(action))
    return actions


def test_exhaustive_empties_a_queue_then_takes_the_next_with_jobs():
    situations = ([1, 9, 9], 0), ([0, 0, 1], 0), ([1, 0, 1], 1), ([1, 9, 0], 2), ([0, 0, 0], 1)
    assert decisions(Exhaustive(THREE), *situations) == [SERVE, SWITCH + 2, SWITCH + 2, SWITCH + 0, IDLE]


def test_cmu_takes_the_best_queue_and_stays_on_a_tie():
    situations = ([9, 0, 1], 0), ([1, 9, 1], 2), ([1, 1, 9], 1), ([1, 0, 0], 1), ([0, 0, 0], 1)
    assert decisions(CMu(THREE), *situations) == [SWITCH + 2, SERVE, SERVE, SWITCH + 0, IDLE]


def test_cmu_sees_a_tie_through_rounding():
    problem = make_problem([0.1, 0.1], [3, 1], [0.1, 0.3])
    assert decisions(CMu(problem), ([1, 1], 0), ([1, 1], 1)) == [SERVE, SERVE]


def test_gated_leaves_later_arrivals_for_its_next_visit():
    situations = ([2, 0, 0], 0), ([5, 0, 1], 0), ([4, 0, 1], 0), ([4, 0, 3], 2)
    assert decisions(Gated(THREE), *situations) == [SERVE, SERVE, SWITCH + 2, SWITCH + 0]


def test_gated_starts_a_new_gate_where_it_is_if_no_other_queue_has_jobs():
    situations = ([1, 0, 0], 0), ([2, 0, 0], 0), ([2, 1, 0], 0), ([1, 1, 0], 0)
    assert decisions(Gated(THREE), *situations) == [SERVE, SERVE, SERVE, SWITCH + 1]


def test_a_gate_closes_when_the_setup_ends():
    problem = make_problem([0.1, 0.1], [1, 1], setup_time=1)
    situations = ([0, 1], 0), ([1, 2], 1), ([1, 2], 1), ([1, 1], 1)
    assert decisions(Gated(problem), *situations) == [SWITCH + 1, SERVE, SERVE, SWITCH + 0]


def test_a_gate_counts_completions_and_not_preemptions():
    problem = make_problem([0.1, 0.1], [1, 1], preemptive=True)
    situations = ([1, 0], 0), ([1, 1], 0), ([2, 1], 0), ([1, 1], 0)
    assert decisions(Gated(problem), *situations) == [SERVE, SERVE, SERVE, SWITCH + 1]


def test_a_new_episode_clears_only_its_own_gate():
    policy = Gated(THREE)
    _, state = policy.predict([observation([1, 0, 0], 0)] * 2)
    actions, _ = policy.predict([observation([1, 1, 0], 0)] * 2, state, episode_start=[True, False])
    assert actions.tolist() == [SERVE, SWITCH + 1]


@pytest.mark.parametrize("rule", RULES.values())
def test_predict_takes_one_observation_or_a_batch(rule):
    policy, generator = rule("paper-25"), np.random.default_rng(0)
    batch = np.array([observation(generator.integers(6, size=3), k % 3) for k in range(30)])
    assert policy.predict(batch[0])[0].shape == ()
    assert policy.predict(batch)[0].tolist() == [policy.predict(each)[0] for each in batch]


@pytest.mark.parametrize("seen", [[0, 0, 1, 0], [[[0] * 6]], [-1, 0, 0, 1, 0, 0], [np.nan, 0, 0, 1, 0, 0], "000100"])
def test_a_bad_observation_is_refused(seen):
    with pytest.raises(SetupqError, match="observation"):
        CMu(THREE).predict(seen)


@pytest.mark.parametrize("example", [3, 7, 13, 21, 25, 32, 39, 44, 51, 56, 63, 71, 78, 82, 91])
def test_costs_match_the_papers_tables(example):
    row = example_rows()[f"paper-{example}"]
    for name, rule in RULES.items():
        if not row[name]:
            continue
        problem = load_problem(f"paper-{example}")
        if name == "cmu":  # Table 1's column fits non-preemptive service
            problem = load_problem({**problem.to_dict(), "preemptive": False})
        result = evaluate(problem, rule(problem), jobs=300_000)
        printed = float(row[name])
        margin = 1.5 * math.hypot(result.ci, float(row[f"{name}_ci"])) + 0.05  # printed to one decimal
        if name == "heuristic" and 41 <= example <= 52:  # printed up to 12% above the rule as the paper states it
            assert printed / 1.12 - margin < result.cost < printed + margin
        else:
            assert result.cost == pytest.approx(printed, abs=margin), name


@pytest.mark.slow
@pytest.mark.parametrize("problem", LARGE)
def test_costs_match_a_separate_simulation_of_the_large_problems(problem):
    for rule, cost in zip(RULES.values(), LARGE[problem], strict=True):
        result = evaluate(problem, rule(problem), jobs=500_000)
        assert result.cost == pytest.approx(cost, abs=1.5 * math.hypot(result.ci, 0.004 * cost))
        assert result.ci < 0.05 * cost
