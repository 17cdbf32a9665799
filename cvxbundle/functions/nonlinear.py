"""The nonlinear part g of the constraints ``A @ x + g(x) == b``.

Each such row defines a lifted variable, which a bound holds or an outer function reads.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from ..conic.program import ConeProgram
from ..linalg.affine import Affine
from ..linalg.arrays import Array, Sparse, scaled, taken_rows
from ..linalg.linear import LinearMap
from .blocks import Ability, Block, ConicSize
from .terms import ClosedFormTerm


class NonlinearTerm(NamedTuple):
    """Adds ``rows @ values`` to g, where the values are the summands of a term."""

    term: ClosedFormTerm
    rows: Sparse


class Linearisation(NamedTuple):
    """g at a point, with each term's argument and slopes."""

    values: Array
    arguments: list[Array]
    slopes: list[Array]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all())


class NonlinearConstraints(Block):
    """With no ``parts``, g is zero, and callers need no second case."""

    def __init__(self, parts: Sequence[NonlinearTerm], height: int) -> None:
        self.parts, self.terms = list(parts), [part.term for part in parts]
        self._transposed = [part.rows.T.tocsr() for part in parts]
        sums = sum((part.rows.sum(axis=1) for part in parts), np.zeros(height))
        self.signs = np.sign(sums)  # of a multiplier that keeps each row convex
        self.rows = np.flatnonzero(self.signs)

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def abilities(self) -> Ability:
        return Ability.HESSIAN | Ability.CONIC

    @property
    def arguments(self) -> list[Affine]:
        return [term.argument for term in self.terms]

    def shifted(self, origin: Array) -> Self:
        parts = [NonlinearTerm(term.shifted(origin), rows) for term, rows in self.parts]
        return type(self)(parts, len(self.signs))

    def at(self, x: Array) -> Linearisation:
        found = Linearisation(np.zeros(len(self.signs)), [], [])
        for term, rows in self.parts:
            found.arguments.append(term.argument(x))
            summands, slopes = term.summands(found.arguments[-1])
            found.values[:] += rows @ summands
            found.slopes.append(slopes)
        return found

    def convex_part(self, y: Array) -> Array:
        """The multipliers without those of the wrong sign."""
        return np.where(self.signs * y < 0, 0, y)

    def weighted(
        self, at: Linearisation, y: Array
    ) -> Iterator[tuple[ClosedFormTerm, Array, Array]]:
        """Each term, its argument, and the weights of its summands in the Lagrangian's Hessian."""
        for term, z, rows in zip(self.terms, at.arguments, self._transposed, strict=True):
            yield term, z, np.maximum(rows @ y, 0)

    def adjoint(self, at: Linearisation, y: Array) -> Array | float:
        """The gradient of ``y @ g(x)``."""
        total: Array | float = 0.0
        for term, slopes, rows in zip(self.terms, at.slopes, self._transposed, strict=True):
            weights = np.repeat(rows @ y, len(slopes) // rows.shape[0])
            total = total + term.argument.linear.adjoint(weights * slopes)
        return total

    def jacobian(self, at: Linearisation) -> Iterator[LinearMap]:
        """Maps that add up to it."""
        for (term, rows), slopes in zip(self.parts, at.slopes, strict=True):
            starts = np.arange(0, len(slopes) + 1, len(slopes) // rows.shape[1])
            gradients = sp.csr_array((slopes, np.arange(len(slopes)), starts))
            yield term.argument.linear.premultiplied(rows @ gradients)

    def conic(self, program: ConeProgram) -> None:
        """Each row may hold as an inequality: what reads it gains from its being tight."""
        factors = self.signs[self.rows] / program.scales.rows[self.rows]
        total = program.residual(self.rows).times(factors)
        for term, rows in self.parts:
            total = total.plus(term.epigraph(program, scaled(taken_rows(rows, self.rows), factors)))
        program.nonnegative(total.times(-1.0))

    def conic_size(self) -> ConicSize:
        total = ConicSize()
        for term in self.terms:
            total = total.plus(term.epigraph_size())
        return total
