"""Measure how far a point is from optimal, using the true gradient and no solver's word.

Each residual is compared entry by entry with the numbers that it is a sum of (``eps_rel``),
plus the equilibrated scale of that entry (``eps_abs``). Neither depends on the user's units.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..accelerators.base import View
from ..functions.composite import Multipliers
from ..functions.smooth import Point
from ..linalg.arrays import Array, largest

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
    interior: bool = False  # whether it lies near the breakpoints of h, and not on them


class Residuals(NamedTuple):
    """Relative ones, as they are reported."""

    feasibility: float
    stationarity: float
    gap: float


class Details(NamedTuple):
    violations: Array  # of the rows of A and of the cone constraints
    row_sizes: Array
    shortfall: float  # the gap, in the objective's own unit and with no allowance for rounding
    slopes: Array  # the size of the terms of the Lagrangian's gradient


@dataclass(frozen=True, eq=False)
class Measurement:
    """``excess`` is the largest ratio of a residual to its tolerance.

    ``sharp_excess`` is that ratio with almost none of the absolute tolerance.
    """

    candidate: Candidate
    value: float
    residuals: Residuals
    error: float  # one number that tells progress
    excess: float
    sharp_excess: float
    multipliers: Multipliers
    x: Array  # with any shift undone
    details: Details | None = None
    bound: float = -np.inf  # proven, on the optimal value

    @property
    def passes(self) -> bool:
        return self.excess <= 1


class Leeway(NamedTuple):
    """How far the tolerances let each entry of x, and the value, be off."""

    x: Array
    value: float


def worst_ratio(sizes: Array, tolerances: Array) -> float:
    ratio = float((sizes / np.maximum(tolerances, 1e-300)).max(initial=0.0))
    return np.inf if np.isnan(ratio) else ratio


@dataclass
class KKTTest:
    """The KKT residuals, in the equilibration and the curvature that the ``view`` holds."""

    view: View
    eps_abs: float
    eps_rel: float
    value_scale: float  # the least so far, so that runaway iterates cannot loosen the gap's test
    interior: bool = False  # whether every point comes from an interior-point solver
    # Only Newton steps converge where rounding swamps the gradient, as it does in a stiff f.
    newton: bool = False

    def measure(self, candidate: Candidate, gap: float = 0.0) -> Measurement:
        """``gap`` is any shortfall in the value that is known by other means."""
        point, y, z, x = candidate.point, candidate.y, candidate.cone_multipliers, candidate.point.x
        composite, scales = self.view.iteration.composite.tangent(x), self.view.scales
        prox, curvature = composite.prox, self.view.curvature
        slope_scale = scales.objective / scales.columns
        f_size = point.magnitude - abs(composite.f.constant)
        residual, squares = composite.residual(x), x * x
        for group in prox.implicit:  # a decomposition mixes all its entries, and their errors
            squares[group.columns] += squares[group.columns].mean()
        violations = [np.abs(residual)]
        sizes = [np.sqrt(composite.A.row_squares(squares)) + np.abs(composite.b)]
        pull = composite.lagrangian_gradient(point, y, z)
        pull_size = np.abs(point.gradient) + np.sqrt(composite.A.column_squares(y * y))
        # Where f's own terms cancel, this stands for their size.
        pull_size += np.minimum(np.sqrt(curvature * max(f_size, 0)), slope_scale)
        gap += float(np.linalg.norm(y * residual) + abs(y @ residual))
        for block, rows in composite.constraints:
            image, entries = block.arguments[0](x), block.matrix.power(2)
            violations.append(block.violations(image, candidate.cone_slacks[rows]))
            sizes.append(np.sqrt(block.pooled(entries @ (x * x) + block.offset**2)))
            pull_size += np.abs(block.gradient(x)) + np.sqrt(z[rows] ** 2 @ entries)
            gap += np.abs(np.bincount(block.labels, z[rows] * image)).sum()
        violation = np.maximum(np.concatenate(violations) - composite.row_rounding, 0)
        row_size = np.concatenate(sizes)

        # The prox gives a subgradient of h at a nearby point; the gap pays for the distance.
        steps = scales.columns / np.maximum(slope_scale, pull_size)
        steps *= INTERIOR_STRETCH if self.interior or candidate.interior else 1.0
        h_value, value = prox.value(x), composite.value(point)  # first, while the prox has x cached
        near, subgradient = prox.nearby_subgradient(x, pull, steps, from_prox=not self.interior)
        dual = pull + subgradient
        gap += abs(h_value - prox.value(near) - subgradient @ (x - near)) + abs(dual @ x)
        details = Details(violation, row_size, float(gap + np.linalg.norm(dual * x)), pull_size)
        dual = np.abs(dual)
        if self.newton:
            dual = np.maximum(dual - GRADIENT_ROUNDING * curvature * np.abs(x), 0)
        gap += np.linalg.norm(dual * x)

        if self.interior:  # such a solver is accurate only relative to its largest number
            slope_scale = slope_scale * max(largest(pull_size / slope_scale), 1.0)
        slope_size = pull_size + np.abs(subgradient)
        for group in prox.implicit:
            slope_size[group.columns] += np.sqrt(np.mean(slope_size[group.columns] ** 2))
        value_scale = min(scales.objective, self.value_scale) + point.magnitude + abs(h_value)
        tests = (
            (violation, FEASIBILITY_FACTOR * row_size, np.append(scales.rows, scales.cone_rows)),
            (dual, slope_size, slope_scale),
            (np.array([gap]), np.array([abs(value)]), np.array([value_scale])),
        )

        def ratios(relative: float, absolute: float) -> list[float]:
            return [
                worst_ratio(error, relative * size + absolute * unit) for error, size, unit in tests
            ]

        residuals = Residuals(*ratios(1, REPORTED_FLOOR))
        excess, sharp = (max(ratios(self.eps_rel, k * self.eps_abs)) for k in (1, SHARP_FLOOR))
        multipliers = Multipliers.with_normal(y, z, prox.normal_part(near, subgradient))
        x = composite.original(x)
        return Measurement(
            candidate, value, residuals, max(residuals), excess, sharp, multipliers, x, details
        )

    def leeway(self, measured: Measurement, eps_abs: float, eps_rel: float) -> Leeway:
        assert measured.details
        point, view, rounding = measured.candidate.point, self.view, ROUNDING * np.abs(measured.x)
        size = min(view.scales.objective, self.value_scale) + point.magnitude
        value = eps_rel * abs(measured.value) + (eps_abs + ROUNDING) * size
        slopes = measured.details.slopes + view.iteration.composite.prox.slopes()
        value += float(slopes @ rounding + view.curvature @ rounding**2)
        return Leeway(eps_rel * np.abs(point.x) + eps_abs * view.scales.columns + rounding, value)
