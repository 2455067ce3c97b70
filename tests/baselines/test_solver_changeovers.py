"""Set-up times that are random or depend on the queue left, and the regrets of actions."""

import re

import numpy as np
import pytest

from setupq_baselines import Exhaustive, PaperHeuristic, evaluate_exactly, solve
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.regrets import solve_regrets
from setupq_env import SERVE, SWITCH, evaluate, load_problem, random_problem
from setupq_env.evaluation.adapters import actions_in

pytestmark = pytest.mark.slow


def three_queues(times, scv=0.0, arrivals=(0.2, 0.15, 0.1)):
    queues = [
        {"arrival_rate": rate, "service_rate": 1, "holding_cost": cost, "setup_cost": 0, "setup_time_scv": scv}
        for rate, cost in zip(arrivals, (3, 2, 1), strict=True)
    ]
    return load_problem({"queue": queues, "setup_times": times})


def agrees_with_simulation(problem, policy, exact):
    run = evaluate(problem, policy, jobs=1_000_000, threads=1)
    return exact.converged and abs(run.cost - exact.cost) <= 1.5 * run.ci + exact.error


@pytest.mark.parametrize(("seed", "kind"), [(1, "from-to times"), (2, "from-to both"), (3, "from-to times")])
def test_from_to_times_cost_what_the_solver_says(seed, kind):
    problem = random_problem(3, seed, load=0.5, batch=1.5, changeovers=kind)
    solution = solve(problem)
    assert agrees_with_simulation(problem, solution.policy, solution)
    assert solution.lower <= solve(problem, 1e-4).cost <= solution.upper


def test_mixed_times_give_a_rule_its_simulated_cost():
    problem = three_queues([[0, 0, 2], [0.5, 0, 1], [1.5, 0.3, 0]], scv=0.6)
    for rule in (Exhaustive(problem), PaperHeuristic(problem)):
        assert agrees_with_simulation(problem, rule, evaluate_exactly(problem, rule))


def test_constant_columns_give_the_per_queue_result():
    times = np.array([0.5, 0, 1.2])
    table = three_queues((times * (1 - np.eye(3))).tolist(), scv=0.4)
    queues = [queue | {"setup_time": time} for queue, time in zip(table.to_dict()["queue"], times, strict=True)]
    nudged = three_queues((times * (1 - np.eye(3)) * [[1], [1 + 1e-9], [1 - 1e-9]]).tolist(), scv=0.4)
    expected = solve({"queue": queues}, 1e-5).cost
    assert [solve(problem, 1e-5).cost for problem in (table, nudged)] == pytest.approx([expected] * 2, rel=1e-5)


def test_a_quick_detour_is_taken_and_described():
    """Queue 2 has no jobs, so going through it is one set-up of twice the time."""
    problem = three_queues([[0, 0.25, 9], [0.25, 0, 0.25], [9, 0.25, 0]], arrivals=(0.3, 0, 0.2))
    solution = solve(problem)
    assert actions_in(solution.policy, problem, np.array([[0, 0, 5]]), 0)[0] == SWITCH + 1
    assert re.search(r"(by way of|move on: to) queue 2", " ".join(solution.describe().split()))
    assert solution.cost <= solve(three_queues((0.5 - 0.5 * np.eye(3)).tolist(), arrivals=(0.3, 0, 0.2))).upper
    assert agrees_with_simulation(problem, solution.policy, solution)


def test_regrets_are_zero_for_the_policy_and_price_a_needless_switch():
    queue = {"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1, "setup_cost": 3}
    problem = load_problem({"queue": [queue, queue]})
    region, values, *_ = solve_regrets(problem, Budget(1e-6))
    lengths = np.array([[2, 2], [0, 5], [3, 0]])
    found = values[region.places(lengths), 0]
    assert found[range(3), actions_in(solve(problem).policy, problem, lengths, 0)] == pytest.approx(0, abs=1e-6)
    assert found[0, [SERVE, SWITCH, SWITCH + 1]] == pytest.approx([0, 0, 3], abs=1e-4)  # by symmetry
