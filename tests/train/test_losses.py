"""“Where it loses”: a mistake that is planted in the optimal policy is found, named and marked."""

import numpy as np
import pytest

from command_support import QUEUE
from setupq_baselines import Losses, ThresholdRule, solve
from setupq_env import IDLE, SWITCH, load_problem
from setupq_train import compare
from setupq_train.report.losses import slice_through
from setupq_train.report.slices import Slice, decisions, loss_marks

# With free set-ups and preemption, it is optimal to break off for the dear queue as soon as it has a job.
PROBLEM = load_problem(
    {
        "preemptive": True,
        "queue": [
            QUEUE | {"name": name, "holding_cost": cost, "setup_cost": 0} for name, cost in (("dear", 5), ("cheap", 1))
        ],
    }
)
NEVER = np.inf


@pytest.fixture(scope="module")
def comparison():
    own = {
        "late": ThresholdRule(PROBLEM, busy=[[NEVER, NEVER], [3, NEVER]], empty=1),
        "patient": ThresholdRule(PROBLEM, busy=[[NEVER, NEVER], [1, NEVER]], empty=[1, 4]),
    }
    return compare(PROBLEM, own, jobs=100_000, optimum=solve(PROBLEM, 1e-5))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("late", "leaves cheap too late, when it should break off for dear"),
        ("patient", "waits too long at dear, when it should change over to cheap"),
    ],
)
def test_a_planted_mistake_is_named_as_the_whole_gap(comparison, name, words):
    (mistake,) = comparison.to_dict()["policies"][name]["mistakes"]
    assert mistake["words"] == words
    assert mistake["share"] > 0.97


def test_the_circles_lie_where_the_map_differs_from_the_optimal_one(comparison):
    view = Slice(here=1, there=0, held=np.zeros(2, int), across=range(12), up=range(8))
    kinds = decisions(PROBLEM, comparison.policies["late"], view)
    across, up, shares = loss_marks(comparison.regrets["late"].losses, view, kinds).T
    assert set(up) == {1, 2}
    assert across.min() == 1
    assert shares.sum() > 0.9


@pytest.mark.usefixtures("no_plots")
def test_the_report_says_where_each_leading_policy_loses(comparison, tmp_path):
    page = comparison.write_report(tmp_path).read_text(encoding="utf-8")
    section = page[page.index('id="losses"') : page.index('id="maps"')]
    assert "It leaves cheap too late" in section
    assert "It makes no mistake that matters." in section  # the heuristic, which is cμ here
    assert "Gated" not in section


def test_a_close_up_varies_the_queue_that_was_chosen_and_the_one_that_was_best():
    rows = ([[0, 2, 1, 5]] * 2, [0, 0], [SWITCH + 1, IDLE], [SWITCH + 2, SWITCH + 2], [0.6, 0.4])
    losses = Losses(*map(np.array, rows))
    assert [(view.there, view.level) for view in (slice_through(losses, 0), slice_through(losses, 1))] == [
        (1, 2),
        (2, 3),
    ]
