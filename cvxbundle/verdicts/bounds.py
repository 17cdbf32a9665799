"""Lower bounds on the optimal value, from cuts."""

from dataclasses import replace
from math import inf

import numpy as np

from ..functions.composite import Composite
from ..functions.oracle import DOUBLE_ROUNDING, SINGLE_ROUNDING
from ..linalg.arrays import Array, largest
from ..methods.proximal import CutForm, ProximalSteps
from ..subproblems.backend import SubproblemFailure
from .residuals import INTERIOR_STRETCH, Measurement

SOLVER_ERROR = 1e-8  # of the terms of the value: what the cuts from an inner solver may be off by
REACH = 2.0  # times the size of x: how far from the centre the cuts are searched
BEYOND = 10  # times that reach, over which a slope that rounding has left is charged
INSIDE = 0.5  # of that reach; a minimum this close to the edge may lie beyond it


def tangent_bound(composite: Composite, measured: Measurement) -> float:
    """The minimum over h of the Lagrangian with f replaced by its cut at the point."""
    point, y, prox = measured.candidate.point, measured.candidate.y, composite.prox
    if composite.cones or composite.boxes or len(prox.groups) > len(prox.balls) or not point.finite:
        return -inf
    if composite.curves:
        y = np.where(composite.curves.signs * y < 0, 0, y)
    slope = point.gradient + composite.tangent(point.x).A.adjoint(y)
    lowest = np.clip(
        np.where(slope > prox.below, -inf, np.where(slope < -prox.above, inf, prox.kink)),
        prox.lower,
        prox.upper,
    )
    for balls in prox.balls:
        lowest[balls.columns] = balls.centre + balls.farthest(-slope[balls.columns])
    if not np.isfinite(lowest).all():
        return -inf
    terms = np.concatenate([slope * (lowest - point.x), y * composite.residual(point.x)])
    rounding = (
        SINGLE_ROUNDING
        if composite.f.opaque and np.float32(point.opaque_value) == point.opaque_value
        else DOUBLE_ROUNDING
    )
    return (
        point.value
        + prox.value(lowest)
        + terms.sum()
        - rounding * (point.magnitude + np.abs(terms).sum())
    )


def lowest_cut(form: CutForm, steps: ProximalSteps, v: Array) -> tuple[float, float]:
    """Bounds on the model from below: near the centre, and everywhere.

    They rest on the subproblem's multipliers, and not on its word that it is solved.
    """
    prox, centre, units = steps.composite.prox, steps.centre.point, form.units
    if any(len(pool.blind) for pool in form.pools.pools):
        return -inf, -inf
    free = steps.read & ~prox.grouped
    size = max(largest((centre.x / units.columns)[free]), steps.travelled) or 1.0
    radii = REACH * size * units.columns
    try:
        form.solve(replace(steps.request(centre, v, None), c_p=0.0), np.where(free, radii, inf))
    except SubproblemFailure:
        return -inf, -inf
    (model, found), step = form.last, form.last[1].x
    assert model.cones
    point, y, z, cones = model.f.evaluate(step), found.y, found.cone_multipliers, model.cones
    pull = point.gradient + model.A.adjoint(y) + cones.gradient(step) - cones.matrix.T @ z
    near, subgradient = model.prox.nearby_subgradient(
        step, pull, INTERIOR_STRETCH * units.columns**2 / units.objective
    )
    lagrangian = (
        point.value
        + cones.value(step)
        + y @ model.residual(step)
        - z @ (cones.matrix @ step + cones.offset)
    )
    lowest = lagrangian + model.prox.value(near) + subgradient @ (step - near)
    lowest -= SOLVER_ERROR * (point.magnitude + abs(lowest - point.value))
    reach = np.minimum(
        np.where(free, 2 * radii, np.abs(step) + units.columns), prox.upper - prox.lower
    )
    doubts = np.abs(pull + subgradient) * reach
    if not np.isfinite(lowest):
        return -inf, -inf
    open_ended = np.isinf(prox.upper - prox.lower)
    at_edge = (
        free
        & np.isinf(np.where(step > 0, prox.upper, prox.lower))
        & (np.abs(step) > INSIDE * radii)
    )
    return lowest - doubts.sum(), -inf if at_edge.any() else lowest - doubts @ np.where(
        open_ended, BEYOND, 1
    )
