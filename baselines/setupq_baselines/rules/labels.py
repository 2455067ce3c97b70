"""Queues' names in a rule's file: written so that they stay text, and found again after a spreadsheet's changes."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from setupq_env.files.cells import Cell, as_text, squeezed, tidy
from setupq_env.messages import suggestion

_ANYWHERE = ("any", "*")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")


def bare(text: str) -> str:
    return unicodedata.normalize("NFC", tidy(text)).removeprefix("'")


def _value(text: str) -> str:
    """A spreadsheet turns the part number 007 into 7."""
    return repr(float(bare(text).replace(",", "."))) if _NUMBER.fullmatch(bare(text)) else ""


_LIKENESSES: tuple[Callable[[str], str], ...] = (tidy, bare, _value, lambda text: squeezed(bare(text)))


class Labels:
    """`written` has the text for each queue, and `anywhere` that for a row which holds at any queue."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._indexes: list[dict[str, list[int]]] = [{} for _ in _LIKENESSES]
        for likeness, index in zip(_LIKENESSES, self._indexes, strict=True):
            for k, name in enumerate(names):
                index.setdefault(likeness(name), []).append(k)
        self._places = {f"queue number {k + 1}": k for k in range(len(names))}  # for a name that cannot be told apart
        texts = [as_text(name) for name in names]
        self.written = [
            text if self._match(text) == k else place
            for text, (place, k) in zip(texts, self._places.items(), strict=True)
        ]
        self.anywhere = next((word for word in _ANYWHERE if self._match(word) is None), "")

    def _match(self, text: str) -> int | None:
        for likeness, index in zip(_LIKENESSES, self._indexes, strict=True):
            key = likeness(text)
            if key and len(found := index.get(key, [])) == 1:
                return found[0]
        return self._places.get(text)

    def is_anywhere(self, cell: Cell) -> bool:
        return cell.text.casefold() in _ANYWHERE and self._match(cell.text) is None

    def is_given(self, cell: Cell) -> bool:
        """False for a dash that stands for nothing."""
        return bool(squeezed(cell.text)) or self._match(cell.text) is not None

    def find(self, cell: Cell) -> int:
        found = self._match(cell.text)
        if found is None:
            raise cell.refusal(
                f"which names no single queue of this problem.{suggestion(cell.text, self._names)} Spell it as the "
                "problem does."
            )
        return found
