"""The card with one row for each kind, as followed by someone who has only the print."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest

from setupq_baselines import CardRule, CMu, Exhaustive
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, evaluate, load_problem, random_problem
from test_rules_closed_switches import network

INF = math.inf


class Operator:
    """Reads the table by its headings, and takes from each step's words what to do with which column."""

    def __init__(self, text):
        steps, table, self.notes = text.split("\n\n")
        self.steps = [step.split(". ", 1)[1] for step in steps.split("\n")]
        header, *lines = table.split("\n")
        headings = list(re.finditer(r"\S+( \S+)*", header))
        ends = [heading.start() for heading in headings[1:]] + [None]
        self.rows = [
            {heading[0]: line[heading.start() : end].strip() for heading, end in zip(headings, ends, strict=True)}
            for line in lines
        ]
        self.bound_for = None
        assert "at least that many of its jobs" in self.notes

    def reached(self, rows, heading, amounts):
        return [row for row in rows if row[heading] != "–" and amounts[row["Kind"]] >= float(row[heading])]

    def take(self, phrase, rows, here, jobs):
        if not rows or "the highest kind" in phrase:
            return next(iter(rows), None)
        if "the next kind down the card" in phrase:
            assert "After the bottom row, go on from the top" in self.notes
            return next((row for row in rows if self.rows.index(row) > self.rows.index(here)), rows[0])
        assert "the fullest kind" in phrase and "On a tie, take the one nearer the top" in self.notes
        divisor = re.search("To find the fullest, divide each kind's jobs by its “(.*?)”", self.notes)[1]
        return max(rows, key=lambda row: Fraction(jobs[row["Kind"]], int(row[divisor])))

    def break_off(self, here, jobs):
        found = re.search("but break off for (.*) that has reached its “(.*?)”", self.steps[0])
        if not found:
            return None
        rows = self.reached(self.rows, found[2], jobs)
        if found[1] == "the highest kind above it":
            return next((row for row in rows if self.rows.index(row) < self.rows.index(here)), None)
        assert found[1] == "a kind of higher urgency" and "Break off for the most urgent" in self.notes
        rows = [row for row in rows if int(row["Urgency"]) > int(here["Urgency"])]
        return max(rows, key=lambda row: int(row["Urgency"]), default=None)

    def after_emptying(self, here, jobs, ages):
        others = [row for row in self.rows if row is not here]
        for clause in "; ".join(self.steps[1:]).split("; "):
            headings = re.findall("“(.*?)”", clause)
            rows = others
            if "wait, unless another kind has reached" in clause:
                ended_the_wait = self.reached(others, headings[0], jobs)
                if not ended_the_wait:
                    return None
                continue
            if "change over" not in clause:
                assert "if none has, wait" in clause.lower()
                return None
            if "in the same family" in clause:
                rows = [row for row in others if row["Family"] == here["Family"] != ""]
            if not headings:
                if any(jobs.values()):
                    return self.take(clause, others, here, jobs)
                assert "If no kind has jobs, take the highest other kind that has a 0" in self.notes
                return ended_the_wait[0]
            for heading in headings:
                if found := self.reached(rows, heading, ages if "oldest job" in clause else jobs):
                    return self.take(clause, found, here, jobs)
        raise AssertionError("The steps ran out.")

    def first_change(self, here, kind):
        ways = {}
        for part in filter(None, here.get("From here, go round", "").split("; ")):
            targets, way = part.removeprefix("to ").split(": ")
            ways |= {target: target if way == "straight" else way.removeprefix("by ") for target in targets.split(", ")}
        return ways.get(kind, ways.get("any other", kind))

    def decide(self, at, jobs, ages):
        here = next(row for row in self.rows if row["Kind"] == at)
        if jobs[at]:
            row = self.break_off(here, jobs)
            if row is None:
                return "serve"
        elif self.bound_for:
            assert "carry on to the kind that you chose" in self.notes
            row = self.bound_for
        elif (row := self.after_emptying(here, jobs, ages)) is None:
            return "wait"
        kind = self.first_change(here, row["Kind"])
        self.bound_for = None if kind == row["Kind"] else row
        return kind


