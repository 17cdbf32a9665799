"""Find the units of a problem, so that nothing else depends on the user's choice of them.

The logarithms of the units are fitted by least squares, so that all scaled data is near one in
size (Curtis and Reid, 1972). Rescaling a row, a variable or the objective shifts that fit
exactly, which iterative norm balancing does not achieve.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..functions.composite import Composite, Units
from ..functions.smooth import Point
from ..linalg.arrays import Array, entry_rows

BOUND_WEIGHT = 1e-3  # bounds are often loose, so they decide only when nothing else does
OUTLIER = 5.0  # a misfit of this many e-folds halves the weight of a datum
DUST = 1e-11  # real data is full of right-hand sides that are zero but for rounding
DIRECT_BELOW = 300  # unknowns


class _Fit:
    """Equations ``log|datum| + a * unknown[i] + b * unknown[j] = 0``."""

    def __init__(self) -> None:
        self._parts: list[list[Array]] = []

    def add(
        self,
        data: Array,
        first: tuple[Array | int, float],
        second: tuple[Array | int, float] = (0, 0.0),
        weight: Array | float = 1.0,
    ) -> None:
        usable = np.isfinite(data) & (data != 0)
        fields = (np.abs(data), *first, *second, weight)
        self._parts.append([np.broadcast_to(field, data.shape)[usable] for field in fields])

    def _take_equations(self, size: int) -> tuple[sp.csr_array, Array, Array]:
        """The matrix, the logarithms and the weights. The parts are large, so they are let go."""
        data, first, a, second, b, prior = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        arrays = (np.column_stack([a, b]).ravel(), np.column_stack([first, second]).ravel())
        starts = 2 * np.arange(len(data) + 1)
        return sp.csr_array((*arrays, starts), shape=(len(data), size)), np.log(data), prior

    def solve(self, size: int) -> Array:
        design, logs, prior = self._take_equations(size)
        solution, weights = np.zeros(size), prior
        for _ in range(4):
            weighted = design.T.tocsr()  # anew each time, so that one copy serves
            weighted.data *= weights[weighted.indices]
            solution = _solve_normal(weighted @ design, -(weighted @ logs), solution)
            misfit = (logs + design @ solution) / OUTLIER
            if not (np.abs(misfit) > 1.5).any():
                break
            weights = prior / (1 + misfit**2)
        return np.exp(np.clip(solution, -150, 150))


def _solve_normal(matrix: sp.csr_array, side: Array, guess: Array) -> Array:
    # The ridge leaves an unknown that no datum fixes at one.
    if len(side) < DIRECT_BELOW:
        return np.linalg.solve(matrix.toarray() + 1e-9 * np.eye(len(side)), side)
    matrix = matrix + 1e-9 * sp.eye_array(len(side))
    jacobi = sp.diags_array(1 / matrix.diagonal())
    return cg(matrix, side, guess, rtol=0, atol=1e-2, maxiter=300, M=jacobi)[0]


def find_units(
    composite: Composite, point: Point, curvature: Array, *, settled: bool = False
) -> Units:
    """Units from the constraints' data and from the slope and curvature of f at a point.

    A ``settled`` point comes from earlier iterations, so its size counts as well.
    """
    prox, cones = composite.prox, composite.cones
    size, height = composite.size, len(composite.b)
    columns = np.arange(size)
    for groups in prox.groups:
        columns[groups.columns] = groups.spread(groups.columns[groups.starts])
    rows = size + np.arange(height)
    cone_rows = size + height + (cones.sizes.labels() if cones else np.zeros(0, int))
    objective = size + height + len(cone_rows)

    fit = _Fit()
    blocks = [(composite.A.sketch(), composite.b, rows)]
    slopes = np.abs(point.gradient) + curvature * np.abs(point.x) + prox.slopes()
    if cones:
        blocks.append((cones.matrix, cones.offset, cone_rows))
        slopes, curvature = slopes + np.abs(cones.cost), curvature + cones.hessian.diagonal()
    for matrix, offset, unknowns in blocks:
        fit.add(matrix.data, (columns[matrix.indices], 1), (unknowns[entry_rows(matrix)], -1))
        fit.add(offset, (unknowns, -1), weight=np.where(np.abs(offset) < DUST, 1e-7, 1.0))
    fit.add(slopes, (columns, 1), (objective, -1))
    fit.add(np.sqrt(curvature), (columns, 1), (objective, -0.5))
    for limits in (prox.lower, prox.upper, prox.kink):
        fit.add(limits, (columns, -1), weight=np.where(np.abs(limits) < DUST, 1e-7, BOUND_WEIGHT))
    for groups in prox.groups:
        fit.add(groups.centre, (columns[groups.columns], -1), weight=BOUND_WEIGHT)
    for balls in prox.balls:
        fit.add(balls.sizes, (columns[balls.columns[balls.starts]], -1), weight=BOUND_WEIGHT)

    sizes = fit.solve(objective + 1)
    # The fit follows the typical right-hand side, but the large ones decide how large x is.
    own_rows = slice(height - len(composite.slacks))
    ratios = (composite.b[own_rows] / sizes[rows[own_rows]], point.x / sizes[columns])
    growth = max(
        [1.0, *(float(np.quantile(abs(r[r != 0]), 0.9)) for r in ratios[: 1 + settled] if r.any())]
    )
    reach = np.maximum(np.abs(prox.lower), np.abs(prox.upper))
    column_units = np.minimum(growth * sizes[columns], np.where(reach > 0, reach, np.inf))
    return Units(
        column_units,
        growth * sizes[rows],
        growth * sizes[cone_rows],
        growth * float(sizes[objective]),
    )
