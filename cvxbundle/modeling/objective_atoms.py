"""One rule for each CVXPY atom of the objective that has a fast path.

A rule gets the atom and one weight for each of its entries. DCP makes the weights >= 0 for a
convex atom and <= 0 for a concave one.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import singledispatch
from typing import Any

import numpy as np

from .. import cvxpy_internals as internals
from ..functions import losses
from ..functions.groups import EuclideanNorms, MaximumNorms
from ..functions.norms import EuclideanNorm, NegativeConcaveNorm, NegativeGeometricMean, PNorm
from ..functions.terms import QuadraticFormTerm
from ..linalg.affine import Affine
from ..linalg.arrays import Array
from . import atoms
from .affine_atoms import Unrecognised, both_signs, broadcast, grouped_positions, interleaved
from .layout import constant_value, flat
from .parts import Grouped, Kinks, Largest, Linear, Losses, Nonpositive, Part, Peaks
from .validate import check_finite

Reader = Callable[[Any], Affine]
# In a geometric mean or a concave norm: up to here its cones serve better, as they reach zero.
FEW_FACTORS = 8


@singledispatch
def recognise(atom: Any, weights: Array, read: Reader) -> list[Part]:
    """The parts that sum to ``weights @ atom``. At most one of them belongs to h."""
    raise Unrecognised("it has no gradient or prox rule")


def weighted(loss: losses.Loss, weights: Array, argument: Affine) -> list[Part]:
    """Losses with weight zero drop out, but their domain still holds."""
    active = np.repeat(weights > 0, loss.width)
    parts: list[Part] = []
    if active.any():
        parts.append(Losses(argument.rows(np.flatnonzero(active)), weights[weights > 0], loss))
    if loss.positive_domain and not active.all():
        parts.append(Nonpositive(argument.rows(np.flatnonzero(~active)).scaled(-1.0)))
    return parts


def _scalar(expression: Any) -> float:
    value = constant_value(expression)
    check_finite(value, "the objective")
    return float(flat(value)[0])


def _broadcast_arguments(atom: Any, read: Reader) -> list[Affine]:
    return [broadcast(read(argument), argument.shape, atom.shape) for argument in atom.args]


def by_group(atom: Any, read: Reader) -> Affine:
    """The argument of a reduction, with the entries of each result consecutive."""
    order = grouped_positions(atom.args[0].shape, atom.axis).ravel()
    squares = isinstance(atom, atoms.QuadOverLin) or euclidean_norm(atom)
    if squares and (inner := euclidean_norm(atom.args[0])):
        # A norm of norms is one norm. CVXPY writes that of a complex vector so.
        entries = by_group(inner, read)
        return entries.rows(np.arange(entries.size).reshape(inner.size, -1)[order].ravel())
    return read(atom.args[0]).rows(order)


def euclidean_norm(expression: Any) -> Any:
    """The atom, if the expression has the entries of such norms in their order; else None."""
    while isinstance(expression, atoms.Reshape) and expression.order == "F":
        expression = expression.args[0]
    return expression if isinstance(expression, internals.Pnorm) and expression.p == 2 else None


def _entry_weights(atom: Any, weights: Array) -> Array:
    """The weight that a summing reduction gives each entry of its argument."""
    result = np.empty(atom.args[0].size)
    result[grouped_positions(atom.args[0].shape, atom.axis)] = weights[:, None]
    return result


def _positive_part(expression: Any, read: Reader) -> Affine | None:
    """Return a if the expression is ``pos(a)`` or ``neg(-a)``."""
    sign, kind = 1.0, atoms.Maximum
    if isinstance(expression, internals.NegExpression):
        sign, kind, expression = -1.0, atoms.Minimum, expression.args[0]
    if isinstance(expression, kind) and len(expression.args) == 2:
        for zero, other in (expression.args, expression.args[::-1]):
            if zero.is_constant() and not flat(constant_value(zero)).any():
                return broadcast(read(other), other.shape, expression.shape).scaled(sign)
    return None


def one_sided_norm(argument: Affine, weight: Array) -> Losses:
    """With no more rows than unknowns it is likely to vanish, and then it is not smooth."""
    if argument.size <= np.count_nonzero(argument.linear.column_counts) or not weight[0] > 0:
        raise Unrecognised
    return Losses(argument, weight, EuclideanNorm(argument.size, one_sided=True))


def shortfall_norm(atom: Any, weights: Array, read: Reader) -> Losses | None:
    """The term ``norm2(pos(a))``, if it is one for f."""
    if isinstance(atom, internals.Pnorm) and atom.p == 2 and atom.size == 1:
        with suppress(Unrecognised):
            if (inner := _positive_part(atom.args[0], read)) is not None:
                return one_sided_norm(inner, weights)
    return None


def _high_power(base: Any, exponent: float, weights: Array, read: Reader) -> list[Part]:
    """``weights @ |base| ** exponent``, seeing through pos, neg, abs and a squared 2-norm."""
    if (positive := _positive_part(base, read)) is not None:
        return weighted(losses.HighPower(exponent, one_sided=True), weights, positive)
    while exponent == 2 and (norm := euclidean_norm(base)):
        base, weights = norm.args[0], _entry_weights(norm, weights)
    loss = losses.Square() if exponent == 2 else losses.HighPower(exponent, one_sided=False)
    return weighted(loss, weights, read(base.args[0] if isinstance(base, atoms.Abs) else base))


@recognise.register(internals.Power)
def _power(atom: Any, weights: Array, read: Reader) -> list[Part]:
    exponent, base = internals.exponent(atom), atom.args[0]
    if exponent == 1:
        return [Linear(read(base), weights)]
    if exponent < 1:
        return weighted(losses.LowPower(exponent), np.abs(weights), read(base))
    parts = _high_power(base, exponent, weights, read)
    if base.is_affine() and internals.restricts_argument(atom):
        parts.append(Nonpositive(read(base).scaled(-1.0)))
    return parts


@recognise.register(atoms.QuadOverLin)
def _sum_squares(atom: Any, weights: Array, read: Reader) -> list[Part]:
    if not atom.args[1].is_constant() or _scalar(atom.args[1]) <= 0:
        raise Unrecognised("its denominator is not a positive constant")
    return _high_power(atom.args[0], 2, _entry_weights(atom, weights) / _scalar(atom.args[1]), read)


@recognise.register(internals.QuadForm)
def _quad_form(atom: Any, weights: Array, read: Reader) -> list[Part]:
    matrix, argument = constant_value(atom.args[1]).astype(float, copy=False), read(atom.args[0])
    check_finite(matrix, "the matrix of a quad_form")
    if atom.args[1].parameters():  # a new object, as the same one would count as the same matrix
        matrix = matrix[:]
    # psd_wrap skips CVXPY's test of symmetry, and only the symmetric part counts.
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    forward, backward = matrix @ probe, matrix.T @ probe
    if not np.allclose(forward, backward, rtol=1e-9, atol=1e-13 * np.abs(forward).max()):
        matrix = (matrix + matrix.T) / 2
    entries = weights[0] * matrix.diagonal()
    if entries.min() < -1e-8 * np.abs(entries).max():
        raise ValueError(
            "The matrix of a quad_form has a diagonal entry of the wrong sign, so the problem is "
            "not convex. Wrap only semidefinite matrices in psd_wrap."
        )
    if np.array_equal(forward, matrix.diagonal() * probe):
        return weighted(losses.Square(), entries, argument)
    return [QuadraticFormTerm(matrix, float(weights[0]), argument)] if weights[0] else []


@recognise.register(atoms.Huber)
def _huber(atom: Any, weights: Array, read: Reader) -> list[Part]:
    threshold = _scalar(atom.M)
    return weighted(losses.Huber(threshold), weights * (threshold > 0), read(atom.args[0]))


@recognise.register(atoms.HuberPerspective)
def _huber_perspective(atom: Any, weights: Array, read: Reader) -> list[Part]:
    """A scale that varies needs cones: it may well be zero at the optimum."""
    if not atom.args[1].is_constant() or (scale := _scalar(atom.args[1])) <= 0:
        raise Unrecognised("its scale is not a positive constant")
    threshold = _scalar(atom.M) * scale
    return weighted(losses.Huber(threshold), weights * (threshold > 0) / scale, read(atom.args[0]))


@recognise.register(atoms.Logistic)
def _logistic(atom: Any, weights: Array, read: Reader) -> list[Part]:
    return weighted(losses.Logistic(), weights, read(atom.args[0]))


@recognise.register(atoms.Exp)
def _exp(atom: Any, weights: Array, read: Reader) -> list[Part]:
    return weighted(losses.Exponential(), weights, read(atom.args[0]))


@recognise.register(atoms.LogSumExp)
def _log_sum_exp(atom: Any, weights: Array, read: Reader) -> list[Part]:
    width = atom.args[0].size // atom.size
    if width == 1:
        return [Linear(by_group(atom, read), weights)]
    return weighted(losses.LogSumExp(width), weights, by_group(atom, read))


@recognise.register(atoms.Log)
def _log(atom: Any, weights: Array, read: Reader) -> list[Part]:
    argument = read(atom.args[0]).shifted(1.0 if isinstance(atom, atoms.Log1p) else 0.0)
    return weighted(losses.NegativeLog(), -weights, argument)


@recognise.register(atoms.Entr)
def _entr(atom: Any, weights: Array, read: Reader) -> list[Part]:
    return weighted(losses.NegativeEntropy(), -weights, read(atom.args[0]))


@recognise.register(atoms.RelEntr)
def _rel_entr(atom: Any, weights: Array, read: Reader) -> list[Part]:
    top, bottom = _broadcast_arguments(atom, read)
    if atom.args[0].is_constant() and (top.offset >= 0).all():
        constant = Linear(top, weights * np.log(np.where(top.offset > 0, top.offset, 1)))
        return [constant, *weighted(losses.NegativeLog(), weights * top.offset, bottom)]
    if atom.args[1].is_constant() and (bottom.offset > 0).all():
        linear = Linear(top, -weights * np.log(bottom.offset))
        return [linear, *weighted(losses.NegativeEntropy(), weights, top)]
    argument = interleaved([top, bottom], atom.size)
    return weighted(losses.RelativeEntropy(), weights, argument)


@recognise.register(atoms.KlDiv)
def _kl_div(atom: Any, weights: Array, read: Reader) -> list[Part]:
    top, bottom = _broadcast_arguments(atom, read)
    return [*_rel_entr(atom, weights, read), Linear(top, -weights), Linear(bottom, weights)]


@recognise.register(atoms.Abs)
def _abs(atom: Any, weights: Array, read: Reader) -> list[Part]:
    return [Kinks(read(atom.args[0]), weights, weights)]


@recognise.register(atoms.Norm1)
def _norm1(atom: Any, weights: Array, read: Reader) -> list[Part]:
    return _abs(atom, _entry_weights(atom, weights), read)


def _is_plain_abs(expression: Any) -> bool:
    return isinstance(expression, atoms.Abs) and expression.args[0].is_affine()


def _dead_zone(atom: Any, read: Reader) -> Affine | None:
    """``pos(abs(a) - e)`` is ``pos(a - e) + pos(-a - e)`` for e >= 0. Give those, side by side."""
    if not (isinstance(atom, atoms.Maximum) and len(atom.args) == 2):
        return None
    inner, zero = sorted(atom.args, key=lambda argument: argument.is_constant())
    if not (zero.is_constant() and isinstance(inner, internals.AddExpression)):
        return None
    size, *others = sorted(inner.args, key=lambda argument: argument.is_constant())
    if not (
        _is_plain_abs(size) and size.size == atom.size and all(o.is_constant() for o in others)
    ):
        return None
    offsets = sum(broadcast(read(o), o.shape, atom.shape).offset for o in others)
    if flat(constant_value(zero)).any() or not np.all(offsets <= 0):
        return None
    return both_signs(read(size.args[0])).shifted(np.repeat(offsets, 2))


@recognise.register(atoms.Maximum)
@recognise.register(atoms.Minimum)
def _maximum(atom: Any, weights: Array, read: Reader) -> list[Part]:
    if len(atom.args) != 2:
        sign = 1.0 if isinstance(atom, atoms.Maximum) else -1.0
        pieces = interleaved(_broadcast_arguments(atom, read), atom.size)
        return [Peaks(pieces.scaled(sign), sign * weights)]
    if sides := _dead_zone(atom, read):
        return [Kinks(sides, np.zeros(sides.size), np.repeat(weights, 2))]
    first, second = _broadcast_arguments(atom, read)
    if atom.args[0].is_constant():
        first, second = second, first
    # max(a, b) = b + pos(a - b), and min(a, b) = b - neg(a - b).
    difference, zero = Affine.total([first, second.scaled(-1.0)]), np.zeros(atom.size)
    slopes = (zero, weights) if isinstance(atom, atoms.Maximum) else (-weights, zero)
    return [Linear(second, weights), Kinks(difference, *slopes)]


@recognise.register(internals.Pnorm)
def _pnorm(atom: Any, weights: Array, read: Reader) -> list[Part]:
    width = atom.args[0].size // atom.size
    if atom.p < 1 and width <= FEW_FACTORS:
        raise Unrecognised("it is a concave norm of few entries")
    argument = by_group(atom, read)
    if atom.p < 1:
        return weighted(NegativeConcaveNorm(float(atom.p), width), -weights, argument)
    if atom.p == 2:
        return [Grouped(argument, EuclideanNorms, weights)]
    return weighted(PNorm(float(atom.p), width), weights, argument)


@recognise.register(internals.GeoMean)
def _geo_mean(atom: Any, weights: Array, read: Reader) -> list[Part]:
    groups, exponents = grouped_positions(atom.args[0].shape, getattr(atom, "axis", None)), atom.w
    few = len(exponents) <= FEW_FACTORS and type(atom) is not internals.GeoMean  # or a power cone
    if few or len(exponents) < groups.shape[1] or not all(exponents):
        raise Unrecognised("it has few factors, or some with no weight")
    loss = NegativeGeometricMean(tuple(map(float, exponents)), len(exponents))
    return weighted(loss, -weights, read(atom.args[0]).rows(groups.ravel()))


@recognise.register(atoms.NormInf)
def _norm_inf(atom: Any, weights: Array, read: Reader) -> list[Part]:
    if euclidean_norm(atom.args[0]):
        return _max(atom, weights, read)
    return [Grouped(by_group(atom, read), MaximumNorms, weights)]


@recognise.register(atoms.Max)
def _max(atom: Any, weights: Array, read: Reader) -> list[Part]:
    if _is_plain_abs(inner := atom.args[0]):
        entries = read(inner.args[0]).rows(grouped_positions(inner.shape, atom.axis).ravel())
        return [Peaks(both_signs(entries), weights)]
    if atom.size == 1 and (norm := euclidean_norm(inner)):
        return [Peaks(by_group(norm, read), weights, norms=norm.size)]
    return [Peaks(by_group(atom, read), weights)]


@recognise.register(atoms.Min)
def _min(atom: Any, weights: Array, read: Reader) -> list[Part]:
    return [Peaks(by_group(atom, read).scaled(-1.0), -weights)]


@recognise.register(atoms.SumLargest)
def _sum_largest(atom: Any, weights: Array, read: Reader) -> list[Part]:
    groups = grouped_positions(atom.args[0].shape, getattr(atom, "axis", None))
    inner, count = atom.args[0], float(atom.k)
    if _is_plain_abs(inner) and count < groups.shape[1]:
        return [Largest(both_signs(read(inner.args[0]).rows(groups.ravel())), weights, count)]
    entries = read(inner).rows(groups.ravel())
    if count >= groups.shape[1]:
        return [Linear(entries, np.repeat(weights, groups.shape[1]))]
    return [Largest(entries, weights, count)]
