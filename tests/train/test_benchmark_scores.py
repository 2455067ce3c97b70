"""The benchmark's statistics, the blind track's disguise, and how a policy is scored."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from examples.training import average_reward_ppo, estimate_and_plan
from setupq_baselines import Exhaustive, PaperHeuristic, evaluate_exactly, regret, solve
from setupq_env import SWITCH, Estimate, as_policy, evaluate, load_problem
from setupq_env.sealed import SealedMaker
from setupq_train.benchmarking.entrant import _kept_blind
from setupq_train.benchmarking.remembering import remembering
from setupq_train.benchmarking.report import overall_cells
from setupq_train.benchmarking.scoring import score
from setupq_train.benchmarking.summary import bootstrap_interval, interquartile_mean, mean_of_means, summarise
from setupq_train.benchmarking.tracks import TRACKS

BLIND = TRACKS["blind"]


def test_the_interval_is_students_for_one_problem_and_covers_the_mean_of_several():
    values = [0.01, 0.04, 0.02]
    mean, ci = mean_of_means([[Estimate(value, 0.0) for value in values]])
    assert (mean - ci, mean + ci) == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval(0.99)))
    draws = np.random.default_rng(0).normal(0, [[1], [2], [0.1], [3], [1]], (1000, 5, 3))
    estimates = [mean_of_means([[Estimate(value, 0.0) for value in own] for own in draw]) for draw in draws]
    assert 1 <= sum(abs(mean) > ci for mean, ci in estimates) <= 20


def test_the_interquartile_mean_and_its_stratified_bootstrap_are_scipys():
    gaps = np.random.default_rng(0).lognormal(np.arange(6)[:, None] / 2, 0.5, (6, 5))
    assert interquartile_mean(gaps.ravel()) == pytest.approx(stats.trim_mean(gaps.ravel(), 0.25))

    def statistic(*problems, axis):
        return stats.trim_mean(np.concatenate(problems, axis), 0.25, axis)

    for one_policy in (False, True):
        options = {"paired": one_policy, "confidence_level": 0.99, "method": "percentile", "rng": 1}
        expected = stats.bootstrap(gaps, statistic, **options).confidence_interval
        assert bootstrap_interval(gaps, one_policy) == pytest.approx(expected, rel=0.03)


def entry_with(track, seeds, first):
    """Every run has a gap of 10%, but for the changes to the first."""
    references = {name: {"cost": 10.0} for name in track.problems}
    run = {"status": "ok", "cost": 11.0, "ci": 0.01, "steps": 9, "reason": ""}
    runs = [run | {"problem": name, "seed": seed} for seed in range(seeds) for name in track.problems]
    runs[0] |= first
    return summarise(track, {"name": "", "knows": "", "has_model": False, "runs": runs}, references)


@pytest.mark.parametrize("first", [{"status": "unstable", "cost": None, "ci": None}, {"cost": 500.0}])
def test_one_bad_run_counts_as_the_cap(first):
    entry = entry_with(BLIND, 5, first)
    assert (entry["iqm_gap"], entry["mean_gap"]) == pytest.approx((0.1, (24 * 0.1 + 1) / 25))
    assert (entry["worst_gap"], entry["capped"]) == (1, 1)


def test_on_the_shaped_track_one_unstable_run_leaves_no_mean():
    entry = entry_with(TRACKS["shaped"], 3, {"status": "unstable", "cost": None, "ci": None})
    assert (entry["mean_gap"], entry["iqm_gap"]) == (None, pytest.approx(0.1))


def test_one_seed_is_shown_with_no_interval():
    assert [note for _, note in overall_cells(entry_with(BLIND, 1, {}))] == ["", "", ""]
    assert all(note for _, note in overall_cells(entry_with(BLIND, 2, {}))[:2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["changeovers", "paper-25"])
def test_a_disguise_changes_the_units_and_the_order_but_no_gap(name):
    problems = [BLIND.problem_for(name, seed) for seed in range(8)]
    assert len({tuple(problem.loads.round(6)) for problem in problems}) > 1
    assert np.ptp([np.log10(problem.arrival_rates.sum()) for problem in problems]) > 1
    assert np.ptp([np.log10(problem.setup_matrix.sum()) for problem in problems]) > 1
    gaps = [
        evaluate_exactly(problem, PaperHeuristic(problem)).cost / solve(problem).cost
        for problem in (BLIND.problems[name], problems[0])
    ]
    assert gaps[0] == pytest.approx(gaps[1], rel=2e-3)


def test_a_blind_policy_from_the_random_env_is_not_told_the_problem():
    seen = []
    env = gym.make("SetupQueuesRandom-v0", max_queues=2, problems=["paper-7"])
    policy = as_policy(lambda blocks: seen.append(blocks[4:13].tolist()) or 0, env)
    for name in ("paper-4", "heavy-load"):
        problem = BLIND.problems[name]
        remembering(_kept_blind(policy, problem), problem).predict(np.float32([[0, 0, 1, 0]]), np.int8([[0, 1, 0, 1]]))
    assert all(figures == seen[0] for figures in seen)


class Batched:
    def __init__(self, noise=0.0):
        self.noise = noise
        self.random = np.random.default_rng(0)
        self.calls = 0

    def predict(self, seen):
        self.calls += 1
        scores = seen[:, :3] * (1 + 9 * seen[:, 3:]) + 5 * seen[:, 3:]
        return SWITCH + (scores + self.noise * self.random.random(scores.shape)).argmax(axis=1), None


@pytest.mark.slow
def test_remembering_changes_no_result_and_leaves_a_random_policy_random():
    problem = load_problem("paper-25")
    plain = Batched()
    quick = Batched()
    assert evaluate(problem, remembering(quick, problem), 20_000).cost == evaluate(problem, plain, 20_000).cost
    assert quick.calls < plain.calls / 10
    noisy = Batched(noise=5)
    evaluate(problem, remembering(noisy, problem), 20_000)
    assert noisy.calls > plain.calls / 2


@pytest.mark.slow
def test_a_cost_that_is_paired_with_the_heuristic_is_that_of_a_longer_plain_simulation():
    hard = TRACKS["hard"]
    problem = hard.problems["families"]
    paired = score(hard, problem, hard.stored()["references"]["families"], Exhaustive(problem), seed=0)
    plain = evaluate(problem, Exhaustive(problem), 4_000_000)
    assert paired["cost"] == pytest.approx(plain.cost, abs=np.hypot(paired["ci"], plain.ci))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper-4", "changeovers"])
def test_the_planner_estimates_the_problem(name):
    problem = BLIND.problem_for(name, 0)
    estimate = next(estimate_and_plan.blind(SealedMaker(problem), 0, plans_at=(40_000,))).problem
    assert estimate.preemptive == problem.preemptive
    for figures in ("arrival_rates", "service_rates", "holding_costs", "setup_matrix"):
        assert getattr(estimate, figures) == pytest.approx(getattr(problem, figures), rel=0.06)
    assert estimate.changeovers.times == pytest.approx(problem.changeovers.times)


@pytest.mark.slow
def test_the_reference_ppo_learns_in_unknown_units():
    problem = BLIND.problem_for("paper-25", 0)
    *_, policy = average_reward_ppo.blind(SealedMaker(problem), 0, average_reward_ppo.Settings(40_000))
    assert regret(problem, remembering(_kept_blind(policy, problem), problem), 50_000).gap < 0.1  # exhaustive: 86%
