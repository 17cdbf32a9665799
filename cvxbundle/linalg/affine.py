"""Affine maps of the one vector x."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Array, Sparse, concatenate, is_range, selector
from .cores import Core
from .linear import LinearMap


@dataclass(frozen=True, eq=False)
class Affine:
    """``linear @ x + offset``."""

    linear: LinearMap
    offset: Array

    @staticmethod
    def of_columns(columns: Array, width: int) -> Affine:
        return Affine(LinearMap(selector(columns, width)), np.zeros(len(columns)))

    @staticmethod
    def constant(values: Array, width: int) -> Affine:
        return Affine(LinearMap.zero(len(values), width), values)

    @staticmethod
    def stack(parts: Sequence[Affine], width: int) -> Affine:
        offset = concatenate([part.offset for part in parts])
        return Affine(LinearMap.stack([part.linear for part in parts], width), offset)

    @staticmethod
    def total(parts: Sequence[Affine]) -> Affine:
        if len(parts) == 1:
            return parts[0]
        linear = LinearMap.total([part.linear for part in parts])
        return Affine(linear, sum((part.offset for part in parts[1:]), parts[0].offset))

    @property
    def size(self) -> int:
        return len(self.offset)

    def __call__(self, x: Array) -> Array:
        return self.linear @ x + self.offset

    def same_as(self, other: Affine) -> bool:
        return np.array_equal(self.offset, other.offset) and self.linear.same_as(other.linear)

    def shifted(self, offset: Array | float) -> Affine:
        return Affine(self.linear, self.offset + offset)

    def scaled(self, factors: Array | float) -> Affine:
        factors = np.full(self.size, factors)
        return Affine(self.linear.scaled(factors), factors * self.offset)

    def premultiplied(self, matrix: Sparse) -> Affine:
        return Affine(self.linear.premultiplied(matrix), matrix @ self.offset)

    def through(self, core: Core) -> Affine:
        offset = core.apply(self.offset) if self.offset.any() else np.zeros(core.shape[0])
        return Affine(self.linear.through(core), offset)

    def rows(self, indices: Array) -> Affine:
        if is_range(indices, self.size):
            return self
        return Affine(self.linear.rows(indices), self.offset[indices])

    def repeated(self, indices: Array) -> Affine:
        return Affine(self.linear.repeated(indices), self.offset[indices])
