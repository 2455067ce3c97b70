"""Tables of real orders."""

from pathlib import Path

import numpy as np
import pytest

from setupq_env.errors import ProblemError
from setupq_env.files import order_table, tables
from setupq_env.files.order_table import load_orders

SAMPLES = Path(__file__).parents[1] / "samples"
PROBLEM = SAMPLES / "problem-v2.toml"  # brackets and panels, in hours
HEADER = "kind,arrived,run_time,started,finished\n"


def test_the_sample_of_version_1(caplog):
    orders = load_orders(SAMPLES / "orders-v1.csv", PROBLEM)
    assert len(orders) == 3
    assert orders.kinds.tolist() == [0, 1, 0]
    assert orders.arrived.tolist() == [0, 0, 2.5]
    assert orders.run_times.tolist() == [0.25, 0.5, 0.375]
    assert orders.started.tolist() == [0, 0.75, 2.75]
    assert orders.finished.tolist() == [0.25, 1.25, 3.125]
    np.testing.assert_equal(orders.due, [16, np.nan, 18.5])
    assert orders.weeks.tolist() == [1, 1, 2]
    assert "orders-v1" not in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "kind,arrived,run_time\nbrackets,3,0.25\npanels,1.5,0.5\nbrackets,1.5,1\n",
        "March\n\nRun time;Kind;Arrived;Customer\n0,25;Brackets;3;Ann\n0,5;PANELS;1,5\n# late\n1;brackets;1,5\n",
        "kind,arrived (h),run_time (min),due\nbrackets,3,15,-\npanels,1.5,30,NaN\nbrackets,1.5,60\n",
        {"Log": [["kind", "arrived", "run_time"], ["brackets", 3, 0.25], ["panels", 1.5, 0.5], ["brackets", 1.5, 1]]},
    ],
    ids=range(4),
)
def test_orders_are_sorted_by_arrival_and_ties_keep_their_order(write, content):
    orders = load_orders(write("orders.xlsx" if isinstance(content, dict) else "orders.csv", content), PROBLEM)
    assert orders.kinds.tolist() == [1, 0, 0]
    assert orders.arrived.tolist() == [1.5, 1.5, 3]
    assert orders.run_times == pytest.approx([0.5, 1, 0.25])
    assert np.isnan([orders.started, orders.finished, orders.due]).all()
    assert orders.weeks is None


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2\n", "no header row"),
        ("kind,arrived\npanels,1\n", "the column run_time is missing"),
        (HEADER, "no order below the header"),
        (HEADER + "panel,0,1\n", "cell A2 is 'panel', which names no single queue .* Did you mean 'panels'"),
        (HEADER + ",0,1\n", r"kind \(cell A2\) is missing"),
        (HEADER + "panels,0,1\npanels,,1\n", r"arrived \(cell B3\) is missing"),
        (HEADER + "panels,0,-1\n", r"run_time \(cell C2\) is not positive"),
        (HEADER + "panels,0,1e999\n", "beyond"),
        (HEADER + "panels,2024-03-01 06:00,1\n", "cell B2 .* not a number"),
        (HEADER + "panels,2,1,1,3\n", r"started \(cell D2\) is before the order arrived"),
        (HEADER + "panels,0,1,2,1\n", r"finished \(cell E2\) is before"),
        ("kind,arrived,run_time\npanels,0,0,5\n", "cell D2 is '5', in a column with no heading"),
        ("kind,arrived,run_time (kg)\npanels,0,1\n", "no known unit of time"),
        ("kind,arrived,format_version\npanels,0,2\n", "Upgrade setupq"),
    ],
    ids=lambda value: ascii(value[-20:]),
)
def test_faulty_orders(write, content, words):
    with pytest.raises(ProblemError, match=f"orders.csv: .*{words}"):
        load_orders(write("orders.csv", content), PROBLEM)


def test_the_decimal_mark_holds_for_the_whole_file(write, monkeypatch):
    monkeypatch.setattr(order_table, "_CHUNK_ROWS", 1)
    orders = load_orders(write("orders.csv", "kind;arrived;run_time\npanels;0;0,5\npanels;1.200;1\n"), PROBLEM)
    assert orders.arrived.tolist() == [0, 1200]


def test_run_times_in_another_unit_draw_a_warning(write, caplog):
    load_orders(write("orders.csv", HEADER + "panels,0,30\n"), PROBLEM)
    assert "the run times are 60 times the problem's" in caplog.text


def test_too_many_rows_are_refused_before_any_is_read(write, monkeypatch):
    monkeypatch.setattr(tables, "MAX_LONG_ROWS", 1000)
    with pytest.raises(ProblemError, match="over 1,000 rows"):
        load_orders(write("orders.csv", HEADER + "unknown,0,1\n" * 2000), PROBLEM)
