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


class Bordered:
    """A ``Solve`` with a few more dense rows, which have ``-e`` on their diagonal.

    If they meet each other, e is their whole block. The ``inner`` system has ``height`` rows.
    """

    def __init__(
        self,
        inner: Solve,
        height: int,
        rows: Array,
        e: Array,
        invert: Callable[[Array], Inverse] = lu,
    ) -> None:
        self._inner, self._height, self._rows = inner, height, rows
        if len(rows):
            self._columns = inner(rows.T, np.zeros((height, len(rows))))
            self._schur = invert(rows @ self._columns[0] + (e if e.ndim > 1 else np.diag(e)))

    def __call__(self, p: Array, q: Array) -> tuple[Array, Array]:
        if not len(self._rows):
            return self._inner(p, q)
        x, y = self._inner(p, q[: self._height])
        last = self._schur(self._rows @ x - q[self._height :])
        return x - self._columns[0] @ last, np.concatenate([y - self._columns[1] @ last, last])

    def inverse_on(self, columns: Array, inner: Array) -> Array:
        """The inverse on those entries of x, given that of the inner system."""
        if not len(self._rows):
            return inner
        part = self._columns[0][columns]
        return inner - part @ self._schur(part.T)


class Condensed:
    """A ``Solve`` with more rows, whose weighted Gram matrix the ``inner`` system holds."""

    def __init__(self, inner: Solve, rows: LinearMap, weights: Array) -> None:
        self._inner, self._rows, self._weights = inner, rows, weights

    def __call__(self, p: Array, q: Array) -> tuple[Array, Array]:
        rows, weights, height = self._rows, self._weights, len(q) - len(self._weights)
        x, y = self._inner(p + rows.adjoint((weights * q[height:].T).T), q[:height])
        return x, np.concatenate([y, (weights * (rows @ x - q[height:]).T).T])
