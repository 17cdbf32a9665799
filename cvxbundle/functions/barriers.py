"""The primal-dual barriers of h: complementarity pairs (s, z), whose products are led to zero.

A direction is found for a *target*: the wanted change in one of a pair if the other stood still.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, DiagonalPlusLowRank, by_parts, entrywise
from ..linalg.places import Places
from .groups import SecondOrderCones
from .prox import Prox

FAR_BOUND = 1e4  # in equilibrated units; a start does not lean on a bound beyond this
REJOINED = 0.5  # of the mean product; a pair far below it would block the first step
BOX_MARGIN = 0.1  # of its length, by which a start lies inside a box


class Move(NamedTuple):
    s: Array
    z: Array


def longest_step(values: Array, changes: Array) -> float:
    fastest = -float(np.min(by_parts(lambda a, b: (a / b).min(initial=0.0), changes, values)))
    return 1 / fastest if fastest > 0 else inf


class Barrier(ABC):
    s: Array
    z: Array
    count: int  # the degree of the barrier
    # The fraction to the boundary, from a blocked step to a free one. Short steps stay well clear
    # of it, or the next would be shorter still.
    fractions = 0.9, 0.995

    @abstractmethod
    def attract(self, x: Array, scales: Array, goal: Array, drawn: Array) -> None:
        """Fill in where a start should draw each entry to, and mark those that it should draw."""

    @abstractmethod
    def inside(self, x: Array, margins: Array) -> Array: ...

    @abstractmethod
    def centre(self, x: Array, mu: float) -> None:
        """Make every product mu, at an x inside."""

    @abstractmethod
    def rejoin(self, x: Array) -> Array:
        """Fit x and the pairs to each other, after the problem's data have changed."""

    @abstractmethod
    def subgradient(self) -> Array: ...

    @abstractmethod
    def scaling(self, others: Array) -> DiagonalPlusLowRank:
        """Its part of the KKT matrix beside that diagonal. The methods below rely on this call."""

    @abstractmethod
    def target(self, mu: float, predicted: Move | None) -> Array:
        """Mehrotra's corrector; or, with nothing predicted, the affine-scaling target."""

    @abstractmethod
    def add_rhs(self, rhs: Array, target: Array) -> None: ...

    @abstractmethod
    def direction(self, dx: Array, dy: Array, dual_residual: Array, target: Array) -> Move: ...

    @abstractmethod
    def max_steps(self, move: Move) -> tuple[float, float]: ...

    def gap_after(self, move: Move, primal: float, dual: float) -> float:
        def part(s: Array, z: Array, ds: Array, dz: Array) -> float:
            return float((s + primal * ds) @ (z + dual * dz))

        return sum(by_parts(part, self.s, self.z, *move))

    def advance(self, move: Move, primal: float, dual: float) -> None:
        """The move's arrays become its own."""
        self.s = np.add(np.multiply(move.s, primal, out=move.s), self.s, out=move.s)
        self.z = np.add(np.multiply(move.z, dual, out=move.z), self.z, out=move.z)

    def recentre(self, move: Move, lengths: Array, band: tuple[float, float]) -> Array:
        """Gondzio's addition to a target, which brings the products after a step into a band."""
        return np.zeros(len(self.s))

    def least_mu(self, distances: Array, slopes: Array) -> float:
        """For a start with those distances from the goal."""
        return 0.0


