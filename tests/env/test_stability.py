"""Unstable policies get no cost, and stable ones raise no alarm."""

import numpy as np
import pytest

from closed_forms import make_problem
from setupq_baselines import RULES, CMu, Exhaustive, ThresholdRule
from setupq_env import IDLE, SERVE, SWITCH, evaluate


class Batched:
    """A two-queue policy from a function of the two lengths and the position, each an array."""

    def __init__(self, choose):
        self.choose = choose

    def predict(self, observations):
        return self.choose(observations[:, 0], observations[:, 1], observations[:, 2:].argmax(axis=1)), None


def two_queues(setup_time=0, rates=(0.3, 0.3)):
    return make_problem(rates, [1, 1], [2, 1], 5, setup_time=setup_time, name=["red", "blue"])


def assert_no_cost(result, status="unstable"):
    assert result.status == status
    assert not result.converged
    assert result.cost is result.ci is result.queue_lengths is None


def test_always_idling_is_unstable():
    assert_no_cost(evaluate(two_queues(), lambda _: IDLE, jobs=20_000))


@pytest.mark.parametrize("rate", [0.3, 0.003])
def test_starving_a_queue_is_unstable_and_the_queue_is_named(rate):
    result = evaluate(two_queues(rates=(0.3, rate)), Batched(lambda red, *_: np.full(len(red), SERVE)), jobs=100_000)
    assert_no_cost(result)
    assert "blue grows without bound" in result.reason


def test_cmu_with_long_setup_times_is_unstable_where_exhaustive_is_not():
    problem = two_queues(setup_time=5)
    result = evaluate(problem, CMu(problem))
    assert_no_cost(result)
    assert result.jobs < 20_000_000  # it stops well before its budget
    assert evaluate(problem, Exhaustive(problem), jobs=100_000).status == "ok"


@pytest.mark.parametrize(("setup_time", "status"), [(0.7, "ok"), (1.5, "unstable")])
def test_the_verdict_changes_where_cmu_runs_out_of_time(setup_time, status):
    # With blue always waiting, a cycle serves blue until red has a job, and then red until it is empty.
    # Blue gets none of it if a red job arrives during blue's set-up.
    calm = np.exp(-0.3 * setup_time)
    served = calm * 1.3 / 0.3
    assert (served / ((2 * setup_time + served) / 0.7) > 0.45) == (status == "ok")
    problem = two_queues(setup_time, rates=(0.3, 0.45))
    assert evaluate(problem, CMu(problem), jobs=2_000_000).status == status


def test_endless_switching_is_unstable():
    assert_no_cost(evaluate(two_queues(setup_time=1), Batched(lambda _, __, here: SWITCH + 1 - here), jobs=20_000))


def test_endless_switching_that_takes_almost_no_time_is_given_up():
    calls = []

    def switch(observation):
        calls.append(None)
        return SWITCH + 1 - observation[2:].argmax()

    result = evaluate(two_queues(setup_time=1e-9), switch)
    assert_no_cost(result, "undetermined")
    assert "round and round" in result.reason
    assert len(calls) < 100_000


def test_a_policy_that_gives_up_on_a_long_queue_gets_no_cost():
    def choose(red, blue, _):
        return np.where(red > 0, SWITCH, np.where((blue > 0) & (blue < 12), SWITCH + 1, IDLE))

    assert evaluate(two_queues(), Batched(choose), jobs=200_000).status != "ok"


@pytest.mark.parametrize("problem", ["paper-13", "paper-60", "large-6"])
@pytest.mark.parametrize("jobs", [100, 3000, 100_000])
def test_a_stable_rule_is_never_called_unstable(problem, jobs):
    for rule in RULES.values():
        policy = rule(problem)
        statuses = {evaluate(problem, policy, jobs, seed, threads=1).status for seed in range(4)}
        assert statuses <= ({"ok"} if jobs == 100_000 else {"ok", "undetermined"})


@pytest.mark.parametrize(
    "problem",
    [
        two_queues(rates=(0.4995, 0.4995)),
        two_queues(setup_time=10_000),
        make_problem([0.3, 0.3], [1, 1], [2, 1], 1e10),
        make_problem([0.3, 0.3], [1, 1], service="lognormal", service_scv=300),
    ],
    ids=["load 0.999", "long set-ups", "dear set-ups", "heavy tail"],
)
def test_slow_settling_is_not_called_unstable(problem):
    for rule in ("heuristic", "exhaustive", "gated"):
        for jobs in (10_000, 500_000):
            assert evaluate(problem, RULES[rule](problem), jobs).status != "unstable"


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [None, 300_000])
def test_a_rule_that_waits_for_a_huge_batch_is_not_called_unstable(jobs):
    problem = two_queues()
    result = evaluate(problem, ThresholdRule(problem, empty=[1, 30_000]), jobs, max_jobs=8_000_000)
    assert_no_cost(result, "undetermined")
    assert result.jobs > (jobs or 8_000_000) / 1.5


def test_a_policy_with_no_answer_for_huge_lengths_is_still_called_unstable():
    table = np.full(100_000, SERVE)
    assert_no_cost(evaluate(two_queues(), Batched(lambda _, blue, __: table[blue.astype(int)]), jobs=20_000))
