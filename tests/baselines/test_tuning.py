"""The tuner, against the solver's optima, closed forms, and problems of every awkward kind."""

from pathlib import Path

import numpy as np
import pytest

from setupq_baselines import (
    PaperHeuristic,
    ThresholdRule,
    evaluate_exactly,
    load_rule,
    stored_optimum,
    tune,
    tune_card,
    tune_wheel,
)
from setupq_baselines.rules.tuning import table_tuner
from setupq_baselines.rules.tuning.coarsening import coarsened
from setupq_baselines.rules.tuning.trials import Trials
from setupq_env import SetupqError, evaluate, load_problem, random_problem
from setupq_env.kernels import Threads
from test_rule_card import check_card

CASES = Path(__file__).parents[2] / "benchmarks" / "cases"
QUICK = 0.02


def problem_of(arrivals, holding, rest=None, **each):
    queues = [
        {"arrival_rate": rate, "service_rate": 1, "holding_cost": cost, **each}
        for rate, cost in zip(arrivals, holding, strict=True)
    ]
    return load_problem({"queue": queues, **(rest or {})})


INTERRUPTED = problem_of([0.4, 0.4], [20, 1], setup_cost=0, setup_time=2)


@pytest.mark.slow
def test_a_tuned_rule_is_near_the_optimum_and_its_card_and_file_are_the_rule(tmp_path):
    rule, optimum = tune("paper-39", effort=0.3), stored_optimum("paper-39").cost
    exact = evaluate_exactly("paper-39", rule).cost
    assert optimum < exact < 1.015 * optimum  # the heuristic is 5% above
    assert rule.evaluation.cost == pytest.approx(exact, abs=1.5 * rule.evaluation.ci)
    assert len(check_card(rule, longest=30)) == 4
    rule.save(tmp_path / "rule.csv")
    saved = load_rule(tmp_path / "rule.csv", "paper-39")
    assert evaluate("paper-39", saved, jobs=200_000) == evaluate("paper-39", rule, jobs=200_000)


@pytest.mark.slow
def test_long_cycles_beside_an_urgent_queue():
    result = tune(CASES / "cheap-queue.csv", effort=0.5).evaluation
    assert result.cost < 1.01 * 14.149 + result.ci  # the optimum; the heuristic is 22% above


@pytest.mark.slow
def test_a_very_cheap_queue_is_not_put_off():
    """Its backlog costs almost nothing within one trial. 107.7 is the optimum."""
    result = tune(random_problem(2, 44, batch=25, changeovers="from-to both"), effort=0.6).evaluation
    assert result.cost < 1.03 * 107.7 + result.ci


@pytest.mark.slow
def test_a_cheap_detour_is_taken():
    costs = [[0, 1, 100], [1, 0, 1], [100, 1, 0]]
    rule = tune(problem_of([0.3, 0.1, 0.3], [1, 1.2, 1], {"setup_costs": costs}), effort=0.2)
    assert rule.evaluation.cost < 1.03 * 3.530  # the optimum, which is 5.701 with no switch to an empty queue


@pytest.mark.slow
def test_a_hop_on_the_way_is_made_only_if_it_has_jobs():
    rule = tune(random_problem(3, 37, batch=3, changeovers="from-to costs"), effort=0.3)
    assert (
        rule.evaluation.cost < 1.025 * 83.49
    )  # the optimum; a rule that always takes the hop, or never, costs over 87
    assert "Needs" in rule.card().headings


@pytest.mark.slow
def test_a_threshold_of_one_job_is_raised_where_that_pays():
    rule = tune(random_problem(3, 8, batch=3, changeovers="from-to times"), effort=0.3)
    cost = evaluate_exactly(rule.problem, rule).cost
    assert cost < 1.022 * 18.351  # the optimum; without the polishing, the rule costs 2.8% more than that


@pytest.mark.slow
def test_a_quick_detour_is_taken():
    times = [[0, 0.1, 9], [0.1, 0, 0.1], [9, 0.1, 0]]
    rule = tune(problem_of([0.3, 0, 0.3], [1, 1, 1], {"setup_times": times}, setup_cost=0), effort=0.1)
    assert rule.evaluation.cost < 2.2  # 1.5 with no set-ups at all, and about 14 by the direct ways


def test_an_urgent_queue_is_set_up_in_advance():
    rule = tune(problem_of([0.05, 0.05], [100, 1], setup_cost=0, setup_time=0.5), effort=0.1)
    assert rule.numbers.empty[1, 0] == 0


def test_free_setups_give_cobhams_cost():
    rule = tune(problem_of([0.2, 0.2, 0.2], [1, 9, 3], setup_cost=0), effort=QUICK)
    waits = 0.6 / np.array([1 * 0.8, 0.8 * 0.6, 0.6 * 0.4])
    assert rule.evaluation.cost == pytest.approx(0.2 * np.dot([9, 3, 1], waits + 1), abs=rule.evaluation.ci)


def test_one_queue_costs_what_an_mm1_queue_does():
    rule = tune(problem_of([0.5], [2], setup_cost=3, setup_time=1), effort=QUICK)
    assert rule.evaluation.cost == pytest.approx(2, abs=rule.evaluation.ci)
    assert rule.card().tables == ()


