"""One look for every plot, and plots as SVG for a page or as PNG.

Draw inside `with style():` (or a function decorated with `@style()`), on a `new_figure`. pyplot is never loaded, so
a caller's backend and settings stay as they were.
"""

import hashlib
import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.rcsetup import cycler

from setupq_train.output.text import plain
from setupq_train.policies import BLUE, FAINT, GREEN, INK, MUTED, OPTIMAL, ORANGE, PURPLE, SKY, VERMILION, entry

_FONT = "DejaVu Sans"  # comes with matplotlib
_OTHER_SCRIPTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")
_SETTINGS = {
    "font.size": 10,
    "text.parse_math": False,
    "text.color": INK,
    "axes.prop_cycle": cycler(color=(BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY)),
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.frameon": False,
    "svg.fonttype": "none",  # text stays text, so the browser supplies a font for any script
    "svg.hashsalt": "setupq",
}


@cache
def _fonts() -> list[str]:
    installed = {font.name for font in fontManager.ttflist}
    return [_FONT, *(name for name in _OTHER_SCRIPTS if name in installed)]


@contextmanager
def style() -> Iterator[None]:
    """Our settings, in which `$` is a dollar sign. A logarithmic axis therefore needs a formatter of plain text."""
    settings: Any = ["default", _SETTINGS, {"font.family": _fonts()}]
    with matplotlib.style.context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def look(policy: str) -> dict[str, Any]:
    """A policy's colour and marker, as arguments of `plot`."""
    marks = {"color": entry(policy).colour, "marker": entry(policy).marker}
    if policy == OPTIMAL:  # thin and on top, because good policies are drawn over the same points
        return marks | {"markersize": 3, "linewidth": 1, "zorder": 3}
    return marks | {"markersize": 5, "linewidth": 1.7}


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches. An inch is 96 pixels of a page."""
    return Figure(figsize=(width, height), layout="constrained")


def label(name: object, longest: int = 24) -> str:
    """A user's name for a plot. A legend would drop one that starts with an underscore."""
    text = plain(name, longest)
    return f"\u200b{text}" if text.startswith("_") else text


@style()
def to_svg(figure: Figure, description: str) -> Markup:
    """An `<svg>` element to put in a page. `description` is what a screen reader says for it."""
    file = io.StringIO()
    figure.savefig(file, format="svg", transparent=True, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    size, body = re.split(r"<svg ([^>]*)>", file.getvalue(), maxsplit=1)[1:]
    size = " ".join(re.findall(r'(?:width|height|viewBox)="[^"]*"', size))
    # Ids are shared by the whole page: drop those of groups, and make the rest this figure's own.
    prefix = "f" + hashlib.sha256((description + body).encode()).hexdigest()[:8]
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r"<[^>]*>", lambda tag: re.sub(r'( id="|href="#|url\(#)', rf"\g<1>{prefix}", tag[0]), body)
    return Markup('<svg role="img" aria-label="{}" {}>{}').format(description, Markup(size), Markup(body))


def at_two_widths(draw: Callable[[float], Figure], width: float, description: str) -> dict[str, Markup]:
    """A plot for a desk and for a phone, by its class in `page.css`."""
    return {"wide": to_svg(draw(width), description), "narrow": to_svg(draw(3.8), description)}


@style()
def to_png(figure: Figure, dpi: int = 150) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi)
    return file.getvalue()
