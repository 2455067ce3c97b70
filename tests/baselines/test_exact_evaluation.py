"""Exact costs of fixed policies, and what the solver does when its budget is short."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest

from closed_forms import cobham_cost, make_problem
from setupq_baselines import (
    CMu,
    Exhaustive,
    Gated,
    PaperHeuristic,
    ProblemTooLargeError,
    evaluate_exactly,
    load_solution,
    solve,
)
from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, SetupqError, evaluate, kernel
from setupq_env.simulator.spaces import observations_of

pytestmark = pytest.mark.slow


def test_preemptive_cmu_matches_a_separate_implementation():
    problem = make_problem([1, 1], [6, 3], [2, 1], [2, 2], preemptive=True)
    assert evaluate_exactly(problem, CMu(problem), 1e-6).cost == pytest.approx(3.62894, abs=1e-5)


def test_cmu_matches_cobham():
    problem = make_problem([0.2, 0.5, 0.1], [1, 2, 0.5], [1, 3, 4], 0, service="gamma", service_scv=0.5)
    result = evaluate_exactly(problem, CMu(problem), 1e-5)
    assert result.converged
    assert result.lower <= cobham_cost(problem) <= result.upper


@kernel()
def _wait_for_batch(lengths, position, memory, figures, table):
    if lengths[position] > 0:
        return SERVE
    return SWITCH + 1 - position if lengths[1 - position] >= figures[1 - position] else IDLE


class WaitFor(CompiledPolicy):
    """Empty a queue, and leave it once the other has its batch. That can lie far outside the optimum's states."""

    decide = staticmethod(_wait_for_batch)

    def __init__(self, problem, *batches):
        super().__init__(problem)
        self.figures = np.array(batches, float)


@pytest.mark.parametrize(
    ("problem", "make_policy"),
    [
        ("paper-25", PaperHeuristic),
        ("paper-13", Exhaustive),
        ("paper-4", lambda problem: WaitFor(problem, 60, 60)),
        (make_problem([0.2, 0.3], [1, 1], [3, 1], 2, setup_time=[1, 2]), lambda p: Exhaustive(p, skip_empty=False)),
    ],
)
def test_it_agrees_with_simulation(problem, make_policy):
    policy = make_policy(problem)
    exact = evaluate_exactly(problem, policy)
    simulated = evaluate(problem, policy, jobs=4_000_000)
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


@pytest.mark.parametrize(("rate", "batch"), [(0.001, 300), (0.01, 3000)])
def test_a_rule_that_waits_for_a_long_batch_at_a_rare_queue_has_its_cost(rate, batch):
    """Its jobs are done in next to no time, so it holds (batch − 1)/2 of them on average beside an M/M/1 queue."""
    problem = make_problem([0.3, rate], [1, 1e6], [1, 0.1], [0, 50])
    exact = evaluate_exactly(problem, WaitFor(problem, 0, batch))
    assert exact.converged
    assert exact.cost == pytest.approx(0.3 / 0.7 + 0.1 * (batch - 1) / 2 + 50 * rate / batch, rel=1e-4)


def test_a_stable_rule_whose_states_do_not_fit_is_undetermined():
    problem = make_problem([0.3, 0.01], [1, 1], [1, 0.1], [0, 50])
    exact = evaluate_exactly(problem, WaitFor(problem, 1, 3000), max_memory=3e6)
    assert (exact.cost, exact.converged) == (math.inf, False)
    assert "undetermined: queue 2 overflows" in exact.reason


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


def test_a_solve_cut_short_at_once_gives_no_estimate_and_no_policy_of_its_own(tmp_path):
    problem = make_problem([0.3, 0.3], [1, 1], [2, 1], 0, setup_time=100)
    solve(problem, max_seconds=1e-6).save(tmp_path / "a")
    solution = load_solution(tmp_path / "a")
    assert (solution.lower, solution.upper, solution.error, solution.converged) == (0, math.inf, math.inf, False)
    assert math.isnan(solution.cost) and solution.to_dict()["cost"] is None
    assert "found no policy, since the time budget" in solution.describe()
    seen = observations_of(np.indices((40, 40)).reshape(2, -1).T, 1)
    assert (solution.policy.predict(seen)[0] == PaperHeuristic(problem).predict(seen)[0]).all()
    assert np.isnan(solution.values(seen)).all()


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
