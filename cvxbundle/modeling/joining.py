"""Make one term of the like nonlinear terms that a loop over constraints has made."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..functions.losses import Square
from ..functions.nonlinear import NonlinearTerm
from ..functions.terms import ClosedFormTerm, LossTerm, QuadraticFormTerm, root
from ..linalg.affine import Affine
from ..linalg.arrays import Sparse, concatenate, to_sparse
from ..linalg.linear import MOST_PARTS, SMALL_PART


def _is_small_form(part: NonlinearTerm) -> bool:
    return isinstance(part.term, QuadraticFormTerm) and part.term.argument.size**2 <= SMALL_PART


def _as_squares(part: NonlinearTerm) -> NonlinearTerm:
    """A nonlinear row holds its quadratic form with a weight of one."""
    assert isinstance(part.term, QuadraticFormTerm)
    argument = part.term.argument.premultiplied(root(part.term.matrix, part.term.weight))
    ones = np.ones(argument.size)
    return NonlinearTerm(LossTerm(Square(), ones, argument), part.rows @ to_sparse(ones[None]))


def _without_repeats(parts: list[NonlinearTerm]) -> list[NonlinearTerm]:
    """Each use of an atom, as in ``losses[group]``, brings all of its term."""
    rows: dict[ClosedFormTerm, Sparse] = {}
    for term, own in parts:
        rows[term] = rows[term] + own if term in rows else own
    return [*map(NonlinearTerm, rows, rows.values())]


def joined(parts: list[NonlinearTerm], width: int) -> Iterator[NonlinearTerm]:
    """Each term costs Python's overhead in every step, so many of one loss become one."""
    parts = _without_repeats(parts)
    if sum(map(_is_small_form, parts)) > MOST_PARTS:
        parts = [_as_squares(part) if _is_small_form(part) else part for part in parts]
    alike = defaultdict(list)
    for number, part in enumerate(parts):
        alike[part.term.loss if isinstance(part.term, LossTerm) else number].append(part)
    for loss, some in alike.items():
        if isinstance(loss, int) or len(some) <= MOST_PARTS:
            yield from some
            continue
        argument = Affine.stack([part.term.argument for part in some], width)
        term = LossTerm(loss, concatenate([part.term.weights for part in some]), argument)
        yield NonlinearTerm(term, sp.hstack([part.rows for part in some], format="csr"))
