"""A user's operator as the core of a linear map. Pickled problems name this module."""

from functools import cached_property
from typing import Any

import numpy as np

from ..linalg.arrays import Array, Matrix, Sparse
from ..linalg.cores import SKETCH_ENTRIES, from_entries, sketch_pattern


class OperatorCore:
    """A SciPy ``LinearOperator``. Norms are estimated as if all entries had one size."""

    explicit = False

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.shape: tuple[int, int] = operator.shape
        self.entries = 50 * sum(self.shape)  # a guess at the cost of a product

    def apply(self, x: Array) -> Array:
        return self._checked(self.operator.matvec(x.copy()))

    def adjoint(self, y: Array) -> Array:
        return self._checked(self.operator.rmatvec(y.copy()))

    def _checked(self, product: Array) -> Array:
        if not np.isfinite(product).all():
            raise ValueError(
                f"The operator in matvec({self.operator!r}, ...) returned NaN or inf. "
                "Check its matvec and rmatvec."
            )
        return np.array(product, dtype=float).ravel()  # a copy: the operator may reuse its array

    @cached_property
    def _mean_square(self) -> float:
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (4, self.shape[1]))
        return float(np.mean([np.square(self.apply(p)).mean() for p in probes])) / self.shape[1]

    def row_squares(self, weights: Array) -> Array:
        return np.full(self.shape[0], self._mean_square * weights.sum())

    def column_squares(self, weights: Array) -> Array:
        return np.full(self.shape[1], self._mean_square * weights.sum())

    def block(self, rows: Array, columns: Array) -> Matrix:
        raise TypeError("An operator is never made into a matrix.")

    @cached_property
    def sketch(self) -> Sparse:
        rows, columns = sketch_pattern(*self.shape)
        size = np.sqrt(self._mean_square * self.shape[1] / SKETCH_ENTRIES)
        return from_entries(np.full(len(rows), size), rows, columns, self.shape)
