"""Small logs in the forms that plants export. Each expected time is worked out by hand."""

import csv
import re
import shlex
from datetime import datetime, timedelta

import numpy as np
import pytest
from openpyxl import Workbook, load_workbook
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from setupq_env import SetupqError, load_orders, load_problem
from setupq_train import cli, fit
from setupq_train.fitting.hours import parse_hours, suggest_hours
from setupq_train.fitting.stamps import HOUR, WEEK

FRIDAY = datetime(2024, 3, 15)
RUNS = [("red", 8, 9, 10.5), ("blue", 9, 13, 14), ("red", 20, 23, 25.25)]  # kind, arrived, started, finished
EXPECTED = [["red", 0, 1.5, 1, 2.5], ["blue", 1, 1, 5, 6], ["red", 12, 2.25, 15, 17.25]]
PLAIN = ["kind", "arrived", "started", "finished"]


def at(hours):
    return FRIDAY + timedelta(hours=hours)


def rows_of(show=str, runs=RUNS):
    return [[kind, *(show(at(hours)) for hours in times)] for kind, *times in runs]


@pytest.fixture
def run(tmp_path):
    """Fits rows. In a row, a float is a time in hours from the start of a Friday."""

    def run(rows, name="log.csv", **arguments):
        rows = [[at(value) if isinstance(value, float) else value for value in row] for row in rows]
        if name.endswith(".csv"):
            with (tmp_path / name).open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        else:
            book = Workbook()
            if "1904" in name:
                book.epoch = CALENDAR_MAC_1904
            for row in rows:
                book.active.append(row)
            book.save(tmp_path / name)
        return fit(tmp_path / name, tmp_path / "out", **arguments)

    return run


def orders_of(result):
    """Each order's kind, arrival, run time, start and finish."""
    orders = load_orders(result.orders_file, result.problem_file)
    times = np.transpose([orders.arrived, orders.run_times, orders.started, orders.finished]).round(4).tolist()
    return [[result.problem.names[kind], *row] for kind, row in zip(orders.kinds, times, strict=True)]


def has_note(result, words):
    return any(re.search(words, note) for note in result.notes)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M:%S.000",
        "%d.%m.%Y %H:%M",
        "%d.%m.%Y %H.%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%a %d/%m/%y, %H:%M",
        "%d-%b-%y %H:%M",
        "%B %d, %Y %I:%M%p",
        "%H:%M %d %b %Y",
        "%Y%m%d %H:%M",
        "%Y%m%d%H%M%S",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_stamps_as_text(run, pattern):
    assert orders_of(run([PLAIN, *rows_of(lambda time: time.strftime(pattern))])) == EXPECTED


@pytest.mark.parametrize(
    "show",
    [
        lambda time: f"{(time - datetime(1899, 12, 30)) / timedelta(days=1):.8f}",
        lambda time: int((time - datetime(1970, 1, 1)).total_seconds()),
    ],
    ids=["spreadsheet days", "Unix time"],
)
def test_stamps_as_numbers(run, show):
    assert orders_of(run([PLAIN, *rows_of(show)])) == EXPECTED


def test_stamps_in_two_time_zones(run):
    rows = [[kind, f"{at(a - 1)}Z", f"{at(s)}+01:00", f"{at(f)} +0100"] for kind, a, s, f in RUNS]
    assert orders_of(run([PLAIN, *rows], hours="Fri 08:00-02:00")) == EXPECTED


@pytest.mark.parametrize("name", ["log.xlsx", "1904.xlsx"])
def test_a_workbooks_own_dates(run, name):
    assert orders_of(run([PLAIN, *rows_of(lambda time: time)], name, hours="Fri-Sat")) == EXPECTED


@pytest.mark.parametrize("name", ["log.csv", "log.xlsx"])
@pytest.mark.parametrize(
    ("header", "cells"),
    [
        (["Date", "Start Time", "End Time"], lambda start, end: [start.date(), start.time(), end.time()]),
        (["Start", "End"], lambda start, end: [start, end.time()]),
        (
            ["START_DATE", "START_TIME", "END_TIME", "END_DATE"],
            lambda start, end: [start.date(), start.time(), end.time(), end.date()],
        ),
    ],
    ids=range(3),
)
def test_a_date_and_a_time_in_two_cells_with_a_run_past_midnight(run, name, header, cells):
    rows = [[kind, at(arrived), *cells(at(started), at(finished))] for kind, arrived, started, finished in RUNS]
    assert orders_of(run([["Product", "Released", *header], *rows], name)) == EXPECTED


