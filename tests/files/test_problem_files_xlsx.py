"""Workbooks, and the ways in which a cell's stored value can differ from what its user sees or means."""

import datetime
import io
import re
import zipfile

import pytest
from openpyxl import Workbook
from openpyxl.styles import Font

from setupq_env.errors import ProblemError
from setupq_env.files import archive
from setupq_env.files.loading import load_problem

KEYS = ("name", "arrival_rate", "service_rate", "holding_cost", "setup_cost", "setup_time", "notes")
ROWS = (("grey", 0.22, 0.56, 4, 1200, 2, "first"), (4711, 0.2, 0.8, 1.5, 20, None, None))
CLEAN = {"queue": [dict(zip(KEYS, row, strict=True)) for row in ROWS]}
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def book():
    book = Workbook()
    for row in (KEYS, *ROWS):
        book.active.append(row)
    return book


@pytest.fixture
def load(book, tmp_path):
    def load(*edits):
        """Save and load the workbook. Each edit is a pattern and its replacement in the XML."""
        saved = io.BytesIO()
        book.save(saved)
        with zipfile.ZipFile(saved) as source:
            parts = {name: source.read(name).decode() for name in source.namelist()}
        for name, pattern, replacement in edits:
            parts[name], count = re.subn(pattern, replacement, parts[name], count=1)
            assert count == 1
        with zipfile.ZipFile(tmp_path / "line.xlsx", "w", zipfile.ZIP_DEFLATED) as edited:
            for name, part in parts.items():
                edited.writestr(name, part)
        return load_problem(tmp_path / "line.xlsx")

    return load


def test_a_dressed_up_sheet(book, load):
    sheet = book.active
    sheet["B2"] = "0,22"
    sheet["E2"].number_format = '#,##0.00 "€"'
    sheet["D2"].number_format = '0 "%"'
    sheet["G2"], sheet["G3"] = datetime.date(2024, 1, 2), "=1/0"
    sheet.insert_rows(1, 2)
    sheet.insert_cols(1)
    sheet["A1"] = "Line 4"
    sheet.merge_cells("A1:G1")
    sheet.row_dimensions[9].hidden = True
    assert load() == load_problem(CLEAN)


def test_false_dimensions_cut_nothing_off(load):
    assert load((SHEET, 'ref="A1:G3"', 'ref="A1:E2"')) == load_problem(CLEAN)


@pytest.mark.parametrize(
    ("attribute", "value", "words"),
    [
        ("value", "=1+1", "formula with no stored result"),
        ("value", "#DIV/0!", "error '#DIV/0!'"),
        ("value", True, "is true, which is not a number"),
        ("value", "1.200", "ambiguous"),
        ("value", datetime.date(2024, 5, 1), "date or time"),
        ("value", datetime.time(0, 30), "date or time"),
        ("number_format", "[h]:mm", "date or time"),
        ("number_format", "0%", "percentage"),
        ("font", Font(strike=True), "struck through"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubtful_cells(book, load, attribute, value, words):
    setattr(book.active["F2"], attribute, value)
    with pytest.raises(ProblemError, match=f"line.xlsx: sheet 'Sheet': cell F2 .*{words}"):
        load()


def test_stored_results_of_formulas(book, load):
    book.active["F2"], book.active["F3"] = "=1+1", '=""'
    empty_text = (SHEET, '<c r="F3"', '<c r="F3" t="str"')
    no_result = r"(1\+1</f>)<v ?(/>|></v>)"
    assert load((SHEET, no_result, r"\1<v>2</v>"), empty_text) == load_problem(CLEAN)

    zero = (SHEET, no_result, r"\1<v>0</v>")
    with pytest.raises(ProblemError, match="F2 is a formula with no stored result"):
        load(zero, empty_text)
    assert load(zero, empty_text, ("xl/workbook.xml", ' fullCalcOnLoad="1"', "")).setup_times[0] == 0


def test_a_hidden_row(book, load):
    book.active.row_dimensions[3].hidden = True
    with pytest.raises(ProblemError, match="cell A3 is in a hidden or filtered row"):
        load()


def test_hidden_columns(book, load):
    book.active.column_dimensions.group("E", "F", hidden=True)
    with pytest.raises(ProblemError, match="cell E2 is in a hidden column"):
        load()


def test_a_value_merged_over_two_queues(book, load):
    book.active.merge_cells("F2:F3")
    with pytest.raises(ProblemError, match="cell F2 is merged"):
        load()


def test_several_sheets(book, load, caplog):
    table = book.active
    book.create_sheet("Read me", 0)["A1"] = "Figures for March"
    book.create_sheet("Empty")
    assert load() == load_problem(CLEAN)
    assert "only the sheet 'Sheet' was read" in caplog.text

    old = book.copy_worksheet(table)
    old["D2"] = 9
    with pytest.raises(ProblemError, match="the sheets 'Sheet' and 'Sheet Copy' both hold"):
        load()
    old.sheet_state = "hidden"
    assert load() == load_problem(CLEAN)


def test_samples_in_a_workbook(book, load, tmp_path):
    times = Workbook()
    for value in ("minutes", 1.5, 2):
        times.active.append([value])
    times.save(tmp_path / "times.xlsx")
    book.active["H1"], book.active["H2"], book.active["C2"] = "Service samples", "times.xlsx", None
    assert load().queues[0].service_samples == (1.5, 2)


@pytest.mark.parametrize(
    ("pattern", "replacement", "words"),
    [
        ("<sheetData>", "<a>" * 1000, "nested more than 32 deep"),
        ("<sheetData>", "<a/>" * 3000, "XML elements"),
        ("<sheetData>", " " * 200_000, "unpacks to over"),
        ("<worksheet", '<!DOCTYPE w [<!ENTITY a "b">]><worksheet', "damaged"),
        ('<row r="3"', '<row r="1"', "damaged"),
        ("</sheetData>", "", "damaged"),
    ],
    ids=range(6),
)
def test_oversized_and_damaged_workbooks(load, monkeypatch, pattern, replacement, words):
    monkeypatch.setattr(archive, "MAX_ELEMENTS", 2000)
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(ProblemError, match=words):
        load((SHEET, pattern, replacement))


def test_text_that_is_named_xlsx(tmp_path):
    (tmp_path / "line.xlsx").write_text(",".join(KEYS))
    with pytest.raises(ProblemError, match="not an Excel workbook"):
        load_problem(tmp_path / "line.xlsx")
