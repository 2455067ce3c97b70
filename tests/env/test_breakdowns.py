"""Breakdowns, against the M/G/1 formulas, line-solver and draws made here."""

import numpy as np
import pytest

from closed_forms import make_problem
from setupq_baselines import Exhaustive, PaperHeuristic, evaluate_exactly, solve
from setupq_env import ProblemError, evaluate, load_problem, random_problem


def with_breakdowns(problem, uptime, repair, scv=1):
    keys = {"mean_time_between_failures": uptime, "mean_repair_time": repair, "repair_time_scv": scv}
    return load_problem(problem.to_dict() | keys | {"format_version": 3, "preemptive": False})


@pytest.mark.parametrize(
    ("service", "service_scv", "repair_scv"), [("exponential", 1, 1), ("deterministic", 0, 0), ("lognormal", 2, 3)]
)
def test_one_queue_has_the_length_of_gavers_formula(service, service_scv, repair_scv):
    rate, mean, uptime, repair = 0.25, 2, 20, 4
    problem = make_problem([rate], [1 / mean], service=service, service_scv=service_scv)
    problem = with_breakdowns(problem, uptime, repair, repair_scv)
    stretch = 1 + repair / uptime
    load = rate * mean * stretch
    square = (1 + service_scv) * (mean * stretch) ** 2 + mean / uptime * (1 + repair_scv) * repair**2
    length = load + rate**2 * square / (2 * (1 - load))
    simulated, solved = evaluate(problem, Exhaustive(problem), 2_000_000), solve(problem)
    assert problem.load == pytest.approx(0.6)
    assert simulated.cost == pytest.approx(length, abs=simulated.ci)
    assert simulated.idle_share == pytest.approx(0.4, abs=simulated.idle_share_ci)
    assert solved.cost == pytest.approx(length, abs=solved.error)


@pytest.mark.filterwarnings("ignore:Importing from numpy.matlib")
def test_one_queue_matches_line_solver_given_the_phases_of_running_and_repair():
    from line_solver.api.qsys import qsys_mg1

    # A job runs at rate 0.5 and fails at rate 0.05, and a repair ends at rate 0.25.
    phases = np.linalg.inv(-np.array([[-0.55, 0.05], [0.25, -0.25]]))
    mean, square = phases[0].sum(), 2 * (phases @ phases)[0].sum()
    expected = qsys_mg1(0.25, 1 / mean, np.sqrt(square / mean**2 - 1))
    solved = solve(with_breakdowns(make_problem([0.25], [0.5]), 20, 4))
    assert solved.cost == pytest.approx(
        0.25 * (expected["W"] if isinstance(expected, dict) else expected[0]), abs=solved.error
    )


@pytest.mark.parametrize(("uptime", "repair", "scv"), [(5, 2, 0), (0.05, 0.01, 1), (40, 6, 4)])
def test_the_arrivals_during_a_job_follow_draws_made_here(uptime, repair, scv):
    problem = with_breakdowns(make_problem([0.1], [1], service="gamma", service_scv=0.5), uptime, repair, scv)
    random, count = np.random.default_rng(0), 400_000
    runs = random.gamma(2, 0.5, count)
    failures = random.poisson(runs / uptime)
    times = runs + (random.gamma(failures / scv, repair * scv) if scv else failures * repair)
    arrivals = random.poisson(1.5 * times)
    law = problem.service_laws[0]
    survival = law.arrivals(1.5)(np.arange(2000.0))
    assert survival[:30] == pytest.approx([(arrivals > n).mean() for n in range(30)], abs=0.003)
    assert survival.sum() == pytest.approx(1.5 * law.mean, rel=1e-9)
    assert 2 * np.arange(2000) @ survival == pytest.approx(1.5**2 * law.second_moment, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_simulator_and_the_solver_agree(seed):
    problem = random_problem(2, seed, load=0.45, batch=1.5)
    random, job = np.random.default_rng(seed), problem.load / problem.arrival_rates.sum()
    repair = job * 10 ** random.uniform(-1, 0.7)
    problem = with_breakdowns(problem, repair / random.uniform(0.05, 0.4), repair, [0, 0.3, 1, 2][seed % 4])
    rule = PaperHeuristic(problem)
    simulated, exact = evaluate(problem, rule, 1_000_000, seed), evaluate_exactly(problem, rule)
    assert simulated.cost == pytest.approx(exact.cost, abs=1.3 * simulated.ci + exact.error)


def test_repairs_can_overload_the_machine():
    with pytest.raises(ProblemError, match=r"with repairs\) is 1.08"):
        with_breakdowns(make_problem([0.9], [1]), 10, 2)
