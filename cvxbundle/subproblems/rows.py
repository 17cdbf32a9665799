"""The primal subproblem for a row-wise model of h, in the metric of a Newton step.

Entries near a corner of h stay exact. Each of the others is replaced by its active piece, and
those add up to one cut; entries that plainly sit on a corner are held there. What is left is a
small QP in the slopes of the exact entries. An entry that crosses its corner, or is held by too
steep a slope, joins the model. When none does, the solution and its multipliers are exact.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite, Units
from ..functions.prox import Prox
from ..functions.smooth import Point
from ..linalg.arrays import Array, DiagonalPlusLowRank, largest
from .backend import Backend, SubproblemFailure
from .box import best_slopes
from .request import Proposal, Request
from .system import Factor, NewtonSystem

FIRM, LOOSE = 1e5, 1e-5  # the proximal weights of held and of free entries, in a guide's metric
PASSES = 5  # proximal steps with one factor; each gains about as many digits as FIRM has
AMBIGUOUS = 2.0  # e-folds of firmness, within which an entry stays exact
LEAST_EXACT, MOST_EXACT = 6, 64
RESPONSE_ENTRIES = 2**19  # each exact entry costs a solve, so a large problem has fewer
CROSSING = 1e-6  # of the distance or slope at which the smoothing left the ambiguous entries
GRAZING = 1e-3  # of the same: where an entry ends that has no force on either side
SETTLED = 1e-4  # of that distance: after a pass this short, the next would change nothing
SIDES_AT_ONCE = 2**17  # entries in a block of right-hand sides


class RowForm:
    def __init__(self, composite: Composite, units: Units, backend: Backend, system: NewtonSystem):
        self.composite, self.units, self.backend, self.system = composite, units, backend, system

    def solve(self, request: Request) -> Proposal:
        try:
            return _Subproblem(self, request).run()
        except LinAlgError as error:
            raise SubproblemFailure(f"A subproblem could not be factored ({error}).") from error


class _Model:
    """Each entry's nearest corner, and its ``side`` of it: -1, 1, or 0 if it is held there."""

    def __init__(self, prox: Prox, x: Array, held: Array) -> None:
        kinked = (prox.below + prox.above > 0) & (prox.lower < prox.kink) & (prox.kink < prox.upper)
        self.prox, self._kink = prox, np.where(kinked, prox.kink, np.inf)
        self.corner, self.least, self.most = np.zeros((3, len(x)))
        self.anchor(slice(None), x)
        # An entry with no corner has one at infinity, and is on the left of it.
        side = np.where(
            np.isinf(self.least), 1, np.where(np.isinf(self.most), -1, np.sign(x - self.corner))
        )
        self.side = np.where(held, 0, side)

    def anchor(self, entries: Any, x: Array) -> None:
        """Take the corner that is nearest to x."""
        prox = self.prox
        lower, upper, kink = prox.lower[entries], prox.upper[entries], self._kink[entries]
        bound = np.where(x - lower < upper - x, lower, upper)
        self.corner[entries] = corner = np.where(np.abs(x - kink) < np.abs(x - bound), kink, bound)
        at, left, right = prox.kink[entries], -prox.below[entries], prox.above[entries]
        self.least[entries] = np.where(corner == lower, -np.inf, np.where(corner > at, right, left))
        self.most[entries] = np.where(corner == upper, np.inf, np.where(corner < at, left, right))

    def cross(self, entries: Array, x: Array, slopes: Array) -> None:
        """Hold the free ones among these on the corner that they passed, and free the others."""
        held = self.side[entries] == 0
        self.anchor(entries[~held], x[~held])
        self.side[entries] = held * np.where(slopes > self.most[entries], 1, -1)

    def slopes(self, estimates: Array) -> Array:
        held = np.clip(estimates, self.least, self.most)
        return np.where(self.side > 0, self.most, np.where(self.side < 0, self.least, held))

    def ends(self) -> tuple[Array, Array]:
        """The stretch on which each free entry's piece is h itself."""
        lower, upper, kink, corner = self.prox.lower, self.prox.upper, self._kink, self.corner
        below = np.where(self.side > 0, corner, np.where(kink < corner, kink, lower))
        above = np.where(
            self.side < 0, corner, np.where(kink > corner, np.minimum(kink, upper), upper)
        )
        return below, above


