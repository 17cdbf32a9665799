"""Affine rows of a cone program, as triplets, which are far cheaper to build than matrices."""

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, Sparse, concatenate, entry_rows, from_triplets, sparse_product


class Vector(NamedTuple):
    """``offset`` plus, in each of ``rows``, a coefficient times an entry."""

    rows: Array
    entries: Array
    coefficients: Array
    offset: Array

    @staticmethod
    def of(entries: Array, origins: Array | float = 0.0, scales: Array | float = 1.0) -> "Vector":
        """``(entries - origins) / scales``."""
        coefficients = np.ones(len(entries)) / scales
        return Vector(np.arange(len(entries)), entries, coefficients, -origins * coefficients)

    @staticmethod
    def of_matrix(matrix: Sparse, entries: Array, offset: Array) -> "Vector":
        """``matrix @ entries + offset``."""
        return Vector(entry_rows(matrix), entries[matrix.indices], matrix.data, offset)

    @staticmethod
    def constant(values: Array) -> "Vector":
        return Vector(np.zeros(0, int), np.zeros(0, int), np.zeros(0), values)

    @property
    def size(self) -> int:
        return len(self.offset)

    def same_matrix(self, other: "Vector") -> bool:
        return self.size == other.size and all(map(np.array_equal, self[:3], other[:3]))

    def minus(self, other: "Vector") -> "Vector":
        return self.plus(other.times(-1.0))

    def plus(self, other: "Vector") -> "Vector":
        joined = (np.concatenate(pair) for pair in zip(self[:3], other[:3], strict=True))
        return Vector(*joined, self.offset + other.offset)  # type: ignore[call-arg]

    def times(self, factors: Array | float) -> "Vector":
        each = factors[self.rows] if isinstance(factors, np.ndarray) else factors
        return Vector(self.rows, self.entries, self.coefficients * each, self.offset * factors)

    def shifted(self, offset: Array | float) -> "Vector":
        return Vector(self.rows, self.entries, self.coefficients, self.offset + offset)

    def premultiplied(self, matrix: Sparse) -> "Vector":
        every = np.arange(len(self.rows))
        own = from_triplets(self.rows, every, self.coefficients, (self.size, len(every)))
        return Vector.of_matrix(sparse_product(matrix, own), self.entries, matrix @ self.offset)

    def added_into(self, places: Array, size: int) -> "Vector":
        """The vector of that size in which row i is added to row ``places[i]``."""
        offset = np.bincount(places, self.offset, size)
        return Vector(places[self.rows], self.entries, self.coefficients, offset)


def stacked(vectors: list[Vector]) -> Vector:
    starts = np.cumsum([0, *(vector.size for vector in vectors)])
    return Vector(
        concatenate([start + v.rows for start, v in zip(starts, vectors, strict=False)], int),
        concatenate([vector.entries for vector in vectors], int),
        concatenate([vector.coefficients for vector in vectors]),
        concatenate([vector.offset for vector in vectors]),
    )
