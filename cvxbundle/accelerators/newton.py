"""One semismooth Newton step on the optimality conditions, on the face that the prox picks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array, DiagonalPlusLowRank, dense, nearly_all
from ..linalg.dense_systems import JITTERS, block_solver, cholesky, diagonal_blocks

MAX_SIZE = 4000  # free entries, and active rows
RIDGE, ROUNDING_RIDGE = 1e-10, 1e-14
STRIP = 64  # rows that are gathered at a time, which is three times as fast as np.ix_
FORBIDDEN = 1e-9  # the slope of the prox along a direction that it forbids


class HessianCache:
    """The last Hessian, which serves any subset of its columns."""

    def __init__(self) -> None:
        self.columns, self.matrix = np.zeros(0, int), np.zeros((0, 0))
        self.labels: Array | None = None  # of its diagonal blocks, if it is constant
        self.formed = 0  # entries of all the Hessians so far

    def covers(self, columns: Array) -> bool:
        return bool(np.isin(columns, self.columns, assume_unique=True).all())

    def learn(self, before: Point, after: Point) -> None:
        """A BFGS update. It keeps an old Hessian useful, and stands in for an unknown one."""
        step = after.x - before.x
        inner, change = step[self.columns], (after.gradient - before.gradient)[self.columns]
        image = self.matrix @ inner
        covered = np.count_nonzero(inner) == np.count_nonzero(step)
        if covered and 0 < 1e-8 * (inner @ image) < inner @ change:
            self.matrix += np.outer(change, change / (inner @ change))
            self.matrix -= np.outer(image, image / (inner @ image))

    def blocks(self, columns: Array) -> list[tuple[Array, Array]]:
        """The diagonal blocks on those columns, each with its places among them."""
        if self.labels is None:
            return [(np.arange(len(columns)), self._block(columns))]
        labels = self.labels[np.searchsorted(self.columns, columns)]
        groups = (np.flatnonzero(labels == label) for label in np.unique(labels))
        return [(places, self._block(columns[places])) for places in groups]

    def _block(self, columns: Array) -> Array:
        places = np.searchsorted(self.columns, columns)
        result = np.empty((len(places),) * 2)
        for start in range(0, len(places), STRIP):
            rows = slice(start, start + STRIP)
            self.matrix[places[rows]].take(places, 1, out=result[rows], mode="clip")
        return result


@dataclass(frozen=True, eq=False)
class Face:
    """Where a prox step lands, the subgradient of h there, and which entries are free to move."""

    near: Array
    subgradient: Array
    jacobian: DiagonalPlusLowRank
    free: Array


class NewtonStep:
    def __init__(self, composite: Composite, cache: HessianCache) -> None:
        self.composite, self.cache = composite, cache
        # A free slack with no curvature takes up whatever its row leaves, so both drop out.
        self._plain_slack = np.zeros(composite.size, bool)
        self._plain_slack[composite.slacks] = True
        self._plain_slack &= ~composite.f.curved & ~composite.prox.grouped
        self._row_of = composite.row_of
        self.least_curvature = 0.0  # on the last face, relative to the metric; from the pivots
        height, width = composite.A.shape
        self._small_A = dense(composite.A.to_matrix()) if height * width <= 10**6 else None

    def unknowns(self, face: Face) -> tuple[Array, Array]:
        """The columns and rows of the linear system."""
        active = np.ones(len(self.composite.b), bool)
        active[self._row_of[face.free & self._plain_slack]] = False
        return np.flatnonzero(face.free & ~self._plain_slack), np.flatnonzero(active)

    def __call__(
        self, point: Point, y: Array, metric: Array, face: Face, damping: float, *, refresh: bool
    ) -> tuple[Array, Array]:
        """The step in x, and the new y. ``refresh`` discards the cached Hessian."""
        A, b = self.composite.A, self.composite.b
        columns, rows = self.unknowns(face)
        if not len(columns) or max(len(columns), len(rows)) > MAX_SIZE:
            raise LinAlgError("the face is empty or too large")
        slacks, y = np.flatnonzero(face.free & self._plain_slack), y.copy()
        y[self._row_of[slacks]] = face.subgradient[slacks]

        blocks, bend, side = self._system(point, y, metric, face, columns, refresh)
        ridge = max(damping, RIDGE) * metric[columns]
        for places, block in blocks:
            ridge[places] += ROUNDING_RIDGE * (block.diagonal() + bend.diagonal[places])
        solve, pivots = block_solver(blocks, replace(bend, diagonal=bend.diagonal + ridge))
        self.least_curvature = float((pivots / metric[columns]).min()) - damping
        active = self._block(rows, columns)
        solved = solve(np.vstack([side, active]).T)
        step = np.zeros(len(point.x))
        step[columns], bent = solved[:, 0], solved[:, 1:]
        if len(rows):
            schur = active @ bent
            sizes = schur.diagonal()
            schur[np.diag_indices(len(rows))] = np.where(
                sizes > 0, sizes * (1 + JITTERS[1]), np.inf
            )
            change = cholesky(schur)((A @ point.x - b)[rows] + active @ solved[:, 0])
            y[rows] += change
            step[columns] -= bent @ change
        if len(slacks):
            step[slacks] = (A @ (point.x + step) - b)[self._row_of[slacks]]
        return step, y

    def decrement(self, point: Point, y: Array, metric: Array, face: Face) -> float:
        """About what an undamped step would gain, with the equalities as a penalty."""
        columns, rows = self.unknowns(face)
        if not len(columns):
            return 0.0
        blocks, bend, side = self._system(point, y, metric, face, columns, refresh=False)
        matrix = bend.to_dense(np.arange(len(columns)))
        for places, part in blocks:
            matrix[np.ix_(places, places) if len(blocks) > 1 else ...] += part
        block = self._block(rows, columns)
        block = block / np.sqrt(np.maximum(block**2 @ (1 / metric[columns]), 1e-300))[:, None]
        matrix += block.T @ block
        matrix[np.diag_indices(len(columns))] += ROUNDING_RIDGE * metric[columns]
        return 0.5 * float(side @ cholesky(matrix)(side))

    def _system(
        self, point: Point, y: Array, metric: Array, face: Face, columns: Array, refresh: bool
    ) -> tuple[list[tuple[Array, Array]], DiagonalPlusLowRank, Array]:
        """The diagonal blocks of f's Hessian, the curvature of h, and the right-hand side."""
        side = -(point.gradient + self.composite.A.adjoint(y) + face.subgradient)[columns]
        bend = DiagonalPlusLowRank(np.zeros(len(columns)))
        if face.jacobian.vectors is not None:
            whole = _inverse_minus_identity(face.jacobian, metric)
            bend = whole.principal(columns)
            side -= bend @ (point.x - face.near)[columns]
        return self._hessian(point, columns, refresh), bend, side

    def _block(self, rows: Array, columns: Array) -> Array:
        if self._small_A is not None:
            return self._small_A[rows][:, columns]
        return dense(self.composite.A.rows(rows).columns(columns).to_matrix())

    def _hessian(self, point: Point, columns: Array, refresh: bool) -> list[tuple[Array, Array]]:
        cache, f = self.cache, self.composite.f
        if f.quadratic and not any(term.argument.linear.products for term in f.terms):
            return [
                (np.arange(len(columns)), f.hessian(point, columns))
            ]  # as cheap to form as to look up
        if refresh or not cache.covers(columns):
            everything = np.flatnonzero(~self._plain_slack)
            wanted = columns if refresh else np.union1d(columns, cache.columns)
            take_all = len(everything) <= MAX_SIZE and nearly_all(wanted, everything)
            # A constant Hessian is also worth forming whole once its parts have cost half as much.
            whole = len(everything) ** 2
            take_all |= f.quadratic and whole <= min(2 * cache.formed, f.entries, MAX_SIZE**2)
            wanted = everything if take_all else wanted if len(wanted) <= MAX_SIZE else columns
            cache.columns, cache.matrix = wanted, f.hessian(point, wanted)
            cache.formed += cache.matrix.size
            cache.labels = diagonal_blocks(cache.matrix) if f.quadratic else None
        return cache.blocks(columns)


def _inverse_minus_identity(jacobian: DiagonalPlusLowRank, metric: Array) -> DiagonalPlusLowRank:
    """The curvature that h adds. A direction that the prox forbids gets a very large one."""
    diagonal, vectors = np.maximum(jacobian.diagonal, FORBIDDEN), jacobian.vectors
    if vectors is None or jacobian.weights is None:
        return DiagonalPlusLowRank(metric * (1 / diagonal - 1))
    firsts = vectors.indices[vectors.indptr[:-1]]
    along = np.clip(diagonal[firsts] + jacobian.weights, FORBIDDEN, 1)
    weights = metric[firsts] * (1 / along - 1 / diagonal[firsts])
    return DiagonalPlusLowRank(metric * (1 / diagonal - 1), vectors, weights)
