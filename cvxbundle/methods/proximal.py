"""The classical step rule of proximal bundle methods, for functions that have no gradient."""

from dataclasses import dataclass, replace
from math import inf
from time import perf_counter

import numpy as np

from ..functions.boxes import Reply
from ..functions.composite import Composite, Units
from ..functions.smooth import Point
from ..linalg.arrays import Array, concatenate, largest
from ..subproblems.backend import Backend
from ..subproblems.full import FullForm
from ..subproblems.request import Proposal, Request
from .pools import Pools
from .steps import C_P_RANGE, EXACT_RHO, RISE_AT_EDGE, LeftDomain, Steps, Trial

SERIOUS, GOOD = 0.1, 0.5  # of the promised fall: enough to move, and enough to lengthen the step
MOST_FALL, MOST_RISE = 10, 4  # in c_p at one step
LONG_STREAK = 3  # steps of one kind in a row, after which c_p is halved, or may rise
FAR_CUT = 10  # times the promise: a cut this far below the centre marks too long a step
IDLE_METRIC = 1e-8  # of the natural metric, on entries that no box reads
PRICE_MARGIN, LEAST_PRICE = 2.0, 1e-3  # a broken limit costs this multiple of its multiplier
POOR_MODEL, MOST_REFUSALS = 0.05, 30  # of the promised fall; and steps in a row without a round
EDGE_RETREATS = 30


@dataclass(frozen=True, eq=False)
class Probe:
    """The boxes at a point: their replies, and by how much each piece lies above its column."""

    point: Point
    replies: list[Reply]
    excess: Array


class CutForm:
    """The full form on the present cuts, with the origin at the centre to keep its digits."""

    def __init__(self, pools: Pools, units: Units, backend: Backend) -> None:
        self.pools, self.units, self.backend = pools, units, backend

    def units_of(self, modelled: Composite) -> Units:
        assert modelled.cones
        own, sizes = self.pools.composite.cones, modelled.cones.sizes
        rows = np.sqrt(modelled.cones.matrix.power(2) @ self.units.columns**2)
        rows = np.where(rows > 0, rows, 1.0)
        if own:
            first, last = own.sizes.zero + own.sizes.nonnegative, sizes.zero + sizes.nonnegative
            rows = np.concatenate(
                [self.units.cone_rows[:first], rows[first:last], self.units.cone_rows[first:]]
            )
        return replace(self.units, cone_rows=rows)

    def solve(self, request: Request, radii: Array | None = None) -> Proposal:
        """``radii`` bound the step wherever the problem has no bound of its own."""
        whole = self.pools.modelled()
        modelled = whole.shifted(request.centre)
        if radii is not None:
            lower, upper = modelled.prox.lower, modelled.prox.upper
            walls = (
                np.where(np.isinf(lower), -radii, lower),
                np.where(np.isinf(upper), radii, upper),
            )
            modelled = replace(modelled, prox=modelled.prox.with_bounds(*walls))
        form = FullForm(modelled, self.units_of(modelled), self.backend, 0, once=True)
        proposal = form.solve(replace(request, centre=0 * request.centre))
        self.last = modelled, proposal
        return replace(proposal, x=whole.prox.project(request.centre + proposal.x))


