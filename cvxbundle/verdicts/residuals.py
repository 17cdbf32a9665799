"""Measure how far a point is from optimal, using the true gradient and no solver's word.

Each residual is compared entry by entry with the numbers that it is a sum of (``eps_rel``),
plus the natural unit of that entry (``eps_abs``). Neither depends on the user's units.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..functions.composite import Composite, Multipliers, Units
from ..functions.smooth import Point
from ..linalg.arrays import Array, concatenate, largest

FEASIBILITY_FACTOR = 0.1  # constraints are held to a tighter relative tolerance
REPORTED_FLOOR = 1e-3  # eps_abs / eps_rel by default, so reported residuals pass at eps_rel
SHARP_FLOOR = 1e-5
ROUNDING = 1e-14  # of the terms of a sum
GRADIENT_ROUNDING = 1e-15  # of curvature times x
FEASIBLE = 1e-8  # a relative violation that settles the question, whatever the tolerances
# An interior-point solver leaves entries near a bound, not on it. A longer prox step finds them.
INTERIOR_STRETCH = 1e3


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point in the domain of the prox, with multipliers."""

    point: Point
    y: Array
    cone_multipliers: Array = field(default_factory=lambda: np.zeros(0))
    cone_slacks: Array = field(default_factory=lambda: np.zeros(0))
    smoothed: bool = False  # whether it lies near the corners of h, and not on them


@dataclass(frozen=True, eq=False)
class Measurement:
    """Relative residuals, and ``excess``: the largest ratio of a residual to its tolerance.

    ``sharp_excess`` is that ratio with almost none of the absolute tolerance.
    """

    candidate: Candidate
    value: float
    feasibility: float
    stationarity: float
    gap: float
    excess: float
    sharp_excess: float
    multipliers: Multipliers
    x: Array  # with any shift undone
    violations: Array  # of the rows of A and of the cones
    row_sizes: Array
    shortfall: float  # the gap, in the objective's own unit and with no allowance for rounding
    slopes: Array  # the size of the terms of the Lagrangian's gradient

    @property
    def passes(self) -> bool:
        return self.excess <= 1

    @property
    def error(self) -> float:
        return max(self.feasibility, self.stationarity, self.gap)


class Leeway(NamedTuple):
    """How far the tolerances let each entry of x, and the value, be off."""

    x: Array
    value: float


def worst_ratio(sizes: Array, tolerances: Array) -> float:
    ratio = float((sizes / np.maximum(tolerances, 1e-300)).max(initial=0.0))
    return np.inf if np.isnan(ratio) else ratio


