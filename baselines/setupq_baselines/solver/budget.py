"""The memory and time that a solve may use, and the refusal of a problem that plainly cannot fit."""

import math
import time
from dataclasses import dataclass

import numpy as np

from setupq_baselines.solver.grid import MOST_QUEUES
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import WIDTH, Outline, Region
from setupq_env import SetupqError
from setupq_env.arguments import finite_number
from setupq_env.arrays import Ints
from setupq_env.resources import free_memory

DEFAULT_MEMORY = 7e9
_MOST_STATES = 2**31
_BYTES_PER_COLUMN = 48  # This covers a region's heights and offsets, and the copies made while it grows.


class ProblemTooLargeError(SetupqError):
    """The problem has far more states than the memory budget can hold."""


def _bytes_per_state(n_queues: int) -> int:
    """At the peak, with one law of arrivals for each queue, and the values that are kept from the last region."""
    return 70 + (100 + 7 * n_queues) * n_queues


def _bytes_needed(region: Region, model: Model, threads: int) -> int:
    """This adds each further law, and each thread's ring buffer."""
    n = region.heights.ndim
    sides = np.array(region.heights.shape)
    # A ring buffer spans the states that have one length of the second longest queue.
    slab = int(np.moveaxis(region.heights, sides.argmax(), 0)[0].sum()) if sides.max() > 1 else 3 * WIDTH
    rings = 8 * len(model.laws.weights) * min(threads * slab, max(slab, region.size // 2))
    further_laws = max(0, len(model.positions) - n)
    return region.size * (_bytes_per_state(n) + 12 * further_laws) + rings


def _about(log_count: float) -> str:
    """The number with this logarithm, to two figures, or as a power of ten if it is huge."""
    if log_count >= 20:
        return f"10^{log_count / math.log(10):.0f}"
    rounded = float(f"{math.exp(log_count):.2g}")
    return f"{rounded:,.10g}"


@dataclass(frozen=True)
class Budget:
    """What the solver is asked for, and what it may spend. None is no limit on time, and the default on memory."""

    tolerance: float = 1e-3
    max_seconds: float | None = 900
    max_memory: float | None = None  # bytes

    def __post_init__(self) -> None:
        if not 1e-9 <= finite_number("tolerance", self.tolerance) < 1:
            raise SetupqError(f"tolerance is a fraction from 1e-9 to below 1, not {self.tolerance!r}. Try 0.001.")
        for name in ("max_seconds", "max_memory"):
            if getattr(self, name) is not None:
                finite_number(name, getattr(self, name), positive=True)


class Meter:
    """A budget while it is being spent."""

    def __init__(self, budget: Budget) -> None:
        self.memory = min(budget.max_memory or DEFAULT_MEMORY, free_memory())
        self.seconds = budget.max_seconds or math.inf
        self._start = time.monotonic()

    @property
    def has_time(self) -> bool:
        return time.monotonic() - self._start < self.seconds

    def can_hold(self, caps: Ints, axis: int) -> bool:
        """Whether there is room even for the heights of a region with these caps."""
        return float(np.delete(caps + 1.0, axis).prod()) * _BYTES_PER_COLUMN <= self.memory

    def spare_memory(self, region: Region, model: Model, threads: int) -> float:
        """The bytes that are left while this region is solved. It is negative if the region does not fit."""
        if region.size >= _MOST_STATES:
            return -math.inf
        return self.memory - _bytes_needed(region, model, threads) - region.heights.size * _BYTES_PER_COLUMN

    def check(self, outline: Outline, first_depth: float, tolerance: float) -> None:
        """Refuse, before anything is allocated, if the first region cannot fit or the last is far from it."""

        def log_bytes(depth: float) -> float:
            log_sides = np.log1p(outline.caps(depth))
            columns = log_sides.sum() - log_sides.max() + math.log(_BYTES_PER_COLUMN)
            # A column of about this height is rounded up to a whole block.
            height = 1 + outline.caps(depth).max() / (1 + (n - 1) / 2)
            states = outline.log_size(depth) + math.log(max(1, WIDTH / height))
            return float(np.logaddexp(states + math.log(_bytes_per_state(n)), columns))

        n = len(outline.batches)
        depth = first_depth + math.log(1 / tolerance)
        if n > MOST_QUEUES or max(log_bytes(first_depth), log_bytes(depth) - math.log(4)) > math.log(self.memory):
            raise ProblemTooLargeError(
                f"This problem is too large to solve exactly: its {n} queues would need about "
                f"{_about(outline.log_size(depth))} states and {_about(log_bytes(depth) - math.log(1e9))} GB, and "
                f"the budget is {self.memory / 1e9:.2g} GB. Compare the rules and a trained agent instead "
                "(setupq compare PROBLEM --train), merge similar queues, or allow more memory."
            )
