"""h, smoothed: each of its corners as pairs (s, z) whose products are led to zero together.

A direction is found for a target on those products. Both kinds of corner work alike.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from ..functions.groups import SecondOrderCones
from ..functions.prox import Prox
from ..linalg.arrays import Array, DiagonalPlusLowRank, as_slice

FAR_BOUND = 1e4  # in natural units; a start does not lean on a bound beyond this
REJOINED = 0.5  # of the mean product; a pair far below it would block the first step
BOX_MARGIN = 0.1  # of its width, by which a start lies inside a box


class Move(NamedTuple):
    s: Array
    z: Array


def longest_step(values: Array, changes: Array) -> float:
    fastest = -float((changes / values).min(initial=0.0))
    return 1 / fastest if fastest > 0 else inf


class Corners:
    """Bounds and kinks.

    At a bound, s is the distance and z the multiplier. A kink has two pairs: s holds the parts of
    ``x - kink`` above and below zero, and z how far the slope is from its two ends.
    """

    def __init__(self, prox: Prox) -> None:
        self.prox, self.fixed = prox, prox.lower == prox.upper
        inside = (prox.below + prox.above > 0) & (prox.lower < prox.kink) & (prox.kink < prox.upper)
        masks = np.isfinite(prox.lower) & ~self.fixed, np.isfinite(prox.upper) & ~self.fixed, inside
        counts = [int(mask.sum()) for mask in (*masks, inside)]
        self._lower, self._upper, self._kinked = (as_slice(np.flatnonzero(mask)) for mask in masks)
        ends = np.cumsum(counts)
        self._at_lower, self._at_upper, self._over, self._under = map(slice, ends - counts, ends)
        # A kink on or beyond a bound is only a slope.
        self._slope = np.where(
            inside, prox.above, np.where(prox.kink <= prox.lower, prox.above, -prox.below)
        )
        self.mask, self.count = masks[0] | masks[1] | inside, int(ends[-1])
        self.s, self.z = np.ones((2, self.count))
        self.pattern = np.packbits([*masks, prox.grouped])

    def attractors(self, x: Array, units: Array) -> tuple[Array, Array]:
        """Where a start should draw each entry to, and the mask of those that it should draw."""
        prox = self.prox
        lower, upper = (np.abs(limit - x) < FAR_BOUND * units for limit in (prox.lower, prox.upper))
        target = np.where(
            lower & upper,
            (prox.lower + prox.upper) / 2,
            np.where(lower, prox.lower, np.where(upper, prox.upper, x)),
        )
        target[self._kinked] = prox.kink[self._kinked]
        drawn = lower | upper
        drawn[self._kinked] = True
        return target, drawn

    def inside(self, x: Array, margins: Array) -> Array:
        lower, upper = self.prox.lower, self.prox.upper
        margins = np.minimum(margins, BOX_MARGIN * (upper - lower))
        return np.minimum(np.maximum(x, lower + margins), upper - margins)

    def centre(self, x: Array, width: float) -> None:
        """Make every product ``width``, at an x inside the bounds."""
        prox, k = self.prox, self._kinked
        span, offset = (prox.below + prox.above)[k], (x - prox.kink)[k]
        pull = span * np.abs(offset)
        far = (2 * width + pull + np.sqrt(4 * width**2 + pull**2)) / (2 * span)
        near = width / (span - width / far)
        over, under = np.where(offset > 0, far, near), np.where(offset > 0, near, far)
        self.s = np.concatenate(
            [(x - prox.lower)[self._lower], (prox.upper - x)[self._upper], over, under]
        )
        self.z = width / self.s

    def rejoin(self, x: Array) -> Array:
        """Fit x and the pairs to each other, after the corners have moved or changed slope."""
        prox, s, z, k = self.prox, self.s.copy(), self.z.copy(), self._kinked
        margins, x = np.full(len(x), np.inf), x.copy()
        # No product falls far below the mean.
        least = np.minimum(s, REJOINED * (s @ z) / max(self.count, 1) / z)
        margins[self._lower] = least[self._at_lower]
        margins[self._upper] = np.minimum(margins[self._upper], least[self._at_upper])
        x = self.inside(x, np.where(np.isinf(margins), 0, margins))
        s[self._at_lower], s[self._at_upper] = (
            (x - prox.lower)[self._lower],
            (prox.upper - x)[self._upper],
        )
        moved = (x - prox.kink)[k] - (s[self._over] - s[self._under])
        s[self._over] += np.maximum(moved, 0)
        s[self._under] -= np.minimum(moved, 0)
        z[self._over.start :] *= np.tile(
            (prox.below + prox.above)[k] / (z[self._over] + z[self._under]), 2
        )
        self.s, self.z = s, z
        return x

    def subgradient(self) -> Array:
        result = self._slope.copy()
        result[self._lower] -= self.z[self._at_lower]
        result[self._upper] += self.z[self._at_upper]
        result[self._kinked] -= self.z[self._over]
        return result

    def curvature(self) -> Array:
        """It also readies the other methods for the present point."""
        result, s, z = np.zeros(len(self._slope)), self.s, self.z
        bounds = slice(self._over.start)
        self._ratios, self._inverse = z[bounds] / s[bounds], s[bounds.stop :] / z[bounds.stop :]
        half = len(self._inverse) // 2
        self._bend = 1 / (self._inverse[:half] + self._inverse[half:])
        result[self._lower] += self._ratios[self._at_lower]
        result[self._upper] += self._ratios[self._at_upper]
        result[self._kinked] += self._bend
        return result

    def aim(self, width: float, predicted: Move | None) -> Array:
        """The wanted change in z at bounds, and in s at kinks, if the other stood still."""
        cut = self._over.start
        if predicted is None:
            return -np.concatenate([self.z[:cut], self.s[cut:]])
        return self._per_pair(width - self.s * self.z - predicted.s * predicted.z)

    def _per_pair(self, changes: Array) -> Array:
        cut = self._over.start
        changes[:cut] /= self.s[:cut]
        changes[cut:] /= self.z[cut:]
        return changes

    def recentre(
        self, move: Move, lengths: tuple[float, float], band: tuple[float, float]
    ) -> Array:
        """An addition to an aim, which brings the products after a step into a band."""
        products = (self.s + lengths[0] * move.s) * (self.z + lengths[1] * move.z)
        return self._per_pair(np.maximum(np.clip(products, *band) - products, -band[1]))

    def add_force(self, force: Array, aim: Array) -> None:
        force[self._lower] += aim[self._at_lower]
        force[self._upper] -= aim[self._at_upper]
        force[self._kinked] += self._bend * (aim[self._over] - aim[self._under])

    def follow(self, dx: Array, aim: Array) -> Move:
        cut = self._over.start
        rise = self._bend * (dx[self._kinked] - aim[self._over] + aim[self._under])
        s, z = np.empty((2, len(self.s)))
        s[self._at_lower], s[self._at_upper] = dx[self._lower], -dx[self._upper]
        z[:cut] = aim[:cut] - self._ratios * s[:cut]
        z[self._over], z[self._under] = -rise, rise
        s[cut:] = aim[cut:] - self._inverse * z[cut:]
        return Move(s, z)

    def longest(self, move: Move) -> tuple[float, float]:
        return longest_step(self.s, move.s), longest_step(self.z, move.z)


class RoundCorners:
    """Second-order cones, in the scaling of Nesterov and Todd: ``W z = s / W = scaled``."""

    def __init__(self, cones: SecondOrderCones, size: int) -> None:
        self.cones, self._size, self.count = cones, size, len(cones.lengths)
        self.s, self.z = np.zeros((2, len(cones.columns)))

    def _flip(self, u: Array) -> Array:
        flipped = -u
        flipped[self.cones.starts] *= -1
        return flipped

    def _determinants(self, u: Array) -> Array:
        small, large, _ = self.cones.axes(u)
        return np.maximum(small, 1e-16 * large) * large

    def inside(self, x: Array, margins: Array) -> Array:
        cones, x = self.cones, x.copy()
        small, large, _ = cones.axes(x[cones.columns] - cones.centre)
        heads = cones.columns[cones.starts]
        x[heads] += np.maximum(np.maximum(margins[heads], BOX_MARGIN * (large - small)) - small, 0)
        return x

    def centre(self, x: Array, width: float) -> None:
        self.s = x[self.cones.columns] - self.cones.centre
        self.z = self._flip(self.s) * self.cones.spread(width / self._determinants(self.s))

    def rejoin(self, x: Array) -> Array:
        x[self.cones.columns] = self.cones.centre + self.s
        return x

    def subgradient(self) -> Array:
        result = np.zeros(self._size)
        result[self.cones.columns] = -self.z
        return result

    def curvature(self) -> DiagonalPlusLowRank:
        cones = self.cones
        s_size, z_size = (np.sqrt(self._determinants(u)) for u in (self.s, self.z))
        s, z = self.s / cones.spread(s_size), self.z / cones.spread(z_size)
        self._w = (s + self._flip(z)) / cones.spread(np.sqrt(2 + 2 * cones.sums(s * z)))
        self._eta = cones.spread(np.sqrt(s_size / z_size))
        self._scaled = self._scale(self.z)
        _, stretch, direction = cones.axes(self._w)
        middle = z_size / s_size
        self.axial = np.array([middle * stretch**2, middle / stretch**2])
        return cones.scaling(middle, self.axial[0], self.axial[1], direction)

    def _rotate(self, u: Array, w: Array) -> Array:
        cones = self.cones
        heads, w_heads = u[cones.starts], w[cones.starts]
        whole = cones.sums(u * w)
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
        result[cones.starts] = cones.sums(u * v)
        return result

    def _quotient(self, u: Array) -> Array:
        """v such that ``scaled o v = u``."""
        cones, base = self.cones, self._scaled
        heads = cones.sums(self._flip(base) * u) / self._determinants(base)
        result = (u - base * cones.spread(heads)) / cones.spread(base[cones.starts])
        result[cones.starts] = heads
        return result

    def aim(self, width: float, predicted: Move | None) -> Array:
        if predicted is None:
            return -self.z
        changes = -self._product(self._unscale(predicted.s), self._scale(predicted.z))
        changes[self.cones.starts] += width
        return self._unscale(self._quotient(changes)) - self.z

    def recentre(
        self, move: Move, lengths: tuple[float, float], band: tuple[float, float]
    ) -> Array:
        return np.zeros(len(self.s))

    def add_force(self, force: Array, aim: Array) -> None:
        force[self.cones.columns] += aim

    def longest(self, move: Move) -> tuple[float, float]:
        def reach(u: Array, du: Array) -> float:
            sizes = self.cones.spread(np.sqrt(self._determinants(u)))
            small = self.cones.axes(self._rotate(du, self._flip(u / sizes)) / sizes)[0]
            return longest_step(np.ones(len(small)), small)

        return reach(self.s, move.s), reach(self.z, move.z)