def test_day_and_month_in_doubt(run):
    rows = [PLAIN, *rows_of(lambda time: (time - timedelta(days=14)).strftime("%d/%m/%Y %H:%M"))]
    with pytest.raises(SetupqError, match="--dates day-first if it is 01 March 2024, or --dates month-first"):
        run(rows)
    assert orders_of(run(rows, dates="day-first")) == EXPECTED
    with pytest.raises(SetupqError, match="do not all have the day and the month in the same order"):
        run([*rows, ["red", "", "13/03/2024 08:00", "03/13/2024 09:00"]])


def test_usual_headings_among_others(run):
    header = ["Part No.", "Order Date", "Actual Start", "ActualFinish", "Planned start", "Part Desc", "Qty Completed"]
    rows = [[*row, at(0), f"{row[0]} paint", 45000] for row in rows_of()]
    result = run([["Export of line 4"], [], header, *reversed(rows)])
    assert orders_of(result) == EXPECTED
    assert result.columns == dict(zip(PLAIN, header, strict=False))


@pytest.mark.parametrize(
    ("header", "extra", "flags"),
    [
        (["Colour", *PLAIN[1:]], [], ["--column kind=Colour"]),
        ([*PLAIN, "Material"], ["steel"], ["--column kind=kind"]),
        (["kind", "Created", *PLAIN[2:], "Released"], [at(0)], ["--column arrived=Created", "--column arrived=none"]),
        (["kind", "arrived", "Von", "Bis"], [], ["--column started=Von", "--column finished=Bis"]),
    ],
    ids=range(4),
)
def test_a_column_in_doubt_is_asked_about(run, header, extra, flags):
    rows = [header, *([*row, *extra] for row in rows_of())]
    with pytest.raises(SetupqError, match="Its columns are") as error:
        run(rows)
    assert all(flag in str(error.value) for flag in flags)
    answers = re.findall(r"such as --column (\w+)=(\w+)", str(error.value))
    assert orders_of(run(rows, columns=dict(answers))) == EXPECTED


SHOP = [
    ["Case ID", "Resource", "Part Desc.", "Report Type", "Start", "Complete"],
    ["1", "Saw", "red", "D", 1.0, 2.0],
    ["1", "Saw", "red", "D", 3.0, 4.0],
    ["2", "Saw", "blue", "D", 4.0, 5.0],
    ["1", "Lathe 4", "red", "D", 6.0, 7.0],
    ["1", "Lathe 4", "", "D", 7.5, 10.0],
    ["", "Lathe 4", "", "B", 8.0, 8.5],
    ["2", "Lathe 4", "blue", "S", 10.0, 10.25],
    ["2", "Lathe 4", "blue", "S", 10.5, 11.0],
    ["2", "Lathe 4", "blue", "D", 11.0, 12.0],
    ["1", "Packing", "red", "D", 11.0, 12.0],
    ["", "Lathe 4", "", "B", 20.0, 21.0],
]


def test_a_job_shop_is_read_with_the_flags_that_the_messages_give(run, tmp_path, capsys):
    with pytest.raises(SetupqError, match="3 machines"):
        run(SHOP)
    arguments = ["fit", str(tmp_path / "log.csv"), "--out", str(tmp_path / "out")]
    for _ in range(2):
        assert cli.run(arguments) == 2
        arguments += shlex.split(re.search(r"such as (.*?)\. If", capsys.readouterr().err)[1])
    assert arguments[4:8] == ["--machine", "Lathe 4", "--activity", "run=D"]
    assert cli.run(arguments) == 0