class ComplementarityPairs(Barrier):
    """Bounds and kinks.

    At a bound, s is the distance and z the multiplier. A kink has two pairs: s holds the parts of
    ``x - kink`` above and below zero, and z how far the slope is from its two ends.
    """

    def __init__(self, prox: Prox) -> None:
        self.prox, self.fixed = prox, prox.lower == prox.upper
        inside = np.isfinite(prox.inner_kinks)
        masks = np.isfinite(prox.lower) & ~self.fixed, np.isfinite(prox.upper) & ~self.fixed, inside
        counts = [int(mask.sum()) for mask in (*masks, inside)]
        self._lower, self._upper, self._kinked = map(Places, masks)
        ends = np.cumsum(counts)
        self._at_lower, self._at_upper, self._over, self._under = map(slice, ends - counts, ends)
        # A kink on or beyond a bound is only a slope.
        self._slope = np.where(inside | (prox.kink <= prox.lower), prox.above, -prox.below)
        self.mask, self.count = masks[0] | masks[1] | inside, int(ends[-1])
        self.s, self.z = np.ones((2, self.count))
        self.pattern = np.packbits([*masks, prox.grouped])

    def among(self, entries: Array) -> Array:
        """Mask of the pairs of the entries of x in that mask."""
        places = self._lower, self._upper, self._kinked, self._kinked
        return np.concatenate([entries[each.at] for each in places])

    def attract(self, x: Array, scales: Array, goal: Array, drawn: Array) -> None:
        prox = self.prox
        lower, upper = (
            np.abs(limit - x) < FAR_BOUND * scales for limit in (prox.lower, prox.upper)
        )
        goal[:] = np.select(
            [lower & upper, lower, upper],
            [(prox.lower + prox.upper) / 2, prox.lower, prox.upper],
            x,
        )
        drawn |= lower | upper
        goal[self._kinked.at], drawn[self._kinked.at] = prox.kink[self._kinked.at], True

    def inside(self, x: Array, margins: Array) -> Array:
        lower, upper = self.prox.lower, self.prox.upper
        margins = np.minimum(margins, BOX_MARGIN * (upper - lower))
        return np.minimum(np.maximum(x, lower + margins), upper - margins)

    def centre(self, x: Array, mu: float) -> None:
        prox, k = self.prox, self._kinked.at
        span, offset = (prox.below + prox.above)[k], (x - prox.kink)[k]
        pull = span * np.abs(offset)
        far = (2 * mu + pull + np.sqrt(4 * mu**2 + pull**2)) / (2 * span)
        near = mu / (span - mu / far)
        over, under = np.where(offset > 0, far, near), np.where(offset > 0, near, far)
        self.s = np.concatenate(
            [(x - prox.lower)[self._lower.at], (prox.upper - x)[self._upper.at], over, under]
        )
        self.z = mu / self.s

    def rejoin(self, x: Array) -> Array:
        prox, s, z, k = self.prox, self.s.copy(), self.z.copy(), self._kinked.at
        margins, x = np.full(len(x), np.inf), x.copy()
        # No product falls far below the mean.
        least = np.minimum(s, REJOINED * (s @ z) / max(self.count, 1) / z)
        margins[self._lower.at] = least[self._at_lower]
        margins[self._upper.at] = np.minimum(margins[self._upper.at], least[self._at_upper])
        x = self.inside(x, np.where(np.isinf(margins), 0, margins))
        s[self._at_lower] = (x - prox.lower)[self._lower.at]
        s[self._at_upper] = (prox.upper - x)[self._upper.at]
        self._follow_at_kinks((x - prox.kink)[k], s)
        spans = (prox.below + prox.above)[k] / (z[self._over] + z[self._under])
        z[self._over.start :] *= np.tile(spans, 2)
        self.s, self.z = s, z
        return x

    def follow(self, shift: Array) -> None:
        """x has moved by that much, where it has no kinks."""
        self.s = self.s.copy()  # a kept point of the path may hold it
        self.s[self._at_lower] += shift[self._lower.at]
        self.s[self._at_upper] -= shift[self._upper.at]

    def subgradient(self) -> Array:
        result = self._slope.copy()
        self._lower.subtract(result, self.z[self._at_lower])
        self._upper.add(result, self.z[self._at_upper])
        self._kinked.subtract(result, self.z[self._over])
        return result

    def scaling(self, others: Array) -> DiagonalPlusLowRank:
        result, s, z = others.copy(), self.s, self.z
        bounds = slice(self._over.start)
        self._ratios, self._inverse = z[bounds] / s[bounds], s[bounds.stop :] / z[bounds.stop :]
        half = len(self._inverse) // 2
        self._curvature = 1 / (self._inverse[:half] + self._inverse[half:])
        self._lower.add(result, self._ratios[self._at_lower])
        self._upper.add(result, self._ratios[self._at_upper])
        self._kinked.add(result, self._curvature)
        return DiagonalPlusLowRank(result)

    def target(self, mu: float, predicted: Move | None) -> Array:
        """It is a change in z at bounds, and in s at kinks."""
        cut = self._over.start
        if predicted is None:
            return -(np.append(self.z[:cut], self.s[cut:]) if cut < self.count else self.z)
        return self._per_pair(
            entrywise(lambda s, z, ds, dz: mu - s * z - ds * dz, self.s, self.z, *predicted)
        )

    def _per_pair(self, changes: Array) -> Array:
        cut = self._over.start
        changes[:cut] /= self.s[:cut]
        changes[cut:] /= self.z[cut:]
        return changes

    def recentre(self, move: Move, lengths: Array, band: tuple[float, float]) -> Array:
        def change(s: Array, z: Array, ds: Array, dz: Array) -> Array:
            products = (s + lengths[0] * ds) * (z + lengths[1] * dz)
            return np.maximum(np.clip(products, *band) - products, -band[1])

        return self._per_pair(entrywise(change, self.s, self.z, *move))

    def add_rhs(self, rhs: Array, target: Array) -> None:
        self._lower.add(rhs, target[self._at_lower])
        self._upper.subtract(rhs, target[self._at_upper])
        self._kinked.add(rhs, self._curvature * (target[self._over] - target[self._under]))

    def direction(self, dx: Array, dy: Array, dual_residual: Array, target: Array) -> Move:
        cut = self._over.start
        rise = self._curvature * (dx[self._kinked.at] - target[self._over] + target[self._under])
        s, z = np.empty(len(self.s)), np.empty(len(self.s))
        self._follow_at_bounds(dx, s)
        np.subtract(target[:cut], np.multiply(self._ratios, s[:cut], out=z[:cut]), out=z[:cut])
        z[self._over], z[self._under] = -rise, rise
        s[cut:] = target[cut:] - self._inverse * z[cut:]
        return Move(s, z)

    def max_steps(self, move: Move) -> tuple[float, float]:
        return longest_step(self.s, move.s), longest_step(self.z, move.z)

    def _follow_at_bounds(self, dx: Array, ds: Array) -> None:
        self._lower.take(dx, ds[self._at_lower])
        np.negative(self._upper.take(dx, ds[self._at_upper]), out=ds[self._at_upper])

    def _follow_at_kinks(self, offsets: Array, s: Array) -> None:
        """Raise one of each kink's two parts, so that they differ by its offset."""
        moved = offsets - (s[self._over] - s[self._under])
        s[self._over] += np.maximum(moved, 0)
        s[self._under] -= np.minimum(moved, 0)

    @cached_property
    def _entries_at_bounds(self) -> Array:
        every = np.arange(len(self.mask), dtype=np.int32)
        return np.append(every[self._lower.at], every[self._upper.at])

    def shift_of_x(self, places: Array, amounts: Array) -> Array:
        """The change in x that adds so much to s at those places. A kink needs none."""
        bounds, result = places < self._over.start, np.zeros(len(self.mask))
        signed = np.where(places < self._at_upper.start, amounts, -amounts)
        result[self._entries_at_bounds[places[bounds]]] = signed[bounds]
        return result

    def reconcile(self, dx: Array, move: Move, changed: Array) -> None:
        """In place, fit a move to dx, and each kink's two z to the one that has ``changed``."""
        (ds, dz), kinks = move, self._over.stop - self._over.start
        self._follow_at_bounds(dx, ds)
        self._follow_at_kinks(dx[self._kinked.at], ds)
        changed = changed[changed >= self._over.start]
        dz[np.where(changed < self._under.start, changed + kinks, changed - kinks)] = -dz[changed]


