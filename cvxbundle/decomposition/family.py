"""Scenario programs that share a pattern, with numbers that are affine in the rows of a table.

At the first-stage point x, a scenario is::

    minimise  cost @ y + y @ P @ y / 2 + constant
    with      G @ y + T @ x + offset in the cones,  lower <= y <= upper
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..conic.cones import ConeSizes, bounds_as_rows
from ..linalg.arrays import Array, Sparse, from_triplets, scaled, selector, taken_rows
from ..linalg.equilibration import Equilibration

TYPICAL_SAMPLE = 100  # scenarios that show the size of the numbers


class Varying(NamedTuple):
    """The vector ``base + moves @ row``, for each row of a table."""

    base: Array
    moves: Sparse

    @staticmethod
    def same(values: Array, width: int) -> Varying:
        """In every row of a table of that width."""
        return Varying(values, sp.csr_array((len(values), width)))

    @property
    def fixed(self) -> bool:
        return not self.moves.nnz

    def at(self, table: Array) -> Array:
        """A row for each scenario, which must not be written to."""
        if self.fixed:
            return np.broadcast_to(self.base, (len(table), len(self.base)))
        return (self.moves @ table.T).T + self.base

    def take(self, indices: Array) -> Varying:
        return Varying(self.base[indices], taken_rows(self.moves, indices))

    def times(self, factors: Array) -> Varying:
        return Varying(self.base * factors, scaled(self.moves, factors))

    def typical(self, table: Array) -> Array:
        """The root mean square of each entry."""
        return np.sqrt(np.mean(self.at(table[:: 1 + len(table) // TYPICAL_SAMPLE]) ** 2, axis=0))

    def same_as(self, other: Varying) -> bool:
        return (
            np.array_equal(self.base, other.base)
            and self.moves.shape == other.moves.shape
            and not (self.moves != other.moves).nnz
        )


@dataclass(frozen=True, eq=False)
class Matrices:
    """A sparse matrix for each scenario. Vectors come as the rows of an array."""

    rows: Array
    columns: Array
    entries: Varying
    shape: tuple[int, int]

    @staticmethod
    def none(shape: tuple[int, int], table_width: int) -> Matrices:
        return Matrices(
            np.zeros(0, int), np.zeros(0, int), Varying.same(np.zeros(0), table_width), shape
        )

    def of(self, values: Array) -> Sparse:
        return from_triplets(self.rows, self.columns, values, self.shape)

    @cached_property
    def _bases(self) -> tuple[Sparse, Sparse]:
        base = self.of(self.entries.base)
        return base, abs(base)

    @cached_property
    def transposed(self) -> Matrices:
        return Matrices(self.columns, self.rows, self.entries, self.shape[::-1])

    def apply(self, table: Array, vectors: Array, *, absolute: bool = False) -> Array:
        """One vector may serve all scenarios. With ``absolute``, it sums the terms' sizes."""
        vectors = np.abs(vectors) if absolute else vectors
        if self.entries.fixed:
            return (self._bases[absolute] @ vectors.T).T
        entries = self.entries.at(table)
        products = (np.abs(entries) if absolute else entries) * vectors[..., self.columns]
        return products @ selector(self.rows, self.shape[0])

    def part(self, rows: Array, columns: Array) -> Matrices:
        """The rows and the columns in these masks."""
        kept = np.flatnonzero(rows[self.rows] & columns[self.columns])
        places = (
            (np.cumsum(rows) - 1)[self.rows[kept]],
            (np.cumsum(columns) - 1)[self.columns[kept]],
        )
        return Matrices(*places, self.entries.take(kept), (int(rows.sum()), int(columns.sum())))

    def scaled(self, rows: Array, columns: Array) -> Matrices:
        return replace(self, entries=self.entries.times(rows[self.rows] * columns[self.columns]))

    def stacked(self, table: Array, *, diagonal: bool = True) -> Sparse:
        """The scenarios' matrices along a diagonal, or else one below the other."""
        (height, width), copies = self.shape, np.arange(len(table))[:, None]
        places = self.rows + height * copies, self.columns + width * copies * diagonal
        shape = height * len(table), width * (len(table) if diagonal else 1)
        rows, columns, values = map(np.ravel, (*places, self.entries.at(table)))
        return from_triplets(rows, columns, values, shape)

    def same_as(self, other: Matrices) -> bool:
        return (
            self.shape == other.shape
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
            and self.entries.same_as(other.entries)
        )


