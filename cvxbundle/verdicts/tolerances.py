"""What a residual may be when all of its terms are negligible, in the user's own units.

A relative test fails where the true terms are all zero and the computed ones are noise. An entry
of x, or a multiplier, is noise if its part in the objective is below ``eps_abs`` of the whole.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..accelerators.base import View
from ..conic.program import Solution
from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array, largest
from .conic import primal_residuals

NOISE_TERMS = 10  # a sum of noise may be this many times the root of its sum of squares


@dataclass
class Allowances:
    """``row_sizes`` and ``slope_sizes`` are those of the terms of the residuals."""

    composite: Composite
    view: View
    point: Point
    multipliers: Array  # of the rows of A, then of the cone constraints
    row_sizes: Array
    slope_sizes: Array
    eps_abs: float

    @cached_property
    def _objective_terms(self) -> float:
        """The size of the objective's terms, before any of them cancel."""
        x, prox = self.point.x, self.composite.prox
        lengths = np.abs(x)
        lengths[self.composite.slacks] += self.row_sizes[self.composite.slack_rows]
        slopes = np.abs(self.composite.f.slope) + prox.slopes()
        for block, _ in self.composite.constraints:
            slopes += np.abs(block.gradient(x))
        curved = self.view.curvature @ lengths**2
        terms = float(self.point.magnitude + abs(prox.value(x)) + slopes @ lengths + curved)
        # If they all vanish at the solution, only the start can tell their size.
        at_start = self.view.anchor.magnitude
        return at_start if terms < self.eps_abs * at_start else terms

    @property
    def value(self) -> Array:
        return np.array([self.eps_abs * self._objective_terms])

    @cached_property
    def rows(self) -> Array:
        x, scales = self.point.x, self.view.scales
        slopes = np.maximum(self.slope_sizes, scales.objective / scales.columns)
        noise = self.eps_abs * np.maximum(self._objective_terms / slopes, largest(x))
        return NOISE_TERMS * self.composite.row_sizes(np.minimum(np.abs(x), noise))

    def columns(self, conic: Solution | None) -> Array:
        """For each entry of x, or each variable of that cone program."""
        scales, terms = self.view.scales, self._objective_terms
        if conic:
            point, form, terms = conic.point, conic.point.form, terms / conic.scales.objective
            sizes = np.maximum(primal_residuals(point).sizes, 1)
            noise = np.minimum(np.abs(point.z), self.eps_abs * terms / sizes)
            result = NOISE_TERMS * np.sqrt(noise**2 @ form.matrix.power(2))
            result += self.eps_abs * np.sqrt((form.hessian.diagonal() + point.squares) * terms)
            result[len(conic.columns) :] = np.inf  # the user gave these no units
            return result * conic.slope_units(conic.scales)
        sizes = np.maximum(self.row_sizes, np.append(scales.rows, scales.cone_rows))
        noise = np.minimum(np.abs(self.multipliers), self.eps_abs * terms / sizes) ** 2
        height = len(self.composite.b)
        squares = self.composite.A.column_squares(noise[:height])
        for block, rows in self.composite.constraints:
            squares += noise[height:][rows] @ block.matrix.power(2)
        return NOISE_TERMS * np.sqrt(squares) + self.eps_abs * np.sqrt(self.view.curvature * terms)
