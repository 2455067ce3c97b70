"""The report on paper and on a laptop's screen, in a real browser."""

import re

import numpy as np
import pytest

from setupq_baselines import CardRule, ThresholdRule
from setupq_env import load_problem
from setupq_train import compare

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_plots")]

A4_WIDTH = 703  # in CSS pixels, less the margins
LETTER_HEIGHT = 965
ONLY_THE_CARD = """() => document.querySelectorAll("main > :not(.opening), header").forEach(part => part.remove())"""
OVERFLOWS = """() => [...document.querySelectorAll(".scroll")].some(box => box.scrollWidth > box.clientWidth + 1)"""
SMALLEST_TYPE = """() => Math.min(...[...document.querySelectorAll(".card :is(p, li, th, td)")]
    .filter(part => part.offsetHeight).map(part => parseFloat(getComputedStyle(part).fontSize)))"""


def plant(n):
    queue = {"arrival_rate": 0.5 / n, "service_rate": 1, "holding_cost": 1, "promised_time": 1200}
    queues = [queue | {"name": f"left recliner bracket, series {k}, zinc plated"} for k in range(n)]
    return load_problem({"queue": queues, "setup_costs": 1234.5 * (1 - np.eye(n)), "time_unit": "hour"})


def opened(browser, rule, folder):
    path = compare(rule.problem, {"mine": rule}, jobs=100_000, optimum=None).write_report(folder)
    page = browser.new_page(offline=True, viewport={"width": 1100, "height": 800})
    page.goto(path.as_uri())
    return page


def assert_the_card_fills_one_page(page):
    page.set_viewport_size({"width": A4_WIDTH, "height": 1000})
    page.emulate_media(media="print")
    assert not page.evaluate(OVERFLOWS)
    page.evaluate(ONLY_THE_CARD)
    assert page.locator(".card").bounding_box()["height"] > LETTER_HEIGHT / 2
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1


@pytest.mark.parametrize(("n", "every_column"), [(2, False), (30, True)])
def test_a_card_prints_on_one_page_in_ten_points_and_no_table_scrolls(browser, tmp_path, n, every_column):
    numbers = {"pick_batch": 1, "break_off_batch": 120, "family_batch": 1, "longest_wait": 400, "choose": "fullest"}
    numbers |= {"family": [f"family {k // 3}" for k in range(n)], "urgency": [k % 3 for k in range(n)]}
    page = opened(browser, CardRule(plant(n), least_batch=2, **(numbers if every_column else {})), tmp_path)
    page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
    assert not page.evaluate(OVERFLOWS)
    assert page.locator(".card tbody tr").count() == n
    assert_the_card_fills_one_page(page)
    assert page.evaluate(SMALLEST_TYPE) >= 10 * 96 / 72


@pytest.mark.parametrize(("n", "choices"), [(2, 0), (10, 5)])
def test_a_full_table_prints_on_one_page(browser, tmp_path, n, choices):
    via = np.tile(np.arange(n), (n, 1))
    via[0, -1] = 1
    rule = ThresholdRule(plant(n), 100 + np.arange(n), 1, [10 * (k + 1) for k in range(choices)], via=via)
    page = opened(browser, rule, tmp_path)
    assert page.locator(".card tbody tr").count() == n * (n - 1)
    assert_the_card_fills_one_page(page)
