"""A card's file: what is saved comes back, and what people type is read or refused by name."""

import math
import pickle

import numpy as np
import pytest

from setupq_baselines import CardRule, Exhaustive, ThresholdRule, load_rule
from setupq_env import SetupqError, load_problem, random_problem
from test_card_words import random_card
from test_rule_file import PAINTS, cost, named, typed
from test_rule_file import SAMPLE as TABLE

SAMPLE = TABLE.with_name("card-v1.csv")
TEXT = SAMPLE.read_text(encoding="utf-8-sig")
INF = math.inf


def test_the_first_format_still_opens():
    rule = load_rule(SAMPLE, PAINTS)
    numbers = rule.numbers
    assert numbers.order.tolist() == [1, 0, 2]
    assert numbers.urgency.tolist() == [2, 1, 1]
    assert numbers.family.tolist() == [0, 0, 2]
    assert np.array(numbers[4:]).tolist() == [[0, 4, 1200], [INF, 2, 6], [12, INF, INF], [1, 3, INF], [INF, INF, 37.5]]
    assert "the highest kind on the card" in rule.card().steps[-1]
    assert rule.to_csv().splitlines() == SAMPLE.read_bytes().splitlines()


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_a_saved_card_is_the_same_card(tmp_path, seed):
    names = ("=1+1", "-", "007", 'a,"b"', "any", "# 1", "kind", "never", "Größe")
    rule = random_card(named(*names), seed)
    rule.save(tmp_path / "card.csv")
    assert load_rule(tmp_path / "card.csv", rule.problem).card() == rule.card()
    assert pickle.loads(pickle.dumps(rule)).card() == rule.card()


def test_a_wheel_of_twelve_kinds_takes_twelve_rows(tmp_path):
    problem = random_problem(12, 0)
    wheel = typed(tmp_path, "Product;Least batch\n" + "".join(f"{name};\n" for name in problem.names), problem)
    assert wheel.is_wheel and len(wheel.to_csv().splitlines()) == 13
    assert cost(wheel) == cost(Exhaustive(problem))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace("37.5", "37,5").replace("1200", "1.200"),
        lambda text: text.replace(",", "\t").replace("never", "–"),
        lambda text: text.replace("never", "").replace("first", "", 2).replace("white,light", "WHITE,Light "),
        lambda text: "Card of line 2\n\n" + text.replace("_", " ") + "\n# checked on Monday\n",
    ],
)
def test_the_ways_that_people_write_a_card_give_the_same_card(tmp_path, change):
    assert typed(tmp_path, change(TEXT), encoding="cp1252").card() == load_rule(SAMPLE, PAINTS).card()


def test_a_full_table_with_columns_of_text_called_kind_and_family_is_still_a_table(tmp_path):
    rule = typed(tmp_path, "kind,family,at,to,empty\na,b,any,white,1\na,b,any,red,1\na,b,any,black,1\n")
    assert isinstance(rule, ThresholdRule)


def test_a_longest_wait_is_not_read_in_another_unit(tmp_path):
    hours, minutes = (load_problem(PAINTS.to_dict() | {"time_unit": unit}) for unit in ("hour", "minute"))
    CardRule(hours, longest_wait=40).save(tmp_path / "card.csv")
    assert load_rule(tmp_path / "card.csv", hours).numbers.longest_wait.tolist() == [40] * 3
    with pytest.raises(SetupqError, match="times are in minutes"):
        load_rule(tmp_path / "card.csv", minutes)


def test_a_kind_that_is_never_run_gets_a_warning(tmp_path, caplog):
    typed(tmp_path, "kind,least_batch\nwhite,1\nred,never\nblack,2\n")
    assert "'red' has no number in its row" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("red,", "rde,", "cell A2 is 'rde', which names no single queue"),
        ("red,", "white,", "cell A3 .* which row 2 names too"),
        ("red,", ",", "row 2 names no kind"),
        ("black,,1,1200,6,never,never,37.5,first,1", "", "no row names 'black'"),
        (",12,", ",0,", "cell F3 .* without doing a job"),
        (",12,", ",2.5,", "cell F3 .* whole numbers"),
        ("light,2", "light,high", "cell C3 .* no urgency"),
        ("37.5", "0", "cell H4 .* above 0"),
        ("37.5", "soon", "cell H4 .* not a number"),
        ("37.5,first", "37.5,next", "the same in every row"),
        ("first", "best", "no way to choose"),
        ("first", "fullest", "every kind a pick_batch"),
        ("least_batch", "notes", "column least_batch is missing"),
        ("pick_batch", "pik_batch", "Did you mean 'pick_batch'"),
        ("37.5,first,1", "37.5,first,2", "Upgrade setupq"),
    ],
)
def test_a_fault_is_refused_with_its_place(tmp_path, old, new, message):
    with pytest.raises(SetupqError, match=f"rule.csv: .*{message}"):
        typed(tmp_path, TEXT.replace(old, new))
