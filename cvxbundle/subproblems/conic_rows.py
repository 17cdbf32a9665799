"""Write a cone program row by row, with NumPy alone.

The rows read *entries*: affine functions of x that the caller numbers, and new variables.
"""

from typing import NamedTuple

import numpy as np

from ..functions.cones import Cones, ConeSizes
from ..functions.groups import AbsoluteBalls, Balls, Groups, MaximumNorms, SecondOrderCones
from ..linalg.arrays import (
    Array,
    Sparse,
    concatenate,
    entry_rows,
    from_triplets,
    scaled,
    sparse_product,
    taken_rows,
)

# In the order of a cone program's rows.
FAMILIES = ZERO, NONNEGATIVE, SECOND_ORDER, EXPONENTIAL, POWER = range(5)


class Vector(NamedTuple):
    """``offset`` plus, in each of ``rows``, a coefficient times an entry."""

    rows: Array
    entries: Array
    coefficients: Array
    offset: Array

    @staticmethod
    def of(entries: Array, origins: Array | float = 0.0, units: Array | float = 1.0) -> "Vector":
        """``(entries - origins) / units``."""
        coefficients = np.ones(len(entries)) / units
        return Vector(np.arange(len(entries)), entries, coefficients, -origins * coefficients)

    @staticmethod
    def of_matrix(matrix: Sparse, entries: Array, offset: Array) -> "Vector":
        """``matrix @ entries + offset``."""
        return Vector(entry_rows(matrix), entries[matrix.indices], matrix.data, offset)

    @staticmethod
    def constant(values: Array) -> "Vector":
        return Vector(np.zeros(0, int), np.zeros(0, int), np.zeros(0), values)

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
        own = from_triplets(self.rows, every, self.coefficients, (len(self.offset), len(every)))
        return Vector.of_matrix(sparse_product(matrix, own), self.entries, matrix @ self.offset)

    def added_into(self, places: Array, size: int) -> "Vector":
        """The vector of that size in which row i is added to row ``places[i]``."""
        offset = np.bincount(places, self.offset, size)
        return Vector(places[self.rows], self.entries, self.coefficients, offset)


