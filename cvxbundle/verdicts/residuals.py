"""Measure how far a point is from optimal, using the true gradient and no solver's word.

Each residual is compared entry by entry with the numbers that it is a sum of (``eps_rel``),
plus the equilibrated scale of that entry (``eps_abs``). Neither depends on the user's units.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..accelerators.base import Candidate, View
from ..functions.composite import Composite, Multipliers
from ..functions.nonsmooth import Reply
from ..functions.prox import Prox
from ..functions.smooth import Point
from ..linalg.arrays import Array, largest
from .conic import Sums, dual_residuals, duality_gap
from .tolerances import Allowances

FEASIBILITY_FACTOR = 0.1  # constraints are held to a tighter relative tolerance
REPORTED_FLOOR = 1e-3  # eps_abs / eps_rel by default, so reported residuals pass at eps_rel
SHARP_FLOOR = 1e-5
INACCURATE_EXCESS = 100.0  # times the tolerances
ROUNDING = 1e-14  # of the terms of a sum
GRADIENT_ROUNDING = 1e-15  # of curvature times x
FEASIBLE = 1e-8  # a relative violation that settles the question, whatever the tolerances
# An interior-point solver leaves entries near a bound, not on it. A longer prox step finds them.
INTERIOR_STRETCH = 1e3
TO_THE_TIP = 1e9  # times a step, for a slope to lean wholly on a breakpoint or the tip of a cone
LEANING = 0.05  # of the gap's tolerance, which still longer steps may use up; more costs x digits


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
    replies: Sequence[Reply] = ()  # of the nonsmooth oracles, at x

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


def slope_sizes(model: Composite, point: Point, y: Array, z: Array) -> Array:
    """Of the terms of the Lagrangian's gradient."""
    sizes = np.abs(point.gradient) + np.sqrt(model.A.column_squares(y * y))
    for block, rows in model.constraints:
        sizes += np.abs(block.gradient(point.x)) + np.sqrt(z[rows] ** 2 @ block.matrix.power(2))
    return sizes


class _Dual(NamedTuple):
    residuals: Sums
    units: Array
    gap: float
    rounding: float  # what the gap was spared
    normal: Array


def _primal(composite: Composite, candidate: Candidate) -> tuple[Sums, float]:
    """The violations, and their part of the gap together with the cones' complementarity."""
    x, y, z = candidate.point.x, candidate.y, candidate.cone_multipliers
    residual, squares = composite.residual(x), x * x
    for g in composite.prox.matrix_batches:  # a decomposition mixes its entries, and their errors
        squares[g.columns] += g.means(squares[g.columns])
    violations = [np.abs(residual)]
    sizes = [np.sqrt(composite.A.row_squares(squares)) + np.abs(composite.b)]
    gap = float(np.linalg.norm(y * residual) + abs(y @ residual))
    for block, rows in composite.constraints:
        image = block.arguments[0](x)
        violations.append(block.violations(image, candidate.cone_slacks[rows]))
        sizes.append(np.sqrt(block.pooled(block.matrix.power(2) @ (x * x) + block.offset**2)))
        gap += np.abs(np.bincount(block.labels, z[rows] * image)).sum()
    errors = np.maximum(np.concatenate(violations) - composite.row_rounding, 0)
    return Sums(errors, np.concatenate(sizes)), gap


