"""The cuts of functions that have no gradient: a model for each piece, and walls for domains."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from ..functions.boxes import Box, Pieces, Reply
from ..functions.composite import Composite
from ..functions.cones import Cones, ConeSizes
from ..functions.oracle import SINGLE_ROUNDING
from ..linalg.arrays import Array, Sparse, concatenate, largest, selector

SPARE_CUTS, MOST_CUTS = 30, 300  # a piece keeps twice its dimension and some more, up to this
FULL_PIECES = 4
FEWEST_CUTS = 12  # for each piece, when there are more than that
USED = 1e-7  # of a piece's multiplier: a cut with less played no part
WALL = -1


class Pool:
    """The cuts ``slopes @ z + levels`` of one box, in its argument z."""

    def __init__(self, box: Box) -> None:
        self.box, size = box, box.argument.size
        self.slopes, self.levels = np.zeros((0, size)), np.zeros(0)
        self.pieces, self._idle = np.zeros((2, 0), int)
        self._capacity = max(
            min(2 * size + SPARE_CUTS, MOST_CUTS) * min(len(box.columns), FULL_PIECES),
            FEWEST_CUTS * len(box.columns),
        )
        self._largest = 0.0

    def add(self, x: Array, reply: Reply) -> None:
        z, known = self.box.argument(x), np.flatnonzero(np.isfinite(reply.values))
        if reply.exact:
            self._check(z, reply)
        slopes = np.vstack([reply.slopes[known], *(slope for slope, _ in reply.walls)])
        heights = np.append(reply.values[known], [height for _, height in reply.walls])
        self.slopes, self.levels = (
            np.vstack([self.slopes, slopes]),
            np.append(self.levels, heights - slopes @ z),
        )
        self.pieces = np.concatenate([self.pieces, known, np.full(len(reply.walls), WALL)])
        self._idle = np.append(self._idle, np.zeros(len(heights), int))

    def _check(self, z: Array, reply: Reply) -> None:
        cuts, finite = self.pieces != WALL, reply.values[np.isfinite(reply.values)]
        values, slopes, levels = (
            reply.values[self.pieces[cuts]],
            self.slopes[cuts],
            self.levels[cuts],
        )
        self._largest = max(self._largest, largest(finite))
        single = (finite.astype(np.float32) == finite).all()
        rounding, noise = getattr(self.box.function, "errors", Pieces.errors)
        rounding = max(rounding, SINGLE_ROUNDING * single)
        overshoot = slopes @ z + levels - values
        if (
            overshoot
            > rounding * (np.abs(slopes) @ np.abs(z) + np.abs(levels) + self._largest) + noise
        ).any():
            raise SolverError(
                f"{self.box.name} is not convex, or its subgradient is wrong: the cut from one "
                f"point lies {overshoot.max():.3g} above the value at another."
            )

    def weigh(self, multipliers: Array) -> Array:
        """Drop the cuts that have been idle longest, if there are too many. Sum by piece."""
        totals = np.bincount(self.pieces + 1, multipliers, len(self.box.columns) + 1)
        used = (multipliers > USED * totals[self.pieces + 1]) | (self.pieces == WALL)
        self._idle = np.where(used, 0, self._idle + 1)
        kept = self._idle <= np.sort(self._idle)[: self._capacity].max(initial=0)
        self.slopes, self.levels = self.slopes[kept], self.levels[kept]
        self.pieces, self._idle = self.pieces[kept], self._idle[kept]
        return totals[1:]

    def rows(self, width: int) -> tuple[Sparse, Array]:
        """The cuts as ``matrix @ x + offset >= 0``."""
        argument, cuts = self.box.argument, self.pieces != WALL
        tops = selector(self.box.columns[self.pieces], width, 1.0 * cuts)
        if argument.linear.products:
            slopes = sp.csr_array(
                np.array([argument.linear.adjoint(slope) for slope in self.slopes]).reshape(
                    -1, width
                )
            )
        else:
            slopes = sp.csr_array(self.slopes) @ argument.linear.sparse
        return tops - slopes, -(self.levels + self.slopes @ argument.offset)

    @property
    def blind(self) -> Array:
        """The columns of pieces that have no cut yet."""
        return np.delete(self.box.columns, self.pieces[self.pieces != WALL])


class Pools:
    """The model of a problem's boxes. It is a minorant everywhere."""

    def __init__(self, composite: Composite) -> None:
        self.composite, self.pools = composite, [Pool(box) for box in composite.boxes]
        self.columns = concatenate([box.columns for box in composite.boxes], int)

    def add(self, x: Array, replies: Sequence[Reply | None]) -> None:
        for pool, reply in zip(self.pools, replies, strict=True):
            if reply:
                pool.add(x, reply)

    def modelled(self) -> Composite:
        """The problem with each box replaced by its cuts. A piece that has none is held at zero."""
        composite, prox = self.composite, self.composite.prox
        matrices, offsets = zip(*(pool.rows(composite.size) for pool in self.pools), strict=True)
        cones = (composite.cones or Cones.none(composite.size)).with_inequalities(
            sp.vstack(matrices), concatenate(offsets)
        )
        lower, blind = prox.lower.copy(), concatenate([pool.blind for pool in self.pools], int)
        upper = prox.upper.copy()
        lower[blind] = upper[blind] = np.clip(0, lower[blind], upper[blind])
        return replace(composite, prox=prox.with_bounds(lower, upper), cones=cones, boxes=())

    def _split(self, cone_multipliers: Array) -> list[Array]:
        own = self.composite.cones.sizes if self.composite.cones else ConeSizes()
        ends = (
            own.zero + own.nonnegative + np.cumsum([0, *(len(pool.levels) for pool in self.pools)])
        )
        return np.split(cone_multipliers, ends)

    def pull(self, cone_multipliers: Array) -> Array:
        """The slope of the aggregate cuts, in x and in the pieces' columns."""
        total = np.zeros(self.composite.size)
        for pool, part in zip(self.pools, self._split(cone_multipliers)[1:-1], strict=True):
            total += pool.box.argument.linear.adjoint(part @ pool.slopes)
            total[pool.box.columns] -= np.bincount(
                pool.pieces + 1, part, len(pool.box.columns) + 1
            )[1:]
        return total

    def weigh(self, cone_multipliers: Array) -> tuple[Array, Array]:
        """Take the multipliers of ``modelled()``. Return each piece's, and the problem's own."""
        before, *parts, after = self._split(cone_multipliers)
        totals = [pool.weigh(part) for pool, part in zip(self.pools, parts, strict=True)]
        return concatenate(totals), np.append(before, after)

    def steepness(self) -> Array:
        """About the size of the subgradients, in each entry of x."""
        total = np.zeros(self.composite.size)
        for pool in self.pools:
            if len(slopes := pool.slopes[pool.pieces != WALL]):
                squares = np.mean(slopes**2, axis=0) * len(pool.box.columns) ** 2
                total += pool.box.argument.linear.column_squares(squares)
        return np.sqrt(total)
