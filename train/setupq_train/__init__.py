"""What a person runs: the `setupq` command, comparisons, sweeps and reports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from setupq_train.comparison.result import Comparison
    from setupq_train.comparison.run import compare

__all__ = ["Comparison", "compare"]

_HOMES = {"Comparison": "setupq_train.comparison.result", "compare": "setupq_train.comparison.run"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `setupq --help` loads no numerical library."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
