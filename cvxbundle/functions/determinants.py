"""Smooth functions of a positive definite matrix that depends on few variables."""

import cvxpy as cp
import numpy as np
from scipy.linalg import LinAlgError, cho_solve, solve_triangular

from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..kkt.cholesky import cholesky
from ..linalg.affine import Affine
from ..linalg.arrays import Array, Form, Sparse
from .blocks import ConicSize
from .terms import ClosedFormTerm


class MatrixTerm(ClosedFormTerm):
    """``-weight * log det M``; or, with ``sides`` C, ``weight * trace(C.T @ inv(M) @ C)``.

    M is ``base + sum(z[k] * B[k])``. ``basis`` holds the matrices B, or else the vectors whose
    outer products they are, as columns.
    """

    homogeneous, matrix = True, np.empty((0, 0))  # a dense pattern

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

    @property
    def reads_sums(self) -> bool:
        """Whether z holds the entries of M, as sums of more variables than that."""
        return not self._outer and self.argument.linear.entries > self.argument.size

    def near_identity(self, x: Array) -> Array:
        """x, with its variables moved so that M is as near as can be to a large identity."""
        basis, linear = self.basis, self.argument.linear
        if not linear.single_entry_rows.all() or (self._outer and basis.shape[1] > len(basis)):
            return x
        goal = max(1.0, 2 * np.linalg.norm(self.base, 2)) * np.eye(len(self.base)) - self.base
        if self._outer:
            gram, pulls = (basis.T @ basis) ** 2, (basis * (goal @ basis)).sum(axis=0)
        else:
            rows = basis.reshape(len(basis), -1)
            gram, pulls = rows @ rows.T, rows @ goal.ravel()
        z, x = cholesky(gram + np.diag(1.0 * (gram.diagonal() == 0)))(pulls), x.copy()
        x[linear.sparse.indices] = (z - self.argument.offset) / linear.sparse.data
        return x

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
        if self._outer:
            return np.array([value]), -(self.basis * (slope @ self.basis)).sum(axis=0)
        return np.array([value]), -np.tensordot(self.basis, slope)

    def evaluate(self, z: Array) -> tuple[float, float, Array]:
        values, slopes = self.summands(z)
        value, slopes = float(self.weights @ values), self.weights * slopes
        return value, abs(value) + float(np.abs(slopes * z).sum()), slopes

    def inner_hessian(self, z: Array, weights: Array) -> Form:
        basis, sides = self._whitened(z)
        if self._outer:
            gram = basis.T @ basis
            other = gram if sides is None else 2 * ((turned := sides.T @ basis).T @ turned)
            return Form(gram * other, float(weights[0]))
        rows = (basis if sides is None else np.sqrt(2) * basis @ sides).reshape(len(z), -1)
        return Form(rows @ rows.T, float(weights[0]))

    def typical_curvature(self, z: Array) -> Array:
        basis, sides = self._whitened(z)
        if self._outer:
            norms = (basis**2).sum(axis=0)
            others = norms if sides is None else 2 * ((sides.T @ basis) ** 2).sum(axis=0)
            return self.weights * norms * others
        rows = basis if sides is None else np.sqrt(2) * basis @ sides
        return self.weights * (rows**2).sum(axis=(1, 2))

    def second_derivative(self, z: Array, step: Array, weights: Array, damping: float = 0) -> float:
        (basis, sides), change = self._whitened(z), self.argument.linear @ step
        moved = (basis * change) @ basis.T if self._outer else np.tensordot(change, basis, 1)
        moved = moved if sides is None else np.sqrt(2) * moved @ sides
        return float(weights[0] * (moved**2).sum())

    def hessian(self, z: Array, columns: Array) -> Array:
        matrix = self.argument.linear.columns(columns).to_matrix()
        return self.weights[0] * (
            matrix.T @ (matrix.T @ self.inner_hessian(z, self.weights).matrix).T
        )

    def hessian_flops(self, size: int) -> float:
        return float(self.basis.size * self.argument.size + 100 * self.argument.size**2)

    def curvature_bound(self, direction: Array) -> Array:
        return np.inf * direction

    def epigraph(self, program: ConeProgram, weights: Sparse) -> Vector:
        matrices = np.einsum("ik,jk->kij", self.basis, self.basis) if self._outer else self.basis

        def build(z: cp.Variable) -> tuple[cp.Expression, list[cp.Constraint]]:
            change = z @ matrices.reshape(len(matrices), -1)
            M = self.base + cp.reshape(change, self.base.shape, order="C")
            return -cp.log_det(M) if self.sides is None else cp.matrix_frac(self.sides, M), []

        return program.epigraph_of(build, program.argument(self.argument)[0]).premultiplied(weights)

    def epigraph_size(self) -> ConicSize:
        order, size = len(self.base), self.argument.size
        rows = order * (2 * order + 1)
        return ConicSize.of_semidefinite([rows])._replace(nonzeros=size * order**2 / 2)
