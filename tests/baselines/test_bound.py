"""`lower_bound` against closed forms, stored and solved optima, and simulated policies."""

import itertools
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from closed_forms import cobham_cost, make_problem
from setupq_baselines import Exhaustive, PaperHeuristic, solve, stored_optimum
from setupq_baselines.solver.bound import forms, lower_bound, sizing
from setupq_env import SetupqError, evaluate, load_problem, random_problem
from setupq_env.model.features import Feature

ROOT = Path(__file__).parents[2]
CASES = ROOT / "benchmarks" / "cases"
LAWS = {"service": ["lognormal", "deterministic", "gamma"], "service_scv": [30, None, 4]}


@pytest.mark.parametrize("number", [3, 17, 24, 38])
def test_it_is_just_below_the_stored_optimum(number):
    bound, optimum = lower_bound(f"paper-{number}"), stored_optimum(f"paper-{number}")
    assert 0.96 * optimum.cost < bound.cost < optimum.lower
    assert (bound.form, bound.note) == ("pairs", "")


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_reduced_form_sees_families_with_free_switches_inside():
    costs = [[1e6 * (i % 2 != j % 2) for j in range(16)] for i in range(16)]
    problem = make_problem([0.3 / 8] * 16, 1, 1, costs)
    _, reduced = itertools.islice(forms.candidates(problem, 30), 2)
    assert 0.8 < forms.proven_bound(problem, reduced.values) / fluid_cost_of_two(1e6) < 1  # a family acts as one queue


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_forbidden_switch_changes_nothing():
    def bound(figure):
        return lower_bound(make_problem([0.2] * 3, 1, [1, 2, 3], [[0, 5, figure], [figure, 0, 5], [5, figure, 0]])).cost

    assert bound(1e12) == pytest.approx(bound(1e4), rel=1e-3)


def with_times(problem, times):
    return problem.model_copy(update={"from_to_times": tuple(map(tuple, np.asarray(times, float).tolist()))})


@pytest.mark.slow
def test_a_forbidden_set_up_time_changes_nothing_however_it_is_written():
    colours = make_problem([0.2] * 3, 1, [3, 2, 1], 5)
    tables = ([[0, 0.5, 0.5], [1, 0, 0.5], [figure, 1, 0]] for figure in (9999, 1e8, math.inf))
    bounds = [lower_bound(with_times(colours, table)) for table in tables]
    assert {(bound.form, bound.note) for bound in bounds} == {("pairs", "")}
    assert all(0.96 * 6.7447 < bound.cost < 6.7447 for bound in bounds)  # the solver's optimum
    assert np.ptp([bound.cost for bound in bounds]) < 0.002 * 6.7447  # each programme ends at its own vertex


@pytest.mark.parametrize("figure", [1e8, math.inf])
def test_a_one_way_ring_is_below_the_cost_of_polling_it(figure):
    """Going round and emptying each queue gives a mean wait of (λE[S²] + r(1 − ρ/N)) / (2(1 − ρ)), by Takagi."""
    origins, targets = np.indices((6, 6))
    times = np.select([origins == targets, (origins + 1) % 6 == targets], [0, 0.5], figure)
    ring = with_times(make_problem([0.1] * 6, 1, 1, 0), times)
    polling = 0.6 * (1 + (0.6 * 2 + 3 * (1 - 0.1)) / (2 * 0.4))
    _, reduced, full = itertools.islice(forms.candidates(ring, 30), 3)
    assert forms.proven_bound(ring, reduced.values) == pytest.approx(reduced.claim, rel=1e-3)
    assert 0.7 * polling < forms.proven_bound(ring, full.values) < polling


def test_a_closed_switch_that_pays_after_all_is_still_counted():
    """The way round is cheap, but the machine must pause in the empty queue until the next of these rare jobs."""
    rare = make_problem([0.001, 0, 0.001], 1, 1, [[0, 1, 100], [1, 0, 1], [100, 1, 0]])
    always_direct = make_problem([0.001, 0.001], 1, 1, 100)
    assert lower_bound(rare).cost < evaluate(always_direct, Exhaustive(always_direct), 200_000).cost


def nested_groups(n, spread=0.0):
    """Threes within sixes, with longer set-ups between the larger groups. With a spread, no two times are equal."""
    origins, targets = np.indices((n, n))
    times = np.select([origins == targets, origins // 3 == targets // 3, origins // 6 == targets // 6], [0, 0.2, 1], 5)
    times *= 1 + spread * np.random.default_rng(0).random((n, n))
    return with_times(make_problem([0.6 / n] * n, 1, [1 + k % 4 for k in range(n)], 0), times)


@pytest.mark.slow
def test_groups_within_groups_get_a_far_stronger_form_than_the_reduced_one():
    problem = nested_groups(18)
    _, reduced, grouped = forms.candidates(problem, 30)
    bound = forms.proven_bound(problem, grouped.values)
    assert grouped.form == "grouped"
    assert 1.5 * reduced.claim < bound < evaluate(problem, Exhaustive(problem), 100_000).cost


@pytest.mark.slow
def test_the_grouped_form_is_nearly_as_strong_as_the_full_one(monkeypatch):
    problem = nested_groups(8, spread=0.5)
    monkeypatch.setattr(sizing, "chosen_pairs", lambda *_: {})
    full = lower_bound(problem)
    monkeypatch.setattr(sizing, "full_seconds", lambda *_: math.inf)
    monkeypatch.setattr(sizing, "_GROUPED_SIZES", [(3, 7)])
    grouped = lower_bound(problem)
    assert (full.form, grouped.form) == ("full", "grouped")
    assert 0.9 * full.cost < grouped.cost < 1.001 * full.cost


BREAKDOWNS = {"mean_time_between_failures": 10.0, "mean_repair_time": 2.0}


def test_breakdowns_count_as_in_gavers_formula():
    """A job takes 1.2 on average, and the mean square of that is 2 × 1.2² + 8 / 10."""
    problem = make_problem([0.5], 1, 1, 0).model_copy(update=BREAKDOWNS)
    in_system = 0.6 + 0.5**2 * (2 * 1.2**2 + 0.8) / (2 * (1 - 0.6))
    assert (1 - 1e-6) * in_system < lower_bound(problem).cost <= in_system


def test_with_breakdowns_and_set_ups_it_is_just_below_the_optimum():
    problem = make_problem([0.3, 0.2], 1, [2, 1], 10, setup_time=0.5).model_copy(update=BREAKDOWNS)
    optimum = solve(problem, tolerance=2e-3, threads=1)
    assert 0.97 * optimum.cost < lower_bound(problem).cost < optimum.upper


def test_a_feature_that_it_does_not_handle_is_refused(monkeypatch):
    monkeypatch.setattr(forms, "_HANDLED", set(Feature) - {Feature.PREEMPTION})
    with pytest.raises(SetupqError, match="preemption, which the lower bound does not handle"):
        lower_bound("paper-4")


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


@pytest.mark.slow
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
