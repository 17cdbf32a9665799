"""The simplex method on a sum of kinks, with reduced-gradient steps if there is a Hessian.

A step leaves one kink of the basis, and passes as many others as lower the value, as the
Barrodale-Roberts method does. It sees only a working set of the kinks that are near.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, qr, solve_triangular
from scipy.linalg.blas import dger

from ..kkt.cholesky import cholesky, cholesky_factor
from ..linalg.arrays import Array, largest
from ..methods.costs import choice_seconds, pivot_seconds
from .piecewise_linear import PiecewiseLinear

PENALTY = 1e5  # the slope beyond a bound, over the sum of all others
TIED = 1e-9  # of the length of w: a kink this near is met, and all others move by as much
IMPLIED = 100  # times that: how far those moves may take an equality that others imply
INDEPENDENT = 1e-5  # the least distance of a normal in the first basis from the others' span
LEAST_PIVOT = 1e-9  # of an edge's length, in the change of a row
LEAST_DESCENT = 1e-10  # of the length of the slopes, along an edge of length one
NO_DESCENT = 1e-6  # the same, along an edge that no kink meets
RIDGE = 1e-8  # in the metric of the edges, for variables that no row tells apart
FLAT = 1e-12  # the curvature that is added along an edge of length one
NEAREST = 32  # kinks along an edge that are sorted first, as most steps pass fewer
# The working set has so many kinks, and is chosen again once this share of them were passed.
KINKS_PER_VARIABLE, FEWEST_KINKS, MOST_PASSED = 6, 800, 0.25


def working_size(variables: int) -> int:
    return max(KINKS_PER_VARIABLE * variables, FEWEST_KINKS)


class _Stop(NamedTuple):
    length: float
    met: Array  # the kinks on the way
    on_last: bool


class _Near:
    """The working set. ``sides`` is 1 past a kink, -1 before it, and 0 in the basis."""

    def __init__(self, kinks: Array, normals: Array, offsets: Array, slopes: Array) -> None:
        self.kinks, self.normals, self.offsets = kinks, normals, offsets
        self.sides, self._jumps = np.sign(offsets), slopes[1] - slopes[0]
        self._slopes = np.array([0 * offsets, slopes[1], slopes[0]])  # by side

    def move(self, some: Array, sides: Array) -> Array:
        """Put those kinks on those sides, and return the change in the gradient."""
        old, self.sides[some] = self.sides[some].astype(int), sides
        changes = self._slopes[sides.astype(int), some] - self._slopes[old, some]
        return changes @ self.normals[some]

    def search(self, changes: Array, descent: float, curvature: float) -> _Stop | None:
        """Where the value stops falling along an edge; None if it never does."""
        ahead = (changes * self.sides < -LEAST_PIVOT * np.sqrt(changes @ changes)).nonzero()[0]
        steps = -self.offsets[ahead] / changes[ahead]
        for count in (NEAREST, len(ahead)):
            order = (
                steps.argpartition(count)[:count] if count < len(ahead) else np.arange(len(ahead))
            )
            order = order[steps[order].argsort()]
            met, lengths = ahead[order], steps[order]
            rises = (self._jumps[met] * np.abs(changes[met])).cumsum()
            if (last := int((rises + curvature * lengths).searchsorted(descent))) < len(met):
                break
        left = descent - (rises[last - 1] if last else 0)
        if last < len(met) and curvature * lengths[last] < left:
            return _Stop(float(lengths[last]), met[: last + 1], True)
        return _Stop(left / curvature, met[:last], False) if curvature > 0 else None


class Simplex:
    """Each variable is matched by a kink in the ``basis``, or by -1 for a superbasic direction.

    The edges are the inverse of the basis' normals. A bound has a steep slope, so w may break it.
    """

    _near: _Near
    seconds = 0.0  # an estimate of its work so far

    def __init__(self, problem: PiecewiseLinear, w: Array) -> None:
        self._problem, self._w, slopes = problem, w, problem.slopes
        finite = np.append(np.where(np.isinf(slopes), 0, slopes), problem.smooth_gradient(w))
        self._least, self._flat = np.multiply((LEAST_DESCENT, NO_DESCENT), np.linalg.norm(finite))
        self._penalty = PENALTY * (np.abs(finite).sum() or 1)
        self._limits = np.clip(slopes, -self._penalty, self._penalty)
        offsets, tied = problem.offsets(w), TIED * (np.linalg.norm(w) or 1)
        self._size = self._least_size = working_size(len(w))
        edges = self._choose_basis(np.flatnonzero(np.abs(offsets) < tied))
        # Ties are broken at random, but towards the inside of a bound.
        draws = np.random.default_rng(0).uniform(-1, 1, len(offsets))
        inwards = np.sign(draws + 2.0 * np.isinf(slopes[0]) - 2.0 * np.isinf(slopes[1]))
        self._shifts, self._value = tied * inwards * (1 + np.abs(draws)), inf
        self._equalities, self._tied = np.flatnonzero(np.isinf(slopes).all(axis=0)), tied
        self._shifts[self._equalities] = 0
        self._shifts[self.held] = -offsets[self.held]
        self._survey()
        self._choose_kinks()
        # The length of an edge is that of its change in the rows, which the lower half has.
        normals = self._near.normals
        root = np.tril(cholesky_factor(normals.T @ normals + RIDGE * np.eye(len(w))))
        self._both = np.asfortranarray(np.vstack([edges, root.T @ edges]))
        self._edges, self._images = np.split(self._both, 2)

    @property
    def held(self) -> Array:
        return self._basis[self._basis >= 0]

    def _choose_basis(self, met: Array) -> Array:
        """As many of those kinks as are independent. Return the edges."""
        width, rank, edges = len(self._w), 0, np.eye(len(self._w))
        if len(met := met[-self._size :]):  # those of the variables come last
            edges, R, order = qr(self._problem.normals(met).T, pivoting=True)
            met, rank = met[order], int((np.abs(R.diagonal()) > INDEPENDENT).sum())
        if rank:
            edges[:, :rank] = solve_triangular(R[:rank, :rank], edges[:, :rank].T).T
        self._basis = np.append(met[:rank], np.full(width - rank, -1))
        self._ends = self._limits[:, self._basis] * (self._basis >= 0)
        return edges

    def _survey(self) -> None:
        """Find the side of every kink."""
        problem, w, (left, right) = self._problem, self._w, self._limits
        self._offsets = problem.offsets(w) + self._shifts
        # An equality that the basis implies has no side.
        implied = self._equalities[np.abs(self._offsets[self._equalities]) < IMPLIED * self._tied]
        self._offsets[self.held] = self._offsets[implied] = 0
        self._slopes = np.where(self._offsets > 0, right, left * (self._offsets < 0))
        smooth, last = problem.smooth_gradient(w), self._value
        self._gradient = smooth + problem.adjoint(self._slopes)
        self._value = float(self._slopes @ self._offsets + (problem.cost + smooth) @ w / 2)
        if self._value > last:  # so it has gone far past kinks that it did not see
            self._least_size *= 2

    def _choose_kinks(self) -> None:
        offsets = self._offsets
        self._size = size = min(max(self._size, self._least_size), len(offsets))
        kinks = np.sort(np.argpartition(np.abs(offsets), size - 1)[:size])
        self._near = _Near(
            kinks, self._problem.normals(kinks), offsets[kinks], self._limits[:, kinks]
        )
        self._may_pass = MOST_PASSED * size if size < len(offsets) else inf
        self._passed = 0
        self.seconds += choice_seconds(len(offsets), len(self._w))

    def _resize(self, factor: float) -> None:
        self._size = int(factor * self._size)
        self._survey()
        self._choose_kinks()

    def step(self) -> bool:
        """False at the optimum."""
        slopes = -self._gradient @ self._edges
        descents = slopes - np.minimum(np.maximum(slopes, self._ends[0]), self._ends[1])
        squares = np.einsum("ij,ij->j", self._images, self._images)
        steepness = descents * descents / squares
        if not steepness[place := int(steepness.argmax())] > self._least**2:
            return self._has_passed_others()
        places, curvature = np.array([place]), 0.0
        if self._problem.hessian is None:
            steps = descents[places]
        else:  # a Newton step in the superbasic directions, which it joins once they are settled
            free = np.flatnonzero(self._basis < 0)
            settled = steepness[free].max(initial=0) <= self._least**2
            places = np.append(places, free) if settled else free
            steps, curvature = self._newton(places, descents[places])
        self._move(places, steps, float(descents[places] @ steps), curvature)
        return True

    def _newton(self, places: Array, descents: Array) -> tuple[Array, float]:
        """The steps along those edges, and the curvature along their sum."""
        edges, squares = self._edges[:, places], np.square(self._images[:, places]).sum(axis=0)
        reduced = edges.T @ self._problem.hessian @ edges
        steps = cholesky(reduced + np.diag(FLAT * squares))(descents)
        return steps, max(float(steps @ reduced @ steps), 0.0)

    def _move(self, places: Array, steps: Array, descent: float, curvature: float) -> None:
        """Along those edges, of which only the first may leave a kink."""
        near, edge = self._near, self._edges[:, places] @ steps
        changes = near.normals @ edge
        self.seconds += pivot_seconds(*near.normals.shape)
        if self._basis[places[0]] < 0 and self._is_idle(edge, changes, descent + curvature):
            self._ends[:, places[0]] = -inf, inf
            return
        stop = near.search(changes, descent, curvature)
        if not stop or len(stop.met) > self._may_pass:
            if self._may_pass == inf:
                raise LinAlgError("the value falls without end along an edge")
            self._resize(2)
            return
        self._w = self._w + stop.length * edge
        near.offsets += stop.length * changes
        moved = stop.met
        if (leaving := self._basis[places[0]]) >= 0:
            moved = np.concatenate([near.kinks.searchsorted([leaving]), moved])
            self._basis[places[0]], self._ends[:, places[0]] = -1, 0
        sides = np.sign(changes[moved])
        if stop.on_last:
            sides[-1] = 0
            self._enter(moved[-1], places)
        self._gradient += near.move(moved, sides)
        if curvature:
            self._gradient += stop.length * (self._problem.hessian @ edge)
        self._passed += len(stop.met) - stop.on_last
        if self._passed > self._may_pass:
            self._resize(1 / 2)

    def _is_idle(self, edge: Array, changes: Array, descent: float) -> bool:
        """Whether only rounding changes along it, as where columns or equalities are redundant."""
        length = np.linalg.norm(edge)
        return bool(largest(changes) < LEAST_PIVOT * length and descent < self._flat * length)

    def _enter(self, own: int, places: Array) -> None:
        """That kink of the working set takes one of those places in the basis."""
        row, kink = self._near.normals[own] @ self._edges, self._near.kinks[own]
        place = places[np.abs(row[places]).argmax()]
        column = self._both[:, place] / row[place]
        row[place] -= 1
        dger(-1.0, column, row, a=self._both, overwrite_a=True)
        self._basis[place], self._ends[:, place] = kink, self._limits[:, kink]

    def _has_passed_others(self) -> bool:
        """If so, it takes a new working set."""
        sides = np.sign(self._offsets)
        sides[self._near.kinks] = self._near.sides
        self._survey()
        if passed := bool((sides != np.sign(self._offsets)).any()):
            self._choose_kinks()
        return passed

    def solution(self) -> tuple[Array, Array]:
        """w and the kinks' slopes, without the rounding and the moves that broke ties."""
        problem, held, w, slopes = self._problem, self.held, self._w, self._slopes
        if largest(slopes) >= self._penalty:
            raise LinAlgError("a bound is broken")
        edges = self._edges[:, self._basis >= 0]
        normals = self._near.normals[self._near.kinks.searchsorted(held)]
        others = problem.adjoint(slopes)
        for _ in range(2):
            w = w + edges @ (problem.positions[held] - normals @ w)
            if problem.hessian is not None and len(free := np.flatnonzero(self._basis < 0)):
                pull = problem.smooth_gradient(w) + others + slopes[held] @ normals
                w -= self._edges[:, free] @ self._newton(free, pull @ self._edges[:, free])[0]
            slopes[held] -= (problem.smooth_gradient(w) + others + slopes[held] @ normals) @ edges
        return w, slopes
