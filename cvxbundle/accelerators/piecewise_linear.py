"""A linear or quadratic program as a sum of kinks in a few variables, for the simplex method."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, dense
from ..linalg.linear import LinearMap


class RowKinks(NamedTuple):
    """Kink k lies at ``positions[k]`` of row ``rows[k]``, between two slopes."""

    rows: Array
    positions: Array
    left: Array
    right: Array

    @staticmethod
    def joined(parts: list["RowKinks"]) -> "RowKinks":
        return RowKinks(*map(np.concatenate, zip(*parts, strict=True)))


class PiecewiseLinear(ABC):
    """``cost @ w + w @ hessian @ w / 2``, and a kink on each entry of ``normals @ w - positions``.

    A bound is a kink with an infinite slope. The units are equilibrated, and each normal has length
    one.
    """

    cost: Array
    hessian: Array | None = None

    def __init__(
        self, rows: LinearMap, kinks: RowKinks, scales: tuple[Array, Array], objective: float
    ) -> None:
        """``scales`` are those of the variables and of the rows."""
        self._kinks, self._scales, self._objective = kinks, scales[0], objective
        normals = rows.rows(kinks.rows)
        lengths = np.sqrt(normals.row_squares(self._scales**2))
        self._units = np.where(lengths > 0, lengths, scales[1][kinks.rows])
        self._normals = normals.scaled(1 / self._units)
        self.positions = kinks.positions / self._units
        self.slopes = np.multiply(kinks[2:], self._units / objective)

    @abstractmethod
    def variables(self, x: Array, y: Array) -> Array:
        """w for that point and those multipliers."""

    @abstractmethod
    def solution(self, w: Array, slopes: Array, held: Array) -> tuple[Array, Array]:
        """x and y, from a slope for each kink. w lies on those that are ``held``."""

    def offsets(self, w: Array) -> Array:
        return self._normals @ (w * self._scales) - self.positions

    def adjoint(self, slopes: Array) -> Array:
        return self._normals.adjoint(slopes) * self._scales

    def smooth_gradient(self, w: Array) -> Array:
        return self.cost if self.hessian is None else self.cost + self.hessian @ w

    def normals(self, kinks: Array) -> Array:
        return np.ascontiguousarray(dense(self._normals.rows(kinks).to_matrix()) * self._scales)

    def _row_slopes(self, slopes: Array) -> Array:
        return np.bincount(self._kinks.rows, slopes * self._objective / self._units)
