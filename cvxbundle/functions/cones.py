"""The part of h that has no cheap prox, in conic form."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, Sparse, concatenate


@dataclass(frozen=True)
class ConeSizes:
    """The cones, in the order of their rows. A semidefinite cone is a scaled triangle."""

    zero: int = 0
    nonnegative: int = 0
    second_order: list[int] = field(default_factory=list)
    semidefinite: list[int] = field(default_factory=list)
    exponential: int = 0
    power: list[float] = field(default_factory=list)
    general_power: list[list[float]] = field(default_factory=list)

    def nonlinear_lengths(self) -> list[list[int]]:
        """For each family of nonlinear cones, the rows in each cone."""
        return [
            self.second_order,
            [order * (order + 1) // 2 for order in self.semidefinite],
            [3] * self.exponential,
            [3] * len(self.power),
            [len(exponents) + 1 for exponents in self.general_power],
        ]

    def with_linear_rows(self, zero: int, nonnegative: int) -> "ConeSizes":
        return replace(self, zero=zero, nonnegative=nonnegative)

    @property
    def polyhedral(self) -> bool:
        return not any(self.nonlinear_lengths())

    def labels(self) -> Array:
        """The cone of each row; every linear row is a cone of its own."""
        linear = np.ones(self.zero + self.nonnegative, int)
        lengths = concatenate([linear, *(np.array(k, int) for k in self.nonlinear_lengths())], int)
        return np.repeat(np.arange(len(lengths)), lengths)


@dataclass(frozen=True, eq=False)
class Cones:
    """``cost @ x + x @ hessian @ x / 2 + constant`` where ``matrix @ x + offset`` is in the cones.

    The last ``auxiliary`` entries of x are epigraph variables that belong to this term alone.
    """

    matrix: Sparse
    offset: Array
    sizes: ConeSizes
    cost: Array
    hessian: Sparse
    constant: float
    auxiliary: int

    @staticmethod
    def none(width: int) -> "Cones":
        empty = sp.csr_array((0, width))
        return Cones(
            empty, np.zeros(0), ConeSizes(), np.zeros(width), sp.csr_array((width, width)), 0.0, 0
        )

    def with_inequalities(self, matrix: Sparse, offset: Array) -> "Cones":
        """They follow the present ones."""
        zero, count = self.sizes.zero, self.sizes.nonnegative
        at, sizes = zero + count, self.sizes.with_linear_rows(zero, count + len(offset))
        whole = sp.vstack([self.matrix[:at], matrix, self.matrix[at:]], format="csr")
        return replace(self, matrix=whole, offset=np.insert(self.offset, at, offset), sizes=sizes)

    def value(self, x: Array) -> float:
        return float((self.cost + 0.5 * (self.hessian @ x)) @ x) + self.constant

    def gradient(self, x: Array) -> Array:
        return self.cost + self.hessian @ x

    def shifted(self, origin: Array) -> "Cones":
        offset = self.offset + self.matrix @ origin
        return replace(self, offset=offset, cost=self.gradient(origin), constant=self.value(origin))
