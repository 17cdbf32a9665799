"""Smooth functions of a positive definite matrix that depends on few variables."""

import cvxpy as cp
import numpy as np
from scipy.linalg import LinAlgError, cho_solve, solve_triangular

from ..linalg.affine import Affine
from ..linalg.arrays import Array, Matrix
from .losses import Recession
from .terms import ClosedFormTerm


class MatrixTerm(ClosedFormTerm):
    """``-weight * log det M``; or, with ``sides`` C, ``weight * trace(C.T @ inv(M) @ C)``.

    M is ``base + sum(z[k] * B[k])``. ``basis`` holds the matrices B, or else the vectors whose
    outer products they are, as columns.
    """

    def __init__(
        self, base: Array, basis: Array, sides: Array | None, weight: float, argument: Affine
    ) -> None:
        self.base, self.basis, self.sides, self.argument = base, basis, sides, argument
        self.weights, self._outer = np.array([weight]), basis.ndim == 2

    @property
    def entries(self) -> int:
        return super().entries + self.basis.size * (len(self.base) if self._outer else 1)

    @property
    def dense(self) -> bool:
        return True

    def _factor(self, z: Array) -> Array:
        change = (self.basis * z) @ self.basis.T if self._outer else np.tensordot(z, self.basis, 1)
        return np.linalg.cholesky(self.base + change)

    def _whitened(self, z: Array) -> tuple[Array, Array | None]:
        """The basis and the sides, in the coordinates where M is the identity."""
        inverse = solve_triangular(
            self._factor(z), np.eye(len(self.base)), lower=True, check_finite=False
        )
        basis = inverse @ self.basis if self._outer else inverse @ self.basis @ inverse.T
        return basis, None if self.sides is None else inverse @ self.sides

    def summands(self, z: Array) -> tuple[Array, Array]:
        try:
            factor = self._factor(z)
        except LinAlgError:
            return np.array([np.inf]), z
        sides = np.eye(len(factor)) if self.sides is None else self.sides
        solved = cho_solve((factor, True), sides, check_finite=False)
        if self.sides is None:
            value, slope = -2 * np.log(factor.diagonal()).sum(), solved
        else:
            value, slope = (sides * solved).sum(), solved @ solved.T
        slopes = (
            (self.basis * (slope @ self.basis)).sum(axis=0)
            if self._outer
            else np.tensordot(self.basis, slope)
        )
        return np.array([value]), -slopes

    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        values, slopes = self.summands(z)
        value = float(self.weights @ values)
        return (
            value,
            abs(value) + float(np.abs(self.weights * slopes * z).sum()),
            self.weights * slopes,
        )

    def inner_hessian(self, z: Array) -> Array:
        """Of the summand, in z."""
        basis, sides = self._whitened(z)
        if self._outer:
            gram = basis.T @ basis
            return (
                gram * gram
                if sides is None
                else 2 * gram * ((turned := sides.T @ basis).T @ turned)
            )
        rows = (basis if sides is None else np.sqrt(2) * basis @ sides).reshape(len(z), -1)
        return rows @ rows.T

    def typical_curvature(self, z: Array) -> Array:
        basis, sides = self._whitened(z)
        if self._outer:
            norms = (basis**2).sum(axis=0)
            return (
                self.weights
                * norms
                * (norms if sides is None else 2 * ((sides.T @ basis) ** 2).sum(axis=0))
            )
        return self.weights * ((basis if sides is None else np.sqrt(2) * basis @ sides) ** 2).sum(
            axis=(1, 2)
        )

    def bend(self, z: Array, step: Array, weights: Array) -> float:
        (basis, sides), change = self._whitened(z), self.argument.linear @ step
        moved = (basis * change) @ basis.T if self._outer else np.tensordot(change, basis, 1)
        return float(
            weights[0] * ((moved if sides is None else np.sqrt(2) * moved @ sides) ** 2).sum()
        )

    def hessian(self, z: Array, columns: Array) -> Array:
        matrix = self.argument.linear.columns(columns).to_matrix()
        return self.weights[0] * (matrix.T @ (matrix.T @ self.inner_hessian(z)).T)

    def hessian_flops(self, size: int) -> float:
        return float(self.basis.size * self.argument.size + 100 * self.argument.size**2)

    def curvature_bound(self, direction: Array) -> Array:
        return np.inf * direction

    def expression(self, matrix: Matrix, x: cp.Variable, factor: float) -> cp.Expression:
        z, order = matrix @ x + self.argument.offset, len(self.base)
        matrices = np.einsum("ik,jk->kij", self.basis, self.basis) if self._outer else self.basis
        M = self.base + cp.reshape(
            z @ matrices.reshape(len(matrices), -1), (order, order), order="C"
        )
        return (
            factor
            * self.weights[0]
            * (-cp.log_det(M) if self.sides is None else cp.matrix_frac(self.sides, M))
        )

    def recession(self, direction: cp.Expression, factor: float, sizes: Array) -> Recession:
        return 0.0, [direction == 0]
