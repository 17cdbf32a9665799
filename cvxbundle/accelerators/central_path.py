"""Primal-dual interior-point steps along the central path, on which every product s z is mu."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from math import inf
from operator import iadd, imul, isub

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.barriers import Barrier, ComplementarityPairs, Move, SecondOrderPairs, longest_step
from ..functions.composite import Composite
from ..functions.nonlinear import Linearisation
from ..functions.smooth import Point
from ..functions.terms import ClosedFormTerm
from ..linalg.arrays import Array, DiagonalPlusLowRank, Form, entrywise, largest
from ..linalg.equilibration import Equilibration
from ..methods.steps import RISE_ROUNDING
from ..subproblems.system import NewtonSolve, NewtonSystem
from .clipping import FEWEST_PAIRS, Clipping, past_the_boundary
from .curved_limits import CurvedLimits
from .damping import Damping
from .direction import Direction
from .heavier_terms import HeavierTerms
from .homogeneous import homogeneous_direction
from .matrix_terms import MatrixTerms

TO_EDGE_OF_DOMAIN = 0.95
PINNED = 1e20  # in equilibrated units: the metric of an entry whose bounds meet
LEAST_CENTERING = 0.3  # after a blocked step, however well the predictor does
# Of what Newton steps on a curved f have yet to gain. A gap far below that blocks them at a bound.
SHARE_OF_DECREMENT = 0.1
# A start ignores matrix terms. If the gap is this share of their misfit, or below it after so
# short a step, the pairs are centred anew, at that multiple of the misfit.
LAGGING, HELD_BACK, NEW_GAP = 1e-3, 0.2, 3
# Gondzio's correctors: tried when a step is shorter than this, for a step that much longer.
SHORT_STEP, STEP_GAIN, BAND, MOST_CORRECTORS, LEAST_GAIN = 0.7, 0.3, (1 / 3, 10.0), 2, 1.01
# The point is too small if a predictor is this short, and its ds @ dz takes that share of the gap.
BLOCKED_PREDICTOR, OUTWEIGHED = 0.3, 0.3
CLIPPED_WORTH = 0.5  # of the gap: the most that the residual from clipping may be worth
BACKTRACK, MOST_BACKTRACKS = 0.5, 30
LEAST_DUAL_ERROR = 1e-9  # in equilibrated units; below it, a fall is no progress
MODEL_ERROR = 0.8  # the share of a step's predicted gain that the curvature of f may undo
RESIDUAL_SHARE = 1e-3  # of mu: the error that a linear solve may leave, in equilibrated units
# It is asked of the worst entry, which among more pairs than this lies far above the usual one.
MANY_PAIRS, MOST_LENIENT = 5000, 100

Found = tuple[Point, Linearisation]


def _lengths(mu: float, diagonal: Array, scales: Array, paired: Array) -> Array:
    """How far entries can move. Near a breakpoint that is little, and so is a slope's worth."""
    return np.where(paired, np.minimum(np.sqrt(mu / np.abs(diagonal)), scales), scales)