class ConicRows:
    """Constraints and costs, in the unit of the objective. New variables are near one in size."""

    def __init__(self, entries: int) -> None:
        self.count = entries
        self._families: list[list[Vector]] = [[] for _ in FAMILIES]
        self._lengths: list[int] = []
        self._exponents: list[float] = []
        self._costs: list[Vector] = []
        self._bends: list[Vector] = []
        self.forms: list[tuple[Array, Sparse]] = []  # new variables, and their Hessian

    def new(self, count: int) -> Vector:
        self.count += count
        return Vector.of(np.arange(self.count - count, self.count))

    def require(self, family: int, vector: Vector) -> None:
        self._families[family].append(vector)

    def charge(self, vector: Vector) -> None:
        """Add the sum of its rows to the cost."""
        self._costs.append(vector)

    def charge_squares(self, z: Vector) -> None:
        """Add half the sum of its squares. Each row must read one entry, which is a variable."""
        self._bends.append(z)
        self.charge(z.times(z.offset))

    def charge_form(self, z: Vector, form: Sparse) -> None:
        """Add half of ``z @ form @ z``."""
        self.forms.append((self.variable_for(z).entries, form))

    def variable_for(self, z: Vector, give: Array | float = 1.0) -> Vector:
        """New variables that equal ``z / give``."""
        image = self.new(len(z.offset))
        self.require(ZERO, z.plus(image.times(-give)))
        return image

    def above(self, z: Vector) -> Vector:
        top = self.new(len(z.offset))
        self.require(NONNEGATIVE, top.plus(z.times(-1.0)))
        return top

    def _positive_part(self, z: Vector) -> Vector:
        self.require(NONNEGATIVE, top := self.above(z))
        return top

    def absolute(self, z: Vector) -> Vector:
        return self._positive_part(z).times(2.0).plus(z.times(-1.0))

    def add_kinks(self, z: Vector, below: Array, above: Array) -> None:
        self.charge(self._positive_part(z).times(below + above))
        self.charge(z.times(-below))

    def add_norms(self, heads: Vector, tails: Vector, lengths: Array) -> None:
        """Each head is at least the norm of the next ``lengths`` tails."""
        count, size = len(lengths), len(lengths) + len(tails.offset)
        firsts = np.cumsum(lengths + 1) - lengths - 1
        others = np.arange(len(tails.offset)) + np.repeat(np.arange(1, count + 1), lengths)
        self._add_whole_cones(
            heads.added_into(firsts, size).plus(tails.added_into(others, size)), lengths + 1
        )

    def _add_whole_cones(self, z: Vector, lengths: Array) -> None:
        self.require(SECOND_ORDER, z)
        self._lengths += lengths.tolist()

    def add_triples(self, family: int, a: Vector, b: Vector, c: Vector, power: float = 0.0) -> None:
        """A cone for each row of the three."""
        count = len(a.offset)
        places = (3 * np.arange(count) + np.arange(3)[:, None]).ravel()
        self.require(family, stacked([a, b, c]).added_into(places, 3 * count))
        self._lengths += [3] * count * (family == SECOND_ORDER)
        self._exponents += [power] * count * (family == POWER)

    def add_cones(self, cones: Cones, entries: Array, units: Array) -> list[int]:
        """They must come before all other rows. Return how many each family got."""
        sizes, matrix = cones.sizes, scaled(cones.matrix, 1 / units)
        counts = [sizes.zero, sizes.nonnegative, sum(sizes.second_order)]
        counts += [3 * sizes.exponential, 3 * len(sizes.power)]
        for family, rows in enumerate(np.split(np.arange(len(units)), np.cumsum(counts[:-1]))):
            offset = cones.offset[rows] / units[rows]
            self.require(family, Vector.of_matrix(taken_rows(matrix, rows), entries, offset))
        self._lengths += sizes.second_order
        self._exponents += sizes.power
        return counts

    def first_rows(self, counts: list[int]) -> Array:
        """Where the first so many rows of each family lie among all rows."""
        starts = np.cumsum([0, *self._counts()[:-1]])
        return concatenate(list(map(np.arange, starts, starts + counts)), int)

    def _counts(self) -> list[int]:
        return [sum(len(vector.offset) for vector in family) for family in self._families]

    def add_groups(self, groups: Groups, z: Vector, sizes: Array) -> None:
        """``sizes`` are the weights or radii, for z as it is scaled."""
        count = len(sizes)
        if isinstance(groups, SecondOrderCones):
            self._add_whole_cones(z, groups.lengths)
            return
        tops = Vector.constant(sizes) if isinstance(groups, Balls) else self.new(count)
        self.charge(tops.times(sizes))
        if isinstance(groups, AbsoluteBalls):
            sums = self.absolute(z).added_into(groups.spread(np.arange(count)), count)
            self.require(NONNEGATIVE, tops.plus(sums.times(-1.0)))
        elif isinstance(groups, MaximumNorms):
            for sign in (1.0, -1.0):
                self.require(
                    NONNEGATIVE, Vector.of(groups.spread(tops.entries)).plus(z.times(sign))
                )
        else:
            self.add_norms(tops, z, groups.lengths)

    def finish(self) -> tuple[Vector, ConeSizes, Array, Array]:
        """All rows, their cones, and the slope and curvature of the cost in each entry."""
        zero, nonnegative, _, exponential, _ = self._counts()
        sizes = ConeSizes(zero, nonnegative, self._lengths, [], exponential // 3, self._exponents)
        slopes, bends = (
            np.bincount(
                concatenate([vector.entries for vector in vectors], int),
                concatenate([vector.coefficients for vector in vectors]) ** power,
                self.count,
            )
            for vectors, power in ((self._costs, 1), (self._bends, 2))
        )
        rows = stacked([vector for family in self._families for vector in family])
        return rows, sizes, slopes, bends


def stacked(vectors: list[Vector]) -> Vector:
    starts = np.cumsum([0, *(len(vector.offset) for vector in vectors)])
    return Vector(
        concatenate([start + v.rows for start, v in zip(starts, vectors, strict=False)], int),
        concatenate([vector.entries for vector in vectors], int),
        concatenate([vector.coefficients for vector in vectors]),
        concatenate([vector.offset for vector in vectors]),
    )
