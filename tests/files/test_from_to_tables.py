"""From-to tables in columns, files and sheets. No table here is symmetric, so a transposed reading shows."""

import datetime
import json

import pytest

from setupq_env import load_problem
from setupq_env.errors import ProblemError
from setupq_train import cli

NAMES = ("white", "Red 2", "black (matt)")
HOURS = [[0, 0.5, 0.25], [1, 0, 0.75], [2, 1.5, 0]]
QUEUES = [{"name": name, "arrival_rate": 1, "service_rate": 5, "holding_cost": 2, "setup_cost": 9} for name in NAMES]
EXPECTED = load_problem({"time_unit": "hour", "setup_times": HOURS, "queue": QUEUES})
PLAIN = [list(QUEUES[0]), *(list(queue.values()) for queue in QUEUES)]
WITH_UNITS = [["Name", "Arrival rate (1/h)", "Service rate (1/h)", "Holding cost ($/h)", "Setup cost"], *PLAIN[1:]]

TOP = ",white,Red 2,black (matt)\n"
BODY = "white,,0.5,0.25\nRed 2,1,,0.75\nblack (matt),2,1.5,\n"
MINUTES = "white,-,30,15\nRed 2,60,-,45\nblack (matt),120,90,-\n"
TRANSPOSED = "white,,1,2\nRed 2,0.5,,1.5\nblack (matt),0.25,0.75,\n"
LISTED = [["from", "to", "hours"], ["white", "Red 2", 0.5], ["Red 2", "white", 1]]


def cells(text):
    return [[float(c) if c[:1].isdigit() else c or None for c in line.split(",")] for line in text.splitlines()]


def with_columns(table, *columns):
    return [[*row, *(column[k] if k < len(column) else None for column in columns)] for k, row in enumerate(table)]


@pytest.fixture
def load(write):
    def load(table, name="table.csv", **keys):
        write(name, table)
        problem = {"time_unit": "hour", "setup_times": name, "queue": QUEUES} | keys
        return load_problem(write("line.json", json.dumps(problem)))

    return load


