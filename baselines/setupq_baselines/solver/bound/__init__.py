"""A proven lower bound on the optimum, for any number of queues. docs/internals/bound.md gives the argument.

`search` picks the forms, `reduced` and `full` find a function V by linear programming, and `proof` works out what V
proves.
"""

from setupq_baselines.solver.bound.search import LowerBound, lower_bound

__all__ = ["LowerBound", "lower_bound"]
