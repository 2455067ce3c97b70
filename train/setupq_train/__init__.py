"""What a person runs: the `setupq` command, comparisons, sweeps and reports."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from setupq_train.api import Comparison, compare

__all__ = ["Comparison", "compare"]


def __getattr__(name: str) -> object:
    """Import on first use, so that `setupq --help` loads no numerical library."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("setupq_train.api"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
