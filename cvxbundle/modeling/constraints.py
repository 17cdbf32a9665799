"""Recognise constraints and variable attributes as equalities, bounds or balls."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..functions.groups import AbsoluteBalls, EuclideanBalls, SecondOrderCones
from ..linalg.affine import Affine
from ..linalg.arrays import Array, concatenate, dense
from . import atoms
from .affine_atoms import Unrecognised, broadcast, grouped_positions, interleaved
from .extract import is_plain_sum
from .layout import Layout, constant_value, flat
from .objective_atoms import Reader, by_group, euclidean_norm
from .parts import Grouped, Nonpositive, Owner
from .validate import check_bounds


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, internals.Equality | cp.Zero)


def recognise_inequality(constraint: Any, read: Reader) -> Nonpositive | Grouped:
    if not isinstance(constraint, internals.Inequality | cp.NonPos | cp.NonNeg):
        raise Unrecognised("it is a cone constraint")
    if constraint.expr.is_affine():
        sign = -1.0 if isinstance(constraint, cp.NonNeg) else 1.0
        excess = read(constraint.expr)
        owner = Owner(constraint.id, np.arange(excess.size), np.ones(excess.size))
        return Nonpositive(excess if sign > 0 else excess.scaled(sign), owner)
    if isinstance(constraint, internals.Inequality) and constraint.args[0].size == constraint.size:
        return _norm_bound(constraint, read)
    raise Unrecognised("it is not affine, a bound on abs or norm_inf, or a ball")


def norms_below(tails: Affine, heads: Affine, owner: Owner | None = None) -> Grouped:
    """The Euclidean norm of each equal part of ``tails`` is at most its entry of ``heads``."""
    count = heads.size
    return Grouped(interleaved([heads, tails], count), SecondOrderCones, np.ones(count), owner)


def second_order_cones(constraint: Any, read: Reader, owner: Owner | None = None) -> Grouped:
    heads, tails = constraint.args
    axis = constraint.axis if tails.ndim > 1 else None
    return norms_below(
        read(tails).rows(grouped_positions(tails.shape, axis).ravel()), read(heads), owner
    )


def recognise_convex(constraint: Any, read: Reader) -> Nonpositive | Grouped:
    """A second-order cone, or any convex inequality, for a reader that rewrites."""
    if isinstance(constraint, cp.SOC):
        return second_order_cones(constraint, read, Owner(constraint.id, np.zeros(0), np.zeros(0)))
    if not isinstance(constraint, internals.Inequality | cp.NonPos | cp.NonNeg):
        raise Unrecognised("it is a cone constraint")
    sign = -1.0 if isinstance(constraint, cp.NonNeg) else 1.0
    if cones := _as_cones(constraint, sign, read):
        return cones
    excess = read(constraint.expr).scaled(sign)
    entries, as_vector = np.arange(excess.size), has_dual_vector(constraint)
    return Nonpositive(excess, Owner(constraint.id, entries, np.ones(excess.size), as_vector))


def has_dual_vector(constraint: Any) -> bool:
    """Natively, the dual of a scalar bound on a quadratic has shape (1,)."""
    quadratic = atoms.QuadOverLin | internals.QuadForm
    return any(isinstance(node, quadratic) for node in _top_atoms(constraint.expr))


def _summands(expression: Any, factors: Array) -> Iterator[tuple[Any, Array]]:
    """Of a sum, entry by entry, with their factors. Affine parts stay whole."""
    rest, own = (expression, factors) if expression.is_affine() else without_factor(expression)
    if rest is not expression:
        yield from _summands(rest, own * factors)
    elif not expression.is_affine() and is_plain_sum(expression):
        for argument in expression.args:
            yield from _summands(argument, factors)
    elif isinstance(expression, internals.NegExpression):
        yield from _summands(expression.args[0], -factors)
    else:
        yield expression, factors


def _as_cones(constraint: Any, sign: float, read: Reader) -> Grouped | None:
    """``c norm(u) + a <= 0`` is the cone ``(-a / c, u)``, which needs no epigraph variable."""
    size = constraint.size
    summands = list(_summands(constraint.expr, np.full(size, sign)))
    curved = [pair for pair in summands if not pair[0].is_affine()]
    if len(curved) != 1 or not (norm := euclidean_norm(curved[0][0])):
        return None
    inverse, tails = 1 / curved[0][1], by_group(norm, read)
    parts = [read(node).scaled(-own * inverse) for node, own in summands if node.is_affine()]
    heads = Affine.total(parts or [Affine.constant(np.zeros(size), 0)])
    if not np.isfinite(heads.offset).all():  # such an entry limits nothing, or cannot be met
        return None
    return norms_below(tails, heads, Owner(constraint.id, np.arange(size), inverse))


def _top_atoms(expression: Any) -> Iterator[Any]:
    yield expression
    if isinstance(expression, internals.AffAtom) and not isinstance(expression, internals.Sum):
        for argument in expression.args:
            yield from _top_atoms(argument)


def without_factor(expression: Any) -> tuple[Any, Array]:
    """Split off a positive constant factor."""
    if isinstance(expression, atoms.Multiply):
        for factor, rest in (expression.args, expression.args[::-1]):
            if factor.is_constant() and factor.size == rest.size:
                values = flat(constant_value(factor))
                if (values > 0).all() and np.isfinite(values).all():
                    return rest, values
    if (
        isinstance(expression, internals.DivExpression)
        and expression.args[0].size == expression.size
    ):
        values = flat(np.broadcast_to(dense(constant_value(expression.args[1])), expression.shape))
        if (values > 0).all() and np.isfinite(values).all():
            return expression.args[0], 1 / values
    return expression, np.ones(expression.size)


def _norm_bound(constraint: Any, read: Reader) -> Nonpositive | Grouped:
    (atom, factors), bound = without_factor(constraint.args[0]), constraint.args[1]
    if not isinstance(atom, atoms.Abs | atoms.NormInf) and not bound.is_constant():
        raise Unrecognised("it is not affine, a bound on abs or norm_inf, or a ball")
    limit = broadcast(read(bound), bound.shape, constraint.shape).scaled(1 / factors)
    entries = np.arange(constraint.size)
    if isinstance(atom, atoms.Abs | atoms.NormInf):
        inner = read(atom.args[0])
        if isinstance(atom, atoms.NormInf):
            groups = grouped_positions(atom.args[0].shape, atom.axis)
            inner, entries = inner.rows(groups.ravel()), np.repeat(entries, groups.shape[1])
        entries = np.tile(entries, 2)
        twice = Affine.stack([inner, inner.scaled(-1.0)], inner.linear.shape[1])
        excess = Affine.total([twice, limit.rows(entries).scaled(-1.0)])
        return Nonpositive(excess, Owner(constraint.id, entries, 1 / factors[entries]))
    if bound.is_constant() and (limit.offset > 0).all() and np.isfinite(limit.offset).all():
        owner = Owner(constraint.id, entries, 1 / factors)
        if isinstance(atom, internals.Pnorm) and atom.p == 2:
            return Grouped(by_group(atom, read), EuclideanBalls, limit.offset, owner)
        if isinstance(atom, atoms.Norm1):
            return Grouped(by_group(atom, read), AbsoluteBalls, limit.offset, owner)
        if isinstance(atom, internals.Sum) and isinstance(atom.args[0], atoms.Abs):
            groups = grouped_positions(atom.args[0].shape, atom.axis).ravel()
            return Grouped(
                read(atom.args[0].args[0]).rows(groups), AbsoluteBalls, limit.offset, owner
            )
        if isinstance(atom, atoms.QuadOverLin) and _is_one(atom.args[1]):
            radii = np.sqrt(limit.offset)
            owner = Owner(constraint.id, entries, 1 / (2 * radii * factors), as_vector=True)
            return Grouped(by_group(atom, read), EuclideanBalls, radii, owner)
    raise Unrecognised("it is not affine, a bound on abs or norm_inf, or a ball")


def _is_one(expression: Any) -> bool:
    return expression.is_constant() and bool(flat(constant_value(expression))[0] == 1)


def _attribute_limits(variable: cp.Variable) -> Iterator[tuple[float, Array]]:
    """Its sign and bounds attributes, each as ``sign * (variable - limit) <= 0``."""
    attributes = variable.attributes
    if attributes["nonneg"] or attributes["pos"]:
        yield -1.0, np.zeros(variable.size)
    if attributes["nonpos"] or attributes["neg"]:
        yield 1.0, np.zeros(variable.size)
    for sign, limit in zip((-1.0, 1.0), variable.bounds or (), strict=False):
        value = constant_value(limit) if isinstance(limit, cp.Expression) else limit
        values = flat(np.broadcast_to(dense(value), variable.shape))
        check_bounds(-sign * values, f"the bounds of {variable.name()}")
        yield sign, values


def attribute_bounds(variables: list[cp.Variable], layout: Layout) -> tuple[Nonpositive, list[Any]]:
    """Those as inequalities on the free entries; and the variable of each attribute."""
    found = [(variable, *pair) for variable in variables for pair in _attribute_limits(variable)]
    signs = np.repeat([sign for _, sign, _ in found], [len(limits) for *_, limits in found] or 0)
    owners, limits = [variable for variable, *_ in found], [limits for *_, limits in found]
    excess = layout.affine(*owners).shifted(-concatenate(limits)).scaled(signs)
    return Nonpositive(excess.rows(np.flatnonzero(excess.linear.single_entry_rows))), owners
