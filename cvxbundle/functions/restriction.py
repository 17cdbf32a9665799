"""A problem on some of its rows and variables, with the other variables held still."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..linalg.affine import Affine
from ..linalg.arrays import Array, taken_rows
from ..linalg.flat import gathered
from .composite import Composite
from .nonlinear import NonlinearConstraints, NonlinearTerm
from .prox import Prox
from .smooth import Smooth
from .terms import Term

Kind = TypeVar("Kind", bound=Term)


def restricted(composite: Composite, rows: Array, columns: Array, x: Array, y: Array) -> Composite:
    """``rows`` and ``columns`` mask what is kept. Its value is right up to a constant.

    The other entries keep their values in x, and the other rows join the cost with their
    multipliers in y. Groups must be kept whole, and a lifted variable together with its row.
    """
    held, places = np.where(columns, 0, x), np.cumsum(columns) - 1
    kept_rows, kept = np.flatnonzero(rows), np.flatnonzero(columns)

    def narrowed(term: Kind) -> Kind:
        return term.of(Affine(term.argument.linear.columns(kept), term.argument(held)))

    A, f, prox = composite.A, composite.f, composite.prox
    slope = f.slope + A.adjoint(np.where(rows, 0, y))
    lower, upper, kink, below, above = (
        v[kept] for v in (prox.lower, prox.upper, prox.kink, prox.below, prox.above)
    )
    groups = tuple(replace(g, columns=places[g.columns]) for g in prox.groups)
    parts = [
        NonlinearTerm(narrowed(term), taken_rows(sums, kept_rows))
        for term, sums in composite.nonlinear.parts
    ]
    return Composite(
        Smooth([*map(narrowed, f.terms)], slope[kept], 0.0),
        Prox(lower, upper, kink, below, above, groups),
        (NonlinearConstraints(parts, len(kept_rows)),) if parts else (),
        gathered(A.rows(kept_rows).columns(kept)),
        (composite.b - A @ held)[kept_rows],
        places[composite.slacks[columns[composite.slacks]]],
    )
