"""Solve one scenario of any kind: by Clarabel, updated in place, or by a solver that was named."""

from collections.abc import Iterator
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..conic.cones import ConeSizes
from ..cvxpy_internals import Compiled, QuadForm, compiling, set_unchecked
from ..interrupts import seconds_left
from ..linalg.arrays import Array
from ..subproblems.backend import factor_settings, run
from ..subproblems.standard import TOLERANCES
from .evidence import Claim
from .family import Family

REFINED: dict[str, Any] = dict.fromkeys(TOLERANCES, 1e-9)
QUICK = REFINED | {"iterative_refinement_enable": False}  # which takes a third of the time or more
CAREFUL = dict.fromkeys(TOLERANCES, 1e-11) | {"max_step_fraction": 0.9}
ACCURATE = {
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "polishing": True},
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9},
}


def _cones(sizes: ConeSizes, bounds: int) -> list[Any]:
    return [
        clarabel.ZeroConeT(sizes.zero),
        clarabel.NonnegativeConeT(sizes.nonnegative),
        *map(clarabel.SecondOrderConeT, sizes.second_order),
        *map(clarabel.PSDTriangleConeT, sizes.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(sizes.exponential)),
        *map(clarabel.PowerConeT, sizes.power),
        *(clarabel.GenPowerConeT(list(exponents), 1) for exponents in sizes.general_power),
        clarabel.NonnegativeConeT(bounds),
    ]


def _by_columns(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[Any, Array]:
    """The pattern in compressed columns, zeros included, and the order of its entries."""
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return sp.csc_array((np.ones(len(rows)), rows[order], starts), shape), order


class InPlace:
    """Clarabel orders the family's pattern once."""

    def __init__(self, family: Family, settings: dict[str, Any]) -> None:
        self.family, self._settings, self._solver = family, settings, None
        (height, width), G, P = family.G.shape, family.G, family.P
        self._bounds, self._limits = family.bounds_as_rows()
        rows = np.append(G.rows, height + np.arange(len(self._limits)))
        columns = np.append(G.columns, self._bounds.indices)
        self._A, self._A_order = _by_columns(rows, columns, (height + len(self._limits), width))
        upper = np.flatnonzero(P.rows <= P.columns)
        self._P, order = _by_columns(P.rows[upper], P.columns[upper], P.shape)
        self._P_order = upper[order]

    def solve(self, scenario: int, sides: Array, room: float = 0.0) -> tuple[str, Claim]:
        """Clarabel's status, and vectors that may be a certificate. Bounds give way by ``room``."""
        status, claim = next(self.each(np.array([scenario]), sides[None], room))
        return status, Claim(*map(np.array, claim))

    def each(
        self, scenarios: Array, sides: Array, room: float = 0.0
    ) -> Iterator[tuple[str, Claim]]:
        """The same in turn, with lists for vectors. NumPy would take longer than a small solve."""
        family, table, (count, height) = self.family, self.family.table[scenarios], sides.shape
        data = {"b": np.hstack([sides, np.tile(self._limits + room, (count, 1))])}
        first, linear = self._solver is None, family.sizes.polyhedral
        moving = {"q": family.cost, "A": family.G.entries, "P": family.P.entries}
        data |= {name: own.at(table) for name, own in moving.items() if first or not own.fixed}
        if "A" in data:
            entries = np.hstack([data["A"], np.tile(self._bounds.data, (count, 1))])
            data["A"] = -entries[:, self._A_order]
        if "P" in data:
            data["P"] = data["P"][:, self._P_order]
        if self._solver is None:
            self._solver = self._built({name: rows[0].copy() for name, rows in data.items()})
        names = ["b", *(name for name, own in moving.items() if not own.fixed)]
        for k, values in enumerate(zip(*(data[name].tolist() for name in names), strict=True)):
            if k or not first:
                self._solver.update(**dict(zip(names, values, strict=True)))
            raw = self._solver.solve()
            yield (
                str(raw.status),
                Claim(raw.x, raw.z[:height], sides[k] if linear else raw.s[:height]),
            )

    def _built(self, data: dict[str, Array]) -> Any:
        settings = clarabel.DefaultSettings()
        fixed = dict.fromkeys(("verbose", "presolve_enable", "chordal_decomposition_enable"), False)
        factor = factor_settings(self._A.shape) | {"max_threads": 1}  # workers have the other cores
        for name, value in (fixed | factor | self._settings).items():
            setattr(settings, name, value)
        self._A.data, self._P.data = data["A"], data["P"]
        cones = _cones(self.family.sizes, len(self._limits))
        return clarabel.DefaultSolver(self._P, data["q"], self._A, data["b"], cones, settings)


class Named:
    """Any solver that CVXPY has. The problem is built again only if more than its sides vary."""

    def __init__(self, family: Family, solver: str) -> None:
        self.family, self._solver = family, solver
        self._problem: cp.Problem | None = None

    def _build(self, row: Array) -> cp.Problem:
        family, (height, width), start = self.family, self.family.G.shape, 0
        self._y, self._slacks = y, slacks = cp.Variable(width), cp.Variable(height)
        self._sides = cp.Parameter(height)
        self._link = slacks == family.G.stacked(row) @ y + self._sides

        def take(count: int) -> cp.Expression:
            nonlocal start
            start += count
            return slacks[start - count : start]

        constraints, (bounds, limits) = [*family.sizes.constraints(take)], family.bounds_as_rows()
        constraints += [bounds @ y + limits >= 0] if len(limits) else []
        cost = family.cost.at(row)[0] @ y
        if len(family.P.rows):
            cost += QuadForm(y, cp.psd_wrap(family.P.stacked(row) / 2))
        return cp.Problem(cp.Minimize(cost), [self._link, *constraints])

    def each(self, scenarios: Array, sides: Array) -> Iterator[tuple[str, Claim]]:
        return map(self._solve, scenarios.tolist(), sides)

    def _solve(self, scenario: int, sides: Array) -> tuple[str, Claim]:
        settings = dict(ACCURATE.get(self._solver, {}))
        if self._solver == cp.OSQP and seconds_left() < np.inf:
            settings["time_limit"] = max(seconds_left(), 1e-3)
        with compiling():
            if self._problem is None or not self.family.fixed_recourse:
                self._problem = self._build(self.family.table[scenario : scenario + 1])
            set_unchecked(self._sides, sides)
            compiled = Compiled(self._problem, self._solver, constant=False)
            found = compiled.invert(run(compiled, settings, warm=True))
        if not (found.primal_vars and found.dual_vars):
            return found.status, Claim(np.full(self._y.size, np.nan), 0 * sides, sides)
        y, slacks = (np.ravel(found.primal_vars[each.id]) for each in (self._y, self._slacks))
        return found.status, Claim(y, np.ravel(found.dual_vars[self._link.id]), slacks)
