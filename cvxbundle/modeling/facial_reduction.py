"""Presolve for constraints with no strictly feasible point, which may then have no multipliers.

Such are ``sqrt(x)`` with x held at zero, ``sum_squares(e) <= 0``, and ``sum(X) == 0`` for a
semidefinite X. Summands that must vanish are dropped, and implied equalities are stated.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..functions.composite import SHIFT_ROUNDING, Composite
from ..functions.nonlinear import NonlinearConstraints, NonlinearTerm
from ..functions.smooth import Smooth
from ..functions.terms import LossTerm, QuadraticFormTerm, Term, root
from ..linalg.affine import Affine
from ..linalg.arrays import Array, entry_rows, taken_rows
from ..linalg.flat import covered
from .forcing import closed_bounds, least_ends, remainders
from .null_spaces import RANK_ROUNDING, null_spaces
from .parts import Spectra
from .values import probe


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


class FacialReduction:
    def __init__(self, composite: Composite) -> None:
        self._composite, self._vanishing = composite, dict[Term, Array]()

    def implied_equalities(self, matrices: Sequence[Spectra]) -> list[Affine]:
        """What must be zero. With those rows, some squares vanish."""
        self._vanishing = {term: mask for term, mask in self._in_forcing_rows() if mask.any()}
        roots = (_roots(*pair) for pair in self._vanishing.items())
        return [*roots, *null_spaces(self._composite, matrices)]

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
                fixed = np.where(lower == upper, lower, 0)
                rounding = SHIFT_ROUNDING * (abs(term.argument.linear.sparse) @ np.abs(fixed))
                moves = term.argument.linear @ (probe(len(lower)) * (lower != upper))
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
