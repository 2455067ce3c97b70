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
_LARGEST_CHUNK = 6_000_000  # all the rows of a chunk are in memory at once
# These tags only wrap other elements, which are read as if the wrapper were not there.
_WRAPPERS = ("AlternateContent", "Fallback")


class Link(NamedTuple):
    kind: str  # such as worksheet or styles
    part: str


class Archive:
    def __init__(self, content: bytes, room: int = 1) -> None:
        """`room` multiplies the limits on bytes and elements."""
        self._max_bytes = room * MAX_UNPACKED_BYTES
        self._max_elements = room * MAX_ELEMENTS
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
            while chunk := file.read(min(max(_CHUNK_BYTES, file.tell() // 8), _LARGEST_CHUNK)):
                self._bytes += len(chunk)
                self._elements += _count_elements(chunk)
                self._check_size(self._bytes, self._elements)
                picker.parser.Parse(chunk)
                yield from picker.found
                picker.found.clear()
        picker.parser.Parse(b"", True)
        yield from picker.found

    def read(self, part: str) -> bytes:
        """The whole part. One that is too large is refused here, long before parsing it would reach the limit."""
        self._check_size(self._parts[part.lower()].file_size, 0)
        with self._open(part) as file:
            content = file.read(self._max_bytes + 1)
        self._check_size(len(content), _count_elements(content))
        return content

    def _check_size(self, n_bytes: int, n_elements: int) -> None:
        if n_bytes > self._max_bytes:
            raise _too_large(f"it unpacks to over {self._max_bytes // 10**6} MB")
        if n_elements > self._max_elements:
            raise _too_large(f"it has over {self._max_elements:,} XML elements")

    def _open(self, part: str) -> IO[bytes]:
        info = self._parts[part.lower()]
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("a compression that workbooks do not use, and that zipfile cannot unpack within a limit")
        return self._zip.open(info)


class _Picker:
    """Parses XML, and takes the wanted elements out of the tree as they end."""

    def __init__(self, paths: tuple[str, ...]) -> None:
        self.found: list[Element] = []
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


def _count_elements(xml: bytes) -> int:
    """The number of opening tags, near enough. In XML, the sign < stands nowhere in a text or an attribute."""
    return xml.count(b"<") - xml.count(b"</")


def _too_large(measure: str) -> ProblemError:
    return ProblemError(f"the workbook is too large: {measure}. Copy the table to a new workbook, or save it as CSV.")


def _refuse_entities(*_: object) -> NoReturn:
    raise ValueError("XML entities, which workbooks do not use, and which can expand without bound")
