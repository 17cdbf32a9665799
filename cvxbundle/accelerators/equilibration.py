"""Equilibrate a problem, so that nothing else depends on the user's choice of units.

The logarithms of the scales are fitted by least squares, so that all scaled data is near one in
size (Curtis and Reid, 1972). Rescaling a row, a variable or the objective shifts that fit
exactly, which iterative norm balancing does not achieve. Negligible entries, such as high powers
of a small number, have logarithms that would outweigh all others, so they count for less.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..functions.terms import LossTerm
from ..linalg.arrays import (
    Array,
    Sparse,
    concatenate,
    csr,
    dense,
    entry_rows,
    entrywise,
    from_triplets,
    largest,
    scaled,
    selector,
    to_sparse,
)
from ..linalg.equilibration import LOOSE_LIMIT, Equilibration
from ..linalg.flat import covered
from ..linalg.graphs import components
from ..linalg.linear import LinearMap
from .implied_bounds import reach
from .recursions import without_cancellation, without_drift

BOUND_WEIGHT = 1e-3  # bounds are often loose, so they decide only when nothing else does
OUTLIER = 5.0  # a misfit of this many e-folds halves the weight of a datum
NEGLIGIBLE = 1e-3  # of the largest entries of its row and its column: below, an entry counts less
LEAST_WEIGHT = 1e-7
FEW_NONLINEAR_ROWS = 20
SAMPLED_ROWS, PROPAGATIONS = 1000, 5
FEW_ANCHORS = 100  # rows with a constant, all of which a sample might miss
DUST = 1e-11  # real data is full of right-hand sides that are zero but for rounding
DIRECT_BELOW = 300  # unknowns
SETTLED = 0.2  # e-folds: after a pass that changes no scale by more, another is of no use
FIELD_TYPES = np.int32, np.float32, np.int32, np.float32, np.float32  # the fit's memory is most
RIDGE = 1e-9  # it leaves an unknown that no datum fixes at one
# The residual of the normal equations; past so many unknowns, it nears that for each of them.
MISFIT, MANY_UNKNOWNS = 1e-2, 10_000
PROHIBITIVE, COST_GAP = 1e5, 1e4  # the least such cost, and how many times the others it is
# Of its fitted scale, that an implied bound leaves an entry. Below it, its slope would be noise.
LEAST_SHARE = 1e-6
DRIFT = 30  # the factor by which the data may grow or shrink before their scales are fitted anew


class _Equations:
    """Equations ``log|datum| + a * unknown[i] + b * unknown[j] = 0``."""

    def __init__(self, left_out: Array) -> None:
        self._fields: list[list[Array]] = [[] for _ in range(1 + len(FIELD_TYPES))]
        self._kept = ~left_out

    def add(
        self,
        data: Array,
        first: tuple[Array | int, Array | float],
        second: tuple[Array | int, Array | float] = (0, 0.0),
        weight: Array | float = 1.0,
    ) -> None:
        usable = np.isfinite(data) & (data != 0) & self._kept[first[0]]
        usable &= self._kept[second[0]] | (second[1] == 0)
        fields, count = (*first, *second, weight), np.count_nonzero(usable)
        rest = (
            f[usable].astype(kind) if isinstance(f, np.ndarray) else np.full(count, f, kind)
            for f, kind in zip(fields, FIELD_TYPES, strict=True)
        )
        for parts, part in zip(self._fields, [np.log(np.abs(data[usable])), *rest], strict=True):
            parts.append(part)

    def solve(self) -> Array:
        """Unknowns that are left out come back as NaN, as do those that this cuts off."""
        size, result = int(self._kept.sum()), np.full(len(self._kept), np.nan)
        logs, first, a, second, b, prior = (np.concatenate(self._fields.pop(0)) for _ in range(6))
        if size < len(self._kept):
            places = np.maximum(np.cumsum(self._kept) - 1, 0)
            first, second = places[first], places[second]
        solution, weights, both = np.zeros(size), prior, b != 0
        for _ in range(4):
            ends = (first, a), (second, b)
            diagonal = np.add(*(np.bincount(at, weights * slope**2, size) for at, slope in ends))
            side = -np.add(*(np.bincount(at, logs * slope * weights, size) for at, slope in ends))
            joined = from_triplets(
                first[both], second[both], (weights * a * b)[both].astype(float), (size, size)
            )
            last, solution = solution, _solve_normal(diagonal + RIDGE, joined, side, solution)
            if weights is not prior and largest(solution - last) < SETTLED:
                break
            misfit = entrywise(partial(_misfit, solution), logs, first, a, second, b)
            # A small datum that has a small weight already needs no other pass.
            if not ((misfit > 1.5) | ((misfit < -1.5) & (prior == 1))).any():
                break
            weights = entrywise(lambda p, m: p / (1 + m**2) / (1 + m**2 * (m < 0)), prior, misfit)
        if size < len(self._kept):
            labels = components(first[both], second[both], size)
            counts, anchors = np.bincount(labels), np.bincount(labels[first[~both]], minlength=size)
            solution[(anchors[labels] == 0) & (counts[labels] < counts.max())] = np.nan
        result[self._kept] = np.exp(np.clip(solution, -150, 150))
        return result


def _misfit(x: Array, logs: Array, first: Array, a: Array, second: Array, b: Array) -> Array:
    return (logs + a * x[first] + b * x[second]) / OUTLIER


def _solve_normal(diagonal: Array, joined: Sparse, side: Array, guess: Array) -> Array:
    """The matrix is that diagonal, plus ``joined`` and its transpose."""
    size, other = len(side), joined.T
    if size < DIRECT_BELOW:
        half = joined.toarray()
        return np.linalg.solve(half + half.T + np.diag(diagonal), side)
    matrix = LinearOperator(
        (size, size), lambda x: joined @ x + x * diagonal + other @ x, dtype=float
    )
    jacobi = LinearOperator((size, size), lambda x: x / diagonal, dtype=float)
    tolerance = MISFIT * np.clip((size / MANY_UNKNOWNS) ** 1.5, 1, size**0.5)
    return cg(matrix, side, guess, rtol=0, atol=tolerance, maxiter=300, M=jacobi)[0]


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
        peaks.append(NEGLIGIBLE * peak + 1e-300)

    def weights(size: Array, row: Array, column: Array) -> Array:
        return np.clip(size / np.minimum(peaks[0][row], peaks[1][column]), LEAST_WEIGHT, 1)

    return entrywise(weights, sizes, rows, columns)


def _add_tableau(
    fit: _Equations,
    matrices: list[tuple[Sparse, Array, Array]],
    slopes: Array,
    hessians: tuple[Sparse, Array],
    columns: Array,
    objective: int,
) -> None:
    """The matrices, with their offsets as one more column and the slopes as one more row.

    ``hessians`` has diagonals as rows, and their unknowns. The root of each is a row too.
    """
    size = len(columns)
    tableau = [(m.data, unknowns[entry_rows(m)], columns[m.indices]) for m, _, unknowns in matrices]
    tableau += [(offset, unknowns, np.full(len(offset), size)) for _, offset, unknowns in matrices]
    tableau.append((np.nan_to_num(slopes, posinf=0), np.full(size, objective), columns))
    diagonals, owners = hessians
    curved = (diagonals.data > 0) & (diagonals.data < np.inf)
    places = objective + 1 + entry_rows(diagonals)[curved], columns[diagonals.indices[curved]]
    tableau.append((np.sqrt(diagonals.data[curved]), *places))
    entries, in_row, in_column = map(np.concatenate, zip(*tableau, strict=True))
    del tableau
    offsets = in_column == size
    weights = _significance(entries, in_row, in_column, (offsets, in_row == objective))
    weights[offsets & (np.abs(entries) < DUST)] = LEAST_WEIGHT
    roots = in_row > objective
    in_row[roots] = owners[in_row[roots] - objective - 1]
    fit.add(entries, (in_row, roots / np.float32(2) - 1), (in_column, ~offsets), weights)


def _curvatures(composite: Composite, x: Array) -> Sparse:
    """About the diagonal of the Hessian of each nonlinear row, in the shape of A.

    A term that enters many rows counts only if it is sparse, and has no slope at its centre.
    """
    found = LinearMap.zero(*composite.A.shape).sparse
    for term, matrix in composite.nonlinear.parts:
        rows, linear = np.flatnonzero(np.diff(matrix.indptr)), term.argument.linear
        definite = isinstance(term, LossTerm) and term.loss.definite and not linear.products
        if not ((few := len(rows) <= FEW_NONLINEAR_ROWS) or definite):
            continue
        curvature = term.typical_curvature(term.argument(x))
        if few:
            weights = np.abs(dense(matrix[rows])).repeat(len(curvature) // len(term.weights), 1)
            own = np.array([linear.column_squares(each * curvature) for each in weights])
            found += selector(rows, matrix.shape[0]).T @ to_sparse(own.reshape(-1, len(x)))
        else:
            found += scaled(abs(matrix), columns=curvature) @ linear.sparse.power(2)
    return found


def _with_last_row(matrix: Sparse, row: Array) -> Sparse:
    data, columns = np.append(matrix.data, row), np.append(matrix.indices, np.arange(len(row)))
    return csr(data, columns, np.append(matrix.indptr, len(data)), (len(matrix.indptr), len(row)))


def _rows_of_missed_peaks(sketch: Sparse, left_out: Array) -> Array:
    """Those that hold a column's largest entry, where the other rows have only negligible ones."""
    rows, columns, peaks = entry_rows(sketch), sketch.indices, np.zeros((2, sketch.shape[1]))
    np.maximum.at(peaks, (left_out[rows].astype(int), columns), sketch.data)
    missed = (peaks[0] > 0) & (peaks[0] < NEGLIGIBLE * peaks[1])
    return rows[missed[columns] & (sketch.data == peaks[1][columns])]