class ProximalSteps(Steps):
    """Move when the value falls by a tenth of what the model promised. c_p follows Kiwiel (1990).

    A piece that only adds to the cost has its column set to its value. Any other may lie above its
    column, at a price that makes the penalty exact.
    """

    adaptive = True

    def __init__(self, pools: Pools, units: Units, start: Probe) -> None:
        composite = pools.composite
        super().__init__(composite, 1.0, 1 / EXACT_RHO[0], EXACT_RHO[0])
        self.pools, self.units, self.centre, self.probe = pools, units, start, start
        self.row_weights = units.objective / units.rows**2
        self.read = (
            np.sum([box.argument.linear.column_counts for box in composite.boxes], axis=0) > 0
        )
        self.metric = units.objective / units.columns**2 * np.where(self.read, 1, IDLE_METRIC)
        self.metric[pools.columns] = 0
        self.prices = LEAST_PRICE * units.objective / units.columns[pools.columns]
        self.promised, self._streak = inf, 0
        self.settled = not (len(composite.b) or composite.cones or start.excess.any())
        self.multipliers, self.trial_x = np.zeros(len(units.cone_rows)), start.point.x
        self.asked, self._refusals = True, 0
        self.cut_pull, self.travelled = np.zeros(composite.size), 0.0

    def merit(self, probe: Probe) -> float:
        return self.composite.value(probe.point) + float(self.prices @ np.maximum(probe.excess, 0))

    def take_multipliers(self, proposal: Proposal, x: Array) -> Array:
        """Keep what the duals are made from, and return each piece's multiplier."""
        self.cut_pull, self.trial_x = self.pools.pull(proposal.cone_multipliers), x
        totals, self.multipliers = self.pools.weigh(proposal.cone_multipliers)
        return totals

    def land(self, centre: Point, request: Request, proposal: Proposal) -> Trial:
        composite, complete = self.composite, not any(len(pool.blind) for pool in self.pools.pools)
        totals = self.take_multipliers(proposal, proposal.x)
        self.prices = np.maximum(self.prices, PRICE_MARGIN * totals)
        model = composite.value(composite.f.evaluate(proposal.x))
        # Until a step has met the constraints and every piece has a cut, values do not compare.
        self.promised = self.merit(self.centre) - model if self.settled and complete else inf
        estimates = [box.estimate(proposal.x) for box in composite.boxes]
        self.asked = not self._refuted(proposal.x, estimates, totals)
        if not self.asked:
            return Trial(centre, composite.f.evaluate(proposal.x), proposal, inf, False, estimates)
        x, retreats = proposal.x, 0
        while not answered(probe := ask(composite, x)) and retreats < EDGE_RETREATS:
            x, retreats = (x + centre.x) / 2, retreats + 1
        if not answered(probe):
            raise LeftDomain("A step left the domain of a function.")
        self.probe = probe
        return Trial(
            centre, probe.point, proposal, self.merit(probe) - model, retreats > 0, probe.replies
        )

    def _refuted(self, x: Array, estimates: list[Reply | None], totals: Array) -> bool:
        """Whether cheap minorants show the model to be too poor at x to spend a round on."""
        excess = np.zeros(len(x))
        for box, reply in zip(self.composite.boxes, estimates, strict=True):
            excess[box.columns] = np.maximum(reply.values - x[box.columns], 0) if reply else 0
        self._refusals = self._refusals + 1 if not self.asked else 0
        poor = totals @ excess[self.pools.columns] > POOR_MODEL * self.promised > 0
        return bool(poor and self._refusals < MOST_REFUSALS)

    def judge(self, trial: Trial) -> bool:
        if not self.asked:
            return False
        probe, promised = self.probe, self.promised
        fall = self.merit(self.centre) - self.merit(probe)
        if not np.isfinite(promised):
            accepted = np.isfinite(self.merit(probe)) or not np.isfinite(self.merit(self.centre))
            self.settled = bool(
                accepted and np.isfinite(self.merit(probe)) and not trial.left_domain
            )
        else:
            accepted = fall >= SERIOUS * max(promised, 0) and fall > 0
            if np.isfinite(fall) and promised > 0 and not trial.left_domain:
                self._adjust(accepted, fall / promised, trial)
        self.c_p *= RISE_AT_EDGE if trial.left_domain else 1
        if accepted:
            step = (probe.point.x - self.centre.point.x) / self.units.columns
            self.travelled = max(self.travelled, largest(step[self.read]))
        self.centre = probe if accepted else self.centre
        return bool(accepted)

    def _adjust(self, accepted: bool, ratio: float, trial: Trial) -> None:
        """Fit a parabola to the fall along the step."""
        fitted, old = 2 * self.c_p * (1 - ratio), self.c_p
        if accepted and ratio >= GOOD and self._streak >= 0:
            self.c_p = max(fitted, old / MOST_FALL)
        elif accepted and self._streak > LONG_STREAK:
            self.c_p = old / 2
        elif (
            not accepted
            and self._streak <= -LONG_STREAK
            and self._depth(trial) > FAR_CUT * self.promised
        ):
            self.c_p = min(fitted, MOST_RISE * old)
        side = 1 if accepted else -1
        self._streak = side * (max(side * self._streak, 0) * (self.c_p == old) + 1)
        self.c_p = float(np.clip(self.c_p, *C_P_RANGE))

    def _depth(self, trial: Trial) -> float:
        """How far the new cuts lie below the centre."""
        depths, step = [], trial.centre.x - trial.point.x
        for box, old, new in zip(
            self.composite.boxes, self.centre.replies, self.probe.replies, strict=True
        ):
            depths.append(old.values - new.values - new.slopes @ (box.argument.linear @ step))
        return float(self.prices @ concatenate(depths)) / PRICE_MARGIN


def ask(composite: Composite, x: Array) -> Probe:
    """One round: every box at x."""
    started, x = perf_counter(), x.copy()
    replies = [box.ask(x) for box in composite.boxes]
    composite.f.rounds += 1
    composite.f.seconds += perf_counter() - started
    values = concatenate([reply.values for reply in replies])
    columns = concatenate([box.columns for box in composite.boxes], int)
    settable = composite.only_priced[columns] & np.isfinite(values)
    x[columns[settable]] = values[settable]
    return Probe(composite.f.evaluate(x), replies, values - x[columns])


def answered(probe: Probe) -> bool:
    """Whether the round taught anything: outside a domain, that takes a wall."""
    return probe.point.finite and all(np.isfinite(r.values).all() or r.walls for r in probe.replies)
