"""How a workbook shows a cell, and whether its stored value is then what the user sees. It loads openpyxl."""

import re
from typing import NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.datetime import from_excel
from openpyxl.utils.escape import unescape

from setupq_env.files.archive import Archive
from setupq_env.files.cells import DATE, DATE_OR_TIME, PARTLY_SHOWN, RAISED, STRUCK_THROUGH, tidy
from setupq_env.files.numbers import is_number

_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[(?!(?:h+|m+|s+)\])[^\]]*\]', re.IGNORECASE)
_EAST_ASIAN_FORMATS = dict.fromkeys([*range(27, 37), *range(50, 59)], "yyyy-mm-dd") | {32: "h:mm", 33: "h:mm:ss"}
# A format with no brackets wraps round as a clock does: h:mm shows 30 hours as 6:00. These are the seconds at which it
# wraps, by the largest unit in the format.
_SECONDS_SHOWN = {"h": 86_400, "m": 3600, "s": 60}
_LAST_DATE = 2_958_465  # 31 December 9999

Shown = tuple[str | float | bool, str]  # a cell's value, and why it cannot be trusted (see `Cell.fault`)


class Style(NamedTuple):
    number_format: str = "General"
    is_date: bool = False
    struck: bool = False

    @property
    def words(self) -> str:
        """What the format prints beside a number, such as the min of 0 "min"."""
        pieces = re.findall(r'"([^"]*)"|\\(.)', self.number_format.partition(";")[0])
        return tidy("".join(map("".join, pieces)))


def read_styles(archive: Archive, part: str) -> list[Style]:
    elements = list(archive.elements(part, "numFmts/numFmt", "fonts/font", "cellXfs/xf"))
    formats = _EAST_ASIAN_FORMATS | BUILTIN_FORMATS
    formats |= {int(e.attrib["numFmtId"]): e.get("formatCode", "")[:255] for e in elements if e.tag == "numFmt"}
    dates = {number for number, code in formats.items() if is_date_format(code.lower())}  # it misses [H] and [M]
    struck = {k for k, font in enumerate(e for e in elements if e.tag == "font") if _is_struck(font)}
    pairs = ((int(e.get("numFmtId", 0)), int(e.get("fontId", 0))) for e in elements if e.tag == "xf")
    return [Style(formats.get(number, "General"), number in dates, font in struck) for number, font in pairs]


def _is_struck(font: Element | None) -> bool:
    strike = None if font is None else font.find("strike")
    return strike is not None and strike.get("val") not in ("0", "false")


def _is_raised(font: Element | None) -> bool:
    position = None if font is None else font.find("vertAlign")
    return position is not None and position.get("val") != "baseline"


def plain_text(text: str) -> str:
    """The text without Excel's escapes, such as _x000D_. They are UTF-16, so an emoji is a pair of them."""
    if "_x" in text:
        text = unescape(text).encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")
    return tidy(text)


def shown_text(string: Element) -> Shown:
    """The text of a string element. Rich text is made of runs, each with its own font, which may strike or raise it."""
    runs = [(run.findtext("t", ""), run.find("rPr")) for run in string.findall("r")]
    text = plain_text(string.findtext("t", "") + "".join(words for words, _ in runs))
    if any(_is_struck(font) and plain_text(words) for words, font in runs):
        return text, STRUCK_THROUGH
    if any(_is_raised(font) and re.search(r"\d", words) for words, font in runs):
        return text, RAISED if re.match(r"\W*\d", text) or is_number(text) else ""
    return text, ""


def shown_number(number: float, style: Style, days_before_epoch: int = 0) -> Shown:
    if style.number_format == "General":
        return number, ""
    code = _LITERALS.sub("", style.number_format).lower()
    if style.is_date:
        return _shown_time(number, code.partition(";")[0], days_before_epoch)
    if "%" in code:
        return number, f"is a percentage, stored as {number:g}. Format the cell as General and check its value."
    return number, ""


def _shown_time(days: float, code: str, days_before_epoch: int) -> Shown:
    """A time becomes the text that one would type for it, so that both are read alike. Its fault is `DATE_OR_TIME`."""
    shows_time = re.search(r"[hs]|\[m", code) is not None
    if re.search("[dy]", code) or not shows_time or not 0 <= days <= _LAST_DATE:
        text = str(from_excel(min(max(days + days_before_epoch, 0), _LAST_DATE)))
        return text if shows_time else text.removesuffix(" 00:00:00"), DATE
    minutes, milliseconds = divmod(round(days * 86_400_000), 60_000)
    text = f"{minutes // 60}:{minutes % 60:02}"
    # A spreadsheet stores a typed 2:30 as hours and minutes, even if minutes and seconds were meant. So seconds are
    # added only if the cell holds or shows them, and otherwise the column's heading decides what 2:30 means.
    if milliseconds or (("s" in code or "h" not in code) and "am/pm" not in code):
        text += f":{milliseconds / 1000:06.3f}".removesuffix(".000")
    largest = next(unit for unit in "hms" if unit in code)
    if "[" not in code and 60 * minutes + milliseconds / 1000 >= _SECONDS_SHOWN[largest]:
        return text, f"{PARTLY_SHOWN} {text}, but shows only a part of it. Format it as [h]:mm:ss and check its value."
    return text, DATE_OR_TIME