@pytest.mark.slow
def test_batches_of_thousands_come_out_at_the_economic_size():
    """As a fluid, leaving at B jobs costs Kλ/B + B/(2(1−ρ)) here, where λ and ρ are one queue's."""
    rule = tune(problem_of([0.1, 0.1], [1, 1], setup_cost=2e7), effort=0.2)
    result = evaluate(rule.problem, rule, jobs=10_000_000)
    assert result.cost == pytest.approx(np.sqrt(2 * 2e7 * 0.1 / 0.9), abs=result.ci, rel=0.01)
    assert rule.numbers.empty.min() == pytest.approx(np.sqrt(2 * 2e7 * 0.1 * 0.9), rel=0.1)


@pytest.mark.parametrize(
    "problem",
    [
        problem_of([0.5, 0, 0], [1, 2, 3], setup_cost=10, setup_time=1),
        problem_of([0.3, 0.3, 1e-7], [1e-9, 2e-9, 1e-6], {"preemptive": True}, setup_cost=1e-8),
        problem_of([0.5, 0.45], [5, 1], setup_cost=1, setup_time=0.5, setup_time_scv=1),
        random_problem(6, 0, load=0.7, batch=3, changeovers="from-to both"),
        random_problem(40, 0, load=0.5, batch=1, changeovers="times"),
    ],
    ids=["no arrivals", "tiny figures", "heavy load", "from-to", "many queues"],
)
@pytest.mark.slow
def test_awkward_problems_get_a_rule_about_as_good_as_the_heuristic_at_once(problem):
    rule = tune(problem, effort=QUICK if problem.n_queues < 5 else QUICK / 2)
    rival = evaluate(problem, PaperHeuristic(problem), jobs=rule.evaluation.jobs)
    assert rule.evaluation.cost < 1.05 * rival.cost + rival.ci + rule.evaluation.ci


@pytest.mark.slow
def test_the_seed_fixes_the_rule_and_the_threads_do_not():
    shares = []
    one, three = (tune("paper-54", effort=0.01, threads=threads, progress=shares.append) for threads in (1, 3))
    assert one.to_csv() == three.to_csv() != tune("paper-54", seed=1, effort=0.01).to_csv()
    assert one.evaluation == three.evaluation
    first = shares[: len(shares) // 2]
    assert first == sorted(first) and 0 < first[0] < 0.1 and first[-1] == 1


@pytest.mark.parametrize(("busy", "stable"), [(1, False), (3, False), (8, True)])
def test_the_check_of_stability_agrees_with_the_share_of_time_lost(busy, stable):
    """An interruption takes 4 and serves (busy + 0.8) / 0.6 jobs, so 0.2 of the time is enough from busy = 4 on."""
    with Threads(1) as pool:
        trials = Trials(INTERRUPTED, 2, np.random.default_rng(0), pool, lambda jobs: None)
        assert trials.drains(ThresholdRule(INTERRUPTED, busy=[[0, np.inf], [busy, 0]]).numbers, 20_000) == stable


@pytest.mark.parametrize("busy", [2, 0.01])
def test_a_search_that_ends_on_an_unstable_rule_is_mended(monkeypatch, busy):
    def reckless(*arguments, search=table_tuner._search):
        candidate = search(*arguments)
        candidate.parameters[0] = np.log1p(busy)
        return candidate._replace(interrupts=True)

    monkeypatch.setattr(table_tuner, "_search", reckless)
    rule = tune(INTERRUPTED, effort=QUICK)
    assert rule.numbers.busy[1, 0] > 4
    assert evaluate(INTERRUPTED, rule, jobs=2_000_000).status == "ok"


def test_a_coarse_problem_keeps_the_breakdowns_and_so_the_loads():
    """The machine is down a fifth as long as it runs."""
    problem = problem_of([0.1, 0.3], [1, 1], {"mean_time_between_failures": 10, "mean_repair_time": 2}, setup_cost=2e7)
    coarse = coarsened(problem, np.array([40.0, 70.0]))
    assert coarse.loads == pytest.approx([0.12, 0.36])
    assert coarse.service_rates == pytest.approx(1 / np.array([48, 84]))


@pytest.mark.parametrize("tuner", [tune, tune_wheel, tune_card])
@pytest.mark.parametrize("arguments", [{"effort": 0}, {"effort": "high"}, {"seed": -1}, {"threads": 0}])
def test_bad_arguments_are_refused(tuner, arguments):
    with pytest.raises(SetupqError, match=next(iter(arguments))):
        tuner("paper-1", **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "batch"), [(27, 2), (35, 8)])
def test_a_table_whose_detours_go_round_in_circles_is_mended_and_not_given_up(seed, batch):
    kind = {27: "from-to costs", 35: "from-to both"}[seed]
    problem = random_problem(7, seed, batch=batch, load=0.8, changeovers=kind)
    rule = tune(problem, effort=0.01, threads=1)
    own, rival = (evaluate(problem, each, 100_000) for each in (rule, PaperHeuristic(problem)))
    assert own.cost < rival.cost  # with only its thresholds raised, it costs over 25% more than the heuristic
