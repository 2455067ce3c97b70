"""TOML and JSON."""

import json
import re
import tomllib
from typing import Any

from setupq_env.errors import ProblemError
from setupq_env.messages import printable, quoted
from setupq_env.model.problem import MAX_QUEUES
from setupq_env.model.schema import MAX_SAMPLES

MAX_NESTING = 32
MAX_MARKS = 200 * MAX_QUEUES  # keys and brackets, of which a queue needs fewer than 20
MAX_VALUES = MAX_QUEUES**2 + MAX_SAMPLES + MAX_MARKS

# Closing quotes are optional here. Otherwise the search would start again at each quote of an unclosed string, and
# take quadratic time.
_STRINGS_AND_COMMENTS = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'''
    r"""|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?"""
    r"|#[^\n]*+",
    re.DOTALL,
)
_DEEP_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")
_TOO_DEEP = (
    f"the file is nested more than {MAX_NESTING} deep; a problem needs 4 levels. Check that it is the right one."
)
_TOO_MANY_DIGITS = "a number has thousands of digits. Shorten it."


def parse_toml(text: str) -> dict[str, Any]:
    _check_size(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason = printable(str(error)).replace("Cannot overwrite a value", "a duplicate key")
        position = re.search(r"at line (\d+), column \d+\)$", reason)
        line = _line(text, int(position[1])) if position else _line(text, text.count("\n") + 1)
        raise ProblemError(
            f"not valid TOML: {reason}{line}. Write each key once, as key = value, with text in straight quotes and "
            "numbers like 1200.5."
        ) from None
    except ValueError:
        raise ProblemError(_TOO_MANY_DIGITS) from None


def parse_json(text: str) -> object:
    _check_size(text)
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        raise ProblemError(
            f"not valid JSON: {error.msg} (at line {error.lineno}, column {error.colno}){_line(text, error.lineno)}. "
            "JSON takes straight double quotes, numbers like 1200.5, no comments and no comma before a closing bracket."
        ) from None
    except ProblemError:
        raise
    except ValueError:
        raise ProblemError(_TOO_MANY_DIGITS) from None


def _check_size(text: str) -> None:
    """Refuse a text that is too deep or too long, before it is parsed.

    Both parsers recurse at each bracket. tomllib is slow, and takes quadratic time on a key with many dots.
    """
    skeleton = _STRINGS_AND_COMMENTS.sub("s", text)
    if _DEEP_DOTTED_KEY.search(skeleton):
        raise ProblemError(_TOO_DEEP)
    depth = 0
    for bracket in re.sub(r"[^\[\]{}]+", "", skeleton)[:MAX_MARKS]:
        depth += 1 if bracket in "[{" else -1
        if depth > MAX_NESTING:
            raise ProblemError(_TOO_DEEP)
    if sum(map(skeleton.count, "=:[]{}")) > MAX_MARKS or skeleton.count(",") > MAX_VALUES:
        raise ProblemError(
            f"the file has too many entries; the limits are {MAX_QUEUES} queues and {MAX_SAMPLES:,} service_samples. "
            "Check that it is the right one."
        )


def _line(text: str, number: int) -> str:
    line = text.split("\n", number)[number - 1].strip()
    return f", in {quoted(line)}" if line else ""


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ProblemError(
                f"duplicate key {quoted(key)}: it is {quoted(table[key])} and {quoted(value)}. Keep one."
            )
        table[key] = value
    return table
