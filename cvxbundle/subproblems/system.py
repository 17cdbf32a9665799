"""The linear system of a Newton step on the whole problem, which is also a bundle step's metric.

With H the Hessian of the Lagrangian, J the Jacobian of the rows and D a given metric::

    (H + D) @ dx + J.T @ dy = p,    J @ dx = q

Each term's argument is a block of rows, with the inverse of its curvature as their compliance.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..functions.composite import Composite, Units
from ..functions.curves import Bend
from ..functions.determinants import MatrixTerm
from ..functions.smooth import Point
from ..functions.terms import LossTerm, QuadraticFormTerm
from ..linalg.arrays import Array, DiagonalPlusLowRank, Sparse, dense, largest, selector
from ..linalg.dense_systems import lu
from ..linalg.elimination import Form
from ..linalg.factored import Factored
from ..linalg.linear import LinearMap
from ..linalg.saddle import Saddle

# In natural units. They keep the factor defined where x or y is not unique; refinement undoes them.
REGULARISATION, PENALTY_COMPLIANCE = 1e-12, 1e-9
CURVED_SHARE = 1e-6  # of that, where f has a curvature of its own, perhaps far below its diagonal
FEW_MOVING = 24  # rows that change with x and are solved for; more have the system rebuilt
MOST_REFINEMENTS = 4
SOFTEST = 1e-150  # the curvature of a row that has none


class _Moving(NamedTuple):
    """Rows that change with x. ``mixing`` gives each as a combination of the problem's rows."""

    rows: LinearMap
    compliance: Array
    mixing: Sparse | None = None


def _form(term: QuadraticFormTerm | MatrixTerm) -> Form:
    linear = term.argument.linear
    if isinstance(term, MatrixTerm):  # each factor fills the matrix in
        return Form(np.empty((term.argument.size,) * 2), sp.csr_array(linear.to_matrix()))
    if not linear.products:
        return Form(term.matrix, linear.sparse)
    used = np.flatnonzero(linear.column_counts)
    block = dense(linear.columns(used).to_matrix())
    return Form(block.T @ (term.matrix @ block), selector(used, linear.shape[1]))


class NewtonSystem:
    """The structure is found once, and serves any problem with the same linear maps."""

    def __init__(self, composite: Composite) -> None:
        terms = composite.smooth_terms
        self.height, width = composite.A.shape
        # Curved rows change with x, so each factor brings its own.
        A = (
            composite.A.scaled(1.0 * (composite.curves.signs == 0))
            if composite.curves
            else composite.A
        )
        maps = [A, *(term.argument.linear for term in terms if isinstance(term, LossTerm))]
        self._sources = [composite.A, *(term.argument.linear for term in terms)]
        self._matrices = [term.matrix for term in terms if isinstance(term, QuadraticFormTerm)]
        self.forms = [
            _form(term) for term in terms if isinstance(term, QuadraticFormTerm | MatrixTerm)
        ]
        self.stacked = LinearMap.stack(maps, width)
        prox = composite.prox
        self.free = ~(np.isfinite(prox.lower) | np.isfinite(prox.upper) | prox.grouped)
        self.free &= prox.below + prox.above == 0
        readers = np.sum([source.column_counts for source in self._sources], axis=0)
        self.plain_slacks = (readers == 1)[composite.slacks] & ~prox.grouped[composite.slacks]
        self.curved_blocks = []
        if curves := composite.curves:
            # Rows that sum many terms go apart, as they would tie the others together.
            long = (
                np.sum([np.diff(curve.rows.indptr) for curve in curves.curves], axis=0)[curves.rows]
                > FEW_MOVING
            )
            self.curved_blocks = [
                rows for rows in (curves.rows[long], curves.rows[~long]) if len(rows)
            ]
        self.M = Factored.of(self.stacked)
        self.saddle = Saddle(
            self.M, self.forms, self.free, np.arange(self.M.shape[0]) < self.height
        )

    def serves(self, composite: Composite) -> bool:
        terms = composite.smooth_terms
        maps = [composite.A, *(term.argument.linear for term in terms)]
        matrices = [term.matrix for term in terms if isinstance(term, QuadraticFormTerm)]
        return (
            [*map(id, matrices)] == [*map(id, self._matrices)]
            and len(maps) == len(self._sources)
            and all(a.same_as(b) for a, b in zip(maps, self._sources, strict=True))
        )


