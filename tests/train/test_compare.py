"""`setupq_train.compare`: its figures against closed forms, and its words against its figures."""

import json
import math
import re
from dataclasses import replace

import pytest

import setupq_train
from setupq_baselines import RULES, Exhaustive, evaluate_exactly, lower_bound, solve, stored_optimum
from setupq_baselines.solver import reference
from setupq_env import IDLE, SERVE, SWITCH, Evaluation, SetupqError, evaluate, load_problem
from setupq_train import compare
from setupq_train.comparison.cautions import method_notes
from setupq_train.comparison.findings import findings

JOBS = 200_000


def queue(arrival_rate, holding_cost, setup_cost, **more):
    return {
        "arrival_rate": arrival_rate,
        "service_rate": 1,
        "holding_cost": holding_cost,
        "setup_cost": setup_cost,
        **more,
    }


# Free set-ups, so cμ is optimal. By Cobham the waits are 0.6/0.7 and 0.6/(0.7 × 0.4).
FREE = {"queue": [queue(0.3, 4, 0), queue(0.3, 1, 0)]}
FREE_OPTIMUM = 4 * 0.3 * (1 + 0.6 / 0.7) + 0.3 * (1 + 0.6 / 0.28)
# Exhaustive treats the two alike, so each holds half of an M/M/1's 0.6/0.4 jobs.
FREE_EXHAUSTIVE = (4 + 1) * 0.75
# cμ changes over for nearly every job, and has no time left to serve.
SLOW_SETUPS = {"queue": [queue(0.3, 2, 1, setup_time=3), queue(0.4, 1, 1, setup_time=3)]}


@pytest.fixture(scope="module")
def free():
    return compare(FREE, precision=0.02)


@pytest.mark.slow
def test_costs_gaps_and_savings_match_closed_forms(free):
    assert free.gap_reference == "optimal"
    assert free.optimal.cost == pytest.approx(FREE_OPTIMUM, rel=1e-3)
    gap, saving = free.gap("exhaustive"), free.saving("exhaustive")
    assert free.gap_method("exhaustive") == "regret"
    assert gap.ci < free.results["exhaustive"].ci / FREE_OPTIMUM
    assert abs(gap.value - (FREE_EXHAUSTIVE / FREE_OPTIMUM - 1)) <= gap.ci < 0.03
    assert abs(saving.value - (FREE_EXHAUSTIVE - FREE_OPTIMUM)) <= saving.ci
    assert abs(free.gap("cmu").value) <= free.gap("cmu").ci


def test_with_a_solution_a_gap_near_zero_is_known_to_a_hundredth_of_a_per_cent(free):
    record = free.to_dict()["policies"]["cmu"]
    assert record["gap_method"] == "regret"
    assert abs(record["gap"]) <= record["gap_ci"] < 1e-4


@pytest.mark.slow
def test_the_gaps_by_regret_agree_with_exact_evaluation_and_set_the_order():
    comparison = compare("paper-7", jobs=JOBS, optimum="solve")
    optimum = solve("paper-7", 1e-6).cost
    exact = {
        name: evaluate_exactly("paper-7", comparison.policies[name], 1e-6).cost / optimum - 1
        for name in ("pretrained", "heuristic", "exhaustive", "cmu")
    }
    for name, gap in exact.items():
        assert abs(comparison.gap(name).value - gap) <= comparison.gap(name).ci
    assert comparison.gap("pretrained").ci < comparison.results["pretrained"].ci / optimum / 20
    assert [name for name in comparison.ranking if name in exact] == sorted(exact, key=exact.get)


@pytest.mark.slow
def test_with_only_a_stored_optimum_a_policy_near_it_is_simulated_for_longer():
    results = compare("paper-4", precision=0.02).results
    near, far = results["pretrained"], results["gated"]
    assert near.converged
    assert near.ci / near.cost < 0.005 < far.ci / far.cost


def test_a_tie_is_not_called_a_win(free):
    answer = findings(free)  # with free set-ups the heuristic is cμ
    assert "too close to tell apart" in answer.headline
    assert free.saving("cmu") == free.saving("heuristic")
    assert answer.savings["fifo"].startswith("It saves 1")
    assert "exhaustive" not in answer.savings
    assert "cannot be told from the optimum" in answer.cost


def test_a_difference_inside_its_interval_is_not_called_a_saving():
    twins = {"queue": [queue(0.2, 1, 0), queue(0.2, 1, 0), queue(0.2, 1, 0)]}  # by conservation, all cost the same
    comparison = compare(twins, jobs=JOBS, optimum=None)
    assert len({result.cost for result in comparison.results.values()}) > 1
    assert findings(comparison).headline == "No policy here is measurably cheaper than another."
    assert "saves" not in str(comparison)


def test_a_saving_never_contradicts_the_two_costs(free):
    slow_to_settle = replace(free.results["gated"], cost=3 * FREE_OPTIMUM)  # dearer in its last, unshared runs
    comparison = replace(free, results=free.results | {"gated": slow_to_settle})
    saving = comparison.saving("gated")
    assert abs(saving.value - 2 * FREE_OPTIMUM) <= saving.ci
    assert comparison.gap("gated").value == pytest.approx(2, abs=0.01)


