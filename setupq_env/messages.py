"""Quoting what a user wrote in an error message: short, and with nothing that a terminal would act on."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from setupq_env.errors import ProblemError

_LONGEST_QUOTE = 60


def printable(text: str, longest: int = 300) -> str:
    """The text with control characters spelt out, and its middle left out if it is too long."""
    if len(text) > longest:
        text = f"{text[: longest // 2]}...{text[-longest // 2 :]}"
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(value: object) -> str:
    """A value as a message shows it. Containers are only named, since they can be of any size or depth."""
    if isinstance(value, str):
        return f"'{printable(value, _LONGEST_QUOTE)}'"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    if isinstance(value, int | float | np.number):
        return str(value)
    if isinstance(value, Mapping):
        return "a table of keys"
    if isinstance(value, list | tuple):
        return "a list"
    return "empty" if value is None else f"a value of type {printable(type(value).__name__)}"


def suggestion(word: object, known: Iterable[str]) -> str:
    """A question, with a leading space, that offers the nearest known word; empty if none is near."""
    if not isinstance(word, str):
        return ""
    nearest = difflib.get_close_matches(word[:_LONGEST_QUOTE].lower(), list(known), n=1)
    return f" Did you mean {quoted(nearest[0])}?" if nearest else ""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the name of a file, queue or cell in front of any `ProblemError` that the block raises."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place}: {error}") from None
