"""Rule cards, laid out so that each fills at most one printed page."""

import math
from typing import NamedTuple, cast

from rich.cells import cell_len

from setupq_baselines import Card, ThresholdRule
from setupq_train.comparison.findings import rule_names, rule_verdict
from setupq_train.comparison.result import Standings
from setupq_train.output.text import plain

# The room for a card on both A4 and Letter, in CSS pixels, less the margins, the title and the footer.
_PAGE_WIDTH = 690
_PAGE_HEIGHT = 830
# A line of the instructions, in the print style of report/style.css.
_LINE_OF_WORDS = 88  # characters
_WORDS_HEIGHT = 17.6  # pixels
# The parts of a table, in ems.
_CHARACTER = 0.62  # the mean width in a wide font
_PADDING = 0.9
_LINE = 1.36
# Type sizes, in pixels.
_SMALLEST = 6.0
_SMALL = 8.0
_LEGIBLE = 11.0
_LARGEST = 20.0
_NAME_LENGTHS = (28, 18, 12)  # Names are shortened in these steps until the type is no smaller than _SMALL.


class PrintedCard(NamedTuple):
    name: str
    verdict: str
    card: Card
    labels: dict[str, str]  # for each queue's name
    across: int  # tables side by side on paper
    size: float  # of the tables' type on paper, in pixels
    width: float  # of a table, in ems


def _labels(names: tuple[str, ...], longest: int) -> dict[str, str]:
    """The names, numbered if shortening has made two alike."""
    labels = {name: plain(name, longest) for name in names}
    if len(set(labels.values())) == len(labels):
        return labels
    return {name: f"{k}: {plain(name, longest - 4)}" for k, name in enumerate(names, start=1)}


def _layout(card: Card, labels: dict[str, str], verdict: str) -> tuple[int, float, float]:
    """The number of tables across that allows the largest type, that size, and a table's width."""
    if not card.tables:
        return 1, _LARGEST, 0.0
    columns = zip(card.headings, *(row for table in card.tables for row in table.rows), strict=True)
    width = sum(_PADDING + _CHARACTER * max(cell_len(labels.get(cell, cell)) for cell in cells) for cells in columns)
    height = _LINE * (len(card.tables[0].rows) + 3)
    room = _PAGE_HEIGHT - _WORDS_HEIGHT * sum(1 + len(words) // _LINE_OF_WORDS for words in (verdict, *card.steps))

    def size(across: int) -> float:
        down = math.ceil(len(card.tables) / across)
        return min(_LARGEST, _PAGE_WIDTH / (across * (width + 1.5)), room / (down * height))

    across = max(range(1, len(card.tables) + 1), key=size)
    return across, size(across), width


def _printed(comparison: Standings, name: str) -> PrintedCard:
    card = cast(ThresholdRule, comparison.policies[name]).card()
    verdict = rule_verdict(comparison, name)
    choices = [_labels(comparison.problem.names, longest) for longest in _NAME_LENGTHS]
    layouts = [PrintedCard(name, verdict, card, labels, *_layout(card, labels, verdict)) for labels in choices]
    best = max(layouts, key=lambda layout: min(layout.size, _SMALL))
    full = layouts[0]
    if best.size >= _SMALLEST:
        return best
    across = max(1, int(_PAGE_WIDTH / (_LEGIBLE * (full.width + 1.5))))  # too much for one page, so take several
    return full._replace(across=across, size=min(_LEGIBLE, _PAGE_WIDTH / full.width))


def printed_cards(comparison: Standings) -> list[PrintedCard]:
    return [_printed(comparison, name) for name in rule_names(comparison)]
