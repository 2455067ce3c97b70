"""The files that a problem names: measured service times, and from-to tables."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Names, Row, Sheet
from setupq_env.files.conversion import Converter
from setupq_env.files.delimited import read_rows, split_declaration
from setupq_env.files.frame import names_in
from setupq_env.files.from_to_table import read_from_to_table
from setupq_env.files.labels import Label
from setupq_env.files.pair_list import is_pair_header
from setupq_env.files.sample_table import read_sample_table, sample_delimiter
from setupq_env.files.table_sheets import sheet_of
from setupq_env.files.tables import delimited, only_sheet, workbook_sheets
from setupq_env.files.text import decode, read_bytes
from setupq_env.files.units import Unit
from setupq_env.messages import located, printable, quoted
from setupq_env.model.schema import check_sample_count


class NamedFiles:
    """Reads what a problem in `folder` names, in its unit of time. A dict has no folder, and may name any path."""

    def __init__(
        self, folder: Path | None, converter: Converter, remarks: list[str], headings: Mapping[str, Unit] | None = None
    ) -> None:
        self._headings = headings or {}  # the units over the columns that name the files, by key
        self._folder = folder
        self._converter = converter
        self._remarks = remarks
        self._samples: dict[Path, list[float]] = {}

    def samples(self, name: str) -> list[float]:
        path = self._path(name)
        if path not in self._samples:
            with self._reading(printable(str(path)), printable(name)) as remarks:
                self._samples[path] = self._read_samples(path, remarks)
        return self._samples[path]

    def table(self, name: str, key: str, names: Sequence[str]) -> list[list[float]]:
        """The matrix of setup_costs or setup_times."""
        path = self._path(name)
        queues = Names(names)
        with self._reading(printable(str(path)), printable(name)) as remarks:
            content = read_bytes(path)
            if (sheets := workbook_sheets(content, path)) is not None:
                inner = NamedFiles(self._folder, self._converter, remarks, self._headings)
                return inner.sheet_table(sheets, sheet_of(key, sheets, queues), key, queues)

            text = decode(content)
            body, delimiter = delimited(text.content, lambda row: names_in(row, queues) + is_pair_header(row))
            label = Label.of_name(path.name, "file")
            try:
                return read_from_to_table(
                    read_rows(body, delimiter),
                    key[:-1],
                    queues,
                    self._converter,
                    remarks,
                    name=label,
                    given=self._headings.get(key),
                    assume_point=delimiter == ",",
                )
            except ProblemError as error:
                raise text.explained(error) from None

    def sheet_table(self, sheets: Mapping[str, Sheet], title: str, key: str, names: Names) -> list[list[float]]:
        with self._reading(f"sheet {quoted(title)}", f"sheet {quoted(title)}") as remarks:
            rows = sheets[title].rows()
            given = self._headings.get(key)
            return read_from_to_table(
                rows, key[:-1], names, self._converter, remarks, name=Label.of_name(title, "sheet"), given=given
            )

    @contextmanager
    def _reading(self, place: str, short_place: str) -> Iterator[list[str]]:
        remarks: list[str] = []
        with located(place):
            yield remarks
        self._remarks.extend(f"{short_place}: {remark}" for remark in remarks)

    def _path(self, name: str) -> Path:
        """A problem file may come from someone else, so it cannot reach out of its own folder."""
        if self._folder is None:
            return Path(name)
        relative = PureWindowsPath(name)  # takes both kinds of slash
        if relative.anchor and Path(name).is_relative_to(self._folder.absolute()):
            relative = PureWindowsPath(Path(name).relative_to(self._folder.absolute()))
        if relative.anchor or ".." in relative.parts:
            raise ProblemError(
                f"{quoted(name)} is outside the problem's folder. Put the file beside the problem, and give its name "
                "alone."
            )
        return self._folder.joinpath(*relative.parts)

    def _read_samples(self, path: Path, remarks: list[str]) -> list[float]:
        content = read_bytes(path)
        rows: Iterable[Row]
        if (sheets := workbook_sheets(content, path)) is not None:
            rows = sheets[only_sheet(sheets, "something")].rows()
        else:
            delimiter, text = split_declaration(decode(content).content)
            check_sample_count(len(re.findall("^[0-9]", text, re.MULTILINE)))  # far quicker than reading to the limit
            rows = read_rows(text, delimiter or sample_delimiter(text))
        name = Label.of_name(path.name, "file")
        given = self._headings.get("service_samples")
        return read_sample_table(rows, self._converter, remarks, name=name, given=given, plain_text=sheets is None)
