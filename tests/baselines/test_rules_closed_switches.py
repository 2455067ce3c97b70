"""Every rule on tables that forbid some changeovers, by never or by a huge figure."""

import numpy as np
import pytest

from setupq_baselines import RULES, Exhaustive, PaperHeuristic, ThresholdRule, tune, tune_card, tune_wheel
from setupq_env import SWITCH, Problem, evaluate, load_problem

ROWS = [3, 0, 5, 1, 4, 2]  # the place of each row's queue along the ring or line


def with_table(queues, key, table):
    """A Problem holds never as infinity."""
    return Problem(queues=[{"name": f"kind {k}", **queue} for k, queue in enumerate(queues)], **{key: table})


def paints(figure):
    queues = [{"arrival_rate": 0.2, "service_rate": 1, "holding_cost": cost, "setup_cost": 5} for cost in (3, 2, 1)]
    return with_table(queues, "setup_times", [[0, 0.5, 0.5], [1, 0, 0.5], [figure, 1, 0]])


def network(shape, timed, load=0.7, closed=np.inf):
    """Only neighbours can be switched between. The rows are in another order, and the dear queues are far apart."""
    steps = {"ring": (1, 1 - len(ROWS)), "line": (1, -1)}[shape]
    figure = 0.5 if timed else 4
    table = [[0 if to == at else figure if to - at in steps else closed for to in ROWS] for at in ROWS]
    queues = [
        {"arrival_rate": load / len(ROWS), "service_rate": 1, "holding_cost": cost}
        | ({"setup_cost": 1} if timed else {})
        for cost in (1, 8, 6, 3, 2, 1.5)
    ]
    return with_table(queues, "setup_times" if timed else "setup_costs", table)


NETWORKS = [(shape, timed) for shape in ("ring", "line") for timed in (True, False)]


def check_keeps_to_open_switches(policy):
    """Random states, with the policy's memory carried from each to the next."""
    n = policy.problem.n_queues
    random = np.random.default_rng(0)
    state = None
    for _ in range(5):
        positions = random.integers(n, size=200)
        lengths = random.integers(0, 30, (200, n)) * (random.random((200, n)) < 0.4)
        actions, state = policy.predict(np.hstack([lengths, np.eye(n)[positions]]), state, ages=lengths * 5.0)
        switching = actions >= SWITCH
        assert switching.any()
        assert not policy.problem.changeovers.never[positions[switching], actions[switching] - SWITCH].any()


def check_serves_every_queue(policy, longest):
    result = evaluate(policy.problem, policy, jobs=150_000)
    assert result.status == "ok"
    assert max(result.queue_lengths) < longest
    return result


@pytest.mark.parametrize("rule", RULES.values())
def test_the_figure_that_closes_a_switch_changes_nothing(rule):
    costs = {evaluate(paints(figure), rule(paints(figure)), jobs=100_000).cost for figure in (9999, 1e8, np.inf)}
    assert len(costs) == 1 and costs.pop() < 20


def test_the_heuristic_costs_no_more_than_with_a_figure_of_10():
    assert evaluate(paints(9999), PaperHeuristic(paints(9999)), jobs=200_000).cost < 10.3


@pytest.mark.parametrize(("shape", "timed"), NETWORKS)
@pytest.mark.parametrize("rule", RULES.values())
def test_each_rule_goes_round_and_starves_no_queue(rule, shape, timed):
    policy = rule(network(shape, timed))
    check_keeps_to_open_switches(policy)
    check_serves_every_queue(policy, longest=40)


def test_polling_a_ring_in_any_order_of_rows_is_polling_it_in_its_own_order():
    ring = network("ring", timed=True)
    in_order = [ring.to_dict()["queue"][ROWS.index(place)] | {"setup_time": 0.5} for place in range(len(ROWS))]
    plain = load_problem({"queue": in_order})
    results = [evaluate(each, Exhaustive(each, skip_empty=False), jobs=400_000) for each in (ring, plain)]
    assert results[0].cost == pytest.approx(results[1].cost, abs=results[0].ci + results[1].ci)


def test_a_threshold_rule_goes_round_whatever_its_numbers_say():
    via = (np.arange(6)[:, None] + [[2], [1], [3], [4], [5], [2]]) % 6
    for rule in ({}, {"via": via}, {"via": via, "via_jobs": 3}):
        check_keeps_to_open_switches(ThresholdRule(network("line", timed=True), busy=9, **rule))


@pytest.mark.slow
@pytest.mark.parametrize("tuner", [tune, tune_card])
def test_the_tuned_rule_is_near_the_optimum_whatever_the_figure(tuner):
    rules = [tuner(paints(figure), effort=0.05) for figure in (9999, np.inf)]
    assert rules[0].to_csv() == rules[1].to_csv()
    assert rules[0].evaluation.cost < 1.03 * 6.7447 + rules[0].evaluation.ci


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "timed"), [("ring", True), ("line", False)])
@pytest.mark.parametrize("tuner", [tune, tune_wheel, tune_card])
def test_the_tuned_rule_goes_round(tuner, shape, timed):
    rule = tuner(network(shape, timed), effort=0.005)
    check_keeps_to_open_switches(rule)
    check_serves_every_queue(rule, longest=40)
