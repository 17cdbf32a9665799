"""Check what a solver says of some scenarios, on their own data, and make cuts of it.

A cut's height is the dual objective ``intercept - z @ (T x + offset)``, so an inexact solve gives
a weaker cut and not a wrong one. The family is equilibrated. Each row of an array is a scenario.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from ..linalg.arrays import Array, largest, scaled
from .family import Family

RELATIVE, ABSOLUTE = 1e-7, 1e-8  # of a residual's own terms, and in equilibrated units
FAR_BOUND = 1e4  # equilibrated; a slope that is only rounding does not reach further
ON_THE_EDGE = 1e-9  # of its terms: a smaller conflict is the rounding of the first stage
ROOM = 1e-12  # of its terms: by which a feasibility cut gives way, for its own rounding
LARGEST_CORRECTION = 1e-4


class Claim(NamedTuple):
    """A solver's points, multipliers, and points of any nonlinear cones."""

    y: Array
    z: Array
    slacks: Array | None = None


class Findings(NamedTuple):
    """A value is inf unless its point is feasible, and an intercept -inf unless z is."""

    values: Array
    z: Array
    intercepts: Array
    exact: Array  # whether the cut also reaches the value


class Ray(NamedTuple):
    """A scenario is infeasible wherever ``intercept - z @ (T x + offset)`` is positive."""

    scenario: int
    z: Array
    intercept: float


def in_dual_cone(family: Family, z: Array) -> Array:
    """A solver's multipliers of nonlinear cones lie inside them already."""
    z, signs = z.copy(), family.sizes.inequalities
    z[:, signs] = np.maximum(z[:, signs], 0)
    return z


def _least(family: Family, table: Array, slopes: Array, z: Array, y: Array) -> Array:
    """The minimum of ``(slopes - z @ G) @ y`` within the bounds; -inf if there is none."""
    adjoint = family.G.transposed
    reduced = slopes - adjoint.apply(table, z)
    sizes = np.abs(slopes) + adjoint.apply(table, family.pooled(np.abs(z)), absolute=True)
    lowest = np.where(reduced > 0, family.lower, family.upper)
    rounding = np.abs(reduced) <= RELATIVE * sizes + ABSOLUTE
    lowest = np.where(rounding & (np.abs(lowest - y) > FAR_BOUND), y, lowest)
    return np.einsum("ij,ij->i", reduced, lowest)


def _outside_second_order(family: Family, rows: Array) -> Array:
    """For each row of a second-order cone, by how much the cone's norm exceeds its head."""
    lengths = np.array(family.sizes.second_order, int)
    own, heads = (
        rows[:, family.sizes.inequalities.stop :][:, : lengths.sum()],
        np.cumsum(lengths) - lengths,
    )
    if not len(lengths):
        return own
    squares = own**2
    squares[:, heads] = 0
    excess = np.sqrt(np.add.reduceat(squares, heads, axis=1)) - own[:, heads]
    return np.repeat(np.maximum(excess, 0), lengths, axis=1)


def examine(family: Family, scenarios: Array | slice, x: Array, claim: Claim) -> Findings:
    table, sides = family.table[scenarios], family.sides(x, scenarios)
    y, z = np.clip(claim.y, family.lower, family.upper), in_dual_cone(family, claim.z)
    errors, signs = family.G.apply(table, y) + sides, family.sizes.inequalities
    errors[:, signs] = np.minimum(errors[:, signs], 0)
    if claim.slacks is not None:
        outside = _outside_second_order(family, errors)
        errors[:, signs.stop :] -= claim.slacks[:, signs.stop :]
        # Near a tip, a solver's slacks drift from rows that lie in their cone.
        errors[:, signs.stop : signs.stop + outside.shape[1]] = outside
    sizes = family.G.apply(table, y, absolute=True) + family.T.apply(table, x, absolute=True)
    feasible = (np.abs(errors) <= RELATIVE * family.pooled(sizes) + ABSOLUTE).all(axis=1)

    cost, constant = family.cost.at(table), family.constant.at(table)[:, 0]
    values, slopes, intercepts = np.einsum("ij,ij->i", cost, y) + constant, cost, constant
    if len(family.P.rows):
        curvature = family.P.apply(table, y)
        half = np.einsum("ij,ij->i", curvature, y) / 2
        values, slopes, intercepts = values + half, cost + curvature, constant - half
    intercepts = intercepts + _least(family, table, slopes, z, y)
    heights = intercepts - np.einsum("ij,ij->i", z, sides)
    terms = np.einsum("ij,ij->i", np.abs(slopes), np.abs(y))
    exact = feasible & (np.abs(values - heights) <= RELATIVE * terms + ABSOLUTE)
    return Findings(np.where(feasible, np.fmax(values, heights), np.inf), z, intercepts, exact)


def _purified(family: Family, table: Array, z: Array) -> Array:
    """Remove a solver's error from ``z @ G``, by the least relative change in z.

    Two cuts that should hold x to a plane would otherwise form a wedge, and cut off half of it.
    """
    G = family.G.stacked(table)
    slopes, sizes = z @ G, np.abs(z) @ abs(G)
    error = (np.abs(slopes) <= RELATIVE * sizes) & (sizes > 0)
    if not (np.abs(slopes) > ROOM / 100 * sizes)[error].any():
        return z
    matrix = scaled(G, z)[:, error].T
    changes = lsqr(matrix, -slopes[error], atol=RELATIVE, btol=RELATIVE)[0]
    return z * (1 + changes) if largest(changes) < LARGEST_CORRECTION else z


def checked_ray(family: Family, scenario: int, x: Array, z: Array) -> Ray | None:
    """The certificate, if it plainly rules x out."""
    table, sides = family.table[[scenario]], family.sides(x, np.array([scenario]))[0]
    z = in_dual_cone(family, z[None])
    z = _purified(family, table, z[0] / (np.linalg.norm(z) or 1))[None]
    origin = np.clip(0, family.lower, family.upper)[None]
    intercept = float(_least(family, table, 0 * origin, z, origin)[0])
    height = intercept - float(z[0] @ sides)
    sizes = np.abs(sides) + family.T.apply(table, x, absolute=True).ravel()
    terms = abs(intercept) + float(np.abs(z[0]) @ sizes)
    plain = height > ON_THE_EDGE * terms + ABSOLUTE / 100
    return Ray(scenario, z[0], intercept - ROOM * terms) if plain else None
