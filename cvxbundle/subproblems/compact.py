"""The full form with f exact, for small problems, where building it is most of the cost.

It is written as matrices instead of expressions, and a lifted variable that only h reads is
replaced by what it stands for.
"""

from dataclasses import dataclass, field

import numpy as np

from ..functions.composite import Composite, Units
from ..functions.cones import Cones
from ..functions.groups import Balls
from ..functions.terms import LossTerm, QuadraticFormTerm
from ..linalg.arrays import (
    Array,
    Sparse,
    concatenate,
    csr,
    entry_rows,
    from_triplets,
    largest,
    scaled,
    taken_rows,
    to_sparse,
)
from ..linalg.linear import LinearMap
from .backend import Backend
from .conic_rows import NONNEGATIVE, ZERO, ConicRows, Vector
from .epigraphs import charge_term, epigraph, form_epigraph, has_rows
from .request import Proposal, Request
from .standard import StandardProgram

FAR_BOUND = 1e3  # in natural units; one beyond this would set the scale of Clarabel's tolerances
ON_CORNER = 1e-9  # in natural units: what an interior-point solver leaves of an active distance


def has_compact_form(composite: Composite) -> bool:
    cones = composite.cones
    return (
        composite.explicit
        and not composite.prox.spectral
        and not (cones and (cones.sizes.semidefinite or cones.sizes.general_power))
        and all(map(has_rows, composite.smooth_terms))
    )


def _offsets(composite: Composite) -> Array:
    arguments = (term.argument.offset for term in composite.smooth_terms)
    return concatenate([np.zeros(composite.size), -composite.b, *arguments])


class _Entries:
    """x, the residuals of the rows and the terms' arguments, as a map of the scaled variables."""

    def __init__(self, composite: Composite, units: Units) -> None:
        self.units, self.slacks, size = units, composite.slacks, composite.size
        self.maps = maps = self.maps_of(composite)
        readers = np.sum([linear.column_counts for linear in maps], axis=0)
        replaced = (composite.row_of >= 0) & (readers == 1)
        self.penalised = np.ones(len(composite.b), bool)
        if composite.curves:
            replaced &= composite.curves.signs[composite.row_of] == 0
            self.penalised[composite.curves.rows] = False
        self.penalised[composite.row_of[replaced]] = False
        self.kept = np.flatnonzero(~replaced)
        # Without its own variable, the residual of a defining row is that variable's value.
        self.of_x = np.where(replaced, size + composite.row_of, np.arange(size))

        blocks = [to_sparse(linear.to_matrix()) for linear in maps]
        self.starts = np.cumsum([size, *(block.shape[0] for block in blocks)])
        every, pairs = np.arange(size), zip(self.starts, blocks, strict=False)
        rows = concatenate([every, *(start + entry_rows(block) for start, block in pairs)], int)
        columns = concatenate([every, *(block.indices for block in blocks)], int)
        values = concatenate([np.ones(size), *(block.data for block in blocks)])
        values *= units.columns[columns]
        used = ~replaced[columns]
        self.matrix = from_triplets(
            rows[used],
            (np.cumsum(~replaced) - 1)[columns[used]],
            values[used],
            (self.starts[-1], len(self.kept)),
        )
        self.transposed = self.matrix.T
        sizes = np.sqrt(np.bincount(rows, values**2, self.starts[-1]))
        sizes = np.hypot(sizes, _offsets(composite))
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    @staticmethod
    def maps_of(composite: Composite) -> list[LinearMap]:
        return [composite.A, *(term.argument.linear for term in composite.smooth_terms)]

    def serves(self, composite: Composite, units: Units) -> bool:
        maps = self.maps_of(composite)
        return (
            units is self.units
            and len(maps) == len(self.maps)
            and np.array_equal(composite.slacks, self.slacks)
            and all(a.same_as(b) for a, b in zip(maps, self.maps, strict=True))
        )

    def read_by(self, rows: Vector, count: int) -> Sparse:
        """The matrix of rows that read these entries and, up to ``count``, new variables."""
        matrix, extra = self.matrix, np.arange(count - self.matrix.shape[0])
        extended = csr(
            np.append(matrix.data, np.ones(len(extra))),
            np.append(matrix.indices, matrix.shape[1] + extra),
            np.append(matrix.indptr, matrix.nnz + 1 + extra),
            (count, matrix.shape[1] + len(extra)),
        )
        result = from_triplets(*rows[:3], (len(rows.offset), count)) @ extended
        result.sort_indices()
        return result


