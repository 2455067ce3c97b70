"""Choosing the reader for a file.

Each function adds to `remarks` what it had to decide for itself, so that the user can be told.
"""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Names, Sheet, squeezed
from setupq_env.files.conversion import Converter
from setupq_env.files.data_frames import in_queue_order, with_queue_records
from setupq_env.files.delimited import read_rows
from setupq_env.files.header import PLAIN_HEADER, TABLES, header_score, is_notes, plain_keys
from setupq_env.files.named_files import NamedFiles
from setupq_env.files.quantities import place_of
from setupq_env.files.queue_table import QueueTable
from setupq_env.files.structured import parse_json, parse_toml
from setupq_env.files.table_sheets import key_in_title, pair_list_keys, table_keys
from setupq_env.files.tables import delimited, only_sheet, workbook_sheets
from setupq_env.files.text import check_guessed_names, decode, read_bytes
from setupq_env.files.units import Unit, parse_unit
from setupq_env.messages import located, quoted, suggestion
from setupq_env.model.problem import Problem
from setupq_env.model.schema import TIME_UNITS, Document, build_problem

_PARSERS = {".toml": parse_toml, ".json": parse_json}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


def read_problem_file(path: Path, remarks: list[str]) -> Problem:
    content = read_bytes(path)
    suffix = path.suffix.lower()
    if (sheets := workbook_sheets(content, path)) is not None:
        return _read_workbook(sheets, path.parent, remarks)
    if suffix not in _PARSERS and suffix not in _TABLE_SUFFIXES:
        raise ProblemError("its name does not tell its format. Save it as .toml, .json, .csv or .xlsx.")

    text = decode(content)
    try:
        if suffix in _PARSERS:
            problem = read_structure(_PARSERS[suffix](text.content), path.parent, remarks)
        else:
            problem = _read_csv(text.content, path.parent, remarks)
    except ProblemError as error:
        raise text.explained(error) from None
    if text.guessed:
        remarks.extend(check_guessed_names(problem.names))
    return problem


def read_structure(data: object, folder: Path | None, remarks: list[str]) -> Problem:
    """The problem in a dict, or in parsed TOML or JSON. The files that it names lie in `folder`."""
    time_unit = None
    if isinstance(data, Mapping) and isinstance(given := data.get("time_unit"), str):
        unit = parse_unit(given)
        if unit and unit.time in TIME_UNITS and unit == Unit(unit.time, power=1):  # such as "Hours" or "min"
            time_unit = unit.time
            data = {**data, "time_unit": time_unit}
    files = NamedFiles(folder, Converter(time_unit), remarks)

    def read_table(given: object, key: str, names: Sequence[str]) -> object:
        if isinstance(given, str | os.PathLike):
            with located(key):
                return files.table(os.fsdecode(given), key, names)
        return in_queue_order(given, key, Names(names), remarks)

    return build_problem(Document(with_queue_records(data)), files.samples, read_table)


def _read_csv(text: str, folder: Path, remarks: list[str]) -> Problem:
    text, delimiter = delimited(text, header_score)
    widths: dict[int, int] | None = {} if delimiter == "," else None
    converter = Converter()
    queues = QueueTable(read_rows(text, delimiter, widths), converter, remarks, comma_widths=widths)
    files = _files_of(queues, folder, converter, remarks)
    tables = {key: _named_table(queues, key, files) for key in TABLES if queues.table_name(key)}
    return build_problem(queues.document(tables), files.samples)


def _read_workbook(sheets: dict[str, Sheet], folder: Path, remarks: list[str]) -> Problem:
    title = _queue_sheet(sheets)
    converter = Converter()
    place = f"sheet {quoted(title)}"
    others = {name: sheet for name, sheet in sheets.items() if name != title}
    with located(place):
        queues = QueueTable(sheets[title].rows(), converter, remarks)
        files = _files_of(queues, folder, converter, remarks)
        named = {key: cell.text for key in TABLES if (cell := queues.table_name(key))}
        titles = {key: found for key in named if (found := _sheet_named(named[key], list(others), folder))}
        tables = {key: _named_table(queues, key, files) for key in named if key not in titles}
        names = queues.names if others else Names([])

    unnamed = {name: sheet for name, sheet in others.items() if name not in titles.values()}
    titles |= _table_sheets(unnamed, queues, names, [key for key in TABLES if key not in named], remarks)
    for key, name in titles.items():
        _check_given_once(queues, key, f"the sheet {quoted(name)}")
        tables[key] = files.sheet_table(others, name, key, names)
    if not all(map(is_notes, others.keys() - titles.values())):
        read = " and ".join(map(quoted, dict.fromkeys([title, *titles.values()])))
        subject = f"sheets {read} were" if titles else f"sheet {read} was"
        remarks.append(f"only the {subject} read, as no other has a table of queues.")
    with located(place):
        return build_problem(queues.document(tables), files.samples)


