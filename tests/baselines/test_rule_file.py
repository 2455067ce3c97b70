"""A rule's file: what is saved comes back, and what people type or spreadsheets change is read or refused by name."""

import csv
import io
import math
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from setupq_baselines import CMu, Exhaustive, ThresholdRule, load_rule
from setupq_env import SetupqError, evaluate, load_problem, random_problem
from test_rule_card import random_rule

SAMPLE = Path(__file__).parents[1] / "samples" / "rule-v1.csv"
INF = math.inf


def named(*names):
    figures = {"arrival_rate": 0.5 / len(names), "service_rate": 1, "setup_cost": 5}
    return load_problem(
        {"queue": [{"name": name, "holding_cost": 1 / k, **figures} for k, name in enumerate(names, 1)]}
    )


PAINTS = named("white", "red", "black")


def typed(tmp_path, text, problem=PAINTS, encoding="utf-8"):
    (tmp_path / "rule.csv").write_bytes(text.encode(encoding))
    return load_rule(tmp_path / "rule.csv", problem)


def cost(rule):
    return evaluate(rule.problem, rule, jobs=100_000).cost


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_a_saved_rule_has_the_same_card(tmp_path, n):
    rule = random_rule(random_problem(n, 0), 3) if n > 1 else ThresholdRule(random_problem(1, 0))
    rule.save(tmp_path / "rule.csv")
    assert load_rule(tmp_path / "rule.csv", rule.problem).card() == rule.card()


def test_the_first_format_still_opens():
    numbers = load_rule(SAMPLE, PAINTS).numbers
    assert numbers.busy.tolist() == [[INF, INF, INF], [9, INF, INF], [6, 1200, INF]]
    assert numbers.empty.tolist() == [[INF, 3, 4], [0, INF, 5], [2, 3, INF]]
    assert numbers.choices.tolist() == [[[INF, 8, 10], [4, INF, INF], [5, 7, INF]]]
    assert numbers.via.tolist() == [[0, 1, 1], [0, 1, 2], [0, 1, 2]]
    assert numbers.ranks[2, 1] < numbers.ranks[2, 0]
    assert load_rule(SAMPLE, PAINTS).to_csv().splitlines() == SAMPLE.read_bytes().splitlines()


def test_a_thousand_can_have_a_separator_where_other_counts_have_no_decimals(tmp_path):
    text = SAMPLE.read_text(encoding="utf-8-sig").replace("1200", "1.000")
    assert typed(tmp_path, text).numbers.busy[2, 1] == 1000


def test_a_hop_can_need_jobs(tmp_path):
    text = "at,to,empty,By way of,Needs\nwhite,black,1,red,2\nred,black,1\nblack,white,1,red,–\n"
    rule = typed(tmp_path, text)
    assert [rule.predict([0, red, 1, 1, 0, 0])[0] - 2 for red in (1, 2)] == [2, 1]
    assert rule.predict([1, 0, 0, 0, 0, 1])[0] - 2 == 1
    with pytest.raises(SetupqError, match="names no other queue under via"):
        typed(tmp_path, text.replace("red,2", ",2"))


