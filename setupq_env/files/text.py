"""A file's bytes, within a limit, and the text that they spell."""

import codecs
import re
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.messages import quoted

MAX_FILE_BYTES = 10_000_000

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAVE_AS_UTF8 = "Save the file as UTF-8 (in Excel: CSV UTF-8, or .xlsx)."
# What other code pages look like when read as Western European: runs of accents, or signs inside a word.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|\ufffd|[¡-¬¯³¶¸¹¼-¿][^\W\d]|[ÂÃ][\xa0-\xbf]")


class Text(NamedTuple):
    content: str  # with \n for every line end
    guessed: bool  # whether it was not Unicode, so that Windows-1252 had to be assumed

    def explained(self, error: ProblemError) -> ProblemError:
        if self.guessed and not str(error).isascii():
            return ProblemError(f"{error} If the text looks garbled, save the file as UTF-8.")
        return error


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The contents of an ordinary file. A pipe or a device could block or never end, so it is not opened."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device, pipe or socket"
            raise ProblemError(f"this is {kind}. Give the path of an ordinary file.")
        _check_size(status.st_size, max_bytes)
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise ProblemError("there is no such file. Check its name and its folder.") from None
    except OSError as error:
        raise ProblemError(f"cannot read the file: {error.strerror}. Check the path and its permissions.") from None
    except ProblemError:
        raise
    except ValueError:
        raise ProblemError("no file can have this name. Check the path.") from None
    _check_size(len(content), max_bytes)  # it may have grown
    if not content:
        raise ProblemError("the file is empty. Fill it in and save it.")
    return content


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise ProblemError(
            f"the file is too large; the limit is {max_bytes // 10**6} MB. Check that it is the right one."
        )


def decode(content: bytes) -> Text:
    """Read any form of Unicode, or else Windows-1252. Digits and English letters are the same in every code page."""
    encoding = _unicode_form(content)
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ProblemError(f"the text is not valid {encoding} at byte {error.start}. {_SAVE_AS_UTF8}") from None
        text = content.decode("cp1252", errors="replace")
        guessed = True

    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if "\0" in text:
        raise ProblemError(f"the file is not text. {_SAVE_AS_UTF8}")
    if not text.strip():
        raise ProblemError("the file is empty. Fill it in and save it.")
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), guessed)


def _unicode_form(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, the zero bytes of digits and English letters give the form away.
    head = content[:4096]
    for encoding, high_bytes in (
        ("utf-32-le", head[2::4] + head[3::4]),
        ("utf-32-be", head[0::4] + head[1::4]),
    ):
        if high_bytes.count(0) > 0.9 * len(high_bytes):
            return encoding
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def check_guessed_names(names: Iterable[str]) -> list[str]:
    """Refuse names that are plainly in another code page than the one guessed, and remark on any that may be."""
    accented = [name for name in names if not name.isascii()]
    for name in accented:
        if _NOT_WESTERN.search(name):
            raise ProblemError(f"the name {quoted(name)} is in an encoding that cannot be told. {_SAVE_AS_UTF8}")
    if not accented:
        return []
    return [f"names such as {quoted(accented[0])} were read as Windows-1252. If they look wrong, save it as UTF-8."]
