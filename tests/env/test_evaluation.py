"""The evaluator: its intervals, its differences, and the kinds of policy that it takes."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

from closed_forms import cobham_cost, make_problem
from setupq_baselines import CMu, Exhaustive, Gated, PaperHeuristic
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, evaluate, load_problem
from setupq_env.kernels import kernel
from setupq_env.policy import CompiledPolicy


def two_queues(load, holding_costs=(2, 1)):
    return make_problem([load / 2, load], [1, 2], holding_costs)


def misses(estimates, truth):
    return sum(abs(value - truth) > ci for value, ci in estimates)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "jobs", "seeds", "most"), [(0.6, 50_000, 200, 6), (0.9, 250_000, 80, 4)])
def test_the_interval_covers_an_exact_cost_and_is_no_wider_than_it_need_be(load, jobs, seeds, most):
    """A small version of benchmarks/interval_coverage.py."""
    problem = two_queues(load, [3, 1])
    policy = CMu(problem)
    results = [evaluate(problem, policy, jobs, seed, threads=1) for seed in range(seeds)]
    costs, cis = np.array([(result.cost, result.ci) for result in results]).T
    assert misses(zip(costs, cis, strict=True), cobham_cost(problem)) <= most
    assert 2 < np.median(cis) / costs.std() < 4  # Student's quantile is 2.7 to 3.5


@kernel()
def _serve_in_batches(lengths, position, memory, figures, table):
    if lengths[0] == 0 or lengths[0] >= figures[0]:
        memory[0] = lengths[0] > 0
    return SERVE if memory[0] else IDLE


class Batches(CompiledPolicy):
    """Wait for a batch of jobs, then empty the queue. That adds (size − 1) / 2 to a single queue's mean length."""

    decide = staticmethod(_serve_in_batches)
    memory_size = 1

    def __init__(self, size):
        super().__init__(make_problem([1], [2]))
        self.figures = np.array([float(size)])


@pytest.mark.parametrize("size", [1000, 3000])
def test_runs_that_stay_in_step_do_not_agree_on_a_wrong_cost(size):
    policy = Batches(size)
    result = evaluate(policy.problem, policy, precision=0.02)
    assert result.converged
    assert result.cost == pytest.approx(1 + (size - 1) / 2, abs=result.ci)


@pytest.mark.slow
def test_a_rare_and_costly_queue_is_not_overlooked():
    problem = make_problem([1, 2e-6], [100, 100], 1, [0, 1e4], service="deterministic")
    short = evaluate(problem, CMu(problem), jobs=100_000)
    assert not short.converged
    assert "queue 2 had too few arrivals" in short.reason
    longer = evaluate(problem, CMu(problem), max_jobs=8_000_000)
    assert longer.cost == pytest.approx(cobham_cost(problem) + 2e-6 * 1e4, abs=longer.ci)


def test_runs_too_short_for_the_load_come_with_a_warning():
    problem = two_queues(0.97)
    result = evaluate(problem, CMu(problem), jobs=50_000, precision=10)
    assert not result.converged
    assert "too short" in result.reason


def test_by_default_it_runs_until_the_interval_is_within_half_a_percent():
    shares = []
    result = evaluate("paper-25", PaperHeuristic("paper-25"), progress=shares.append)
    assert (result.status, result.converged, result.reason) == ("ok", True, "")
    assert 0.002 < result.ci / result.cost <= 0.005
    assert min(shares) > 0
    assert max(shares) == shares[-1] == 1


def test_it_says_when_the_budget_ends_first():
    result = evaluate("paper-25", CMu("paper-25"), precision=1e-5, max_jobs=300_000)
    assert (result.status, result.converged) == ("ok", False)
    assert 200_000 < result.jobs <= 300_000


def test_the_seed_fixes_the_result_and_the_threads_do_not():
    one, three = (evaluate("paper-25", Gated("paper-25"), 1e5, threads=count) for count in (1, 3))
    assert one == three
    assert one.jobs == 100_000
    assert one.cost != evaluate("paper-25", Gated("paper-25"), 1e5, seed=1).cost


def test_a_result_survives_json_and_pickle():
    result = evaluate("paper-25", CMu("paper-25"), 50_000)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["queue_lengths"] == list(result.queue_lengths)
    assert pickle.loads(pickle.dumps(result)).difference(result) == (0, 0)


@pytest.mark.slow
def test_paired_differences_cover_the_truth_and_are_narrower():
    problem, backwards = two_queues(0.7, [3, 1]), two_queues(0.7, [1, 1])
    # Cobham's formula for the wrong order of priority: W₀ = 0.525, and each queue's load is 0.35.
    lengths = [0.35 * 0.525 / (0.65 * 0.3) + 0.35, 0.7 * 0.525 / 0.65 + 0.35]
    truth = cobham_cost(problem) - np.dot([3, 1], lengths)
    differences, unpaired = [], []
    for seed in range(50):
        right, wrong = (evaluate(problem, CMu(each), 50_000, seed, threads=1) for each in (problem, backwards))
        differences.append(right.difference(wrong))
        unpaired.append(np.hypot(right.ci, wrong.ci))
        assert differences[-1].value == pytest.approx(right.cost - wrong.cost)
    assert misses(differences, truth) <= 3
    assert np.mean([ci for _, ci in differences]) < 0.5 * np.mean(unpaired)


