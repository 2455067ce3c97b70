"""The wheel's and the card's tuners, against optima, closed forms, brute force and other jobs."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

from setupq_baselines import Exhaustive, PaperHeuristic, evaluate_exactly, stored_optimum, tune_card, tune_wheel
from setupq_baselines.rules.families import families, groupings
from setupq_baselines.rules.tuning.wheel_order import short_tours, tour_length
from setupq_env import evaluate, load_problem, random_problem
from setupq_env.model.problem import reordered
from test_card_words import check_words
from test_tuning import problem_of

CAR_SEATS = load_problem(Path(__file__).parents[2] / "examples" / "car-seats.toml")
QUICK = 0.01


def with_each(problem, key, values):
    queues = [queue.model_copy(update={key: value}) for queue, value in zip(problem.queues, values, strict=True)]
    return problem.model_copy(update={"queues": tuple(queues)})


def rare_colour(*promised_times):
    """Without a promise, the rare third colour waits for hundreds of hours."""
    figures = {"service_rate": 5, "holding_cost": 0.5, "setup_time": 0.5, "service": "deterministic"}
    queues = [
        figures | {"arrival_rate": rate, "setup_cost": cost} for rate, cost in ((1.5, 120), (1, 120), (0.0125, 150))
    ]
    return with_each(load_problem({"queue": queues}), "promised_time", promised_times)


@pytest.mark.parametrize("seed", range(5))
def test_the_wheels_order_is_the_shortest_tour(seed):
    lengths = np.random.default_rng(seed).random((7, 7)) * (1 - np.eye(7))
    shortest = min(tour_length(lengths, np.array([0, *rest])) for rest in permutations(range(1, 7)))
    assert tour_length(lengths, short_tours(lengths)[0]) == pytest.approx(shortest)


def test_families_come_from_the_family_column_or_else_from_the_table():
    assert families(CAR_SEATS).tolist() == [0, 1, 2, 0, 1, 2, 0, 1]
    named = with_each(CAR_SEATS, "family", ["a", "a", None, "b", "b", "b", None, "a"])
    assert families(named).tolist() == [0, 0, 2, 3, 3, 3, 6, 0]
    assert not families(load_problem("paper-54")).any()


def test_groups_within_groups_give_a_grouping_for_each_level():
    kinds = np.arange(8)
    costs = np.select([kinds[:, None] // size == kinds // size for size in (1, 2, 4)], [0, 1, 3], 20)
    problem = problem_of([0.1] * 8, [1] * 8, {"setup_costs": costs.tolist()})
    assert [each.tolist() for each in groupings(problem)] == [[0, 0, 0, 0, 4, 4, 4, 4], [0, 0, 2, 2, 4, 4, 6, 6]]


@pytest.mark.slow
def test_the_wheels_cost_does_not_depend_on_the_order_of_the_rows():
    by_family = reordered(CAR_SEATS, np.argsort(families(CAR_SEATS)))
    renamed = with_each(reordered(CAR_SEATS, np.arange(8)[::-1]), "name", "abcdefgh")
    mixed, *others = (tune_wheel(each, effort=0.03) for each in (CAR_SEATS, by_family, renamed))
    assert mixed.is_wheel and mixed.card() == others[0].card()
    for other in others:
        assert other.evaluation.cost == pytest.approx(
            mixed.evaluation.cost, abs=other.evaluation.ci + mixed.evaluation.ci
        )
    best_plain_cycle = evaluate(by_family, Exhaustive(by_family), jobs=500_000)
    assert mixed.evaluation.cost < best_plain_cycle.cost + best_plain_cycle.ci + mixed.evaluation.ci


@pytest.mark.slow
def test_a_card_is_near_the_optimum_and_its_words_are_the_rule():
    card = tune_card("paper-39", effort=0.3)
    exact = evaluate_exactly("paper-39", card).cost
    assert 1 < exact / stored_optimum("paper-39").cost < 1.025  # the heuristic is 5% above
    assert card.evaluation.cost == pytest.approx(exact, abs=1.5 * card.evaluation.ci)
    assert card.keeps_promises is None
    check_words(card, longest=30)


@pytest.mark.slow
def test_a_card_uses_the_problems_families_and_is_near_the_full_table():
    names = ["rail", "recliner", "pan", "rail", "recliner", "pan", "rail", "recliner"]
    card = tune_card(with_each(CAR_SEATS, "family", names), effort=0.05)
    assert card.evaluation.cost < 1.025 * 105.2 + card.evaluation.ci  # the full table; a wheel costs 112
    assert all(row[0].startswith(row[1]) for row in card.card().tables[0].rows)
    check_words(card)


@pytest.mark.slow
@pytest.mark.parametrize("tuner", [tune_wheel, tune_card])
def test_a_kind_that_is_cheap_to_enter_but_dear_to_leave_waits_for_a_large_batch(tuner):
    """The two changeovers cost 0.17 and 28,000. The optimum is about 33."""
    result = tuner(random_problem(2, 5061, batch=10, changeovers="from-to costs"), effort=0.1).evaluation
    assert result.cost < 1.15 * 33 + result.ci


def test_free_setups_give_cobhams_cost():
    card = tune_card(problem_of([0.2, 0.2, 0.2], [1, 9, 3], setup_cost=0), effort=0.02)
    waits = 0.6 / np.array([1 * 0.8, 0.8 * 0.6, 0.6 * 0.4])
    assert card.evaluation.cost == pytest.approx(0.2 * np.dot([9, 3, 1], waits + 1), abs=card.evaluation.ci)


def test_columns_that_save_nothing_are_dropped():
    """With two like queues, nothing can beat a least batch for each."""
    assert tune_card(problem_of([0.3, 0.3], [1, 1], setup_cost=50), effort=0.02).is_wheel


@pytest.mark.slow
def test_a_wheel_passes_through_a_kind_where_that_is_quicker():
    times = [[0, 0.1, 9], [9, 0, 0.1], [0.1, 9, 0]]
    wheel = tune_wheel(problem_of([0.3, 0, 0.3], [1, 1, 1], {"setup_times": times}, setup_cost=0), effort=0.1)
    assert wheel.evaluation.cost < 2.2  # 1.5 with no set-ups at all


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        problem_of([0.5], [2], setup_cost=3, setup_time=1, promised_time=100),
        problem_of([0.5, 0, 0], [1, 2, 3], setup_cost=10, setup_time=1, promised_time=50),
        problem_of([0.3, 0.3, 1e-7], [1e-9, 2e-9, 1e-6], {"preemptive": True}, setup_cost=1e-8),
        problem_of([0.3, 0.3], [3, 1], {"mean_time_between_failures": 20, "mean_repair_time": 5}, setup_cost=50),
        random_problem(6, 0, load=0.7, batch=3, changeovers="from-to both"),
    ],
    ids=["one queue", "no arrivals", "tiny figures", "breakdowns", "from-to"],
)
def test_awkward_problems_get_a_card_about_as_good_as_the_heuristic_at_once(problem):
    card = tune_card(problem, effort=QUICK)
    rival = evaluate(problem, PaperHeuristic(problem), jobs=card.evaluation.jobs)
    assert card.evaluation.cost < 1.05 * rival.cost + rival.ci + card.evaluation.ci


@pytest.mark.slow
def test_the_seed_fixes_the_card_and_the_threads_do_not():
    shares = []
    one, three = (tune_card("paper-25", effort=QUICK, threads=threads, progress=shares.append) for threads in (1, 3))
    assert one.to_csv() == three.to_csv()
    first = shares[: len(shares) // 2]
    assert first == sorted(first) and 0 < first[0] < 0.1 and first[-1] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("promised_times", "most_extra"), [((24, 24, 24), 0.08), ((None, None, 2), 0.17)])
def test_a_card_keeps_its_promises_on_other_jobs_and_says_what_that_costs(promised_times, most_extra):
    """Two hours is less than a run of white takes, so that promise needs a break-off."""
    problem = rare_colour(*promised_times)
    card = tune_card(problem, effort=0.06)
    own, cheapest = (evaluate(problem, each, 1_000_000, seed=7, lead_times=True) for each in (card, card.cheapest))
    assert card.keeps_promises and not card.cheapest.keeps_promises
    assert cheapest.late_shares[2] > 0.1
    assert all(
        share is None or share < 0.05 + ci for share, ci in zip(own.late_shares, own.late_shares_ci, strict=True)
    )
    extra, ci = own.difference(cheapest)
    assert card.cost_of_promises[0] == pytest.approx(extra, abs=ci + card.cost_of_promises[1])
    assert 0 < extra < most_extra * cheapest.cost
    check_words(card, longest=40)


@pytest.mark.slow
@pytest.mark.parametrize(("promised_time", "kept", "extra"), [(1000, True, (0, 0)), (0.1, False, None)])
def test_a_promise_that_is_free_or_cannot_be_kept_leaves_the_cheapest_card(promised_time, kept, extra):
    """A job takes 0.2 to run."""
    card = tune_card(rare_colour(promised_time, None, None), effort=QUICK)
    assert (card.keeps_promises, card.cost_of_promises, card.cheapest) == (kept, extra, None)
    assert card.to_csv() == tune_card(rare_colour(None, None, None), effort=QUICK).to_csv()
