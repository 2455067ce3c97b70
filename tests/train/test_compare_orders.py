"""`compare --orders`: its figures on a history worked out by hand, and its diagnosis of histories with known faults."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from command_support import QUEUE, QUICK, write_problem
from setupq_baselines import Exhaustive
from setupq_env import Orders, load_problem, replay
from setupq_train import compare
from setupq_train.comparison.causes import likely_causes
from setupq_train.comparison.history import replay_all
from setupq_train.comparison.history_findings import history_findings
from setupq_train.output.progress import unwatched
from setupq_train.report.history_timeline import course_of
from setupq_train.report.timeline import SERVING, SETTING_UP

PROBLEM = load_problem({"queue": [QUEUE | {"arrival_rate": 0.25, "setup_time": 0.3}] * 2, "time_unit": "hour"})
# The plant ran a, b, a, and paused for 4 hours before the last changeover. A changeover takes 1 hour and costs 5.
BY_HAND = "kind,arrived,run_time,started,finished,due\na,0,2,0,2,9\nb,1,1,3,4,5\na,1.5,1,9,10,5.5\n"


def history(seed, count=2000, release=None, peak=0.0, speed=1.0):
    """Orders of PROBLEM. They can be held back for a release, or come faster in the first half of each 80 hours."""
    random = np.random.default_rng(seed)
    even = np.sort(random.uniform(0, 2 * count, count))
    arrived = even - even % 80 + np.interp(even % 80, [0, 40 * (1 + peak), 80], [0, 40, 80])
    arrived = arrived if release is None else np.ceil(arrived / release) * release
    unknown = np.full(count, np.nan)
    run_times = random.exponential(1 / speed, count)
    return Orders(
        random.integers(2, size=count), arrived, run_times, unknown, unknown, unknown, (arrived // 80).astype(int)
    )


@pytest.fixture
def by_hand(setupq):
    write_problem("line.json", *({"name": name, "setup_time": 1} for name in "ab"), time_unit="hour")
    Path("orders.csv").write_text(BY_HAND)
    return ["compare", "line.json", *QUICK, "--no-solve", "--orders", "orders.csv"]


@pytest.mark.slow
def test_the_figures_of_a_history_worked_out_by_hand(setupq, by_hand):
    result = setupq(*by_hand, "--json")["replay"]
    keys = ("total_cost", "mean_time_in_system", "changeovers", "late_share")
    figures = {name: [policy[key] for key in keys] for name, policy in result["policies"].items()}
    assert figures["recorded"] == pytest.approx([13.5 + 10, 13.5 / 3, 2, 1 / 3])
    assert figures["sequence"] == figures["fifo"] == pytest.approx([9.5 + 10, 9.5 / 3, 2, 1 / 3])
    assert figures["exhaustive"] == pytest.approx([7.5 + 5, 7.5 / 3, 1, 0])
    assert result["baseline"] == "sequence"
    exhaustive = result["policies"]["exhaustive"]
    assert (exhaustive["saving_share"], exhaustive["saving_share_ci"]) == (pytest.approx(7 / 19.5), None)
    assert {"card", "wheel"} <= figures.keys()


@pytest.mark.slow
def test_the_report_leads_with_the_replay_and_names_the_pauses(setupq, by_hand):
    out = setupq(*by_hand, "--out", "out").out
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<h1>On your 3 orders, the card would have saved 35.9% over the sequence that you ran" in page
    assert "Timeline for As recorded: 2 changeovers" in page
    for text in (out, page):
        assert "for 40.0% of the time the machine stood still while orders waited" in text


def test_a_bad_file_of_orders_is_refused_before_any_work(setupq, by_hand):
    Path("orders.csv").write_text(BY_HAND.replace("b,1,1", "c,1,1"))
    assert "'c'" in setupq(*by_hand, "--out", "out", code=2).err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({}, None),
        ({"release": 16}, "released in batches, of about 8"),
        ({"peak": 0.6}, "demand has peaks"),
        ({"speed": 0.75}, "the orders load the machine"),
    ],
)
def test_the_likely_cause_is_the_fault_that_was_put_in(fault, cause):
    for seed in range(10):
        found = likely_causes(PROBLEM, history(seed, **fault))
        assert [cause in words for words in found] == ([True] if cause else [])


@pytest.mark.slow
def test_the_reader_is_told_to_trust_the_replay_only_where_the_forecast_fails():
    for release, words in ((None, "The replay bears that out"), (40, "Trust the replay")):
        comparison = compare(PROBLEM, jobs=100_000, optimum=None, tune=True, orders=history(0, 8000, release))
        answer = history_findings(comparison)
        assert words in answer.details[-1]
        assert comparison.history.baseline == "wheel"  # these orders have no recorded sequence


@pytest.mark.slow
def test_the_interval_over_the_weeks_covers_the_long_run_saving():
    def saving(seed, count):
        orders = history(seed, count)
        orders = replace(orders, started=orders.arrived)  # so the recorded sequence is first come, first served
        return replay_all(PROBLEM, orders, {"rule": Exhaustive(PROBLEM)}, [], unwatched).saving("rule")

    truth = saving(1000, 400_000).value
    values, intervals = np.array([saving(seed, 800) for seed in range(200)]).T
    assert np.mean(abs(values - truth) > intervals) <= 0.03
    assert intervals.mean() < 4 * values.std()


def test_a_timeline_of_real_orders_accounts_for_their_work_and_their_waiting():
    orders = history(0, 200)
    done = replay(PROBLEM, orders, Exhaustive(PROBLEM))
    course = course_of(done, orders, 2, orders.arrived[0], done.finished.max())
    durations = np.diff(course.times)
    spent = np.bincount(course.doing, durations)
    assert spent[SERVING] == pytest.approx(orders.run_times.sum())
    assert spent[SETTING_UP] == pytest.approx(0.3 * done.changeovers)
    assert course.lengths[:-1].sum(axis=1) @ durations == pytest.approx(200 * done.mean_time_in_system)
