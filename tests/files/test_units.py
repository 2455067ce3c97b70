"""Units and durations in sheets. Each expected figure is worked out by hand, in hours."""

import datetime

import pytest

from setupq_env import load_problem
from setupq_env.errors import ProblemError

USUAL = {
    "arrival": ("Arrival rate (per hour)", 1.5),
    "service": ("Mean service time (min)", 12),
    "holding": ("Holding cost ($/h)", 2),
    "cost": ("Set-up cost", 40),
    "time": ("Set-up time [h]", 0.5),
}
IN_HOURS = {"arrival_rate": 1.5, "mean_service_time": 0.2, "holding_cost": 2, "setup_cost": 40, "setup_time": 0.5}


def rows(**changes):
    """The columns are A to E, in the order of USUAL."""
    return list(zip(*(USUAL | changes).values(), strict=True))


@pytest.mark.parametrize(
    ("column", "heading", "value"),
    [
        *(("arrival", f"Arrival rate{unit}", 1.5) for unit in (" (1/h)", " [h⁻¹]", " (h^-1)", " per hour", "/hr")),
        *(("arrival", f"arrival_rate{unit}", 1.5) for unit in ("_per_hour", " (jobs/hour)", "\n(PCS/HR)", " (pph)")),
        ("arrival", "Arrival rate (pallets an hour)", 1.5),
        ("arrival", "Arrival rate (per min)", 0.025),
        ("arrival", "Arrival rate (per 20 min)", 0.5),
        ("arrival", "Arrival rate (per 8 h)", 12),
        ("arrival", "Arrival rate (per 8-hour shift)", 12),
        ("arrival", "Arrival rate (per shift of 7,5 h)", 11.25),
        ("arrival", "Arrival rate (per shift of 450 min)", 11.25),
        ("arrival", "Arrival rate (per 450-minute shift)", 11.25),
        ("arrival", "Arrival rate (per day of 1,080 minutes)", 27),
        *(("arrival", f"Arrival rate (per year of {hours} h)", 3000) for hours in ("2,000", "2.000", "2 000")),
        ("arrival", "Arrival rate (per day (16 h))", 24),
        ("arrival", "Arrival rate (per day, 1 day = 16 hours)", 24),
        ("arrival", "Arrival rate [1/wk] (80 h/week)", 120),
        ("arrival", "Arrival rate", "1.5/h"),
        *(("service", f"Mean service time{unit}", 12) for unit in (" in minutes", ", min.", " / min", " (min/part)")),
        ("service", "mean_service_time_s", 720),
        ("service", "Mean service time（ms）", 720_000),
        ("service", "Mean service time (mm:ss)", "12:00"),
        ("service", "Mean service time (s)", "0:12:00"),
        ("service", "Mean service time", "12:00.0"),
        ("service", "Service rate (parts per hour)", 5),
        ("holding", "Holding cost ($/day of 16 h)", 32),
        ("holding", "Holding cost (EUR per job per hour)", "2 €"),
        ("holding", "Holding cost [$/(pallet·h)]", 2),
        ("holding", "Holding cost (dollars per job-hour)", "$2.00"),
        ("holding", "Holding cost (£/year of 4000 h)", 8000),
        ("holding", "Holding cost", "$2/h"),
        ("cost", "Set-up cost (USD per changeover)", 40),
        ("cost", "Setup cost [$]", "$40"),
        *(("time", "Set-up time", value) for value in ("0:30", "00:30:00", "30 min", "0.5h", "0h30", "0h 30min")),
        ("time", "Set-up time (h:mm)", "0:30"),
        ("time", "Set-up time (h)", "0:30"),
        ("time", "Set-up time (h)", "30 min"),
        ("time", "Set-up time (min)", "0:30 h"),
        ("time", "setup_time_s", 1800),
        ("time", "Set-up time (shifts of 8 h)", 0.0625),
    ],
)
def test_ways_to_write_one_figure(write, column, heading, value):
    problem = load_problem(write("line.csv", rows(**{column: (heading, value)})))
    assert problem == load_problem({"time_unit": "hour", "queue": [IN_HOURS]})


