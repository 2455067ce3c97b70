"""Excel workbooks: from bytes to rows of cells. Importing this module loads openpyxl."""

import re
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

from openpyxl.reader.excel import ExcelReader

from setupq_env.errors import ProblemError
from setupq_env.files.archive import Archive, Layout, too_large
from setupq_env.files.cells import Cell, Row, tidy
from setupq_env.messages import quoted

MAX_SHEETS = 100
MAX_CELLS = 5_000_000  # empty ones included, up to the last cell of each row

_FORMAT_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


def read_sheets(content: bytes) -> dict[str, list[Row]]:
    """The rows of each visible sheet that holds something, by the sheet's name."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl tells of features that it would lose on saving
            return _read_sheets(Archive(content))
    except ProblemError:
        raise
    except Exception as error:  # zipfile, zlib, expat and openpyxl raise a dozen kinds between them
        raise ProblemError(
            "the file is damaged, or is not an Excel workbook. Open it in a spreadsheet program and save it again as "
            ".xlsx or CSV."
        ) from error


def _read_sheets(archive: Archive) -> dict[str, list[Row]]:
    reader = ExcelReader(archive.content, read_only=True, data_only=True, keep_links=False)
    reader.read_manifest()
    reader.read_workbook()
    if not reader.parser.sheets:
        raise ValueError("no sheets, as in the Strict Open XML form, which openpyxl cannot read")
    if len(reader.parser.sheets) > MAX_SHEETS:
        raise too_large(f"it has over {MAX_SHEETS} sheets")
    layouts = {sheet.name: archive.layouts[link.target] for sheet, link in reader.parser.find_sheets()}
    reader.read()

    sheets: dict[str, list[Row]] = {}
    cells_seen = 0
    for sheet in reader.wb.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # some programs declare too few, and the rest would be cut off
        convert = _RowConverter(layouts[sheet.title], archive.awaits_calculation)
        for number, sources in enumerate(sheet.iter_rows(), start=1):
            cells_seen += max(len(sources), 1)
            if cells_seen > MAX_CELLS:
                raise too_large(f"its tables span over {MAX_CELLS:,} cells")
            if sources and (row := list(convert.cells(number, sources))):
                sheets.setdefault(sheet.title, []).append(row)
    return sheets


class _RowConverter:
    """Makes our cells from one sheet's, each with the reason, if any, why its value may not be what the user sees."""

    def __init__(self, layout: Layout, awaits_calculation: bool) -> None:
        self._layout = layout
        self._awaits_calculation = awaits_calculation
        self._is_hidden = cache(lambda column: any(column in span for span in layout.hidden_columns))

    def cells(self, row: int, sources: tuple[Any, ...]) -> Iterator[Cell]:
        for column, source in enumerate(sources, start=1):
            if (row, column) in self._layout.formulas and self._lacks_result(source):
                fault = "is a formula with no stored result. Open the file in a spreadsheet program and save it again."
                yield Cell(row, column, "=", fault)
            elif source.value is not None and (value := _value(source)) != "":
                yield Cell(row, column, value, self._layout_fault(row, column) or _format_fault(source))

    def _lacks_result(self, source: Any) -> bool:
        if source.value is None:
            return source.data_type != "str"  # a text result may rightly be empty
        return self._awaits_calculation and source.value == 0  # XlsxWriter stores 0 in place of every result

    def _layout_fault(self, row: int, column: int) -> str:
        if row in self._layout.hidden_rows:
            return "is in a hidden or filtered row. Show the row to use it, or delete it."
        if self._is_hidden(column):
            return "is in a hidden column. Show the column to use it, or delete it."
        if (row, column) in self._layout.merged:
            return "is merged with other cells. Unmerge them, and give each its value."
        return ""


def _value(source: Any) -> str | float | bool:
    if isinstance(source.value, bool):
        return source.value
    return float(source.value) if isinstance(source.value, int | float) else tidy(str(source.value))


def _format_fault(source: Any) -> str:
    if source.data_type == "e":
        return f"shows the error {quoted(source.value)}. Mend its formula, or type the value."
    if source.data_type == "d":
        return f"has become a date or time, {source.value}. Format the cell as General and type the value again."
    if not source.has_style:
        return ""
    if source.font.strike:
        return "is struck through. Remove the line to use it, or delete it."
    if source.data_type == "n" and "%" in _FORMAT_LITERALS.sub("", source.number_format[:255]):
        return f"is a percentage, stored as {source.value}. Format the cell as General and check its value."
    return ""
