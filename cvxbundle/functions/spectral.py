"""A function of a matrix's spectrum as a group of h. Its prox is one decomposition.

The Jacobian of that prox is a Hadamard product in the same basis, so nothing has n^4 entries.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, eigh, svd

from ..conic.cones import ConeSizes
from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..interrupts import in_thread
from ..linalg.arrays import Array, DiagonalPlusLowRank, largest
from .blocks import Ability, ConicSize
from .groups import Balls, Groups, SelfDualCones
from .spectra import Rule

TIED = 1e-9  # of the largest value: closer ones take the derivative for their divided difference
RESULT_ROUNDING = 4e-16  # from adding the centre to a prox and taking it off again
SQUARABLE = 1e4  # the spread of singular values that a Gram matrix resolves to enough digits
DECOMPOSITION_FLOPS = 10  # over the order cubed
HOLDS_THE_GIL = 5e10  # flops, past which SciPy's routines would be deaf for too long
LOW_RANK = 0.25  # the share of the values below which finding only those is faster


@cache
def triangle(order: int) -> tuple[Array, Array, Array]:
    """The rows and columns of the upper triangle, and each entry's place in it."""
    columns, rows = np.tril_indices(order)
    places = np.empty((order, order), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows, columns, places


@dataclass(eq=False)
class _Step:
    """A prox that has been taken: ``left @ diag(values) @ right.T`` went to ``result``."""

    z: Array
    step: float
    left: Array
    values: Array
    right: Array
    images: Array
    result: Array
    whole: bool


class Directions(NamedTuple):
    matrices: Array  # the last axis counts them
    gram: Array


def _divided(images: Array, values: Array, derivatives: Array, sign: float) -> Array:
    gaps = values[:, None] + sign * values
    tied = np.abs(gaps) <= TIED * largest(values)
    ratios = (images[:, None] + sign * images) / np.where(tied, 1, gaps)
    return np.where(tied, (derivatives[:, None] + derivatives) / 2, np.clip(ratios, 0, 1))


@dataclass(frozen=True, eq=False)
class Spectral(Groups):
    """``sizes[0] * rule(gain * Z)``, for the one matrix Z that the group holds.

    A symmetric Z is held as its upper triangle, any other by columns. The last prox is remembered:
    it gives the value, the Jacobian and a subgradient at its result for nothing.
    """

    rule: Rule
    shape: tuple[int, int]
    gain: float
    _last: list[_Step] = field(default_factory=list, init=False)
    abilities = Ability.PROX | Ability.CONIC | Ability.ENVELOPE

    @cached_property
    def multiplicity(self) -> Array:
        if not self.rule.symmetric:
            return np.ones(len(self.columns))
        rows, columns, _ = triangle(self.shape[0])
        return 2.0 - (rows == columns)

    @property
    def decomposition_size(self) -> int:  # type: ignore[override]
        return max(self.shape)

    def matrix(self, z: Array) -> Array:
        """Never wider than it is tall. Any further axis of z stays last."""
        if self.rule.symmetric:
            return z[triangle(self.shape[0])[2]]
        transposed = z.reshape(*self.shape[::-1], *z.shape[1:])
        return transposed.swapaxes(0, 1) if self.shape[0] > self.shape[1] else transposed

    def matrices(self, z: Array) -> Array:
        """As ``SmallMatrices`` has them."""
        return self.matrix(z)[None]

    def _epigraph(self, program: ConeProgram, z: Vector) -> Vector:
        places, signed = self.matrix(np.arange(z.size)), z.times(np.sign(self.gain))
        return program.epigraph_of(
            lambda entries: (self.rule.atom(entries[places]), []),
            signed,
            key=(type(self.rule), self.shape),
        )

    def conic(self, program: ConeProgram, z: Vector, scales: Array) -> None:
        weight = self.sizes * (scales * abs(self.gain)) ** self.rule.degree
        program.charge(self._epigraph(program, z).times(weight / program.scales.objective))

    def conic_size(self) -> ConicSize:
        order = self.shape[0] if self.rule.symmetric and self.rule.degree else sum(self.shape)
        return ConicSize.of_semidefinite([order * (order + 1) / 2])

    def _entries(self, matrix: Array) -> Array:
        if self.rule.symmetric:
            return matrix[triangle(self.shape[0])[:2]]
        return matrix.ravel("F" if self.shape[0] > self.shape[1] else "C")

    def amount(self, step: float) -> float:
        return float(step * self.sizes[0] * self.gain**2)

    def _decompose(self, Z: Array, least: float) -> tuple[Array, Array, Array]:
        """Singular values below ``least`` may be left out."""
        if not np.isfinite(Z).all():
            raise LinAlgError("the matrix overflowed")
        flops = DECOMPOSITION_FLOPS * Z.size * Z.shape[1]
        if self.rule.symmetric:
            values, vectors = in_thread(partial(np.linalg.eigh, Z), flops)
            return vectors, values, vectors
        if least * SQUARABLE > np.linalg.norm(Z):
            few = not self._last or self._last[0].images.astype(bool).sum() < LOW_RANK * Z.shape[1]
            subset = (least**2, np.inf) if few else None
            find = partial(eigh, subset_by_value=subset, driver="evr" if few else "evd")
            if flops > HOLDS_THE_GIL:
                find = partial(np.linalg.eigh)
            squares, right = in_thread(partial(find, Z.T @ Z), flops)
            values, right = np.sqrt(squares[squares > least**2]), right[:, squares > least**2]
            return Z @ right / values, values, right
        left, values, right = in_thread(partial(np.linalg.svd, Z, full_matrices=False), flops)
        return left, values, right.T

    def _take(self, z: Array, step: float, *, whole: bool = False) -> _Step:
        for last in self._last:
            if last.step == step and last.whole >= whole and np.array_equal(last.z, z):
                return last
        amount = self.amount(step)
        least = amount if self.rule.thresholds and not whole else 0.0
        left, values, right = self._decompose(self.gain * self.matrix(z), least)
        images = self.rule.images(values, amount)
        used = np.flatnonzero(images)
        result = self._entries((left[:, used] * (images[used] / self.gain)) @ right[:, used].T)
        complete = len(values) == min(self.shape)
        self._last[:] = [_Step(z, step, left, values, right, images, result, complete)]
        return self._last[0]

    def _slopes(self, last: _Step) -> DiagonalPlusLowRank:
        return self.rule.jacobian(last.values, self.amount(last.step))

    def prox(self, z: Array, steps: Array) -> Array:
        return self._take(z, float(steps[0])).result

    def forget(self) -> None:
        """The last prox, if that was of another matrix than the group's entries stand for."""
        self._last.clear()

    def _step_to(self, z: Array) -> _Step | None:
        for last in self._last:
            if largest(last.result - z) <= RESULT_ROUNDING * (largest(self.centre) + largest(z)):
                return last
        return None

    def known_subgradient(self, z: Array) -> Array | None:
        last = self._step_to(z)
        return None if last is None else (last.z - last.result) * self.multiplicity / last.step

    def value(self, z: Array) -> float:
        if last := self._step_to(z):
            values = last.images
        else:
            Z = self.gain * self.matrix(z)
            values = (
                np.linalg.eigvalsh(Z) if self.rule.symmetric else np.linalg.svd(Z, compute_uv=False)
            )
        return float(self.sizes[0] * self.rule.value(values))

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        """About the diagonal, with the whole as a block."""
        last = self._take(z, float(steps[0]), whole=True)
        U, V, values, slopes = last.left, last.right, last.values, self._slopes(last)
        even = _divided(last.images, values, slopes.diagonal, -1)
        diagonal = (U * U) @ even @ (V * V).T
        odd, outer = even, np.zeros(0)
        if not self.rule.symmetric:
            odd = _divided(last.images, values, slopes.diagonal, 1)
            outer = odd.diagonal()
            diagonal = (U * U) @ ((even + odd) / 2) @ (V * V).T
            diagonal += np.outer(1 - (U * U).sum(axis=1), (V * V) @ outer)

        moving = np.flatnonzero(slopes.diagonal)
        if self.rule.symmetric and slopes.vectors is None and 2 * len(moving) < len(values):
            # Between the other eigenvectors the prox is flat, so a low rank saves products.
            shares = even[moving] * np.where(slopes.diagonal > 0, 0.5, 1.0)
            few = np.ascontiguousarray(U[:, moving].T)

            def by_few(direction: Array) -> Array:
                half = few.T @ ((shares * (few @ self.matrix(direction) @ U)) @ U.T)
                return self._entries(half + half.T)

            return self._as_block(diagonal, by_few)

        def multiply(direction: Array) -> Array:
            turned = self.matrix(direction) @ V
            inner = U.T @ turned
            if self.rule.symmetric:
                image = even * inner
            else:
                image = (even * (inner + inner.T) + odd * (inner - inner.T)) / 2
            np.fill_diagonal(image, slopes @ inner.diagonal())
            tall = len(U) > len(V)  # then some directions lie outside the range of U
            return self._entries(
                (U @ (image - inner * outer) + turned * outer if tall else U @ image) @ V.T
            )

        return self._as_block(diagonal, multiply)

    def directions(self, columns: Array) -> Directions:
        weighted = np.sqrt(self.multiplicity)[:, None] * columns
        return Directions(np.ascontiguousarray(self.matrix(columns)), weighted.T @ weighted)

    def envelope_hessian(self, z: Array, step: float, directions: Directions) -> Array:
        """``D'(I - J) D / step``: that of the Moreau envelope, along those directions.

        Between most pairs of vectors J is zero, or else one. Only the other pairs are formed.
        """
        last, D = self._take(z, step, whole=True), directions.matrices
        U, V, slopes, count = last.left, last.right, self._slopes(last), D.shape[2]
        even = _divided(last.images, last.values, slopes.diagonal, -1)
        odd = (
            even if self.rule.symmetric else _divided(last.images, last.values, slopes.diagonal, 1)
        )
        low_rank = 0 * even if slopes.vectors is None else slopes.low_rank()
        plain = (odd.diagonal() == slopes.diagonal) & ~low_rank.any(axis=0)
        zeros, ones = (plain & (slopes.diagonal == value) for value in (0, 1))
        base = int(ones.sum() >= zeros.sum())
        rest = ~(ones if base else zeros)
        few, total = np.flatnonzero(rest), (1 - base) * directions.gram
        if not len(few):
            return total / step
        turned = (V[:, few].T @ D).reshape(len(U), -1)
        inner = (U.T @ turned).reshape(len(V), len(few), count)
        # Each pair once, by its later index if both are among the few.
        i, k = np.nonzero(~rest[:, None] | (np.arange(len(V))[:, None] < few))
        parts = [(inner[i, k], 2 * (base - even[i, few[k]]))]
        if not self.rule.symmetric:
            other = V.T @ (U[:, few].T @ D.reshape(len(U), -1)).reshape(len(few), len(V), count)
            parts = [
                (parts[0][0] + sign * other[k, i], (base - ratios[i, few[k]]) / 2)
                for sign, ratios in ((1, even), (-1, odd))
            ]
        if len(U) > len(V):
            outside = (turned - U @ inner.reshape(len(V), -1)).reshape(-1, count)
            parts.append((outside, np.tile(base - odd.diagonal()[few], len(U))))
        rows = np.vstack([a[w != 0] * np.sqrt(np.abs(w[w != 0]))[:, None] for a, w in parts])
        own = inner[few, np.arange(len(few))]
        within = np.diag(base - slopes.diagonal[few]) - low_rank[np.ix_(few, few)]
        return (total + (2 * base - 1) * (rows.T @ rows) + own.T @ (within @ own)) / step

    def _as_block(self, diagonal: Array, multiply: Callable[[Array], Array]) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(
            np.maximum(self._entries(diagonal), 0), blocks=((self.columns, multiply),)
        )


class SpectralBalls(Balls, Spectral):
    """The constraint that a norm of ``gain * Z`` is at most ``sizes[0]``."""

    def amount(self, step: float) -> float:
        return float(self.sizes[0])

    def conic(self, program: ConeProgram, z: Vector, scales: Array) -> None:
        radius = Vector.constant(self.sizes / (scales * abs(self.gain)))
        program.nonnegative(radius.minus(self._epigraph(program, z)))

    def project(self, z: Array) -> Array:
        return z if self._step_to(z) else super().project(z)

    def farthest(self, direction: Array) -> Array:
        left, values, right = svd(self.matrix(direction), full_matrices=False)
        rule: Any = self.rule
        unit = self._entries(left * rule.farthest(len(values)) @ right)
        return unit * self.sizes[0] / abs(self.gain)


class SemidefiniteCone(SelfDualCones, Spectral):
    """The constraint that ``gain * Z`` is positive semidefinite."""

    def conic(self, program: ConeProgram, z: Vector, scales: Array) -> None:
        factors = np.sign(self.gain) * np.sqrt(self.multiplicity)
        program.require(z.times(factors), ConeSizes(semidefinite=self.shape[:1]))

    def project(self, z: Array) -> Array:
        return z if self._step_to(z) or not z.any() else self.prox(z, np.ones(1))