def _left_out(composite: Composite, sketch: Sparse) -> tuple[Array, Array]:
    """Of very many data rows a sample will do. Mask the others, and the columns only they have."""
    A, (height, width) = composite.A, composite.A.shape
    data = np.zeros(height, bool)
    data[composite.slack_rows] = True
    for product in A.products:
        data |= np.diff(product.left.indptr) > 0
    rows = data & (np.random.default_rng(0).random(height) * data.sum() > SAMPLED_ROWS)
    # A matrix has one scale, on which all its slopes bear, so a sample of rows would be outweighed.
    # Nor does it pay if they hold few entries, and they may be what ties a chain to the objective.
    minor = 2 * np.diff(sketch.indptr)[data].sum() < sketch.nnz
    if data.sum() < 2 * SAMPLED_ROWS or minor or A.is_recursion or composite.prox.implicit:
        return np.zeros(height, bool), np.zeros(width, bool)
    rows[_rows_of_missed_peaks(sketch, rows)] = False
    if composite.rows_with_constants.sum() < FEW_ANCHORS:  # as in a ratio made homogeneous
        rows &= ~composite.rows_with_constants
    kept = (~rows & (np.diff(sketch.indptr) < SAMPLED_ROWS)) @ sketch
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
            peaks = np.full(len(logs), -np.inf)
            np.maximum.at(peaks, own, sign * votes)
            heard = sign * votes > peaks[own] + np.log(NEGLIGIBLE)
            own, votes = own[heard], votes[heard]
            counts = np.bincount(own, minlength=len(logs))
            logs[counts > 0] = np.bincount(own, votes, len(logs))[counts > 0] / counts[counts > 0]
        if not np.isnan(logs).any():
            break
    # Far along a chain, an unknown is most like those that are numbered next to it.
    missing = np.isnan(logs)
    logs[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), logs[~missing])
    sizes[:] = np.exp(logs)


