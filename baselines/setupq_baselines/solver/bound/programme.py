"""A linear programme, written down in blocks of rows and solved by HiGHS."""

import time
import warnings

import numpy as np
from numpy.typing import ArrayLike

from setupq_env.arrays import Floats, Ints

Terms = tuple[ArrayLike, ArrayLike]  # coefficients and their variables, to be summed over the last axis

_NEGLIGIBLE = 1e-9  # of a row's largest coefficient. HiGHS would drop it too.

# HiGHS returns nothing when it breaks down, as on about one programme in 500, so other ways are tried then. Each is a
# method, its options, and how many times its usual size a variable may be. The proof needs no vertex or last digits.
_LOOSE = {"maxiter": 200, "run_crossover": "off", "ipm_optimality_tolerance": 1e-6, "optimality_tolerance": 1e-4}
_ATTEMPTS: list[tuple[str, dict[str, object], float]] = [
    ("highs-ipm", _LOOSE, np.inf),
    ("highs-ipm", _LOOSE, 1e4),
    ("highs-ipm", {"maxiter": 200, "presolve": False}, np.inf),
    ("highs-ds", {"maxiter": 5000}, np.inf),
]


class NoSolutionError(Exception):
    """HiGHS gave no values."""


class Programme:
    """Each variable is given its usual size, so that HiGHS sees the same figures in any units."""

    def __init__(self) -> None:
        self._sizes = np.zeros(0)
        self._floors = np.zeros(0)
        self._entries: list[tuple[Floats, Ints, Ints]] = []
        self._sides: list[Floats] = []
        self._equal: list[bool] = []

    def variables(self, sizes: ArrayLike, floor: float = -np.inf) -> Ints:
        """The numbers of new variables, in the shape of `sizes`. `floor` is 0 or none."""
        sizes = np.asarray(sizes, dtype=np.float64)
        first = len(self._sizes)
        self._sizes = np.append(self._sizes, sizes)
        self._floors = np.append(self._floors, np.full(sizes.size, floor))
        return np.arange(first, len(self._sizes)).reshape(sizes.shape)

    def require(self, *terms: Terms, at_least: ArrayLike = 0.0, exactly: bool = False) -> Ints:
        """Add a row for each index of the terms' axes but the last, which all broadcast. Returns their numbers."""
        pairs = [np.broadcast_arrays(np.atleast_1d(factors), variables) for factors, variables in terms]
        shape = np.broadcast_shapes(np.shape(at_least), *(factors.shape[:-1] for factors, _ in pairs))
        rows = len(self._equal) + np.arange(int(np.prod(shape))).reshape(*shape, 1)
        for pair in pairs:
            factors, variables, numbers = np.broadcast_arrays(*pair, rows)
            kept = factors != 0
            self._entries.append((factors[kept], numbers[kept], variables[kept]))
        self._sides.append(np.broadcast_to(at_least, shape).ravel())
        self._equal += [exactly] * rows.size
        return rows[..., 0]

    def total(self, *terms: Terms, size: ArrayLike) -> Ints:
        """New variables that stand for sums of terms, to keep the rows that use them short."""
        shapes = (np.broadcast(np.atleast_1d(factors), variables).shape[:-1] for factors, variables in terms)
        totals = self.variables(np.full(np.broadcast_shapes(*shapes), size))
        self.require((-1, totals[..., None]), *terms, exactly=True)
        return totals

    def maximise(self, variable: Ints, deadline: float) -> tuple[Floats, Floats]:
        """The values of all the variables, and the maximum's derivative by the right side of each equation."""
        from scipy import optimize, sparse

        factors, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        shape = len(self._equal), len(self._sizes)
        # Scale each variable by its usual size, and then each row by its largest coefficient.
        matrix = sparse.csr_array((factors * self._sizes[columns], (rows, columns)), shape=shape)
        largest = abs(matrix).max(axis=1).toarray().ravel()
        largest[largest == 0] = 1
        matrix.data /= np.repeat(largest, np.diff(matrix.indptr))
        matrix.data[abs(matrix.data) < _NEGLIGIBLE] = 0
        matrix.eliminate_zeros()
        sides = np.concatenate(self._sides) / largest
        equal = np.array(self._equal)
        objective = -1.0 * (np.arange(shape[1]) == variable)
        system = -matrix[~equal], -sides[~equal], matrix[equal], sides[equal]
        for method, options, most in _ATTEMPTS:
            if (seconds := deadline - time.monotonic()) <= 0:
                break
            bounds = np.column_stack([np.maximum(self._floors, -most), np.full(shape[1], most)])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", optimize.OptimizeWarning)  # for options that scipy only passes on
                result = optimize.linprog(
                    objective, *system, bounds, method, options={"time_limit": seconds, **options}
                )
            if result.x is not None:
                prices = np.zeros(len(equal))
                prices[equal] = -result.eqlin.marginals
                return result.x * self._sizes, prices * self._sizes[variable] / largest
        raise NoSolutionError("ran out of time" if time.monotonic() >= deadline else "could not be solved")
