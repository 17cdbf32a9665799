"""An extensive form as a master problem with an oracle, and the way back from its answer."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from math import inf

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..conic.cones import ConicPoint, StandardForm
from ..functions.blocks import Ability
from ..functions.composite import Composite, Multipliers
from ..functions.cone_constraint import ConeConstraint
from ..functions.nonsmooth import NonsmoothOracle
from ..functions.prox import Prox
from ..functions.smooth import Smooth
from ..linalg.affine import Affine
from ..linalg.arrays import Array
from ..linalg.linear import LinearMap
from ..verdicts.residuals import Measurement
from .detection import LARGEST_PIECE, NoSplit, check_conic, first_stages, is_promising, pieces_of
from .family import Family, Matrices, Varying
from .grouping import MOST_FAMILIES, Pieces
from .part import Part
from .scenarios import Round, Scenarios
from .whole import Whole

# Below these, the interior-point method is as fast.
FEWEST_ENTRIES, FEWEST_SCENARIOS = 40_000, 50
NARROW = 6  # variables of a first stage; the rounds grow with more, and so must those entries
FILLING_ENTRIES = 2500  # in a scenario, at which its factor takes twice as long for each entry


def split(composite: Composite, *, forced: bool, first: Array | None = None) -> "TwoStage":
    """``first`` are entries of x that the user has named. Unless ``forced``, it must also pay."""
    check_conic(composite)
    if not (forced or is_promising(composite)):
        raise NoSplit("it would not pay")
    whole = Whole(composite, bound_rows=True)
    form = whole.form
    reason = NoSplit("no few variables hold it together")
    for mask in _candidates(form, whole.kept, first, forced):
        try:
            rows, columns = pieces_of(form, mask)
        except NoSplit as found:
            reason = found
            continue
        if (widths := np.bincount(columns + 1)[1:]).size < 2 or (rows >= 0).sum() == 0:
            continue
        if first is not None or widths.max() <= (0.5 if forced else LARGEST_PIECE) * widths.sum():
            with suppress(NoSplit):
                return TwoStage(composite, whole, Pieces(form, rows, columns), forced)
    raise (
        NoSplit("the rest does not fall apart without those variables")
        if first is not None
        else reason
    )


def _candidates(
    form: StandardForm, kept: Array, first: Array | None, forced: bool
) -> Iterator[Array]:
    counts = np.bincount(form.matrix.indices, minlength=len(form.cost))
    if first is None:
        yield from first_stages(counts, forced=forced)
        return
    named = np.zeros(len(counts), bool)
    named[: len(kept)] = np.isin(kept, first)
    yield named
    # A rewrite may have added to the first stage, as a CVaR adds its threshold.
    yield from (named | mask for mask in first_stages(counts * ~named, forced=True))


def _pays(composite: Composite, parts: list[Part], pieces: Pieces) -> bool:
    families = [part.family for part in parts]
    if pieces.form.matrix.nnz < FEWEST_ENTRIES or pieces.count < FEWEST_SCENARIOS:
        return False
    # One row with data of its own is a kink, and a piece with no cost gives only feasibility cuts.
    kinks = all(family.G.shape[0] < 2 for family in families)
    if (kinks and not all(f.T.entries.fixed for f in families)) or not pieces.costly.any():
        return False
    if not composite.can(Ability.HESSIAN | Ability.BARRIER):
        return True
    entries = pieces.form.matrix.nnz
    factors = entries * (1 + entries / pieces.count / FILLING_ENTRIES)
    master = FEWEST_ENTRIES * pieces.width / NARROW
    # Curved scenarios have no warm start, and the interior-point method factors them together.
    return all(family.linear for family in families) and factors > master


class TwoStage:
    """The master's x is the first stage, and then a variable for each group of scenarios."""

    def __init__(self, composite: Composite, whole: Whole, pieces: Pieces, forced: bool):
        kept = whole.kept
        self.first_stage = kept[pieces.columns.labels[: len(kept)] < 0]  # entries of x
        self._program, self._form, self.pieces = whole.program, pieces.form, pieces
        self._members = []
        for members in pieces.families():
            self._members.append(members)
            if len(self._members) > MOST_FAMILIES and not forced:
                raise NoSplit("its scenarios are too unlike")
        self.parts = [Part(each.family, each.weights, None) for each in self._members]
        if not (forced or _pays(composite, self.parts, pieces)):
            raise NoSplit("it would not pay")
        self.scenarios = Scenarios(self.parts, [m.pieces for m in self._members], payloads=True)
        self._rows, self._columns = (
            np.flatnonzero(s.labels < 0) for s in (pieces.rows, pieces.columns)
        )
        self.master = self._master(whole.constant)

    def _master(self, constant: float) -> Composite:
        form, count, width = self._form, self.scenarios.count, len(self._columns)
        size, tops, vector = width + count, np.zeros(count), partial(Varying.same, width=0)

        def matrix(entries: sp.csr_array, rows: Array, shape: tuple[int, int]) -> Matrices:
            part = entries[rows][:, self._columns].tocoo()
            return Matrices(part.row, part.col, vector(part.data), shape)

        # As a family of one, it can turn rows into bounds.
        height, cost = len(self._rows), np.append(form.cost[self._columns], tops + 1)
        first, self._bound_rows = Family(
            np.zeros((1, 0)),
            self.pieces.sizes_of(self._rows),
            matrix(form.matrix, self._rows, (height, size)),
            Matrices.none((height, 0), 0),
            matrix(form.hessian, self._columns, (size, size)),
            *(vector(form.offset[self._rows]), vector(cost), vector(np.zeros(1))),
            *(np.full(size, -inf), np.full(size, inf)),
        ).with_bounds()
        G, P = (each.of(each.entries.base) for each in (first.G, first.P))
        rows = ConeConstraint(G, first.offset.base, first.sizes, np.zeros(size), P)
        argument = Affine.of_columns(np.arange(width), size)
        oracle = NonsmoothOracle(
            self.scenarios, "scenarios", (width,), argument, np.arange(width, size)
        )
        return Composite(
            Smooth([], cost, constant),
            Prox(first.lower, first.upper, *np.zeros((3, size))),
            (rows, oracle) if G.shape[0] or P.nnz else (oracle,),
            LinearMap.zero(0, size),
            np.zeros(0),
            np.zeros(0, int),
            split=True,
        )

    def inherit(self, old: "TwoStage") -> None:
        self.scenarios.inherit(old.scenarios)

    def point(self, measured: Measurement) -> Array:
        """The extensive form's x."""
        return self._program.x_at(self._variables(measured.x))

    def _round(self, x: Array) -> Round:
        return self.scenarios.round_at(x[: len(self._columns)])

    def _variables(self, x: Array) -> Array:
        u = np.zeros(len(self._form.cost))
        u[self._columns] = x[: len(self._columns)]
        for members, part, solved in zip(
            self._members, self.parts, self._round(x).solved, strict=True
        ):
            assert solved.y is not None
            u[members.columns] = solved.y[part.places]
        return u

    def multipliers(self, found: Multipliers, measured: Measurement | None) -> Multipliers:
        """Those of the cuts weigh the scenarios' own. With no point, they are a certificate."""
        x = measured.x if measured else None
        z, mixed = np.zeros(len(self._form.offset)), self.scenarios.mixed(found.cuts)
        reduced_costs = (found.lower - found.upper)[None]
        z[self._rows] = self._bound_rows.multipliers(found.cones[None], reduced_costs)[0]
        for k, (members, part) in enumerate(zip(self._members, self.parts, strict=True)):
            y = None if x is None else self._round(x).solved[k].y
            z[members.rows] = members.weights[:, None] * part.multipliers(mixed[k], y)
        status = cp.INFEASIBLE if x is None else cp.OPTIMAL
        u = 0 * self._form.cost if x is None else self._variables(x)
        whole = self._program.solution(ConicPoint(status, self._form, 0 * u, u, z, 0 * z))
        return Multipliers.with_normal(whole.y, whole.cone_multipliers, whole.normal)
