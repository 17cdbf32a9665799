"""Conjugate gradients, and how many iterations a sparse factor is worth."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..linalg.arrays import Array, Sparse
from .fill import envelope_flops

ROUGH, FINE = 1e-3, 1e-8  # relative residuals for conjugate gradients


def jacobi(diagonal: Array) -> Callable[[Array], Array]:
    return lambda x: x / diagonal


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    sides: Array,
    limit: int,
    rough: float,
) -> tuple[Array, bool]:
    """Solve for each column, and say whether all converged.

    One column is a Newton direction, which may be rough. Several also shape the QP over the cuts.
    """
    operator = LinearOperator((len(sides),) * 2, multiply, dtype=float)
    inverse = LinearOperator(operator.shape, precondition, dtype=float)
    tolerance = rough if sides.shape[1] == 1 else FINE
    runs = [cg(operator, side, rtol=tolerance, maxiter=limit, M=inverse) for side in sides.T]
    return np.column_stack([run[0] for run in runs]), not any(run[1] for run in runs)


def iterations_worth_a_factor(pattern: Sparse) -> int:
    """Estimate the cost of a factor from the envelope of a banded ordering."""
    return int(min(envelope_flops(pattern) / (60 * pattern.nnz + 1e6), 20_000))
