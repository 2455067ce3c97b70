"""Workbooks, and the ways in which a cell's stored value can differ from what its user sees or means."""

import datetime
import io
import re
import zipfile
from pathlib import Path

import pytest
from openpyxl import Workbook, load_workbook
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

from setupq_env.errors import ProblemError
from setupq_env.files import archive
from setupq_env.files.loading import load_problem
from setupq_env.files.workbook import read_sheets

ROOT = Path(__file__).parents[2]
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
        """Save and load the workbook. Each edit is a pattern and its replacement in the XML, or else a new part."""
        saved = io.BytesIO()
        book.save(saved)
        with zipfile.ZipFile(saved) as source:
            parts = {name: source.read(name).decode() for name in source.namelist()}
        for name, pattern, replacement in edits:
            parts[name], count = re.subn(pattern, replacement, parts[name], count=1) if pattern else (replacement, 1)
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
        ("value", datetime.time(0, 30), "has a unit of time, but there is none for 'arrival_rate'"),
        ("number_format", "h:mm", "holds the time 48:00, but shows only a part"),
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


@pytest.mark.parametrize("result", ["", "<v/>"])
def test_a_text_formula_with_no_stored_result(load, result):
    with pytest.raises(ProblemError, match="F2 is a formula with no stored result"):
        load((SHEET, '<c r="F2".*?</c>', f'<c r="F2" t="str"><f>D2/2</f>{result}</c>'))


def test_a_name_that_is_kept_as_text_by_a_formula(book, load):
    book.active["A2"] = '="00123"'
    assert load().names[0] == "00123"


def give_units(book):
    for column, heading in zip("BCD", ("arrival_rate (1/h)", "service_rate (1/h)", "holding_cost ($/h)"), strict=True):
        book.active[f"{column}1"] = heading


@pytest.mark.parametrize("number_format", ["[M]", "[H]", "[S]", "[MM]:SS", "[H]:MM", "[m]"])
def test_elapsed_times_in_capitals(book, load, number_format):
    give_units(book)
    book.active["F2"] = 90 / 1440
    book.active["F2"].number_format = number_format
    assert load().setup_times[0] == 1.5


@pytest.mark.parametrize(
    ("stored", "hours"), [("P1DT2H30M", 26.5), ("PT26H30M0.000S", 26.5), ("P0Y0M2D", 48), ("PT1.5H", 1.5)]
)
def test_iso_durations(book, load, stored, hours):
    give_units(book)
    book.active["F2"].number_format = "[h]:mm:ss"
    problem = load((SHEET, r'<c r="F2" (s="\d+").*?</c>', rf'<c r="F2" \1 t="d"><v>{stored}</v></c>'))
    assert problem.setup_times[0] == hours


def test_a_value_hidden_under_a_merged_block(book, load):
    book.active["F2"] = None
    book.active["F3"] = 7
    with pytest.raises(ProblemError, match="cell F3 is hidden under a block of merged cells"):
        load((SHEET, "</sheetData>", '</sheetData><mergeCells><mergeCell ref="F2:G3"/></mergeCells>'))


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


NAMES = '<definedNames><definedName name="_xlnm.Print_Titles" localSheetId="0">#N/A</definedName></definedNames>'


@pytest.mark.parametrize(
    "edit",
    [
        ("xl/workbook.xml", "<definedNames ?/>", NAMES),
        ("xl/workbook.xml", "<workbookView ", '<workbookView newerThing="1" '),
        ("xl/workbook.xml", "</sheets>", '<sheet name="gone" sheetId="9" state="hidden" r:id="rId77"/></sheets>'),
        ("docProps/core.xml", r">\d{4}-[^<]*<", ">last Monday<"),
        ("xl/theme/theme1.xml", "<a:clrScheme", "<a>" * 100),
        ("xl/styles.xml", '<family val="2"', '<family val="34"'),
        ("xl/styles.xml", "<patternFill ?/>", '<patternFill><fgColor rgb="none"/></patternFill>'),
        (SHEET, "<sheetView ", '<sheetView view="other" '),
        (SHEET, 'ref="A1:G3"', 'ref="0"'),
        (SHEET, "</sheetData>", '</sheetData><autoFilter ref="#REF!"/>'),
        (SHEET, "</sheetData>", '</sheetData><conditionalFormatting sqref="?"><cfRule/></conditionalFormatting>'),
        (SHEET, "</sheetData>", '<row><c r="G4"><v>NaN</v></c><c r="XFD4"/></row></sheetData>'),
    ],
    ids=range(12),
)
def test_a_fault_in_a_part_that_is_not_needed(load, edit):
    assert load(edit) == load_problem(CLEAN)


