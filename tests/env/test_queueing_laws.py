"""The simulation against exact results of queueing theory."""

import numpy as np
import pytest

import closed_forms as exact
from closed_forms import make_problem
from setupq_baselines import RULES, CMu, Exhaustive, Gated
from setupq_env import SetupQueuesVectorEnv, evaluate

JOBS = 1_000_000
SLACK = 1.5  # times the 99% half-width: about one chance in 4,000 that a right figure fails
MIXED = {
    "arrival_rates": [0.1, 0.5, 0.2],
    "service_rates": [0.5, 2, 1],
    "holding_costs": [1, 1, 5],
    "setup_costs": [30, 10, 20],
}
SHAPES = {"service": ["gamma", "lognormal", "uniform"], "service_scv": [2, 0.5, 0.2]}


def assert_lengths(result, lengths):
    margins = SLACK * np.array(result.queue_lengths_ci)
    assert (np.abs(result.queue_lengths - lengths) <= margins).all()
    assert (margins < 0.08 * lengths).all()


def weighted_wait(problem, result):
    """Σ ρᵢWᵢ, by Little's law."""
    return (result.queue_lengths - problem.loads) @ (1 / problem.service_rates)


@pytest.mark.parametrize(
    ("keys", "second_moment"),
    [
        ({"service_rate": 1}, 2),
        ({"service_rate": 1, "service": "deterministic"}, 1),
        ({"service_rate": 1, "service": "gamma", "service_scv": 3}, 4),
        ({"service_rate": 1, "service": "lognormal", "service_scv": 0.5}, 1.5),
        ({"service_rate": 1, "service": "uniform", "service_scv": 0.25}, 1.25),
        ({"service": "empirical", "service_samples": [0.25, 0.25, 2.5]}, 2.125),
    ],
)
def test_pollaczek_khinchine(keys, second_moment):
    problem = {"queue": [{"arrival_rate": 0.6, "holding_cost": 1, "setup_cost": 9, **keys}]}
    wait = exact.pollaczek_khinchine_wait(problem)
    assert wait == pytest.approx(0.6 * second_moment / 2 / 0.4)
    result = evaluate(problem, Exhaustive(problem), JOBS)
    assert_lengths(result, exact.lengths_from_waits(problem, wait))
    assert result.idle_share == pytest.approx(0.4, abs=SLACK * result.idle_share_ci)
    assert result.setup_cost == result.switch_rate == 0


@pytest.mark.parametrize("kind", [{}, SHAPES, {"preemptive": True}], ids=["exponential", "general", "preemptive"])
def test_cobham(kind):
    problem = make_problem(**MIXED, **kind)
    result = evaluate(problem, CMu(problem), JOBS)
    assert_lengths(result, exact.priority_lengths(problem))
    assert result.holding_cost == pytest.approx(exact.cobham_cost(problem), abs=SLACK * result.holding_cost_ci)


def test_preemptive_cmu_with_setup_costs_has_its_exact_cost():
    problem = make_problem([1, 1], [6, 3], [2, 1], [2, 2], preemptive=True)
    result = evaluate(problem, CMu(problem), 2 * JOBS)
    assert result.cost == pytest.approx(3.62894, abs=SLACK * result.ci)
    assert result.ci < 0.02
    assert result.cost == pytest.approx(result.holding_cost + result.setup_cost)
    assert result.setup_cost == pytest.approx(2 * result.switch_rate)


@pytest.mark.parametrize("rule", [Exhaustive, Gated, CMu])
def test_conservation(rule):
    problem = make_problem(**MIXED, **SHAPES)
    result = evaluate(problem, rule(problem), JOBS)
    assert weighted_wait(problem, result) == pytest.approx(exact.conserved_work(problem), rel=0.03)


@pytest.mark.parametrize("rule", RULES.values())
def test_steps_per_unit_of_time(rule):
    problem = make_problem(**MIXED)
    policy, envs = rule(problem), SetupQueuesVectorEnv(200, problem)
    seen, state, durations = envs.reset(seed=0)[0], None, []
    for _ in range(1200):
        actions, state = policy.predict(seen, state)
        seen, *_, infos = envs.step(actions)
        durations.append(infos["duration"])
    assert 1 / np.mean(durations[200:]) == pytest.approx(exact.steps_per_time(problem), rel=0.01)


