"""A product of cones, and a cone program in standard form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..cvxpy_internals import HAS_SEMIDEFINITE_BATCHES
from ..linalg.arrays import Array, Sparse, block_diagonal, concatenate, identity, selector


class ConeSizes(NamedTuple):
    """The cones of each family, in the order of their rows, which is Clarabel's."""

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()  # their orders; each is a scaled triangle
    exponential: int = 0
    power: tuple[float, ...] = ()
    general_power: tuple[tuple[float, ...], ...] = ()

    def nonlinear_lengths(self) -> list[list[int]]:
        """For each family of nonlinear cones, the rows in each cone."""
        return [
            list(self.second_order),
            [order * (order + 1) // 2 for order in self.semidefinite],
            [3] * self.exponential,
            [3] * len(self.power),
            [len(exponents) + 1 for exponents in self.general_power],
        ]

    def family_rows(self) -> list[int]:
        return [self.zero, self.nonnegative, *map(sum, self.nonlinear_lengths())]

    @property
    def inequalities(self) -> slice:
        return slice(self.zero, self.zero + self.nonnegative)

    @property
    def polyhedral(self) -> bool:
        return not any(self[2:])

    def labels(self) -> Array:
        """The cone of each row; every linear row is a cone of its own."""
        linear = np.ones(self.zero + self.nonnegative, int)
        lengths = concatenate([linear, *(np.array(k, int) for k in self.nonlinear_lengths())], int)
        return np.repeat(np.arange(len(lengths)), lengths)

    def rows_in_scs(self) -> Array:
        """Each row's place for SCS, which runs through a triangle by rows and not by columns."""
        places, start = np.arange(sum(self.family_rows())), sum(self.family_rows()[:3])
        for order in self.semidefinite:
            rows, columns = np.triu_indices(order)
            places[start : start + len(rows)] = start + np.lexsort((rows, columns))
            start += len(rows)
        return places

    def inner_point(self) -> Array:
        """A point well inside each cone that has an inside."""
        triangles = (unpacking(order).T @ np.eye(order).ravel() for order in self.semidefinite)
        return concatenate(
            [
                np.repeat([0.0, 1.0], [self.zero, self.nonnegative]),
                *(np.eye(1, length)[0] for length in self.second_order),
                *triangles,
                np.tile([-1.0, 1.0, 1.0], self.exponential),
                np.tile([1.0, 1.0, 0.0], len(self.power)),
                *(np.append(np.ones(len(exponents)), 0) for exponents in self.general_power),
            ]
        )

    def dual_map(self) -> Sparse:
        """z lies in the dual of a nonlinear cone if this times z lies in that cone."""
        blocks = [
            identity(sum(self.family_rows()[:4])),
            *[np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])] * self.exponential,
            *(np.diag([1 / alpha, 1 / (1 - alpha), 1]) for alpha in self.power),
            *(np.diag(np.append(np.reciprocal(each), 1)) for each in self.general_power),
        ]
        return sp.csr_array(sp.block_diag(blocks))

    def constraints(self, take: Callable[[int], cp.Expression]) -> Iterator[cp.Constraint]:
        """The cones in CVXPY. ``take(count)`` gives the expression of the next rows."""
        if self.zero:
            yield cp.Zero(take(self.zero))
        if self.nonnegative:
            yield cp.NonNeg(take(self.nonnegative))
        for length, run in groupby(self.second_order):
            count = len(list(run))
            rows = cp.reshape(take(length * count), (length, count), order="F")
            yield cp.SOC(rows[0], rows[1:], axis=0)
        for order, run in groupby(self.semidefinite):
            count, triangle = len(list(run)), unpacking(order)
            if count > 1 and HAS_SEMIDEFINITE_BATCHES:
                entries = block_diagonal(triangle, count) @ take(count * triangle.shape[1])
                yield cp.PSD(cp.reshape(entries, (count, order, order), order="C"))
                continue
            for _ in range(count):
                entries = triangle @ take(triangle.shape[1])
                yield cp.PSD(cp.reshape(entries, (order, order), order="F"))
        if self.exponential:
            rows = take(3 * self.exponential)
            yield cp.ExpCone(rows[::3], rows[1::3], rows[2::3])
        if self.power:
            rows = take(3 * len(self.power))
            yield cp.PowCone3D(rows[::3], rows[1::3], rows[2::3], np.array(self.power))
        for exponents in self.general_power:
            rows = take(len(exponents) + 1)
            yield cp.PowConeND(rows[:-1], rows[-1], _summing_to_one(exponents))


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise ``cost @ x + x @ hessian @ x / 2`` where ``matrix @ x + offset`` is in the cones."""

    matrix: Sparse
    offset: Array
    sizes: ConeSizes
    cost: Array
    hessian: Sparse

    @cached_property
    def labels(self) -> Array:
        return self.sizes.labels()

    def pooled(self, per_row: Array) -> Array:
        """For each row, the sum over its cone."""
        return np.bincount(self.labels, per_row)[self.labels]

    def without_costs(self) -> "StandardForm":
        return StandardForm(
            self.matrix, self.offset, self.sizes, 0 * self.cost, sp.csr_array(self.hessian.shape)
        )

    def with_bounds(self, lower: Array, upper: Array) -> tuple["StandardForm", Array]:
        """With inequalities for the bounds; and the mask of the other rows."""
        (bounds, limits), end = bounds_as_rows(lower, upper), self.sizes.inequalities.stop
        matrix = sp.vstack([self.matrix[:end], bounds, self.matrix[end:]], format="csr")
        sizes = self.sizes._replace(nonnegative=self.sizes.nonnegative + len(limits))
        form = StandardForm(
            matrix, np.insert(self.offset, end, limits), sizes, self.cost, self.hessian
        )
        return form, np.insert(np.ones(len(self.offset), bool), end, np.zeros(len(limits), bool))

    def violations(self, image: Array, slacks: Array) -> Array:
        """How far each row's value is from its cone, given points of the nonlinear cones."""
        signs, outside = self.sizes.inequalities, image - slacks
        outside[: signs.start], outside[signs] = image[: signs.start], np.minimum(image[signs], 0)
        return np.abs(outside)


