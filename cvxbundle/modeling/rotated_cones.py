"""``2 t u >= |x|^2`` with t, u >= 0 is the second-order cone ``|(t - u, sqrt(2) x)| <= t + u``."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..linalg.arrays import Array


def unrotated(constraint: Any) -> cp.Constraint:
    t, u, X = constraint.args
    t, u, count = cp.vec(t, order="F"), cp.vec(u, order="F"), t.size
    columns = cp.reshape(X.T if constraint.axis else X, (X.size // count, count), order="F")
    tails = cp.vstack([cp.reshape(t - u, (1, count), order="F"), np.sqrt(2) * columns])
    return cp.SOC(t + u, tails, axis=0)


def rotated_dual(dual: Array, count: int) -> list[Array]:
    """Those of t, u and X, as CVXPY takes them, from that of so many second-order cones."""
    cones = np.reshape(dual, (count, -1))
    return [cones[:, 0] + cones[:, 1], cones[:, 0] - cones[:, 1], np.sqrt(2) * cones[:, 2:]]
