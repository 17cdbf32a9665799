"""Primal-dual Newton steps on the smoothed problem, while the smoothing narrows to nothing."""

from functools import partial, reduce
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from ..functions.composite import Composite, Units
from ..functions.curves import Bend
from ..functions.smooth import Point
from ..linalg.arrays import Array, DiagonalPlusLowRank, largest
from ..methods.steps import RISE_ROUNDING
from ..subproblems.system import Factor, NewtonSystem
from .barriers import Corners, Move, RoundCorners, longest_step

# The share of the longest step that is taken, from a blocked step to a free one. Short steps stay
# well clear of the corners, or the next would be shorter still.
TO_BOUNDARY, TO_CURVED_BOUNDARY = (0.9, 0.995), (0.9, 0.98)
TO_EDGE_OF_DOMAIN = 0.95
PINNED = 1e20  # in natural units: the metric of an entry whose bounds meet
CAUTION = 0.3  # after a short step, the share of the width that is kept however well it looks
# Gondzio's correctors: tried when a step is shorter than this, for a step that much longer.
SHORT_STEP, STEP_GAIN, BAND, MOST_CORRECTORS, LEAST_GAIN = 0.7, 0.3, (1 / 3, 10.0), 2, 1.01
BACKTRACK, MOST_BACKTRACKS = 0.5, 30
MODEL_ERROR = 0.8  # the share of a step's predicted gain that the curvature of f may undo
RESIDUAL_SHARE = 1e-3  # of the width: the error that a linear solve may leave, in natural units

Found = tuple[Point, Bend | None]


class Direction(NamedTuple):
    x: Array
    y: Array
    aims: list[Array]
    moves: list[Move]
    lengths: tuple[float, float]  # the longest primal and dual steps