class ConicPoint(NamedTuple):
    """A solver's answer: a minimiser, or what shows the form to be infeasible or unbounded.

    ``squares`` add to the diagonal of the form's Hessian. The multipliers z lie in the dual cones,
    and the ``slacks`` of nonlinear cones in those cones.
    """

    status: str
    form: StandardForm
    squares: Array
    u: Array
    z: Array
    slacks: Array

    def curvature(self) -> Array:
        return self.form.hessian @ self.u + self.squares * self.u


def bounds_as_rows(lower: Array, upper: Array) -> tuple[Sparse, Array]:
    """``matrix @ y + offset >= 0``."""
    below, above = (np.flatnonzero(np.isfinite(side)) for side in (lower, upper))
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    matrix = selector(np.append(below, above), len(lower), signs)
    return sp.csr_array(matrix), np.append(-lower[below], upper[above])


def _summing_to_one(exponents: tuple[float, ...]) -> Array:
    """CVXPY allows a sum that is 1e-6 off, and Clarabel none. Multiples of 2^-50 add exactly."""
    shares = np.maximum(np.round(np.divide(exponents, sum(exponents)) * 2.0**50), 1) / 2.0**50
    shares[shares.argmax()] += 1 - shares.sum()
    return shares


@lru_cache(maxsize=8)
def unpacking(order: int) -> Sparse:
    """From Clarabel's scaled upper triangle, by columns, to the flat matrix. Do not write to it."""
    high, low = np.maximum.outer(*[np.arange(order)] * 2), np.minimum.outer(*[np.arange(order)] * 2)
    values = np.where(high == low, 1, np.sqrt(0.5)).ravel()
    return sp.csr_array((values, (high * (high + 1) // 2 + low).ravel(), np.arange(order**2 + 1)))
