"""Read an exponential or a power cone as the smooth inequality ``g(x, y, z) <= 0`` that it is.

The interior-point method has no barrier for such cones, but it takes nonlinear rows. With m the
multiplier of that row, the cone's dual is ``-m`` times the gradient of g.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ..linalg.affine import Affine
from ..linalg.arrays import Array
from .affine_atoms import Unrecognised
from .extract import constant_value
from .layout import flat
from .objective_atoms import Reader
from .parts import Nonpositive, Owner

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


def _power(given: list[Any], sides: list[Affine], alpha: Array) -> tuple[Any, Gradient]:
    """``|z|^p y^(1 - p) <= x`` for a constant y, with p = 1 / alpha; or the same with y for x."""
    swapped = _positive(sides[1]) is None
    if (fixed := _positive(sides[1 - swapped])) is None or np.ptp(alpha):
        raise Unrecognised("it is a power cone with no constant base, or with many exponents")
    p = 1 / float(1 - alpha[0] if swapped else alpha[0])

    def gradient(x: Array, y: Array, z: Array) -> tuple[Any, Any, Any]:
        ratio = np.abs(z) / fixed
        bases = (-1, (1 - p) * ratio**p)[:: -1 if swapped else 1]
        return bases[0], bases[1], p * np.sign(z) * ratio ** (p - 1)

    power = cp.power(cp.abs(cp.multiply(1 / fixed, given[2])), p, approx=False)
    return cp.multiply(fixed, power) - given[swapped], gradient


def smooth_cone(constraint: Any, read: Reader) -> Nonpositive:
    """Its first rows are g. The others are those of y >= 0 and z >= 0 that are plain bounds."""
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
