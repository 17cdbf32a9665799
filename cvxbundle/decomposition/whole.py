"""A problem as one cone program whose bounds may be kept apart from its rows."""

from math import inf

import cvxpy as cp
import numpy as np

from ..conic.cones import ConeSizes, ConicPoint, StandardForm
from ..conic.entries import Entries
from ..functions.composite import Composite, Multipliers
from ..linalg.arrays import Array, taken_rows
from ..subproblems.full import whole_program
from ..verdicts.conic import CANCELLED, DUST, LEAST_CONFLICT, leftover_margin


class Whole:
    _entries: Entries

    def __init__(
        self, composite: Composite, old: "Whole | None" = None, *, bound_rows: bool = False
    ) -> None:
        """If only vectors have changed since the ``old`` one, it has the very same matrix."""
        known = old._entries if old else None
        self.program, self._entries = whole_program(composite, bounds=bound_rows, known=known)
        self.kept = self._entries.kept
        self.form = self.program.folded_form()
        self.lower, self.upper = np.full((2, len(self.form.cost)), [[-inf], [inf]])
        if not bound_rows:
            self.lower[: len(self.kept)] = composite.prox.lower[self.kept]
            self.upper[: len(self.kept)] = composite.prox.upper[self.kept]
        self.constant = self.program.constant + composite.constant

    def part(self, rows: Array, columns: Array, sizes: ConeSizes) -> tuple[StandardForm, Array]:
        """Some of the form, with rows for its bounds; and the mask of the other rows."""
        form = self.form
        matrix, hessian = taken_rows(form.matrix, rows), taken_rows(form.hessian, columns)
        part = StandardForm(
            matrix[:, columns], form.offset[rows], sizes, form.cost[columns], hessian[:, columns]
        )
        return part.with_bounds(self.lower[columns], self.upper[columns])

    def entries(self, columns: Array) -> Array:
        """Those of the composite's x that some of the program's variables stand for."""
        return self.kept[columns[columns < len(self.kept)]]

    def multipliers(self, status: str, u: Array, z: Array) -> Multipliers:
        """Those of the bounds are the reduced costs."""
        form, kept = self.form, self.kept
        found = self.program.solution(ConicPoint(status, form, 0 * u, u, z, 0 * z))
        pushes = z @ form.matrix - (form.cost + form.hessian @ u) * (status == cp.OPTIMAL)
        bounded = np.isfinite(np.where(pushes > 0, self.upper, self.lower))
        found.normal[kept] += (pushes * bounded)[: len(kept)]
        return Multipliers.with_normal(found.y, found.cone_multipliers, found.normal)

    def certificate(self, z: Array) -> Multipliers | None:
        """The composite's, if these multipliers of the rows prove it infeasible."""
        form, slope = self.form, -(z @ self.form.matrix)
        lowest = np.where(slope > 0, self.lower, self.upper)
        held, ones = np.isfinite(lowest) & (slope != 0), np.ones(len(slope))
        terms = np.append(-z * form.offset, slope[held] * lowest[held])
        sizes = np.sqrt(form.pooled(z**2) @ form.matrix.power(2))
        # No scales are known, so a slope must cancel against its own terms.
        cancelled = (np.abs(slope) <= CANCELLED * sizes + DUST * sizes.max())[~held].all()
        margin = leftover_margin(slope, sizes, ones, ~held) + LEAST_CONFLICT * np.abs(terms).sum()
        if not (cancelled and terms.sum() > margin):
            return None
        return self.multipliers(cp.INFEASIBLE, 0 * slope, z / terms.sum())
