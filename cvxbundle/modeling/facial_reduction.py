"""Presolve for constraints with no strictly feasible point, which may then have no multipliers.

Such are ``sqrt(x)`` with x held at zero, ``sum_squares(e) <= 0``, and ``sum(X) == 0`` for a
semidefinite X. Summands that must vanish are dropped, and implied equalities are stated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..functions.composite import SHIFT_ROUNDING, Composite
from ..functions.nonlinear import NonlinearConstraints, NonlinearTerm
from ..functions.smooth import Smooth
from ..functions.spectra import Semidefinite
from ..functions.spectral import triangle
from ..functions.terms import LossTerm, QuadraticFormTerm, Term, root
from ..linalg.affine import Affine
from ..linalg.arrays import Array, entry_rows, largest, selector, taken_rows, to_sparse
from ..linalg.flat import covered
from .forcing import closed_bounds, least_ends, remainders
from .parts import Spectra

RANK_ROUNDING = 1e-13  # of the largest eigenvalue: a smaller one counts as zero


class Forced(NamedTuple):
    """Entries of x, and the only values that they can take."""

    columns: Array
    values: Array


def _is_definite(term: Term) -> bool:
    """Whether a summand is positive unless some linear function of its argument is zero."""
    return isinstance(term, QuadraticFormTerm) or (
        isinstance(term, LossTerm) and term.loss.definite
    )


def _roots(term: Term, mask: Array) -> Affine:
    """That function, for those summands."""
    if not isinstance(term, QuadraticFormTerm):
        return term.argument.rows(np.flatnonzero(mask))
    factor = root(term.matrix, term.weight)
    values = (
        (factor / np.maximum(np.sqrt(factor.power(2).sum(axis=0)), 1e-300)).power(2).sum(axis=1)
    )
    kept = np.flatnonzero(values > RANK_ROUNDING * values.max())
    return term.argument.premultiplied(taken_rows(factor, kept))


def _only(term: Term, kept: Array) -> LossTerm:
    assert isinstance(term, LossTerm)
    return LossTerm(term.loss, term.weights[kept], term.argument.rows(kept))


def _range(matrix: Array) -> Array | None:
    """A basis of it, if the matrix is semidefinite."""
    used = np.flatnonzero(matrix.any(axis=0))
    values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)])
    if values[0] < -(rounding := RANK_ROUNDING * values[-1]):
        return None
    basis = np.zeros((len(matrix), np.count_nonzero(values > rounding)))
    basis[used] = vectors[:, values > rounding]
    return np.where(np.abs(basis) > RANK_ROUNDING, basis, 0)


class FacialReduction:
    def __init__(self, composite: Composite) -> None:
        self._composite, self._vanishing = composite, dict[Term, Array]()

    def implied_equalities(self, matrices: Sequence[Spectra]) -> list[Affine]:
        """What must be zero. With those rows, some squares vanish."""
        self._vanishing = {term: mask for term, mask in self._in_forcing_rows() if mask.any()}
        roots = (_roots(*pair) for pair in self._vanishing.items())
        return [*roots, *filter(None, map(self._null_space, matrices))]

    def without_edges(self) -> tuple[Composite, Forced | None]:
        """Without the roots and entropies that are held at zero; and the entries that they read."""
        self._vanishing = {term: mask for term, mask in self._at_edges() if mask.any()}
        forced = self._read_by(self._vanishing) if self._vanishing else None
        return self.without_summands(self._composite), forced

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return closed_bounds(self._composite)

    def _at_edges(self) -> Iterator[tuple[Term, Array]]:
        """Roots and entropies, with the summands whose argument is zero for any feasible x."""
        for term in self._composite.smooth_terms:
            if isinstance(term, LossTerm) and term.loss.vanishes_at_edge and term.explicit:
                lower, upper = self._bounds
                probe = 1 + np.random.default_rng(0).random(len(lower))
                fixed = np.where(lower == upper, lower, 0)
                rounding = SHIFT_ROUNDING * (abs(term.argument.linear.sparse) @ np.abs(fixed))
                moves = term.argument.linear @ (probe * (lower != upper))
                yield term, (moves == 0) & (np.abs(term.argument(fixed)) <= rounding)

    def _read_by(self, terms: dict[Term, Array]) -> Forced:
        """An answer must have those to the last bit, as a root magnifies their error."""
        (lower, upper), read = self._bounds, sum(t.argument.linear.column_counts for t in terms)
        columns = np.flatnonzero((lower == upper) & (read > 0))
        return Forced(columns, lower[columns])

    def _in_forcing_rows(self) -> Iterator[tuple[Term, Array]]:
        """Squares and their like, with the summands for which a row has no room."""
        composite, nonlinear = self._composite, self._composite.nonlinear
        if not (parts := [part for part in nonlinear.parts if _is_definite(part.term)]):
            return
        usable = (nonlinear.signs != 0) & ~covered(composite.A, object)[0]
        for term, rows in nonlinear.parts:
            usable &= _is_definite(term) | (np.diff(rows.indptr) == 0)
        own = np.flatnonzero(usable)
        A = taken_rows(composite.A.sparse, own)
        ends = least_ends(A, nonlinear.signs[own][entry_rows(A)], *self._bounds)
        usable[own] = remainders(A, composite.b[own], ends) == 0
        yield from ((term, usable @ abs(rows) > 0) for term, rows in parts if usable.any())

    def _null_space(self, part: Spectra) -> Affine | None:
        """If Z and M are semidefinite and ``trace(M Z) <= 0``, then ``Z M = 0``."""
        entries, order = part.argument.linear, part.shape[0]
        if not (isinstance(part.rule, Semidefinite) and entries.single_entry_rows.all()):
            return None
        columns, gains = entries.sparse.indices, entries.sparse.data
        if part.argument.offset.any() or not gains.all() or np.bincount(columns).max() > 1:
            return None
        (i, j, places), total = triangle(order), np.zeros((order, order))
        for row in self._forcing_traces(columns, gains, i == j):
            matrix = (row / np.where(i == j, 1, 2))[places]
            if _range(matrix) is not None:
                total += matrix / largest(matrix)
        if not total.any() or (basis := _range(total)) is None:
            return None
        products = sp.kron(to_sparse(basis.T), sp.eye_array(order), "csr")
        return part.argument.premultiplied(products @ selector(places.ravel(), len(columns)))

    def _forcing_traces(self, columns: Array, gains: Array, diagonal: Array) -> Iterator[Array]:
        """The linear functions of Z that a row holds at or below zero, if no diagonal is < 0."""
        composite = self._composite
        A, lower, upper = (
            composite.A.sparse,
            composite.prox.lower.copy(),
            composite.prox.upper.copy(),
        )
        zeros = diagonal & (np.where(gains > 0, upper[columns], lower[columns]) == 0)
        if zeros.any():
            yield 1.0 * zeros
        lower[columns] = upper[columns] = 0
        plain = (composite.nonlinear.signs == 0) & ~covered(composite.A, object)[0]
        signs = np.zeros(composite.size)
        signs[columns[diagonal]] = np.sign(gains[diagonal])
        for sign in (1, -1):
            own, rows = sign * A.data * signs[A.indices], entry_rows(A)
            rising, falling = (np.bincount(rows, m, len(plain)) > 0 for m in (own > 0, own < 0))
            tight = remainders(A, composite.b, least_ends(A, sign, lower, upper)) == 0
            for row in np.flatnonzero(plain & tight & rising & ~falling):
                yield sign * A[[row]].toarray()[0, columns] / gains

    def without_summands(self, composite: Composite) -> Composite:
        """It may have the equalities by now. Its terms are those that were searched, in order."""
        if not self._vanishing:
            return composite
        pairs = zip(self._composite.smooth_terms, composite.smooth_terms, strict=True)
        kept = {
            new: np.flatnonzero(~self._vanishing[old])
            for old, new in pairs
            if old in self._vanishing
        }
        f, nonlinear = composite.f, composite.nonlinear
        gone = {term for term, own in kept.items() if not len(own)}
        terms = [_only(t, kept[t]) if t in kept else t for t in f.terms if t not in gone]
        parts = [
            NonlinearTerm(_only(t, kept[t]), rows[:, kept[t]])
            if t in kept
            else NonlinearTerm(t, rows)
            for t, rows in nonlinear.parts
            if t not in gone
        ]
        rest = NonlinearConstraints(parts, len(composite.b))
        others = filter(None, (rest if block is nonlinear else block for block in composite.others))
        return replace(composite, f=Smooth(terms, f.slope, f.constant), others=tuple(others))
