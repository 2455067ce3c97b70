"""A gap from regrets, against exact evaluation and plain simulation."""

import numpy as np
import pytest

from closed_forms import make_problem
from setupq_agents import pretrained
from setupq_baselines import Fifo, Gated, PaperHeuristic, ThresholdRule, evaluate_exactly, regret, solve
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, evaluate, load_problem, random_problem

TWO = make_problem([0.3, 0.3], [1, 1], [2, 1], 5, name=["red", "blue"])


def exact_gap(problem, policy):
    return evaluate_exactly(problem, policy, 1e-5).cost / solve(problem, 1e-5).cost - 1


@pytest.mark.slow
def test_a_tiny_gap_is_measured_far_more_finely_than_by_its_cost():
    policy = pretrained("paper-25")
    result = regret("paper-25", policy, 1_000_000)
    assert result.gap == pytest.approx(exact_gap("paper-25", policy), abs=result.ci)
    assert result.evaluation == evaluate("paper-25", policy, 1_000_000)
    assert result.ci < 0.02 * result.evaluation.ci / result.evaluation.cost
    assert (result.method, result.reason) == ("regret", "")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_it_agrees_with_exact_evaluation(seed):
    problem = random_problem(2 + seed % 2, seed, load=0.5, batch=1.5)
    result = regret(problem, PaperHeuristic(problem), 300_000, seed)
    assert result.gap == pytest.approx(exact_gap(problem, PaperHeuristic(problem)), abs=result.ci + 1e-5)


@pytest.mark.slow
def test_policies_with_memory_ages_or_chance_agree_with_their_simulated_costs():
    random, rule = np.random.default_rng(0), PaperHeuristic(TWO)

    class Fickle:
        def predict(self, observations):
            best = rule.predict(observations)[0]
            return np.where(random.random(len(best)) < 0.1, random.integers(4, size=len(best)), best), None

    for policy, jobs in ((Gated(TWO), 1_000_000), (Fifo(TWO), 1_000_000), (Fickle(), 40_000)):
        result = regret(TWO, policy, jobs)
        optimum = result.solution.cost
        assert result.gap == pytest.approx(result.evaluation.cost / optimum - 1, abs=result.evaluation.ci / optimum)
        assert result.gap > 5 * result.ci


def test_a_single_wrong_decision_is_named_and_the_optimal_policy_has_none():
    solution = solve(TWO, 1e-5)

    class OneMistake:
        def predict(self, observations):
            wrong = (observations == [2, 0, 1, 0]).all(axis=1)
            return np.where(wrong, IDLE, solution.policy.predict(observations)[0]), None

    result = regret(TWO, OneMistake(), 30_000, solution=solution)
    assert [column.tolist() for column in result.losses] == [[[2, 0]], [0], [IDLE], [SERVE], [1]]
    assert "100.0% of the gap: at red with lengths [2, 0], it chose to idle; the best is to serve" in str(result)
    best = regret(TWO, solution.policy, solution=solution)
    assert best.gap < 1e-6 and best.ci < 1e-4


@pytest.mark.slow
def test_the_region_grows_for_a_policy_that_leaves_it_or_else_the_result_says_so():
    patient = ThresholdRule(TWO, empty=[1, 120])
    expected, small = exact_gap(TWO, patient), solve(TWO)
    grown = regret(TWO, patient, 1_000_000, solution=small)
    assert grown.solution.states > small.states and (grown.method, grown.reason) == ("regret", "")
    assert grown.gap == pytest.approx(expected, abs=grown.ci)
    stuck = regret(TWO, patient, 1_000_000, solution=small, max_seconds=1e-9)
    assert stuck.method == "simulation" and "beyond the solved states" in stuck.reason
    assert stuck.gap == pytest.approx(expected, abs=stuck.ci)


def test_an_unstable_policy_has_no_gap():
    result = regret(TWO, lambda _: SWITCH, 20_000)
    assert (result.gap, result.ci, result.status) == (None, None, "unstable")
    assert "blue grows without bound" in str(result)


def test_the_result_does_not_depend_on_the_threads():
    one, three = (regret(TWO, Gated(TWO), 300_000, threads=threads) for threads in (1, 3))
    assert one.to_dict() == three.to_dict() and (one.losses.shares == three.losses.shares).all()


def test_a_solution_of_another_problem_is_refused():
    with pytest.raises(SetupqError, match="for this problem"):
        regret(load_problem("paper-4"), Gated("paper-4"), solution=solve(TWO))


def test_a_solution_without_an_answer_gives_an_error_and_not_a_gap_of_nan():
    failed = solve("paper-66", max_seconds=1e-9)
    assert np.isnan(failed.cost)
    with pytest.raises(SetupqError, match="did not find: the time budget"):
        regret("paper-66", PaperHeuristic("paper-66"), 1000, solution=failed)
