"""Sparse positive definite systems: conjugate gradients where they are cheaper, else a factor."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import LinAlgError
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from ..process import reraise_interruption
from .arrays import Array, Sparse, entry_rows

Solve = Callable[[Array], Array]  # takes right-hand sides as columns

ROUGH, FINE = 1e-3, 1e-8  # relative residuals for conjugate gradients


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    diagonal: Array,
    sides: Array,
    limit: int,
    rough: float = ROUGH,
) -> tuple[Array, bool]:
    """Solve for each column, and say whether all converged.

    One column is a Newton direction, which may be rough. Several also shape the QP over the cuts.
    """
    operator = LinearOperator((len(diagonal),) * 2, multiply, dtype=float)
    jacobi = LinearOperator(operator.shape, lambda x: x / diagonal, dtype=float)
    tolerance = rough if sides.shape[1] == 1 else FINE
    runs = [cg(operator, side, rtol=tolerance, maxiter=limit, M=jacobi) for side in sides.T]
    return np.column_stack([run[0] for run in runs]), not any(run[1] for run in runs)


def _iterations_worth_a_factor(pattern: Sparse) -> int:
    """Estimate the cost of a factor from the envelope of a banded ordering."""
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    reach = np.zeros(pattern.shape[0])
    rows = place[entry_rows(pattern)]
    np.maximum.at(reach, rows, rows - place[pattern.indices])
    return int(min(reach @ reach / (60 * pattern.nnz + 1e6), 20_000))


class SparseSystems:
    """Solves a sequence of systems ``inner + border @ diag(weights) @ border.T``."""

    def __init__(self, pattern: Sparse, check_time: Callable[[], None]) -> None:
        self._budget, self._check_time = _iterations_worth_a_factor(pattern), check_time
        self._failures = self._pause = 0
        self._ordered: tuple[Sparse, Any] | None = (
            None  # the pattern that was factored, and its factor
        )

    def solver(self, inner: Sparse, border: Sparse, weights: Array) -> Solve:
        factor = cache(lambda: self._factor(inner, border, weights))
        transposed = border.T

        def multiply(y: Array) -> Array:
            self._check_time()
            return inner @ y + border @ (weights * (transposed @ y)) if len(weights) else inner @ y

        def solve(sides: Array) -> Array:
            limit = self._budget // sides.shape[1]
            self._pause -= 1
            if limit >= 20 and self._pause < 0 and not factor.cache_info().currsize:
                diagonal = inner.diagonal() + border.power(2) @ np.maximum(weights, 0)
                solution, converged = conjugate_gradients(multiply, diagonal, sides, limit)
                if converged:
                    return solution
                self._failures += 1
                self._pause = 3**self._failures
            return np.column_stack([factor()(side) for side in sides.T])

        return solve

    def _factor(self, inner: Sparse, border: Sparse, weights: Array) -> Callable[[Array], Array]:
        """This overwrites the factor behind the previous solver."""
        matrix = inner
        if len(weights):
            matrix = sp.block_array([[inner, border], [border.T, sp.diags_array(-1 / weights)]])
        try:
            factor = self._numeric_factor(sp.csc_matrix(sp.triu(matrix, format="csc")))
        except (RuntimeError, ValueError) as error:
            reraise_interruption(error)
            raise LinAlgError(str(error)) from error

        def solve(side: Array) -> Array:
            padded = np.append(side, np.zeros(len(weights)))
            solution = factor.solve(padded)
            if len(weights):  # there is no pivoting, so refine
                solution += factor.solve(padded - matrix @ solution)
            return solution[: len(side)]

        return solve

    def _numeric_factor(self, triangle: Sparse) -> Any:
        """Keep the last ordering while the matrix fills most of its pattern, and no more."""
        if self._ordered and self._ordered[0].shape == triangle.shape:
            pattern, factor = self._ordered
            padded = triangle + pattern
            if padded.nnz == pattern.nnz < 1.2 * triangle.nnz:
                factor.update(padded, upper=True)
                return factor
        pattern = triangle.copy()
        pattern.data[:] = 1e-300  # SciPy would drop a true zero
        self._ordered = (pattern, qdldl.Solver(triangle, upper=True))
        return self._ordered[1]
