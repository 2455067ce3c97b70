"""Pieces of the messages that ask the user for a flag, and of the notes on a fit."""

import re
from collections.abc import Sequence

from setupq_env.messages import printable, quoted
from setupq_train.output.text import command_line, listed


def flag(name: str, value: str, key: str = "") -> str:
    """A flag that can be pasted into a shell, such as --column kind="Part Desc."."""
    value = printable(value)
    if re.search(r"[\"$`\\!%]", value):
        value = command_line(value)
    elif not re.fullmatch(r"\w[\w.-]*", value):
        value = f'"{value}"'
    return f"--{name} {key}={value}" if key else f"--{name} {value}"


def some_of(texts: Sequence[str], most: int = 5) -> str:
    """Such as "'a', 'b' and 3 more"."""
    more = [f"{len(texts) - most:,} more"] if len(texts) > most else []
    return listed([*map(quoted, texts[:most]), *more])