def test_queues_are_found_by_name_in_any_order():
    assert set(load_rule(SAMPLE, named("black", "white", "red")).card().tables) == set(
        load_rule(SAMPLE, PAINTS).card().tables
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace("1200", "1.200"),
        lambda text: text.replace(",", "\t").replace("1200", "1 200").replace("never", "–"),
        lambda text: text.replace("1200", '"1,200"').replace("never", "").replace(",9,", ",9.0,"),
        lambda text: "Paint line, as run today\n\n" + text.upper().replace("_", " ") + "\n# checked on Monday\n",
        lambda text: text.replace("at,to,", "At,Queue,").replace("choice_a,via", "A,By way of"),
        lambda text: text.replace("version\n", "version,Remarks\n").replace(",1\n", ",1,as agreed\n"),
        lambda text: text.replace("\nwhite,black", "\n,black").replace("\nred,black", "\n,black"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_the_ways_that_people_write_a_table_give_the_same_rule(tmp_path, change, encoding):
    text = change(SAMPLE.read_text(encoding="utf-8-sig"))
    assert typed(tmp_path, text, encoding=encoding).card() == load_rule(SAMPLE, PAINTS).card()


def test_awkward_names_stay_text_and_survive_a_workbook(tmp_path):
    names = ("=1+1", "'=1+1", "@x", "-", "007", "1.50", 'a,"b"', "a  b", "a b", "any", "# 1", "to", "never", "Größe")
    rule = random_rule(named(*names), 2)
    rows = list(csv.reader(io.StringIO(rule.to_csv().decode("utf-8-sig"))))
    assert not any(cell.startswith(("=", "+", "-", "@")) for row in rows for cell in row)
    book = openpyxl.Workbook()
    for row in rows:  # as a spreadsheet would, this makes numbers of 007 and 1.50
        book.active.append([float(cell) if cell.replace(".", "").isdigit() else cell or None for cell in row])
    book.create_sheet("Notes", 0).append(["Tuned in March"])
    book.save(tmp_path / "rule.xlsx")
    rule.save(tmp_path / "rule.csv")
    for name in ("rule.csv", "rule.xlsx"):
        assert load_rule(tmp_path / name, rule.problem).card() == rule.card()


def test_todays_practice_takes_a_few_rows(tmp_path):
    by_priority = "at,to,busy,empty\nany,white,1,1\nany,red,1,1\nany,black,1,1\n"
    in_turn = "at,to,empty\nany,white,1\nany,red,1\nany,black,1\nred,white,1\n"
    assert cost(typed(tmp_path, by_priority)) == cost(CMu(PAINTS))
    assert cost(typed(tmp_path, in_turn)) == cost(Exhaustive(PAINTS))


def test_a_rule_that_is_alike_at_every_queue_takes_a_row_for_each(tmp_path):
    rule = ThresholdRule(random_problem(200, 0), empty=np.arange(200), ranks=-np.arange(200))
    rule.save(tmp_path / "rule.csv")
    assert len(rule.to_csv().splitlines()) == 201
    assert np.array_equal(load_rule(tmp_path / "rule.csv", rule.problem).figures, rule.figures)


def test_a_queue_that_the_machine_cannot_leave_gets_a_warning(tmp_path, caplog):
    typed(tmp_path, "at,to,empty\nwhite,red,1\nred,black,1\n")
    assert "at 'black' no row has a number under empty" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("white,red", "white,rde", "cell B2 is 'rde', which names no single queue.* Did you mean 'red'"),
        (",9,", ",9.5,", "cell C4 .* whole numbers"),
        (",9,", ",-9,", "cell C4 .* whole numbers"),
        (",9,", ",nine,", "cell C4 .* not a number"),
        (",9,", ",0,", "cell C4 .* without doing a job"),
        ("1200", "1,200", "no heading"),
        ("white,red", "white,white", "row 2 .* to itself"),
        ("white,red", "white,black", "row 3 has the same at and to"),
        ("white,red", "white,", "row 2 has no queue under to"),
        ("white,red", ",red", "row 2 has no queue under at"),
        ("busy", "bussy", "unknown column. Did you mean 'busy'"),
        ("busy", "limit", "unknown column"),
        ("busy", "empty", "duplicate"),
        ("empty", "notes", "column empty is missing"),
        ("via,format_version\nwhite,red,never,3,8,,1", "way,format_version\nwhite,red,never,3,8,,2", "Upgrade setupq"),
        ("at,to,busy,empty,choice_a,via,format_version", "", "no header row"),
    ],
)
def test_a_fault_is_refused_with_its_place(tmp_path, old, new, message):
    with pytest.raises(SetupqError, match=f"rule.csv: .*{message}"):
        typed(tmp_path, SAMPLE.read_text(encoding="utf-8-sig").replace(old, new))


def test_a_rule_for_another_problem_or_no_file_is_refused(tmp_path):
    with pytest.raises(SetupqError, match="no row names 'blue'"):
        load_rule(SAMPLE, named("white", "red", "black", "blue"))
    with pytest.raises(SetupqError, match="no such file"):
        load_rule(tmp_path / "absent.csv", PAINTS)
