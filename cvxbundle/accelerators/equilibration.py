"""Equilibrate a problem, so that nothing else depends on the user's choice of units.

The logarithms of the scales are fitted by least squares, so that all scaled data is near one in
size (Curtis and Reid, 1972). Rescaling a row, a variable or the objective shifts that fit
exactly, which iterative norm balancing does not achieve. Negligible entries, such as high powers
of a small number, have logarithms that would outweigh all others, so they count for less.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array, Sparse, concatenate, dense, entry_rows, selector
from ..linalg.equilibration import Equilibration

BOUND_WEIGHT = 1e-3  # bounds are often loose, so they decide only when nothing else does
OUTLIER = 5.0  # a misfit of this many e-folds halves the weight of a datum
NEGLIGIBLE = 1e-3  # of the largest entries of its row and its column: below, an entry counts less
LEAST_WEIGHT = 1e-7
FEW_NONLINEAR_ROWS = 20
SAMPLED_ROWS, PROPAGATIONS = 1000, 5
DUST = 1e-11  # real data is full of right-hand sides that are zero but for rounding
DIRECT_BELOW = 300  # unknowns
DRIFT = 30  # the factor by which the data may grow or shrink before their scales are fitted anew


class _Equations:
    """Equations ``log|datum| + a * unknown[i] + b * unknown[j] = 0``."""

    def __init__(self, left_out: Array) -> None:
        self._parts: list[list[Array]] = []
        self._kept = ~left_out

    def add(
        self,
        data: Array,
        first: tuple[Array | int, float],
        second: tuple[Array | int, Array | float] = (0, 0.0),
        weight: Array | float = 1.0,
    ) -> None:
        usable = np.isfinite(data) & (data != 0) & self._kept[first[0]]
        usable &= self._kept[second[0]] | (second[1] == 0)
        fields = (np.abs(data), *first, *second, weight)
        count = np.count_nonzero(usable)
        self._parts.append(
            [f[usable] if isinstance(f, np.ndarray) else np.full(count, f) for f in fields]
        )

    def _take_equations(self, size: int) -> tuple[sp.csr_array, Array, Array]:
        """The matrix, the logarithms and the weights. The parts are large, so they are let go."""
        data, first, a, second, b, prior = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        places = np.maximum(np.cumsum(self._kept) - 1, 0)[np.column_stack([first, second]).ravel()]
        arrays = (np.column_stack([a, b]).ravel(), places)
        starts = 2 * np.arange(len(data) + 1)
        return sp.csr_array((*arrays, starts), shape=(len(data), size)), np.log(data), prior

    def solve(self) -> Array:
        """Unknowns that are left out come back as NaN."""
        size, result = int(self._kept.sum()), np.full(len(self._kept), np.nan)
        design, logs, prior = self._take_equations(size)
        solution, weights = np.zeros(size), prior
        for _ in range(4):
            weighted = design.T.tocsr()  # anew each time, so that one copy serves
            weighted.data *= weights[weighted.indices]
            solution = _solve_normal(weighted @ design, -(weighted @ logs), solution)
            misfit = (logs + design @ solution) / OUTLIER
            # A small datum that has a small weight already needs no other pass.
            if not ((misfit > 1.5) | ((misfit < -1.5) & (prior == 1))).any():
                break
            weights = prior / (1 + misfit**2) ** np.where(misfit < 0, 2, 1)
        result[self._kept] = np.exp(np.clip(solution, -150, 150))
        return result


def _solve_normal(matrix: sp.csr_array, side: Array, guess: Array) -> Array:
    # The ridge leaves an unknown that no datum fixes at one.
    if len(side) < DIRECT_BELOW:
        return np.linalg.solve(matrix.toarray() + 1e-9 * np.eye(len(side)), side)
    matrix = matrix + 1e-9 * sp.eye_array(len(side))
    jacobi = sp.diags_array(1 / matrix.diagonal())
    return cg(matrix, side, guess, rtol=0, atol=1e-2, maxiter=300, M=jacobi)[0]


def _significance(
    entries: Array, rows: Array, columns: Array, borders: tuple[Array, Array]
) -> Array:
    """A weight that is small only if the entry is, in both its row and its column.

    Rescaling one row or one column therefore takes none away. ``borders`` mask the entries of the
    last column and of the last row, which have other units than the rows and columns they cross.
    """
    sizes, peaks = np.abs(entries), []
    for labels, crossing in zip((rows, columns), borders, strict=True):
        peak = np.zeros(labels.max(initial=0) + 1)
        np.maximum.at(peak, labels, sizes * ~crossing)
        peaks.append(peak[labels])
    return np.clip(sizes / (NEGLIGIBLE * np.minimum(*peaks) + 1e-300), LEAST_WEIGHT, 1)


def _curvatures(composite: Composite, x: Array) -> dict[int, Array]:
    """About the diagonal of the Hessian of each nonlinear row, where a term enters few."""
    found: dict[int, Array] = {}
    for term, matrix in composite.nonlinear.parts:
        rows = np.flatnonzero(np.diff(matrix.indptr))
        for row in rows.tolist() if len(rows) <= FEW_NONLINEAR_ROWS else ():
            weights = np.abs(dense(matrix[[row]])[0]).repeat(
                term.argument.size // len(term.weights)
            )
            weights *= term.typical_curvature(term.argument(x))
            found[row] = found.get(row, 0) + term.argument.linear.column_squares(weights)
    return found


def _left_out(composite: Composite, sketch: Sparse) -> tuple[Array, Array]:
    """Of very many data rows a sample will do. Mask the others, and the columns only they have."""
    A, (height, width) = composite.A, composite.A.shape
    data = np.zeros(height, bool)
    data[composite.slack_rows] = True
    for product in A.products:
        data |= np.diff(product.left.indptr) > 0
    rows = data & (np.random.default_rng(0).random(height) * data.sum() > SAMPLED_ROWS)
    if data.sum() < 2 * SAMPLED_ROWS:
        return np.zeros(height, bool), np.zeros(width, bool)
    kept = (data & ~rows & (np.diff(sketch.indptr) < SAMPLED_ROWS)) @ sketch
    columns = (rows @ sketch > 0) & (kept == 0) & ~composite.f.curved
    for groups in composite.prox.groups:
        columns[groups.columns[groups.starts]] &= groups.lengths < SAMPLED_ROWS
    return rows, columns


def _propagate(sizes: Array, sketch: Sparse, rows: Array, columns: Array) -> None:
    """Give each unknown that was left out the scale that suits its known neighbours."""
    width, logs, used = len(columns), np.log(sizes), sketch.data > 0
    data, ends = np.log(sketch.data[used]), (width + entry_rows(sketch)[used], sketch.indices[used])
    for _ in range(PROPAGATIONS):
        for own, other, sign in ((*ends, 1), (*ends[::-1], -1)):
            useful = np.isnan(logs)[own] & ~np.isnan(logs)[other]
            own, votes = own[useful], logs[other[useful]] + sign * data[useful]
            counts = np.bincount(own, minlength=len(logs))
            logs[counts > 0] = np.bincount(own, votes, len(logs))[counts > 0] / counts[counts > 0]
        if not np.isnan(logs).any():
            break
    sizes[:] = np.exp(np.nan_to_num(logs))


def equilibrate(
    composite: Composite, point: Point, curvature: Array, *, settled: bool = False
) -> Equilibration:
    """Scales from the constraints' data and from the slope and curvature of f at a point.

    A ``settled`` point comes from earlier iterations, so its size counts as well.
    """
    hessians = _curvatures(composite, point.x)
    composite = composite.tangent(point.x)
    prox, size, height = composite.prox, composite.size, len(composite.b)
    columns = np.arange(size)
    for groups in prox.groups:
        columns[groups.columns] = groups.spread(groups.columns[groups.starts])
    rows = size + np.arange(height)
    labels = [place.start + block.labels for block, place in composite.constraints]
    cone_rows = size + height + concatenate(labels, int)
    objective = size + height + len(cone_rows)

    sketch = composite.A.sketch()
    for row, hessian in hessians.items():  # where such a row is flat, its slope is only rounding
        slopes = sp.csr_array((hessian * np.abs(point.x))[None])
        sketch = sketch + selector(np.array([row]), height).T @ slopes
    sketch = sp.csr_array(sketch)
    late_rows, late_columns = _left_out(composite, sketch)
    fit = _Equations(np.concatenate([late_columns, late_rows, np.zeros(len(cone_rows) + 1, bool)]))
    matrices = [(sketch, composite.b, rows)]
    slopes = np.abs(point.gradient) + curvature * np.abs(point.x) + prox.slopes()
    for block, place in composite.constraints:
        matrices.append((block.matrix, block.offset, cone_rows[place]))
        slopes, curvature = slopes + np.abs(block.cost), curvature + block.hessian.diagonal()
    # The tableau: the matrices, with the offsets as one more column and the slopes as one more row.
    tableau = [(m.data, unknowns[entry_rows(m)], columns[m.indices]) for m, _, unknowns in matrices]
    tableau += [(offset, unknowns, np.full(len(offset), size)) for _, offset, unknowns in matrices]
    tableau.append((np.nan_to_num(slopes, posinf=0), np.full(size, objective), columns))
    entries, in_row, in_column = map(np.concatenate, zip(*tableau, strict=True))
    offsets = in_column == size
    weights = _significance(entries, in_row, in_column, (offsets, in_row == objective))
    weights[offsets & (np.abs(entries) < DUST)] = LEAST_WEIGHT
    fit.add(entries, (in_row, -1), (in_column, 1.0 * ~offsets), weights)
    for row, hessian in hessians.items():
        fit.add(np.sqrt(hessian), (columns, 1), (rows[row], -0.5))
    fit.add(np.sqrt(curvature), (columns, 1), (objective, -0.5))
    for limits in (prox.lower, prox.upper, prox.kink):
        fit.add(
            limits,
            (columns, -1),
            weight=np.where(np.abs(limits) < DUST, LEAST_WEIGHT, BOUND_WEIGHT),
        )
    for groups in prox.groups:
        fit.add(groups.centre, (columns[groups.columns], -1), weight=BOUND_WEIGHT)
    for balls in prox.balls:
        fit.add(balls.sizes, (columns[balls.columns[balls.starts]], -1), weight=BOUND_WEIGHT)

    sizes = fit.solve()
    if late_rows.any():
        _propagate(sizes, sketch, late_rows, late_columns)
        sizes[:size] = sizes[columns]
    # The fit follows the typical right-hand side, but the large ones decide how large x is.
    own_rows = slice(height - len(composite.slacks))
    ratios = (composite.b[own_rows] / sizes[rows[own_rows]], point.x / sizes[columns])
    growth = max(
        [1.0, *(float(np.quantile(abs(r[r != 0]), 0.9)) for r in ratios[: 1 + settled] if r.any())]
    )
    reach = np.maximum(np.abs(prox.lower), np.abs(prox.upper))
    column_scales = np.minimum(growth * sizes[columns], np.where(reach > 0, reach, np.inf))
    sizes *= growth
    return Equilibration(column_scales, sizes[rows], sizes[cone_rows], float(sizes[objective]))


class Fit(NamedTuple):
    """Scales, with the sizes that the data had in them."""

    scales: Equilibration
    sizes: Array


def _sizes(composite: Composite, point: Point, curvature: Array, scales: Equilibration) -> Array:
    """For each kind of data, its largest and its typical entry, and the same for the rows of A."""
    columns, prox, objective = scales.columns, composite.prox, scales.objective
    kinds = (
        np.sqrt(composite.A.row_squares(columns**2)) / scales.rows,
        composite.b / scales.rows,
        (np.abs(point.gradient) + prox.slopes()) * columns / objective,
        curvature * columns**2 / objective,
        np.concatenate([prox.lower / columns, prox.upper / columns, prox.kink / columns]),
        concatenate([balls.sizes / columns[balls.columns[balls.starts]] for balls in prox.balls]),
    )
    sizes = np.zeros((len(kinds), 2))
    for row, data in zip(sizes, map(np.abs, kinds), strict=True):
        if len(data := np.sort(data[(data > 0) & (data < np.inf)])):
            row[:] = data[-1], data[len(data) // 2]
    return sizes


def refitted(old: Fit | None, composite: Composite, point: Point, curvature: Array) -> Fit:
    """The old fit, for as long as the data are of the size that it was made for."""
    if (
        old
        and (len(old.scales.rows), len(old.scales.columns)) == composite.A.shape
        and len(old.scales.cone_rows) == composite.cone_rows
    ):
        sizes = _sizes(composite, point, curvature, old.scales)
        if ((sizes <= DRIFT * old.sizes) & (old.sizes <= DRIFT * sizes)).all():
            return old
    scales = equilibrate(composite, point, curvature)
    return Fit(scales, _sizes(composite, point, curvature, scales))
