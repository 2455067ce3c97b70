"""Checks on the numbers that functions are called with."""

import math
import numbers
from typing import Any

import numpy as np

from setupq_env.errors import SetupqError


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int, or an error that names the argument. 1e6 counts as whole."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value % 1 == 0):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise SetupqError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def finite_number(name: str, value: Any, positive: bool = False) -> float:
    """`value` as a float, or an error that names the argument."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value)) or (positive and value <= 0):
        raise SetupqError(f"{name} must be a finite{', positive' if positive else ''} number, not {value!r}.")
    return float(value)
