"""Check a guess at a ray along which the objective falls for ever."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..functions.composite import Composite, Units
from ..linalg.arrays import Array, largest

RAY_RADIUS = 1e8  # the fall must outweigh any violation of the ray's conditions by this much
LEAST_FALL = 1e-7  # in natural units


def is_ray(composite: Composite, units: Units, direction: Array) -> bool:
    f, prox, zero = composite.f, composite.prox, np.zeros(len(direction))
    if composite.curves or composite.cones or not composite.explicit or prox.balls or prox.spectral:
        return False
    limits = (np.where(np.isfinite(limit), 0.0, limit) for limit in (prox.lower, prox.upper))
    groups = tuple(replace(group, centre=0 * group.centre) for group in prox.groups)
    far = replace(prox.with_bounds(*limits), kink=zero, groups=groups)
    ray = far.project(direction / largest(direction / units.columns))
    fall = (f.slope @ ray + far.value(ray)) / units.objective
    violation = largest((composite.A @ ray) / units.rows)
    for term in f.closed_forms:
        sizes = np.sqrt(term.argument.linear.row_squares(units.columns**2))
        image = cp.Constant(term.argument.linear @ ray)
        slope, conditions = term.recession(
            image, 1 / units.objective, np.where(sizes > 0, sizes, 1)
        )
        fall += slope.value if isinstance(slope, cp.Expression) else slope
        violation = max([violation, *(largest(np.asarray(c.violation())) for c in conditions)])
    return bool(fall < -max(RAY_RADIUS * violation, LEAST_FALL))
