"""Excel workbooks: from bytes to rows of cells. Importing this module loads openpyxl.

openpyxl's own reader checks every part, down to print titles and charts, fails on many that Excel opens, and hides
the fonts inside a cell. So the few elements that hold the cells are read here, and nothing else is looked at.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from xml.etree.ElementTree import Element

import numpy as np
from openpyxl.utils.cell import coordinate_to_tuple
from openpyxl.utils.datetime import from_ISO8601, to_excel

from setupq_env.errors import ProblemError
from setupq_env.files.archive import MAX_ELEMENTS, Archive
from setupq_env.files.cell_formats import Shown, Style, plain_text, read_styles, shown_number, shown_text
from setupq_env.files.cells import COVERED, MAX_COLUMNS, STRUCK_THROUGH, Cell, Row, Sheet, top_rows, without_formula
from setupq_env.messages import quoted

MAX_SHEETS = 100

_TRUE = ("1", "true")
_ADDRESS = rb"([A-Za-z]{1,3}[0-9]{1,7})"
_MERGED_BLOCK = re.compile(rb"""mergeCell\s[^<>]{0,200}?\bref\s*=\s*["']%b(?::%b)?""" % (_ADDRESS, _ADDRESS))
_ISO_DURATION = re.compile(  # years and months have no fixed length, so they must be 0
    r"(-?)P(?:0+Y)?(?:0+M)?(?:([0-9.]+)W)?(?:([0-9.]+)D)?(?:T(?:([0-9.]+)H)?(?:([0-9.]+)M)?(?:([0-9.]+)S)?)?"
)
_DAYS_BEFORE_1904 = 1462  # workbooks from old Macs count their dates from 1904, and all others from 1900
_DAYS_IN_ISO_UNITS = (7, 1, 1 / 24, 1 / 1440, 1 / 86_400)
_NO_RESULT = "is a formula with no stored result. Open the file in a spreadsheet program and save it again."
_MERGED = "is merged with other cells. Unmerge them, and give each its value."


def read_sheets(content: bytes, room: int = 1) -> dict[str, Sheet]:
    """Each visible sheet that holds something, by its name. Only its top is read until its rows are asked for."""
    with _refusing_damage():
        archive = Archive(content, room)
        book = _Workbook(archive)
        tops = {title: top_rows(book.rows(part)) for title, part in book.sheets.items()}
    archive.renew_limits()  # the first rows will be read again, and must not count twice
    return {title: Sheet(top, partial(book.whole, book.sheets[title])) for title, top in tops.items() if top}


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except Exception as error:  # zipfile, zlib and expat raise a dozen kinds between them
        raise ProblemError(
            "the file is damaged, or is not an Excel workbook. Open it in a spreadsheet program and save it again as "
            ".xlsx or CSV."
        ) from error


