"""A few of the blocks, each standing for its neighbours, whose prices are the start."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from ..conic.cones import ConicPoint, StandardForm
from ..conic.refinement import IDLE
from ..linalg.arrays import Array, concatenate, largest, scaled
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.standard import StandardProgram
from .grouping import Members, Pieces
from .part import form_scales
from .whole import Whole

SAMPLE_WORK = 50_000  # entries: about half a second's work


def solved(form: StandardForm, backend: Backend) -> ConicPoint | None:
    """In scales of its own. Only the status, u and z are carried back."""
    free = np.full(len(form.cost), np.inf)
    scales = form_scales(form, -free, free)
    columns, rows, objective = scales.columns, 1 / scales.cone_rows, scales.objective
    costs = form.cost * columns / objective, scaled(form.hessian, columns / objective, columns)
    even = StandardForm(scaled(form.matrix, rows, columns), form.offset * rows, form.sizes, *costs)
    try:
        found = StandardProgram().solve(even, 0 * form.cost, backend, or_certificate=True)
    except SubproblemFailure:
        return None
    used = found.status == cp.OPTIMAL or form.pooled(np.abs(found.z)) > IDLE * largest(found.z)
    return found._replace(u=found.u * columns, z=found.z * used * rows * objective)


def solved_sample(
    whole: Whole, pieces: Pieces, members: Sequence[Members], backend: Backend
) -> tuple[str | None, Array, Array]:
    """The status; and u and z of the whole form, which count only outside the blocks."""
    form, shared = whole.form, pieces.rows.labels < 0
    share = SAMPLE_WORK / (form.matrix.nnz + sum(form.matrix.shape))
    drawn_rows, weights = [np.flatnonzero(shared)], 1.0 * (pieces.columns.labels < 0)
    for each in members:
        count = int(np.clip(share * len(each.pieces), 1, len(each.pieces)))
        drawn = ((np.arange(count) + 0.5) * len(each.pieces) / count).astype(int)
        drawn_rows.append(each.rows[drawn].ravel())
        weights[each.columns[drawn]] = len(each.pieces) / count
    rows, columns = np.sort(concatenate(drawn_rows, int)), np.flatnonzero(weights)
    part, own = whole.part(rows, columns, pieces.sizes_of(rows))
    tying = np.zeros(len(own))
    tying[own] = shared[rows]
    weights = weights[columns]
    matrix = scaled(part.matrix, 1 - tying) + scaled(part.matrix, tying, weights)
    costs = part.cost * weights, scaled(part.hessian, weights)
    found = solved(StandardForm(matrix, part.offset, part.sizes, *costs), backend)
    u, z = np.zeros(len(form.cost)), np.zeros(len(form.offset))
    if found:
        u[columns], z[rows] = found.u, found.z[own]
    return found.status if found else None, u, z
