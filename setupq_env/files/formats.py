"""Choosing the reader for a file.

Each function adds to `remarks` what it had to decide for itself, so that the user can be told.
"""

import re
from pathlib import Path, PureWindowsPath

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Row, Sheet
from setupq_env.files.delimited import read_rows, split_declaration
from setupq_env.files.header import header_score
from setupq_env.files.queue_table import read_queue_table
from setupq_env.files.sample_table import read_sample_table, sample_delimiter
from setupq_env.files.structured import parse_json, parse_toml
from setupq_env.files.tables import delimited, only_sheet, workbook_sheets
from setupq_env.files.text import check_guessed_names, decode, read_bytes
from setupq_env.messages import located, printable, quoted
from setupq_env.model.problem import Problem
from setupq_env.model.schema import Document, SampleReader, build_problem, check_sample_count

_PARSERS = {".toml": parse_toml, ".json": parse_json}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


def read_problem_file(path: Path, remarks: list[str]) -> Problem:
    content = read_bytes(path)
    suffix = path.suffix.lower()
    read_samples = sample_reader(path.parent, remarks)
    if (sheets := workbook_sheets(content, path)) is not None:
        title, rows = _queue_sheet(sheets, remarks)
        with located(f"sheet {quoted(title)}"):
            return build_problem(read_queue_table(rows, remarks), read_samples)
    if suffix not in _PARSERS and suffix not in _TABLE_SUFFIXES:
        raise ProblemError("its name does not tell its format. Save it as .toml, .json, .csv or .xlsx.")

    text = decode(content)
    try:
        document = Document(_PARSERS[suffix](text.content)) if suffix in _PARSERS else _read_csv(text.content, remarks)
    except ProblemError as error:
        if text.guessed and not str(error).isascii():
            raise ProblemError(f"{error} If the text looks garbled, save the file as UTF-8.") from None
        raise
    problem = build_problem(document, read_samples)
    if text.guessed:
        remarks.extend(check_guessed_names(problem.names))
    return problem


def sample_reader(folder: Path | None, remarks: list[str]) -> SampleReader:
    """Reads the files of times that a problem in `folder` names. A dict has no folder, and may name any path."""
    files: dict[Path, list[float]] = {}

    def read_samples(name: str) -> list[float]:
        path = Path(name) if folder is None else _beside(folder, name)
        if path not in files:
            own_remarks: list[str] = []
            with located(printable(str(path))):
                files[path] = _read_sample_file(path, own_remarks)
            remarks.extend(f"{printable(name)}: {remark}" for remark in own_remarks)
        return files[path]

    return read_samples


def _beside(folder: Path, name: str) -> Path:
    """A problem file may come from someone else, so it cannot reach out of its own folder."""
    relative = PureWindowsPath(name)  # takes both kinds of slash
    if relative.anchor and Path(name).is_relative_to(folder.absolute()):
        relative = PureWindowsPath(Path(name).relative_to(folder.absolute()))
    if relative.anchor or ".." in relative.parts:
        raise ProblemError(
            f"{quoted(name)} is outside the problem's folder. Put the file beside the problem, and give its name alone."
        )
    return folder.joinpath(*relative.parts)


def _read_sample_file(path: Path, remarks: list[str]) -> list[float]:
    content = read_bytes(path)
    if (sheets := workbook_sheets(content, path)) is not None:
        return read_sample_table(sheets[only_sheet(sheets, "something")].rows(), remarks, plain_text=False)
    delimiter, text = split_declaration(decode(content).content)
    check_sample_count(len(re.findall("^[0-9]", text, re.MULTILINE)))  # far quicker than reading up to the limit
    return read_sample_table(read_rows(text, delimiter or sample_delimiter(text)), remarks, plain_text=True)


def _read_csv(text: str, remarks: list[str]) -> Document:
    text, delimiter = delimited(text, header_score)
    widths: dict[int, int] | None = {} if delimiter == "," else None
    return read_queue_table(read_rows(text, delimiter, widths), remarks, comma_widths=widths)


def _queue_sheet(sheets: dict[str, Sheet], remarks: list[str]) -> tuple[str, list[Row]]:
    tables = {title: sheet for title, sheet in sheets.items() if any(map(header_score, sheet.top))}
    title = only_sheet(sheets if len(sheets) == 1 else tables, "a header row with columns such as arrival_rate")
    if len(sheets) > 1:
        remarks.append(f"only the sheet {quoted(title)} was read, as no other has a table of queues.")
    return title, sheets[title].rows()
