"""Which cards a report shows, and the type size at which each fills one printed page.

The page has no script, so the size is estimated here, for the widest of the usual fonts. The print style in
templates/report/cards.css must agree with these figures.
"""

import math
import textwrap
from typing import NamedTuple, cast

import numpy as np
from rich.cells import cell_len

from setupq_baselines import Card, CardRule
from setupq_train.comparison.findings import rule_verdict
from setupq_train.comparison.result import Rule, Standings, cost_of
from setupq_train.output.text import plain
from setupq_train.policies import WHEEL

# The room on both A4 and Letter, in CSS pixels, less the margins and the footer.
_PAGE_WIDTH = 700
_PAGE_HEIGHT = 915
# Type sizes, in pixels.
_SMALLEST = 6.0
_TEN_POINTS = 13.4
_LARGEST_WORDS = 21.0
_LARGEST = 28.0
# Lengths in ems.
_LETTER = 0.54  # the mean width of a character in a sentence
_CHARACTER = 0.62  # and in a name or a number
_PADDING = 0.9  # on both sides of a cell
_GAP = 1.5  # between tables
_LINE = 1.25
_ROW = 1.3
_TIGHT_ROW = 1.12  # Rows are squeezed to this before the type goes below 10 points.
_TALLEST_ROW = 2.6
_TITLE = 2.4

_NAME_LENGTHS = (44, 36, 28, 22, 18, 12)  # Names are shortened in these steps, until the type is large enough.
_WRAPPED = 30  # A cell that is no name and has more characters than this takes several lines.
_SMALL_TABLE = 4  # The full table is shown for up to this many queues,
_CLEARLY_MORE = 0.02  # and wherever it saves at least this share of the card's cost.


class Layout(NamedTuple):
    size: float  # of the tables' type, in pixels
    across: int  # tables side by side
    row: float  # the height of a row, in ems

    @property
    def words_size(self) -> float:
        return min(max(self.size, _TEN_POINTS), _LARGEST_WORDS)


class PrintedCard(NamedTuple):
    name: str
    verdict: str
    card: Card
    labels: dict[str, str]  # each queue's name, as it is shown
    layout: Layout
    width: float  # the least width of a table, in ems


def _labels(names: tuple[str, ...], longest: int) -> dict[str, str]:
    """The names, numbered if shortening has made two alike."""
    labels = {name: plain(name, longest) for name in names}
    if len(set(labels.values())) == len(labels):
        return labels
    return {name: f"{k}: {plain(name, longest - 4)}" for k, name in enumerate(names, start=1)}


def _lines(words: str, characters: float) -> int:
    same_width = "".join(char if char == " " else "x" * cell_len(char) for char in words)
    return max(1, len(textwrap.wrap(same_width, max(1, int(characters)))))


def _column_widths(card: Card, labels: dict[str, str]) -> list[float]:
    """The least width of each column, in ems. A heading can be broken between words."""
    widths = []
    for k, heading in enumerate(card.headings):
        cells = {row[k] for table in card.tables for row in table.rows}
        lengths = [cell_len(labels[cell]) if cell in labels else min(cell_len(cell), _WRAPPED) for cell in cells]
        widths.append(_PADDING + _CHARACTER * max([*lengths, *map(len, heading.split())]))
    return widths


def _words_height(card: Card, verdict: str, size: float) -> float:
    characters = (_PAGE_WIDTH / size - 2) / _LETTER
    paragraphs = sum(_LINE * _lines(words, characters) + 0.3 for words in (*card.steps, *card.notes))
    footer = _LINE * _TEN_POINTS * _lines(verdict, _PAGE_WIDTH / _TEN_POINTS / _LETTER)
    return size * (_TITLE + paragraphs) + footer


def _layout(card: Card, labels: dict[str, str], verdict: str) -> Layout | None:
    """The largest type in which the card fits one page, if any does. Room that is left goes to the rows."""
    if not card.tables:
        return Layout(_LARGEST, 1, _ROW)
    widths = _column_widths(card, labels)
    first = card.tables[0]
    row_lines = sum(max(1 if cell in labels else _lines(cell, _WRAPPED) for cell in row) for row in first.rows)
    for size in np.arange(_LARGEST, _SMALLEST, -0.2).round(1).tolist():
        across = min(len(card.tables), int((_PAGE_WIDTH / size + _GAP) / (sum(widths) + _GAP)))
        if across == 0:
            continue
        down = math.ceil(len(card.tables) / across)
        across = math.ceil(len(card.tables) / down)
        spare = ((_PAGE_WIDTH / size + _GAP) / across - _GAP - sum(widths)) / len(widths)
        heading_lines = max(
            _lines(heading, (width + spare - _PADDING) / _LETTER)
            for heading, width in zip(card.headings, widths, strict=True)
        )
        layout = Layout(size, across, _ROW)
        room = (_PAGE_HEIGHT - _words_height(card, verdict, layout.words_size)) / (size * down)
        room -= _LINE * (heading_lines + bool(first.title)) + _GAP
        if room >= (_ROW if size > _TEN_POINTS else _TIGHT_ROW) * row_lines:
            return layout._replace(row=min(room / max(1, row_lines), _TALLEST_ROW))
    return None


def printed_card(comparison: Standings, name: str) -> PrintedCard:
    card = cast(Rule, comparison.policies[name]).card()
    verdict = rule_verdict(comparison, name)
    shortenings = [_labels(comparison.problem.names, longest) for longest in _NAME_LENGTHS]
    fitting = [(layout, labels) for labels in shortenings if (layout := _layout(card, labels, verdict))]
    # A card with one table is never set in under 10 points. It takes further pages instead.
    fitting = [each for each in fitting if each[0].size >= _TEN_POINTS or len(card.tables) > 1]
    if fitting:
        layout, labels = max(fitting, key=lambda each: min(each[0].size, _TEN_POINTS))
    else:
        labels = shortenings[2]
        width = sum(_column_widths(card, labels)) + _GAP
        across = min(len(card.tables), int(_PAGE_WIDTH / (_TEN_POINTS * width)))
        layout = Layout(min(_TEN_POINTS, _PAGE_WIDTH / width), max(1, across), _ROW)
    return PrintedCard(name, verdict, card, labels, layout, sum(_column_widths(card, labels)))


def table_saves_more(comparison: Standings) -> bool:
    """Whether the full table is clearly cheaper than the card. What the card pays to keep promises is left out."""
    card = comparison.card
    tuned = comparison.tuned
    if card is None or tuned is None or comparison.results[tuned].status != "ok":
        return False
    if comparison.results[card].status != "ok":
        return True
    saving = comparison.difference(card, tuned)
    promises, _ = cast(CardRule, comparison.policies[card]).cost_of_promises or (0.0, 0.0)
    return saving.value - saving.ci - promises >= _CLEARLY_MORE * cost_of(comparison.results[card]).value


def wall_cards(comparison: Standings) -> list[PrintedCard]:
    """The cards that get a printed page each: ours, the full table if it saves clearly more, and the user's own."""
    own_rules, _ = comparison.practices
    names = [comparison.card, comparison.tuned if table_saves_more(comparison) else None, *own_rules]
    return [printed_card(comparison, name) for name in names if name is not None]


def reference_cards(comparison: Standings) -> list[PrintedCard]:
    """The cards that are there to be looked up: the product wheel, and the full table if it is small."""
    is_small = comparison.problem.n_queues <= _SMALL_TABLE and not table_saves_more(comparison)
    names = [comparison.builtin.get(WHEEL), comparison.tuned if is_small else None]
    return [printed_card(comparison, name) for name in names if name is not None]
