"""Blocks tied by a few rows as a master problem in the prices, and the way back from its answer.

With the blocks gone, the rest is ``min c'u + u'Pu/2`` with ``G u + h + usage`` in a cone K. Its
multipliers z hold the prices. The master keeps that rest exact, by its conic dual::

    minimise  h'z + w'Pw/2 + the blocks' oracle    with  G'z = c + P w,  z in the dual of K

The multipliers of that equation are u, and those of the cuts weigh the blocks' solutions.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from ..conic.projection import moreau
from ..functions.composite import Composite, Multipliers
from ..functions.cone_constraint import ConeConstraint
from ..functions.nonsmooth import NonsmoothOracle
from ..functions.primal import Mix
from ..functions.prox import Prox
from ..functions.smooth import Smooth
from ..linalg.affine import Affine
from ..linalg.arrays import Array, same_entries, scaled, selector, taken_rows
from ..linalg.linear import LinearMap
from ..subproblems.backend import Backend
from ..verdicts.residuals import Measurement
from ..verdicts.status import Verdict
from .blocks import Blocks
from .dual_function import DualFunction, Weights
from .grouping import Members, Pieces
from .price_sample import solved, solved_sample
from .whole import Whole

VANISHED = 1e-3  # of the largest tying row: the least that the terms of a row count as


class Prices:
    """The master's x is z, scaled; then w; then a variable for each group of blocks."""

    describe: Callable[[Array], str] = str  # some entries of the composite's x
    bundle: Any = None
    ties: Array
    _tying_rows: Array
    _sizes: Array

    def __init__(
        self, whole: Whole, pieces: Pieces, members: Sequence[Members], like: "Prices | None" = None
    ) -> None:
        """It may be ``like`` an earlier one in all but the data that are in no block."""
        self.whole, self.pieces, self._members = whole, pieces, members
        self.block_count, self._last = pieces.count, np.zeros(0)
        self._rows, self._columns = (
            np.flatnonzero(s.labels < 0) for s in (pieces.rows, pieces.columns)
        )
        self.other_variables = len(self._columns)
        self._rest, self._own_rows = whole.part(
            self._rows, self._columns, pieces.sizes_of(self._rows)
        )
        self._curved = np.flatnonzero(self._rest.hessian.diagonal())
        if like:
            self._tying_rows, self.ties, self._sizes = like._tying_rows, like.ties, like._sizes
        self.families: list[Blocks] = like.families if like else self._priced_blocks()
        self.oracle = DualFunction(self.families, self._stop_at_block)
        self.master = self._master()

    def _priced_blocks(self) -> list[Blocks]:
        """This also finds the ties, and the sizes that scale their prices."""
        whole, pieces, form = self.whole, self.pieces, self.whole.form
        in_blocks = scaled(
            taken_rows(form.matrix, self._rows), columns=1.0 * (pieces.columns.labels >= 0)
        )
        sizes = abs(in_blocks).sum(axis=1)
        self._tying_rows = self._rows[
            np.isin(form.labels[self._rows], form.labels[self._rows[sizes > 0]])
        ]
        self.ties = np.flatnonzero(self._own_rows)[sizes > 0]
        self._sizes = abs(self._rest.matrix).sum(axis=1)
        self._sizes[self.ties] = sizes[sizes > 0]
        self._sizes = self._rest.pooled(self._sizes)
        self._sizes[self._sizes == 0] = 1
        usage = scaled(taken_rows(in_blocks, np.flatnonzero(sizes)), 1 / self._sizes[self.ties])
        usage = usage.T.tocsr()
        return [
            Blocks(
                each.family,
                each.weights,
                form.cost[each.columns],
                whole.lower[each.columns],
                whole.upper[each.columns],
                taken_rows(usage, each.columns.ravel()),
            )
            for each in self._members
        ]

    def with_sides(self, whole: Whole, ties: Array) -> "Prices | None":
        """The same blocks, if those are its ties and only offsets and costs outside them differ."""
        new, old, inner = whole.form, self.whole.form, self.pieces.form.matrix
        if not (new.matrix is old.matrix and new.sizes == old.sizes):
            return None
        if not np.array_equal(np.diff(new.matrix.indptr) * ~ties, np.diff(inner.indptr)):
            return None
        rows, columns = (side.labels >= 0 for side in (self.pieces.rows, self.pieces.columns))
        moved = [(new.offset != old.offset) & rows, (new.cost != old.cost) & columns]
        moved += [whole.lower != self.whole.lower, whole.upper != self.whole.upper]
        if any(mask.any() for mask in moved) or not same_entries(new.hessian, old.hessian):
            return None
        return Prices(whole, self.pieces, self._members, self)

    def inherit(self, old: "Prices") -> None:
        self.bundle = old.bundle if self.oracle.inherit(old.oracle) else None
        del old.master, old.oracle  # they refer back to it, which would keep its arrays

    def _master(self) -> Composite:
        rest, count = self._rest, self.oracle.count
        (height, width), curved = rest.matrix.shape, self._curved
        size = height + len(curved) + count
        z = selector(np.arange(height), size, 1 / self._sizes)
        w = selector(curved, width).T @ selector(height + np.arange(len(curved)), size)
        signs, lower = rest.sizes.inequalities, np.full(size, -np.inf)
        lower[signs] = 0
        cones = (rest.sizes.dual_map() @ selector(np.arange(height), size))[signs.stop :]
        rows = ConeConstraint(
            sp.vstack([rest.hessian @ w - rest.matrix.T @ z, cones], format="csr"),
            np.append(rest.cost, np.zeros(cones.shape[0])),
            rest.sizes._replace(zero=width, nonnegative=0),
            np.zeros(size),
            sp.csr_array(w.T @ rest.hessian @ w),
        )
        cost, tops = rest.offset @ z, np.arange(size - count, size)
        cost[tops] = 1
        argument = Affine.of_columns(self.ties, size)
        oracle = NonsmoothOracle(self.oracle, "blocks", (len(self.ties),), argument, tops)
        return Composite(
            Smooth([], cost, -self.whole.constant),
            Prox(lower, np.full(size, np.inf), *np.zeros((3, size))),
            (rows, oracle) if len(rows.offset) else (oracle,),
            LinearMap.zero(0, size),
            np.zeros(0),
            np.zeros(0, int),
            split=True,
            primal=self,
        )

    def first_prices(self, backend: Backend) -> Array:
        """Those of a sample of the blocks. If that is infeasible, the whole may be too."""
        backend = backend if backend.solver != cp.OSQP else Backend()
        x, z_places = np.zeros(self.master.size), np.flatnonzero(self._own_rows)
        status, u, z = solved_sample(self.whole, self.pieces, self._members, backend)
        x[z_places] = z[self._rows] * self._sizes[z_places]
        if status == cp.OPTIMAL:
            x[len(self._sizes) :][: len(self._curved)] = u[self._columns[self._curved]]
            return x
        self._stop_if_rest_conflicts(backend)
        if status == cp.INFEASIBLE and x[self.ties].any():
            self.stop_if_infeasible(x)
        return 0 * x

    def _stop_if_rest_conflicts(self, backend: Backend) -> None:
        """An odd block is kept exact, so no round would find it to be infeasible."""
        rows = np.setdiff1d(self._rows, self._tying_rows)
        form, own = self.whole.part(rows, self._columns, self.pieces.sizes_of(rows))
        if len(rows) and (found := solved(form.without_costs(), backend)):
            z = np.zeros(len(self.whole.form.offset))
            z[rows] = found.z[own]
            if found.status == cp.INFEASIBLE:
                self._stop_at_conflict(z)

    def mix(self, multipliers: Multipliers) -> Mix:
        rest, weights = self._rest, Weights(multipliers.cuts, self.oracle.count)
        if not weights.complete:
            return Mix(np.inf, np.inf)
        u, (totals, sizes) = self._others(multipliers), weights.totals()
        image, terms = rest.matrix @ u + rest.offset, abs(rest.matrix) @ abs(u) + abs(rest.offset)
        image[self.ties] += totals[1:] * self._sizes[self.ties]
        terms[self.ties] += sizes[1:] * self._sizes[self.ties]
        # A row whose terms all vanish is held against the others, in the scales of the prices.
        terms = rest.pooled(terms)
        terms += VANISHED * self._sizes * (terms / self._sizes)[self.ties].max()
        violations = np.abs(moreau(rest.sizes, image).z) / np.maximum(terms, 1e-300)
        costs = (rest.cost + rest.hessian @ u / 2) * u
        value = totals[0] + costs.sum() + self.whole.constant
        return Mix(float(value), float(violations.max()), float(sizes[0] + np.abs(costs).sum()))

    def _others(self, multipliers: Multipliers) -> Array:
        """The variables that are in no block."""
        limits = self.whole.lower[self._columns], self.whole.upper[self._columns]
        return np.clip(multipliers.cones[: len(self._columns)], *limits)

    def _variables(self, measured: Measurement) -> Array:
        weights, u = Weights(measured.multipliers.cuts, self.oracle.count), 0 * self.whole.lower
        u[self._columns] = self._others(measured.multipliers)
        for each, y in zip(self._members, self.oracle.solutions(weights), strict=True):
            u[each.columns] = y
        return np.clip(u, self.whole.lower, self.whole.upper)

    def point(self, measured: Measurement) -> Array:
        """The whole problem's x."""
        self._last = self._variables(measured)
        return self.whole.program.x_at(self._last)

    def multipliers(self, found: Multipliers, measured: Measurement | None) -> Multipliers:
        """The prices, and the blocks' multipliers at them. A certificate is whole already."""
        if measured is None:
            return found
        z = self._with_prices(measured.x, self.oracle.duals(measured.replies[0].payload))
        return self.whole.multipliers(cp.OPTIMAL, self._last, z)

    def _with_prices(self, x: Array, duals: Sequence[Array]) -> Array:
        z = np.zeros(len(self.whole.form.offset))
        z[self._rows] = (x[: len(self._sizes)] / self._sizes)[self._own_rows]
        for each, own in zip(self._members, duals, strict=True):
            z[each.rows] = own
        return z

    def stop_if_infeasible(self, direction: Array) -> None:
        """With no costs of their own, the blocks' multipliers complete the certificate."""
        costless = DualFunction(
            [blocks.without_costs() for blocks in self.families], self._stop_at_block
        )
        direction = self.master.prox.project(direction / np.abs(direction[self.ties]).max())
        reply = costless.reply(direction[self.ties])
        if np.isfinite(reply.values).all():
            z = self._with_prices(direction, costless.duals(reply.payload))
            self._stop_if_proven(z, "A certificate shows that the tying rows cannot be met.")

    def _stop_at_block(self, family: int, place: int, own: Array) -> NoReturn:
        members, z = self._members[family], np.zeros(len(self.whole.form.offset))
        z[members.rows[place]] = own
        self._stop_at_conflict(z, members.columns[place])
        raise SolverError("A block seems to be infeasible.")

    def _stop_at_conflict(self, z: Array, columns: Array | None = None) -> None:
        if columns is None:
            columns = np.flatnonzero(np.abs(z) @ abs(self.whole.form.matrix))
        names = self.describe(self.whole.entries(columns))
        self._stop_if_proven(z, f"The constraints of one block conflict: that of {names}.")

    def _stop_if_proven(self, z: Array, message: str) -> None:
        if proof := self.whole.certificate(z):
            raise Verdict(cp.INFEASIBLE, message, proof)
