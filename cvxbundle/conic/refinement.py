"""Refine a solver's answer to a cone program by semismooth Newton steps on its KKT conditions.

An interior-point solver's linear systems grow too ill-conditioned near a curved boundary, and it
may stop a digit or two short. With s and z as the Moreau decomposition of one vector w, the
conditions are the equations ``G u + h = s`` and ``c + P u = G'z``, whose Jacobian stays bounded.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..interrupts import in_thread
from ..linalg.arrays import Array, diagonal, identity, largest, scaled, taken_rows
from .cones import ConicPoint, StandardForm
from .projection import Moreau, moreau

RUIZ_PASSES = 4
REGULARISATION = 1e-9  # in those scales; it settles solutions and multipliers that are not unique
MOST_STEPS, CONVERGED = 6, 1e-13
MOST_ENTRIES = 10**6  # in the Jacobian; an LU factor of more costs as much as the solver did
PIVOT_THRESHOLD = 1e-3  # small, so that the ordering survives
# Unknowns up to which it pivots at all. Each pivot adds fill, which past that has no useful limit.
MOST_PIVOTED = 10_000
IDLE = 1e-6  # of a certificate's largest term: a cone with less plays no part


def _balanced(point: ConicPoint) -> tuple[Array, Array, float]:
    """Scales of the rows, the variables and the cost, in which u and z are of one size."""
    form, squares = point.form, point.form.matrix.power(2)
    rows, columns = np.ones(squares.shape[0]), np.ones(squares.shape[1])
    counts = form.pooled(rows)
    for _ in range(RUIZ_PASSES):
        of_rows = form.pooled(squares @ columns**2) / counts / rows**2
        of_columns = rows**-2 @ squares * columns**2
        rows = rows * np.where(of_rows > 0, of_rows, 1) ** 0.25
        columns = columns / np.where(of_columns > 0, of_columns, 1) ** 0.25
    u, z = (np.sqrt(np.mean(each**2)) or 1.0 for each in (point.u / columns, point.z * rows))
    return rows * u, columns * u, float(u * z)


def _residual(form: StandardForm, u: Array, parts: Moreau) -> Array:
    dual = form.cost + form.hessian @ u - parts.z @ form.matrix
    return np.append(dual, form.matrix @ u + form.offset - parts.s)


def _newton_step(form: StandardForm, parts: Moreau, residual: Array) -> Array:
    """In u and w. The low-rank part of the Jacobian gets unknowns of its own, to stay sparse."""
    G, vectors, width = form.matrix, parts.vectors, len(form.cost)
    spread = scaled(vectors, parts.weights).T
    blocks = [
        [
            form.hessian + REGULARISATION * identity(width),
            scaled(G, 1 - parts.diagonal).T,
            -G.T @ spread,
        ],
        [G, diagonal(-parts.diagonal - REGULARISATION), -spread],
        [None, vectors, -identity(vectors.shape[0])],
    ]
    matrix = sp.block_array(blocks, format="csc")
    matrix.eliminate_zeros()
    threshold = PIVOT_THRESHOLD * (matrix.shape[0] <= MOST_PIVOTED)
    try:
        factor = splu(matrix, "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return 0 * residual
    return factor.solve(np.append(-residual, np.zeros(vectors.shape[0])))[: len(residual)]


def refinements(point: ConicPoint) -> Iterator[ConicPoint]:
    """The point after each step, for as long as they converge."""
    given = point.form
    entries = given.matrix.nnz + given.hessian.nnz + sum(n**4 / 4 for n in given.sizes.semidefinite)
    if given.sizes.general_power or entries > MOST_ENTRIES or not len(given.offset):
        return
    rows, columns, cost = _balanced(point)
    form = replace(
        given,
        matrix=scaled(given.matrix, 1 / rows, columns),
        offset=given.offset / rows,
        cost=given.cost * columns / cost,
        hessian=scaled(given.hessian + diagonal(point.squares), columns / cost, columns),
    )
    u, linear = point.u / columns, given.sizes.inequalities.stop
    s = np.append((given.matrix @ point.u + given.offset)[:linear], point.slacks[linear:])
    w = s / rows - point.z * rows / cost
    parts = moreau(form.sizes, w)
    residual, last = _residual(form, u, parts), np.inf
    for _ in range(MOST_STEPS):
        step = in_thread(partial(_newton_step, form, parts, residual), entries**1.5)
        u, w = u + step[: len(u)], w + step[len(u) :]
        residual = _residual(form, u, parts := moreau(form.sizes, w))
        if not (size := largest(residual)) < last:
            return
        yield point._replace(u=u * columns, z=parts.z * cost / rows, slacks=parts.s * rows)
        if (last := size) < CONVERGED:
            return


def purifications(point: ConicPoint) -> Iterator[ConicPoint]:
    """Steps towards the exact certificate or ray that lies nearest to a solver's."""
    if point.status == cp.INFEASIBLE:
        for nearer in refinements(_nearest_certificate(point)):
            yield point._replace(z=nearer.z)
    else:
        extra = len((start := _nearest_ray(point)).z) - len(point.z)
        for nearer in refinements(start):
            yield point._replace(u=nearer.u, slacks=nearer.slacks[extra:])


def _nearest_certificate(point: ConicPoint) -> ConicPoint:
    """The dual of ``min |z - z0|`` with ``G'z = 0``: ``min |r|`` with ``G u + r - z0`` in K."""
    form, (height, width) = point.form, point.form.matrix.shape
    terms = form.pooled(point.z**2) * form.pooled(form.matrix.power(2).sum(axis=1) + form.offset**2)
    idle = terms < IDLE**2 * terms.max(initial=0)
    z, slacks = point.z * ~idle, largest(point.z) * form.sizes.inner_point() * idle
    matrix, ones = sp.hstack([form.matrix, identity(height)], format="csr"), np.ones(height)
    squares, u = np.append(np.zeros(width), ones), np.append(np.zeros(width), z)
    nearest = StandardForm(matrix, slacks - z, form.sizes, 0 * u, diagonal(squares))
    return ConicPoint(cp.OPTIMAL, nearest, 0 * u, u, z, slacks)


def _nearest_ray(point: ConicPoint) -> ConicPoint:
    """``min |u - u0|`` with ``P u = 0`` and ``G u`` in the cone."""
    form, u = point.form, point.u
    hessian = sp.csr_array(form.hessian + diagonal(point.squares))
    flat = taken_rows(hessian, np.flatnonzero(hessian.diagonal()))
    matrix, count = sp.vstack([flat, form.matrix], format="csr"), flat.shape[0]
    sizes, zeros = form.sizes._replace(zero=form.sizes.zero + count), np.zeros(matrix.shape[0])
    nearest = StandardForm(matrix, zeros, sizes, -u, identity(len(u)))
    return ConicPoint(cp.OPTIMAL, nearest, 0 * u, u, zeros, np.append(zeros[:count], point.slacks))
