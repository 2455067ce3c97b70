"""The tables and the figure of Duenyas and Van Oyen (1995), recomputed."""

from setupq_train.paper.recompute import reproduce

__all__ = ["reproduce"]
