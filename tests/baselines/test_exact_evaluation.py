"""Exact costs of fixed policies, and what the solver does when its budget is short."""

import json
import math
import subprocess
import sys

import pytest

from closed_forms import cobham_cost, make_problem
from setupq_baselines import CMu, Exhaustive, Gated, PaperHeuristic, ProblemTooLargeError, evaluate_exactly, solve
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, evaluate


def test_preemptive_cmu_matches_a_separate_implementation():
    problem = make_problem([1, 1], [6, 3], [2, 1], [2, 2], preemptive=True)
    assert evaluate_exactly(problem, CMu(problem), 1e-6).cost == pytest.approx(3.62894, abs=1e-5)


def test_cmu_matches_cobham():
    problem = make_problem([0.2, 0.5, 0.1], [1, 2, 0.5], [1, 3, 4], 0, service="gamma", service_scv=0.5)
    result = evaluate_exactly(problem, CMu(problem), 1e-5)
    assert result.converged
    assert result.lower <= cobham_cost(problem) <= result.upper


def wait_for_sixty(observation):
    """Its batches lie far outside the states that the optimum needs."""
    lengths, position = observation[:2], int(observation[3])
    if lengths[position] > 0:
        return SERVE
    return SWITCH + 1 - position if lengths[1 - position] >= 60 else IDLE


@pytest.mark.parametrize(
    ("problem", "make_policy"),
    [
        ("paper-25", PaperHeuristic),
        ("paper-13", Exhaustive),
        ("paper-4", lambda problem: wait_for_sixty),
        (make_problem([0.2, 0.3], [1, 1], [3, 1], 2, setup_time=[1, 2]), lambda p: Exhaustive(p, skip_empty=False)),
    ],
)
def test_it_agrees_with_simulation(problem, make_policy):
    policy = make_policy(problem)
    exact = evaluate_exactly(problem, policy)
    simulated = evaluate(problem, policy, jobs=400_000 if policy is wait_for_sixty else 4_000_000)
    assert exact.converged
    assert exact.lower - 1.3 * simulated.ci <= simulated.cost <= exact.upper + 1.3 * simulated.ci


def test_the_optimal_policy_costs_the_optimum():
    solution = solve("paper-39")
    assert solution.lower <= evaluate_exactly("paper-39", solution.policy).cost <= solution.upper


def test_an_unstable_policy_is_not_flattered():
    problem = make_problem([0.35, 0.35], [1, 1], [3, 1], 0, setup_time=3)
    for policy in (CMu(problem), lambda observation: SERVE):
        result = evaluate_exactly(problem, policy)
        assert (result.cost, result.upper, result.converged) == (math.inf, math.inf, False)
        assert "unstable" in result.reason
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["cost"] is None


def test_a_policy_with_memory_is_refused():
    with pytest.raises(SetupqError, match="keeps a state"):
        evaluate_exactly("paper-4", Gated("paper-4"))


@pytest.mark.parametrize(("budget", "word"), [({"max_memory": 2e7}, "memory"), ({"max_seconds": 1e-6}, "time")])
def test_when_the_budget_ends_it_returns_honest_bounds_and_says_so(budget, word):
    solution = solve("paper-54", **budget)
    assert not solution.converged
    assert word in solution.reason
    assert solution.lower <= 22.214 <= solution.upper
    assert evaluate("paper-54", solution.policy, jobs=500_000).status == "ok"


def test_a_solve_cut_short_at_once_claims_nothing():
    solution = solve(make_problem([0.3, 0.3], [1, 1], [2, 1], 0, setup_time=100), max_seconds=1e-6)
    assert (solution.lower, solution.upper, solution.converged) == (0, math.inf, False)
    assert solution.cost > 0


def test_progress_is_reported():
    seen = []
    solution = solve("paper-39", progress=lambda states, error: seen.append((states, error)))
    assert seen[-1][0] == solution.states
    assert seen[-1][1] < seen[0][1]


@pytest.mark.parametrize("name", ["large-1", "large-6"])
def test_a_problem_that_cannot_fit_is_refused_with_its_size(name):
    with pytest.raises(ProblemTooLargeError, match=r"would need about \S+ states and \S+ GB"):
        solve(name)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_twelve_queues_are_refused_under_a_cap_of_2_gb():
    program = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from setupq_baselines import ProblemTooLargeError, solve
try:
    solve({"queue": [dict(arrival_rate=0.05, service_rate=1, holding_cost=k + 1, setup_cost=10) for k in range(12)]})
except ProblemTooLargeError as error:
    print(error)
"""
    assert "its 12 queues" in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout


@pytest.mark.parametrize(
    "argument",
    [
        {"tolerance": 0},
        {"tolerance": 1},
        {"tolerance": math.nan},
        {"max_memory": -1},
        {"max_seconds": "9"},
        {"threads": 0},
    ],
)
def test_a_bad_argument_is_named(argument):
    with pytest.raises(SetupqError, match=next(iter(argument))):
        solve("paper-1", **argument)


def test_a_second_process_compiles_nothing():
    program = """
from setupq_baselines import solve
from setupq_baselines.solver import bellman, corrections, occupancy
solve("paper-4")
print([len(kernel.stats.cache_misses) for kernel in (corrections._sweep, bellman._backup, occupancy._sweep)])
"""
    solve("paper-4")
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[0, 0, 0]\n"
