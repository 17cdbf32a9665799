"""A composite problem as CVXPY expressions of ``x / units``, so solvers see numbers near one."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..functions.composite import Composite, Units
from ..functions.cones import Cones, ConeSizes
from ..functions.groups import Balls
from ..functions.losses import HighPower, Huber, Square
from ..functions.terms import LossTerm
from ..linalg.arrays import Array, Matrix, concatenate, scaled
from ..linalg.linear import LinearMap
from .backend import Answer


def needs_cones(composite: Composite, *, with_f: bool) -> bool:
    """Whether the full form is more than a QP, so that OSQP cannot take it."""
    piecewise_quadratic = (Square(), HighPower(2.0, one_sided=True))
    curved_f = any(
        isinstance(term, LossTerm)
        and not (term.loss in piecewise_quadratic or isinstance(term.loss, Huber))
        for term in composite.f.terms
    )
    return (
        (with_f and curved_f)
        or any(not g.polyhedral for g in composite.prox.groups)
        or (composite.cones is not None and not composite.cones.sizes.polyhedral)
    )


class Encoding:
    """h and its domain in CVXPY, divided by the unit of the objective.

    With ``recession`` the variable is a direction: every constant term is dropped.
    """

    def __init__(self, composite: Composite, units: Units, *, recession: bool = False) -> None:
        self.composite, self.units, self.recession = composite, units, recession
        self.variable = cp.Variable(composite.size)
        self.costs: list[Any] = []
        self.domain: list[cp.Constraint] = []
        self._linear_cones: list[cp.Constraint] = []
        self._add_bounds()
        self._add_kinks()
        self._add_groups()
        if composite.cones:
            self._add_cones(composite.cones)

    def matrix(self, linear: LinearMap, row_units: Array | None = None) -> Matrix:
        rows = None if row_units is None else 1 / row_units
        return scaled(linear.to_matrix(), rows, self.units.columns)

    def cost_of(self, slope: Array) -> cp.Expression:
        return (slope * self.units.columns / self.units.objective) @ self.variable

    def equalities(self) -> cp.Expression:
        """``A @ x - b`` in units of its rows."""
        composite, rows = self.composite, self.units.rows
        return self.matrix(composite.A, rows) @ self.variable - self._constant(composite.b / rows)

    def _constant(self, values: Array) -> Array:
        return np.zeros(len(values)) if self.recession else values

    def _entries(self, columns: Array, origins: Array) -> cp.Expression:
        return self.variable[columns] - self._constant(origins / self.units.columns[columns])

    def _add_bounds(self) -> None:
        prox = self.composite.prox
        fixed = prox.lower == prox.upper
        if fixed.any():
            self.domain.append(self._entries(np.flatnonzero(fixed), prox.lower[fixed]) == 0)
        for sign, limits in ((1, prox.lower), (-1, prox.upper)):
            columns = np.flatnonzero(np.isfinite(limits) & ~fixed)
            if len(columns):
                # A far bound would otherwise set the scale of the solver's tolerances.
                far = np.abs(self._constant(limits[columns] / self.units.columns[columns]))
                margins = self._entries(columns, limits[columns])
                self.domain.append(cp.multiply(sign / np.maximum(far, 1), margins) >= 0)

    def _add_kinks(self) -> None:
        prox = self.composite.prox
        if len(columns := prox.kinked):
            factors = self.units.columns[columns] / self.units.objective
            offsets = self._entries(columns, prox.kink[columns])
            above, below = factors * prox.above[columns], factors * prox.below[columns]
            self.costs.append((above + below) / 2 @ cp.abs(offsets) + (above - below) / 2 @ offsets)

    def _add_groups(self) -> None:
        for groups in self.composite.prox.groups:
            unit = self.units.columns[groups.columns[groups.starts]]
            entries = self._entries(groups.columns, groups.centre)
            for members, norms in groups.norm_expressions(entries):
                sizes = groups.sizes[members]
                if isinstance(groups, Balls):
                    self.domain.append(norms <= self._constant(sizes / unit[members]))
                else:
                    self.costs.append(sizes * unit[members] / self.units.objective @ norms)

    def _add_cones(self, cones: Cones) -> None:
        columns, row_units = self.units.columns, self.units.cone_rows
        self.costs.append(self.cost_of(cones.cost))
        if cones.hessian.nnz:
            hessian = scaled(cones.hessian, columns / self.units.objective, columns)
            if self.recession:
                self.domain.append(hessian @ self.variable == 0)
            else:
                symmetric = cp.psd_wrap((hessian + hessian.T) / 2)
                self.costs.append(0.5 * cp.quad_form(self.variable, symmetric))
        matrix = scaled(cones.matrix, 1 / row_units, columns)
        offset, start = self._constant(cones.offset / row_units), 0

        def take(count: int) -> cp.Expression:
            nonlocal start
            start += count
            return matrix[start - count : start] @ self.variable + offset[start - count : start]

        sizes = cones.sizes
        if sizes.zero:
            self._linear_cones.append(cp.Zero(-take(sizes.zero)))
        if sizes.nonnegative:
            self._linear_cones.append(cp.NonNeg(take(sizes.nonnegative)))
        self.domain += [*self._linear_cones, *nonlinear_cones(sizes, take)]

    def cone_solution(self, answer: Answer) -> tuple[Array, Array]:
        """The multipliers of the cones' rows, and the solver's points inside the nonlinear ones.

        ``domain`` must come last among the constraints. Then our cones end each of the solver's
        families of cones, in the order and layout that they have in ``Cones``.
        """
        cones = self.composite.cones
        if cones is None:
            return np.zeros(0), np.zeros(0)
        multipliers = concatenate([answer.dual(cone) for cone in self._linear_cones])
        multipliers[cones.sizes.zero :] = np.maximum(multipliers[cones.sizes.zero :], 0)
        slacks = np.zeros(len(multipliers))
        if not cones.sizes.polyhedral:
            theirs = answer.compiled.cone_sizes
            totals = np.array([sum(lengths) for lengths in theirs.nonlinear_lengths()])
            ends = theirs.zero + theirs.nonnegative + np.cumsum(totals)
            ours = [sum(lengths) for lengths in cones.sizes.nonlinear_lengths()]
            rows = concatenate([np.arange(e - n, e) for e, n in zip(ends, ours, strict=True)], int)
            multipliers = np.append(multipliers, np.asarray(answer.raw.z)[rows])
            slacks = np.append(slacks, np.asarray(answer.raw.s)[rows])
        row_units = self.units.cone_rows
        return multipliers * self.units.objective / row_units, slacks * row_units


def nonlinear_cones(sizes: ConeSizes, take: Any) -> Iterator[cp.Constraint]:
    """``take(count)`` gives the expression of the next rows."""
    for length, run in groupby(sizes.second_order):
        count = len(list(run))
        block = cp.reshape(take(length * count), (length, count), order="F")
        yield cp.SOC(block[0], block[1:], axis=0)
    for order in sizes.semidefinite:
        triangle = _unpacking(order)
        yield cp.PSD(cp.reshape(triangle @ take(triangle.shape[1]), (order, order), order="F"))
    if sizes.exponential:
        block = take(3 * sizes.exponential)
        yield cp.ExpCone(block[::3], block[1::3], block[2::3])
    if sizes.power:
        block = take(3 * len(sizes.power))
        yield cp.PowCone3D(block[::3], block[1::3], block[2::3], np.array(sizes.power))
    for exponents in sizes.general_power:
        block = take(len(exponents) + 1)
        yield cp.PowConeND(block[:-1], block[-1], _summing_to_one(exponents))


def _summing_to_one(exponents: list[float]) -> Array:
    """CVXPY allows a sum that is 1e-6 off, and Clarabel none. Multiples of 2^-50 add exactly."""
    shares = np.maximum(np.round(np.divide(exponents, sum(exponents)) * 2.0**50), 1) / 2.0**50
    shares[shares.argmax()] += 1 - shares.sum()
    return shares


def _unpacking(order: int) -> Any:
    """From Clarabel's scaled upper triangle, by columns, to the flat symmetric matrix."""
    high, low = np.maximum.outer(*[np.arange(order)] * 2), np.minimum.outer(*[np.arange(order)] * 2)
    values = np.where(high == low, 1, np.sqrt(0.5)).ravel()
    return sp.csr_array((values, (high * (high + 1) // 2 + low).ravel(), np.arange(order**2 + 1)))