class _Workbook:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        main = "xl/workbook.xml"
        if main not in archive:
            main = next(link.part for link in archive.links("").values() if link.kind == "officeDocument")
        links = archive.links(main)
        self.sheets: dict[str, str] = {}  # the archive's part for each visible sheet, by title
        self._awaits_calculation = False  # whether the program that wrote it left its formulas to be worked out
        counts_from_1904 = False
        for element in archive.elements(main, "sheets/sheet", "workbook/calcPr", "workbook/workbookPr"):
            link = links.get(next((value for key, value in element.items() if key.endswith(" id")), ""))
            if element.tag == "calcPr":
                self._awaits_calculation = element.get("fullCalcOnLoad") in _TRUE
            elif element.tag == "workbookPr":
                counts_from_1904 = element.get("date1904") in _TRUE
            elif link and link.kind != "chartsheet" and element.get("state", "visible") == "visible":
                self.sheets[plain_text(element.attrib["name"])] = link.part
        if len(self.sheets) > MAX_SHEETS:
            raise ProblemError(f"the workbook has over {MAX_SHEETS} sheets. Hide those that are not needed.")

        parts = {"styles": "xl/styles.xml", "sharedStrings": "xl/sharedStrings.xml"} | dict(links.values())
        self._styles = (read_styles(archive, parts["styles"]) if parts["styles"] in archive else []) or [Style()]
        self._days_before_epoch = _DAYS_BEFORE_1904 if counts_from_1904 else 0
        self._strings: list[Shown] = []
        self._unread_strings = map(shown_text, archive.elements(parts["sharedStrings"], "sst/si"))

    def whole(self, part: str) -> Iterator[Row]:
        """Merged blocks are listed after the last row. A search finds them first, so that the rows can be streamed."""
        with _refusing_damage():
            found = islice(_MERGED_BLOCK.finditer(self._archive.read(part).replace(b"\0", b"")), MAX_ELEMENTS)
            blocks = {_place(block[1]): _place(block[2] or block[1]) for block in found}
            yield from _with_merges_marked(self.rows(part), blocks) if blocks else self.rows(part)

    def rows(self, part: str) -> Iterator[Row]:
        hidden: list[range] = []
        is_hidden = cache(lambda column: any(column in span for span in hidden))
        number = 0
        for element in self._archive.elements(part, "cols/col", "sheetData/row"):
            if element.tag == "row":
                number = _following(number, int(float(element.get("r", number + 1))))
                if row := [_unless_hidden(c, element, is_hidden(c.column)) for c in self._cells(number, element)]:
                    yield row
            elif element.get("hidden") in _TRUE and len(hidden) < MAX_COLUMNS:
                hidden.append(range(int(element.attrib["min"]), int(element.attrib["max"]) + 1))

    def _cells(self, row: int, element: Element) -> Iterator[Cell]:
        column = 0
        for source in element.findall("c"):
            place = source.get("r")
            column = _following(column, coordinate_to_tuple(place)[1] if place else column + 1)
            if len(source):
                style = self._styles[int(source.get("s") or 0)]
                value, fault = self._shown(source, style)
                if value != "":
                    words = style.words if isinstance(value, float) and style.number_format != "General" else ""
                    yield Cell(row, column, value, STRUCK_THROUGH if style.struck else fault, words)

    def _shown(self, source: Element, style: Style) -> Shown:
        kind = source.get("t", "n")
        stored = source.findtext("v")
        if kind == "inlineStr" and (string := source.find("is")) is not None:
            return shown_text(string)
        formula = source.findtext("f")
        if formula is not None and not self._has_result(formula, kind, stored):
            text = without_formula(f"={formula}")  # a formula such as ="00123" needs no working out
            return ("=", _NO_RESULT) if text.startswith("=") else (text, "")
        if not stored or kind == "inlineStr":
            return "", ""
        match kind:
            case "s":
                self._strings.extend(islice(self._unread_strings, max(int(stored) + 1 - len(self._strings), 0)))
                return self._strings[int(stored)]
            case "b":
                return stored.strip() in _TRUE, ""
            case "d":
                return shown_number(_iso_days(stored), style if style.is_date else Style("yyyy", True))
            case "n" if math.isfinite(number := _number(stored)):
                return shown_number(number, style, self._days_before_epoch)
            case "n" | "e":
                return plain_text(stored), f"shows the error {quoted(stored)}. Mend its formula, or type the value."
        return plain_text(stored), ""

    def _has_result(self, formula: str, kind: str, stored: str | None) -> bool:
        """Programs that do not calculate store nothing for a formula, or an empty text, or 0 as XlsxWriter does."""
        if stored is None:
            return False
        if not stored:  # which is a true result of a formula such as IF(A1, "", 5)
            return kind == "str" and ('""' in formula or not self._awaits_calculation)
        return not (self._awaits_calculation and kind in ("n", "b") and _number(stored) == 0)


def _iso_days(stored: str) -> float:
    """An ISO 8601 date, time or duration, in days. openpyxl would drop the days of a duration such as P1DT2H."""
    duration = _ISO_DURATION.fullmatch(stored.strip())
    if duration is None:
        return to_excel(from_ISO8601(stored))
    sign, *counts = duration.groups()
    days = sum(float(count or 0) * length for count, length in zip(counts, _DAYS_IN_ISO_UNITS, strict=True))
    return -days if sign else days


def _number(stored: str) -> float:
    try:
        return float(stored)
    except ValueError:
        return math.nan


def _following(previous: int, number: int) -> int:
    if number <= previous:
        raise ValueError("rows or cells out of order")
    return number


def _place(address: bytes) -> tuple[int, int]:
    return coordinate_to_tuple(address.decode())


def _with_merges_marked(rows: Iterator[Row], blocks: dict[tuple[int, int], tuple[int, int]]) -> Iterator[Row]:
    """Give a fault to each cell of a merged block. `blocks` maps a block's first row and column to its last."""
    waiting = sorted(blocks, reverse=True)
    merged_down_to = np.zeros(2 * MAX_COLUMNS, np.int32)  # the last merged row so far, by column
    for row in rows:
        while waiting and waiting[-1][0] <= row[0].row:
            corner = waiting.pop()
            last_row, last_column = blocks[corner]
            merged_down_to[corner[1] : last_column + 1] = last_row
        for index, cell in enumerate(row):
            if cell.row <= merged_down_to[cell.column] and cell.fault != STRUCK_THROUGH:
                row[index] = cell._replace(fault=_MERGED if cell[:2] in blocks else COVERED)
        yield row


def _unless_hidden(cell: Cell, row: Element, column_is_hidden: bool) -> Cell:
    if row.get("hidden") in _TRUE:
        return cell._replace(fault="is in a hidden or filtered row. Show the row to use it, or delete it.")
    if column_is_hidden:
        return cell._replace(fault="is in a hidden column. Show the column to use it, or delete it.")
    return cell