@pytest.mark.parametrize(
    "table",
    [
        TOP + BODY,
        "from \\ to" + TOP + BODY,
        "From/To" + TOP + BODY.replace(",,", ",x,"),
        "From → To (h)" + TOP + BODY.replace(",,", ",0,"),
        "Changeovers on line 4 (day shift), week 12\nUpdated after 24 hours\n\nPart" + TOP + BODY + "\n# by Ann\n",
        "Time to change from one part to another\n" + TOP + BODY + "Ask Ann if in doubt\n",
        ",black(matt),WHITE,red_2\nRED  2,0.75,1,—\nBlack (Matt),n/a,2,1.5\nwhite,0.25,–,0.5\n",
        (TOP + BODY).replace(",", ";").replace(".", ","),
        ",to white,to Red 2,to black (matt)\n" + "".join(f"from {line}\n" for line in BODY.splitlines()),
        ",,To\n," + TOP + "From," + BODY.replace("\n", "\n,"),
        "from \\ to (min)" + TOP + MINUTES,
        "To\nFrom" + TOP + BODY,
        "Valid from,March,to,May\nLine 4\n" + TOP + BODY,
        TOP + BODY + "Valid from,March,to,May\nAsk Ann\n",
        TOP + BODY.replace("1,,", "1,4,").replace("white,,", "white,never,"),
        "Part" + TOP + "Code,40975,4601,18452\nGroup,light,dark,dark\n,1,2,2\n,,,\n" + BODY,
        "Part,Code,Group" + TOP + "".join(line.replace(",", ",4711,2,", 1) + "\n" for line in BODY.splitlines()),
        "Part" + TOP + "Code,40975,4601,18452\nUnit,min,min,min\n" + MINUTES,
        "Rüstzeiten in Minuten\nvon \\ nach" + TOP + MINUTES,
        "from \\ to （min）" + TOP + MINUTES,
        "8-hour shift,Day,S\n" + TOP + BODY,
        "minutes" + TOP + MINUTES,
        "Changeover times in minutes\n" + TOP + MINUTES,
        "Changeover time [min.]\n" + TOP + MINUTES,
        '"Set-up times (minutes, from row to column)"\n' + TOP + MINUTES,
        "Unit:,min\n" + TOP + MINUTES,
        "# Times are in minutes and costs in dollars.\n" + TOP + MINUTES,
        "Unit: min\n" + TOP + MINUTES,
        "Setup min from/to" + TOP + MINUTES,
        TOP + MINUTES + "All times are in minutes.\n",
        ",white (min),Red 2 (min),black (matt) (min)\n" + MINUTES,
        TOP + "white,0:00,0:30,15 min\nRed 2,1 h,,0:45:00\nblack (matt),2:00,1h30,\n",
        TOP[:-1] + ",Remarks\n" + BODY.replace("0.75", "0.75,flush twice"),
        "to \\ from" + TOP + TRANSPOSED,
        "To ↓ / From →" + TOP + TRANSPOSED,
        "Next \\ previous" + TOP + TRANSPOSED,
        "Rows: to; columns: from\n" + TOP + TRANSPOSED,
        "From column to row\n" + TOP + TRANSPOSED,
        ",From\nTo" + TOP + TRANSPOSED,
        ",from white,from Red 2,from black (matt)\n" + TRANSPOSED,
    ],
    ids=lambda table: ascii(table[:30]),
)
def test_ways_to_keep_a_table(load, table):
    assert load(table) == EXPECTED


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (BODY, "no table with the queues' names"),
        (LISTED, "the list is missing the time from 'white' to 'black"),
        (TOP + BODY.replace("white", "whyte"), "cell A2 is 'whyte', which names no queue, and 'white' has no row"),
        ("0,0.5,0.25\n1,0,0.75\n2,1.5,0\n", "no table with the queues' names.* along the top"),
        (TOP[1:] + BODY, "cell for the corner"),
        (TOP.replace("white", "whyte") + BODY, "cell B1 is 'whyte', which names no queue, and 'white' has no column"),
        (TOP + BODY.replace("Red 2", "Red 3"), "cell A3 is 'Red 3', which names no queue, and 'Red 2' has no row"),
        (TOP + BODY.replace("Red 2,1,,0.75\n", ""), "'Red 2' has no row. Add one, as in cell A4"),
        (",white,Red 2\nwhite,,1\nRed 2,1,\n", "has no column. Add one, as in cell D1"),
        (TOP + BODY + "Total,3,2,1\n", "cell A5 is 'Total', which names no queue and has no column"),
        (TOP[:-1] + ",blue\n" + BODY, "cell E1 is 'blue', which names no queue and has no row"),
        (TOP + BODY + "WHITE,,1,1\n", "cell A5 is 'WHITE', a duplicate of the name in cell A2"),
        (TOP + BODY + ",3,2,1\n", "cell B5 is '3', in a row with no name"),
        (TOP + BODY.replace("0.75", "0,75"), "cell E3 is '75', in a column with no name"),
        (TOP + BODY.replace("0.75", ""), r"from 'Red 2' to 'black \(matt\)' \(cell D3\) is missing. Give it"),
        (TOP + BODY.replace("0.75", "-"), r"\(cell D3\) is missing"),
        (TOP + BODY.replace("0.75", "-1"), r"\(cell D3\) is -1"),
        (TOP + BODY.replace("0.75", "long"), "cell D3 is 'long', which is not a number"),
        (TOP + BODY.replace("0.75", "$5"), "cell D3 .* does not suit setup_time"),
        (TOP + BODY.replace("0.75", "0:45"), "cell C2 is '0.5', which has no unit"),
        ("To" + TOP + BODY, "cell A1 .* leaves in doubt which way"),
        ("From\nTo" + TOP + BODY, "leaves in doubt"),
        ("To / From" + TOP + BODY, "leaves in doubt"),
        ("Rows: to\nfrom \\ to" + TOP + BODY, "disagree on which way"),
        ("from \\ to (fortnights)" + TOP + BODY, "cell A1 .* unknown unit"),
        ("Times in tenths of hours\n" + TOP + BODY, "cell A1 .* unknown unit"),
        ("Changeover (man-hours)\n" + TOP + BODY, "unknown unit"),
        ("Changeover (x10 min)\n" + TOP + BODY, "unknown unit"),
        ("Changeover costs ($)\n" + TOP + BODY, "does not suit setup_time"),
        ("Times in minutes\n(h)" + TOP + BODY, "give different units"),
        ("Times in days\n" + TOP + BODY, r"working hours of a day .* \(days of 16 h\)"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_faulty_tables(load, table, words):
    with pytest.raises(ProblemError, match=f"line.json: setup_times: .*table.csv: .*(?:{words})"):
        load(table)


def test_the_remark_shows_which_way_it_was_read(load, caplog):
    load("(min)" + TOP + MINUTES)
    assert caplog.messages[0].endswith(
        "table.csv: setup_times were read from the row's queue to the column's: 'white' to 'black (matt)' takes "
        "0.25 hours (cell D2), and the way back 2 hours (cell B4)."
    )


def test_a_plants_table_may_list_more_parts(load, caplog):
    table = ",blue" + TOP + "blue,,?,9,9\n" + "".join(line.replace(",", ",9,", 1) + "\n" for line in BODY.splitlines())
    assert load(table) == EXPECTED
    assert "'blue' name no queue, and were passed over" in caplog.text


def test_the_queues_may_be_the_last_of_many_parts(load):
    parts = [f"part {k}" for k in range(120)]
    table = [["", *parts, *NAMES], *([part, *[9] * 123] for part in parts)]
    assert load(table + [[name, *[9] * 120, *row] for name, row in zip(NAMES, HOURS, strict=True)]) == EXPECTED


def test_the_problems_own_unit_is_kept(load):
    assert load("(h)" + TOP + BODY, time_unit="Minutes").setup_times[2].tolist() == [120, 90, 0]
    assert load('"(min, shift of 8 h)"' + TOP + MINUTES, time_unit="shift").setup_times[2, 0] == 0.25
    assert load("(days of 16 h)" + TOP + BODY).setup_times[2, 0] == 32
    assert load(TOP + MINUTES, time_unit=None).setup_times[2, 0] == 120
    assert load(TOP + MINUTES, name="changeover_minutes.csv") == EXPECTED
    with pytest.raises(ProblemError, match=r'but the problem names none. Add time_unit = "hour"'):
        load("(min)" + TOP + MINUTES, time_unit=None)


def test_part_numbers_as_names(load):
    queues = [queue | {"name": number} for number, queue in enumerate(QUEUES, start=1)]
    table = {"Sheet": [[None, 3, 1, 2], [2, 1, 3, 0], [1, 2, 0, 1], [3, 0, 2, 3]]}
    assert load(table, "table.xlsx", queue=queues).setup_times.tolist() == [[0, 1, 2], [3, 0, 1], [2, 3, 0]]


@pytest.mark.parametrize("spelling", ["{}", "00{}", '="00{}"', "'00{}", "{}.0"])
def test_part_numbers_that_lost_or_kept_their_zeros(load, spelling):
    queues = [queue | {"name": f"00{number}"} for number, queue in zip((123, 45, 6000), QUEUES, strict=True)]
    names = [spelling.format(number) for number in (123, 45, 6000)]
    table = [["", *names], *([name, *row] for name, row in zip(names, HOURS, strict=True))]
    assert load(table, queue=queues).setup_times.tolist() == HOURS


def test_a_number_that_fits_two_queues_matches_neither(load):
    queues = [QUEUES[0] | {"name": "007"}, QUEUES[1] | {"name": "07"}]
    with pytest.raises(ProblemError, match="'007' has no column"):
        load(",7,07\n7,0,1\n07,2,0\n", queue=queues)


def test_a_second_row_of_names_is_not_taken_for_codes(load):
    queues = [queue | {"name": f"0{number}"} for number, queue in enumerate(QUEUES, start=1)]
    with pytest.raises(ProblemError, match="rows 1 and 2 both hold the queues' names"):
        load(",1,2,3\nPart,03,01,02\n01,1,0,2\n02,3,4,0\n03,0,5,6\n", queue=queues)


def test_a_diagonal_that_is_not_0_draws_a_remark(load, caplog):
    load(TOP + BODY.replace("1,,", "1,0.0,"))
    assert "itself" not in caplog.text
    load(TOP + BODY.replace("1,,", "1,4,"))
    assert "from a queue to itself, such as '4' in cell C3, were passed over" in caplog.text


def test_one_workbook_may_hold_both_tables(load):
    book = {"Read me": [["March"]], "Costs": cells("$" + TOP + MINUTES), "Tab 3": cells("Times (h)\n" + TOP + BODY)}
    problem = load(book, "tables.xlsx", setup_costs="tables.xlsx", queue=[q | {"setup_cost": None} for q in QUEUES])
    assert problem.setup_times.tolist() == HOURS
    assert problem.setup_matrix.tolist() == [[0, 30, 15], [60, 0, 45], [120, 90, 0]]


def test_a_table_must_be_beside_the_problem(load):
    with pytest.raises(ProblemError, match="outside the problem's folder"):
        load(TOP + BODY, setup_times="../table.csv")


def test_a_sheet_names_a_file(write):
    write("table.csv", TOP + MINUTES)
    assert load_problem(write("line.csv", with_columns(WITH_UNITS, ["setup_times (min)", "table.csv"]))) == EXPECTED
    with pytest.raises(ProblemError, match=r"setup_times \(cell F2\): .*cell C2 is '30', which has no unit"):
        load_problem(write("line.csv", with_columns(WITH_UNITS, ["setup_times", "table.csv"])))
    with pytest.raises(ProblemError, match="head it setup_time"):
        load_problem(write("line.csv", with_columns(PLAIN, ["Setup times", 1, 2, 3])))


@pytest.mark.parametrize(
    ("title", "table"),
    [
        ("setup_times", "(min)" + TOP + MINUTES),
        ("Changeover times (min)", TOP + MINUTES),
        ("Changeovers", "from \\ to [h]" + TOP + BODY),
        ("Matrix", "from \\ to (min)" + TOP + MINUTES),
        ("Sheet2", "Set-up matrix in minutes\n" + TOP + MINUTES),
    ],
)
def test_a_sheet_of_the_workbook(write, caplog, title, table):
    book = {title: cells(table), "Parts": WITH_UNITS, "Distances": cells(TOP + TRANSPOSED)}
    assert load_problem(write("line.xlsx", book)) == EXPECTED
    assert f"sheet '{title}': setup_times were read from the row's queue" in caplog.text
    assert "'Distances' looks like a from-to table, but was not used" in caplog.text


def test_a_sheet_of_spreadsheet_times_beside_times_of_0(write):
    table = [
        [None, *NAMES],
        *([name, *(datetime.timedelta(hours=h) for h in row)] for name, row in zip(NAMES, HOURS, strict=True)),
    ]
    book = {"Parts": with_columns(WITH_UNITS, ["setup_time", 0, 0, 0]), "Set-up times": table}
    assert load_problem(write("line.xlsx", book)) == EXPECTED


def test_plain_sheets_named_for_their_keys(write):
    book = {"Parts": PLAIN, "Set-up times": cells(TOP + BODY)}
    assert load_problem(write("line.xlsx", book)).setup_times.tolist() == HOURS
    book = {"Parts": [row[:-1] for row in PLAIN], "setup_costs": cells(TOP + BODY)}
    assert load_problem(write("line.xlsx", book)).setup_matrix.tolist() == HOURS


@pytest.mark.parametrize(
    ("book", "words"),
    [
        ({"Changeovers": cells(TOP + BODY)}, "does not say whether of times or of costs"),
        ({"setup_times": cells(TOP + BODY)}, "sheet 'setup_times': cell C2 is 0.5, which has no unit"),
        ({"setup_times": [[0, 1], [1, 0]]}, "sheet 'setup_times': there is no table with the queues' names"),
        ({"setup_costs": cells(TOP + BODY)}, "both by the sheet 'setup_costs' and beside the queues, as in cell E2"),
        ({"setup_times": cells(TOP + BODY), "Setup times (old)": cells(TOP + BODY)}, "both hold a from-to table"),
        ({"Parts": PLAIN, "setup_times": cells("(min)" + TOP + MINUTES)}, r"none for 'arrival_rate' \(cell B1\)"),
        ({"Parts": PLAIN, "setup_times": cells(TOP + "white,,1,1")}, "'Red 2' has no row"),
        ({"Parts": with_columns(PLAIN, ["setup_times", "Tabel"]), "Table": cells(TOP + BODY)}, "Did you mean 'Table'"),
    ],
)
def test_faulty_workbooks(write, book, words):
    with pytest.raises(ProblemError, match=words):
        load_problem(write("line.xlsx", {"Parts": WITH_UNITS} | book))


@pytest.mark.parametrize(
    ("title", "column"),
    [
        ("Changeover times", []),
        ("setup_costs", []),
        ("setup_times", ["format_version", 1]),
        ("setup_times", ["setup_time", 1, 2, 3]),
    ],
)
def test_a_workbook_of_format_1_keeps_its_meaning(write, caplog, title, column):
    queues, source = with_columns(PLAIN, column), [row[:-1] for row in WITH_UNITS]
    book = {"Parts": queues, title: cells(TOP + BODY), "Source": source, "Set-up times": LISTED}
    assert load_problem(write("line.xlsx", book)) == load_problem(write("line.csv", queues))
    assert f"the sheet '{title}' looks like a from-to table, but was not used" in caplog.text


def test_a_column_names_any_sheet(write):
    book = {"Parts": with_columns(PLAIN, ["setup_times", "line 4"]), "Line 4": cells(TOP + BODY)}
    assert load_problem(write("line.xlsx", book | {"setup_times": cells(TOP + MINUTES)})).setup_times.tolist() == HOURS


def test_what_format_1_took_for_names_and_titles_is_no_unit(write):
    names = ["mixer (h)", "mixer"]
    table = [
        ["Setup time (min): 30"],
        ["Name", "Arrival rate (1/h)", "Service rate (1/h)", "Holding cost ($/h)", "Set-up cost ($)", "Setup time (h)"],
        [*PLAIN[0][:4], *(f"from {name}" for name in names)],
        [names[0], 1, 5, 2, "-", 7],
        [names[1], 1, 5, 2, 8, "-"],
    ]
    problem = load_problem(write("line.csv", table))
    assert (problem.setup_costs, problem.time_unit) == (((0, 8), (7, 0)), None)


@pytest.mark.parametrize("heading", ["time from {} (min)", "Set-up time (min) from {}", "TIME_FROM_{} ［min］"])
def test_time_from_columns(write, heading):
    columns = [[heading.format(name), *(60 * h or "-" for h in row)] for name, row in zip(NAMES, HOURS, strict=True)]
    table = with_columns(WITH_UNITS, *reversed(columns), ["Set-up time SCV", 0.25, None, 1])
    problem = load_problem(write("line.csv", table))
    assert problem.setup_times.tolist() == HOURS
    assert problem.changeovers.time_scvs.tolist() == [0.25, 0, 1]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ([["time from white", 0, 1, 1]], "the column 'time from Red 2' is missing"),
        ([["from white (min)", 0, 1, 1]], r"For times, write 'time from white \(min\)'"),
        ([[f"time from {name}", 1, 1, 1] for name in NAMES], r"time from 'white' to 'white' \(cell F2\) is 1"),
        ([["setup_time_scv", -1]], r"setup_time_scv \(cell F2\) is -1"),
    ],
)
def test_faulty_time_columns(write, columns, words):
    with pytest.raises(ProblemError, match=words):
        load_problem(write("line.csv", with_columns(PLAIN, *columns)))


@pytest.mark.parametrize(
    ("table", "cell", "remedy"),
    [
        ("(h)" + TOP + BODY.replace("0.75", "-1"), "cell D3", "It cannot be negative"),
        ("(h)" + TOP + BODY.replace("Red 2,1,,0.75\n", ""), "cell A4", "Add one"),
        ("(fortnights)" + TOP + BODY, "cell A1", "Write it like (min)"),
    ],
    ids=["a bad value", "a wrong shape", "an unknown unit"],
)
def test_the_command_exits_with_2_and_names_the_cell_and_the_remedy(write, capsys, table, cell, remedy):
    path = write("line.xlsx", {"Parts": WITH_UNITS, "setup_times": cells(table)})
    assert cli.run(["compare", str(path)]) == 2
    message = " ".join(capsys.readouterr().err.split())
    assert cell in message
    assert remedy in message
