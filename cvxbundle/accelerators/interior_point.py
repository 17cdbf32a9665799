"""The interior-point method. It brings the gap down, and crossover then finds the active set."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite
from ..functions.smooth import Point
from ..linalg.arrays import Array, largest
from ..methods.costs import ENVELOPE_STEPS
from ..subproblems.backend import SubproblemFailure
from ..subproblems.crossover import AMBIGUOUS, LEAST_EXACT
from ..subproblems.request import ActiveSetEstimate
from ..subproblems.system import NewtonSystem
from .base import Accelerator, Candidate, Hints, Offer, OutOfSteps, View
from .central_path import Path
from .clipping import LAST_AMONG_BLOCKS, LAST_CLIPPED
from .path_starts import BLOCKED, BLOCKED_STEPS, PathPoint, WarmStart, start_cold, start_warm
from .working_set import WorkingSet

FIRST_GAP, NEXT_GAP = 1e-6, 1e-2  # relative to the value; then by this factor for each crossover
OWN_GAPS = 3e-8, 1e-11  # between which each step offers its own point, if crossover is put off
ROUNDED_GAP = 1e-15  # the second of those, if crossover cannot succeed
ONLY_REGULARISATION = 1e-6  # a violation that counts only if multipliers are huge, as on a chain
MATRIX_GAP = 1e-7  # the first of those with matrix terms
ZERO_VALUE = 1e-6  # of the first gap: a smaller value is no yardstick
USUAL_MU = 1e4  # in equilibrated units: a first gap beyond this comes from a few prohibitive costs
NEARLY_FEASIBLE = 1e-4  # in equilibrated units
WORTH_MEASURING = 1e-10  # the same, for a point of a problem with no cost
MOST_STEPS, IDLE_STEPS, IDLE_GAIN = 200, 12, 0.5  # it gives up after so many with so little gain
PATIENT = 3  # times as many among blocks, whose first stage makes the early path wind
CRAWLING = 0.08  # a few steps this short suggest that there is no solution
PICKING_UP = 1.5  # but not if the last is this many times as long as the first
NOISY_STEPS = 3
MOST_SETTLING, SETTLED = 3, 1e-7  # centering steps among vanishing pairs, and their dual residual
STEPS_PER_CROSSOVER = 4
NEAR_THE_END = 1.6  # times the limit on its steps, once the error is small
LAST_STEPS = 16  # that it may take in any case from the first gap on, a few crossovers included
MANY_CONES = 1000  # in a sparse model; some then end at their tip with a multiplier on the boundary
MANY_CURVED_LIMITS = 200  # among which some have a slack and a multiplier that both vanish
CLOSE = 1e-2  # an error from which crossover has found the active set, or nearly all of it
HINDSIGHT = 100  # a Tapia indicator compares with the scaling when the gap was this much wider
RUNAWAY = 1e4  # growth in x or y from which they are shown to the verdicts
CONFLICTING = 1e3  # times the growth in x: where a solution is only far, both grow alike
DIVERGED = 1e3  # times the least shortfall; with matrix terms, Clarabel finds the certificate
REPEATED_GAIN = 0.1  # in the error, for crossover to be repeated once more
WARM_ROUNDS = 6  # of entries joining the QP, in a crossover from a known active set
VARIABLES_PER_JOINER = 5  # with more entries joining at once, it seldom succeeds
KEPT_GAPS = 2e-1, 2e-2, 2e-3, 1e-4  # the relative gaps at which a point is kept for the next solve
WITHOUT_CROSSOVER = "The interior-point method met the tolerances without crossover."
NO_COST = "There is no cost, so the first feasible point was taken, and the duals are zero."
FACTORED = "Conjugate gradients became slow, so the later steps factored the whole KKT matrix."


class FillsIn(SubproblemFailure):
    """The sparse factor of the KKT matrix is too dense to be worth making again."""


class Limits(NamedTuple):
    """Past these, one exact subproblem would be faster."""

    flops: float = inf  # the cost of a sparse factor, in dense ones
    steps: float = inf  # in the whole solve


class _Scaling(NamedTuple):
    gap: float
    diagonal: Array
    axial: Array  # on the two axes of each cone


class _Entry(NamedTuple):
    shortfall: float
    violation: float  # relative to x
    primal: float
    dual: float
    value: float
    length: float


def known_active_set(
    composite: Composite, point: Point, y: Array, earlier: ActiveSetEstimate
) -> ActiveSetEstimate:
    """For a crossover from a point that lies on its breakpoints."""
    held = (point.x == composite.prox.breakpoints).any(axis=0)
    indicators, slopes = np.where(held, inf, -inf), -composite.lagrangian_gradient(point, y)
    most = max(LEAST_EXACT, (composite.size - len(composite.slacks)) // VARIABLES_PER_JOINER)
    return replace(
        earlier, indicators=indicators, subgradient=slopes, rounds=WARM_ROUNDS, most_joining=most
    )


class InteriorPoint(Accelerator):
    """It raises ``SubproblemFailure`` at its ``limits``.

    Among many ``blocks`` more entries are in doubt, so it goes further before crossover. Without
    curvature to give x its digits, crossover gains little there, so it first tries to finish alone.
    It does so too among many nonlinear rows or cones, whose active set is seldom clear, unless the
    problem ``varies`` and the next solve could start from that set. And it does so with conjugate
    gradients, as crossover takes many solves. Matrix terms have no active set to find, so with
    those it must, as it must where both arguments of a perspective vanish and leave no gradient.
    """

    note = "The interior-point method's own point did better than crossover's."

    def __init__(
        self,
        view: View,
        system: NewtonSystem,
        warm: WarmStart,
        limits: Limits,
        *,
        blocks: bool,
        varies: bool,
    ):
        super().__init__(view)
        self.path = Path(self.composite, system, view.scales, self.iteration.point)
        self._warm, self._limits, self._keeps_points = warm, limits, varies or not blocks
        cones, sparse = self.composite.prox.second_order, not self.composite.A.products
        many_cones = bool(cones and sparse and len(cones.lengths) > MANY_CONES and not blocks)
        self._degenerate = not varies and (many_cones or len(self.path.limits) > MANY_CURVED_LIMITS)
        self._iterative = system.iterative
        flat_blocks = blocks and self.path.linear
        self.alone = bool(self.path.matrices or flat_blocks or self._degenerate or self._iterative)
        view.enough = inf if self.alone else view.enough
        self._tolerance = OWN_GAPS[0] if blocks else FIRST_GAP
        self._blocks, self._last_gap = blocks, OWN_GAPS[1]
        self._error, self._exhausted, self._last_step = inf, False, inf
        self._gap_error, self._log = inf, list[_Entry]()
        self._working = WorkingSet.of(self.path, view.steps)
        self._scalings: list[_Scaling] = []
        self._crossed: tuple[Point, Array] | None = None
        self._on_old_path = self._missed = False
        self._repeat_below = CLOSE
        self._offered: Point | None = None
        self._began_warm: bool | None = None  # until the path has started

    def before_step(self) -> Iterator[Offer]:
        self._missed = bool(self._log) and self.view.error > CLOSE  # the last crossover did
        if self._missed and self._error < CLOSE and self._is_out_of_steps():
            # Its own point is near, and may need only a step or two.
            self._missed, self.alone, self.view.enough = False, not self._exhausted, inf
        self._check_steps()
        crossed, self._crossed, last = self._crossed, None, self.iteration.steps.estimate
        bar, self._repeat_below = self._repeat_below, CLOSE
        if crossed and last and self.view.error < bar:
            # Crossover is exact on flat pieces of h only. On a curve, one more squares its error.
            self._repeat_below = REPEATED_GAIN * self.view.error
            yield Offer(*crossed, known_active_set(self.composite, *crossed, last))
            return
        if self._exhausted:
            return
        path, warm = self.path, self._warm
        known, warm.active_set = warm.active_set, None
        if (
            known
            and not (self.view.count or self.alone)
            and np.array_equal(known[0], path.pairs.pattern)
            and warm.crossover.worth_a_try()
        ):
            # After a small change, crossover alone finds the few entries that differ.
            warm.crossover.missed()  # until it succeeds
            self._repeat_below = 1.0
            yield Offer(estimate=known[1])
            return
        try:
            if not self.alone:
                yield from self._follow_path()
            yield from self._finish_alone()
        except LinAlgError:
            self._exhausted = True
        if path.matrices:
            raise OutOfSteps("The interior-point method made too little progress.")
        if self._exhausted and not self._error < CLOSE:
            self._check_steps(needed=MOST_STEPS)
        self._tolerance = NEXT_GAP * min(self._tolerance, self._error)
        self._exhausted |= not self._error
        if self._scalings:
            yield Offer(path.point, path.y, self._estimate())
            self.alone = self._blocks and path.quadratic

    def _finish_alone(self) -> Iterator[Offer]:
        while self.alone:
            first = MATRIX_GAP if self.path.matrices else OWN_GAPS[0]
            self._tolerance = min(first, IDLE_GAIN * self._error)
            yield from self._follow_path()
            note = WITHOUT_CROSSOVER if self._degenerate else ""
            note = FACTORED if self._iterative and not self.path.system.iterative else note
            yield from (Offer(draft=own, finished=True, note=note) for own in self.points())
            self.alone = self._last_gap < self._error <= self._tolerance and not self._exhausted

    def _follow_path(self) -> Iterator[Offer]:
        path = self.path
        if not self._log:
            self._check_fill()
            self._start()
        while not (self._exhausted or self._error <= self._tolerance):
            self._check_fill()
            self._check_steps()
            self._step()
            self._record()
            yield Offer(draft=Candidate(path.point, path.y, interior=True), hints=self._hints())
            if self.composite.is_costless:
                yield from self._if_feasible()
            self._review()
            if self._at_rounding():
                break
        if (vanishing := path.damping.has_vanishing_pairs) and not self._degenerate:
            self.alone = self._degenerate = True
            self._last_gap, self.view.enough = ROUNDED_GAP, inf
        if (self.view.count or vanishing) and not (path.quadratic or self._exhausted):
            # Towards the edge of a logarithm's domain, only a centering step is nearly linear.
            for _ in range(MOST_SETTLING if vanishing else 1):
                path.settle()
                self.view.steps["interior point"] += 1
                if vanishing and self._is_settled():
                    break

    def _if_feasible(self) -> Iterator[Offer]:
        composite, path = self.composite, self.path
        x = composite.with_consistent_slacks(path.point.x)
        if largest(composite.residual(x) / path.scales.rows) < WORTH_MEASURING * self._sizes()[0]:
            own = Candidate(composite.f.evaluate(x), 0 * path.y, interior=True)
            yield Offer(draft=own, finished=True, note=NO_COST)

    def _is_settled(self) -> bool:
        scales = self.path.scales
        return largest(self.path.dual_residual() * scales.columns) < SETTLED * scales.objective

    @property
    def _only_rows_are_broken(self) -> bool:
        return bool(self.composite.nonlinear and self._log and self._gap_error < self._tolerance)

    def _step(self) -> None:
        goal = IDLE_GAIN * self.path.gap * self._tolerance / self._error
        if self._only_rows_are_broken:  # a smaller mu would move their logarithms on again
            self.path.settle()
        elif self._working and self._working.advance(self._error, len(self._log), goal):
            return  # it counts its own steps
        else:
            last = LAST_AMONG_BLOCKS if self._blocks else LAST_CLIPPED
            far = self._error > CLOSE or self._log[-1].violation > NEARLY_FEASIBLE
            self.path.step(clip=bool(self._error > last), far=far)
        self.view.steps["interior point"] += 1

    def _check_fill(self) -> None:
        kkt, flops = self.path.system.kkt, self._limits.flops
        if flops < inf and kkt.used.general_cost > flops:
            raise FillsIn

    def _check_steps(self, needed: int = 0) -> None:
        if self._error <= FIRST_GAP and not self._exhausted:
            self._last_step = min(self._last_step, self._spent + LAST_STEPS)
            if self._spent < self._last_step:
                return
        if self._is_out_of_steps(needed):
            raise OutOfSteps("The interior-point method made too little progress.")

    @property
    def _spent(self) -> int:
        steps = self.view.steps
        spent = steps["interior point"] + STEPS_PER_CROSSOVER * self.view.count
        return max(spent, steps["newton"] // ENVELOPE_STEPS) if self.path.matrices else spent

    def _is_out_of_steps(self, needed: int = 0) -> bool:
        far = self._error > CLOSE or self._missed
        allowed = self._limits.steps * (1 if far else NEAR_THE_END)
        return self._spent + needed >= allowed and not self.view.passed

    def after_step(self, point: Point) -> Iterator[Offer]:
        if self.path.cones or not (self._log or self.path.quadratic):
            self._crossed = point, self.iteration.v
        return iter(())

    def remember(self, point: Point, y: Array) -> None:
        self._warm.solution = point.x
        if self._began_warm is not None:
            self._warm.judge(self.view.steps["interior point"], warm=self._began_warm)
        if last := self.iteration.steps.estimate:
            known = known_active_set(self.composite, point, y, last)
            self._warm.active_set = self.path.pairs.pattern, known
            if not self._log:
                self._warm.crossover.succeeded()

    def points(self) -> Iterator[Candidate]:
        """Its own point, in case crossover did worse."""
        if self._log and self._offered is not self.path.point:
            self._offered = self.path.point  # again, it would count as an iteration with no gain
            x = self.composite.prox.project(self.path.inner_point().x)
            yield Candidate(self.composite.f.evaluate(x), self.path.y, interior=True)

    def _start(self) -> None:
        path, kept = self.path, self._warm.points
        last, self._warm.solution = self._warm.solution, None
        self._first_gap = 0.0
        if self._began_warm is None and not self._warm.path.worth_a_try():
            last = None
            kept.clear()
        if self._working and last is not None and len(last) == self.composite.size:
            kept.clear()
            self._first_gap, self._began_warm = self._working.start_near(last), True
        if not self._first_gap and start_warm(path, kept):
            self._first_gap = path.gap / (KEPT_GAPS[len(kept) - 1] * ZERO_VALUE**0.5)
        self._on_old_path = bool(self._first_gap)
        self._began_warm = self._began_warm or self._on_old_path
        if not self._on_old_path:
            path.move_to(self.view.anchor)  # a guess lies on the boundary, far from the path
            start_cold(path)
            self._first_gap = path.gap
        self._first_sizes, self._scalings = self._sizes(), [self._scaling()]

    def _sizes(self) -> Array:
        x, y, scales = self.path.point.x, self.path.y, self.view.scales
        return np.maximum(
            [largest(x / scales.columns), largest(y * scales.rows) / scales.objective], 1
        )

    def _runaways(self) -> Array:
        """Whether x has grown far past its first size, and whether y has."""
        return self._sizes() > RUNAWAY * self._first_sizes

    def _hints(self) -> Hints:
        path, (x_grew, y_grew) = self.path, self._runaways()
        dx, dy = path.last
        recent = self._log[-BLOCKED_STEPS:]
        crawls = len(recent) == BLOCKED_STEPS and max(entry.length for entry in recent) < CRAWLING
        crawls = crawls and recent[-1].length < PICKING_UP * recent[0].length
        crawls &= not self._on_old_path
        rays = [path.point.x] * int(x_grew) + [dx] * int(x_grew or crawls)
        x_growth, y_growth = np.maximum(self._sizes() / self._first_sizes, 1)
        conflict = path.widened and y_growth > CONFLICTING * x_growth
        blocked = (crawls or conflict) and recent[-1].violation > NEARLY_FEASIBLE
        proves = y_grew or (path.widened and not self.composite.nonlinear)
        return Hints([path.y, dy] * int(proves), rays, bool(blocked))

    def _record(self) -> None:
        path, gap, kept = self.path, self.path.gap, self._warm.points
        value = abs(signed := self.composite.value(path.inner_point()))
        if path.matrices:
            self.view.steps["newton"] += path.matrices.newton_steps
            path.matrices.newton_steps = 0
            self._first_gap = max(
                self._first_gap, path.shortfall * (len(self._log) < BLOCKED_STEPS)
            )
        if path.count:
            usual = min(self._first_gap, USUAL_MU * path.count * path.scales.objective)
            value = float(np.clip(value, ZERO_VALUE * usual, max(self._first_gap, gap)))
        residual = largest(path.residual / self.view.scales.rows)
        violation = residual / self._sizes()[0]
        worth = abs(float(path.y @ path.residual))
        if violation < ONLY_REGULARISATION and worth > gap > 0:
            path.system.kkt.sharpen()
        shortfall = gap + path.remaining + worth
        self._gap_error = shortfall / max(value, 1e-300)
        self._error = max(self._gap_error, violation * FIRST_GAP / NEARLY_FEASIBLE)
        self._log.append(
            _Entry(shortfall, violation, residual, path.dual_error, signed, path.length)
        )
        if gap < self._scalings[-1].gap / 10 and self._error < HINDSIGHT**2 * self._tolerance:
            self._scalings = [*self._scalings[-1 if self.alone else -2 :], self._scaling()]
        if len(kept) < len(KEPT_GAPS) * self._keeps_points and self._error < KEPT_GAPS[len(kept)]:
            kept.append(PathPoint.of(path))

    def _at_rounding(self) -> bool:
        """Near the end the steps on a cone are mostly rounding, and crossover does better."""
        among_blocks = self._blocks and not self.path.cones
        if among_blocks or self.path.since_backtrack < NOISY_STEPS:  # short for other reasons
            return False
        last, rows = self._log[-NOISY_STEPS - 1 :], self._only_rows_are_broken
        recent = [entry.violation if rows else entry.shortfall for entry in last]
        idle = len(recent) > NOISY_STEPS and min(recent) > IDLE_GAIN * recent[0]
        return idle and self._error < (OWN_GAPS[0] if self.path.matrices else KEPT_GAPS[-1])

    def _review(self) -> None:
        """Give up if the path leads nowhere; but if it was an earlier one, first start cold."""
        idle = IDLE_STEPS * (PATIENT if self._blocks and self._error > CLOSE else 1)
        log = np.array(self._log[-idle - 1 :])
        blocked = len(log) >= BLOCKED_STEPS and log[-BLOCKED_STEPS:, -1].max() < BLOCKED
        gains = log[:, : 4 if self._error > CLOSE else 2]  # later the residuals are rounding
        gained = len(log) <= idle or (gains[1:].min(axis=0) < IDLE_GAIN * gains[0]).any()
        if not (gained or self.path.count or self._runaways().any()):
            # Without a gap, a strongly damped step says too little of what there is to gain.
            gained = self._log[-idle - 1].value - self._log[-1].value > log[0, 0] + log[-1, 0]
        if self.path.matrices:
            gained = gained and log[-1, 0] <= DIVERGED * min(entry.shortfall for entry in self._log)
        too_late = len(log) == 1 and log[0, -1] < BLOCKED  # so an earlier point may serve
        if (
            self._on_old_path
            and (blocked or too_late or not gained)
            and self._error > KEPT_GAPS[-1]
        ):
            del self._warm.points[-1 if too_late else 0 :]
            self._log.clear()
            self._error = inf
            self._start()
            return
        self._exhausted = (
            not (gained and np.isfinite(log[-1]).all()) or len(self._log) >= MOST_STEPS
        )

    def _scaling(self) -> _Scaling:
        path, diagonal = self.path, self.path.scaling().diagonal
        return _Scaling(path.gap, diagonal, path.cones.axial if path.cones else np.zeros((2, 0)))

    def _estimate(self) -> ActiveSetEstimate:
        """The scaling grows where an entry ends on a breakpoint, and shrinks elsewhere."""
        path, now, mask = self.path, self._scaling(), self.path.pairs.mask
        earlier = (old for old in self._scalings[::-1] if old.gap > HINDSIGHT * now.gap)
        then, indicators = next(earlier, self._scalings[0]), np.where(path.pairs.fixed, inf, -inf)
        indicators[mask] = np.log(now.diagonal[mask] / then.diagonal[mask])
        # The metric lies midway between the two kinds. A degenerate entry, which is active with a
        # zero multiplier, is of neither, and there may be more of those than of the rest.
        clear = mask & (np.abs(indicators) > min(AMBIGUOUS, largest(indicators[mask]) / 2))
        logs, active = np.log(now.diagonal[clear] / path.natural[clear]), indicators[clear] > 0
        both = 0 < active.sum() < len(active)
        middle = (np.median(logs[active]) + np.median(logs[~active])) / 2 if both else 0.0
        metric, mu = np.exp(middle) * path.natural, max(now.gap / max(path.count, 1), 1e-300)
        return ActiveSetEstimate(indicators, now.axial > then.axial, metric, path.subgradient(), mu)