@pytest.mark.parametrize(
    ("column", "heading", "value", "words"),
    [
        *(
            ("time", f"Set-up time ({unit})", 1, r"cell E1 .* has an unknown unit. Write it like \(min\)")
            for unit in ("fortnights", "man-hours", "10 min", "min/max", "h/100", "day of 25 h")
        ),
        *(("cost", f"Set-up cost ({unit})", 1, "cell D1 .* unknown unit") for unit in ("k$", "K$", "$000", "cents")),
        ("holding", "Holding cost (%/year)", 20, "cell C1 .* unknown unit"),
        ("holding", "Holding cost ($/100 parts/h)", 20, "unknown unit"),
        ("arrival", "Arrival rate (kg/h)", 1, "unknown unit"),
        ("arrival", "Arrival rate (per m)", 1, "unknown unit"),
        ("arrival", "Arrival rate (min)", 40, "does not suit arrival_rate"),
        ("service", "Service rate (min/job)", 12, "does not suit service_rate"),
        ("service", "Mean service time (jobs/h)", 5, "does not suit"),
        ("cost", "Set-up cost ($/h)", 40, "does not suit"),
        ("cost", "Set-up cost ($/part)", 40, "does not suit"),
        ("cost", "Set-up cost", "30 min", "cell D2 .* does not suit"),
        ("cost", "Set-up cost", "0:30", "cell D2 is '0:30', a duration"),
        ("time", "Setup time scv (min)", 0.5, "takes none"),
        ("cost", "Set-up cost (€)", 40, "C1 .* and cell D1 .* different currencies"),
        ("cost", "Set-up cost", "£40", "C1 .* and cell D2 .* different currencies"),
        ("holding", "Holding cost ($/day)", 32, r"cell C1 .* working hours of a day .* \(\$/day of 16 h\)"),
        ("arrival", "Arrival rate (per shift)", 12, r"cell A1 .* \(per shift of 8 h\)"),
        ("holding", "Holding cost ($)", 2, r"there is none for 'Holding cost \(\$\)' \(cell C1\)\. Add"),
        ("time", "Set-up time", 0.5, r"there is none for 'Set-up time' \(cell E1\)"),
        ("time", "Set-up time (min)", "0:30", "cell E2 is '0:30', which could be hours and minutes, or minutes and"),
        ("time", "Set-up time (m:ss)", "25:30:00", "makes of 25:30"),
        ("time", "Set-up time (h:mm)", 1.3, "cell E2 is '1.3', a plain number"),
        ("time", "Set-up time (min)", -30, r"\(cell E2\) is -30"),
        *(
            ("time", "Set-up time (h)", value, "cell E2")
            for value in ("0:75", "1:5", "-0:30", "1/2 h", "1:30 PM", "2-3 h", "1d 2h", "1 day, 2 h", "2 h 1")
        ),
    ],
)
def test_doubtful_units(write, column, heading, value, words):
    with pytest.raises(ProblemError, match=words):
        load_problem(write("line.csv", rows(**{column: (heading, value)})))


@pytest.mark.parametrize(
    ("arrival", "other", "words"),
    [
        ("pallets/h", {"service": ("Mean service time (s/part)", 9)}, "count different things"),
        ("per day of 16 h", {"holding": ("Holding cost ($/day of 24 h)", 9)}, "give a day different hours"),
        ("per day of 16 h", {"holding": ("Holding cost ($/week)", 9)}, "working hours of a week"),
        ("1/h", {"holding": ("Holding cost (USD/h)", 9), "cost": ("Setup cost (CAD)", 9)}, "different currencies"),
    ],
)
def test_headings_that_disagree(write, arrival, other, words):
    with pytest.raises(ProblemError, match=words):
        load_problem(write("line.csv", rows(arrival=(f"Arrival rate ({arrival})", 1), **other)))


def test_the_hours_of_a_day_are_given_once(write):
    daily = rows(arrival=("Arrival rate (per day)", 24), holding=("Holding cost ($/day of 16 h)", 32))
    assert load_problem(write("line.csv", daily)) == load_problem(write("usual.csv", rows()))


