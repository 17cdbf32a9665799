"""A block is a convex function ``phi(M x + d)`` that declares what it can do.

Like terms share one block. A method names the abilities that it needs, and never a kind of block.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Flag, auto
from typing import NamedTuple, Self

import numpy as np

from ..conic.program import ConeProgram
from ..linalg.affine import Affine
from ..linalg.arrays import Array


class Ability(Flag):
    NONE = 0
    GRADIENT = auto()  # a value and a gradient, so that it can be a term of f
    HESSIAN = auto()  # second derivatives too, as a term of f or in a constraint
    PROX = auto()  # a prox, and products with its Jacobian
    JACOBIAN = auto()  # that Jacobian as a diagonal plus a low rank
    BARRIER = auto()  # a primal-dual barrier
    ENVELOPE = auto()  # the Hessian of its Moreau envelope, along given directions
    CONIC = auto()  # rows of a cone program
    QP = auto()  # rows that are all linear, so that OSQP can take them
    CUTS = auto()  # a value and a subgradient, for each of its components


class ConicSize(NamedTuple):
    """What a block adds to a cone program, beyond the entries of its arguments."""

    nonzeros: float = 0
    unknowns: float = 0
    unsymmetric_cones: float = 0  # exponential and power
    semidefinite_entries: float = 0  # a semidefinite cone of k rows fills k x k of the KKT matrix
    semidefinite_cubes: float = 0  # the sum of k cubed
    semidefinite_cones: float = 0
    compilations: float = 0  # by CVXPY, to write it

    @staticmethod
    def of_semidefinite(lengths: Sequence[float]) -> "ConicSize":
        """Of cones with so many rows each."""
        squares, cubes = (sum(float(k) ** power for k in lengths) for power in (2, 3))
        return ConicSize(0, 0, 0, squares, cubes, len(lengths), compilations=len(lengths) > 0)

    @property
    def semidefinite_fill(self) -> float:
        """The entries of the one cone that would take as long to factor as all do."""
        return float(round(self.semidefinite_cubes ** (2 / 3)))

    def plus(self, other: "ConicSize") -> "ConicSize":
        return ConicSize(*(a + b for a, b in zip(self, other, strict=True)))


class Block(ABC):
    @property
    @abstractmethod
    def abilities(self) -> Ability: ...

    @property
    def arguments(self) -> Sequence[Affine]:
        """The maps ``M x + d``. A block that acts on entries of x itself has none."""
        return ()

    @abstractmethod
    def shifted(self, origin: Array) -> Self:
        """``x -> block(origin + x)``."""

    def value(self, x: Array) -> float:
        """At a point of its domain. A constraint costs nothing there."""
        return 0.0

    def reads(self, width: int) -> Array:
        """Mask of the entries of x that it depends on."""
        counts = sum(
            (argument.linear.column_counts for argument in self.arguments), np.zeros(width)
        )
        return counts > 0

    def conic(self, program: ConeProgram) -> None:
        """Write its cost and its constraints, if it has ``Ability.CONIC``."""
        raise NotImplementedError

    def conic_size(self) -> ConicSize:
        return ConicSize()
