"""The KKT system of a Newton step on the whole problem.

With H the Hessian of the Lagrangian, J the Jacobian of the constraints and D a given metric::

    (H + D) @ dx + J.T @ dy = p,    J @ dx = q

A loss enters as the rows of its argument, weighted by its curvature, so H is never formed.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..functions.composite import Composite
from ..functions.nonlinear import Linearisation
from ..functions.smooth import Point
from ..functions.terms import Term
from ..kkt.augmented import FEW_ROWS, AugmentedKKT
from ..kkt.copies import FEWEST_COPIES, Blocks, blocks_of
from ..kkt.interface import Scalings
from ..kkt.plan import ALL_CORE, LONG, VERY_LONG, PlacedForm
from ..linalg.arrays import (
    Array,
    DiagonalPlusLowRank,
    Form,
    Sparse,
    csr,
    dense,
    entry_rows,
    from_triplets,
    largest,
    selector,
    taken_rows,
)
from ..linalg.equilibration import Equilibration
from ..linalg.flat import as_one_array, covered, flattened
from ..linalg.linear import MOST_PARTS, LinearMap

# Of the regularisation, where f has a curvature of its own, perhaps a small one.
CURVED_SHARE = 1e-6
# The last argument is the residual to refine to, once equilibrated.
NewtonSolve = Callable[[Array, Array, float], tuple[Array, Array]]


def _placed(term: Term) -> PlacedForm:
    linear = term.argument.linear
    if not (linear.products and term.quadratic):
        return PlacedForm(term.matrix, sp.csr_array(linear.to_matrix()))
    used = np.flatnonzero(linear.column_counts)
    columns = dense(linear.columns(used).to_matrix())
    return PlacedForm(columns.T @ (term.matrix @ columns), selector(used, linear.shape[1]))


def _structure(composite: Composite) -> tuple[list[LinearMap], list[object]]:
    terms = composite.smooth_terms
    return [composite.A, *(t.argument.linear for t in terms)], [t.matrix for t in terms]


def _one_vector_serves(composite: Composite, A: LinearMap) -> bool:
    """For each cone. Its head's diagonal is then negative, until that vector is added.

    So the vector must not border the factor, as a few or long ones do. Nor may a head cancel
    against a tail in a pivot, as in a rotated cone.
    """
    cones = composite.prox.second_order
    if not cones or len(cones.lengths) <= FEW_ROWS:
        return False
    rows, columns = covered(A, object)
    if columns.sum() > rows.sum():
        return False
    core = columns | (np.bincount(A.sparse.indices, minlength=A.shape[1]) > VERY_LONG)
    own = taken_rows(A.sparse, composite.row_of[cones.columns])
    local = ~(core | composite.prox.grouped)[own.indices]
    entries, read = entry_rows(own)[local], own.indices[local]
    in_head = np.isin(entries, cones.starts)
    if np.isin(read[in_head], read[~in_head]).any():
        return False
    few = len(np.unique(read)) + core.sum() <= ALL_CORE
    return bool(few or cones.sums(np.bincount(entries, minlength=own.shape[0])).max() <= LONG)


def _changing_rows(composite: Composite) -> int:
    """Those that the constraints add to each factor."""
    cones = composite.prox.second_order
    return len(composite.nonlinear.rows) + (2 * len(cones.lengths) if cones else 0)


def blocks_by_copies(composite: Composite) -> Blocks | None:
    """Those that a factor would have, if the data is of the form ``X @ W``. Quick to find."""
    maps, matrices = _structure(composite)
    if max(each.copies for each in maps) < FEWEST_COPIES or not composite.explicit:
        return None
    terms = composite.f.closed_forms
    changing = _changing_rows(composite) + sum(len(t.weights) for t in terms if not t.elementwise)
    if changing > FEW_ROWS or composite.prox.implicit or any(m is not None for m in matrices):
        return None
    M = LinearMap.stack(maps, composite.size)
    return blocks_of(M.columns(np.flatnonzero(M.column_counts > 1)))


class NewtonSystem:
    """The structure is analysed once, and serves any problem with the same linear maps."""

    def __init__(self, composite: Composite) -> None:
        terms, nonlinear, A = composite.smooth_terms, composite.nonlinear, composite.A
        self._maps, self._matrices = _structure(composite)
        # Rows are made of it at each step, so one that must be written out is written once.
        A = flattened(A) if A.copies > MOST_PARTS and _changing_rows(composite) > FEW_ROWS else A
        self._A = A = as_one_array(A) if composite.prox.second_order or not A.products else A
        self.one_vector = _one_vector_serves(composite, A)
        self._lifted = composite.slack_rows, composite.slacks
        self._forms = [_placed(term) for term in terms if term.matrix is not None]
        self._read = composite.matrix_arguments[0] if composite.prox.implicit else np.zeros(0, int)
        if len(self._read):  # a form of zeros keeps them in the dense part of the factor
            self._forms.append(PlacedForm(np.empty((0, 0)), selector(self._read, composite.size)))
        # Nonlinear rows change with x. Long ones go apart, as they would tie the rest together.
        counts = sum(
            (np.diff(rows.indptr) for _, rows in nonlinear.parts), np.zeros(len(composite.b))
        )
        long = counts[nonlinear.rows] > FEW_ROWS
        self._nonlinear = [
            rows for rows in (nonlinear.rows[long], nonlinear.rows[~long]) if len(rows)
        ]
        maps = [A.scaled(1.0 * (nonlinear.signs == 0)) if nonlinear else A]
        M = LinearMap.stack(
            maps + [t.argument.linear for t in terms if t.matrix is None], A.shape[1]
        )
        self._row_weights = np.where(nonlinear.signs, 0, np.inf)
        free = ~composite.prox.reads(composite.size)
        self.kkt = AugmentedKKT(M, self._forms, free, np.arange(M.shape[0]) < len(composite.b))

    @cached_property
    def _definitions(self) -> LinearMap:
        """A, without each lifted variable in the row that defines it."""
        own = from_triplets(*self._lifted, np.ones(len(self._lifted[0])), self._A.shape)
        return LinearMap(self._A.sparse + own, self._A.products)

    def serves(self, composite: Composite) -> bool:
        maps, matrices = _structure(composite)
        same = [*map(id, matrices)] == [*map(id, self._matrices)]
        return same and all(a.same_as(b) for a, b in zip(maps, self._maps, strict=True))

    def factor(
        self,
        composite: Composite,
        scales: Equilibration,
        state: tuple[Point, Linearisation, Array],
        metric: DiagonalPlusLowRank,
        lengths: Array | None = None,
        damping: float = 0.0,
    ) -> NewtonSolve:
        """At a point with its multipliers. The metric's vectors must lie on lifted entries.

        An error in a slope is weighed by that entry's length, which by default is its scale.
        """
        lengths = scales.columns if lengths is None else lengths
        height, nonlinear = len(composite.b), composite.nonlinear
        weights, forms, rows = [self._row_weights], list[Form](), []
        for term, z, own in composite.weighted_terms(*state):
            hessian = term.damped_hessian(z, own, damping)
            if isinstance(hessian, Form):
                forms.append(
                    Form(self._forms[len(forms)].matrix, hessian.factor)
                    if term.quadratic
                    else hessian
                )
                continue
            weights.append(np.clip(hessian.diagonal, 0, 1e150))
            if hessian.weights is not None:
                rows.append((term.argument.linear.premultiplied(hessian.vectors), hessian.weights))
        if len(self._read):
            forms.append(Form(np.zeros((len(self._read),) * 2)))
        # The remaining rows are combinations of the constraints, which these matrices give.
        first, mixings = sum(map(len, weights)) + sum(len(own) for _, own in rows), list[Sparse]()
        row_scales = scales.rows**2 / scales.objective
        sizes = [
            scales.objective / scales.columns**2 * np.where(composite.f.curved, CURVED_SHARE, 1)
        ]
        # A cone's rows cancel against its vectors, which regularising only the former would upset.
        row_scales[composite.slack_rows[composite.prox.grouped[composite.slacks]]] = 0
        sizes += [row_scales, np.zeros(first - height)]
        if metric.vectors is not None and metric.weights is not None:
            # A lifted entry equals its row, so the vectors act on the rows' other entries.
            vectors = metric.vectors
            own = composite.row_of[vectors.indices]
            mixings.append(csr(vectors.data, own, vectors.indptr, (vectors.shape[0], height)))
            rows.append((self._definitions.premultiplied(mixings[0]), metric.weights))
            sizes.append(np.zeros(len(metric.weights)))
        parts = [self._A, *nonlinear.jacobian(state[1])]
        for some in self._nonlinear:
            rows.append(
                (LinearMap.total([part.rows(some) for part in parts]), np.full(len(some), np.inf))
            )
            mixings.append(selector(some, height))
            sizes.append(row_scales[some])
        scalings = Scalings(metric, DiagonalPlusLowRank(np.concatenate(weights)), forms, rows)
        self.kkt.factor(scalings, np.concatenate(sizes))
        ends = np.cumsum([first, *(mixing.shape[0] for mixing in mixings)])

        def solve(p: Array, q: Array, accuracy: float) -> tuple[Array, Array]:
            def excess(dual: Array, primal: Array) -> float:
                missed = (primal[:height] / scales.rows)[nonlinear.signs == 0]
                size = max(largest(dual * lengths), largest(missed) * scales.objective)
                return size / max(accuracy, 1e-300)

            padding = np.zeros((first - height, *q.shape[1:]))
            sides = np.concatenate([q, padding, *(mixing @ q for mixing in mixings)])
            x, y = self.kkt.solve(p, sides, excess if accuracy < np.inf else None)
            mixed = zip(mixings, ends, ends[1:], strict=False)
            return x, sum((mixing.T @ y[start:end] for mixing, start, end in mixed), y[:height])

        return solve