class Path:
    """The state is a point inside the domain of h, multipliers y, and the barriers' pairs."""

    def __init__(
        self, composite: Composite, system: NewtonSystem, scales: Equilibration, point: Point
    ):
        self.composite, self.system, self.scales = composite, system, scales
        self.pairs, cones = ComplementarityPairs(composite.prox), composite.prox.second_order
        self.cones = SecondOrderPairs(cones, composite.row_of, system.one_vector) if cones else None
        self.barriers: list[Barrier] = [self.pairs, *([self.cones] if self.cones else [])]
        self.matrices = MatrixTerms(composite, scales) if composite.prox.implicit else None
        self.limits = CurvedLimits(composite)
        self.count = sum(barrier.count for barrier in self.barriers)
        self._residual_share = RESIDUAL_SHARE * float(
            MOST_LENIENT if system.iterative else np.clip(self.count / MANY_PAIRS, 1, MOST_LENIENT)
        )
        self.natural = scales.objective / scales.columns**2
        self.linear = not (composite.f.terms or composite.nonlinear or self.matrices)
        self.quadratic = composite.f.quadratic and not composite.nonlinear
        self._least_error = LEAST_DUAL_ERROR * scales.objective
        self.domain = composite.domain()
        self.y, self.length, self.remaining = np.zeros(len(composite.b)), 1.0, inf
        self._expected: tuple[Array, Array] | None = None
        self._careful, self._clipped = not self.quadratic, False
        self.damping, self.heavier, self.dual_error = Damping(), HeavierTerms(composite), 0.0
        self.since_backtrack, self.widened = inf, False  # in steps; and by the last one
        self.move_to(point)

    @property
    def gap(self) -> float:
        return sum(float(barrier.s @ barrier.z) for barrier in self.barriers)

    @property
    def shortfall(self) -> float:
        """About how far the value is from the optimum."""
        known = self.remaining < inf
        return self.gap + self.remaining if known else self.scales.objective * self.composite.size

    def inner_point(self) -> Point:
        """Its point, with any matrices moved to the domains of their terms."""
        if not self.matrices:
            return self.point
        return self.composite.f.evaluate(self.matrices.nearest(self.point.x)[0])

    def subgradient(self) -> Array:
        result = reduce(np.add, (barrier.subgradient() for barrier in self.barriers))
        if self.matrices:
            result[self.matrices.columns] = self.matrices.state.slopes
        return result

    def evaluate(self, x: Array) -> Found | None:
        point, at = self.composite.f.evaluate(x), self.composite.nonlinear.at(x)
        return (point, at) if point.finite and at.finite else None

    def move_to(self, point: Point, at: Linearisation | None = None) -> None:
        self.point, self.at = point, at or self.composite.nonlinear.at(point.x)
        self.residual = self.composite.residual(point.x, self.at)

    def jump(self, point: Point, y: Array, source: "Path") -> None:
        """To where another path's steps have led."""
        self.y, self.length, self.remaining = y, source.length, source.remaining
        self.last, self._expected = (0 * point.x, 0 * y), None
        self.dual_error = source.dual_error
        self.damping.restart(central=False)
        self.move_to(point)

    def factor(self, metric: DiagonalPlusLowRank, lengths: Array | None = None) -> NewtonSolve:
        metric.diagonal[self.pairs.fixed] = PINNED * self.natural[self.pairs.fixed]
        # Far from the optimum, a Huber loss is fitted by reweighted least squares.
        if not self.quadratic:
            self.damping.follow((self.gap + self.remaining) / (self.point.magnitude or 1.0))
        state = self.point, self.at, self.y
        if matrices := self.matrices:
            metric.diagonal[matrices.columns] = matrices.metric(
                self.point.x, self.shortfall, self.gap
            )
        solve = self.system.factor(
            self.composite, self.scales, state, metric, lengths, self._hessian
        )
        if matrices:
            matrices.factor(self.system.inverse_on(matrices.coordinates, solve))
        return solve

    def _hessian(
        self, term: ClosedFormTerm, z: Array, weights: Array
    ) -> DiagonalPlusLowRank | Form:
        return self.damping.hessian(term, z, self.heavier.weights(term, weights))

    def room(self, dx: Array) -> float:
        """The step along dx that ends on the edge of the smooth terms' domain."""
        domain = self.domain
        return longest_step(domain(self.point.x), domain.linear @ dx) if domain.size else inf

    def dual_residual(self) -> Array:
        result = self.composite.lagrangian_gradient(self.point, self.y, at=self.at)
        result += self.subgradient()
        result += self.damping.slope_errors(
            self.composite.weighted_terms(self.point, self.at, self.y)
        )
        if self.heavier.factor > 1:
            result += self.heavier.added_slope(self.point)
        result[self.pairs.fixed] = 0
        return result

    def scaling(self) -> DiagonalPlusLowRank:
        result = DiagonalPlusLowRank(np.zeros(self.composite.size))
        for barrier in self.barriers:
            result = barrier.scaling(result.diagonal)
        return result

    def settle(self) -> None:
        """A centering step, which leaves little of the error from f's curvature."""
        metric, dual_residual = self.scaling(), self.dual_residual()
        mu = self.gap / max(self.count, 1)
        targets = [b.target(mu, Move(*np.zeros((2, len(b.s))))) for b in self.barriers]
        direction = self._direction(
            self.factor(metric), dual_residual, targets, RESIDUAL_SHARE * mu
        )
        self._advance(direction, metric, dual_residual)

    def step(self, *, clip: bool = False, far: bool = False) -> None:
        """Mehrotra's predictor and corrector. A short step is clipped, or corrected further.

        While the solution is ``far``, a step of the homogeneous model may widen the gap instead.
        """
        self.last = self.y[:0], self.y[:0]  # the last direction is large
        metric, dual_residual, gap = self.scaling(), self.dual_residual(), self.gap
        mu = gap / max(self.count, 1)
        lengths = entrywise(
            partial(_lengths, mu), metric.diagonal, self.scales.columns, self.pairs.mask
        )
        self.dual_error = max(largest(dual_residual * self.scales.columns), self._least_error)
        accuracy = self._accuracy(dual_residual, lengths, self._residual_share * mu)
        direction = partial(self._direction, self.factor(metric, lengths), dual_residual)
        # A cone's scaling magnifies the predictor's error, which enters the corrector's target.
        rough = (accuracy if self.cones else inf) if self.count else 0.0
        best = direction([b.target(0.0, None) for b in self.barriers], rough)
        self.widened = far and self._is_too_small(best)
        if wider := self.widened and self._widening(best, direction, dual_residual, accuracy):
            best, self._clipped = wider, False
        elif self.count:
            primal, dual = np.minimum(self._beyond(best) if self._clipped else best.lengths, 1)
            pairs = list(zip(self.barriers, best.moves, strict=True))
            reached = sum(barrier.gap_after(move, primal, dual) for barrier, move in pairs)
            lost = 1 - self.length
            least = max(LEAST_CENTERING * lost, lost**2 * (not self.quadratic))
            if (self.matrices or not self.quadratic) and self.remaining < inf:
                least = max(least, min(1.0, SHARE_OF_DECREMENT * self.remaining / gap))
            mu *= float(np.clip((reached / gap) ** 3, least, 1))
            direction = partial(direction, foreseen=min(1.0, *best.lengths) * best.second_order)
            best = direction([barrier.target(mu, move) for barrier, move in pairs], accuracy)
            del pairs  # the predictor's moves are large
            clip &= self.pairs.count >= FEWEST_PAIRS and min(best.lengths) <= SHORT_STEP
            clipped = self._clip(best, gap) if clip else None
            best, self._clipped = clipped or best, bool(clipped)
            # Each corrector is a solve, which with conjugate gradients is half a step.
            for _ in range(0 if clipped or self.system.iterative else MOST_CORRECTORS):
                if min(best.lengths) > SHORT_STEP:
                    break
                wanted = np.minimum(np.add(best.lengths, STEP_GAIN), 1)
                band = mu * BAND[0], mu * BAND[1]
                triples = zip(self.barriers, best.targets, best.moves, strict=True)
                other = direction(
                    [iadd(b.recentre(move, wanted, band), target) for b, target, move in triples],
                    accuracy,
                )
                old, new = (np.minimum(each.lengths, 1).sum() for each in (best, other))
                if new < LEAST_GAIN * old:
                    break
                best = other
        self.last = best.x, best.y
        self._advance(best, metric, dual_residual)

    def _is_too_small(self, predictor: Direction) -> bool:
        """Whether the boundary blocks that direction because the residuals outweigh the gap."""
        if self.matrices or min(predictor.lengths) > BLOCKED_PREDICTOR:
            return False
        return -sum(float(move.s @ move.z) for move in predictor.moves) > OUTWEIGHED * self.gap

    def _widening(
        self, predictor: Direction, solve: Callable[..., Direction], lack: Array, accuracy: float
    ) -> Direction | None:
        found = homogeneous_direction(
            self.barriers,
            predictor,
            partial(solve, accuracy=accuracy),
            lambda direction: float(direction.x @ lack - direction.y @ self.residual),
            lambda longest: self._short_of((longest, longest))[0][0],
        )
        if not (found and self.limits):
            return found
        return self._within_limits(found, (found.share - 1) * self.residual[self.limits.rows])

    def _short_of(self, lengths: tuple[float, float]) -> tuple[tuple[float, float], float]:
        """The steps to take if those are the longest, and the fraction to the boundary."""
        share = float(np.interp(min(lengths), (0, 1), min(b.fractions for b in self.barriers)))
        return (min(1.0, share * lengths[0]), min(1.0, share * lengths[1])), share

    def _beyond(self, direction: Direction) -> tuple[float, float]:
        """The longest steps if the pairs are clipped."""
        (move, *others), values = direction.moves, (self.pairs.s, self.pairs.z)
        own = [*map(past_the_boundary, values, move, direction.lengths)]
        primal, dual = np.minimum(own, self.cones.max_steps(*others) if self.cones else inf)
        return (primal, dual) if self.linear else (min(primal, dual),) * 2

    def _clip(self, direction: Direction, gap: float) -> Direction | None:
        """None, with nothing changed, if that would leave too large a residual."""
        lengths = self._beyond(direction)
        steps, share = self._short_of(lengths)
        clipping = Clipping(self.pairs, direction.moves[0], steps, share)
        worth = steps[0] * np.abs(self.y) @ np.abs(self.composite.A @ clipping.shift)
        if worth > CLIPPED_WORTH * gap:
            return None
        clipping.apply(direction.x)
        return direction._replace(lengths=lengths)

    def _accuracy(self, dual_residual: Array, lengths: Array, wanted: float) -> float:
        """Solves go unrefined until a step misses the residuals that it should have left."""
        if self._expected and not self._careful:
            scales, (lack, miss) = self.scales, self._expected
            errors = imul(isub(lack, dual_residual), lengths), (self.residual - miss) / scales.rows
            self._expected = None
            self._careful = max(largest(errors[0]), largest(errors[1]) * scales.objective) > wanted
        return wanted if self._careful else inf

    def _direction(
        self,
        solve: NewtonSolve,
        dual_residual: Array,
        targets: list[Array],
        accuracy: float,
        foreseen: Array | float = 0.0,
        share: float = 1.0,
    ) -> Direction:
        """It removes that ``share`` of the residuals, and a ``foreseen`` rise in nonlinear rows."""
        missing = -share * self.residual
        dual_residual = dual_residual if share == 1 else share * dual_residual
        missing[self.limits.rows] -= foreseen
        rhs, pairs = -dual_residual, list(zip(self.barriers, targets, strict=True))
        for barrier, target in pairs:
            barrier.add_rhs(rhs, target)
        # The factor lacks the curvature of matrix terms, so refinement would magnify its noise.
        dx, dy = solve(rhs, missing, inf if self.matrices else accuracy)
        slopes = np.zeros(0)
        if self.matrices:
            side, slopes = self.matrices.correction(dx, self.shortfall)
            dx, dy = map(iadd, (dx, dy), solve(side, 0 * dy, inf))
            self.matrices.complete(dx, dy, slopes)
        dx[self.pairs.fixed] = 0
        moves = [barrier.direction(dx, dy, dual_residual, target) for barrier, target in pairs]
        primal, dual = np.min(
            [b.max_steps(m) for b, m in zip(self.barriers, moves, strict=True)], 0
        )
        lengths = (primal, dual) if self.linear else (min(primal, dual),) * 2
        found = Direction(dx, dy, targets, moves, lengths, slopes, share)
        return self._within_limits(found, foreseen) if self.limits else found

    def _within_limits(self, direction: Direction, foreseen: Array | float) -> Direction:
        """With the lengths that the nonlinear inequalities allow."""
        dx, length = direction.x, direction.lengths[0]
        trial = min(1.0, length, TO_EDGE_OF_DOMAIN * self.room(dx))
        longest, terms = self.limits.longest_step(self.point.x, self.residual, dx, foreseen, trial)
        return direction._replace(lengths=(min(length, longest),) * 2, second_order=terms)

    def _advance(
        self, direction: Direction, metric: DiagonalPlusLowRank, dual_residual: Array
    ) -> None:
        dx, dy = direction.x, direction.y
        (primal, dual), _ = self._short_of(direction.lengths)
        if not self.linear:
            primal = dual = min(primal, TO_EDGE_OF_DOMAIN * self.room(dx))
        longest, curvature = (
            primal,
            0.0 if self.quadratic else self._curvature(direction, metric, primal),
        )
        for _ in range(MOST_BACKTRACKS):
            found = self.evaluate(iadd(primal * dx, self.point.x))
            if found and (
                self.quadratic or self._modelled_well(found, primal, direction, curvature)
            ):
                break
            primal, dual = BACKTRACK * primal, BACKTRACK * dual
        else:
            raise LinAlgError("no step stays inside the domain of f")
        self.damping.adapt(cut := longest / primal if primal < longest else 1)
        self.since_backtrack = 0 if primal < longest else self.since_backtrack + 1
        self.length, self.y = min(primal, dual), self.y + dual * dy
        closed = direction.share * self.length if self.quadratic and self.count else 0
        self.remaining = abs(float(dual_residual @ dx) * (1 - closed))
        if not (self._careful or self._clipped):
            left = 1 - direction.share * np.array([dual, primal])
            self._expected = left[0] * dual_residual, left[1] * self.residual
        for barrier, move in zip(self.barriers, direction.moves, strict=True):
            barrier.advance(move, primal, dual)
        self.move_to(*found)
        self.remaining += self.heavier.adapt(self.point, cut, self.remaining)
        if self.limits:
            self._reset_slacks()
        if self.matrices:
            self.matrices.advance(dual * direction.slopes)
            self.remaining += self.matrices.nearest(self.point.x)[1]
            if self.gap < (1 if self.length < HELD_BACK else LAGGING) * self.remaining:
                for barrier in self.barriers:
                    barrier.centre(self.point.x, NEW_GAP * self.remaining / max(self.count, 1))

    def _reset_slacks(self) -> None:
        limits, point, shift = self.limits, self.point, np.zeros(len(self.point.x))
        shift[limits.columns] = limits.slack_reset(point.x, self.residual)
        self.point = replace(point, x=point.x + shift)  # f does not read them
        self.residual[limits.rows] -= shift[limits.columns]
        self.pairs.follow(shift)

    def _curvature(self, direction: Direction, metric: DiagonalPlusLowRank, step: float) -> float:
        """Of the model along a Newton step. The damping notes the slopes that it predicts."""
        dx, length = direction.x, min(1.0, *direction.lengths)
        total = float(dx @ (metric @ dx))
        for term, z, weights in self.composite.weighted_terms(self.point, self.at, self.y):
            change = term.argument.linear @ dx
            total += float(change @ (self._hessian(term, z, weights) @ change))
            self.damping.predict(term, z, change, (length, step))
        return total

    def _modelled_well(
        self, found: Found, length: float, direction: Direction, curvature: float
    ) -> bool:
        """Armijo's rule for a Newton step, which needs no merit function."""
        (point, at), old, dx, nonlinear = found, self.point, direction.x, self.composite.nonlinear
        excess, noise = old.rise_to(point) - length * float(old.gradient @ dx), old.magnitude
        excess += self.heavier.added_excess(old, point)
        if nonlinear:
            signs, ends = nonlinear.signs, (self.y, self.y + length * direction.y)
            y = signs * np.maximum(signs * ends[0], signs * ends[1])
            excess += y @ (at.values - self.at.values) - length * nonlinear.adjoint(self.at, y) @ dx
            noise += np.abs(y) @ np.abs(at.values)
        return excess <= MODEL_ERROR * length * curvature + RISE_ROUNDING * noise