def test_the_rows_of_an_order_are_put_together(run):
    result = run(SHOP, machine="lathe", activities={"setup": "S", "down": ["B"]})
    assert orders_of(result) == [["red", 0, 3.5, 2, 6], ["blue", 1, 1, 7, 8]]  # they arrive as they leave the saw
    problem = result.problem
    assert (problem.mean_time_between_failures, problem.mean_repair_time) == (4, 0.5)
    assert problem.setup_times[problem.names.index("blue")] == 0.75
    assert 1 / problem.queues[problem.names.index("red")].service_rate == 3
    assert has_note(result, "1 breakdown, with 1.00 hours in all, began while no order was running")


def test_an_order_that_leaves_and_comes_back_is_pointed_out(run):
    result = run([*SHOP, ["1", "Oven", "red", "D", 7.0, 7.5]], machine="lathe", activities={"setup": "S", "down": "B"})
    assert has_note(result, "1 order had work on other machines between the rows on this one")


def test_a_breakdown_as_an_order_starts_belongs_to_that_order(run):
    rows = [["1", "Run", 0.0, 1.0], ["2", "Down", 1.0, 2.0], ["2", "Run", 2.0, 2.5], ["3", "Run", 5.0, 6.0]]
    result = run([["kind", "arrived", "order", "Status", "started", "finished"], *(["red", 0.0, *row] for row in rows)])
    assert [order[2:] for order in orders_of(result)] == [[1, 0, 1], [1.5, 1, 2.5], [1, 5, 6]]


def test_a_column_that_is_empty_in_the_first_rows(run, monkeypatch):
    monkeypatch.setattr("setupq_train.fitting.log._SAMPLE_ROWS", 1)
    rows = rows_of()
    rows[0][1] = ""
    assert [order[1] for order in orders_of(run([PLAIN, *rows]))] == [0, 0, 11]


def test_one_kind_in_two_spellings(run):
    rows = [[kind, 0.0, 2.0 * k, 2.0 * k + 1] for k, kind in enumerate(["Café", "CAFE\u0301", "café"])]
    assert run([PLAIN, *rows]).problem.names == ("Café",)


def test_dropped_rows_are_counted_by_their_reason(run):
    faulty = [
        ["red", "", "soon", 31.0],
        ["red", "", 30.0, ""],
        ["red", "", 30.0, "1900-01-01 00:00"],
        ["red", "", 31.0, 30.0],
        ["red", "", 30.0, 30.0],
        ["", "", 30.0, 31.0],
        ["red", "matt", 29.0, 30.0, 31.0],
        ["red", "", 60.0, 61.0],
        PLAIN,
        rows_of()[0],
    ]
    result = run([PLAIN, *rows_of(), *faulty], hours="Mon-Sat")
    assert orders_of(result) == EXPECTED
    assert list(result.dropped.values()) == [1, 2, 2, 1, 1, 1, 1, 1]
    assert has_note(result, "Dropped 1 row, such as row 8, with a finish before the start")


def test_runs_that_overlap_share_the_time(run):
    result = run([PLAIN, ["red", 0.0, 0.0, 3.0], ["blue", 0.0, 2.0, 4.0], ["red", 9.0, 9.0, 10.0]])
    assert [order[2] for order in orders_of(result)] == [2.5, 1.5, 1]
    assert has_note(result, "1 row, such as row 3, overlapped")


def test_rare_kinds_are_grouped(run):
    kinds = 6 * ["red"] + 5 * ["other"] + ["pink", "mint", "mint"]
    result = run([PLAIN, *([kind, 0.0, 2.0 * k, 2.0 * k + 1] for k, kind in enumerate(kinds))])
    assert result.problem.names == ("red", "other", "other 2")
    assert [figure.cases for figure in result.figures if figure.key == "arrival_rate"] == [6, 5, 3]
    assert has_note(result, "grouped as one kind, 'other 2': 'mint' and 'pink'")


def test_without_arrivals_there_is_no_replay(run, tmp_path):
    rows = [PLAIN, *rows_of()]
    run(rows)
    result = run(rows, columns={"arrived": "none"})
    assert result.orders_file is None
    assert not (tmp_path / "out/orders.csv").exists()  # the first fit's would not match the new problem
    assert result.problem.load == pytest.approx(4.75 / 16.25, rel=1e-5)
    assert has_note(result, "no replay")