def _queue_sheet(sheets: dict[str, Sheet]) -> str:
    """The title of the sheet that holds the queues.

    A sheet headed by plain keys wins over sheets whose headings have units, since its formulas may draw on those.
    """
    scores = {title: max(map(header_score, sheet.top)) for title, sheet in sheets.items()}
    plain = [title for title, sheet in sheets.items() if any(len(plain_keys(row)) > 1 for row in sheet.top)]
    if len(plain) == 1 and scores[plain[0]] >= PLAIN_HEADER:
        return plain[0]
    tables = {title: sheet for title, sheet in sheets.items() if scores[title] or len(sheets) == 1}
    return only_sheet(tables, "a header row with columns such as arrival_rate")


def _sheet_named(name: str, titles: list[str], folder: Path) -> str | None:
    """The title of the sheet that `name` refers to, or None if it refers to a file."""
    if (index := Names(titles).find(name)) is not None:
        return titles[index]
    if "." not in name and not os.path.lexists(folder / name):
        raise ProblemError(
            f"{quoted(name)} names no other visible sheet that holds something, and no file."
            f"{suggestion(name, titles)} Spell it as on the sheet's tab."
        )
    return None


def _table_sheets(
    sheets: dict[str, Sheet], queues: QueueTable, names: Names, keys: list[str], remarks: list[str]
) -> dict[str, str]:
    """The sheets that no column names, but whose own words say that they hold the tables of `keys`."""
    kinds = table_keys(sheets, names)
    lists = pair_list_keys(sheets, names)
    if queues.is_version_1:
        # Format 1 ignored other sheets, and its workbooks must keep their meaning. So only a sheet that is called
        # setup_times is read.
        is_meant = [title for title in kinds if squeezed(title) == "setuptimes" and not queues.rules_out_times]
        titles = {"setup_times": is_meant[0]} if is_meant else {}
    else:
        for title in sheets:
            key = key_in_title(title)
            # The title alone is enough, so that a faulty table gets a message instead of being passed over.
            if key and not queues.own_cell(key[:-1]):
                kinds[title] = key
            if keys and kinds.get(title, "") is None and re.search("setup|changeover", squeezed(title)):
                raise ProblemError(
                    f"the sheet {quoted(title)} holds a from-to table, but does not say whether of times or of costs. "
                    "Rename it setup_times or setup_costs, or hide it."
                )
        found = {key: {title: sheets[title] for title in kinds if kinds[title] == key} for key in keys}
        for key in keys:
            # A list of pairs may be only the source of other figures, so it is used only where there are none.
            if not found[key] and not queues.own_cell(key[:-1]):
                meant = [title for title in lists if re.search("setup|changeover", squeezed(title))]
                found[key] = {title: sheets[title] for title in meant if key in lists[title]}
        titles = {key: only_sheet(found[key], f"a from-to table of {key}") for key in keys if found[key]}
    kinds |= {title: " or ".join(sorted(listed)) for title, listed in lists.items()}
    remarks.extend(
        f"the sheet {quoted(title)} looks like a from-to table, but was not used. To use it, add a column "
        f"{key or 'setup_times or setup_costs'} beside the queues, with the sheet's name in its first cell."
        for title, key in kinds.items()
        if title not in titles.values()
    )
    return titles


def _files_of(queues: QueueTable, folder: Path, converter: Converter, remarks: list[str]) -> NamedFiles:
    return NamedFiles(folder, converter, remarks, {key: queues.unit(key) for key in ("service_samples", *TABLES)})


def _named_table(queues: QueueTable, key: str, files: NamedFiles) -> list[list[float]]:
    cell = queues.table_name(key)
    assert cell is not None
    _check_given_once(queues, key, place_of(cell))
    with located(f"{key} (cell {cell.address})"):
        return files.table(cell.text, key, queues.names.all)


def _check_given_once(queues: QueueTable, key: str, source: str) -> None:
    if cell := queues.own_cell(key[:-1]):
        raise ProblemError(
            f"{key} are given both by {source} and beside the queues, as in {place_of(cell)}. Keep one of the two."
        )