class SecondOrderPairs(Barrier):
    """Second-order cones, in the scaling of Nesterov and Todd: ``W z = s / W = scaled``."""

    fractions = 0.9, 0.98

    def __init__(self, cones: SecondOrderCones, row_of: Array, one_vector: bool) -> None:
        """``row_of`` has the row that defines each lifted entry of x, as all of theirs are."""
        self.cones, self._size, self._rows = cones, len(row_of), row_of[cones.columns]
        self._one_vector = one_vector
        self.count, (self.s, self.z) = len(cones.lengths), np.zeros((2, len(cones.columns)))

    def attract(self, x: Array, scales: Array, goal: Array, drawn: Array) -> None:
        goal[self.cones.columns], drawn[self.cones.columns] = self.cones.centre, True

    def _flip(self, u: Array) -> Array:
        flipped = -u
        flipped[self.cones.starts] *= -1
        return flipped

    def _determinants(self, u: Array) -> Array:
        return np.maximum(self._hyperbolic(u, u), 4e-16 * u[self.cones.starts] ** 2)

    def _hyperbolic(self, u: Array, v: Array) -> Array:
        """The product of the heads, less that of the tails."""
        return 2 * u[self.cones.starts] * v[self.cones.starts] - self.cones.dots(u, v)

    def inside(self, x: Array, margins: Array) -> Array:
        cones, x = self.cones, x.copy()
        small, large, _ = cones.axes(x[cones.columns] - cones.centre)
        heads = cones.columns[cones.starts]
        x[heads] += np.maximum(np.maximum(margins[heads], BOX_MARGIN * (large - small)) - small, 0)
        return x

    def centre(self, x: Array, mu: float) -> None:
        self.s = x[self.cones.columns] - self.cones.centre
        self.z = self._flip(self.s) * self.cones.spread(mu / self._determinants(self.s))

    def rejoin(self, x: Array) -> Array:
        x[self.cones.columns] = self.cones.centre + self.s
        return x

    def subgradient(self) -> Array:
        result = np.zeros(self._size)
        result[self.cones.columns] = -self.z
        return result

    def scaling(self, others: Array) -> DiagonalPlusLowRank:
        cones = self.cones
        self._last_determinants = self._determinants(self.s), self._determinants(self.z)
        s_size, z_size = np.sqrt(self._last_determinants)
        s, z = self.s / cones.spread(s_size), self.z / cones.spread(z_size)
        self._w = (s + self._flip(z)) / cones.spread(np.sqrt(2 + 2 * cones.dots(s, z)))
        self._eta = cones.spread(np.sqrt(s_size / z_size))
        self._scaled = self._scale(self.z)
        _, stretch, direction = cones.axes(self._w)
        middle = z_size / s_size
        self.axial = np.array([middle * stretch**2, middle / stretch**2])
        return cones.embedded(
            (middle, self.axial[0], self.axial[1]), direction, others, self._one_vector
        )

    def _rotate(self, u: Array, w: Array) -> Array:
        cones = self.cones
        heads, w_heads = u[cones.starts], w[cones.starts]
        whole = cones.dots(u, w)
        result = u + w * cones.spread((whole + heads) / (1 + w_heads))
        result[cones.starts] = whole
        return result

    def _scale(self, u: Array) -> Array:
        return self._eta * self._rotate(u, self._w)

    def _unscale(self, u: Array) -> Array:
        return self._rotate(u, self._flip(self._w)) / self._eta

    def _product(self, u: Array, v: Array) -> Array:
        cones = self.cones
        result = u * cones.spread(v[cones.starts]) + v * cones.spread(u[cones.starts])
        result[cones.starts] = cones.dots(u, v)
        return result

    def _quotient(self, u: Array) -> Array:
        """v such that ``scaled o v = u``."""
        cones, base = self.cones, self._scaled
        heads = self._hyperbolic(base, u) / self._determinants(base)
        result = (u - base * cones.spread(heads)) / cones.spread(base[cones.starts])
        result[cones.starts] = heads
        return result

    def target(self, mu: float, predicted: Move | None) -> Array:
        if predicted is None:
            return -self.z
        changes = -self._product(self._unscale(predicted.s), self._scale(predicted.z))
        changes[self.cones.starts] += mu
        return self._unscale(self._quotient(changes)) - self.z

    def least_mu(self, distances: Array, slopes: Array) -> float:
        cones = self.cones
        return float(
            (cones.norms(distances[cones.columns]) * cones.norms(slopes[cones.columns])).max()
        )

    def direction(self, dx: Array, dy: Array, dual_residual: Array, target: Array) -> Move:
        # The scaling would magnify the error in dx, so z follows its rows' multipliers.
        return Move(dx[self.cones.columns], dual_residual[self.cones.columns] - dy[self._rows])

    def add_rhs(self, rhs: Array, target: Array) -> None:
        rhs[self.cones.columns] += target

    def max_steps(self, move: Move) -> tuple[float, float]:
        def reach(u: Array, du: Array, c: Array) -> float:
            """The determinant of ``u + t du`` is ``a t^2 + 2 b t + c``."""
            a, b = self._hyperbolic(du, du), self._hyperbolic(u, du)
            return longest_step(c, b - np.sqrt(np.maximum(b * b - a * c, 0)))

        primal, dual = map(reach, (self.s, self.z), move, self._last_determinants)
        return primal, dual
