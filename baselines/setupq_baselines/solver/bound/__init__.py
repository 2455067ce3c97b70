"""A proven lower bound on the optimum, for any number of queues. docs/internals/bound.md gives the argument.

`forms` picks the forms to try, and `sizing` how large each may be. `reduced`, `grouped` and `full` each find a function
V by linear programming, and `proof` works out the bound that V proves.
"""

from setupq_baselines.solver.bound.forms import LowerBound, lower_bound

__all__ = ["LowerBound", "lower_bound"]
