"""Like blocks of a priced problem, and what a solver finds of them at some prices."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from cvxpy.error import SolverError

from ..linalg.arrays import Array, Sparse, same_entries
from .family import Family, Matrices


@dataclass(frozen=True, eq=False)
class Blocks:
    """At the prices v, block k minimises ``(cost[k] - usage_k v)'y + weights[k] y'Py / 2``.

    The ``family`` has its rows and P. ``usage`` has a row for each variable, block by block.
    """

    family: Family
    weights: Array
    cost: Array
    lower: Array
    upper: Array
    usage: Sparse

    def __len__(self) -> int:
        return len(self.family)

    def take(self, own: slice) -> "Blocks":
        width = self.cost.shape[1]
        arrays = (each[own] for each in (self.weights, self.cost, self.lower, self.upper))
        usage = self.usage[own.start * width : own.stop * width]
        return Blocks(self.family.take(own), *arrays, usage)  # type: ignore[call-arg]

    def costs_at(self, prices: Array) -> Array:
        return self.cost - (self.usage @ prices).reshape(self.cost.shape)

    def curved_costs(self, y: Array) -> Array:
        family = self.family
        if not len(family.P.rows):
            return np.zeros(len(y))
        return self.weights * np.einsum("ij,ij->i", family.P.apply(family.table, y), y) / 2

    def without_costs(self) -> "Blocks":
        family = replace(
            self.family, P=Matrices.none(self.family.P.shape, self.family.table.shape[1])
        )
        return replace(self, family=family, cost=0 * self.cost)

    def same_as(self, other: "Blocks") -> bool:
        a, b = self.family, other.family
        names = "weights", "cost", "lower", "upper"
        return (
            a.sizes == b.sizes
            and np.array_equal(a.table, b.table)
            and all(getattr(a, name).same_as(getattr(b, name)) for name in ("G", "P", "offset"))
            and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)
            and same_entries(self.usage, other.usage)
        )


class Solved(NamedTuple):
    """A row for each block. Its minimum is at least its bound, and y counts only if that is finite.

    z are the multipliers of its rows. A ray is a block, with a direction that is unbounded.
    """

    y: Array
    bounds: Array
    z: Array
    rays: list[tuple[int, Array]]


class InfeasibleBlock(SolverError):
    """The arguments are its place, and multipliers of its rows that show it."""
