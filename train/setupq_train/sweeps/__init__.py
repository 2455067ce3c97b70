"""Sweeps: problems × policies × seeds, and one parameter over a range."""

from setupq_train.sweeps.grid import sweep

__all__ = ["sweep"]
