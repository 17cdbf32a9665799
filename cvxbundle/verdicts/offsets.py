"""Find a large common offset in x, which tolerances relative to x would hide errors behind.

The lengths found here do not change when the variables are shifted by a constant.
"""

from collections.abc import Iterator

import numpy as np

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array, selector
from ..linalg.equilibration import LOOSE_LIMIT
from ..linalg.linear import LinearMap
from .residuals import ROUNDING, Measurement

OFFSET = 1e-2  # an entry has an offset if the problem varies by less than this share of it
FINEST = 1e-8  # of the offset; tolerances relative to this are down to rounding


def _loose(*limits: Array) -> list[Array]:
    """Masks of those that were left out of their rows."""
    return [(np.abs(each) >= LOOSE_LIMIT) & np.isfinite(each) for each in limits]


def _expressions(composite: Composite, point: Point) -> Iterator[tuple[LinearMap, Array]]:
    """The affine expressions that the problem is about, with their values."""
    x, prox = point.x, composite.prox
    for term, z in zip(composite.f.terms, point.arguments, strict=True):
        yield term.argument.linear, z
    for argument in (argument for block in composite.h for argument in block.arguments):
        yield argument.linear, argument(x)
    room = np.abs(x - prox.breakpoints).min(axis=0)
    if len(composite.slacks):
        # A lifted entry may be held at zero beside dust in its row, which is no cancellation.
        errors = np.abs(composite.residual(x)[composite.slack_rows])
        moved = np.abs(x - np.select(_loose(prox.lower, prox.upper), [prox.lower, prox.upper]))
        yield composite.A.rows(composite.slack_rows), moved[composite.slacks] + errors
    for groups in prox.groups:
        room[groups.columns] = groups.spread(groups.norms(x[groups.columns] - groups.centre))
    flat = np.flatnonzero(np.isfinite(room) & ~composite.f.curved)
    yield LinearMap(selector(flat, len(x))), room[flat]


def local_lengths(composite: Composite, point: Point) -> Array:
    """For each entry of x its size or, if it has an offset, how far the problem varies there.

    Entries of one magnitude are judged together, so that no residual is small by chance.
    """
    x = point.x
    sizes, squares = np.abs(x), x * x
    votes, weights = np.zeros((2, len(x)))
    for linear, values in _expressions(composite, point):
        inverse = 1 / np.maximum(linear.row_squares(squares), 1e-150)
        weights += squares * linear.column_squares(inverse)
        votes += squares * linear.column_squares(np.minimum(values**2 * inverse, 1) * inverse)
    del squares
    decades = np.round(np.log10(np.clip(sizes, 1e-300, 1e300))) + 300
    peers = (3 * decades + np.sign(x) + 2).astype(int)  # by sign and magnitude
    peers[composite.slacks] = 0
    counts = np.maximum(np.bincount(peers), 1)
    ratios = np.sqrt(np.bincount(peers, votes) / np.maximum(np.bincount(peers, weights), 1e-300))
    means = np.bincount(peers, sizes) / counts
    spreads = np.sqrt(np.bincount(peers, (sizes - means[peers]) ** 2) / counts) / means
    # Two entries may agree by chance, as a norm does with its largest entry.
    ratios = np.where((counts > 2) & (spreads > FINEST), np.minimum(ratios, spreads), ratios)[peers]
    ratios[composite.slacks] = 1
    lengths = np.where(ratios < OFFSET, np.maximum(ratios, FINEST), 1) * sizes
    if composite.origin is not None:
        lengths = np.maximum(lengths, np.minimum(sizes, FINEST * np.abs(composite.origin) / OFFSET))
    return lengths


def better_origin(
    composite: Composite, measured: Measurement, eps_abs: float, eps_rel: float
) -> Array | None:
    """An origin for the unshifted x, from which the point would fail the tolerances."""
    point, details = measured.candidate.point, measured.details
    if details is None:
        return None
    curved = point.magnitude - abs(composite.f.constant) - np.abs(composite.f.slope * point.x).sum()
    variation = max(curved, 0) + abs(composite.prox.value(point.x))
    slopes = np.abs(
        composite.f.slope + sum(block.gradient(point.x) for block, _ in composite.constraints)
    )

    def passes(lengths: Array, row_lengths: Array | float) -> bool:
        allowed = eps_abs + ROUNDING * details.row_sizes + eps_rel * row_lengths
        value = min(abs(measured.value), variation + float(slopes @ lengths))
        small_gap = details.shortfall <= eps_abs + ROUNDING * point.magnitude + eps_rel * value
        return bool(small_gap and (details.violations <= allowed).all())

    if passes(0 * point.x, 0.0):
        return None
    lengths = local_lengths(composite, point)
    offset = lengths < np.abs(point.x)
    if not offset.any():
        return None
    tangent = composite.tangent(point.x)
    local, whole = (tangent.row_sizes(sizes) for sizes in (lengths, point.x))
    if passes(lengths, np.where(local < OFFSET * whole, local, np.inf)):
        return None
    # Not x itself, so that the shifted solution has the size of the variation.
    shift = np.where(offset, point.x - np.sign(point.x) * lengths, 0.0)
    return shift if composite.origin is None else shift + composite.origin
