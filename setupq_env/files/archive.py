"""The zip of XML parts that an .xlsx file is: held to limits, and searched for what openpyxl's fast reader omits."""

import contextlib
import io
import zipfile
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from openpyxl.utils.cell import coordinate_to_tuple

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_COLUMNS
from setupq_env.files.structured import MAX_NESTING

MAX_UNPACKED_BYTES = 50_000_000
MAX_ELEMENTS = 1_000_000  # a cell with a number takes two, and its row one
MAX_PARTS = 1000

_TRUE = ("1", "true")


def too_large(measure: str) -> ProblemError:
    return ProblemError(f"the workbook is too large: {measure}. Copy the table to a new workbook, or save it as CSV.")


@dataclass
class Layout:
    """What a sheet says of its cells apart from their values. A cell is a (row, column), counted from 1."""

    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)
    formulas: set[tuple[int, int]] = field(default_factory=set)
    merged: set[tuple[int, int]] = field(default_factory=set)  # the top left cell of each merged block


class Archive:
    """`content` is the workbook packed anew from the parts that were checked, so no false size in it can matter."""

    def __init__(self, content: bytes) -> None:
        self.layouts: dict[str, Layout] = {}
        self.awaits_calculation = False  # whether the program that wrote it left its formulas to be worked out
        self.content = io.BytesIO()
        self._elements = 0
        with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(self.content, "w") as copy:
            for name, entry in _checked_entries(source).items():
                with source.open(entry) as file:
                    part = file.read(entry.file_size)
                self._scan(name, part)
                copy.writestr(name, part)

    def _scan(self, name: str, part: bytes) -> None:
        self._layout = self.layouts[name] = Layout()
        self._depth = self._row = self._column = 0
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.EntityDeclHandler = _refuse_entities
        with contextlib.suppress(expat.ExpatError):  # a picture; a damaged part that matters fails again in openpyxl
            parser.Parse(part, True)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._elements += 1
        self._depth += 1
        if self._elements > MAX_ELEMENTS:
            raise too_large(f"it has over {MAX_ELEMENTS:,} XML elements")
        if self._depth > MAX_NESTING:
            raise too_large(f"its XML is nested more than {MAX_NESTING} deep")

        namespace, _, tag = name.rpartition(" ")
        if namespace.endswith("/spreadsheetml/2006/main"):
            self._record(tag, attributes)

    def _end(self, name: str) -> None:
        self._depth -= 1

    def _record(self, tag: str, attributes: dict[str, str]) -> None:
        hidden = attributes.get("hidden") in _TRUE
        match tag, self._depth:
            case "row", 3:
                row = int(float(attributes.get("r", self._row + 1)))
                if row <= self._row:  # openpyxl would drop the row without a word
                    raise ValueError("rows out of order")
                self._row, self._column = row, 0
                if hidden:
                    self._layout.hidden_rows.add(row)
            case "c", 4:
                column = coordinate_to_tuple(attributes["r"])[1] if "r" in attributes else self._column + 1
                if column <= self._column:
                    raise ValueError("cells out of order")
                self._column = column
            case "f", 5:
                self._layout.formulas.add((self._row, self._column))
            case "col", 3 if hidden and len(self._layout.hidden_columns) < MAX_COLUMNS:
                self._layout.hidden_columns.append(range(int(attributes["min"]), int(attributes["max"]) + 1))
            case "mergeCell", 3:
                self._layout.merged.add(coordinate_to_tuple(attributes["ref"].partition(":")[0]))
            case "calcPr", 2:
                self.awaits_calculation = attributes.get("fullCalcOnLoad") in _TRUE


def _checked_entries(source: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    entries = {entry.filename: entry for entry in source.infolist()}
    if len(entries) > MAX_PARTS:
        raise too_large(f"it has over {MAX_PARTS} parts")
    if sum(entry.file_size for entry in entries.values()) > MAX_UNPACKED_BYTES:
        raise too_large(f"it unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB")
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries.values()):
        raise ValueError("a compression that workbooks do not use, and that zipfile cannot unpack within a limit")
    return entries


def _refuse_entities(*_: object) -> NoReturn:
    raise ValueError("XML entities, which workbooks do not use, and which can expand without bound")
