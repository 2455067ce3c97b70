"""What a person runs: the `setupq` command, comparisons, sweeps, reports and the benchmark.

`BENCHMARK_PROBLEMS` holds the benchmark's six problems by name, and `BENCHMARK_STEPS` is its budget for one training.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from setupq_train.api import Comparison, compare
    from setupq_train.benchmarking.benchmark import benchmark
    from setupq_train.benchmarking.problems import BENCHMARK_PROBLEMS, BENCHMARK_STEPS
    from setupq_train.fitting.fit import Fit, fit

__all__ = ["BENCHMARK_PROBLEMS", "BENCHMARK_STEPS", "Comparison", "Fit", "benchmark", "compare", "fit"]

_HOMES = {
    "BENCHMARK_PROBLEMS": "benchmarking.problems",
    "BENCHMARK_STEPS": "benchmarking.problems",
    "Fit": "fitting.fit",
    "benchmark": "benchmarking.benchmark",
    "fit": "fitting.fit",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `setupq --help` loads no numerical library."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"setupq_train.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
