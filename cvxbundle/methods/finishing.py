"""Finish on the active set: Newton's method on the optimality conditions, from an iterate.

Nothing rests on this. Its points are measured like any other and dropped if they are no better.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.arrays import Array, DiagonalPlusLowRank, dense, largest
from ..functions.composite import Composite
from ..functions.prox import Prox
from ..functions.smooth import Point
from ..subproblems.normal import cholesky

MAX_SIZE = 4000  # free entries, and active rows
MAX_STEPS = 30
RIDGE = 1e-10
FLOPS = 5e10  # nominal speeds, which only weigh one kind of work against another
ENTRIES_PER_SECOND = 2e9


def iteration_seconds(composite: Composite) -> float:
    """The nominal cost of a bundle iteration."""
    reads = composite.f.entries + 30 * composite.A.entries + 300 * composite.size
    return 2e-3 + reads / ENTRIES_PER_SECOND


class HessianCache:
    """The last Hessian, which serves any subset of its columns."""

    def __init__(self) -> None:
        self.columns, self.matrix = np.zeros(0, int), np.zeros((0, 0))

    def covers(self, columns: Array) -> bool:
        return bool(np.isin(columns, self.columns, assume_unique=True).all())

    def block(self, columns: Array) -> Array:
        places = np.searchsorted(self.columns, columns)
        return self.matrix.take(places, axis=0).take(places, axis=1)


class Finisher:
    def __init__(self, composite: Composite, cache: HessianCache) -> None:
        self.composite, self.cache = composite, cache
        self._plain_slack = np.zeros(composite.size, bool)
        self._plain_slack[composite.slacks] = ~composite.f.curved[composite.slacks]
        self._ungrouped = np.ones(composite.size, bool)
        for groups in composite.prox.groups:
            self._ungrouped[groups.columns] = False
        self._plain_slack &= self._ungrouped
        self._row_of = np.zeros(composite.size, int)
        self._row_of[composite.slacks] = composite.slack_rows

    def _face(
        self, prox: Prox, point: Point, y: Array, steps: Array
    ) -> tuple[Array, Array, DiagonalPlusLowRank, Array]:
        z = point.x - steps * (point.gradient + self.composite.A.adjoint(y))
        near, jacobian = prox.prox(z, steps), prox.jacobian(z, steps)
        free = jacobian.diagonal > 0
        if jacobian.vectors is not None:
            free[jacobian.vectors.indices] = True
        return near, prox.subgradient(near, z, steps), jacobian, free

    def _neighbourhood(self, x: Array, free: Array, steps: Array) -> tuple[Prox, Array]:
        """Let each entry move only to an adjacent piece of h. Jumping over one leads to cycles."""
        prox = self.composite.prox
        side = np.sign(x - prox.kink) * (prox.below + prox.above > 0)
        lower = np.where(side > 0, np.maximum(prox.lower, prox.kink), prox.lower)
        upper = np.where(side < 0, np.minimum(prox.upper, prox.kink), prox.upper)
        return prox.with_bounds(lower, upper), np.where(
            free, steps, 1e-4 * steps * self._ungrouped + steps * ~self._ungrouped
        )

    def seconds(self, point: Point, y: Array, metric: Array) -> float:
        """The nominal cost of an attempt; infinite if it would not fit."""
        composite, free = self.composite, self._face(self.composite.prox, point, y, 1 / metric)[3]
        columns = np.flatnonzero(free & ~self._plain_slack)
        size, height = len(columns), len(y) - int((free & self._plain_slack).sum())
        if max(size, height) > MAX_SIZE:
            return np.inf
        hessian = sum(term.hessian_flops(size) for term in composite.f.closed_forms)
        hessians = 0 if self.cache.covers(columns) else 1 if composite.f.quadratic else 2
        factors = size**3 / 3 + 2 * size * height * (size + height) + height**3 / 3
        return (hessians * hessian + 4 * factors) / FLOPS + 3 * iteration_seconds(composite)

    def points(self, point: Point, y: Array, metric: Array) -> Iterator[tuple[Point, Array]]:
        """Yield the Newton iterates that lie in the domain of h."""
        f, prox, steps = self.composite.f, self.composite.prox, 1 / metric
        piece, reach = prox, steps
        faces: list[bytes] = []
        lengths = [np.inf, np.inf]
        for _ in range(MAX_STEPS):
            near, subgradient, jacobian, free = self._face(piece, point, y, reach)
            piece, reach = self._neighbourhood(near, free, steps)
            face = free.tobytes() + np.sign(subgradient).tobytes()
            if f.quadratic and not prox.groups and face in faces[:-1] and face != faces[-1]:
                return  # a cycle
            faces.append(face)
            if not np.array_equal(pinned := np.where(free, point.x, near), point.x):
                point = f.evaluate(pinned)
            if not point.finite:
                return
            stale = not f.quadratic and lengths[-1] > 0.15 * lengths[-2]
            try:
                step, y = self._newton(point, y, metric, near, subgradient, jacobian, free, stale)
            except LinAlgError:
                return
            lengths.append(float(np.sqrt(step @ (metric * step))))
            if not lengths[-1] < 1e3 * max(lengths[2], 1e-300):
                return
            x = point.x + step
            projected = prox.project(x)
            inside = largest((projected - x) / np.sqrt(steps)) <= 1e-3 * lengths[-1]
            if not (point := f.evaluate(projected if inside else x)).finite:
                return
            if inside:
                yield point, y

    def _newton(
        self,
        point: Point,
        y: Array,
        metric: Array,
        near: Array,
        subgradient: Array,
        jacobian: DiagonalPlusLowRank,
        free: Array,
        stale: bool,
    ) -> tuple[Array, Array]:
        A, b = self.composite.A, self.composite.b
        # A free slack takes up whatever its row leaves, and sets that row's multiplier.
        slacks = np.flatnonzero(free & self._plain_slack)
        y, active = y.copy(), np.ones(len(y), bool)
        y[self._row_of[slacks]], active[self._row_of[slacks]] = subgradient[slacks], False
        columns, rows = np.flatnonzero(free & ~self._plain_slack), np.flatnonzero(active)
        if not 0 < max(len(columns), len(rows)) <= MAX_SIZE or not len(columns):
            raise LinAlgError("the face is empty or too large")

        matrix = self._hessian(point, columns, stale)
        matrix[np.diag_indices(len(columns))] += RIDGE * metric[columns]
        side = -(point.gradient + A.adjoint(y) + subgradient)[columns]
        if jacobian.vectors is not None or (jacobian.diagonal[columns] < 1).any():
            bend = metric[columns, None] * _inverse_minus_identity(jacobian).to_dense(columns)
            matrix += bend
            side -= bend @ (point.x - near)[columns]
        solve = cholesky(matrix)
        step = np.zeros(len(point.x))
        if len(rows):
            block = dense(A.rows(rows).columns(columns).to_matrix())
            solved = solve(np.column_stack([side, block.T]))
            schur = block @ solved[:, 1:]
            sizes = schur.diagonal()
            schur[np.diag_indices(len(rows))] = np.where(sizes > 0, sizes * (1 + 1e-13), np.inf)
            change = cholesky(schur)((A @ point.x - b)[rows] + block @ solved[:, 0])
            y[rows] += change
            step[columns] = solved[:, 0] - solved[:, 1:] @ change
        else:
            step[columns] = solve(side)
        if len(slacks):
            step[slacks] = (A @ (point.x + step) - b)[self._row_of[slacks]]
        return step, y

    def _hessian(self, point: Point, columns: Array, stale: bool) -> Array:
        cache = self.cache
        if stale or not cache.covers(columns):
            everything = np.flatnonzero(~self._plain_slack)
            wanted = columns if stale else np.union1d(columns, cache.columns)
            # Entries come and go, so take them all when that costs little more.
            take_all = len(everything) <= min(MAX_SIZE, max(1.5 * len(wanted), 200))
            wanted = everything if take_all else wanted if len(wanted) <= MAX_SIZE else columns
            cache.columns, cache.matrix = wanted, self.composite.f.hessian(point, wanted)
        return cache.block(columns)


def _inverse_minus_identity(jacobian: DiagonalPlusLowRank) -> DiagonalPlusLowRank:
    """The curvature that h adds. A direction that the prox forbids gets a very large one."""
    diagonal, vectors = np.maximum(jacobian.diagonal, 1e-9), jacobian.vectors
    if vectors is None or jacobian.weights is None:
        return DiagonalPlusLowRank(1 / diagonal - 1)
    under = diagonal[vectors.indices[vectors.indptr[:-1]]]
    along = np.clip(under + jacobian.weights, 1e-9, 1)
    return DiagonalPlusLowRank(1 / diagonal - 1, vectors, 1 / along - 1 / under)
