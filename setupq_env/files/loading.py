"""From a name, a file or a dict to a `Problem`."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from setupq_env.errors import ProblemError
from setupq_env.files.formats import read_problem_file, read_structure
from setupq_env.messages import located, printable, quoted
from setupq_env.model.examples import example, example_rows, unknown_example
from setupq_env.model.problem import Problem

ProblemSource = str | os.PathLike[str] | Mapping[str, Any] | Problem

_log = logging.getLogger("setupq_env.loading")  # the docs give this name, so it must not follow the module's


def load_problem(source: ProblemSource) -> Problem:
    """Read and check a problem.

    `source` is an example's name ("paper-1" to "paper-92", "large-1" to "large-6"), the path of a TOML, JSON, CSV or
    xlsx file, a dict in the shape of such a file, or a `Problem`. docs/problem-files.md describes the keys.

    Raises `ProblemError` for anything that is not a valid problem, or that could be read in two ways. Where the
    reader settled a doubt, passed something over or read a from-to table, it logs a warning that says how.
    """
    if isinstance(source, Problem):
        return source
    if isinstance(source, str | os.PathLike):
        return _load_named(os.fsdecode(source))
    if not isinstance(source, Mapping):
        raise ProblemError(f"The problem is {quoted(source)}. Give an example's name, a file's path or a dict.")

    remarks: list[str] = []
    with located("Problem"):
        problem = read_structure(source, None, remarks)
    for remark in remarks:
        _log.warning("%s", remark)
    return problem


def _load_named(name: str) -> Problem:
    if name in example_rows():
        return load_problem(example(name))
    path = Path(name)
    if not name or (not path.suffix and path.name == name and not os.path.lexists(path)):
        raise unknown_example(name)

    remarks: list[str] = []
    with located(printable(name)):
        problem = read_problem_file(path, remarks)
    for remark in remarks:
        _log.warning("%s: %s", printable(name), remark)
    return problem