def test_a_problem_all_in_days_needs_no_hours(write):
    text = "Arrival rate (per day),Mean service time (days),Holding cost ($/day),Setup cost\n1.5,0.2,2,40"
    expected = {"time_unit": "day", "queue": [IN_HOURS | {"setup_time": 0}]}
    assert load_problem(write("line.csv", text)) == load_problem(expected)


def test_a_currency_alone_and_a_column_of_zeros_need_no_other_units(write):
    plain = "arrival_rate,mean_service_time,holding_cost,Setup cost ($),setup_time\n1.5,0.2,2,40,0.5"
    assert load_problem(write("line.csv", plain)) == load_problem({"queue": [IN_HOURS]})
    assert load_problem(write("line.csv", rows(time=("setup_time", 0)))).time_unit == "hour"


def test_a_row_of_units_below_the_header(write):
    table = [list(IN_HOURS), ["1/h", "min", "$/h", "$", "[min]"], [1.5, 12, 2, 40, 30]]
    assert load_problem(write("line.csv", table)) == load_problem(write("usual.csv", rows()))


def test_only_a_duration_that_its_heading_leaves_open_is_remarked_on(write, caplog):
    load_problem(write("line.csv", rows(time=("Set-up time (h:mm)", "0:30"))))
    assert not caplog.messages
    load_problem(write("line.csv", rows(time=("Set-up time", "0:30"))))
    assert "cell E2 ('0:30') were read as hours and minutes" in caplog.text


@pytest.mark.parametrize(
    ("unit", "value", "hours"),
    [
        ("", datetime.time(0, 30), 0.5),
        ("", (0.5 / 24, "h:mm"), 0.5),
        ("", (0.5 / 24, "[$-F400]h:mm:ss\\ AM/PM"), 0.5),
        ("(h)", datetime.timedelta(hours=36, minutes=15), 36.25),
        ("(h)", (1.25, "[h]:mm"), 30),
        ("(min)", (1.5 / 24, "h:mm:ss"), 1.5),
        ("(min)", (90 / 86400, "mm:ss"), 0.025),
        ("(s)", (4.5 / 86400, "mm:ss.0"), 0.00125),
        ("(m:ss)", (1.5 / 24, "h:mm"), 0.025),  # typed as 1:30, which a spreadsheet stores as an hour and a half
        ("(min)", (30, '0 "min"'), 0.5),
        ("(min)", (0.5 / 24, "h:mm"), "could be hours and minutes"),
        ("(h)", (1.25, "h:mm"), "holds the time 30:00, but shows only a part"),
        ("(min)", (2.5 / 24, "mm:ss"), "holds the time 2:30:00, but shows only a part"),
        ("(h)", (30, '0 "min"'), "shown with 'min'"),
        ("(h)", (-0.1, "[h]:mm"), "has become a date"),
        ("(h)", datetime.datetime(2024, 1, 5, 0, 30), "has become a date"),
    ],
)
def test_spreadsheet_times(write, unit, value, hours):
    path = write("line.xlsx", {"Queues": rows(time=(f"Set-up time {unit}", value))})
    if isinstance(hours, str):
        with pytest.raises(ProblemError, match=f"cell E2 .*{hours}"):
            load_problem(path)
    else:
        assert load_problem(path).setup_times[0] == hours


def test_a_spreadsheet_time_is_no_name_and_no_rate(write):
    for changes in ({"time": ("name", datetime.time(1, 30))}, {"arrival": ("Arrival rate", datetime.time(0, 40))}):
        with pytest.raises(ProblemError, match="2 has become a date or time"):
            load_problem(write("line.xlsx", {"Queues": rows(**changes)}))


