"""Matrix terms in an interior-point step. They get no barrier: the step keeps their prox.

Let u be their entries, g their slopes, and R the inverse of the KKT matrix on the variables that
they read, or on u if that is shorter. With ``L L' = R`` carried to u, a step that ignores them ends
at some u0. The true one ends at ``u0 + L w``, where w minimises ``|w|^2 / 2 - g'L w`` plus their
augmented Lagrangian. That is smooth and has few variables, so semismooth Newton steps minimise it
without reading the data.
"""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, solve_triangular
from scipy.linalg.lapack import dpstrf

from ..functions.composite import Composite
from ..functions.spectral import Spectral
from ..interrupts import check_time
from ..kkt.cholesky import cholesky
from ..linalg.arrays import Array, Matrix, concatenate, identity, selector
from ..linalg.equilibration import Equilibration

# Of the path's shortfall: what the prox's step, and the proximal term on u, may each cost.
SHARE = 0.1
LEAST_STEP, LEAST_METRIC = 1e-9, 1e-4  # in units of the sizes of u and g
FIRMNESS = 0.1  # of a typical eigenvalue of R: with a longer step, g would lag behind
FADING = 0.5  # the sizes of u and g fall by no more in a step, as either may end at zero
NO_SLOPE = 1e-6  # of the shortfall: slopes that are worth less tell nothing of their size
# After each so many Newton steps, the prox's step grows by that factor. It never falls by more.
PATIENCE, STEP_FACTOR, MOST_ROUNDS = 8, 10, 6
LAGS, MOST_PATIENCE = 0.5, 64  # it doubles while their misfit stays above that share of the last
ACCURACY = 0.03  # of the shortfall: the misfit that Newton steps may leave
LEVEL, MOST_TRIALS = 0.3, 20  # a line search ends on this share of its first slope
NULL = 1e-14  # a relative pivot of R, below which equalities forbid a direction


class MatrixState(NamedTuple):
    """Each field but the first has one number for each term."""

    slopes: Array
    sizes: Array  # of u
    reach: Array  # the largest of those: by a smaller one, the proximal term would keep u small
    slope_sizes: Array
    steps: Array  # of the prox, which are the inverse penalties of the augmented Lagrangian
    shortfall: float = inf  # the least so far