class Factor:
    """A factor at one point. The metric's vectors must lie on lifted entries."""

    def __init__(
        self,
        system: NewtonSystem,
        composite: Composite,
        units: Units,
        state: tuple[Point, Bend | None, Array],
        metric: DiagonalPlusLowRank,
    ) -> None:
        self._system, self._composite, self._moving = system, composite, list[_Moving]()
        self._scales = units.columns, units.objective / units.rows
        self._d, self._factors, compliances = (
            metric.diagonal,
            list[float](),
            [np.zeros(system.height)],
        )
        for term, z, weights in self._weighted_terms(*state):
            if isinstance(term, MatrixTerm):
                system.forms[len(self._factors)].matrix[:] = term.inner_hessian(z) / 2
            if isinstance(term, QuadraticFormTerm | MatrixTerm):
                self._factors.append(2 * float(weights[0]))
                continue
            hessian = term.loss.hessian(z, weights)
            compliances.append(1 / np.clip(hessian.diagonal, SOFTEST, 1 / SOFTEST))
            if hessian.weights is not None:
                self._moving.append(
                    _Moving(
                        term.argument.linear.premultiplied(hessian.vectors),
                        _inverse(hessian.weights),
                    )
                )
        if metric.vectors is not None and metric.weights is not None:
            # A lifted entry equals its row, so the vectors act on the rows' other entries.
            mixing = metric.vectors[:, composite.slacks] @ selector(
                composite.slack_rows, system.height
            )
            bent = LinearMap.total([composite.A.premultiplied(mixing), LinearMap(metric.vectors)])
            self._moving.append(_Moving(bent, _inverse(metric.weights), mixing))
        self._e = np.concatenate(compliances)
        self._replaced = np.zeros(0, int)
        if composite.curves and state[1]:
            self._replaced = composite.curves.rows
            parts = [composite.A, *composite.curves.jacobian(state[1])]
            for rows in system.curved_blocks:
                jacobian = LinearMap.total([part.rows(rows) for part in parts])
                self._moving.append(
                    _Moving(jacobian, np.zeros(len(rows)), selector(rows, system.height))
                )
            self._e[self._replaced] = 1 / SOFTEST
        self._prepare(units)

    def _weighted_terms(
        self, point: Point, bend: Bend | None, y: Array
    ) -> Iterator[tuple[Any, Array, Array]]:
        for term, z in zip(self._composite.f.closed_forms, point.arguments, strict=True):
            yield term, z, term.weights
        if (curves := self._composite.curves) and bend:
            for curve, z, weights in zip(
                curves.curves, bend.arguments, curves.weights(y), strict=True
            ):
                yield curve.term, z, np.maximum(weights, 0)

    def _prepare(self, units: Units) -> None:
        system, width = self._system, len(self._d)
        self._moving.sort(key=lambda moving: len(moving.compliance) <= FEW_MOVING)
        many = [moving for moving in self._moving if len(moving.compliance) > FEW_MOVING]
        self._M, saddle = system.M, system.saddle
        self._e = np.concatenate([self._e, *(moving.compliance for moving in self._moving)])
        if many:
            self._M = Factored.of(LinearMap.stack([system.stacked, *(m.rows for m in many)], width))
            e = self._e[: self._M.shape[0]]
            saddle = Saddle(self._M, system.forms, system.free, e == 0, signed=bool((e < 0).any()))
        few = [
            m.rows.adjoint(one)
            for m in self._moving[len(many) :]
            for one in np.eye(len(m.compliance))
        ]
        self._few, cut = np.vstack([np.zeros((0, width)), *few]), self._M.shape[0]

        natural = np.zeros(len(self._e))
        natural[: system.height] = units.rows**2 / units.objective
        self._starts = system.M.shape[0] + np.cumsum(
            [0, *(len(m.compliance) for m in self._moving)]
        )
        for moving, start in zip(self._moving, self._starts, strict=False):
            if moving.mixing is not None and not moving.compliance.any():
                natural[start : start + len(moving.compliance)] = natural[moving.mixing.indices]
        natural = np.concatenate([units.objective / units.columns**2, natural])
        natural[:width][self._composite.f.curved] *= CURVED_SHARE
        extra = REGULARISATION * natural
        extra[saddle.penalised] = PENALTY_COMPLIANCE * natural[saddle.penalised]
        e = self._e + extra[width:]
        self._inner = saddle.factor(self._d + extra[:width], e[:cut], self._factors)
        if len(self._few):
            self._bent = self._inner(self._few.T, np.zeros((cut, len(self._few))))
            self._schur = lu(self._few @ self._bent[0] + np.diag(e[cut:]))

    def _solve_once(self, p: Array, q: Array) -> tuple[Array, Array]:
        cut = self._M.shape[0]
        x, y = self._inner(p, q[:cut])
        if not len(self._few):
            return x, y
        last = self._schur(self._few @ x - q[cut:])
        return x - self._bent[0] @ last, np.concatenate([y - self._bent[1] @ last, last])

    def _residuals(self, x: Array, y: Array, p: Array, q: Array) -> tuple[Array, Array]:
        cut = self._M.shape[0]
        p = p - self._d * x - self._M.T @ y[:cut]
        for (matrix, right), factor in zip(self._system.forms, self._factors, strict=True):
            p -= factor * (right.T @ (matrix @ (right @ x)))
        image = self._M @ x
        if len(self._few):
            p, image = p - y[cut:] @ self._few, np.append(image, self._few @ x)
        return p, q - image + self._e * y

    def solve(self, p: Array, q: Array, accuracy: float = np.inf) -> tuple[Array, Array]:
        """Refine a single solve until its residual is ``accuracy``, in natural units."""
        height, sides = self._system.height, np.zeros((len(self._e), *q.shape[1:]))
        sides[:height] = q
        mixed = [
            (m.mixing, slice(at, at + len(m.compliance)))
            for m, at in zip(self._moving, self._starts, strict=False)
            if m.mixing is not None
        ]
        for mixing, place in mixed:
            sides[place] = mixing @ q
        x, y = self._solve_once(p, sides)
        error = np.inf
        for _ in range(MOST_REFINEMENTS if accuracy < np.inf else 0):
            lack, miss = self._residuals(x, y, p, sides)
            previous, error = error, self._size(lack, miss, mixed)
            if not accuracy < error < previous / 2:
                break
            dx, dy = self._solve_once(lack, miss)
            x, y = x + dx, y + dy
        dy = y[:height].copy() if mixed else y[:height]
        for mixing, place in mixed:
            dy += mixing.T @ y[place]
        return x, dy

    def _size(self, lack: Array, miss: Array, mixed: list[tuple[Sparse, slice]]) -> float:
        rows = miss[: self._system.height].copy()
        if len(self._replaced):
            rows[self._replaced] = 0
        return max(largest(lack * self._scales[0]), largest(rows * self._scales[1]))


def _inverse(weights: Array) -> Array:
    return 1 / np.where(np.abs(weights) > SOFTEST, weights, SOFTEST)
