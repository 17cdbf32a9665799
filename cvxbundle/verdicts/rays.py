"""Check a guess at a ray along which the objective falls for ever."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

from ..functions.composite import Composite
from ..linalg.arrays import Array, largest
from ..linalg.equilibration import Equilibration

RAY_RADIUS = 1e8  # the fall must outweigh any violation of the ray's conditions by this much
LEAST_FALL = 1e-7  # in equilibrated units
STEP_NOISE = 1e-3  # of a step along a ray: the moves of the entries that are settling
RAY_DUST, ROW_SHARE = (0.0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2), 1e-4


def cleaned(composite: Composite, scales: Equilibration, step: Array) -> Iterator[Array]:
    """Guesses at the ray in a long step: itself, and itself without its small entries."""
    yield step
    sizes = np.abs(step / scales.columns)
    ray = step * (sizes > STEP_NOISE * largest(sizes))
    for _ in range(composite.depth):
        ray[composite.slacks] += (composite.A @ ray)[composite.slack_rows]
    yield ray


def is_ray(
    composite: Composite, scales: Equilibration, direction: Array, slacks: Array | None = None
) -> bool:
    """``slacks`` are points of the cone constraints' cones, near the direction's image."""
    f, prox, size = composite.f, composite.prox, largest(direction / scales.columns)
    if prox.implicit or not (composite.explicit and size):
        return False
    limits = (np.where(np.isfinite(limit), 0.0, limit) for limit in (prox.lower, prox.upper))
    groups = (
        replace(g, centre=0 * g.centre, sizes=g.sizes * (not g.is_constraint)) for g in prox.groups
    )
    far = replace(prox.with_bounds(*limits), kink=np.zeros(len(direction)), groups=tuple(groups))
    ray = far.project(direction / size)
    slacks = 0 * scales.cone_rows if slacks is None else slacks / size

    def fall(x: Array) -> float:
        slopes = (
            t.recession(cp.Constant(t.argument.linear @ x), scales)[0] for t in f.closed_forms
        )
        costs = sum((block.cost for block, _ in composite.constraints), f.slope)
        curved = sum(s.value if isinstance(s, cp.Expression) else s for s in slopes)
        return float((costs @ x + far.value(x)) / scales.objective + curved)

    violations = [composite.A @ ray / scales.rows]
    for term in f.closed_forms:
        conditions = term.recession(cp.Constant(term.argument.linear @ ray), scales)[1]
        violations += [np.asarray(condition.violation()) for condition in conditions]
    for term in composite.nonlinear.terms:  # no summand may rise
        image = cp.Constant(term.argument.linear @ ray)
        slope, conditions = term.recession(image, scales)
        if isinstance(slope, cp.Expression):  # it is of their sum, which tells nothing of each
            conditions = [image / term.argument_sizes(scales) == 0]
        violations += [np.asarray(condition.violation()) for condition in conditions]
    for block, rows in composite.constraints:
        violations.append(
            block.violations(block.matrix @ ray, slacks[rows]) / scales.cone_rows[rows]
        )
        violations.append(block.hessian @ ray * scales.columns / scales.objective)

    def broken(scaled: Array) -> tuple[Array, Array]:
        x = scaled * scales.columns
        return np.abs(composite.A @ x), np.sqrt(composite.A.row_squares(x * x))

    least = max(RAY_RADIUS * max(map(largest, violations)), LEAST_FALL)
    return bool(fall(ray) < -least) and holds_entrywise(
        ray / scales.columns, lambda scaled: fall(scaled * scales.columns), broken
    )


def holds_entrywise(
    ray: Array, fall: Callable[[Array], float], rows: Callable[[Array], tuple[Array, Array]]
) -> bool:
    """Whether, without its dust, it still falls and breaks no row by much of that row's terms.

    ``rows`` gives those violations and sizes. No choice of scales can make this pass.
    """
    for dust in RAY_DUST:
        violations, sizes = rows(kept := ray * (np.abs(ray) > dust * largest(ray)))
        if (violations <= ROW_SHARE * sizes).all() and fall(kept) < fall(ray) / 2:
            return True
    return False
