"""The KKT system of a Newton step on the whole problem.

With H the Hessian of the Lagrangian, J the Jacobian of the constraints and D a given metric::

    (H + D) @ dx + J.T @ dy = p,    J @ dx = q

A loss enters as the rows of its argument, weighted by its curvature, so H is never formed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..functions.composite import Composite
from ..functions.nonlinear import Linearisation
from ..functions.smooth import Point
from ..functions.terms import ClosedFormTerm, Term
from ..kkt.augmented import FEW_ROWS, Scales
from ..kkt.interface import Scalings
from ..kkt.plan import PlacedForm
from ..kkt.preconditioned import PreconditionedKKT
from ..linalg.arrays import (
    Array,
    DiagonalPlusLowRank,
    Form,
    Matrix,
    Sparse,
    csr,
    dense,
    from_triplets,
    largest,
    selector,
)
from ..linalg.equilibration import Equilibration
from ..linalg.linear import LinearMap
from .analysis import cheapest, factored, structure

# The last argument is the residual to refine to, once equilibrated.
NewtonSolve = Callable[[Array, Array, float], tuple[Array, Array]]
# A term's Hessian in its argument, given that and the weights of its summands.
InnerHessian = Callable[[ClosedFormTerm, Array, Array], DiagonalPlusLowRank | Form]


def _placed(term: Term) -> PlacedForm:
    linear = term.argument.linear
    if not (linear.products and term.quadratic):
        return PlacedForm(term.matrix, sp.csr_array(linear.to_matrix()))
    used = np.flatnonzero(linear.column_counts)
    columns = dense(linear.columns(used).to_matrix())
    return PlacedForm(columns.T @ (term.matrix @ columns), selector(used, linear.shape[1]))


class NewtonSystem:
    """The structure is analysed once, and serves any problem with the same linear maps."""

    def __init__(self, composite: Composite) -> None:
        terms, nonlinear = composite.smooth_terms, composite.nonlinear
        self._maps, self._matrices = structure(composite)
        self._lifted = composite.slack_rows, composite.slacks
        self._forms = [_placed(term) for term in terms if term.matrix is not None]
        in_core = composite.prox.implicit and not composite.has_few_matrix_entries
        self._read = composite.matrix_arguments[0] if in_core else np.zeros(0, int)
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
        self._row_weights = np.where(nonlinear.signs, 0, np.inf)
        self.kkt, self._A, self.one_vector = cheapest(composite, self._forms)

    @property
    def iterative(self) -> bool:
        """Whether it solves by conjugate gradients. It stops doing so once they are slow."""
        return isinstance(self.kkt, PreconditionedKKT)

    @cached_property
    def _definitions(self) -> LinearMap:
        """A, without each lifted variable in the row that defines it."""
        own = from_triplets(*self._lifted, np.ones(len(self._lifted[0])), self._A.shape)
        return LinearMap(self._A.sparse + own, self._A.products)

    def serves(self, composite: Composite) -> bool:
        if isinstance(self.kkt, PreconditionedKKT) and self.kkt.has_stalled:
            return False
        maps, matrices = structure(composite)
        same = [*map(id, matrices)] == [*map(id, self._matrices)]
        return same and all(a.same_as(b) for a, b in zip(maps, self._maps, strict=True))

    def _hessian(
        self, composite: Composite, state: tuple[Point, Linearisation, Array], inner: InnerHessian
    ) -> tuple[DiagonalPlusLowRank, list[Form], list[tuple[LinearMap, Array]]]:
        """The weights of the rows, the forms, and the rows that its low-rank parts add."""
        weights, forms, rows, applied = [self._row_weights], list[Form](), [], []
        kkt, start = self.kkt, len(self._row_weights)
        for term, z, own in composite.weighted_terms(*state):
            hessian = inner(term, z, own)
            if isinstance(hessian, Form):
                matrix = self._forms[len(forms)].matrix if term.quadratic else hessian.matrix
                forms.append(Form(matrix, hessian.factor))
                continue
            weights.append(np.clip(hessian.diagonal, 0, 1e150))
            places = np.arange(start, start := start + len(z))
            if hessian.weights is None:
                continue
            if isinstance(kkt, PreconditionedKKT) and kkt.data_rows[places].any():
                vectors = hessian.vectors @ selector(places, len(kkt.data_rows))
                applied.append((vectors, hessian.weights))
            else:
                rows.append((term.argument.linear.premultiplied(hessian.vectors), hessian.weights))
        if len(self._read):
            forms.append(Form(np.zeros((len(self._read),) * 2)))
        W = DiagonalPlusLowRank(np.concatenate(weights))
        if applied:
            parts, factors = zip(*applied, strict=True)
            W = replace(W, vectors=sp.vstack(parts, format="csr"), weights=np.concatenate(factors))
        return W, forms, rows

    def inverse_on(self, rows: Matrix, solve: NewtonSolve) -> Array:
        """``rows @ inv(K) @ rows.T`` of the last factor, for the coordinates of matrix terms."""
        if len(self._read):
            return self.kkt.inverse_on(self._read)
        nothing = np.zeros((self._A.shape[0], rows.shape[0]))
        return rows @ solve(dense(rows).T, nothing, np.inf)[0]

    def factor(
        self,
        composite: Composite,
        scales: Equilibration,
        state: tuple[Point, Linearisation, Array],
        metric: DiagonalPlusLowRank,
        lengths: Array | None = None,
        hessian: InnerHessian = lambda term, z, weights: term.inner_hessian(z, weights),
    ) -> NewtonSolve:
        """At a point with its multipliers. The metric's vectors must lie on lifted entries.

        An error in a slope is weighed by that entry's length, which by default is its scale.
        """
        lengths = scales.columns if lengths is None else lengths
        height, nonlinear = len(composite.b), composite.nonlinear
        if isinstance(self.kkt, PreconditionedKKT) and self.kkt.is_outdone:
            self.kkt, self._A, _ = factored(composite, self._forms)
            vars(self).pop("_definitions", None)
        W, forms, rows = self._hessian(composite, state, hessian)
        # The remaining rows are combinations of the constraints, which these matrices give.
        first, mixings = len(W.diagonal) + sum(len(own) for _, own in rows), list[Sparse]()
        row_scales = scales.rows**2 / scales.objective
        sizes = [scales.objective / scales.columns**2]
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
        self.kkt.factor(
            Scalings(metric, W, forms, rows), Scales(np.concatenate(sizes), composite.f.curved)
        )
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
