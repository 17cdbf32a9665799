"""One semismooth Newton step on the KKT conditions, on the active set that the prox picks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite
from ..functions.prox import Prox
from ..functions.smooth import Point
from ..kkt.dense import DenseKKT, DiagonalBlocks
from ..kkt.interface import Scalings, Solve
from ..linalg.arrays import Array, DiagonalPlusLowRank, nearly_all
from ..methods.costs import FLOPS, iteration_seconds

MAX_SIZE = 4000  # free entries, and active rows
RIDGE, LEAST_RIDGE = 1e-10, 1e-14  # of the metric: in a step, and in a decrement
MOST_BLOCKS = 100  # on the diagonal of a Hessian; any further ones are factored as one
LEAST_COST = 3  # of a run of steps, in iterations with cuts
USUAL_FACTORS = 4  # in such a run
FEW_NEW = 0.2  # of the columns of a constant Hessian: so many more are formed on their own
STRIP = 64  # rows that are gathered at a time, which is three times as fast as np.ix_
FORBIDDEN = 1e-9  # the slope of the prox along a direction that it forbids


def diagonal_blocks(matrix: Array) -> Array:
    """A label for each row of a symmetric matrix, the same for rows that are tied together."""
    labels = np.full(len(matrix), MOST_BLOCKS)
    for label in range(MOST_BLOCKS):
        found = np.flatnonzero(labels == MOST_BLOCKS)[:1]
        while len(found):
            labels[found] = label
            if not (unlabelled := labels == MOST_BLOCKS).any():
                return labels
            found = np.flatnonzero(matrix[found].any(axis=0) & unlabelled)
    return labels


class HessianCache:
    """The last Hessian, which serves any subset of its columns."""

    def __init__(self) -> None:
        self.columns, self.matrix = np.zeros(0, int), np.zeros((0, 0))
        self.labels: Array | None = None  # of its diagonal blocks, if it is constant
        self.formed = 0  # entries of all the Hessians so far

    def covers(self, columns: Array) -> bool:
        return bool(np.isin(columns, self.columns, assume_unique=True).all())

    def extend(self, new: Array, border: Array) -> None:
        """``border`` holds those columns of the whole Hessian."""
        columns = np.union1d(self.columns, new)
        places = np.minimum(np.searchsorted(self.columns, columns), len(self.columns) - 1)
        self.matrix, at = self.matrix[places].take(places, 1), np.searchsorted(columns, new)
        self.matrix[:, at], self.matrix[at] = border[columns], border[columns].T
        self.columns, self.labels = columns, diagonal_blocks(self.matrix)

    def learn(self, before: Point, after: Point) -> None:
        """A BFGS update. It keeps an old Hessian useful, and stands in for an unknown one."""
        step = after.x - before.x
        inner, change = step[self.columns], (after.gradient - before.gradient)[self.columns]
        image = self.matrix @ inner
        covered = np.count_nonzero(inner) == np.count_nonzero(step)
        if covered and 0 < 1e-8 * (inner @ image) < inner @ change:
            self.matrix += np.outer(change, change / (inner @ change))
            self.matrix -= np.outer(image, image / (inner @ image))

    def blocks(self, columns: Array) -> DiagonalBlocks:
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
    columns: Array  # of the KKT system
    active: Array  # mask of its rows


class NewtonStep:
    def __init__(self, composite: Composite, cache: HessianCache) -> None:
        self.composite, self.cache = composite, cache
        # A free slack with no curvature takes up whatever its row leaves, so both drop out.
        self._plain_slack = (composite.row_of >= 0) & ~composite.f.curved & ~composite.prox.grouped
        self.least_curvature = 0.0  # on the last face, relative to the metric; from the pivots
        self._kkt = DenseKKT(composite.A)

    def face(self, point: Point, y: Array, steps: Array, prox: Prox | None = None) -> Face:
        prox = prox or self.composite.prox
        z = point.x - steps * self.composite.lagrangian_gradient(point, y)
        near, jacobian = prox.prox(z, steps), prox.jacobian(z, steps)
        free = jacobian.diagonal > 0
        if jacobian.vectors is not None:
            free[jacobian.vectors.indices[jacobian.vectors.data != 0]] = True
        active = np.ones(len(y), bool)
        active[self.composite.row_of[free & self._plain_slack]] = False
        columns = np.flatnonzero(free & ~self._plain_slack)
        return Face(near, prox.subgradient(near, z, steps), jacobian, free, columns, active)

    def cost(self, face: Face) -> float:
        """Of a run of steps, in iterations with cuts."""
        f, size, height = self.composite.f, len(face.columns), int(face.active.sum())
        if max(size, height) > MAX_SIZE:
            return np.inf
        hessians = 0 if self.cache.covers(face.columns) else 1 if f.quadratic else 2
        flops = hessians * sum(term.hessian_flops(size) for term in f.closed_forms)
        forming = flops / FLOPS / iteration_seconds(self.composite)
        return LEAST_COST + forming + USUAL_FACTORS * self.factor_cost(face)

    def factor_cost(self, face: Face) -> float:
        """The same of one factor."""
        f, size, height = self.composite.f, len(face.columns), int(face.active.sum())
        copies = max((t.argument.linear.copies for t in f.terms if f.quadratic), default=1)
        flops = size**3 / 3 / copies**2 + size * height * (size + height) + height**3 / 3
        return flops / FLOPS / iteration_seconds(self.composite)

    def step(
        self, point: Point, y: Array, metric: Array, face: Face, damping: float, *, refresh: bool
    ) -> tuple[Array, Array]:
        """The step in x, and the new y. ``refresh`` discards the cached Hessian."""
        composite, columns = self.composite, face.columns
        if not len(columns) or max(len(columns), face.active.sum()) > MAX_SIZE:
            raise LinAlgError("the face is empty or too large")
        slacks, y = np.flatnonzero(face.free & self._plain_slack), y.copy()
        y[composite.row_of[slacks]] = face.subgradient[slacks]
        ridge, weights = max(damping, RIDGE) * metric, np.where(face.active, np.inf, 0)
        solve, side = self._factor(point, y, metric, face, ridge, weights, refresh)
        self.least_curvature = float((self._kkt.pivots / metric[columns]).min()) - damping
        step, change = solve(side, -composite.residual(point.x))
        if len(slacks):
            step[slacks] = composite.residual(point.x + step)[composite.row_of[slacks]]
        return step, y + change

    def decrement(self, point: Point, y: Array, metric: Array, face: Face) -> float:
        """About what an undamped step would gain, with the equalities as a penalty."""
        if not len(face.columns):
            return 0.0
        squares = self.composite.A.row_squares((face.free & ~self._plain_slack) / metric)
        weights = face.active / np.where(squares > 0, squares, np.inf)
        solve, side = self._factor(point, y, metric, face, LEAST_RIDGE * metric, weights, False)
        return 0.5 * float(side @ solve(side, 0 * y)[0])

    def _factor(
        self,
        point: Point,
        y: Array,
        metric: Array,
        face: Face,
        ridge: Array,
        weights: Array,
        refresh: bool,
    ) -> tuple[Solve, Array]:
        """Also the right-hand side."""
        side = -(self.composite.lagrangian_gradient(point, y) + face.subgradient)
        curvature = DiagonalPlusLowRank(np.zeros(len(side)))
        if face.jacobian.vectors is not None:
            curvature = _inverse_minus_identity(face.jacobian, metric)
            side -= curvature @ ((point.x - face.near) * face.free)
        diagonal = np.where(face.free & ~self._plain_slack, curvature.diagonal + ridge, np.inf)
        primal = replace(curvature, diagonal=diagonal)
        blocks = self._hessian(point, face.columns, refresh)
        return self._kkt.factor(Scalings(primal, DiagonalPlusLowRank(weights)), blocks), side

    def _hessian(self, point: Point, columns: Array, refresh: bool) -> DiagonalBlocks:
        cache, f = self.cache, self.composite.f
        if f.quadratic and not any(term.argument.linear.products for term in f.terms):
            # It is as cheap to form as to look up.
            return [(np.arange(len(columns)), f.hessian(point, columns))]
        new = np.setdiff1d(columns, cache.columns, assume_unique=True)
        few = (
            0 < len(new) <= FEW_NEW * len(cache.columns)
            and len(cache.columns) + len(new) <= MAX_SIZE
        )
        if few and f.quadratic and (border := f.hessian_columns(point, new)) is not None:
            cache.extend(new, border)
        elif refresh or len(new):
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
