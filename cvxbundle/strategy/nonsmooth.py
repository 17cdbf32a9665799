"""Run the stage for a problem with boxes: a proximal bundle method, under the one iteration."""

from dataclasses import replace
from itertools import chain
from math import inf

import cvxpy as cp
import numpy as np

from ..accelerators.scaling import find_units
from ..accelerators.start import candidates
from ..functions.composite import Composite, Multipliers, Units
from ..linalg.arrays import Array, concatenate, largest
from ..methods.bundle import Model
from ..methods.dual import DualModel
from ..methods.iteration import Iteration
from ..methods.pools import Pools
from ..methods.proximal import MOST_FALL, CutForm, Probe, ProximalSteps, answered, ask
from ..subproblems.backend import SubproblemFailure
from ..verdicts.bounds import lowest_cut
from ..verdicts.certificates import Certificates
from ..verdicts.residuals import (
    FEASIBILITY_FACTOR,
    INTERIOR_STRETCH,
    Candidate,
    Measurement,
    worst_ratio,
)
from ..verdicts.stop import Stop
from .context import Context
from .starts import FAR, NO_START, NoStart
from .watch import DIVERGED_GROWTH

CHECK_EVERY = 5  # rounds between searches for a bound, while none has been found
PATIENCE = 50, 5  # rounds, and rounds for each variable, in which the gap must fall
NONSMOOTH_FLOOR = 100  # times eps_abs; a subproblem resolves no finer
LEAST_FALL_OF_GAP = 2
LEAST_FIRST_STEP, DUST_START = 1e-2, 1e-10  # of x; or of one, if x is below that
OUTGROWN, MOST_REGROWTHS = 1e5, 4  # so far from the start the units are found again, so many times
OVERSHOT = 1e3  # a first step that misses by this multiple of its aim shows the units to be wrong
CONFIDENT = 1e-2  # of the gap's estimate: a promise below this is the proximal term's doing


def _first_probe(composite: Composite, guess: Array | None) -> Probe:
    for x in chain([] if guess is None else [guess], candidates(composite)):
        x = composite.with_consistent_slacks(x)
        if composite.f.evaluate(x).finite and answered(probe := ask(composite, x)):
            return probe
    raise NoStart(NO_START)


def _units(pools: Pools, start: Probe, shrink: float) -> Units:
    """A box's variables are measured by their bounds, or else by how far its first cut reaches."""
    composite, point, tops = pools.composite, start.point, pools.columns
    prox, weights = composite.prox, np.abs(composite.f.slope[tops])
    steepness = pools.steepness() * (weights[weights > 0].mean() if weights.any() else 1.0)
    steepness += np.abs(point.gradient) * (steepness > 0)
    values = concatenate(
        [np.where(np.isfinite(reply.values), np.abs(reply.values), 0) for reply in start.replies]
    )
    read = np.sum([box.argument.linear.column_counts for box in composite.boxes], axis=0) > 0
    slope = float(np.linalg.norm(steepness)) or 1.0
    height = float(np.where(weights > 0, weights, 1) @ values)
    size = largest(point.x[read])
    # A value may be near zero by chance, and says nothing of the distance then.
    length = max(height / slope, LEAST_FIRST_STEP * (size if size > DUST_START else 1.0))
    length *= shrink
    widths = prox.upper - prox.lower
    boxed = read & np.isfinite(widths) & (widths > 0) & (widths < FAR * length)
    shape = np.where(boxed, widths / (np.median(widths[boxed]) if boxed.any() else 1), 1.0)
    # The fit is told of the boxes through a slope and a curvature.
    curvature = composite.f.typical_curvature(point) + read * slope / length / shape**2
    gradient = np.where(read, slope / shape, point.gradient)
    gradient[tops] = 0
    units = find_units(composite, replace(point, x=0 * point.x, gradient=gradient), curvature)
    columns = np.where(read, length * shape, units.columns)
    columns[tops] = slope * length / np.where(weights > 0, weights, 1) / len(tops)
    rows = np.sqrt(composite.A.row_squares(columns**2))
    return replace(
        units, columns=columns, rows=np.where(rows > 0, rows, 1.0), objective=slope * length
    )


