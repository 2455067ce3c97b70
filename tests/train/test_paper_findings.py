"""What docs/paper.md says about the paper, where `setupq reproduce` does not show it."""

import numpy as np
import pytest

from setupq_baselines import CMu, PaperHeuristic, solve
from setupq_env import SWITCH, evaluate
from setupq_train.paper.printed import figure_problem, printed
from setupq_train.paper.readings import RoundTripHeuristic


def test_the_round_trip_threshold_is_equation_4_11():
    # Example 52, from queue 1 to 3: √(0.5 · (500 + 1) · 1.5 / 1) = 19.4, where eq. 4.14 gives √0.75.
    assert RoundTripHeuristic("paper-52").idle_thresholds[0, 2] == 19
    assert PaperHeuristic("paper-52").idle_thresholds[0, 2] == 1
    assert np.array_equal(RoundTripHeuristic("paper-7").figures, PaperHeuristic("paper-7").figures)


@pytest.mark.parametrize(
    ("example", "fitting", "other"),
    [
        (50, RoundTripHeuristic, PaperHeuristic),
        (52, RoundTripHeuristic, PaperHeuristic),
        (81, PaperHeuristic, RoundTripHeuristic),
        (82, PaperHeuristic, RoundTripHeuristic),
    ],
)
def test_the_four_queue_tables_use_two_idle_thresholds(example, fitting, other):
    name, value = f"paper-{example}", printed(example, "heuristic")
    near, far = (evaluate(name, rule(name), jobs=500_000) for rule in (fitting, other))
    assert abs(near.cost - value.cost) < value.error + near.ci
    assert abs(far.cost - value.cost) > 2 * (value.error + far.ci)


def test_the_optimal_threshold_of_section_3_is_not_monotone():
    queues = [
        {"arrival_rate": 0.2, "service_rate": 0.6, "holding_cost": holding, "setup_cost": setup}
        for holding, setup in ((3, 40), (1, 20))
    ]
    solution = solve({"preemptive": True, "queue": queues}, 1e-5)
    actions, _ = solution.policy.predict(np.array([[x1, x2, 0, 1] for x2 in range(6) for x1 in range(8)]))
    assert list((actions.reshape(6, 8) == SWITCH).argmax(axis=1)) == [1, 4, 4, 3, 3, 3]
    assert solution.cost == pytest.approx(7.2219, abs=2e-4)


def test_the_figure_costs_the_same_in_the_order_of_its_text():
    queues = [{"arrival_rate": 0.2, "service_rate": 0.6, "holding_cost": cost, "setup_cost": 64} for cost in (1, 2)]
    as_written = solve({"preemptive": True, "queue": queues})
    assert as_written.cost == pytest.approx(solve(figure_problem(64)).cost, rel=1e-3)


def test_only_non_preemptive_cmu_stays_within_the_printed_figure():
    preemptive = figure_problem(256)
    other = preemptive.to_dict() | {"preemptive": False}
    high, low = (evaluate(problem, CMu(problem), jobs=200_000) for problem in (preemptive, other))
    assert low.cost + low.ci < 50 < high.cost - high.ci