@pytest.mark.parametrize(
    ("heading", "times", "words"),
    [
        ("Service samples (min)", "6\n18", ""),
        ("Service samples", "Bench 2\nCycle time (s)\n360\n1080", ""),
        ("Service samples", "minutes\n6\n18", ""),
        ("Service samples", "0:06:00\n0:18:00", ""),
        ("Service samples", "time\n6\n18", "cell A2 is '6', which has no unit"),
        ("Service samples (min)", "time (s)\n6\n18", "give different units"),
    ],
)
def test_measured_times_are_converted_too(write, heading, times, words):
    write("times.csv", times)
    path = write("line.csv", rows(service=(heading, "times.csv")))
    if words:
        with pytest.raises(ProblemError, match=words):
            load_problem(path)
    else:
        assert load_problem(path).queues[0].service_samples == (0.1, 0.3)


def test_measured_times_are_left_alone_unless_the_problem_names_its_unit(write):
    queue = {"arrival_rate": 0.01, "holding_cost": 1, "setup_cost": 1}
    queue["service_samples"] = write("times.csv", "time (min)\n6\n18")
    assert load_problem({"queue": [queue]}).queues[0].service_samples == (6, 18)
    assert load_problem({"queue": [queue], "time_unit": "hour"}).queues[0].service_samples == (0.1, 0.3)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Owner", ["Ann", "Bo", ""]),
        ("Remarks", ["new die, since May", "7", "see 4711"]),
        ("Service in charge", ["Ann", "Bo", ""]),
        ("From supplier", ["Acme", "", "Bolt & Co"]),
        ("Setup team", ["A", "B", "A"]),
        ("Service notes", ["slow", "", ""]),
        ("Last checked", ["2024-05-01", "2024-06-01", "n/a"]),
        ("Unit", ["pallet", "box", "box"]),
        ("Notes: part number", [4711, 4712, 471]),
        ("Spare", ["", "", ""]),
    ],
)
def test_a_column_of_the_users_own_is_passed_over(write, caplog, heading, cells):
    table = [[*IN_HOURS, heading], *([0.1, 0.2, 2, 40, 1, cell] for cell in cells)]
    assert load_problem(write("line.csv", table)) == load_problem(write("plain.csv", [row[:-1] for row in table]))
    assert f"the column '{heading}' (cell F1) is no key, and was passed over" in caplog.text


@pytest.mark.parametrize(
    ("heading", "cells", "words"),
    [
        ("Servise", ["gamma", ""], "Did you mean 'service'"),
        ("Nmae", ["a", "b"], "Did you mean 'name'"),
        ("Preemption", ["yes", ""], "Did you mean 'preemptive'"),
        ("Setup tme (min)", ["", ""], "Did you mean 'setup_time'"),
        ("Hours per day", [16, ""], "write the hours into a unit"),
        ("Changeover time (min)", [30, 20], "Did you mean 'setup_time'"),
        ("Weight", [120, 3], "unknown column of numbers"),
        ("Changeover", ["0:30", "n/a"], "unknown column of numbers"),
        ("Cleaning", ["30 min", "-"], "unknown column of numbers"),
        ("Scrap", ["3%", "none"], "unknown column of numbers"),
        ("Distribution", ["Deterministic", "gamma"], "Head it service"),
        ("Time unit", ["min", "h"], "a column of units"),
    ],
)
def test_a_column_that_may_be_meant_for_us_is_refused(write, heading, cells, words):
    with pytest.raises(ProblemError, match=f"cell F1 .*{words}"):
        load_problem(write("line.csv", [[*IN_HOURS, heading], *([0.1, 0.2, 2, 40, 1, cell] for cell in cells)]))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("Total,0.2,2,4,40,,", "looks like a summary"),
        ("# old,0.1,1,2,20,,", "meant as a comment"),
        ("c,0.1,1,2,1,200,Ann,", "comma inside a number"),
        ("c,0.1,1,1,5,20,Ann,", "comma inside a number"),
    ],
)
def test_the_users_own_columns_hide_no_fault(write, row, words):
    text = "Part,arrival_rate,service_rate,holding_cost,setup_cost,Owner,Remarks\n" + "a,0.1,1,2,20,Bo,\n" * 2
    with pytest.raises(ProblemError, match=words):
        load_problem(write("line.csv", text + row))