@dataclass
class Workshop:
    """What one compact subproblem leaves for the next, also in a later solve."""

    program: StandardProgram = field(default_factory=StandardProgram)
    entries: _Entries | None = None
    matrix: tuple[_Entries, Vector, Sparse] | None = None


class CompactForm:
    def __init__(self, composite: Composite, units: Units, backend: Backend, workshop: Workshop):
        self.composite, self.units, self.backend = composite, units, backend
        self.workshop = workshop
        if not (workshop.entries and workshop.entries.serves(composite, units)):
            workshop.entries = _Entries(composite, units)
        self.entries = workshop.entries
        self.offsets = _offsets(composite)

    def solve(self, request: Request) -> Proposal:
        composite, entries, units = self.composite, self.entries, self.units
        sheet, kept, known = self._write(request), entries.kept, len(self.offsets)
        rows, sizes, prices, bends = sheet.finish()
        constants = np.append(self.offsets, np.zeros(sheet.count - known))[rows.entries]
        rows = rows.shifted(np.bincount(rows.rows, rows.coefficients * constants, len(rows.offset)))
        signs, far = slice(sizes.zero, sizes.zero + sizes.nonnegative), np.ones(len(rows.offset))
        far[signs] = np.maximum(rows.offset[signs] / FAR_BOUND, 1)
        rows = rows.times(1 / far)

        cost = np.append(entries.transposed @ prices[:known], prices[known:])
        bends = np.append((bends[: composite.size] * units.columns**2)[kept], bends[known:])
        hessian = _hessian(sheet, len(cost))
        cones = Cones(self._matrix(rows, sheet.count), rows.offset, sizes, cost, hessian, 0.0, 0)
        solution, z, inside = self.workshop.program.solve(cones, bends, self.backend)

        x = (entries.matrix @ solution[: len(kept)] + self.offsets)[entries.of_x]
        slopes = prices - np.bincount(rows.entries, rows.coefficients * z[rows.rows], sheet.count)
        y = units.objective * slopes[composite.size : entries.starts[1]]
        own = sheet.first_rows(self._cone_counts) if composite.cones else np.zeros(0, int)
        multipliers = (z / far)[own] * units.objective / units.cone_rows
        inside = inside[own] * units.cone_rows * (own >= signs.stop)
        return Proposal(self._on_corners(x), y, np.ones(1), multipliers, inside)

    def _matrix(self, rows: Vector, count: int) -> Sparse:
        last = self.workshop.matrix
        if not (
            last
            and last[0] is self.entries
            and last[2].shape == (len(rows.offset), count - len(self.offsets) + len(last[0].kept))
            and all(map(np.array_equal, last[1][:3], rows[:3]))
        ):
            last = self.workshop.matrix = self.entries, rows, self.entries.read_by(rows, count)
        return last[2]

    def _write(self, request: Request) -> ConicRows:
        composite, entries, units = self.composite, self.entries, self.units
        sheet = ConicRows(len(self.offsets))
        if composite.cones:
            self._write_cones(sheet, composite.cones)
        sheet.charge(Vector.of(entries.of_x).times(composite.f.slope / units.objective))
        roots = np.sqrt(request.c_p * request.metric / units.objective)[entries.kept]
        sheet.charge_squares(Vector.of(entries.kept, request.centre[entries.kept]).times(roots))
        if len(rows := np.flatnonzero(entries.penalised)):
            rho, row_units = request.rho * request.row_weights[rows], units.rows[rows]
            shifted = Vector.of(composite.size + rows, -request.v[rows] / rho, row_units)
            give = np.sqrt(units.objective / rho) / row_units
            sheet.charge_squares(sheet.variable_for(shifted, give))
        arguments = list(map(np.arange, entries.starts[1:], entries.starts[2:]))
        for term, z in zip(composite.f.terms, arguments, strict=False):
            charge_term(term, sheet, z, entries.sizes[z], units.objective)
        self._write_prox(sheet)
        if composite.curves:
            self._write_limits(sheet, arguments[len(composite.f.terms) :])
        return sheet

    def _write_prox(self, sheet: ConicRows) -> None:
        prox, of_x, units = self.composite.prox, self.entries.of_x, self.units.columns
        fixed, weights = prox.lower == prox.upper, units / self.units.objective
        for family, sign, limits, mask in (
            (ZERO, 1, prox.lower, fixed),
            (NONNEGATIVE, 1, prox.lower, np.isfinite(prox.lower) & ~fixed),
            (NONNEGATIVE, -1, prox.upper, np.isfinite(prox.upper) & ~fixed),
        ):
            if mask.any():
                sheet.require(family, Vector.of(of_x[mask], limits[mask], sign * units[mask]))
        if len(at := prox.kinked):
            z = Vector.of(of_x[at], prox.kink[at], units[at])
            sheet.add_kinks(z, (weights * prox.below)[at], (weights * prox.above)[at])
        for groups in prox.groups:
            first = groups.columns[groups.starts]
            z = Vector.of(of_x[groups.columns], groups.centre, groups.spread(units[first]))
            factors = 1 / units[first] if isinstance(groups, Balls) else weights[first]
            sheet.add_groups(groups, z, groups.sizes * factors)

    def _write_limits(self, sheet: ConicRows, arguments: list[Array]) -> None:
        """A curved row may hold as an inequality: what reads it gains from its being tight."""
        composite, curves = self.composite, self.composite.curves
        assert curves
        rows, units = curves.rows, self.units.rows[curves.rows]
        total = Vector.of(composite.size + rows)
        for curve, z in zip(curves.curves, arguments, strict=True):
            term, weights = curve.term, taken_rows(curve.rows, rows)
            if isinstance(term, LossTerm):
                tops = epigraph(term.loss, sheet, z, self.entries.sizes[z])
            else:
                assert isinstance(term, QuadraticFormTerm)
                size = 1 / (largest(weights.data / units[entry_rows(weights)]) or 1)
                tops = form_epigraph(term, sheet, z, size)
            total = total.plus(tops.premultiplied(weights))
        sheet.require(NONNEGATIVE, total.times(-curves.signs[rows] / units))

    def _write_cones(self, sheet: ConicRows, cones: Cones) -> None:
        of_x, units = self.entries.of_x, self.units
        self._cone_counts = sheet.add_cones(cones, of_x, units.cone_rows)
        sheet.charge(Vector.of(of_x).times(cones.cost / units.objective))
        if len(used := np.unique(cones.hessian.indices)):
            form = scaled(cones.hessian, units.columns / units.objective, units.columns)
            z = Vector.of(of_x[used], units=units.columns[used])
            sheet.charge_form(z, form[used][:, used])

    def _on_corners(self, x: Array) -> Array:
        composite, prox = self.composite, self.composite.prox
        x = composite.with_consistent_slacks(x) if composite.curves else prox.project(x)
        kinks = np.where(prox.below + prox.above > 0, prox.kink, np.inf)
        for corner in (np.clip(kinks, prox.lower, np.inf), prox.lower, prox.upper):
            x = np.where(np.abs(x - corner) < ON_CORNER * self.units.columns, corner, x)
        return x


def _hessian(sheet: ConicRows, size: int) -> Sparse:
    """Of the quadratic forms, in ``size`` variables of which the sheet's new ones come last."""
    forms = [(entries + size - sheet.count, form) for entries, form in sheet.forms]
    return from_triplets(
        concatenate([places[entry_rows(form)] for places, form in forms], int),
        concatenate([places[form.indices] for places, form in forms], int),
        concatenate([form.data for _, form in forms]),
        (size, size),
    )
