"""Lower bounds on the optimal value, from cuts."""

from dataclasses import replace
from math import inf

import numpy as np

from ..functions.composite import Composite
from ..functions.oracle import DOUBLE_ROUNDING, SINGLE_ROUNDING
from ..functions.smooth import Point
from ..linalg.arrays import Array, largest
from ..linalg.equilibration import Equilibration
from ..methods.proximal import ProximalSteps
from ..subproblems.backend import SubproblemFailure
from ..subproblems.request import Proposal
from .residuals import INTERIOR_STRETCH, Measurement

SOLVER_ERROR = 1e-8  # of the terms of the value: what the cuts from an inner solver may be off by
REACH = 2.0  # times the size of x: how far from the centre the cuts are searched
BEYOND = 10  # times that reach, over which a slope that rounding has left is charged
INSIDE = 0.5  # of that reach; a minimum this close to the edge may lie beyond it


def tangent_bound(composite: Composite, measured: Measurement) -> float:
    """The minimum over h of the Lagrangian with f replaced by its cut at the point."""
    point, y, prox = measured.candidate.point, measured.candidate.y, composite.prox
    if (
        composite.constraints
        or composite.oracles
        or len(prox.groups) > len(prox.balls)
        or not point.finite
    ):
        return -inf
    y = composite.nonlinear.convex_part(y)
    slope = composite.lagrangian_gradient(point, y)
    lowest = np.where(slope > prox.below, -inf, np.where(slope < -prox.above, inf, prox.kink))
    lowest = np.clip(lowest, prox.lower, prox.upper)
    for balls in prox.balls:
        lowest[balls.columns] = balls.centre + balls.farthest(-slope[balls.columns])
    if not np.isfinite(lowest).all():
        return -inf
    terms = np.concatenate([slope * (lowest - point.x), y * composite.residual(point.x)])
    single = composite.f.opaque and np.float32(point.opaque_value) == point.opaque_value
    rounding = (SINGLE_ROUNDING if single else DOUBLE_ROUNDING) * (
        point.magnitude + np.abs(terms).sum()
    )
    return point.value + prox.value(lowest) + terms.sum() - rounding


def stationarity(
    model: Composite, found: Proposal, scales: Equilibration
) -> tuple[Point, Array, Array, Array]:
    """At a subproblem's solution: f, the Lagrangian's gradient, and a nearby subgradient."""
    point = model.f.evaluate(found.x)
    pull = model.lagrangian_gradient(point, found.y, found.cone_multipliers)
    steps = INTERIOR_STRETCH * scales.columns**2 / scales.objective
    return point, pull, *model.prox.nearby_subgradient(found.x, pull, steps)


def lowest_cut(steps: ProximalSteps, v: Array) -> tuple[float, float]:
    """Bounds on the model from below: near the centre, and everywhere.

    They rest on the subproblem's multipliers, and not on its word that it is solved.
    """
    form, prox, centre, scales = steps.form, steps.composite.prox, steps.centre.point, steps.scales
    if len(form.model.uncut):
        return -inf, -inf
    free = form.model.read & ~prox.grouped
    size = max(largest((centre.x / scales.columns)[free]), steps.travelled) or 1.0
    radii = REACH * size * scales.columns
    try:
        form.solve(replace(steps.request(centre, v, None), c_p=0.0), np.where(free, radii, inf))
    except SubproblemFailure:
        return -inf, -inf
    model, found, step = form.last_bounded, form.last[1], form.last[1].x
    point, pull, near, subgradient = stationarity(model, found, scales)
    lowest = point.value + found.y @ model.residual(step)
    for block, rows in model.constraints:
        lowest += block.value(step) - found.cone_multipliers[rows] @ block.arguments[0](step)
    lowest += model.prox.value(near) + subgradient @ (step - near)
    lowest -= SOLVER_ERROR * (point.magnitude + abs(lowest - point.value))
    if not np.isfinite(lowest):
        return -inf, -inf
    reach = np.where(free, 2 * radii, np.abs(step) + scales.columns)
    widths = prox.upper - prox.lower
    errors = np.abs(pull + subgradient) * np.minimum(reach, widths)
    unbounded = free & np.isinf(np.where(step > 0, prox.upper, prox.lower))
    at_edge = (unbounded & (np.abs(step) > INSIDE * radii)).any()
    proven = lowest - errors @ np.where(np.isinf(widths), BEYOND, 1)
    return lowest - errors.sum(), -inf if at_edge else proven
