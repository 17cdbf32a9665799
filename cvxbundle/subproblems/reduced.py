"""The primal subproblem through its dual, in the cut weights and a multiplier y.

For weights w, ``x = prox(centre - steps * (G'w + A'y))``. Each semismooth Newton step
eliminates y, solves the QP that remains over the simplex, and searches along the result.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import brentq

from ..functions.composite import Composite
from ..functions.prox import Prox
from ..functions.spectral import Directions, Spectral
from ..interrupts import check_time
from ..kkt.interface import Scalings
from ..kkt.normal import NormalKKT
from ..linalg.arrays import Array, DiagonalPlusLowRank, Form, dense, largest
from .backend import Backend, SubproblemFailure
from .request import Cuts, Proposal, Request
from .simplex import best_weights

MAX_NEWTON_STEPS = 40
MAX_EXACT_NEWTON_STEPS = 200
FINE_SEARCH, ROUGH_SEARCH, MAX_SECANTS = 1e-3, 0.3, 12  # the slope that a search may end on
PRODUCTS_PER_STEP = 8  # with the Jacobian of a matrix prox, that take as long as a Newton step
KEPT_DISTANCE = 0.03  # the share of the distance to the edge of f's domain that a step leaves
MOST_WRITTEN_OUT = 1.5e9  # flops of a Newton matrix with matrix terms
MOST_WRITTEN_ROWS = 0.5  # for each entry of the matrices, past which it is singular anyway


def written_out_flops(composite: Composite) -> float:
    """Of forming and factoring ``A D A'`` with matrix terms; inf unless the rows are few."""
    groups, height = composite.prox.implicit, len(composite.b)
    entries = sum(len(g.columns) for g in groups)
    turning = sum(4.0 * len(g.columns) * g.decomposition_size for g in groups)
    flops = height * (turning + height * (entries + height / 3))
    few = 0 < height <= MOST_WRITTEN_ROWS * entries and flops <= MOST_WRITTEN_OUT
    return flops if few and composite.A.explicit else np.inf


@dataclass(frozen=True, eq=False)
class _DualPoint:
    weights: Array
    y: Array
    z: Array  # the argument of the prox
    x: Array


class ReducedForm:
    """Solves primal subproblems whose h has a prox."""

    def __init__(self, composite: Composite, backend: Backend, capacity: int) -> None:
        self.composite, self.backend, self.capacity = composite, backend, capacity
        self.matrix_terms = [g for g in composite.prox.implicit if isinstance(g, Spectral)]
        self.few_rows = written_out_flops(composite) < np.inf
        domain = composite.domain()
        simple = domain.rows(np.flatnonzero(domain.linear.single_entry_rows))
        self._edge_columns = simple.linear.sparse.indices
        self._edge_sides = simple.linear.sparse.data
        self._edges = -simple.offset / self._edge_sides

    @cached_property
    def kkt(self) -> NormalKKT:
        return NormalKKT(self.composite.A)

    @cached_property
    def directions(self) -> list[Directions]:
        """The rows of A, in the entries of each matrix term."""
        A, groups = self.composite.A.to_matrix(), self.matrix_terms
        return [g.directions(dense(A[:, g.columns]).T / g.multiplicity[:, None]) for g in groups]

    def solve(self, request: Request) -> Proposal:
        try:
            return _Newton(self, request, self._prox_inside_domain(request)).run()
        except LinAlgError as error:
            raise SubproblemFailure(f"A subproblem could not be factored ({error}).") from error

    def _prox_inside_domain(self, request: Request) -> Prox:
        """Stop each entry short of the edge of f's domain. The paper's steps do no such thing."""
        prox, columns = self.composite.prox, self._edge_columns
        if not len(columns) or not request.tolerance:
            return prox
        limits = self._edges + KEPT_DISTANCE * (request.centre[columns] - self._edges)
        lower, upper = prox.lower.copy(), prox.upper.copy()
        below = self._edge_sides > 0
        np.maximum.at(lower, columns[below], limits[below])
        np.minimum.at(upper, columns[~below], limits[~below])
        return prox.with_bounds(lower, upper)