def _raise_missed_rows(sizes: Array, composite: Composite) -> None:
    """A sketch may hold only negligible entries of a dense row. Its slacks rise with such a row."""
    A, width = composite.A, composite.size
    dense_part = LinearMap(LinearMap.zero(*A.shape).sparse, A.products)
    rows = sizes[width:][: A.shape[0]]
    factors = np.maximum(NEGLIGIBLE * np.sqrt(dense_part.row_squares(sizes[:width] ** 2)) / rows, 1)
    rows *= factors
    own = ((A.column_counts == 1) & ~composite.prox.grouped)[A.sparse.indices]
    sizes[A.sparse.indices[own]] *= factors[entry_rows(A.sparse)[own]]


def _raise_missed_cones(sizes: Array, composite: Composite) -> None:
    """A cone may have its scale from a row that is all rounding, as sin(pi k) is."""
    if cones := composite.prox.second_order:
        rows = composite.size + composite.row_of[cones.columns]
        peaks = cones.spread(np.maximum.reduceat(sizes[rows], cones.starts))
        missed = sizes[cones.columns] < NEGLIGIBLE * peaks
        sizes[cones.columns[missed]] = sizes[rows[missed]] = peaks[missed]


def _raise_steep_kinks(sizes: Array, composite: Composite) -> None:
    """The fit may follow the slope of a penalty on a slack, and not the one row that reads it."""
    A, steep = composite.A, composite.prox.has_kink & (composite.readers == 1)
    own = steep[A.sparse.indices] & (np.abs(A.sparse.data) > DUST)
    columns = A.sparse.indices[own]
    fitting = sizes[composite.size + entry_rows(A.sparse)[own]] / np.abs(A.sparse.data[own])
    missed = sizes[columns] < NEGLIGIBLE * fitting
    sizes[columns[missed]] = fitting[missed]


def _constants(composite: Composite) -> Array:
    """b, and the loose limits too, unless a constant in b keeps x from growing."""
    b, rows, prox = composite.b, composite.slack_rows, composite.prox
    lower, upper, capping = (
        prox.lower[composite.slacks],
        prox.upper[composite.slacks],
        abs(b) > DUST,
    )
    capping[rows] &= (lower <= -b[rows]) & (-b[rows] <= upper)
    if capping.any():
        return b
    limits = np.where(upper < np.inf, upper, -lower)
    loose = (limits >= LOOSE_LIMIT) & (limits < np.inf)
    return b + np.bincount(rows[loose], limits[loose], len(b))