def test_a_long_log_on_another_sheet_is_not_read(book, load, monkeypatch):
    log = book.create_sheet("Log")
    for row in range(3000):
        log.append([row])
    monkeypatch.setattr(archive, "MAX_ELEMENTS", 2000)
    assert load() == load_problem(CLEAN)


def test_escapes_in_names_and_headings(book, load):
    book.active["B1"], book.active["A2"] = "Arrival_x000D_\nrate", "grey_x000D_\nmatt _x005F_x0041_ _xD83D__xDE97_"
    problem = load()
    assert problem.names[0] == "grey matt _x0041_ 🚗"
    assert problem.arrival_rates[0] == 0.22


def styled(plain, text, **font):
    return CellRichText(plain, TextBlock(InlineFont(**font), text))


@pytest.mark.parametrize(
    ("cell", "value", "words"),
    [
        ("E2", styled("5", "00", strike=True), "struck through"),
        ("A2", styled("new ", "old", strike=True), "struck through"),
        ("F1", styled("setup_time ", "(min)", strike=True), "struck through"),
        ("E2", styled("10", "3", vertAlign="superscript"), "raised or lowered digits"),
    ],
    ids=range(4),
)
def test_formatting_inside_a_cell(book, load, cell, value, words):
    book.active[cell] = value
    with pytest.raises(ProblemError, match=f"cell {cell} .*{words}"):
        load()


def test_harmless_formatting_inside_a_cell(book, load):
    book.active["A2"], book.active["E2"] = styled("5 m", "2", vertAlign="superscript"), styled("12", "00", b=True)
    book.active["G2"], book.active["D2"] = styled("new ", "old", strike=True), styled("4", ".0", strike=False)
    grey = load().queues[0]
    assert (grey.name, grey.setup_cost, grey.holding_cost) == ("5 m2", 1200, 4)


def test_shared_strings_as_excel_writes_them(book, load):
    runs = "<r><t>gr</t></r><r><rPr><b/>{}</rPr><t>ey_x000D_</t></r><rPh><t>reading</t></rPh>"

    def edits(font):
        strings = ("xl/sharedStrings.xml", None, f"<sst><si><t>unused</t></si><si>{runs.format(font)}</si></sst>")
        return strings, (SHEET, '<c r="A2".*?</c>', '<c r="A2" t="s"><v>1</v></c>')

    assert load(*edits("")) == load_problem(CLEAN)
    strings, cell = edits("")
    assert load(("xl/SharedStrings.xml", *strings[1:]), cell) == load_problem(CLEAN)
    with pytest.raises(ProblemError, match="cell A2 is struck through"):
        load(*edits("<strike/>"))


def test_cells_are_those_that_openpyxl_reads():
    for path in [*ROOT.glob("examples/*.xlsx"), *ROOT.glob("tests/samples/*.xlsx")]:
        sheets = read_sheets(path.read_bytes())
        for sheet in load_workbook(path, data_only=True):
            theirs = {cell.coordinate: cell.value for row in sheet for cell in row if cell.value and not cell.is_date}
            ours = {cell.address: cell.value for row in sheets[sheet.title].rows() for cell in row if not cell.fault}
            assert {address: value for address, value in ours.items() if value} == theirs != {}


def test_text_that_is_named_xlsx(tmp_path):
    (tmp_path / "line.xlsx").write_text(",".join(KEYS))
    with pytest.raises(ProblemError, match="not an Excel workbook"):
        load_problem(tmp_path / "line.xlsx")
