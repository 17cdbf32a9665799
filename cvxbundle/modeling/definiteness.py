"""Show the matrices of quadratic forms to be semidefinite, before CVXPY's rules ask.

CVXPY's own test is iterative. On a covariance of order 2,000 it may take a minute, or fail.
"""

from weakref import WeakSet

import cvxpy as cp
import numpy as np
from cvxpy.settings import EIGVAL_TOL
from scipy.linalg.lapack import dpotrf

from .. import cvxpy_internals as internals
from .trees import walk

_CERTIFIED: WeakSet[cp.Problem] = WeakSet()  # so that a loop does not walk the problem again


def certify_quadratic_forms(problem: cp.Problem) -> None:
    """By a Cholesky factor, to CVXPY's tolerance. A matrix that has none is left to CVXPY."""
    if problem in _CERTIFIED:
        return
    square = any(len(c.shape) == 2 and c.shape[0] == c.shape[1] > 1 for c in problem.constants())
    for node in walk([problem.objective, *problem.constraints] if square else []):
        if isinstance(node, internals.QuadForm) and internals.is_of_unknown_definiteness(
            node.args[1]
        ):
            _certify(node.args[1])
    _CERTIFIED.add(problem)


def _certify(constant: cp.Constant) -> None:
    matrix = constant.value
    if type(matrix) is not np.ndarray or matrix.dtype != float or matrix.ndim != 2:
        return
    peak = matrix.diagonal()[np.abs(matrix.diagonal()).argmax()]
    if EIGVAL_TOL < abs(peak) < np.inf:
        shifted = np.multiply(matrix, np.sign(peak), order="F")
        shifted[np.diag_indices(len(matrix))] += EIGVAL_TOL
        factor, failed = dpotrf(shifted, lower=True, clean=False, overwrite_a=True)
        if not failed and np.isfinite(factor.diagonal()).all():
            internals.store_definiteness(constant, positive=bool(peak > 0))
