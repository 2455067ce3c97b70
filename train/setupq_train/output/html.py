"""Self-contained HTML pages, from the templates beside this file. Each extends `page.html`."""

import math
from collections.abc import Sequence
from functools import cache

import jinja2

from setupq_train.output import text

# A table of figures must fit a printed page, which is narrower than a screen. All three are in CSS pixels.
_ROOM_FOR_FIGURES = 540  # beside the column of names
_DIGIT = 7
_CELL_PADDING = 10


def column_blocks(count: int, characters: int) -> list[Sequence[int]]:
    """The numbers of a wide table's columns, in even blocks that each fit a page. A cell has so many `characters`."""
    most = max(1, _ROOM_FOR_FIGURES // (_DIGIT * characters + _CELL_PADDING))
    size = math.ceil(count / math.ceil(count / most))
    return [range(first, min(count, first + size)) for first in range(0, count, size)]


def unbroken(words: str) -> str:
    """The words with each figure kept on one line with its interval."""
    return words.replace(" ± ", "\u00a0±\u00a0")


def _shown(value: object) -> object:
    return text.plain(value) if type(value) is str else value


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("setupq_train"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    filters = (
        text.number,
        text.percent,
        text.with_interval,
        text.plain,
        text.per,
        text.in_units,
        text.rounded_down,
        unbroken,
    )
    environment.filters |= {each.__name__: each for each in filters}
    environment.globals["column_blocks"] = column_blocks
    return environment


def render_page(template: str, **context: object) -> str:
    """Everything is escaped but `Markup`, such as `plotting.to_svg` returns."""
    return _environment().get_template(template).render(context)