def test_runs_that_are_too_short_give_no_verdict():
    answer = findings(compare(FREE, jobs=200, optimum=None))
    assert "too short" in answer.headline
    assert any("may not hold" in caution for caution in answer.cautions)


def test_an_undetermined_policy_is_not_counted_as_beaten():
    comparison = compare("paper-7", jobs=JOBS)
    results = {name: comparison.results[name] for name in RULES}
    results["heuristic"] = Evaluation(status="undetermined", jobs=JOBS, runs=1, seed=0, reason="it had not settled")
    assert findings(replace(comparison, results=results)).headline == (
        "The exhaustive rule is the cheapest of the 3 policies that were measured, "
        "but the heuristic may be cheaper still."
    )


def test_without_an_optimum_gaps_are_from_the_best_policy():
    comparison = compare(FREE, jobs=JOBS, optimum=None)
    figures = comparison.to_dict()
    assert (figures["optimal"], figures["gap_reference"]) == (None, "best")
    assert figures["policies"][comparison.best]["gap"] == 0
    gap = comparison.gap("exhaustive")
    assert abs(gap.value - (FREE_EXHAUSTIVE / FREE_OPTIMUM - 1)) <= gap.ci
    assert "Gap to best" in str(comparison)


@pytest.mark.slow
def test_a_problem_too_large_to_solve_is_still_compared():
    comparison = compare("large-4", jobs=50_000)
    assert comparison.gap_reference == "best"
    assert "states" in comparison.optimal_note
    assert comparison.optimal_note in method_notes(comparison)[0]


@pytest.mark.slow
def test_without_an_optimum_the_bound_says_how_much_is_left_to_win(free):
    assert free.to_dict()["lower_bound"] is None
    comparison = compare(FREE, jobs=10 * JOBS, optimum=None)
    record = comparison.to_dict()
    bound, exhaustive = record["lower_bound"]["cost"], record["policies"]["exhaustive"]
    assert 0.9 * FREE_OPTIMUM < bound <= FREE_OPTIMUM * (1 + 1e-9)
    assert exhaustive["gap_to_bound"] == pytest.approx(exhaustive["cost"] / bound - 1)
    only = replace(comparison, results={"exhaustive": comparison.results["exhaustive"]})
    claim = re.search(r"less than ([0-9.]+), so the exhaustive rule is within ([0-9.]+)% of", findings(only).cost)
    assert bound - 0.001 < float(claim[1]) <= bound
    assert 0 <= float(claim[2]) / 100 - exhaustive["gap_to_bound"] - exhaustive["gap_to_bound_ci"] <= 0.001


def test_a_loose_bound_is_called_loose_and_gives_no_share(free):
    loose = replace(lower_bound(FREE, max_seconds=0.1), cost=FREE_OPTIMUM / 3.82)
    words = str(replace(free, reference=reference.Reference(), lower_bound=loose))
    assert "too loose to tell" in words
    assert "is within" not in words


@pytest.mark.parametrize(("error", "expected"), [(0.005, "optimal"), (0.2, "best")])
def test_an_unconverged_solve_serves_only_if_it_is_near(monkeypatch, error, expected):
    bounds = {"lower": FREE_OPTIMUM * (1 - error), "upper": FREE_OPTIMUM * (1 + error)}
    rough = replace(solve(FREE), converged=False, reason="time ran out", **bounds)
    monkeypatch.setattr(reference, "solve", lambda *arguments, **budget: rough)
    comparison = compare(FREE, jobs=JOBS)
    assert comparison.gap_reference == expected
    assert "did not converge: time ran out" in comparison.optimal_note
    if expected == "optimal":
        assert comparison.gap("cmu").ci >= error


@pytest.mark.slow
def test_the_stored_optimum_is_labelled_and_a_tighter_tolerance_solves():
    stored = compare("paper-4", jobs=JOBS)
    assert stored.to_dict()["optimal"]["stored"] is True
    assert "optimal (stored)" in str(stored)
    for solved in (compare("paper-4", jobs=JOBS, optimum="solve"), compare("paper-4", jobs=JOBS, tolerance=1e-8)):
        assert solved.to_dict()["optimal"]["stored"] is False
        assert solved.optimal.cost == pytest.approx(stored.optimal.cost, rel=2e-3)
    assert compare(FREE, jobs=JOBS, optimum="stored").optimal is None


def test_the_stored_optimum_stands_in_when_the_solver_cannot_fit():
    comparison = compare("paper-25", jobs=JOBS, optimum="solve", max_memory=1000)
    assert comparison.optimal.cost == stored_optimum("paper-25").cost
    assert "stored" in method_notes(comparison)[0]