class _Newton:
    """One subproblem."""

    def __init__(self, form: ReducedForm, request: Request, prox: Prox) -> None:
        self.form, self.request, self.prox = form, request, prox
        self.A, self.b = form.composite.A, form.composite.b
        self.cuts: Cuts = request.cuts  # type: ignore[assignment]
        self.steps = 1 / (request.c_p * request.metric)
        self.augmented = request.rho > 0 and len(self.b) > 0
        self.regularisation = (
            1 / (request.rho * request.row_weights) if self.augmented else 0 * self.b
        )

    @property
    def _sparse_rows(self) -> bool:
        return self.augmented and self.form.kkt.sparse and not self.prox.implicit

    def run(self) -> Proposal:
        request, weights = self.request, self.cuts.weights / self.cuts.weights.sum()
        z = request.centre - self.steps * (weights @ self.cuts.slopes + self.A.adjoint(request.v))
        point = _DualPoint(weights, request.v, z, self.prox.prox(z, self.steps))
        limit = MAX_NEWTON_STEPS if request.tolerance else MAX_EXACT_NEWTON_STEPS
        solved = False
        for effort in range(limit + 1):
            check_time()
            # Heights matter only up to a constant, and centred slopes keep their digits.
            slopes = self.cuts.slopes - point.weights @ self.cuts.slopes
            step, shift = point.x - request.centre, point.y - request.v
            heights = self.cuts.levels + slopes @ step
            gap = heights.max() - point.weights @ heights
            residual = np.zeros(len(self.b))
            if self.augmented:
                residual = self.A @ point.x - self.b - self.regularisation * shift
                gap += 0.5 * residual @ (residual / self.regularisation)
            length = step @ (step / self.steps) + shift @ (self.regularisation * shift)
            solved = gap <= max(request.tolerance, 1e-20) * length
            if solved or effort == limit:
                break
            direction = self._direction(point, slopes, heights, residual)
            moved = self._search(
                point, *direction, slopes, heights, residual, self._overshoot(effort)
            )
            solved = self._only_rounding(point, moved)
            point = moved
            if solved:
                break
        if not (solved or request.tolerance or gap <= 1e-10 * length):
            raise SubproblemFailure(f"A subproblem did not converge in {limit} Newton steps.")
        if self.augmented:
            products, self.form.kkt.implicit_products = self.form.kkt.implicit_products, 0
            effort = max(effort, products // PRODUCTS_PER_STEP)
        return Proposal(point.x, point.y, point.weights, effort=effort, solved=solved)

    def _overshoot(self, effort: int) -> float:
        """Passing the maximum of a short step frees more entries at once.

        That pays when rows are dense and share their entries. It can cycle, so it ends in time.
        """
        dense_rows = self.augmented and not (self._sparse_rows or self.prox.implicit)
        return 1.6 if dense_rows and self.request.tolerance and 0 < effort < 25 else 1.0

    @staticmethod
    def _only_rounding(before: _DualPoint, after: _DualPoint) -> bool:
        return bool(
            largest(after.z - before.z) <= 1e-14 * largest(before.z)
            and np.abs(after.y - before.y).sum() <= 1e-9 * np.abs(before.y).sum()
        )

    def _direction(
        self, point: _DualPoint, slopes: Array, heights: Array, residual: Array
    ) -> tuple[Array, Array]:
        """The Newton direction in the weights and in y."""
        request, several = self.request, len(heights) > 1
        jacobian = self.prox.jacobian(point.z, self.steps)
        if self._sparse_rows and not point.y.any():
            # Freeing entries a few at a time would crawl through a network. Start with all free.
            jacobian = DiagonalPlusLowRank(np.ones(len(point.z)))
        # c_p is factored out, so that the factorisation outlives changes of c_p.
        D = _divided(jacobian, request.metric)
        images = np.array([D @ slope for slope in slopes]) if several else np.zeros_like(slopes)
        hessian = images @ slopes.T / request.c_p
        solved = np.zeros((len(self.b), len(heights) + 1))
        if self.augmented:
            primal = DiagonalPlusLowRank(request.c_p * self.regularisation)
            solve = self.form.kkt.factor(self._written_out(Scalings(primal, D), point.z))
            coupling = (
                np.column_stack([self.A @ row for row in images]) if several else solved[:, :0]
            )
            sides = np.column_stack([request.c_p * residual, coupling])
            solved[:, : sides.shape[1]] = solve(sides, np.zeros(0))[0]
            if several:
                hessian -= coupling.T @ solved[:, 1:] / request.c_p
                heights = heights - coupling.T @ solved[:, 0] / request.c_p
        change = np.zeros(len(heights))
        if several:
            form = self.form
            target = best_weights(form.backend, form.capacity, point.weights, hessian, heights)
            change = target - point.weights
        return change, solved[:, 0] - solved[:, 1:] @ change

    def _written_out(self, scalings: Scalings, z: Array) -> Scalings:
        """With the matrix terms' part of ``A D A'`` as forms, once conjugate gradients stall."""
        if not (self.form.few_rows and self.form.kkt.stalled):
            return scalings
        diagonal, forms = scalings.weights.diagonal.copy(), []
        for g, directions in zip(self.form.matrix_terms, self.form.directions, strict=True):
            step, diagonal[g.columns] = float(self.steps[g.columns[0]]), 0
            lost = step * g.envelope_hessian(z[g.columns] - g.centre, step, directions)
            forms.append(Form(directions.gram - lost, step * self.request.c_p))
        weights = replace(scalings.weights, diagonal=diagonal, blocks=())
        return Scalings(scalings.primal, weights, forms)

    def _search(
        self,
        point: _DualPoint,
        change: Array,
        dy: Array,
        slopes: Array,
        heights: Array,
        residual: Array,
        overshoot: float,
    ) -> _DualPoint:
        """Maximise the dual along a direction. Its slope stays accurate where its value is not."""
        pull = change @ slopes + (self.A.adjoint(dy) if self.augmented else 0)
        dz = -self.steps * pull
        initial = change @ (heights - point.weights @ heights) + dy @ residual
        curvature = dy @ (self.regularisation * dy)

        line = (self.prox, self.steps, point, dz, pull, float(initial), float(curvature))
        final = _slope(1.0, *line)
        if not np.isfinite(final):
            raise SubproblemFailure("A subproblem overflowed.")
        if initial <= 0:
            return point
        length = 1.0
        if self.prox.implicit:  # each trial is a decomposition, so a few secant steps must do
            for _ in range(MAX_SECANTS):
                if final >= -ROUGH_SEARCH * initial:
                    break
                length *= max(initial / (initial - final), 0.1)
                final = _slope(length, *line)
        elif final < -FINE_SEARCH * initial:
            length = brentq(_slope, 0, 1, line, xtol=1e-16, rtol=1e-4, maxiter=80, disp=False)
        length = min(1.0, overshoot * length) if length < 0.5 else length
        z, weights = point.z + length * dz, np.maximum(point.weights + length * change, 0)
        return _DualPoint(weights, point.y + length * dy, z, self.prox.prox(z, self.steps))


def _slope(
    length: float,
    prox: Prox,
    steps: Array,
    point: _DualPoint,
    dz: Array,
    pull: Array,
    initial: float,
    curvature: float,
) -> float:
    # Not a closure: brentq keeps its function in a reference cycle, which would hold the arrays.
    x = prox.prox(point.z + length * dz, steps)
    return float(initial + pull @ (x - point.x) - length * curvature)


def _divided(jacobian: DiagonalPlusLowRank, metric: Array) -> DiagonalPlusLowRank:
    """``jacobian / metric``, for a metric that is constant under each of its vectors."""

    def divided(multiply: Callable[[Array], Array], own: Array) -> Callable[[Array], Array]:
        return lambda x: multiply(x / own)

    vectors, weights = jacobian.vectors, None
    if vectors is not None:
        weights = jacobian.weights / metric[vectors.indices[vectors.indptr[:-1]]]
    blocks = tuple((at, divided(multiply, metric[at])) for at, multiply in jacobian.blocks)
    return DiagonalPlusLowRank(jacobian.diagonal / metric, vectors, weights, blocks)
