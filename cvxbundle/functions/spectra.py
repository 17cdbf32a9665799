"""Functions of a matrix's eigenvalues or singular values, as rules on that vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ..linalg.arrays import Array, DiagonalPlusLowRank, csr


class Rule(ABC):
    """``amount`` is the step times the weight, or the radius of a ball.

    The values of a matrix lie along the last axis. Only a Jacobian is of one matrix alone.
    """

    symmetric = True  # eigenvalues, and not singular values
    thresholds = False  # whether values below ``amount`` go to zero, so need not be found
    atom: Callable[[cp.Expression], cp.Expression]  # the same function of the matrix, in CVXPY
    congruent = False  # whether ``S Z S`` has the value of Z, up to a constant
    degree = 1  # of homogeneity, up to a constant

    @abstractmethod
    def images(self, values: Array, amount: Array | float) -> Array:
        """The prox."""

    @abstractmethod
    def jacobian(self, values: Array, amount: float) -> DiagonalPlusLowRank: ...

    def value(self, values: Array) -> Array:
        return np.zeros(values.shape[:-1])


def _level(values: Array, amount: Array | float) -> Array:
    """That at which clipping removes ``amount`` from the sum."""
    sums = np.sort(values)[..., ::-1].cumsum(axis=-1)
    return ((sums - amount) / np.arange(1, values.shape[-1] + 1)).max(axis=-1, keepdims=True)


class NuclearNorm(Rule):
    symmetric, thresholds, atom = False, True, staticmethod(cp.normNuc)

    def images(self, values: Array, amount: Array | float) -> Array:
        return np.maximum(values - amount, 0)

    def jacobian(self, values: Array, amount: float) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(1.0 * (values > amount))

    def value(self, values: Array) -> Array:
        return values.sum(axis=-1)


class LargestEigenvalue(Rule):
    atom, floor = staticmethod(cp.lambda_max), -np.inf

    def images(self, values: Array, amount: Array | float) -> Array:
        return np.minimum(values, np.maximum(_level(values, amount), self.floor))

    def jacobian(self, values: Array, amount: float) -> DiagonalPlusLowRank:
        (level,) = _level(values, amount)
        tied = values >= max(level, self.floor)
        shared, at = np.array([(level > self.floor) / max(tied.sum(), 1)]), np.flatnonzero(tied)
        vector = csr(np.ones(len(at)), at, np.array([0, len(at)]), (1, len(values)))
        return DiagonalPlusLowRank(1.0 * ~tied, vector, shared)

    def value(self, values: Array) -> Array:
        return values.max(axis=-1)


class SpectralNorm(LargestEigenvalue):
    symmetric, atom, floor = False, staticmethod(cp.sigma_max), 0.0


class NegativeLogDeterminant(Rule):
    congruent, degree, atom = True, 0, staticmethod(lambda matrix: -cp.log_det(matrix))

    def images(self, values: Array, amount: Array | float) -> Array:
        root = np.sqrt(values**2 + 4 * amount)
        return np.where(values > 0, (values + root) / 2, 2 * amount / (root + np.abs(values)))

    def jacobian(self, values: Array, amount: float) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(self.images(values, amount) / np.sqrt(values**2 + 4 * amount))

    def value(self, values: Array) -> Array:
        return -np.log(values, out=np.full(values.shape, -np.inf), where=values > 0).sum(axis=-1)


class Semidefinite(Rule):
    congruent = True

    def images(self, values: Array, amount: Array | float) -> Array:
        return np.maximum(values, 0)

    def jacobian(self, values: Array, amount: float) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(1.0 * (values >= 0))


class BallRule(Rule):
    symmetric = False

    @abstractmethod
    def farthest(self, count: int) -> Array:
        """The point of the unit ball that lies farthest along any descending values."""


class NuclearBall(BallRule):
    """Its projection is what the prox of the dual norm leaves over."""

    atom = staticmethod(cp.normNuc)

    def images(self, values: Array, amount: Array | float) -> Array:
        return values - SpectralNorm().images(values, amount)

    def jacobian(self, values: Array, amount: float) -> DiagonalPlusLowRank:
        dual = SpectralNorm().jacobian(values, amount)
        return DiagonalPlusLowRank(1 - dual.diagonal, dual.vectors, -np.asarray(dual.weights))

    def farthest(self, count: int) -> Array:
        return np.eye(1, count)[0]


class SpectralBall(BallRule):
    atom = staticmethod(cp.sigma_max)

    def images(self, values: Array, amount: Array | float) -> Array:
        return np.minimum(values, amount)

    def jacobian(self, values: Array, amount: float) -> DiagonalPlusLowRank:
        return DiagonalPlusLowRank(1.0 * (values <= amount))

    def farthest(self, count: int) -> Array:
        return np.ones(count)