@pytest.mark.parametrize("rule", [Exhaustive, Gated])
@pytest.mark.parametrize(
    "setups",
    [
        {"setup_time": [0.5, 2, 1]},
        {"setup_time": [0.5, 2, 1], "setup_time_scv": [0.3, 3, 0]},
        {"setup_times": [[0, 2, 9], [7, 0, 0.5], [1, 0, 0]], "setup_time_scv": [1, 0.7, 0.5]},
    ],
    ids=["fixed", "random", "from-to"],
)
def test_pseudo_conservation(rule, setups):
    problem = make_problem(**MIXED, **SHAPES, **setups)
    result = evaluate(problem, rule(problem, skip_empty=False), JOBS)
    expected = exact.pseudo_conserved_work(problem, gated=rule is Gated)
    assert weighted_wait(problem, result) == pytest.approx(expected, rel=0.02)
    cycle = 3.5 / (1 - problem.load)
    assert result.switch_rate == pytest.approx(3 / cycle, abs=SLACK * result.switch_rate_ci)
    assert result.idle_share == 0


def erlang(mean, phases):
    """A renewal process in the form that line-solver takes: its hidden and its visible transition rates."""
    rate = phases / mean
    return rate * (np.eye(phases, k=1) - np.eye(phases)), rate * np.eye(phases, k=1 - phases)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Importing from numpy.matlib")
@pytest.mark.parametrize("rule", [Exhaustive, Gated])
def test_polling_waits_match_line_solver(rule):
    from line_solver.api.polling import polling

    problem = make_problem(**MIXED, service="gamma", service_scv=0.5, setup_time=[0.5, 2, 1])
    formula = polling.polling_qsys_gated if rule is Gated else polling.polling_qsys_exhaustive
    arrivals = [erlang(1 / rate, 1) for rate in problem.arrival_rates]
    services = [erlang(1 / rate, 2) for rate in problem.service_rates]
    after_leaving = np.roll(problem.setup_times, -1)
    # It has no fixed times, but a wait is linear in their variance, which two phases halve.
    one, two = (formula(arrivals, services, [erlang(time, phases) for time in after_leaving]) for phases in (1, 2))
    waits = np.ravel(2 * two - one)
    assert problem.loads @ waits == pytest.approx(exact.pseudo_conserved_work(problem, gated=rule is Gated))
    assert_lengths(evaluate(problem, rule(problem, skip_empty=False), JOBS), exact.lengths_from_waits(problem, waits))


@pytest.mark.filterwarnings("ignore:Importing from numpy.matlib")
@pytest.mark.parametrize("rule", [Exhaustive, Gated])
def test_polling_waits_with_random_from_to_times_match_line_solver(rule):
    from line_solver.api.polling import polling

    times, phases = [[0, 2, 9], [7, 0, 1], [0.5, 5, 0]], [1, 4, 2]
    problem = make_problem(**MIXED, setup_times=times, setup_time_scv=[1 / each for each in phases])
    formula = polling.polling_qsys_gated if rule is Gated else polling.polling_qsys_exhaustive
    arrivals, services = (
        [erlang(1 / rate, 1) for rate in own] for own in (problem.arrival_rates, problem.service_rates)
    )
    waits = np.ravel(formula(arrivals, services, [erlang(times[j - 1][j], phases[j]) for j in (1, 2, 0)]))
    assert_lengths(evaluate(problem, rule(problem, skip_empty=False), JOBS), exact.lengths_from_waits(problem, waits))


def test_times_in_system_and_run_lengths_of_two_queues_with_exponential_setups():
    problem = make_problem([0.6, 0.2], 1, setup_time=1, setup_time_scv=1)
    result = evaluate(problem, Exhaustive(problem, skip_empty=False), 4 * JOBS)
    for time, ci, wait in zip(result.times_in_system, result.times_in_system_ci, (5.5, 11.5), strict=True):
        assert time == pytest.approx(wait + 1, abs=SLACK * ci)
        assert ci < 0.03 * time
