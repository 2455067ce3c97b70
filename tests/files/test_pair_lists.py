"""Changeovers as a list of pairs. The table is not symmetric, so a transposed reading shows."""

import pytest

from setupq_env import load_problem
from setupq_env.errors import ProblemError

NAMES = ("white", "red", "00123")
HOURS = [[0, 0.5, 0.25], [1, 0, 0.75], [2, 1.5, 0]]
COSTS = [[0, 5, 2.5], [10, 0, 7.5], [20, 15, 0]]
QUEUES = [{"name": name, "arrival_rate": 1, "service_rate": 5, "holding_cost": 2, "setup_cost": 9} for name in NAMES]
SHEET = [["Name", "Arrival rate (1/h)", "Service rate (1/h)", "Holding cost ($/h)"], *([n, 1, 5, 2] for n in NAMES)]


def listed(header, row="{a},{b},{hours}", names=NAMES):
    """The text of a list. `row` is the pattern of each pair's line."""
    pairs = [(i, j) for j in range(3) for i in range(3) if i != j]
    lines = (
        row.format(a=names[i], b=names[j], hours=HOURS[i][j], minutes=int(60 * HOURS[i][j]), cost=COSTS[i][j], id=k)
        for k, (i, j) in enumerate(pairs)
    )
    return "\n".join([header, *lines]) + "\n"


def cells(text):
    return [line.split(",") for line in text.splitlines()]


@pytest.fixture
def load(write):
    def load(table, name="pairs.csv", **keys):
        return load_problem({"time_unit": "hour", "setup_times": write(name, table), "queue": QUEUES} | keys)

    return load


@pytest.mark.parametrize(
    "table",
    [
        listed("from,to,value"),
        listed("from_sku,to_sku,changeover_min", "{a},{b},{minutes}"),
        listed("FromItem,ToItem,SetupMinutes", "{a},{b},{minutes}"),
        listed("Next product,Previous product,Duration (h)", "{b},{a},{hours}"),
        listed("From;To;Time", "{a};{b};{hours}").replace(".", ","),
        listed("Changeovers in minutes\n\nFrom,To,Time", "{a},{b},{minutes}"),
        listed("From,To,Time", "{a},{b},{minutes}") + "All times are in minutes.\n",
        listed("From,To,Time,UoM", "{a},{b},{minutes},MIN"),
        listed("From,To,Time", "{a},{b},{minutes} min"),
        listed("ID,Line,From,To,Cost ($),Hours,Crew", "{id},L4,{a},{b},{cost},{hours},2"),
        listed("Valid from,Valid to,From part,To part,Set-up", "March,May,{a},{b},{hours}"),
        listed("from,to,hours") + "red,red,0.1\nblue,red,?\nred,blue,9\nwhite,red,0.50\n",
        listed("from,to,hours\n" + "blue,green,1\n" * 150),
        listed("from,to,hours", names=("WHITE", " Red", "123")),
        listed("from,to,hours", names=("white", "red", '="00123"')),
    ],
    ids=lambda table: ascii(table[:30]),
)
def test_ways_to_list_the_pairs(load, table):
    assert load(table).setup_times.tolist() == HOURS


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (listed("from,to,hours").replace("red,white,1\n", ""), "missing the time from 'red' to 'white'. Add a row"),
        (listed("from,to,hours", names=("whyte", "red", "123")), "No pair has 'white'. Did you mean 'whyte'"),
        (listed("from,to,hours").replace("white,1\n", "white,\n"), r"from 'red' to 'white' \(cell C2\) is missing"),
        (listed("from,to,hours") + "red,white,3\n", "rows 2 and 8 give different figures from 'red' to 'white'"),
        (listed("from,to,hours").replace("0.5", "0,5"), "cell D4 is '5', in a column with no heading"),
        (listed("from,to,min time,max time", "{a},{b},{hours},9"), "C1 .* and cell D1 .* could both head the times"),
        (listed("from,to,cost"), "no column of the list holds times"),
        (listed("from,to,time (h),unit", "{a},{b},{minutes},min"), "cell D2 is 'min', but cell C1 .* another unit"),
        (listed("first,second,hours"), "list the pairs in three columns"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_faulty_lists(load, table, words):
    with pytest.raises(ProblemError, match=words):
        load(table)


def test_numbers_as_names_are_not_taken_for_a_square_table(load):
    queues = [queue | {"name": number} for number, queue in enumerate(QUEUES, start=1)]
    table = "from,to,hours\n1,2,3\n1,3,2\n2,1,1\n2,3,1\n3,1,2\n3,2,2\n"
    assert load(table, queue=queues).setup_times.tolist() == [[0, 3, 2], [1, 0, 1], [2, 2, 0]]


def test_the_remarks_say_what_was_read_and_passed_over(load, caplog):
    load(listed("from,to,hours") + "red,red,0.1\nblue,red,2\n")
    assert "from the column 'hours', as from 'from' to 'to': 'white' to '00123' takes 0.25 hours" in caplog.text
    assert "'0.1' in cell C8, were passed over" in caplog.text
    assert "the rows of 'blue' name no queue" in caplog.text


def test_one_sheet_may_list_both_times_and_costs(write):
    pairs = cells(listed("From,To,Time (min),Cost ($)", "{a},{b},{minutes},{cost}"))
    problem = load_problem(write("line.xlsx", {"Parts": SHEET, "Changeovers": pairs}))
    assert problem.setup_times.tolist() == HOURS
    assert problem.setup_matrix.tolist() == COSTS


def test_a_list_does_not_replace_the_figures_beside_the_queues(write, caplog):
    parts = [[*SHEET[0], "Setup cost", "Setup time (h)"], *([*row, 9, 1] for row in SHEET[1:])]
    problem = load_problem(write("line.xlsx", {"Parts": parts, "Setup times": cells(listed("from,to,hours"))}))
    assert problem.setup_times.tolist() == [1, 1, 1]
    assert "'Setup times' looks like a from-to table, but was not used" in caplog.text


def test_a_list_among_the_sheets_of_a_named_workbook(load):
    book = {"Read me": [["March"]], "Export": cells(listed("from,to,hours"))}
    assert load(book, "tables.xlsx").setup_times.tolist() == HOURS
