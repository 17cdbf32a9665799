"""Each smooth term as cones. A rule gives a vector that is at least the term's summands.

It gets the entries that hold the argument, and their sizes, by which it brings its cones near one.
"""

from functools import singledispatch

import numpy as np

from ..functions import losses
from ..functions.terms import LossTerm, QuadraticFormTerm, Term
from ..linalg.arrays import Array, Sparse, dense, scaled, to_sparse
from .conic_rows import EXPONENTIAL, NONNEGATIVE, POWER, SECOND_ORDER, ConicRows, Vector, stacked

ONE_SIDED_SQUARE = losses.HighPower(2.0, one_sided=True)


@singledispatch
def epigraph(loss: losses.Loss, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    raise NotImplementedError


def has_rows(term: Term) -> bool:
    return isinstance(term, QuadraticFormTerm) or (
        isinstance(term, LossTerm) and type(term.loss) in epigraph.registry
    )


def is_piecewise_quadratic(term: Term) -> bool:
    loss = getattr(term, "loss", None)
    return term.quadratic or loss == ONE_SIDED_SQUARE or isinstance(loss, losses.Huber)


def charge_term(term: Term, sheet: ConicRows, entries: Array, sizes: Array, unit: float) -> None:
    """Add a term of f, in that unit of the objective. Squares need no cone there."""
    z = Vector.of(entries)
    if isinstance(term, QuadraticFormTerm):
        roots, form = _correlations(term)
        sheet.charge_form(z.times(roots * np.sqrt(2 * abs(term.weight) / unit)), form)
        return
    assert isinstance(term, LossTerm)
    loss, weights, linear = term.loss, term.weights / unit, term.argument.linear
    if not is_piecewise_quadratic(term):
        sheet.charge(epigraph(loss, sheet, entries, sizes).times(weights))
        return
    roots = np.sqrt(2 * weights)
    if isinstance(loss, losses.Huber):
        sheet.charge_squares(inner := sheet.new(len(entries)))
        sheet.add_kinks(z.times(roots).plus(inner.times(-1.0)), *[loss.threshold * roots] * 2)
    elif loss == ONE_SIDED_SQUARE:
        sheet.charge_squares(sheet.above(z.times(roots)))
    elif linear.single_entry_rows.all():
        direct = Vector(z.rows, linear.sparse.indices, linear.sparse.data, term.argument.offset)
        sheet.charge_squares(direct.times(roots))
    else:
        sheet.charge_squares(sheet.variable_for(z.times(roots)))


def form_epigraph(term: QuadraticFormTerm, sheet: ConicRows, entries: Array, size: float) -> Vector:
    """``size`` is that of the form's value."""
    roots, form = _correlations(term)
    values, vectors = np.linalg.eigh(dense(form))
    factor = to_sparse((vectors * np.sqrt(np.maximum(values, 0) / size)).T * roots)
    image = Vector.of_matrix(factor, entries, np.zeros(len(roots)))
    top = sheet.new(1)
    tails = stacked([top.shifted(-1.0), image.times(2.0)])
    sheet.add_norms(top.shifted(1.0), tails, np.array([len(roots) + 1]))
    return top.times(size)


def _correlations(term: QuadraticFormTerm) -> tuple[Array, Sparse]:
    """The roots of the matrix's diagonal, and the convex matrix with ones there."""
    sign = np.sign(term.weight)
    roots = np.sqrt(np.maximum(sign * term.matrix.diagonal(), 0))
    inverse = 1 / np.where(roots > 0, roots, np.inf)
    return roots, scaled(to_sparse(term.matrix), sign * inverse, inverse)


def _ones(entries: Array) -> Vector:
    return Vector.constant(np.ones(len(entries)))


def _squares(sheet: ConicRows, z: Vector) -> Vector:
    """z^2 <= t says that (t + 1, t - 1, 2 z) lies in a cone."""
    top = sheet.new(len(z.offset))
    sheet.add_triples(SECOND_ORDER, top.shifted(1.0), top.shifted(-1.0), z.times(2.0))
    return top


@epigraph.register
def _square(loss: losses.Square, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    return _squares(sheet, Vector.of(entries, units=sizes)).times(sizes**2)


@epigraph.register
def _huber(loss: losses.Huber, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    inner = sheet.new(len(entries))
    beyond = sheet.absolute(Vector.of(entries, units=sizes).plus(inner.times(-1.0)))
    return _squares(sheet, inner).times(sizes**2).plus(beyond.times(2 * loss.threshold * sizes))


@epigraph.register
def _high_power(loss: losses.HighPower, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    z, top = Vector.of(entries, units=sizes), sheet.new(len(entries))
    base = sheet.above(z) if loss.one_sided else z
    sheet.add_triples(POWER, top, _ones(entries), base, 1 / loss.exponent)
    return top.times(sizes**loss.exponent)


@epigraph.register
def _low_power(loss: losses.LowPower, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    z, power, exponent = Vector.of(entries, units=sizes), sheet.new(len(entries)), loss.exponent
    if exponent > 0:
        sheet.add_triples(POWER, z, _ones(entries), power, exponent)
    else:
        sheet.add_triples(POWER, power, z, _ones(entries), 1 / (1 - exponent))
    return power.times(-np.sign(exponent) * sizes**exponent)


def _exponentials(sheet: ConicRows, z: Vector) -> Vector:
    top = sheet.new(len(z.offset))
    sheet.add_triples(EXPONENTIAL, z, _ones(z.offset), top)
    return top


@epigraph.register
def _exp(loss: losses.Exponential, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    return _exponentials(sheet, Vector.of(entries))


@epigraph.register
def _logistic(loss: losses.Logistic, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    top = sheet.new(len(entries))
    lowered = top.times(-1.0)
    shares = _exponentials(sheet, lowered), _exponentials(sheet, Vector.of(entries).plus(lowered))
    sheet.require(NONNEGATIVE, Vector.plus(*shares).times(-1.0).shifted(1.0))
    return top


@epigraph.register
def _log_sum_exp(loss: losses.LogSumExp, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    top, groups = sheet.new(len(entries) // loss.width), np.arange(len(entries)) // loss.width
    shares = _exponentials(sheet, Vector.of(entries).plus(Vector.of(top.entries[groups], 0, -1)))
    sheet.require(NONNEGATIVE, shares.added_into(groups, len(top.rows)).times(-1.0).shifted(1.0))
    return top


def _divergences(sheet: ConicRows, a: Vector, b: Vector) -> Vector:
    """a log(a / b)."""
    top = sheet.new(len(a.offset))
    sheet.add_triples(EXPONENTIAL, top.times(-1.0), a, b)
    return top


@epigraph.register
def _log(loss: losses.NegativeLog, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    top = _divergences(sheet, _ones(entries), Vector.of(entries, units=sizes))
    return top.shifted(-np.log(sizes))


@epigraph.register
def _entropy(
    loss: losses.NegativeEntropy, sheet: ConicRows, entries: Array, sizes: Array
) -> Vector:
    top = _divergences(sheet, Vector.of(entries, units=sizes), _ones(entries))
    return top.times(sizes).plus(Vector.of(entries).times(np.log(sizes)))


@epigraph.register
def _relative(
    loss: losses.RelativeEntropy, sheet: ConicRows, entries: Array, sizes: Array
) -> Vector:
    a, b = (Vector.of(entries[side::2], units=sizes[::2]) for side in (0, 1))
    return _divergences(sheet, a, b).times(sizes[::2])


@epigraph.register
def _norm(loss: losses.EuclideanNorm, sheet: ConicRows, entries: Array, sizes: Array) -> Vector:
    norms = loss.norms(sizes)
    z, top = Vector.of(entries, units=np.repeat(norms, loss.width)), sheet.new(len(norms))
    sheet.add_norms(top, sheet.above(z) if loss.one_sided else z, np.full(len(norms), loss.width))
    return top.times(norms)
