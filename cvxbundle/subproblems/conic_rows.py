"""Write the pieces of f and h as rows of a cone program, with NumPy alone.

The rows read *entries*: affine functions of x that the caller numbers, and new variables.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..functions.cones import ConeSizes
from ..functions.groups import AbsoluteBalls, Balls, Groups, MaximumNorms, SecondOrderCones
from ..functions.losses import EuclideanNorm, HighPower, Huber, Square
from ..functions.terms import LossTerm, QuadraticFormTerm, Term
from ..linalg.arrays import Array, concatenate, dense

ZERO, NONNEGATIVE, SECOND_ORDER = range(3)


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

    def added_into(self, places: Array, size: int) -> "Vector":
        """The vector of that size in which row i is added to row ``places[i]``."""
        offset = np.bincount(places, self.offset, size)
        return Vector(places[self.rows], self.entries, self.coefficients, offset)


def is_quadratic(term: Term) -> bool:
    return isinstance(term, QuadraticFormTerm) or getattr(term, "loss", None) == Square()


def has_rows(term: Term) -> bool:
    """Whether ``ConicRows.add_term`` takes it."""
    loss = getattr(term, "loss", None)
    piecewise = isinstance(loss, Huber | EuclideanNorm) or loss == HighPower(2.0, one_sided=True)
    return piecewise or is_quadratic(term)


class ConicRows:
    """Constraints and costs, in the unit of the objective. New variables are near one in size."""

    def __init__(self, entries: int) -> None:
        self.count = entries
        self._families: tuple[list[Vector], ...] = ([], [], [])
        self._lengths: list[int] = []
        self._costs: list[Vector] = []
        self._bends: list[Vector] = []
        self.forms: list[tuple[Array, Array]] = []  # new variables, and their Hessian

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

    def variable_for(self, z: Vector, give: Array | float = 1.0) -> Vector:
        """New variables that equal ``z / give``."""
        image = self.new(len(z.offset))
        self.require(ZERO, z.plus(image.times(-give)))
        return image

    def _above(self, z: Vector) -> Vector:
        top = self.new(len(z.offset))
        self.require(NONNEGATIVE, top.plus(z.times(-1.0)))
        return top

    def _positive_part(self, z: Vector) -> Vector:
        self.require(NONNEGATIVE, top := self._above(z))
        return top

    def add_kinks(self, z: Vector, below: Array, above: Array) -> None:
        self.charge(self._positive_part(z).times(below + above))
        self.charge(z.times(-below))

    def add_cones(self, heads: Vector, tails: Vector, lengths: Array) -> None:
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

    def add_groups(self, groups: Groups, z: Vector, sizes: Array) -> None:
        """``sizes`` are the weights or radii, for z as it is scaled."""
        count = len(sizes)
        if isinstance(groups, SecondOrderCones):
            self._add_whole_cones(z, groups.lengths)
            return
        tops = Vector.constant(sizes) if isinstance(groups, Balls) else self.new(count)
        self.charge(tops.times(sizes))
        if isinstance(groups, AbsoluteBalls):
            negated = z.plus(self._positive_part(z).times(-2.0))
            sums = negated.added_into(groups.spread(np.arange(count)), count)
            self.require(NONNEGATIVE, tops.plus(sums))
        elif isinstance(groups, MaximumNorms):
            for sign in (1.0, -1.0):
                self.require(
                    NONNEGATIVE, Vector.of(groups.spread(tops.entries)).plus(z.times(sign))
                )
        else:
            self.add_cones(tops, z, groups.lengths)

    def add_term(self, term: Term, entries: Array, units: Array, objective: float) -> None:
        """``entries`` hold the term's argument, and ``units`` their sizes."""
        z = Vector.of(entries)
        if isinstance(term, QuadraticFormTerm):
            roots, form = _correlations(term)
            image = self.variable_for(z.times(roots * np.sqrt(2 * abs(term.weight) / objective)))
            self.forms.append((image.entries, form))
            return
        assert isinstance(term, LossTerm)
        loss, weights = term.loss, term.weights / objective
        if isinstance(loss, EuclideanNorm):
            sizes = np.linalg.norm(units.reshape(-1, loss.width), axis=1)
            tops, lengths = self.new(len(sizes)), np.full(len(sizes), loss.width)
            z = z.times(1 / np.repeat(sizes, loss.width))
            self.add_cones(tops, self._above(z) if loss.one_sided else z, lengths)
            self.charge(tops.times(weights * sizes))
            return
        roots = np.sqrt(2 * weights)
        z = z.times(roots)
        if isinstance(loss, Square):
            self.charge_squares(self.variable_for(z))
        elif isinstance(loss, Huber):
            self.charge_squares(inner := self.new(len(entries)))
            self.add_kinks(z.plus(inner.times(-1.0)), *[loss.threshold * roots] * 2)
        else:
            self.charge_squares(self._above(z))

    def add_limit(self, room: Vector, parts: list[Vector]) -> None:
        """The squares of the parts sum to at most ``room``, a single row."""
        pieces = [room.shifted(1.0), room.shifted(-1.0), *(part.times(2.0) for part in parts)]
        whole = stacked(pieces)
        self._add_whole_cones(whole, np.array([len(whole.offset)]))

    def finish(self) -> tuple[Vector, ConeSizes, Array, Array]:
        """All rows, their cones, and the slope and curvature of the cost in each entry."""
        zero, nonnegative = (sum(len(v.offset) for v in family) for family in self._families[:2])
        slopes, bends = (
            np.bincount(
                concatenate([vector.entries for vector in vectors], int),
                concatenate([vector.coefficients for vector in vectors]) ** power,
                self.count,
            )
            for vectors, power in ((self._costs, 1), (self._bends, 2))
        )
        rows = stacked([vector for family in self._families for vector in family])
        return rows, ConeSizes(zero, nonnegative, self._lengths), slopes, bends


def stacked(vectors: list[Vector]) -> Vector:
    starts = np.cumsum([0, *(len(vector.offset) for vector in vectors)])
    return Vector(
        concatenate([start + v.rows for start, v in zip(starts, vectors, strict=False)], int),
        concatenate([vector.entries for vector in vectors], int),
        concatenate([vector.coefficients for vector in vectors]),
        concatenate([vector.offset for vector in vectors]),
    )


def _correlations(term: QuadraticFormTerm) -> tuple[Array, Array]:
    """The roots of the matrix's diagonal, and the convex matrix with ones there."""
    matrix = np.sign(term.weight) * dense(term.matrix)
    roots = np.sqrt(np.maximum(matrix.diagonal(), 0))
    divisors = np.where(roots > 0, roots, np.inf)
    return roots, matrix / np.outer(divisors, divisors)


def square_roots(term: Term, entries: Array, weights: Array) -> Vector:
    """A vector whose squares sum to ``weights @`` the summands of a quadratic term."""
    if not isinstance(term, QuadraticFormTerm):
        used = np.flatnonzero(weights)
        return Vector.of(entries[used]).times(np.sqrt(weights[used]))
    roots, form = _correlations(term)
    values, vectors = np.linalg.eigh(form)
    factor = sp.coo_array((vectors * np.sqrt(weights[0] * np.maximum(values, 0))).T * roots)
    return Vector(factor.row, entries[factor.col], factor.data, np.zeros(len(entries)))
