"""Proven lower bounds on the optimal value: the minimum of a Lagrangian in which f is a cut.

That minimum is finite only if no slope is left where x is unbounded. A slope counts as none only
if it is the rounding error of its own terms.
"""

from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..functions.composite import Composite
from ..functions.oracle import DOUBLE_ROUNDING, SINGLE_ROUNDING
from ..functions.prox import Prox
from ..functions.smooth import Point
from ..linalg.arrays import Array, concatenate, diagonal, identity, scaled, selector, to_sparse
from ..linalg.equilibration import Equilibration
from ..subproblems.request import Proposal
from .residuals import INTERIOR_STRETCH, ROUNDING, Measurement, slope_sizes

SOLVER_ERROR = 1e-8  # of the terms of the value: what the cuts from an inner solver may be off by
IDLE = 1e-9  # in equilibrated units: a smaller multiplier is taken as zero
CORRECTABLE = 1e-5  # of its terms: a larger slope is not the solver's error
CORRECTIONS, RIDGE = 3, 1e-13
FIRST_CUT_ROUNDING = 1e-13  # of the objective's scale: a cut keeps the rounding of its own point


def _lowest(prox: Prox, slope: Array) -> Array:
    """Where ``slope @ x + prox(x)`` is least, on the entries that are in no group but a ball."""
    lowest = np.where(slope > prox.below, -inf, np.where(slope < -prox.above, inf, prox.kink))
    lowest = np.clip(lowest, prox.lower, prox.upper)
    for balls in prox.balls:
        lowest[balls.columns] = balls.centre + balls.farthest(-slope[balls.columns])
    return lowest


def _within_slopes(composite: Composite, point: Point, y: Array) -> Array:
    """The nearest y that leaves no slope on the open side of a plain lifted entry."""
    prox, y = composite.prox, y.copy()
    own = composite.slacks[((composite.readers == 1) & ~prox.grouped)[composite.slacks]]
    own = own[composite.nonlinear.signs[composite.row_of[own]] == 0]
    least = np.where(np.isinf(prox.lower[own]), point.gradient[own] - prox.below[own], -inf)
    most = np.where(np.isinf(prox.upper[own]), point.gradient[own] + prox.above[own], inf)
    y[composite.row_of[own]] = np.clip(y[composite.row_of[own]], least, most)
    return y


def tangent_bound(composite: Composite, measured: Measurement) -> float:
    """From the cut of f at the point."""
    point, y, prox = measured.candidate.point, measured.candidate.y, composite.prox
    cones = prox.second_order
    other_groups = len(prox.groups) > len(prox.balls) + bool(cones)
    if composite.constraints or composite.oracles or other_groups or not point.finite:
        return -inf
    y = composite.nonlinear.convex_part(y)
    y = _within_slopes(composite, point, y)
    slope = composite.lagrangian_gradient(point, y)
    lowest, sizes = _lowest(prox, slope), measured.details.slopes if measured.details else 0.0
    lowest = np.where(np.isinf(lowest) & (np.abs(slope) <= ROUNDING * sizes), point.x, lowest)
    if cones:  # a slope inside the cone is least at its tip
        small, large, _ = cones.axes(slope[cones.columns])
        inside = cones.spread(small >= -ROUNDING * large)
        lowest[cones.columns] = np.where(inside, cones.centre, inf)
    if not np.isfinite(lowest).all():
        return -inf
    terms = np.concatenate([slope * (lowest - point.x), y * composite.residual(point.x)])
    single = composite.f.opaque and np.float32(point.opaque_value) == point.opaque_value
    rounding = SINGLE_ROUNDING if single else DOUBLE_ROUNDING
    rounding *= point.magnitude + np.abs(terms).sum()
    return point.value + prox.value(lowest) + terms.sum() - rounding


def stationarity(
    model: Composite, found: Proposal, scales: Equilibration
) -> tuple[Point, Array, Array, Array]:
    """At a subproblem's solution: f, the Lagrangian's gradient, and a nearby subgradient."""
    point = model.f.evaluate(found.x)
    pull = model.lagrangian_gradient(point, found.y, found.cone_multipliers)
    steps = INTERIOR_STRETCH * scales.columns**2 / scales.objective
    return point, pull, *model.prox.nearby_subgradient(found.x, pull, steps)


def lagrangian(model: Composite, point: Point, y: Array, z: Array) -> float:
    """Without the prox, and less the error that the cuts may have."""
    total = point.value + y @ model.residual(point.x)
    for block, rows in model.constraints:
        total += block.value(point.x) - z[rows] @ block.arguments[0](point.x)
    return float(total - SOLVER_ERROR * (point.magnitude + abs(total - point.value)))