class BoxRun:
    def __init__(self, context: Context, guess: Array | None, v: Array) -> None:
        self.context, self.monitor, self.composite = context, context.monitor, context.composite
        self._gaps: list[float] = []
        self._begin(_first_probe(self.composite, guess), v, 1.0)

    def _begin(self, start: Probe, v: Array, shrink: float) -> None:
        backend, self._shrink = self.context.backend, shrink
        self.pools = Pools(self.composite)
        self.pools.add(start.point.x, start.replies)
        self.units = units = _units(self.pools, start, shrink)
        self.form, self.steps = (
            CutForm(self.pools, units, backend),
            ProximalSteps(self.pools, units, start),
        )
        dual = DualModel(Model("linear", 1), backend, sliding=False)
        self.iteration = Iteration(self.steps, self.form, dual, None, start.point, v, self.pools)
        self._start = start
        self.monitor.offer(self._measure(inf))

    def run(self) -> None:
        """Iterate until ``Stop`` is raised, or return on a stall."""
        monitor, steps = self.monitor, self.steps
        regrowths = 0
        patience = PATIENCE[0] + PATIENCE[1] * int(steps.read.sum())
        while (
            len(self._gaps) <= patience
            or min(self._gaps[-patience:]) < min(self._gaps[:-patience]) / LEAST_FALL_OF_GAP
        ):
            self.context.backend.check_time()
            steps = self.steps
            try:
                monitor.null_steps += self.iteration.advance() is None
            except SubproblemFailure:
                modelled = self.pools.modelled()
                self._stop_if_infeasible(modelled)
                if not steps.settled:
                    raise
                return
            miss = (steps.merit(steps.probe) - steps.merit(self._start)) / self.units.objective
            if not self._gaps and OVERSHOT < miss < inf and self._shrink > 1 / DIVERGED_GROWTH**2:
                self._begin(
                    self._start, self.iteration.v, self._shrink / min(miss, DIVERGED_GROWTH)
                )
                monitor.null_steps = 0
                continue
            if not steps.asked:
                monitor.null_steps -= 1  # only rounds count
                continue
            measured = self._measure(self._gap())
            self._gaps.append(
                max(measured.feasibility, min(measured.gap, measured.stationarity / CONFIDENT))
            )
            asked_to_stop = monitor.record(measured)
            monitor.offer(measured, regardless=True)
            if measured.passes:
                raise Stop(
                    cp.OPTIMAL, "The cuts leave no room for a lower value, within tolerance."
                )
            if asked_to_stop:
                raise Stop(cp.USER_LIMIT, "The callback stopped the solve.")
            monitor.check_iterations()
            growth = largest(((measured.x - self._start.point.x) / self.units.columns)[steps.read])
            if growth > OUTGROWN:
                if (regrowths := regrowths + 1) > MOST_REGROWTHS:
                    monitor.ran_away = True
                    return
                self._begin(steps.centre, self.iteration.v, 1.0)

    def _stop_if_infeasible(self, modelled: Composite) -> None:
        """The cuts are a relaxation, so what they rule out is ruled out."""
        free = replace(modelled, prox=self.composite.prox)
        try:
            Certificates(free, self.form.units_of(free), self.context.backend).stop_if_infeasible()
        except Stop as verdict:
            if proof := verdict.certificate:
                verdict.certificate = replace(proof, cones=self.pools.weigh(proof.cones)[1])
            raise

    def _tolerance(self) -> float:
        options, point = self.context.options, self.steps.centre.point
        unit = min(self.units.objective, max(point.magnitude, 1.0)) + point.magnitude
        return (
            options.eps_rel * abs(self.composite.value(point))
            + NONSMOOTH_FLOOR * options.eps_abs * unit
        )

    def _gap(self) -> float:
        """The centre's value less the model's minimum. That takes a QP, so not in every round."""
        steps, monitor = self.steps, self.monitor
        merit, nearly = steps.merit(steps.centre), steps.promised <= self._tolerance() / CONFIDENT
        if not (
            steps.settled and (nearly or monitor.bound > -inf or not len(self._gaps) % CHECK_EVERY)
        ):
            return inf
        lowest, proven = lowest_cut(self.form, steps, self.iteration.v)
        monitor.bound = max(monitor.bound, proven)
        gap = merit - lowest if lowest > -inf else merit - monitor.bound
        if merit - lowest <= self._tolerance():  # these multipliers owe nothing to a proximal term
            found = self.form.last[1]
            steps.take_multipliers(found, steps.centre.point.x + found.x)
            self.iteration.v = found.y
        if steps.promised <= min(CONFIDENT * gap, self._tolerance()):
            steps.c_p /= MOST_FALL
        return gap

    def _measure(self, gap: float) -> Measurement:
        composite, steps, options = self.composite, self.steps, self.context.options
        probe, x, y = steps.centre, steps.centre.point.x, self.iteration.v
        value = composite.value(probe.point) + (0.0 if np.isfinite(probe.excess).all() else inf)
        terms = [
            np.abs(reply.values) + np.abs(reply.slopes) @ np.abs(box.argument(x))
            for box, reply in zip(composite.boxes, probe.replies, strict=True)
        ]
        violations = np.append(np.abs(composite.residual(x)), np.maximum(probe.excess, 0))
        sizes = np.append(
            np.sqrt(composite.A.row_squares(x * x)) + np.abs(composite.b), concatenate(terms)
        )
        floors = np.minimum(
            np.append(self.units.rows, self.units.columns[self.pools.columns]), np.maximum(sizes, 1)
        )
        tolerances = FEASIBILITY_FACTOR * options.eps_rel * sizes + options.eps_abs * floors
        broken = worst_ratio(violations, tolerances) if steps.settled else inf
        scale = self._tolerance() / max(options.eps_rel, 1e-16)
        relative = [broken * options.eps_rel, max(steps.promised, 0) / scale, max(gap, 0) / scale]
        excess = max(broken, gap / self._tolerance()) if np.isfinite(value) else inf
        candidate = Candidate(probe.point, y, steps.multipliers)
        multipliers = Multipliers.with_normal(y, steps.multipliers, self._normal())
        return Measurement(
            candidate,
            value,
            relative[0],
            relative[1],
            relative[2],
            excess,
            excess,
            multipliers,
            x,
            violations,
            sizes,
            gap,
            0 * x,
        )

    def _normal(self) -> Array:
        """What the bounds must add for the last subproblem's Lagrangian to be stationary."""
        composite, prox, x = self.composite, self.composite.prox, self.steps.trial_x
        pull = (
            composite.f.evaluate(x).gradient
            + composite.A.adjoint(self.iteration.v)
            + self.steps.cut_pull
        )
        if cones := composite.cones:
            pull += cones.gradient(x) - cones.matrix.T @ self.steps.multipliers
        steps = INTERIOR_STRETCH * self.units.columns**2 / self.units.objective
        return prox.normal_part(*prox.nearby_subgradient(x, pull, steps))
