"""Find a first point at which f is finite."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy.optimize import Bounds, minimize

from ..functions.composite import Composite
from ..functions.determinants import MatrixTerm
from ..functions.smooth import Point
from ..linalg.affine import Affine
from ..linalg.arrays import Array, largest
from .equilibration import DUST
from .implied_bounds import reach

LONG_SEARCH = 10_000  # variables, from which L-BFGS-B takes longer to set up than a solve's step
RAY_FACTOR, RAY_TRIALS = 4.0, 20  # a start needs only the right size, out of eleven decades


def starting_point(composite: Composite) -> Point | None:
    """The tip of a norm tells nothing of its size, so it is the last resort."""
    tip = None
    for x in candidates(composite):
        if point := usable_point(composite, x):
            pairs = zip(composite.f.terms, point.arguments, strict=True)
            if all(term.has_gradient(z) for term, z in pairs):
                return point
            tip = tip or point
    return tip


def usable_point(composite: Composite, x: Array) -> Point | None:
    point = composite.f.evaluate(composite.with_consistent_slacks(x))
    finite = point.finite and np.isfinite(point.gradient).all()
    return point if finite and composite.nonlinear.at(point.x).finite else None


def _fixed_entries(composite: Composite) -> Array:
    """Zero, but where an equality fixes an entry. At zero, a power tells nothing of its size."""
    x, A, own = np.zeros(composite.size), composite.A, len(composite.b) - len(composite.slacks)
    if not composite.f.quadratic:
        rows = np.flatnonzero(A.single_entry_rows[:own] & (composite.b[:own] != 0))
        places = A.sparse.indptr[rows]
        x[A.sparse.indices[places]] = composite.b[rows] / A.sparse.data[places]
    return x


def candidates(composite: Composite) -> Iterator[Array]:
    domain, prox = composite.domain(), composite.prox
    origin = prox.project(_fixed_entries(composite))
    if (domain(origin) > 0).all():
        yield _downhill(composite, domain, origin)
    inner = _inside(domain, composite, origin) if domain.size else np.ones(composite.size)
    # Homogeneous domains fix no size, so let the equalities choose it.
    rows = np.arange(len(composite.b) - len(composite.slacks))
    image, b = (composite.A @ inner)[rows], composite.b[rows]
    telling = (image * b > 0) & (np.abs(b) > DUST * largest(b))
    if len(ratios := b[telling] / image[telling]):
        x, most = float(np.median(ratios)) * inner, reach(composite)
        yield np.clip(x, -most, most)  # each Newton step could shrink an entry only so far
        yield x
    elif domain.size and not composite.nonlinear:
        held = np.clip(inner, -(most := reach(composite)), most)
        if len(ratios := _broken_limits(composite, held)):
            yield float(np.median(ratios)) * held
    yield _downhill(composite, domain, inner)
    if matrices := [term for term in composite.smooth_terms if isinstance(term, MatrixTerm)]:
        yield reduce(
            lambda x, term: term.near_identity(x), matrices, inner if domain.size else origin
        )
    boxed = np.isfinite(prox.lower) & np.isfinite(prox.upper)
    yield np.where(boxed, (prox.lower + prox.upper) / 2, inner)
    yield -inner
    yield np.where(inner == 0, 1.0, inner)


def _downhill(composite: Composite, domain: Affine, origin: Array) -> Array:
    """About the least f on a ray into its domain, as far as the rows with constants allow.

    From near the edge of a logarithm's domain, each Newton step would only double the distance.
    """
    if not domain.size or composite.nonlinear or (domain(origin) <= 0).any():
        return origin

    def merits(x: Array) -> tuple[float, Array]:
        residual = composite.residual(composite.with_consistent_slacks(x))
        return composite.f.evaluate(x).value, np.abs(residual[composite.rows_with_constants])

    ray = 1.0 * (domain.linear.adjoint(np.ones(domain.size)) > 0)
    if not (rising := (rise := domain.linear @ ray) > 0).any():
        return origin
    ray *= np.median(domain(origin)[rising] / rise[rising])
    best, (least, violations) = origin, merits(origin)
    for length in RAY_FACTOR ** np.arange(1, RAY_TRIALS):
        x = composite.prox.project(origin + length * ray)
        value, broken = merits(x)
        if not value < least or (broken > violations).any():
            return best
        best, least, violations = x, value, broken
    return origin  # f alone may have no minimum


def _broken_limits(composite: Composite, x: Array) -> Array:
    """For each limit on a lifted entry that a shorter x would meet, the factor that does."""
    slacks, rows = composite.slacks, composite.slack_rows
    image = (composite.A @ np.where(composite.row_of < 0, x, 0))[rows]
    limits = np.where(image > 0, composite.prox.upper[slacks], composite.prox.lower[slacks])
    ratios = (limits + composite.b[rows]) / image
    return ratios[(ratios > 0) & (ratios < 1)]


def _inside(domain: Affine, composite: Composite, origin: Array) -> Array:
    """Push every entry of ``domain(x)`` above a margin, lowering the margin until that works."""
    norms = np.sqrt(domain.linear.column_squares(np.ones(domain.size)))
    norms = np.where(norms > 0, norms, 1.0)
    bounds = Bounds(composite.prox.lower * norms, composite.prox.upper * norms)

    def shortfall(scaled: Array, margin: float) -> tuple[float, Array]:
        lack = np.minimum(domain(scaled / norms) / margin - 1, 0)
        # Reporting a minimum stops the search as soon as the point is well inside.
        lack *= lack.min() < -0.7
        return 0.5 * float(lack @ lack), domain.linear.adjoint(lack) / (margin * norms)

    x, offsets = origin, np.abs(domain.offset[domain.offset != 0])
    first = float(np.median(offsets)) if len(offsets) else 1.0
    # Along the slope that raises all entries, which mostly serves, and then by a search.
    slope = domain.linear.adjoint(np.ones(domain.size)) / norms**2
    if len(x) > LONG_SEARCH and (rise := domain.linear @ slope).min() > 0:
        trial = composite.prox.project(x + slope * ((first - domain(x)) / rise).max())
        if (domain(trial) > 0).all():
            return trial
    for margin in first * 0.01 ** np.arange(6):
        search = {"bounds": bounds, "options": {"maxiter": 100}}
        x = minimize(shortfall, x * norms, (margin,), "L-BFGS-B", jac=True, **search).x / norms
        if (domain(x) > 0).all():
            break
    return x