def without_dust(model: Composite, found: Proposal, scales: Equilibration) -> tuple[Array, Array]:
    """The multipliers, with zero for those of the rows and cones that play no part."""
    least, z = IDLE * scales.objective, found.cone_multipliers
    large = np.abs(z) * scales.cone_rows > least
    used = concatenate([block.pooled(large[rows]) > 0 for block, rows in model.constraints])
    return found.y * (np.abs(found.y) * scales.rows > least), z * used


def model_bound(model: Composite, found: Proposal, scales: Equilibration, rounding: float) -> float:
    """From a solver's answer to the model, or to a part of it. Its errors are corrected first.

    ``rounding`` is that of the cuts' slopes.
    """
    dual = _DualPoint(model, found, scales)
    for corrections_left in range(CORRECTIONS, -1, -1):
        if dual.is_within(rounding):
            return dual.value() - FIRST_CUT_ROUNDING * scales.objective
        if not (corrections_left and dual.is_within(CORRECTABLE)):
            break
        dual.correct()
    return -inf


class _DualPoint:
    """Multipliers, a cut of f at ``point``, and one of each group at the prox of ``target``."""

    def __init__(self, model: Composite, found: Proposal, scales: Equilibration) -> None:
        self.model, self.scales, prox = model, scales, model.prox
        self.point, (self.y, self.z) = model.f.evaluate(found.x), without_dust(model, found, scales)
        self.cut = prox.grouped.copy()
        for balls in prox.balls:
            self.cut[balls.columns] = False
        self.steps = 1 / prox.evened(scales.objective / scales.columns**2 / INTERIOR_STRETCH)
        self.target = found.x - self.steps * model.lagrangian_gradient(self.point, self.y, self.z)
        self._update()

    def _update(self) -> None:
        model, prox, state = self.model, self.model.prox, (self.point, self.y, self.z)
        self.near = prox.prox(self.target, self.steps)
        tilt = (self.near - self.target) / self.steps
        # The slopes with which the minimum is finite.
        least = np.where(np.isinf(prox.upper) & ~prox.grouped, -prox.above, -inf)
        most = np.where(np.isinf(prox.lower) & ~prox.grouped, prox.below, inf)
        least[self.cut] = most[self.cut] = tilt[self.cut]
        slope, curvature = model.lagrangian_gradient(*state), model.f.typical_curvature(self.point)
        self.sizes = slope_sizes(model, *state) + curvature * self.scales.columns
        self.sizes[self.cut] += np.abs(self.target / self.steps)[self.cut]
        self.allowed = np.clip(slope, least, most)
        self.leftover, self.room = slope - self.allowed, np.minimum(slope - least, most - slope)

    def is_within(self, share: float) -> bool:
        return self.point.finite and bool((np.abs(self.leftover) <= share * self.sizes).all())

    def value(self) -> float:
        prox = self.model.prox
        lowest = np.where(self.cut, self.near, _lowest(prox, self.allowed))
        rest = prox.value(lowest) + float(self.allowed @ (lowest - self.point.x))
        return lagrangian(self.model, self.point, self.y, self.z) + rest

    def correct(self) -> None:
        """Remove the leftover slope by the least relative change.

        A cone's multipliers are only rescaled, so they stay in their cone.
        """
        model, sizes, curved = self.model, self.sizes, np.flatnonzero(self.model.f.curved)
        hessian = selector(curved, model.size).T @ to_sparse(model.f.hessian(self.point, curved))
        lengths, jacobian = (
            self.scales.columns[curved],
            model.prox.jacobian(self.target, self.steps),
        )
        turns = diagonal(1 - jacobian.diagonal)
        if jacobian.vectors is not None:
            turns -= jacobian.vectors.T @ scaled(jacobian.vectors, jacobian.weights)
        effects = [
            hessian * lengths,
            turns * (sizes * self.cut),
            to_sparse(model.A.to_matrix()).T * self.y,
        ]
        for block, rows in model.constraints:
            cones = selector(block.labels, block.labels.max(initial=-1) + 1, self.z[rows])
            effects.append(-block.matrix.T @ cones)
        tight = np.flatnonzero((self.room <= CORRECTABLE * sizes) & (sizes > 0))
        matrix = scaled(sp.csr_array(sp.hstack(effects))[tight], 1 / sizes[tight])
        normal = splu(sp.csc_array(matrix @ matrix.T + RIDGE * identity(len(tight))))
        moves = normal.solve(-self.leftover[tight] / sizes[tight]) @ matrix
        dx, ds, dy, *dz = np.split(moves, np.cumsum([each.shape[1] for each in effects])[:-1])

        x, pairs = self.point.x.copy(), zip(dz, model.constraints, strict=True)
        x[curved] += dx * lengths
        self.point, self.y = model.f.evaluate(x), self.y * (1 + dy)
        self.z = self.z * np.maximum(1 + concatenate([own[b.labels] for own, (b, _) in pairs]), 0)
        self.target = self.target + self.steps * sizes * self.cut * ds
        self._update()
