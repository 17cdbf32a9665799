"""The system that every Newton-type step solves, for a matrix M that is fixed::

    [P + forms    M.T   ] [x]   [p]
    [M          -inv(W) ] [y] = [q]

P and W are the ``Scalings``. An infinite entry of W makes its row an equality, and a zero drops it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..linalg.arrays import Array, DiagonalPlusLowRank, Form
from ..linalg.linear import LinearMap
from .cholesky import Inverse, lu

Solve = Callable[[Array, Array], tuple[Array, Array]]  # of vectors, or of blocks of them


class Scalings(NamedTuple):
    """``rows`` lie below M and change in value. Each comes with its part of W, and extends y."""

    primal: DiagonalPlusLowRank
    weights: DiagonalPlusLowRank
    forms: Sequence[Form] = ()
    rows: Sequence[tuple[LinearMap, Array]] = ()


class KKT(Protocol):
    """The constructor takes M and analyses it. A factor serves until the next one is made."""

    def factor(self, scalings: Scalings) -> Solve: ...


def bordered(
    inner: Solve, height: int, rows: Array, e: Array, invert: Callable[[Array], Inverse] = lu
) -> Solve:
    """Add a few dense rows, with ``-e`` on their diagonal, to a system that has ``height`` rows."""
    if not len(rows):
        return inner
    columns = inner(rows.T, np.zeros((height, len(rows))))
    schur = invert(rows @ columns[0] + np.diag(e))

    def solve(p: Array, q: Array) -> tuple[Array, Array]:
        x, y = inner(p, q[:height])
        last = schur(rows @ x - q[height:])
        return x - columns[0] @ last, np.concatenate([y - columns[1] @ last, last])

    return solve
