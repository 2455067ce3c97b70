"""What format 3 added: never, breakdowns, promised times and families."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from openpyxl import load_workbook

from setupq_env import load_problem
from setupq_env.errors import ProblemError
from setupq_env.files.starter import write_starter

SAMPLES = Path(__file__).parents[1] / "samples"
QUEUES = [{"name": name, "arrival_rate": 1, "service_rate": 5, "holding_cost": 2} for name in "abc"]
COSTS = [[0, 1, math.inf], [2, 0, 3], [4, 5, 0]]
SHEET = [
    ["Name", "Arrival rate (1/h)", "Service rate (1/h)", "Holding cost ($/h)", "Setup cost"],
    ["a", 1, 5, 2, 9],
    ["b", 1, 5, 2, 9],
]


def sheet_with(*columns):
    return [[*row, *(column[k] if k < len(column) else None for column in columns)] for k, row in enumerate(SHEET)]


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "xlsx"])
def test_the_samples_of_version_3(suffix):
    problem = load_problem(SAMPLES / f"problem-v3.{suffix}")
    assert problem.setup_times.tolist() == [[0, 0.5, 0.25], [0.25, 0, 0.5], [math.inf, 1, 0]]
    assert (problem.mean_time_between_failures, problem.mean_repair_time, problem.repair_time_scv) == (36, 4, 0.5)
    assert [queue.promised_time for queue in problem.queues] == [32, None, 48]
    assert [queue.family for queue in problem.queues] == ["light", "light", None]
    assert problem.load == pytest.approx(0.7 / 0.9)  # the machine is available for 36 hours in 40
    written = json.loads(json.dumps(problem.to_dict(), allow_nan=False))
    assert (written["format_version"], written["setup_times"][2][0]) == (3, "never")
    assert load_problem(written) == problem


def test_what_uses_nothing_new_is_written_in_its_old_version(tmp_path):
    for version in (1, 2):
        assert load_problem(SAMPLES / f"problem-v{version}.toml").to_dict()["format_version"] == version
    assert json.loads(write_starter(tmp_path / "line.json").read_text())["format_version"] == 2


@pytest.mark.parametrize(
    "table",
    [
        [[0, 1, " Never"], [2, "never", 3], [4, 5, 0]],
        np.array(COSTS),
        "$,a,b,c\na,,1,NEVER\nb,2,,3\nc,4,5,\n",
        "from,to,cost\na,b,1\na,c,never\nb,a,2\nb,c,3\nc,a,4\nc,b,5\n",
    ],
    ids=["list", "array", "square", "pairs"],
)
def test_never(write, table):
    given = write("table.csv", table) if isinstance(table, str) else table
    assert load_problem({"setup_costs": given, "queue": QUEUES}).setup_matrix.tolist() == COSTS


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"setup_costs": [[0, 1, "never"], [2, 0, "never"], [4, 5, 0]]}, "'c' cannot be reached"),
        ({"setup_costs": [[0, 1, "no"], [2, 0, 3], [4, 5, 0]]}, 'Give a number, without quotes, or "never"'),
        ({"setup_costs": [[0, 1, -math.inf], [2, 0, 3], [4, 5, 0]]}, "is -inf"),
        ({"mean_repair_time": 4}, "need both"),
        ({"mean_repair_time": 0, "mean_time_between_failures": 9}, "mean_repair_time is 0. It must be positive"),
        ({"mean_repair_time": 1, "mean_time_between_failures": 9, "repair_time_scv": 1e4}, "the limit is 1000"),
        ({"availability": 0.9}, "Give mean_time_between_failures and mean_repair_time instead"),
        ({"queue": [QUEUES[0] | {"OEE": 0.8}]}, "Dividing the service times by the availability is not enough"),
        ({"queue": [QUEUES[0] | {"mean_repair_time": 1}]}, "belongs to the whole problem"),
        ({"queue": [QUEUES[0] | {"promised_time": 0}]}, "promised_time is 0"),
        ({"queue": [QUEUES[0] | {"family": 1.5}]}, "Give the family as text"),
    ],
    ids=range(11),
)
def test_faulty_keys(keys, words):
    with pytest.raises(ProblemError, match=words):
        load_problem({"setup_costs": COSTS, "queue": QUEUES} | keys)


def test_breakdowns_as_engineers_head_them(write):
    problem = load_problem(write("line.csv", sheet_with(["MTBF (h)", 36, "36:00"], ["MTTR", "-", "90 min"])))
    assert (problem.mean_time_between_failures, problem.mean_repair_time) == (36, 1.5)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ([["MTBF (h)", 36, 40], ["MTTR (h)", 4]], "cell F3 is '40', unlike cell F2"),
        ([["MTBF (h)", 36], ["MTTR (h)", -4]], r"mean_repair_time \(cell G2\) is -4"),
        ([["MTBF", 36], ["MTTR (h)", 4]], "there is none for 'MTBF'"),
        ([["Promised time (days)", 2]], "the working hours of a day are needed"),
        ([["Promise time", 2, 2]], "Did you mean 'promised_time'"),
        ([["Availability (%)", 90, 90]], "cell F1 .* Give mean_time_between_failures and mean_repair_time instead"),
        ([["OEE", "85%"]], "a few long stops build far longer queues"),
    ],
    ids=range(7),
)
def test_faulty_columns(write, columns, words):
    with pytest.raises(ProblemError, match=words):
        load_problem(write("line.csv", sheet_with(*columns)))


@pytest.mark.parametrize(
    "column",
    [
        ["Family (old)", "x", "y"],
        ["Families", "x", "y"],
        ["Family", "x" * 300, "y"],
        ["Promised time", "next morning"],
        ["Promised date", "Friday"],
        ["Availability", "in stock"],
    ],
    ids=range(6),
)
def test_own_columns_of_older_sheets_are_still_passed_over(write, column):
    assert load_problem(write("own.csv", sheet_with(column))) == load_problem(write("line.csv", SHEET))


def test_families_as_older_sheets_have_them(write, caplog):
    rows = sheet_with(["FAMILY", 1, 2])
    rows.insert(1, [*[None] * 5, "a heading for the rows below"])
    path = write("line.xlsx", {"Parts": rows, "List": [["Name", "Family"], ["a", "x"]]})
    assert [queue.family for queue in load_problem(path).queues] == ["1", "2"]

    book = load_workbook(path)
    book["Parts"].merge_cells("F3:F4")
    book.save(path)
    assert [queue.family for queue in load_problem(path).queues] == [None, None]
    assert "the column family was passed over, because cell F3 is merged" in caplog.text
