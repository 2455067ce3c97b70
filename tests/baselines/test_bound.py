"""`lower_bound` against closed forms, stored and solved optima, and simulated policies."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from closed_forms import cobham_cost, make_problem
from setupq_baselines import PaperHeuristic, solve, stored_optimum
from setupq_baselines.solver.bound import lower_bound
from setupq_env import SetupqError, evaluate, load_problem, random_problem

ROOT = Path(__file__).parents[2]
CASES = ROOT / "benchmarks" / "cases"
LAWS = {"service": ["lognormal", "deterministic", "gamma"], "service_scv": [30, None, 4]}


@pytest.mark.parametrize("number", [3, 17, 24, 38])
def test_it_is_just_below_the_stored_optimum(number):
    bound, optimum = lower_bound(f"paper-{number}"), stored_optimum(f"paper-{number}")
    assert 0.96 * optimum.cost < bound.cost < optimum.lower
    assert (bound.form, bound.note) == ("pairs", "")


@pytest.mark.parametrize(
    "problem",
    [
        make_problem([0.95], 1, 2, 50, service="lognormal", service_scv=1000, setup_time=3),
        make_problem([0.2, 0.3, 0.1], [1, 2, 0.2], [3, 1, 2], **LAWS),
        make_problem([0.2, 0.3, 0.1], [1, 2, 0.2], [3, 1, 2], preemptive=True),
        make_problem([0, 0.5, 0], 1, 1, [0, 1000, 0], setup_time=[0, 9, 0]),  # the machine moves once, and stays
    ],
)
@pytest.mark.parametrize("max_seconds", [1e-6, 30])
def test_it_is_cobhams_cost_where_set_ups_play_no_part(problem, max_seconds):
    bound = lower_bound(problem, max_seconds=max_seconds).cost
    assert (1 - 1e-6) * cobham_cost(problem) < bound <= cobham_cost(problem)


@pytest.mark.parametrize("kind", ["costs", "times", "from-to costs", "from-to times", "from-to both"])
def test_it_is_just_below_the_solved_optimum_with_every_kind_of_changeover(kind):
    problem = random_problem(3, 1, load=0.5, batch=1.5, changeovers=kind)
    optimum = solve(problem, tolerance=2e-3, threads=1)
    assert 0.93 * optimum.cost < lower_bound(problem).cost < optimum.upper


@pytest.mark.parametrize(("name", "optimum"), [("cheap-queue.csv", 14.149), ("dear-visit.toml", 258.23)])
def test_long_cycles(name, optimum):
    assert 0.97 * optimum < lower_bound(CASES / name).cost < optimum


def fluid_cost_of_two(setup_cost):
    """Two queues with λ = 0.3 and μ = c = 1. Each is kept empty but for half of the cycle, when the machine is away."""
    holding = 2 * 0.3 / (8 * (1 - 0.3))  # for each unit of the cycle's length
    return 2 * np.sqrt(holding * 2 * setup_cost)


@pytest.mark.parametrize("setup_cost", [1e6, 1e12])
def test_huge_batches_reach_the_fluid_limit(setup_cost):
    bound = lower_bound(make_problem([0.3, 0.3], 1, 1, setup_cost))
    assert bound.cost == pytest.approx(fluid_cost_of_two(setup_cost), rel=0.01)


def test_bombergers_problem_is_near_the_heuristics_cost():
    assert 30 < lower_bound(CASES / "bomberger.csv").cost < 32.2


def test_twenty_queues_are_near_an_agents_cost():
    bound = lower_bound("large-4")
    assert 18.6 < bound.cost < 19.97
    assert (bound.form, bound.note) == ("reduced", "")


def test_the_reduced_form_sees_families_with_free_switches_inside():
    costs = [[1e6 * (i % 2 != j % 2) for j in range(16)] for i in range(16)]
    bound = lower_bound(make_problem([0.3 / 8] * 16, 1, 1, costs))
    assert bound.form == "reduced"
    assert 0.8 < bound.cost / fluid_cost_of_two(1e6) < 1  # a family acts as one queue


def test_past_its_limit_it_is_weaker_and_says_so():
    problem = random_problem(130, 0, load=0.6, batch=2, changeovers="from-to costs")
    weakest, weaker = lower_bound(problem, max_seconds=0.1), lower_bound(problem, max_seconds=4)
    assert weakest.form == "priority"
    assert "ignores set-ups" in weakest.note
    assert "Past 120 queues" in weaker.note
    assert weakest.cost == pytest.approx(cobham_cost(problem))
    assert weakest.cost <= weaker.cost < evaluate(problem, PaperHeuristic(problem), jobs=50_000).cost


@pytest.mark.parametrize(("time", "money"), [(1e-9, 1e5), (1e10, 1e-3)])
def test_units_do_not_matter(time, money):
    def bound(time, money):
        rates, speeds, holding = np.array([[0.2, 0.3], [1, 0.8], [3 * money, money]]) / time
        return lower_bound(make_problem(list(rates), list(speeds), list(holding), 20 * money, setup_time=time)).cost

    assert bound(time, money) * time / money == pytest.approx(bound(1, 1), rel=1e-3)


def test_a_forbidden_switch_changes_nothing():
    def bound(figure):
        return lower_bound(make_problem([0.2] * 3, 1, [1, 2, 3], [[0, 5, figure], [figure, 0, 5], [5, figure, 0]])).cost

    assert bound(1e12) == pytest.approx(bound(1e4), rel=1e-3)


def test_when_highs_gives_nothing_it_falls_back_and_says_so(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "linprog", lambda *args, **options: scipy.optimize.OptimizeResult(x=None))
    bound = lower_bound("paper-25")
    assert bound.form == "priority"
    assert "could not be solved" in bound.note
    assert bound.cost == pytest.approx(cobham_cost(load_problem("paper-25")))


def test_it_repeats_and_is_plain_data():
    first, second = lower_bound("paper-4"), lower_bound("paper-4", max_seconds=None)
    assert json.loads(json.dumps(first.to_dict())) == {"cost": second.cost, "form": "pairs", "note": ""}


@pytest.mark.parametrize("max_seconds", [0, -1, float("nan"), "10", True])
def test_a_bad_budget_is_refused(max_seconds):
    with pytest.raises(SetupqError, match="max_seconds"):
        lower_bound("paper-4", max_seconds=max_seconds)


def test_importing_it_does_not_load_the_optimiser():
    code = "import sys, setupq_baselines.solver.bound; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_small_budget_gives_a_simpler_form_and_says_so():
    bound = lower_bound("large-1", max_seconds=3)
    assert bound.form == "reduced"
    assert "The full form does not fit in 3 s" in bound.note


def test_figures_too_far_apart_for_the_proof_are_owned_up_to():
    """Free switches of 1e-12 of a service: rounding in V is then far above what one of them costs."""
    problem = make_problem([0.3, 0.3, 0.1], 1, [1, 2, 3], [0, 0, 50], setup_time=[1e-12, 1e-12, 1])
    bound = lower_bound(problem)
    assert "lost precision" in bound.note
    assert bound.cost > 0.999 * cobham_cost(problem)