class Path:
    """The state is a point inside the domain of h, multipliers y, and the pairs of h's corners."""

    def __init__(self, composite: Composite, system: NewtonSystem, units: Units, point: Point):
        self.composite, self.system, self.units = composite, system, units
        self.corners, cones = Corners(composite.prox), composite.prox.cones
        self.round = RoundCorners(cones, composite.size) if cones else None
        self.barriers: list[Any] = [self.corners, *([self.round] if self.round else [])]
        self.count = sum(barrier.count for barrier in self.barriers)
        self.natural = units.objective / units.columns**2
        self.linear = not (composite.f.terms or composite.curves)
        self.quadratic = composite.f.quadratic and not composite.curves
        self.domain = composite.domain()
        self.y, self.length, self.remaining = np.zeros(len(composite.b)), 1.0, inf
        self._expected: tuple[Array, Array] | None = None
        self._careful = not self.quadratic
        self.move_to((point, None))

    @property
    def gap(self) -> float:
        return sum(float(barrier.s @ barrier.z) for barrier in self.barriers)

    def subgradient(self) -> Array:
        return reduce(np.add, (barrier.subgradient() for barrier in self.barriers))

    def evaluate(self, x: Array) -> Found | None:
        curves = self.composite.curves
        point, bend = self.composite.f.evaluate(x), curves.at(x) if curves else None
        return (point, bend) if point.finite and (bend is None or bend.finite) else None

    def move_to(self, found: Found) -> None:
        (self.point, bend), curves = found, self.composite.curves
        self.bend = bend or (curves.at(self.point.x) if curves else None)
        self.residual = self.composite.residual(self.point.x, self.bend)

    def factor(self, metric: DiagonalPlusLowRank) -> Factor:
        metric.diagonal[self.corners.fixed] = PINNED * self.natural[self.corners.fixed]
        state = self.point, self.bend, self.y
        return Factor(self.system, self.composite, self.units, state, metric)

    def room(self, dx: Array) -> float:
        """The step along dx that ends on the edge of the smooth terms' domain."""
        domain = self.domain
        return longest_step(domain(self.point.x), domain.linear @ dx) if domain.size else inf

    def imbalance(self) -> Array:
        """The gradient of the smoothed Lagrangian."""
        result = self.point.gradient + self.composite.A.adjoint(self.y) + self.subgradient()
        if self.composite.curves and self.bend:
            result += self.composite.curves.adjoint(self.bend, self.y)
        result[self.corners.fixed] = 0
        return result

    def _metric(self) -> DiagonalPlusLowRank:
        diagonal = self.corners.curvature()
        if self.round:
            return self.round.cones.embedded(self.round.curvature(), diagonal)
        return DiagonalPlusLowRank(diagonal)

    def settle(self) -> None:
        """A step at the present width, which leaves little of the error from f's curvature."""
        metric, imbalance, width = self._metric(), self.imbalance(), self.gap / max(self.count, 1)
        aims = [b.aim(width, Move(*np.zeros((2, len(b.s))))) for b in self.barriers]
        direction = self._direction(self.factor(metric), imbalance, aims, RESIDUAL_SHARE * width)
        self._advance(direction, metric, imbalance)

    def step(self) -> None:
        """Mehrotra's predictor and corrector, then more correctors while they lengthen the step."""
        metric, imbalance, gap = self._metric(), self.imbalance(), self.gap
        width = gap / max(self.count, 1)
        accuracy = self._accuracy(imbalance, RESIDUAL_SHARE * width)
        direction = partial(self._direction, self.factor(metric), imbalance)
        best = direction([b.aim(0.0, None) for b in self.barriers], inf if self.count else 0.0)
        if self.count:
            primal, dual = np.minimum(best.lengths, 1)
            pairs = list(zip(self.barriers, best.moves, strict=True))
            reached = sum((b.s + primal * move.s) @ (b.z + dual * move.z) for b, move in pairs)
            caution = max(
                CAUTION * (1 - self.length), (1 - self.length) ** 2 * (not self.quadratic)
            )
            width *= float(np.clip((reached / gap) ** 3, caution, 1))
            best = direction([barrier.aim(width, move) for barrier, move in pairs], accuracy)
            for _ in range(MOST_CORRECTORS):
                if min(best.lengths) > SHORT_STEP:
                    break
                wanted = np.minimum(np.add(best.lengths, STEP_GAIN), 1)
                band = width * BAND[0], width * BAND[1]
                triples = zip(self.barriers, best.aims, best.moves, strict=True)
                other = direction(
                    [aim + b.recentre(move, wanted, band) for b, aim, move in triples], accuracy
                )
                if (
                    np.minimum(other.lengths, 1).sum()
                    < LEAST_GAIN * np.minimum(best.lengths, 1).sum()
                ):
                    break
                best = other
        self.last = best.x, best.y
        self._advance(best, metric, imbalance)

    def _accuracy(self, imbalance: Array, wanted: float) -> float:
        """Solves go unrefined until a step misses the residuals that it should have left."""
        if self._expected and not self._careful:
            units, (lack, miss) = self.units, self._expected
            errors = (imbalance - lack) * units.columns, (self.residual - miss) / units.rows
            self._careful = max(largest(errors[0]), largest(errors[1]) * units.objective) > wanted
        return wanted if self._careful else inf

    def _direction(
        self, factor: Factor, imbalance: Array, aims: list[Array], accuracy: float
    ) -> Direction:
        force = -imbalance
        for barrier, aim in zip(self.barriers, aims, strict=True):
            barrier.add_force(force, aim)
        dx, dy = factor.solve(force, -self.residual, accuracy)
        dx[self.corners.fixed] = 0
        moves = [self.corners.follow(dx, aims[0])]
        if self.round:
            # A cone's scaling would magnify the error in dx, so z follows its rows' multipliers.
            columns = self.round.cones.columns
            moves.append(Move(dx[columns], imbalance[columns] - dy[self.composite.row_of[columns]]))
        primal, dual = np.min(
            [b.longest(m) for b, m in zip(self.barriers, moves, strict=True)], axis=0
        )
        return Direction(
            dx, dy, aims, moves, (primal, dual) if self.linear else (min(primal, dual),) * 2
        )

    def _advance(self, direction: Direction, metric: DiagonalPlusLowRank, imbalance: Array) -> None:
        dx, dy = direction.x, direction.y
        share = np.interp(
            min(direction.lengths), (0, 1), TO_CURVED_BOUNDARY if self.round else TO_BOUNDARY
        )
        primal, dual = (min(1.0, share * length) for length in direction.lengths)
        if not self.linear:
            primal = dual = min(primal, TO_EDGE_OF_DOMAIN * self.room(dx))
        for _ in range(MOST_BACKTRACKS):
            found = self.evaluate(self.point.x + primal * dx)
            if found and (self.quadratic or self._modelled_well(found, primal, direction, metric)):
                break
            primal, dual = BACKTRACK * primal, BACKTRACK * dual
        else:
            raise LinAlgError("no step stays inside the domain of f")
        self.length, self.y = min(primal, dual), self.y + dual * dy
        self.remaining = abs(float(imbalance @ dx)) * (
            1 - self.length * (self.quadratic and self.count > 0)
        )
        self._expected = (1 - dual) * imbalance, (1 - primal) * self.residual
        for barrier, move in zip(self.barriers, direction.moves, strict=True):
            barrier.s, barrier.z = barrier.s + primal * move.s, barrier.z + dual * move.z
        self.move_to(found)

    def _modelled_well(
        self, found: Found, length: float, direction: Direction, metric: DiagonalPlusLowRank
    ) -> bool:
        """Armijo's rule for a Newton step, which needs no merit function."""
        (point, bend), old, dx = found, self.point, direction.x
        excess, noise = old.rise_to(point) - length * float(old.gradient @ dx), old.magnitude
        terms = zip(self.composite.f.closed_forms, old.arguments, strict=True)
        bent = dx @ (metric @ dx) + sum(term.bend(z, dx, term.weights) for term, z in terms)
        if (curves := self.composite.curves) and bend and self.bend:
            ends = self.y, self.y + length * direction.y
            y = curves.signs * np.maximum(curves.signs * ends[0], curves.signs * ends[1])
            excess += (
                y @ (bend.values - self.bend.values) - length * curves.adjoint(self.bend, y) @ dx
            )
            triples = zip(curves.curves, self.bend.arguments, curves.weights(self.y), strict=True)
            bent += sum(curve.term.bend(z, dx, np.maximum(w, 0)) for curve, z, w in triples)
            noise += np.abs(y) @ np.abs(bend.values)
        return excess <= MODEL_ERROR * length * bent + RISE_ROUNDING * noise
