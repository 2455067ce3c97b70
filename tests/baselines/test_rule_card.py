"""The threshold rule, and its card as read by someone who has only the print."""

import math
import re

import numpy as np
import pytest

from setupq_baselines import CMu, Exhaustive, PaperHeuristic, ThresholdRule
from setupq_env import IDLE, SERVE, SWITCH, SetupqError, evaluate, load_problem, random_problem


def observation(at, lengths):
    return np.concatenate([lengths, np.eye(len(lengths))[at]]).astype(np.float32)


class Operator:
    """Knows the card only as printed, and takes from its words which columns to read and in what order."""

    def __init__(self, text):
        self.words, *tables = text.split("\n\n")
        self.tables = {}
        for table in tables:
            title, header, *rows = table.split("\n")
            spans = [(match[0], match.start()) for match in re.finditer(r"\S+( \S+)*", header)]
            ends = [start for _, start in spans[1:]] + [None]
            self.tables[title.removeprefix("At ")] = [
                {name: row[start:end].strip() for (name, start), end in zip(spans, ends, strict=True)} for row in rows
            ]
        assert "at least that many jobs" in self.words

    def decide(self, here, waiting):
        if "look at the table of the queue that the machine is set up for" in self.words:
            lines = self.tables[here]
        else:
            assert "Skip the line of the queue that the machine is set up for" in self.words
            lines = self.tables["any queue"]

        def first(column, lines):
            reached = (x for x in lines if x[column] != "–" and waiting[x["Queue"]] >= int(x[column]))
            return next((line for line in reached if line["Queue"] != here), None)

        if waiting[here]:
            step = re.search(r"While jobs remain here, read down (\w+)( as far as this queue's own line)?,", self.words)
            if step and step[2]:
                lines = lines[: [line["Queue"] for line in lines].index(here)]
            line = step and first(step[1], lines)
            if not line:
                return "serve"
        else:
            step = re.search(
                r"wait unless a number under (\w+) is reached. If one is, read down (.*?), and change", self.words
            )
            if not first(step[1], lines):
                return "wait"
            line = next(filter(None, (first(column, lines) for column in step[2].split(", then "))))
        detour = re.search("names a queue under (.*?),.* change over to that one instead", self.words)
        only = re.search("and that queue has at least the jobs under (.*?),", self.words)
        stop = detour and line[detour[1]]
        return stop if stop and (not only or waiting[stop] >= int(line[only[1]])) else line["Queue"]


def check_card(rule, longest, states=400):
    """The operator and the rule agree. Returns the kinds of decision that were met."""
    names, random = rule.problem.names, np.random.default_rng(0)
    operator, met = Operator(str(rule.card())), set()
    for _ in range(states):
        at = random.integers(len(names))
        lengths = random.integers(0, random.integers(1, longest), len(names))
        lengths[at] *= random.integers(2)
        action = int(rule.predict(observation(at, lengths))[0])
        expected = {SERVE: "serve", IDLE: "wait"}.get(action) or names[action - SWITCH]
        assert operator.decide(names[at], dict(zip(names, lengths, strict=True))) == expected
        met.add((min(action, SWITCH), bool(lengths[at])))
    return met


def random_rule(problem, seed):
    random, n = np.random.default_rng(seed), problem.n_queues

    def numbers(least, most):
        return np.where(random.random((n, n)) < 0.3, np.inf, random.integers(least, most, (n, n)))

    stops = (np.arange(n)[:, None] + random.integers(1, n, (n, n))) % n
    via = np.where(random.random((n, n)) < 0.3, stops, np.arange(n))
    choices = [numbers(0, most) for most in (30, 15, 8)[: seed % 4]]
    busy, empty, ranks = numbers(4, 25), numbers(seed % 2, 14), random.random((n, n))
    return ThresholdRule(problem, busy, empty, choices, ranks, via, seed % 2 * random.integers(6, size=(n, n)))


@pytest.mark.parametrize(("n", "seed"), [(2, 3), (3, 1), (4, 2), (4, 4), (10, 3), (12, 7)])
def test_following_the_printed_words_gives_the_rules_decisions(n, seed):
    met = check_card(random_rule(random_problem(n, seed), seed), longest=30)
    assert met == {(SERVE, True), (IDLE, False), (SWITCH, True), (SWITCH, False)}


def test_a_rule_that_is_alike_at_every_queue_prints_as_one_table():
    n, random = 14, np.random.default_rng(1)
    ranks = random.permutation(n)
    busy = np.where(ranks < ranks[:, None], random.integers(5, 25, n), np.inf)
    rule = ThresholdRule(random_problem(n, 0), busy, random.integers(3, 9, n), [random.integers(1, 20, n)], ranks)
    assert [table.at for table in rule.card().tables] == [None]
    assert len(check_card(rule, longest=30)) == 4


def test_a_card_leaves_out_what_its_rule_does_not_use():
    card = ThresholdRule("paper-25", empty=[2, 3, 4], choices=[math.inf]).card()
    assert card.headings == ("Queue", "Empty")
    assert card.tables[1].rows == (("queue 1", "2"), ("queue 3", "4"))
    assert not re.search("Busy|By way of", str(card))


def test_the_classical_rules_and_the_two_queue_heuristic_are_threshold_rules():
    problem, places, heuristic = load_problem("paper-54"), np.arange(4), PaperHeuristic("paper-13")
    for rule, same in [
        (Exhaustive(problem), ThresholdRule(problem, ranks=(places - places[:, None]) % 4)),
        (CMu(problem), ThresholdRule(problem, busy=np.where(places < places[:, None], 1, math.inf))),
        (heuristic, ThresholdRule("paper-13", heuristic.switch_thresholds, heuristic.idle_thresholds)),
    ]:
        assert evaluate(rule.problem, same, jobs=100_000).cost == evaluate(rule.problem, rule, jobs=100_000).cost


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ({"busy": 0}, "busy must hold whole numbers of at least 1"),
        ({"empty": 2.5}, "empty must hold whole numbers"),
        ({"empty": math.nan}, "empty must hold whole numbers"),
        ({"empty": [1, 2]}, "a list of 3"),
        ({"choices": 3}, "choices must be a list"),
        ({"via": 0}, "other than at"),
        ({"via": [0, 1, 3]}, "from 0 to 2"),
    ],
)
def test_bad_numbers_are_refused(numbers, message):
    with pytest.raises(SetupqError, match=message):
        ThresholdRule("paper-25", **numbers)
