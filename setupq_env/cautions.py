"""Warnings that point at the user's own line."""

import inspect
import warnings


def warn_caller(message: str) -> None:
    """Warn from the nearest frame outside setupq and Gymnasium, so that Python shows it once for each such line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("setupq_", "gymnasium.")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
