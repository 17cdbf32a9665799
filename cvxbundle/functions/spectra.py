"""Functions of a matrix's eigenvalues or singular values, as rules on that vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ..linalg.arrays import Array, DiagonalPlusLowRank, csr


class Rule(ABC):
    """``amount`` is the step times the weight, or the radius of a ball."""

    symmetric = True  # eigenvalues, and not singular values
    thresholds = False  # whether values below ``amount`` go to zero, so need not be found
    atom: Callable[[cp.Expression], cp.Expression]  # the same function of the matrix, in CVXPY
    congruent = False  # whether ``S Z S`` has the value of Z, up to a constant
    degree = 1  # of homogeneity, up to a constant

    @abstractmethod
    def prox(self, values: Array, amount: float) -> tuple[Array, DiagonalPlusLowRank]:
        """The prox and its Jacobian."""

    def value(self, values: Array) -> float:
        return 0.0


def _capped(values: Array, amount: float, floor: float) -> tuple[Array, DiagonalPlusLowRank]:
    """Clip at the level that removes ``amount`` from the sum, or at ``floor`` if that is higher."""
    level = ((np.sort(values)[::-1].cumsum() - amount) / np.arange(1, len(values) + 1)).max()
    tied = values >= max(level, floor)
    shared = np.array([(level > floor) / max(tied.sum(), 1)])
    at = np.flatnonzero(tied)
    vector = csr(np.ones(len(at)), at, np.array([0, len(at)]), (1, len(values)))
    return np.minimum(values, max(level, floor)), DiagonalPlusLowRank(1.0 * ~tied, vector, shared)


class NuclearNorm(Rule):
    symmetric, thresholds, atom = False, True, staticmethod(cp.normNuc)

    def prox(self, values: Array, amount: float) -> tuple[Array, DiagonalPlusLowRank]:
        return np.maximum(values - amount, 0), DiagonalPlusLowRank(1.0 * (values > amount))

    def value(self, values: Array) -> float:
        return float(values.sum())


class LargestEigenvalue(Rule):
    atom = staticmethod(cp.lambda_max)

    def prox(self, values: Array, amount: float) -> tuple[Array, DiagonalPlusLowRank]:
        return _capped(values, amount, -np.inf if self.symmetric else 0.0)

    def value(self, values: Array) -> float:
        return float(values.max())


class SpectralNorm(LargestEigenvalue):
    symmetric, atom = False, staticmethod(cp.sigma_max)


class NegativeLogDeterminant(Rule):
    congruent, degree, atom = True, 0, staticmethod(lambda matrix: -cp.log_det(matrix))

    def prox(self, values: Array, amount: float) -> tuple[Array, DiagonalPlusLowRank]:
        root = np.sqrt(values**2 + 4 * amount)
        result = np.where(values > 0, (values + root) / 2, 2 * amount / (root + np.abs(values)))
        return result, DiagonalPlusLowRank(result / root)

    def value(self, values: Array) -> float:
        return -float(np.log(values).sum()) if values.min() > 0 else np.inf


class Semidefinite(Rule):
    congruent = True

    def prox(self, values: Array, amount: float) -> tuple[Array, DiagonalPlusLowRank]:
        return np.maximum(values, 0), DiagonalPlusLowRank(1.0 * (values >= 0))


class BallRule(Rule):
    symmetric = False

    @abstractmethod
    def farthest(self, count: int) -> Array:
        """The point of the unit ball that lies farthest along any descending values."""


class NuclearBall(BallRule):
    atom = staticmethod(cp.normNuc)

    def prox(self, values: Array, amount: float) -> tuple[Array, DiagonalPlusLowRank]:
        rest, jacobian = _capped(values, amount, 0.0)
        return values - rest, DiagonalPlusLowRank(
            1 - jacobian.diagonal, jacobian.vectors, -np.asarray(jacobian.weights)
        )

    def farthest(self, count: int) -> Array:
        return np.eye(1, count)[0]


class SpectralBall(BallRule):
    atom = staticmethod(cp.sigma_max)

    def prox(self, values: Array, amount: float) -> tuple[Array, DiagonalPlusLowRank]:
        return np.minimum(values, amount), DiagonalPlusLowRank(1.0 * (values <= amount))

    def farthest(self, count: int) -> Array:
        return np.ones(count)