def _leaning_steps(prox: Prox, x: Array, pull: Array, budget: float) -> Array:
    """Prox steps that make slopes the multipliers of the breakpoints that they point at.

    The gap pays for each slope times its way there, so the cheapest are taken, up to the budget.
    """
    slopes = pull + np.where(x > prox.kink, prox.above, -prox.below)
    ahead = (x - prox.breakpoints) * np.where(slopes < 0, -1, 1)
    ways, sizes = ahead.min(axis=0, where=ahead > 0, initial=np.inf), np.abs(slopes)
    own = np.flatnonzero((ways < np.inf) & (sizes > 0) & ~prox.grouped)
    own = own[np.argsort(ways[own] * sizes[own])]
    own, steps = own[np.cumsum(ways[own] * sizes[own]) <= budget], np.zeros(len(x))
    steps[own] = TO_THE_TIP * ways[own] / np.maximum(sizes[own], 1e-150)
    return steps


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

    def measure(
        self,
        candidate: Candidate,
        gap: float = 0.0,
        *,
        conic: bool = False,
        stationary: bool = False,
    ) -> Measurement:
        """``gap`` is any shortfall in the value that is known by other means.

        With ``conic``, stationarity and the gap are those of the candidate's cone program.
        With ``stationary``, they are known to be met.
        """
        point, y, z, x = candidate.point, candidate.y, candidate.cone_multipliers, candidate.point.x
        composite, scales = self.view.iteration.composite.tangent(x), self.view.scales
        # While the prox has x cached.
        h_value, value = composite.prox.value(x), composite.value(point)
        primal, slackness = _primal(composite, candidate)
        slopes = self._slope_sizes(composite, candidate)
        if stationary:
            dual = _Dual(Sums(0 * x, 0 * x), np.ones(len(x)), 0.0, 0.0, 0 * x)
        elif conic:
            dual = self._in_conic_form(candidate, slopes, value)
        else:
            dual = self._dual(composite, candidate, slopes, h_value)
        details = Details(*primal, gap + slackness + dual.gap + dual.rounding, slopes)
        tests = (
            Sums(primal.errors, FEASIBILITY_FACTOR * primal.sizes),
            dual.residuals,
            Sums(np.array([gap + slackness + dual.gap]), np.array([abs(value)])),
        )
        value_scale = min(scales.objective, self.value_scale) + point.magnitude + abs(h_value)
        units = np.append(scales.rows, scales.cone_rows), dual.units, np.array([value_scale])

        def ratios(relative: float, floors: Iterable[Array]) -> list[float]:
            pairs = zip(tests, floors, strict=True)
            return [
                worst_ratio(errors, relative * sizes + floor) for (errors, sizes), floor in pairs
            ]

        residuals = Residuals(*ratios(1, (REPORTED_FLOOR * unit for unit in units)))
        allowed = Allowances(
            composite,
            self.view,
            candidate.point,
            np.append(y, z),
            primal.sizes,
            slopes,
            self.eps_abs,
        )

        def excess_with(absolute: float) -> float:
            """The scales may lower an absolute tolerance, and never raise it."""
            found = max(ratios(self.eps_rel, (absolute * unit for unit in units)))
            if found > INACCURATE_EXCESS:
                return found
            plain = max(ratios(self.eps_rel, (absolute * np.minimum(unit, 1) for unit in units)))
            if plain <= max(found, 1):
                return plain
            dust = allowed.rows, allowed.columns(candidate.whole if conic else None), allowed.value
            floors = (
                np.minimum(absolute * u, absolute + d) for u, d in zip(units, dust, strict=True)
            )
            return max(ratios(self.eps_rel, floors))

        excess = excess_with(self.eps_abs)
        sharp = excess_with(SHARP_FLOOR * self.eps_abs) if excess <= 1 else excess / SHARP_FLOOR
        multipliers, x = Multipliers.with_normal(y, z, dual.normal), composite.original(x)
        return Measurement(
            candidate, value, residuals, max(residuals), excess, sharp, multipliers, x, details
        )

    def at_lower_bound(self, candidate: Candidate) -> Measurement | None:
        """Zero multipliers prove that no value lies below the sum of the terms' own minima.

        An exact fit ends there, at the tip of a norm or far out along a logistic loss, where a
        gradient says little. The point passes if it is feasible and has that value.
        """
        view, composite = self.view, self.view.iteration.composite
        size = min(view.anchor.magnitude, composite.size * view.scales.objective, 1)
        if not composite.value(candidate.point) - composite.lower_bound <= self.eps_abs * size:
            return None
        bare = replace(
            candidate, y=0 * candidate.y, cone_multipliers=0 * candidate.cone_multipliers
        )
        return replace(self.measure(bare, stationary=True), bound=composite.lower_bound)

    def _slope_sizes(self, composite: Composite, candidate: Candidate) -> Array:
        """Of the terms of the Lagrangian's gradient."""
        point, scales = candidate.point, self.view.scales
        # Where f's own terms cancel, this stands for their size.
        curved = np.sqrt(self.view.curvature * max(point.magnitude - abs(composite.f.constant), 0))
        sizes = slope_sizes(composite, point, candidate.y, candidate.cone_multipliers)
        return sizes + np.minimum(curved, scales.objective / scales.columns)

    def _dual(
        self, composite: Composite, candidate: Candidate, slopes: Array, h_value: float
    ) -> _Dual:
        x, prox, scales = candidate.point.x, composite.prox, self.view.scales
        units = scales.objective / scales.columns
        pull = composite.lagrangian_gradient(
            candidate.point, candidate.y, candidate.cone_multipliers
        )
        # The prox gives a subgradient of h at a nearby point; the gap pays for the distance.
        steps = scales.columns / np.maximum(units, slopes)
        steps *= INTERIOR_STRETCH if self.interior or candidate.interior else 1.0
        if candidate.interior:  # any slope may lean on a breakpoint, if the gap can bear that
            budget = LEANING * self.eps_rel * abs(candidate.point.value + h_value)
            steps = np.maximum(steps, _leaning_steps(prox, x, pull, budget))
            if prox.second_order:
                steps[prox.second_order.columns] *= TO_THE_TIP
        near, subgradient = prox.nearby_subgradient(x, pull, steps, from_prox=not self.interior)
        dual = pull + subgradient
        gap = abs(h_value - prox.value(near) - subgradient @ (x - near)) + abs(dual @ x)
        errors, sizes = np.abs(dual), slopes + np.abs(subgradient)
        if self.newton:
            errors = np.maximum(errors - GRADIENT_ROUNDING * self.view.curvature * np.abs(x), 0)
        if self.interior:  # such a solver is accurate only relative to its largest number
            units = units * max(largest(slopes / units), 1.0)
        for group in prox.matrix_batches:
            sizes[group.columns] += np.sqrt(group.means(sizes[group.columns] ** 2))
        worth, unrounded = (float(np.linalg.norm(each * x)) for each in (errors, dual))
        normal = prox.normal_part(near, subgradient)
        return _Dual(Sums(errors, sizes), units, float(gap + worth), unrounded - worth, normal)

    def _in_conic_form(self, candidate: Candidate, slopes: Array, value: float) -> _Dual:
        """There every term has multipliers, so none need have a gradient, or an accurate one."""
        found = candidate.whole
        assert found
        errors, sizes = dual_residuals(found.point)
        gap = found.scales.objective * duality_gap(found.point, errors)
        gap += float(np.linalg.norm(slopes * (candidate.point.x - found.x)))
        # Projected on its bounds, or with slacks that fit it, the point may cost more than that.
        terms = np.append(found.cost_terms(), self.view.iteration.composite.constant)
        gap += max(value - terms.sum() - ROUNDING * np.abs(terms).sum(), 0)
        given, units = found.slope_units(found.scales), found.slope_units(self.view.scales)
        residuals = Sums(np.abs(errors) * given, sizes * given)
        units *= max(largest(residuals.sizes / units), 1.0)
        return _Dual(residuals, units, gap, 0.0, found.normal)

    def leeway(self, measured: Measurement, eps_abs: float, eps_rel: float) -> Leeway:
        assert measured.details
        point, view, rounding = measured.candidate.point, self.view, ROUNDING * np.abs(measured.x)
        size = min(view.scales.objective, self.value_scale) + point.magnitude
        value = eps_rel * abs(measured.value) + (eps_abs + ROUNDING) * size
        slopes = measured.details.slopes + view.iteration.composite.prox.slopes()
        value += float(slopes @ rounding + view.curvature @ rounding**2)
        return Leeway(eps_rel * np.abs(point.x) + eps_abs * view.scales.columns + rounding, value)
