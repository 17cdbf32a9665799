"""Factors of dense symmetric matrices that tolerate rounding."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import LinAlgError
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs

from ..interrupts import LONG_FLOPS, check_time
from ..linalg.arrays import Array
from ..linalg.blas import all_threads

Inverse = Callable[[Array], Array]  # takes a right-hand side, or several as columns

JITTERS = 0, 1e-13, 1e-10, 1e-7, 1e-4  # shares of the diagonal, tried in turn
SCREENED_ABOVE, SCREENED_SHARE, SWEEPS = 400, 0.02, 4  # each sweep leaves that share of the error
LEAST_JITTER = 1e-15
PANEL = 256  # columns


def _by_panels(matrix: Array) -> bool:
    """In place; False if that fails. NumPy's products use all cores, and a limit is heard."""
    for start in range(0, len(matrix), PANEL):
        check_time()
        own, left = slice(start, start + PANEL), matrix[start:, :start]
        panel = matrix[start:, own] - (left[:PANEL] @ left.T).T
        corner, failed = dpotrf(panel[:PANEL], lower=True)
        if failed:
            return False
        matrix[own, own] = corner
        if len(panel) > PANEL:
            matrix[own.stop :, own] = dtrsm(
                1.0, corner, panel[PANEL:], side=1, lower=True, trans_a=1
            )
    return True


def cholesky_factor(
    matrix: Array, jitters: Sequence[float] = JITTERS, *, overwrite: bool = False
) -> Array:
    """Of a semidefinite matrix, with its diagonal raised as little as rounding demands.

    To ``overwrite`` it leaves nothing for a second jitter.
    """
    for jitter in jitters:
        attempt = np.asfortranarray(matrix.T) if overwrite else matrix.T.copy(order="F")
        attempt[np.diag_indices(len(matrix))] *= 1 + jitter
        if len(matrix) ** 3 / 3 > LONG_FLOPS:
            with all_threads("numpy"):
                if _by_panels(attempt):
                    return attempt
            continue
        factor, failed = dpotrf(attempt, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return factor
    raise LinAlgError("the matrix is not positive definite")


def cholesky(matrix: Array, jitters: Sequence[float] = JITTERS) -> Inverse:
    factor = cholesky_factor(matrix, jitters)
    return lambda sides: dpotrs(factor, sides, lower=True)[0] if len(sides) else sides


def lu(matrix: Array) -> Inverse:
    """For a small symmetric matrix that need not be definite."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes = 1 / np.where(sizes > 0, sizes, 1)
    balanced = matrix * sizes * sizes[:, None]
    balanced[np.diag_indices(len(sizes))] *= 1 + LEAST_JITTER
    factor, pivots, failed = dgetrf(balanced, overwrite_a=True)
    if failed:
        raise LinAlgError("the matrix is singular")
    return lambda sides: (sizes * dgetrs(factor, pivots, (sizes * sides.T).T)[0].T).T


def screened_cholesky(matrix: Array, shares: Array) -> Inverse:
    """For a semidefinite matrix plus a diagonal, where ``shares`` is the first's over the second.

    Rows that the diagonal dominates stay out of the factor, and a few sweeps bring them in.
    """
    order = np.argsort(shares)
    kept = np.sort(order[np.cumsum(shares[order]) > SCREENED_SHARE])
    if len(matrix) < SCREENED_ABOVE or 3 * len(kept) > 2 * len(matrix):
        return cholesky(matrix)
    rows, pivots = matrix[kept], matrix.diagonal()
    inner = cholesky(rows[:, kept]) if len(kept) else np.copy

    def solve(sides: Array) -> Array:
        x = np.zeros_like(sides)
        for sweep in range(SWEEPS):
            change = ((sides - matrix @ x if sweep else sides).T / pivots).T
            change[kept] = 0
            x += change
            x[kept] += inner(sides[kept] - rows @ x)
        return x

    return solve