def test_a_machine_that_never_pauses(run):
    result = run([PLAIN, ["red", 0.0, 0.0, 1.0], ["blue", 0.0, 1.0, 2.0]])
    assert result.problem.load == pytest.approx(0.99)
    assert has_note(result, "its capacity rather than the demand")


def test_due_dates_with_no_time_mean_the_end_of_the_day(run):
    result = run([[*PLAIN, "Due date"], *([*row, "2024-03-18"] for row in rows_of())], hours="Mon-Sat 08:00-02:00")
    assert load_orders(result.orders_file, result.problem).due.tolist() == [18 + 18 + 16] * 3


def test_names_stay_text(run, tmp_path):
    kinds = 5 * ["=1+1", "Total", "00123", "#x", "a\x1b[2J", "-3", "name", "service"]
    result = run([["order", *PLAIN], *([f"@{k}", kind, 0.0, 2.0 * k, 2.0 * k + 1] for k, kind in enumerate(kinds))])
    assert load_problem(result.problem_file) == result.problem
    assert [order[0] for order in orders_of(result)[:5]] == ["=1+1", "kind Total", "00123", "kind #x", r"a\x1b[2J"]
    assert all(cell.data_type != "f" for sheet in load_workbook(result.problem_file) for row in sheet for cell in row)
    assert "'@0,'=1+1," in result.orders_file.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("rows", "arguments", "words"),
    [
        ([[1, 2, 3]], {}, "no header row"),
        ([PLAIN], {}, "nothing below the header"),
        ([PLAIN, rows_of()[0]], {}, "fewer than two runs"),
        ([PLAIN, *rows_of(datetime.date)], {}, "dates but no times of day"),
        ([PLAIN, *rows_of(datetime.time)], {}, "holds only times of day"),
        ([PLAIN, *rows_of(lambda time: time.hour)], {}, "cannot be read as dates or times"),
        ([PLAIN, *rows_of()], {"columns": {"kind": "kinds"}}, "no column 'kinds' for kind. Did you mean 'kind'"),
        ([PLAIN, *rows_of()], {"columns": {"start": "started"}}, "Did you mean 'started'"),
        ([PLAIN, *rows_of()], {"machine": "Saw"}, "no column names the machines"),
        ([PLAIN, *rows_of()], {"activities": {"setup": "S"}}, "--column activity=HEADING"),
        ([PLAIN, *rows_of()], {"hours": "weekdays"}, "cannot be read. Write them like"),
        ([PLAIN, *rows_of()], {"hours": "Sun"}, "3 rows had no time within the working hours"),
        (SHOP, {"machine": "Mill"}, "no single machine 'Mill'"),
        ([[*PLAIN, "Activity"], *([*rows_of()[0], name] for name in "ABCDE")], {}, "add --column activity=none"),
    ],
    ids=range(14),
)
def test_faulty_logs_and_arguments(run, rows, arguments, words):
    with pytest.raises(SetupqError, match=words):
        run(rows, **arguments)


@pytest.mark.parametrize(
    ("text", "per_week", "by_tuesday_noon"),
    [
        ("Mon-Fri 06:00-22:00", 80, 22),
        ("monday to friday 6am-2:30pm; Sat 6-12", 48.5, 14.5),
        ("Mon,Wed 08:00-12:00 13:00-17:00", 16, 8),
        ("Sun-Thu 22:00-06:00", 40, 14),
        ("06:00-06:00", 168, 36),
        ("Tue-Wed", 48, 12),
    ],
)
def test_working_hours(text, per_week, by_tuesday_noon):
    assert parse_hours(text).elapsed(np.array([WEEK, 36 * HOUR])).tolist() == [per_week, by_tuesday_noon]


@pytest.mark.parametrize(
    "text",
    ["Mon-Sat 07:30-16:00", "Mon-Fri 22:00-06:00", "Mon 06:00-24:00, Tue-Fri 00:00-24:00, Sat 00:00-06:00", None],
)
def test_the_hours_that_are_suggested(text):
    minutes = np.flatnonzero(parse_hours(text or "24/7").is_open)
    rng = np.random.default_rng(0)
    stamps = 60.0 * rng.choice(minutes, 3000) + WEEK * rng.integers(10, size=3000)
    assert suggest_hours(stamps, stamps + 30) == text
