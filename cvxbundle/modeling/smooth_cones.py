"""Read an exponential or a power cone as the smooth inequality ``g(x, y, z) <= 0`` that it is.

The interior-point method has no barrier for such cones, but it takes nonlinear rows. With m the
multiplier of that row, the cone's dual is ``-m`` times the gradient of g.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..functions.losses import PowerPerspective
from ..linalg.affine import Affine
from ..linalg.arrays import Array
from . import atoms
from .affine_atoms import Unrecognised, both_signs, interleaved
from .layout import constant_value, flat
from .objective_atoms import Reader, recognise, weighted
from .parts import Nonpositive, Owner, Part

Gradient = Callable[[Array, Array, Array], tuple[Any, Any, Any]]


def _positive(side: Affine) -> Array | None:
    """Its values, if it is a positive constant."""
    return side.offset if not side.linear.entries and (side.offset > 0).all() else None


def _exponential(given: list[Any], sides: list[Affine]) -> tuple[Any, Gradient]:
    """``y exp(x / y) <= z``, or its logarithm. The nonlinear part should hold the data."""
    (x, y, z), fixed = given, _positive(sides[1])
    if fixed is not None and sides[2].linear.entries <= sides[0].linear.entries:

        def gradient(x: Array, y: Array, z: Array) -> tuple[Any, Any, Any]:
            return np.exp(x / y), np.exp(x / y) * (1 - x / y), -1

        return cp.multiply(fixed, cp.exp(cp.multiply(1 / fixed, x))) - z, gradient
    if any(not side.linear.entries and _positive(side) is None for side in sides[1:]):
        raise Unrecognised("it is a face of an exponential cone")
    return x + cp.rel_entr(y, z), lambda x, y, z: (1, np.log(y / z) + 1, -y / z)


class _PowerPerspective(internals.Atom):
    """``y (a / y)^p`` for vectors with a >= 0. Only the rule below ever reads it."""

    def __init__(self, a: Any, y: Any, p: float) -> None:
        self.p = p
        super().__init__(a, y)

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape)

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return idx == 0

    def is_decr(self, idx: int) -> bool:
        return idx == 1

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def numeric(self, values: list[Array]) -> Array:
        return values[1] * (values[0] / values[1]) ** self.p

    def _grad(self, values: list[Array]) -> list[None]:
        return [None, None]


@recognise.register(_PowerPerspective)
def _power_perspective(atom: Any, weights: Array, read: Reader) -> list[Part]:
    pairs = interleaved([read(argument) for argument in atom.args], atom.size)
    return weighted(PowerPerspective(atom.p), weights, pairs)


class _BoundedDivergence(atoms.RelEntr):
    """It lets its first argument be convex: any upper bound on that stands in its place."""

    def is_incr(self, idx: int) -> bool:
        return idx == 0


def _divergences(given: list[Any], alpha: Array) -> tuple[Any, Gradient]:
    """``a log(a / x^alpha y^(1 - alpha)) <= 0`` for some a >= |z|, which allows any exponents."""
    (x, y), bound = given[:2], cp.abs(given[2])

    def gradient(x: Array, y: Array, z: Array) -> tuple[Any, Any, Any]:
        mean = x**alpha * y ** (1 - alpha)
        return -alpha * mean / x, (alpha - 1) * mean / y, np.sign(z)

    first, second = _BoundedDivergence(bound, x), _BoundedDivergence(bound, y)
    return cp.multiply(alpha, first) + cp.multiply(1 - alpha, second), gradient


def _power(given: list[Any], sides: list[Affine], alpha: Array) -> tuple[Any, Gradient]:
    """``|z|^p y^(1 - p) <= x`` with p = 1 / alpha; or with x and y swapped, if x reads less."""
    reads = [np.count_nonzero(side.linear.column_counts) for side in sides]
    swapped = int(reads[0] < reads[1])
    fixed = _positive(sides[1 - swapped])
    if fixed is None and not min(reads[:2]):
        raise Unrecognised("it is a face of a power cone")
    if fixed is None and min(reads) >= sides[0].size and not sides[1 - swapped].offset.any():
        raise Unrecognised("each cone has three sides of its own, so many may end at their tips")
    if np.ptp(alpha):
        return _divergences(given, alpha)
    p = 1 / float(1 - alpha[0] if swapped else alpha[0])

    def gradient(x: Array, y: Array, z: Array) -> tuple[Any, Any, Any]:
        ratio = np.abs(z) / (x if swapped else y)
        bases = (-1, (1 - p) * ratio**p)[:: -1 if swapped else 1]
        return bases[0], bases[1], p * np.sign(z) * ratio ** (p - 1)

    if fixed is None:
        return _PowerPerspective(cp.abs(given[2]), given[1 - swapped], p) - given[swapped], gradient
    power = cp.power(cp.abs(cp.multiply(1 / fixed, given[2])), p, approx=False)
    return cp.multiply(fixed, power) - given[swapped], gradient


def _product_of_powers(constraint: Any, read: Reader) -> Nonpositive:
    """``|z| <= prod(W ** alpha)``, as a row for each sign of z."""
    bases, top = (cp.vec(side, order="F") for side in constraint.args)
    if top.size > 1:
        raise Unrecognised("it holds many general power cones")
    alpha, factors = flat(constant_value(constraint.alpha)), read(bases)
    mean = read(cp.geo_mean(bases, alpha, approx=False)).rows(np.zeros(2, int))

    def dual(x: Array, multipliers: Array) -> Array:
        W = factors(x[: factors.linear.shape[1]])
        slopes = multipliers.sum() * np.prod(W**alpha) * alpha / W
        return np.append(slopes, multipliers[1] - multipliers[0])[:, None]

    excess = Affine.total([both_signs(read(top)), mean.scaled(-1.0)])
    return Nonpositive(excess, Owner(constraint.id, np.arange(2), np.ones(2), cone=dual))


def smooth_cone(constraint: Any, read: Reader) -> Nonpositive:
    """Its first rows are g. The others are those of y >= 0 and z >= 0 that are plain bounds."""
    if isinstance(constraint, cp.PowConeND):
        return _product_of_powers(constraint, read)
    given = [cp.vec(side, order="F") for side in constraint.args]
    sides, count = [read(side) for side in constraint.args], given[0].size
    exponential = isinstance(constraint, cp.ExpCone)
    if exponential:
        expression, gradient = _exponential(given, sides)
    else:
        expression, gradient = _power(given, sides, flat(constant_value(constraint.alpha)))
    excess = read(expression)
    every = Affine.stack(sides, excess.linear.shape[1])
    bounds = count + np.flatnonzero(every.linear.single_entry_rows[count:] & exponential)

    def dual(x: Array, multipliers: Array) -> Array:
        of_rows = multipliers.reshape(3, count)
        slopes = gradient(*every(x[: every.linear.shape[1]]).reshape(3, count))
        result = -np.array([of_rows[0] * slope for slope in slopes])
        result[1:] += of_rows[1:]
        return result.T.ravel() if exponential else result  # as CVXPY takes each

    entries = np.append(np.arange(count), bounds)
    excess = Affine.stack([excess, every.rows(bounds).scaled(-1.0)], every.linear.shape[1])
    return Nonpositive(excess, Owner(constraint.id, entries, np.ones(len(entries)), cone=dual))
