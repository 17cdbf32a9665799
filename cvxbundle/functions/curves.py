"""The nonlinear part of some rows of the constraints: ``A @ x + curves(x) == b``.

Each such row defines a lifted variable, which a limit bounds or an outer function reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, Sparse
from ..linalg.linear import LinearMap
from .terms import ClosedFormTerm


@dataclass(frozen=True, eq=False)
class Curve:
    """Adds ``rows @ values``, where the values are the summands of a term with unit weights."""

    term: ClosedFormTerm
    rows: Sparse


@dataclass(frozen=True, eq=False)
class Bend:
    """The curves at a point: their sum, and each one's argument and slopes."""

    values: Array
    arguments: list[Array]
    slopes: list[Array]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all())


class Curves:
    def __init__(self, curves: Sequence[Curve]) -> None:
        self.curves = list(curves)
        self._transposed = [curve.rows.T.tocsr() for curve in curves]
        sums = np.sum([curve.rows.sum(axis=1) for curve in curves], axis=0)
        self.signs = np.sign(sums)  # of a multiplier that keeps each row convex
        self.rows = np.flatnonzero(self.signs)

    def at(self, x: Array) -> Bend:
        arguments = [curve.term.argument(x) for curve in self.curves]
        values, slopes = np.zeros(len(self.signs)), []
        for curve, z in zip(self.curves, arguments, strict=True):
            summands, derivatives = curve.term.summands(z)
            values += curve.rows @ summands
            slopes.append(derivatives)
        return Bend(values, arguments, slopes)

    def weights(self, y: Array) -> list[Array]:
        """The weight of each summand in the Lagrangian."""
        return [rows @ y for rows in self._transposed]

    def adjoint(self, bend: Bend, y: Array) -> Array:
        """The gradient of ``y @ curves(x)``."""
        triples = zip(self.curves, self.weights(y), bend.slopes, strict=True)
        parts = [
            c.term.argument.linear.adjoint(np.repeat(w, len(s) // len(w)) * s)
            for c, w, s in triples
        ]
        return np.sum(parts, axis=0)

    def jacobian(self, bend: Bend) -> list[LinearMap]:
        """Maps that add up to it."""
        maps = []
        for curve, slopes in zip(self.curves, bend.slopes, strict=True):
            starts = np.arange(0, len(slopes) + 1, len(slopes) // curve.rows.shape[1])
            gradients = sp.csr_array((slopes, np.arange(len(slopes)), starts))
            maps.append(curve.term.argument.linear.premultiplied(curve.rows @ gradients))
        return maps

    def shifted(self, origin: Array) -> "Curves":
        return Curves([Curve(curve.term.shifted(origin), curve.rows) for curve in self.curves])