@dataclass
class Gauge:
    composite: Composite
    units: Units
    curvature: Array
    eps_abs: float
    eps_rel: float
    interior: bool
    value_unit: float
    # Only Newton steps converge where rounding swamps the gradient, as it does in a stiff f.
    newton: bool = False

    def measure(self, candidate: Candidate, gap: float = 0.0) -> Measurement:
        """``gap`` is any shortfall in the value that is known by other means."""
        composite, units = self.composite.tangent(candidate.point.x), self.units
        point, y, x = candidate.point, candidate.y, candidate.point.x
        slope_unit = units.objective / units.columns
        f_size = point.magnitude - abs(composite.f.constant)

        residual = composite.A @ x - composite.b
        violation, row_units = np.abs(residual), units.rows
        squares = x * x
        for matrix in composite.prox.spectral:
            squares[matrix.columns] += squares[matrix.columns].mean()
        row_size = np.sqrt(composite.A.row_squares(squares)) + np.abs(composite.b)
        pull = point.gradient + composite.A.adjoint(y)
        pull_size = np.abs(point.gradient) + np.sqrt(composite.A.column_squares(y * y))
        # Where f's own terms cancel, this stands for their size.
        pull_size += np.minimum(np.sqrt(self.curvature * max(f_size, 0)), slope_unit)
        gap += float(np.linalg.norm(y * residual) + abs(y @ residual))

        if cones := composite.cones:
            z, inside = candidate.cone_multipliers, cones.matrix @ x + cones.offset
            labels, squares = cones.sizes.labels(), cones.matrix.power(2)
            cone_size = np.sqrt(np.bincount(labels, squares @ (x * x) + cones.offset**2))[labels]
            outside = inside - candidate.cone_slacks
            signs = slice(cones.sizes.zero, cones.sizes.zero + cones.sizes.nonnegative)
            outside[signs] = np.minimum(inside[signs], 0)
            violation = concatenate([violation, np.abs(outside)])
            row_size = concatenate([row_size, cone_size])
            row_units = concatenate([row_units, units.cone_rows])
            pull += cones.gradient(x) - cones.matrix.T @ z
            pull_size += np.abs(cones.gradient(x)) + np.sqrt(squares.T @ (z * z))
            gap += np.abs(np.bincount(labels, z * inside)).sum()

        violation = np.maximum(violation - composite.row_rounding, 0)

        # The prox gives a subgradient of h at a nearby point; the gap pays for the distance.
        prox = composite.prox
        steps = units.columns / np.maximum(slope_unit, pull_size)
        steps *= INTERIOR_STRETCH if self.interior or candidate.smoothed else 1.0
        h_value, value = prox.value(x), composite.value(point)  # first, while the prox recalls x
        near, subgradient = prox.nearby_subgradient(x, pull, steps)
        imbalance = pull + subgradient
        gap += abs(h_value - prox.value(near) - subgradient @ (x - near))
        gap += abs(imbalance @ x)
        shortfall = gap + np.linalg.norm(imbalance * x)
        imbalance = np.abs(imbalance)
        if self.newton:
            imbalance = np.maximum(imbalance - GRADIENT_ROUNDING * self.curvature * np.abs(x), 0)
        gap += np.linalg.norm(imbalance * x)

        if self.interior:  # such a solver is accurate only relative to its largest number
            slope_unit = slope_unit * max(largest(pull_size / slope_unit), 1.0)
        slope_size = pull_size + np.abs(subgradient)
        for matrix in prox.spectral:  # a decomposition mixes all its entries, and their errors
            slope_size[matrix.columns] += np.sqrt(np.mean(slope_size[matrix.columns] ** 2))
        value_unit = min(units.objective, self.value_unit) + point.magnitude + abs(h_value)
        tests = (
            (violation, FEASIBILITY_FACTOR * row_size, row_units),
            (imbalance, slope_size, slope_unit),
            (np.array([gap]), np.array([abs(value)]), np.array([value_unit])),
        )
        relative = [worst_ratio(error, size + REPORTED_FLOOR * unit) for error, size, unit in tests]
        excess, sharp_excess = (
            max(
                worst_ratio(error, self.eps_rel * size + floor * unit)
                for error, size, unit in tests
            )
            for floor in (self.eps_abs, SHARP_FLOOR * self.eps_abs)
        )
        normal = prox.normal_part(near, subgradient)
        multipliers = Multipliers.with_normal(y, candidate.cone_multipliers, normal)
        feasibility, stationarity, relative_gap = relative
        return Measurement(
            candidate,
            value,
            feasibility,
            stationarity,
            relative_gap,
            excess,
            sharp_excess,
            multipliers,
            composite.original(x),
            violation,
            row_size,
            shortfall,
            pull_size,
        )

    def leeway(self, measured: Measurement, eps_abs: float, eps_rel: float) -> Leeway:
        point, units = measured.candidate.point, self.units
        rounding = ROUNDING * np.abs(measured.x)
        size = min(units.objective, self.value_unit) + point.magnitude
        value = eps_rel * abs(measured.value) + (eps_abs + ROUNDING) * size
        slopes = measured.slopes + self.composite.prox.slopes()
        value += float(slopes @ rounding + self.curvature @ rounding**2)
        return Leeway(eps_rel * np.abs(point.x) + eps_abs * units.columns + rounding, value)