class MatrixTerms:
    def __init__(self, composite: Composite, scales: Equilibration) -> None:
        self._groups = groups = [g for g in composite.prox.groups if isinstance(g, Spectral)]
        self.columns = concatenate([g.columns for g in groups], int)
        self._centre = concatenate([g.centre for g in groups])
        self._multiplicity = concatenate([g.multiplicity for g in groups])
        self._lengths = np.array([len(g.columns) for g in groups])
        self._starts = np.cumsum(self._lengths) - self._lengths
        # R is taken on ``coordinates @ x``, which the map takes to u.
        read, linear = composite.matrix_arguments
        self.coordinates: Matrix = selector(read, composite.size)
        self._map, self._rows = linear.to_matrix(), composite.row_of[self.columns]
        if composite.has_few_matrix_entries:
            self.coordinates, self._map = self._map @ self.coordinates, identity(len(self.columns))
        self._natural = scales.objective / scales.columns[self.columns[self._starts]] ** 2
        sizes = self._norms(scales.columns[self.columns])
        self.state = MatrixState(np.zeros(len(self.columns)), sizes, sizes, 0 * sizes, 0 * sizes)
        self.newton_steps, self._patience = 0, PATIENCE

    def _each(self, *vectors: Array) -> Iterator[tuple]:
        pieces = (np.split(vector, self._starts[1:]) for vector in vectors)
        return zip(self._groups, *pieces, strict=True)

    def _norms(self, entries: Array) -> Array:
        return np.sqrt(np.add.reduceat(entries * entries, self._starts))

    def _per_entry(self, steps: Array) -> Array:
        return np.repeat(steps, self._lengths) / self._multiplicity

    def _prox(self, u: Array, slopes: Array, steps: Array) -> tuple[Array, Array]:
        """The point near u that a step leads to, and the change in the slopes."""
        own = self._per_entry(steps)
        near = concatenate([g.prox(z, t) for g, z, t in self._each(u + own * slopes, own)])
        return near, (u - near) / own

    def _misfit(self, u: Array, slopes: Array) -> tuple[Array, float]:
        sizes, slope_sizes = self.state.sizes, self.state.slope_sizes
        steps = 1 / np.where(slope_sizes > 0, slope_sizes / sizes, self._natural)
        near, change = self._prox(u, slopes, steps)
        worth = self._norms(u - near) @ self._norms(slopes + change)
        return near, float(worth + self._norms(change) @ self._norms(near))

    def nearest(self, x: Array) -> tuple[Array, float]:
        """A point near x with about these slopes as a subgradient, and what the misfit is worth."""
        near, worth = self._misfit(x[self.columns] - self._centre, self.state.slopes)
        x = x.copy()
        x[self.columns] = near + self._centre
        return x, worth

    def metric(self, x: Array, shortfall: float, gap: float) -> Array:
        """Begin a step at x. Return the weights of a proximal term, which keeps R finite."""
        self._u, old = x[self.columns] - self._centre, self.state
        lags = shortfall - gap > max(gap, LAGS * old.shortfall)
        self._patience = min(2 * self._patience, MOST_PATIENCE) if lags else PATIENCE
        sizes = np.maximum(FADING * old.sizes, self._norms(self._u))
        slope_sizes = np.maximum(FADING * old.slope_sizes, self._norms(old.slopes))
        shortfall, reach = min(old.shortfall, shortfall), np.maximum(old.reach, sizes)
        slope_sizes *= slope_sizes * sizes > NO_SLOPE * shortfall
        self.state = old._replace(
            sizes=sizes, reach=reach, slope_sizes=slope_sizes, shortfall=shortfall
        )
        least = LEAST_METRIC * slope_sizes / sizes
        return 1 / self._per_entry(1 / np.maximum(SHARE * shortfall / reach**2, least))

    def factor(self, inverse: Array) -> None:
        """Take R, and choose the prox's steps."""
        units = np.sqrt(np.abs(inverse.diagonal())) + 1e-150
        factor, order, rank, _ = dpstrf(inverse / units / units[:, None], tol=NULL, lower=True)
        root, order = np.empty((len(units), rank)), order - 1
        root[order] = np.tril(factor[:, :rank]) * units[order, None]
        self._pivots, self._triangle = order[:rank], np.asfortranarray(root[order[:rank]])
        self._L, self._last = self._map @ root, np.zeros(len(units))
        self._directions = [g.directions(L) for g, L in self._each(self._L)]
        squares = (np.einsum("ij,ij->j", L, L) for _, L in self._each(self._L))
        firm = [FIRMNESS * np.median(s[s > 0]) if s.any() else 1.0 for s in squares]
        _, sizes, _, slope_sizes, last, shortfall = self.state
        steps = np.minimum(SHARE * shortfall / (slope_sizes**2 + 1e-200), firm)
        least = LEAST_STEP * sizes / np.where(slope_sizes > 0, slope_sizes, inf)
        self.state = self.state._replace(steps=np.max([steps, least, last / STEP_FACTOR], axis=0))

    def correction(self, dx: Array, shortfall: float) -> tuple[Array, Array]:
        """For a step dx that ignores them: a right-hand side that mends it, and the change in g."""
        gone = (self._last - self.coordinates @ dx)[self._pivots]
        w = solve_triangular(self._triangle, gone, lower=True, check_finite=False)
        w, change = self._minimise(self._u + dx[self.columns], w, shortfall)
        side = -change @ self._map
        # In exact arithmetic this is zero. With it, the step ends at w whatever the error in g.
        lack = solve_triangular(self._triangle.T, w + change @ self._L, check_finite=False)
        side[self._pivots] += lack
        return side @ self.coordinates, change

    def complete(self, dx: Array, dy: Array, change: Array) -> None:
        """A lifted entry passes the change in its slope to its row."""
        dy[self._rows[self._rows >= 0]] += change[self._rows >= 0]
        self._last = self.coordinates @ dx

    def advance(self, change: Array) -> None:
        self.state = self.state._replace(slopes=self.state.slopes + change)

    def _minimise(self, start: Array, w: Array, shortfall: float) -> tuple[Array, Array]:
        L, slopes = self._L, self.state.slopes
        for _ in range(MOST_ROUNDS):
            steps, u = self.state.steps, start + L @ w
            own, change = self._per_entry(steps), self._prox(u, slopes, steps)[1]
            for _ in range(self._patience):
                check_time()
                self.newton_steps += 1
                z, gradient, hessian = u + own * slopes, w + change @ L, np.eye(len(w))
                for (g, entries), step, directions in zip(
                    self._each(z), steps, self._directions, strict=True
                ):
                    hessian += g.envelope_hessian(entries, step, directions)
                dw = -cholesky(hessian)(gradient)
                du, slope = L @ dw, float(gradient @ dw)
                if -slope <= shortfall:
                    # The penalty magnifies the error in u, which linearised slopes do not hold.
                    kept = [g.jacobian(*at).blocks[0][1](d) for g, d, *at in self._each(du, z, own)]
                    linear = change + (du - concatenate(kept)) / own
                    near = u + du - own * linear
                    if self._misfit(near, slopes + linear)[1] <= ACCURACY * shortfall:
                        return w + dw, linear
                length, change = self._search(u, du, w, dw, slope)
                w, u = w + length * dw, u + length * du
            self.state = self.state._replace(steps=STEP_FACTOR * steps)
        raise LinAlgError("the Newton steps on the matrix terms did not converge")

    def _search(
        self, u: Array, du: Array, w: Array, dw: Array, first: float
    ) -> tuple[float, Array]:
        """By guarded secants on the slope. Also the change in g at that length."""
        low, high, length = (0.0, first), (1.0, inf), 1.0
        for left in range(MOST_TRIALS)[::-1]:
            change = self._prox(u + length * du, self.state.slopes, self.state.steps)[1]
            slope = float((w + length * dw) @ dw + change @ du)
            if not left or abs(slope) <= -LEVEL * first or (length == 1 and slope < 0):
                break
            low, high = (low, (length, slope)) if slope > 0 else ((length, slope), high)
            share = float(np.clip(low[1] / (low[1] - high[1]), 0.2, 0.8))
            length = low[0] + share * (high[0] - low[0])
        return length, change