def _prohibitive_costs(composite: Composite, sketch: Sparse) -> Array:
    """Mask of those that likely hold an entry at its bound, as 1e9 does for a forbidden route.

    For each unit in their columns, they lie beyond a wide gap from all other costs.
    """
    slope, prox = composite.f.slope, composite.prox
    costs = np.abs(slope)
    large = (costs >= PROHIBITIVE) & np.isfinite(np.where(slope > 0, prox.lower, prox.upper))
    large &= composite.A.column_counts > 1  # the penalty on a slack may well be paid
    if not (large.any() and (others := ~large & (costs > 1 / PROHIBITIVE)).any()):
        return np.zeros(len(costs), bool)
    prices = costs / np.bincount(sketch.indices, sketch.data, len(costs))
    usual = prices[others & (prices < np.inf)].max(initial=0) or np.inf
    return large & (prices > COST_GAP * usual)


def equilibrate(
    composite: Composite, point: Point, curvature: Array, *, settled: bool = False
) -> Equilibration:
    """Scales from the constraints' data and from the slope and curvature of f at a point.

    A ``settled`` point comes from earlier iterations, so its size counts as well.
    """
    hessians, largest_x = _curvatures(composite, point.x), reach(composite)
    composite = composite.tangent(point.x)
    prox, size, height = composite.prox, composite.size, len(composite.b)
    columns = np.arange(size)
    for groups in prox.groups:
        columns[groups.columns] = groups.spread(groups.columns[groups.starts])
    rows = size + np.arange(height)
    labels = [place.start + block.labels for block, place in composite.constraints]
    cone_rows = size + height + concatenate(labels, int)
    objective = size + height + len(cone_rows)

    own_rows = slice(height - len(composite.slacks))
    sketch = without_cancellation(composite.A.sketch(), composite.A.sparse, own_rows.stop)
    sketch = without_drift(sketch, composite.A, own_rows.stop)
    if hessians.nnz:  # where such a row is flat, its slope is only rounding
        sketch = sketch + scaled(hessians, columns=np.abs(point.x))
    sketch = sp.csr_array(sketch)
    if prox.groups:  # a group has one scale, which its first entry holds
        sketch = sp.csr_array((sketch.data, columns[sketch.indices], sketch.indptr), sketch.shape)
    late_rows, late_columns = _left_out(composite, sketch)
    fit = _Equations(np.concatenate([late_columns, late_rows, np.zeros(len(cone_rows) + 1, bool)]))
    matrices = [(sketch, _constants(composite), rows)]
    slopes = np.abs(point.gradient) + curvature * np.abs(point.x) + prox.slopes()
    slopes[_prohibitive_costs(composite, sketch)] = 0
    for block, place in composite.constraints:
        matrices.append((block.matrix, block.offset, cone_rows[place]))
        slopes, curvature = slopes + np.abs(block.cost), curvature + block.hessian.diagonal()
    curved = _with_last_row(hessians, curvature), np.append(rows, objective)
    _add_tableau(fit, matrices, slopes, curved, columns, objective)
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
    if composite.A.products and composite.A.explicit:
        _raise_missed_rows(sizes, composite)
    _raise_missed_cones(sizes, composite)
    _raise_steep_kinks(sizes, composite)
    # The fit follows the typical right-hand side, but the large ones decide how large x is.
    ratios = (composite.b[own_rows] / sizes[rows[own_rows]], point.x / sizes[columns])
    growth = max(
        [1.0, *(float(np.quantile(abs(r[r != 0]), 0.9)) for r in ratios[: 1 + settled] if r.any())]
    )
    sizes *= growth
    fitted = Equilibration(sizes[columns], sizes[rows], sizes[cone_rows], float(sizes[objective]))
    return _within_bounds(fitted, composite, largest_x)


def _within_bounds(scales: Equilibration, composite: Composite, largest_x: Array) -> Equilibration:
    """A row whose entries all shrink does so too, as one with a tiny right-hand side may."""
    prox, fitted = composite.prox, scales.columns
    if prox.second_order:  # a constant entry keeps the scale of its cone
        largest_x[prox.second_order.columns] = 0
    implied = largest_x < np.maximum(np.abs(prox.lower), np.abs(prox.upper))
    columns = np.clip(
        np.where(largest_x > 0, largest_x, np.inf), LEAST_SHARE * fitted * implied, fitted
    )
    if not (columns < fitted).any():
        return scales
    norms = np.sqrt(composite.A.sparse.power(2) @ columns**2)
    sparse = (norms > 0) & ~covered(composite.A, object)[0]
    rows = np.where(sparse, np.minimum(scales.rows, norms), scales.rows)
    return Equilibration(columns, rows, scales.cone_rows, scales.objective)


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
