"""Find a large common level in x, which tolerances relative to x would hide errors behind.

The lengths found here do not change when the variables are shifted by a constant.
"""

from collections.abc import Iterator

import numpy as np

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array, selector
from ..linalg.linear import LinearMap
from .residuals import ROUNDING, Measurement

LEVEL = 1e-2  # an entry is at a level if the problem varies by less than this share of it
FINEST = 1e-8  # of the level; tolerances relative to this are down to rounding


def _pieces(composite: Composite, point: Point) -> Iterator[tuple[LinearMap, Array]]:
    """The affine expressions that the problem is about, with their values."""
    x, prox, cones = point.x, composite.prox, composite.cones
    for term, z in zip(composite.f.terms, point.arguments, strict=True):
        yield term.argument.linear, z
    if composite.curves:
        for curve in composite.curves.curves:
            yield curve.term.argument.linear, curve.term.argument(x)
    if len(composite.slacks):
        yield composite.A.rows(composite.slack_rows), x[composite.slacks]
    if cones:
        yield LinearMap(cones.matrix), cones.matrix @ x + cones.offset
    corners = [prox.lower, prox.upper, np.where(prox.below + prox.above > 0, prox.kink, np.inf)]
    room = np.abs(x - np.array(corners)).min(axis=0)
    for groups in prox.groups:
        room[groups.columns] = groups.spread(groups.norms(x[groups.columns] - groups.centre))
    flat = np.flatnonzero(np.isfinite(room) & ~composite.f.curved)
    yield LinearMap(selector(flat, len(x))), room[flat]


def local_lengths(composite: Composite, point: Point) -> Array:
    """For each entry of x its size or, if it is at a level, how far the problem varies there.

    Entries of one magnitude are judged together, so that no residual is small by chance.
    """
    x = point.x
    sizes, squares = np.abs(x), x * x
    votes, weights = np.zeros((2, len(x)))
    for linear, values in _pieces(composite, point):
        inverse = 1 / np.maximum(linear.row_squares(squares), 1e-150)
        weights += squares * linear.column_squares(inverse)
        votes += squares * linear.column_squares(np.minimum(values**2 * inverse, 1) * inverse)
    decades = np.round(np.log10(np.maximum(sizes, 1e-300))) + 1j * np.sign(x)
    decades[composite.slacks] = np.inf
    _, peers, counts = np.unique(decades, return_inverse=True, return_counts=True)
    ratios = np.sqrt(np.bincount(peers, votes) / np.maximum(np.bincount(peers, weights), 1e-300))
    means = np.bincount(peers, sizes) / counts
    spreads = np.sqrt(np.bincount(peers, (sizes - means[peers]) ** 2) / counts) / means
    ratios = np.where((counts > 1) & (spreads > FINEST), np.minimum(ratios, spreads), ratios)[peers]
    ratios[composite.slacks] = 1
    lengths = np.where(ratios < LEVEL, np.maximum(ratios, FINEST), 1) * sizes
    if composite.origin is not None:
        lengths = np.maximum(lengths, np.minimum(sizes, FINEST * np.abs(composite.origin) / LEVEL))
    return lengths


def better_origin(
    composite: Composite, measured: Measurement, eps_abs: float, eps_rel: float
) -> Array | None:
    """A shift of x under which the point would fail the tolerances, if there is one."""
    point, cones = measured.candidate.point, composite.cones
    curved = point.magnitude - abs(composite.f.constant) - np.abs(composite.f.slope * point.x).sum()
    variation = max(curved, 0) + composite.prox.value(point.x)
    slopes = np.abs(composite.f.slope + (cones.gradient(point.x) if cones else 0))

    def passes(lengths: Array, row_lengths: Array | float) -> bool:
        allowed = eps_abs + ROUNDING * measured.row_sizes + eps_rel * row_lengths
        value = min(abs(measured.value), variation + float(slopes @ lengths))
        small_gap = measured.shortfall <= eps_abs + ROUNDING * point.magnitude + eps_rel * value
        return bool(small_gap and (measured.violations <= allowed).all())

    if passes(0 * point.x, 0.0):
        return None
    lengths = local_lengths(composite, point)
    at_level = lengths < np.abs(point.x)
    if not at_level.any():
        return None
    tangent = composite.tangent(point.x)
    local, whole = (tangent.row_sizes(sizes) for sizes in (lengths, point.x))
    if passes(lengths, np.where(local < LEVEL * whole, local, np.inf)):
        return None
    # Not x itself, so that the shifted solution has the size of the variation.
    return np.where(at_level, point.x - np.sign(point.x) * lengths, 0.0)
