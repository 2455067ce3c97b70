"""The zip of XML parts that an .xlsx file is. Only what is asked for is unpacked, and that within limits."""

import io
import posixpath
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from setupq_env.errors import ProblemError
from setupq_env.files.structured import MAX_NESTING

MAX_UNPACKED_BYTES = 50_000_000
MAX_ELEMENTS = 1_000_000  # a cell with a number takes two, and its row one

_CHUNK_BYTES = 8192
# These tags only wrap other elements, which are read as if the wrapper were not there.
_WRAPPERS = ("AlternateContent", "Fallback")


class Link(NamedTuple):
    kind: str  # such as worksheet or styles
    part: str


class Archive:
    def __init__(self, content: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(content))
        self._parts = {info.filename.lower(): info for info in self._zip.infolist()}  # names of parts have no case
        self.renew_limits()

    def renew_limits(self) -> None:
        """Start counting the bytes and elements read from zero."""
        self._bytes = 0
        self._elements = 0

    def __contains__(self, part: str) -> bool:
        return part.lower() in self._parts

    def links(self, part: str) -> dict[str, Link]:
        """The other parts that this part refers to, by the ids of its links."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: Link(
                link.get("Type", "").rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/"),
            )
            for link in self.elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationships/Relationship")
        }

    def elements(self, part: str, *paths: str) -> Iterator[Element]:
        """The elements that are named as parent/tag, in the order of the part. Tags come without their namespace."""
        picker = _Picker(paths)
        with self._open(part) as file:
            # expat scans an unfinished tag again at each chunk, so the chunks grow, to keep a huge tag from being slow.
            while chunk := file.read(max(_CHUNK_BYTES, file.tell() // 8)):
                self._bytes += len(chunk)
                _check_bytes(self._bytes)
                picker.allowance = MAX_ELEMENTS - self._elements
                picker.parser.Parse(chunk)
                self._elements = MAX_ELEMENTS - picker.allowance
                yield from picker.found
                picker.found.clear()
        picker.parser.Parse(b"", True)
        yield from picker.found

    def read(self, part: str) -> bytes:
        with self._open(part) as file:
            content = file.read(MAX_UNPACKED_BYTES + 1)
        _check_bytes(len(content))
        return content

    def _open(self, part: str) -> IO[bytes]:
        info = self._parts[part.lower()]
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("a compression that workbooks do not use, and that zipfile cannot unpack within a limit")
        return self._zip.open(info)


class _Picker:
    """Parses XML, and takes the wanted elements out of the tree as they end."""

    def __init__(self, paths: tuple[str, ...]) -> None:
        self.found: list[Element] = []
        self.allowance = 0  # how many more elements may be read
        self._parents = {tag: parent for parent, _, tag in (path.partition("/") for path in paths)}
        self._open: list[Element] = []
        self._builder = TreeBuilder()
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._builder.data
        self.parser.EntityDeclHandler = _refuse_entities

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self.allowance -= 1
        if self.allowance < 0:
            raise _too_large(f"it has over {MAX_ELEMENTS:,} XML elements")
        if len(self._open) == MAX_NESTING:
            raise _too_large(f"its XML is nested more than {MAX_NESTING} deep")
        if (tag := name.rpartition(" ")[2]) not in _WRAPPERS:
            self._open.append(self._builder.start(tag, attributes))

    def _end(self, name: str) -> None:
        if (tag := name.rpartition(" ")[2]) not in _WRAPPERS:
            self._builder.end(tag)
            element = self._open.pop()
            if self._open and self._parents.get(tag) == self._open[-1].tag:
                self.found.append(element)
                del self._open[-1][-1]


def _check_bytes(count: int) -> None:
    if count > MAX_UNPACKED_BYTES:
        raise _too_large(f"it unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB")


def _too_large(measure: str) -> ProblemError:
    return ProblemError(f"the workbook is too large: {measure}. Copy the table to a new workbook, or save it as CSV.")


def _refuse_entities(*_: object) -> NoReturn:
    raise ValueError("XML entities, which workbooks do not use, and which can expand without bound")
