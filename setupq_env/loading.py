"""From a name, a file or a dict to a `Problem`."""

import os
from collections.abc import Mapping
from typing import Any

from setupq_env.errors import ProblemError
from setupq_env.examples import example, example_rows
from setupq_env.messages import quoted
from setupq_env.problem import Problem
from setupq_env.schema import Document, build_problem

ProblemSource = str | os.PathLike[str] | Mapping[str, Any] | Problem


def _no_samples(name: str) -> list[float]:
    raise ProblemError("give the times as a list.")


def load_problem(source: ProblemSource) -> Problem:
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return build_problem(Document(source), _no_samples)
    if source in example_rows():
        return build_problem(Document(example(str(source))), _no_samples)
    raise ProblemError(f"There is no example named {quoted(source)}.")