def check_words(rule, longest=12, states=400):
    """The operator and the rule agree, as the queues change at random. Returns the kinds of decision that were met."""
    names = rule.problem.names
    random = np.random.default_rng(0)
    operator = Operator(str(rule.card()))
    met = set()
    at = 0
    state = None
    for _ in range(states):
        lengths = random.integers(0, random.integers(1, longest), len(names))
        lengths[at] *= random.integers(2)
        ages = (lengths > 0) * random.integers(1, longest, len(names))
        action, state = rule.predict(np.append(lengths, np.eye(len(names))[at]), state, ages=ages)
        expected = {SERVE: "serve", IDLE: "wait"}.get(int(action)) or names[action - SWITCH]
        jobs, waits = (dict(zip(names, each.tolist(), strict=True)) for each in (lengths, ages))
        assert operator.decide(names[at], jobs, waits) == expected
        met.add((min(int(action), SWITCH), bool(lengths[at])))
        at = action - SWITCH if action >= SWITCH else at
    return met


def random_card(problem, seed):
    """Over 24 seeds, each way to choose meets each set of columns."""
    random = np.random.default_rng(seed)
    n = problem.n_queues
    choose = ("next", "first", "fullest")[seed % 3]

    def numbers(least, most, dashes=0.3):
        return np.where(random.random(n) < dashes, INF, random.integers(least, most, n))

    columns = {"least_batch": numbers(0 if seed % 5 == 0 else 2, 8, 0.1)}
    if choose == "fullest" or seed & 1:
        columns["pick_batch"] = numbers(1, 9, 0 if choose == "fullest" else 0.3)
    if seed & 2:
        columns |= {"break_off_batch": numbers(3, 9, 0.1), "urgency": random.integers(3, size=n) if seed > 11 else None}
    if seed & 4:
        columns |= {"family_batch": numbers(1, 6), "family": ["dark", *random.choice(["dark", "light", ""], n - 1)]}
    if seed % 7 < 3:
        columns["longest_wait"] = numbers(6, 10) + 0.5
    return CardRule(problem, random.permutation(n), choose=choose, **columns)


@pytest.mark.parametrize("seed", range(24))
def test_following_the_printed_words_gives_the_cards_decisions(seed):
    rule = random_card(random_problem((4, 12, 2, 6, 24)[seed % 5], seed), seed)
    assert check_words(rule, states=200) >= {(SERVE, True), (SWITCH, False)}
    assert 3 <= len(rule.card().steps) <= 4


@pytest.mark.parametrize(("shape", "seed"), [("ring", 3), ("line", 14), ("line", 7)])
def test_the_printed_ways_round_closed_switches_are_the_cards(shape, seed):
    assert len(check_words(random_card(network(shape, timed=True), seed))) == 4


def test_a_wheel_prints_as_three_sentences_and_one_column():
    card = CardRule("paper-25", [2, 0, 1], [3, 1, 5]).card()
    assert card.headings == ("Kind", "Change over to it at")
    assert card.tables[0].rows == (("queue 3", "5"), ("queue 1", "3"), ("queue 2", "1"))
    assert len(card.steps) == 3 and not re.search("break off|dash|family", str(card))


def test_the_exhaustive_rule_and_cmu_are_cards():
    problem = load_problem("paper-54")
    for rule, same in [
        (Exhaustive(problem), CardRule(problem)),
        (CMu(problem), CardRule(problem, choose="first", break_off_batch=1)),
    ]:
        assert evaluate(problem, same, jobs=100_000).cost == evaluate(problem, rule, jobs=100_000).cost


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({"order": [0, 1, 1]}, "each queue's number once"),
        ({"least_batch": [1, 2]}, "a list of 3"),
        ({"least_batch": 1.5}, "least_batch must hold whole numbers"),
        ({"break_off_batch": 0}, "at least 1"),
        ({"urgency": math.nan}, "urgency must hold whole numbers"),
        ({"longest_wait": 0}, "above 0"),
        ({"choose": "last"}, "next, first, fullest"),
        ({"choose": "fullest"}, "every kind a pick_batch"),
        ({"family": "abc"}, "a list of 3 names"),
        ({"family_batch": 1}, "no kind has a family"),
    ],
)
def test_bad_numbers_are_refused(numbers, message):
    with pytest.raises(SetupqError, match=message):
        CardRule("paper-25", **numbers)