def test_an_unstable_rule_has_no_cost_and_the_heuristic_is_called_an_extension():
    comparison = compare(SLOW_SETUPS, jobs=JOBS, optimum=None)
    policies = comparison.to_dict()["policies"]
    assert policies["cmu"]["status"] == "unstable"
    assert [policies["cmu"][key] for key in ("cost", "ci", "gap", "saving")] == [None] * 4
    assert comparison.ranking[-2:] == ["cmu", "fifo"]
    assert "The cμ rule is unstable: queue 2 grows without bound" in str(comparison)
    assert policies["heuristic"]["extended"] is True
    assert "heuristic (our extension)" in str(comparison)


@pytest.mark.parametrize(("setup_time", "status"), [(0.5, "ok"), (0.9, "unstable")])
def test_fifo_is_unstable_once_its_changeovers_fill_the_spare_time(setup_time, status):
    """Half of the jobs need a changeover, so the machine is busy for 0.7 × (1 + setup_time / 2) of the time."""
    problem = {"queue": [queue(0.35, 1, 1, setup_time=setup_time)] * 2}
    fifo = compare(problem, jobs=JOBS, optimum=None).to_dict()["policies"]["fifo"]
    assert fifo["status"] == status
    if status == "ok":
        assert abs(fifo["setup_share"] - 0.35 * setup_time) <= fifo["setup_share_ci"] < 0.01


@pytest.mark.slow
def test_the_order_of_the_rows_is_blamed_only_where_it_makes_the_simple_rules_dear():
    for families, blamed in (([0, 1, 0, 1], True), ([0, 0, 1, 1], False)):
        costs = [[(i != j) * (1 if a == b else 30) for j, b in enumerate(families)] for i, a in enumerate(families)]
        queues = [{"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1}] * 4
        comparison = compare({"queue": queues, "setup_costs": costs}, jobs=JOBS, optimum=None)
        assert ("that order makes them dear" in str(comparison)) == blamed


def test_lead_times_under_fifo_are_those_of_an_mm1_queue():
    problem = {"queue": [queue(0.25, 1, 0, promised_time=4), queue(0.25, 1, 0)]}
    fifo = compare(problem, jobs=JOBS, optimum=None).to_dict()["policies"]["fifo"]
    assert abs(fifo["times_in_system_p95"][1] - 2 * math.log(20)) <= fifo["times_in_system_p95_ci"][1] < 0.3
    assert abs(fifo["late_shares"][0] - math.exp(-2)) <= fifo["late_shares_ci"][0] < 0.02


def test_a_warning_for_one_dear_policy_names_it_and_leaves_the_verdict(free):
    doubted = replace(free.results["gated"], reason="rare long times carry much of the cost")
    answer = findings(replace(free, results=free.results | {"gated": doubted}))
    assert answer.headline == findings(free).headline
    assert "The intervals for the gated rule may not hold: rare long times carry much of the cost." in answer.cautions


def test_with_no_stable_policy_there_is_no_best():
    comparison = compare(SLOW_SETUPS, jobs=JOBS, optimum=None)
    comparison = replace(comparison, results=dict.fromkeys(RULES, comparison.results["cmu"]))
    assert comparison.best is None
    assert "None of these policies" in str(comparison)
    json.dumps(comparison.to_dict(), allow_nan=False)


@pytest.mark.slow
def test_own_policies_meet_the_same_jobs():
    def exhaustive(observation):
        here = int(observation[2:].argmax())
        return SERVE if observation[here] else SWITCH + 1 - here if observation[1 - here] else IDLE

    own = {"mine": exhaustive, "lazy": lambda observation: IDLE}
    comparison = compare("paper-4", own, jobs=20_000, seed=3, optimum=None)
    assert list(comparison.results) == [*RULES, "pretrained", "fifo", "mine", "lazy"]
    assert comparison.results["mine"].cost == pytest.approx(evaluate("paper-4", Exhaustive("paper-4"), 20_000, 3).cost)
    assert comparison.results["lazy"].status == "unstable"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"policies": {"Optimal": lambda observation: 0}}, "built-in"),
        ({"policies": {"": lambda observation: 0}}, "name"),
        ({"policies": [lambda observation: 0]}, "dict"),
        ({"policies": {"mine": 3}}, "not a policy"),
        ({"policies": {"mine": Exhaustive("paper-25")}}, "3 queues"),
        ({"optimum": "exact"}, "optimum"),
        ({"jobs": 5}, "jobs"),
        ({"seed": -1}, "seed"),
        ({"tolerance": 2}, "tolerance"),
        ({"max_seconds": float("nan")}, "max_seconds"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, complaint):
    stages = []
    with pytest.raises(SetupqError, match=complaint):
        compare(FREE, **arguments, progress=lambda *stage: stages.append(stage))
    assert not stages


def test_a_solution_must_be_of_the_same_problem():
    solution = solve(FREE)
    assert compare(load_problem(FREE), jobs=JOBS, optimum=solution).optimal is solution
    with pytest.raises(SetupqError, match="another problem"):
        compare("paper-4", optimum=solution)


def test_the_package_names_only_what_it_has():
    assert all(hasattr(setupq_train, name) for name in setupq_train.__all__)
    assert not hasattr(setupq_train, "nothing")