def test_runs_of_unequal_length_are_paired_over_the_jobs_that_both_met():
    short, long = (evaluate("paper-25", CMu("paper-25"), precision=precision) for precision in (0.05, 0.004))
    assert short.jobs < long.jobs
    assert short.difference(long) == (0, 0)


def test_with_no_run_length_in_common_the_difference_is_unpaired():
    first, second = (evaluate("paper-25", CMu("paper-25"), jobs) for jobs in (50_000, 70_000))
    assert first.difference(second) == pytest.approx((first.cost - second.cost, np.hypot(first.ci, second.ci)))


def test_a_difference_needs_one_seed_and_two_costs():
    result = evaluate("paper-25", CMu("paper-25"), 10_000)
    with pytest.raises(SetupqError, match="different jobs"):
        result.difference(evaluate("paper-25", CMu("paper-25"), 10_000, seed=1))
    with pytest.raises(SetupqError, match="'ok'"):
        result.difference(evaluate("paper-25", lambda _: IDLE, 10_000))


def exhaustive(observation):
    position = observation[2:].argmax()
    if observation[position] == 0 and observation[1 - position] > 0:
        return SWITCH + 1 - position
    return SERVE


def test_a_plain_function_meets_the_same_jobs_as_the_compiled_rule():
    assert evaluate("paper-7", exhaustive, 10_000) == evaluate("paper-7", Exhaustive("paper-7"), 10_000)


def test_a_subclass_is_asked_through_its_own_predict_and_keeps_its_state():
    class GatedInDisguise(CMu):
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return gated.predict(observation, state, episode_start)

    gated = Gated("paper-25")
    assert evaluate("paper-25", GatedInDisguise("paper-25"), 10_000) == evaluate("paper-25", gated, 10_000)


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_stable_baselines_models_are_policies(masked):
    import torch
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO

    env = gym.make("SetupQueues-v0", problem="paper-7")
    model = (MaskablePPO if masked else PPO)("MlpPolicy", env, policy_kwargs={"net_arch": []})
    # Linear scores that rank the actions as cμ does, while queue 2 is shorter than 1,000.
    weights = torch.tensor([[0, 0, 0, 0], [0, 0, 0, 0], [1000, 0, 0, 0], [0, 1, 0, 0]], dtype=torch.float32)
    model.policy.action_net.load_state_dict({"weight": weights, "bias": torch.tensor([0.5, 0, 0, 0])})
    if masked:  # it must be told the mask, or it would take this alias for serving and starve queue 1
        weights[SERVE], weights[SWITCH + 1, 3] = torch.tensor([0, 0, 2000, 500]), 1e6
        model.policy.action_net.load_state_dict({"weight": weights, "bias": torch.tensor([0, 0.5, 0, 0])})
    assert evaluate("paper-7", model, 2000) == evaluate("paper-7", CMu("paper-7"), 2000)


@kernel()
def _out_of_range(lengths, position, memory, figures, table):
    return 7


class OutOfRange(CompiledPolicy):
    decide = staticmethod(_out_of_range)


class OneAtATime:
    def predict(self, observation):
        return SERVE


@pytest.mark.parametrize(
    ("make_policy", "message"),
    [
        (lambda: CMu, "not a policy"),
        (lambda: "cmu", "not a policy"),
        (lambda: CMu("paper-7"), "is for 2 queues"),
        (lambda: lambda _: 5, "not in the action space"),
        (lambda: lambda _: None, "not in the action space"),
        (lambda: OutOfRange("paper-25"), "7 is not in the action space"),
        (OneAtATime, "batch of observations"),
    ],
)
def test_a_bad_policy_is_refused(make_policy, message):
    with pytest.raises(SetupqError, match=message):
        evaluate("paper-25", make_policy(), 1000)


@pytest.mark.parametrize(
    "arguments",
    [
        {"jobs": 0},
        {"jobs": 1000.5},
        {"jobs": np.inf},
        {"seed": -1},
        {"precision": 0},
        {"max_jobs": "9"},
        {"threads": 0},
    ],
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(SetupqError, match=next(iter(arguments))):
        evaluate("paper-25", CMu("paper-25"), **arguments)


@pytest.mark.slow
def test_an_interval_allows_for_the_long_jobs_that_the_runs_did_not_draw():
    problem = make_problem([0.25, 0.25], [1, 1], [2, 1], service="lognormal", service_scv=30)
    results = [evaluate(problem, CMu(problem), 500_000, seed) for seed in range(20)]
    assert sum(abs(each.cost - cobham_cost(problem)) > each.ci for each in results) <= 1
    assert any("rare long times" in each.reason for each in results)


@pytest.mark.slow
def test_one_very_long_sample_keeps_the_runs_going():
    queue = {"arrival_rate": 0.5, "holding_cost": 1, "setup_cost": 0, "service_samples": [1.0] * 99_999 + [450.0]}
    problem = load_problem({"queue": [queue]})
    for seed in range(3):
        result = evaluate(problem, CMu(problem), seed=seed, max_jobs=300_000)
        assert abs(result.cost - cobham_cost(problem)) <= result.ci and not result.converged