class _Subproblem:
    def __init__(self, form: RowForm, request: Request) -> None:
        if not (request.point and request.guide):
            raise SubproblemFailure("The row-wise model has no centre to start from.")
        self.form, self.request, self.guide = form, request, request.guide
        self.composite = composite = form.composite
        self.point, self.x = request.point, request.centre
        self.bend = composite.curves.at(self.x) if composite.curves else None
        self.pull, self.residual = self._linearised(self.point, request.v)
        self.model = _Model(composite.prox, self.x, self.guide.firmness > 0)
        self.cornered = np.isfinite(self.model.corner)
        self.slope_unit = np.sqrt(self.guide.width * self.guide.metric)
        self.length_unit = self.guide.width / self.slope_unit

    def _linearised(self, point: Point, y: Array) -> tuple[Array, Array]:
        """The gradient of the Lagrangian without h, and the residual. NaN outside the domain."""
        composite, curves = self.composite, self.composite.curves
        bend, pull = curves.at(point.x) if curves else None, point.gradient + composite.A.adjoint(y)
        if curves and bend:
            pull += curves.adjoint(bend, y) if bend.finite else np.nan
        return pull if point.finite else np.nan * pull, composite.residual(point.x, bend)

    def run(self) -> Proposal:
        model, doubt = self.model, np.abs(self.guide.firmness)
        most = int(np.clip(RESPONSE_ENTRIES / max(len(doubt), 1), LEAST_EXACT, MOST_EXACT))
        count = int(np.clip((doubt < AMBIGUOUS).sum(), LEAST_EXACT, most))
        exact = (
            np.argpartition(doubt, count)[:count] if count < len(doubt) else np.arange(len(doubt))
        )
        exact, slopes = exact[np.isfinite(doubt[exact])], self.guide.subgradient
        undecided = len(exact) > 0
        for rounds_left in range(self.guide.rounds)[::-1]:
            self.form.backend.check_time()
            if undecided:
                slopes = self._choose_sides(exact, slopes)
            x, y, found = self._step(slopes)
            if not np.isfinite(x).all():
                raise LinAlgError("the step overflowed")
            excess = self._excess(x, found)
            joining = crossed = np.flatnonzero(excess > CROSSING)
            if len(crossed) > most:  # those that only graze their corner need no QP to place them
                joining = np.flatnonzero(excess > GRAZING)
            if not (rounds_left and 0 < len(joining) <= most):
                break
            model.cross(crossed, x[crossed], found[crossed])
            # Where the QP itself misjudged a side, asking it again would not help.
            undecided = not np.isin(joining, exact).any()
            exact = np.union1d(joining, exact)
        x = self.composite.prox.project(np.where(model.side == 0, model.corner, x))
        # The multiplier of a free row is exactly its slope.
        slacks = self.composite.slacks
        plain = self.form.system.plain_slacks & (model.side[slacks] != 0)
        y[self.composite.slack_rows[plain]] = (found + self.composite.f.slope)[slacks[plain]]
        return Proposal(x, y, np.ones(1), solved=not len(crossed))

    def _system(
        self, held: Array, slopes: Array
    ) -> tuple[Factor, Array, Array, Callable[[Array], Array]]:
        """A factor, the proximal weights of free entries, the force on x, and that of the holds."""
        metric, cones = self.guide.metric, self.composite.prox.cones
        loose, firm = LOOSE * metric * (self.cornered & ~held), FIRM * metric * held
        whole = holds = DiagonalPlusLowRank(firm)
        target, force = np.where(held, self.model.corner, self.x), -self.pull - slopes
        if cones:
            columns, (on_edge, at_tip) = cones.columns, self.guide.cone_holds
            on_edge, scale = on_edge | at_tip, metric[columns[cones.starts]]
            small, large, direction = cones.axes(self.x[columns] - cones.centre)
            multiplier = cones.axes(-self.guide.subgradient[columns])[1] * on_edge
            normal = np.where(
                cones.spread(at_tip),
                self.guide.subgradient[columns],
                -cones.compose(multiplier, 0 * large, direction),
            )
            force[columns] = -self.pull[columns] - normal
            target[columns] = cones.centre + cones.compose(
                small * ~on_edge, large * ~at_tip, direction
            )
            loose[columns] = cones.spread(LOOSE * scale * ~on_edge)
            tip, bend = FIRM * scale * at_tip, multiplier / (large - small + 1e-300) * ~at_tip
            edge = np.maximum(FIRM * scale * on_edge, FIRM * bend)
            holds = cones.embedded(cones.scaling(tip, edge, tip, direction), firm)
            whole = cones.embedded(
                cones.scaling(tip + bend, edge, tip + LOOSE * bend, direction), firm
            )
        whole = replace(whole, diagonal=whole.diagonal + loose)
        state = self.point, self.bend, self.request.v
        factor = Factor(self.form.system, self.composite, self.form.units, state, whole)
        return factor, loose, force, lambda x: holds @ (target - x)

    def _choose_sides(self, exact: Array, estimates: Array) -> Array:
        model, size = self.model, len(self.x)
        model.side[exact] = 0
        slopes, held = model.slopes(estimates), model.side == 0
        held[exact] = False
        factor, _, force, holding = self._system(held, slopes)
        step = factor.solve(force + holding(self.x), -self.residual, CROSSING * self.guide.width)[0]
        offsets, units = (self.x + step - model.corner)[exact], self.slope_unit[exact]
        response = []
        for part in np.array_split(exact, min(len(exact), 1 + len(exact) * size // SIDES_AT_ONCE)):
            pushes = np.zeros((size, len(part)))
            pushes[part, np.arange(len(part))] = 1
            response.append(
                factor.solve(pushes, np.zeros((len(self.residual), len(part))))[0][exact]
            )
        hessian = np.hstack(response) * np.outer(units, units) / self.guide.width
        limits = ((ends - slopes)[exact] / units for ends in (model.least, model.most))
        move, model.side[exact] = best_slopes(
            self.form.backend, (hessian + hessian.T) / 2, offsets / self.length_unit[exact], *limits
        )
        slopes[exact] += units * move
        return slopes

    def _step(self, estimates: Array) -> tuple[Array, Array, Array]:
        """x, y and the slopes of h, with every entry on the side that it has been given."""
        held, slopes = self.model.side == 0, self.model.slopes(estimates)
        factor, loose, force, holding = self._system(held, slopes)
        x, y, residual, length = self.x, self.request.v, self.residual, inf
        for _ in range(PASSES):
            dx, dy = factor.solve(force + holding(x), -residual, CROSSING * self.guide.width)
            x, y = x + dx, y + dy
            slopes = slopes - holding(x) * held
            previous, length = length, largest(dx / self.length_unit)
            if not SETTLED < length < previous:
                break
            pull, residual = self._linearised(self.composite.f.evaluate(x), y)
            if not np.isfinite(pull).all():
                break
            force = np.where(self.composite.prox.grouped, loose * dx, -pull - slopes)
        return x, y, slopes

    def _excess(self, x: Array, slopes: Array) -> Array:
        """How far each entry is past its corner, or its slope past what the corner can hold."""
        model = self.model
        below, above = model.ends()
        too_steep = np.maximum(model.least - slopes, slopes - model.most) / self.slope_unit
        too_far = np.maximum(below - x, x - above) / self.length_unit
        return np.where(model.side == 0, too_steep, too_far)