class BoundRows(NamedTuple):
    """Rows that became bounds: for each side of each variable, its row and its coefficient."""

    kept: Array  # mask of the other rows
    rows: Array  # -1 where there is no bound
    coefficients: Array

    def multipliers(self, z: Array, reduced_costs: Array) -> Array:
        """Of all rows, from those of the kept ones."""
        result = np.zeros((len(z), len(self.kept)))
        result[:, self.kept] = z
        for rows, coefficients in zip(self.rows, self.coefficients, strict=True):
            used = rows >= 0
            result[:, rows[used]] = np.maximum(reduced_costs[:, used] / coefficients[used], 0)
        return result


@dataclass(frozen=True, eq=False)
class Family:
    table: Array
    sizes: ConeSizes
    G: Matrices
    T: Matrices
    P: Matrices
    offset: Varying
    cost: Varying
    constant: Varying
    lower: Array
    upper: Array

    def __len__(self) -> int:
        return len(self.table)

    @property
    def linear(self) -> bool:
        return self.sizes.polyhedral and not len(self.P.rows)

    @property
    def fixed_recourse(self) -> bool:
        """Whether multipliers that are feasible for one scenario's dual are so for all."""
        return self.G.entries.fixed and self.P.entries.fixed and self.cost.fixed

    @property
    def work(self) -> int:
        """About the entries in one scenario."""
        return len(self.G.rows) + len(self.T.rows) + len(self.P.rows) + sum(self.G.shape)

    @cached_property
    def labels(self) -> Array:
        return self.sizes.labels()

    def pooled(self, per_row: Array) -> Array:
        """For each scenario and row, the sum over its cone."""
        if self.sizes.polyhedral:
            return per_row
        return (per_row @ selector(self.labels, self.labels[-1] + 1))[:, self.labels]

    def take(self, scenarios: Array | slice) -> Family:
        return replace(self, table=self.table[scenarios])

    def sides(self, x: Array, scenarios: Array | slice = slice(None)) -> Array:
        """``T @ x + offset``."""
        table = self.table[scenarios]
        return self.offset.at(table) + self.T.apply(table, x)

    def typical_sides(self, x: Array) -> Array:
        moved = self.T.of(self.T.entries.typical(self.table)) @ np.abs(x)
        return self.offset.typical(self.table) + moved

    def equilibrated(self, scales: Equilibration) -> Family:
        """The first stage keeps its units."""
        columns, rows, objective = scales.columns, 1 / scales.cone_rows, scales.objective
        return Family(
            self.table,
            self.sizes,
            self.G.scaled(rows, columns),
            self.T.scaled(rows, np.ones(self.T.shape[1])),
            self.P.scaled(columns / objective, columns),
            self.offset.times(rows),
            self.cost.times(columns / objective),
            self.constant.times(np.array([1 / objective])),
            self.lower / columns,
            self.upper / columns,
        )

    def with_bounds(self) -> tuple[Family, BoundRows]:
        """Make bounds of the inequalities on one variable that all scenarios have in common."""
        G, (height, width) = self.G, self.G.shape
        simple = np.zeros(height, bool)
        simple[self.sizes.inequalities] = True
        simple &= np.bincount(G.rows, minlength=height) == 1
        simple[self.T.rows] = False
        simple[G.rows[(np.diff(G.entries.moves.indptr) > 0) | (G.entries.base == 0)]] = False
        simple &= np.diff(self.offset.moves.indptr) == 0

        limits, rows = np.full((2, width), -np.inf), np.full((2, width), -1)
        coefficients, at = np.ones((2, width)), np.flatnonzero(simple[G.rows])
        values = G.entries.base[at]
        floors = -self.offset.base[G.rows[at]] / np.abs(values)  # of y, or of -y
        order = np.argsort(floors)  # so that the tightest is written last
        at, values = at[order], values[order]
        places = (values < 0).astype(int), G.columns[at]
        limits[places], rows[places], coefficients[places] = floors[order], G.rows[at], values
        if (crossed := limits[0] > -limits[1]).any():  # as rows, they get a certificate
            simple[G.rows[crossed[G.columns]]] = False
            limits[:, crossed], rows[:, crossed] = -np.inf, -1

        kept = ~simple & (self.offset.base < np.inf)
        family = replace(
            self,
            sizes=self.sizes._replace(nonnegative=int(kept[self.sizes.inequalities].sum())),
            G=G.part(kept, np.ones(width, bool)),
            T=self.T.part(kept, np.ones(self.T.shape[1], bool)),
            offset=self.offset.take(np.flatnonzero(kept)),
            lower=limits[0],
            upper=-limits[1],
        )
        return family, BoundRows(kept, rows, coefficients)

    def bounds_as_rows(self) -> tuple[Sparse, Array]:
        return bounds_as_rows(self.lower, self.upper)

    def elastic(self, *, linear: bool) -> Family:
        """Phase one: the least sum of violations, of all rows or of the ``linear`` ones alone.

        Its further variables move each linear row, and all curved cones together.
        """
        (height, width), signs = self.G.shape, self.sizes.inequalities
        kept = np.arange(height) < (signs.stop if linear else height)
        G, inner = self.G.part(kept, np.ones(width, bool)), self.sizes.inner_point()[kept]
        rows = np.append(np.arange(signs.start), np.arange(len(inner)))
        moves = np.concatenate([np.repeat([-1.0, 1.0], signs.start), inner[signs.start :]])
        columns = np.minimum(np.arange(len(rows)), signs.start + signs.stop)
        count = int(columns.max(initial=-1)) + 1
        fixed = partial(Varying.same, width=self.table.shape[1])
        shifts = sp.vstack([G.entries.moves, fixed(moves).moves], format="csr")
        entries, size = Varying(np.append(G.entries.base, moves), shifts), width + count
        return Family(
            self.table,
            ConeSizes(*self.sizes[:2]) if linear else self.sizes,
            Matrices(
                np.append(G.rows, rows),
                np.append(G.columns, width + columns),
                entries,
                (len(inner), size),
            ),
            self.T.part(kept, np.ones(self.T.shape[1], bool)),
            Matrices.none((size, size), self.table.shape[1]),
            self.offset.take(np.flatnonzero(kept)),
            fixed(np.repeat([0.0, 1.0], [width, count])),
            fixed(np.zeros(1)),
            np.append(self.lower, np.zeros(count)),
            np.append(self.upper, np.full(count, np.inf)),
        )

    def distinct(self) -> tuple[Family, Array]:
        """Equal scenarios once, in an order that keeps like ones close; and each one's place."""
        table = self.table
        spreads = table.std(axis=0)
        # Any weights merge equal rows. Unequal ones keep the others apart.
        weights = np.random.default_rng(0).uniform(1, 2, len(spreads))
        keys = np.einsum("ij,j->i", table, weights / np.where(spreads > 0, spreads, 1))
        first, places = np.unique(keys, return_index=True, return_inverse=True)[1:]
        if len(first) < len(table) and not np.array_equal(table[first][places], table):
            first = np.argsort(keys, kind="stable")
            places = np.argsort(first)
        return self.take(first), places
