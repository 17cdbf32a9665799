"""KKT systems whose data would be costly to factor, by conjugate gradients.

The data's Gram matrix is replaced by its diagonal, and the rest of the system is factored as it is.
That is the constraint preconditioner of Keller, Gould and Wathen. The iterations depend on how the
data is conditioned, and not on the barriers, whose weights have no bound.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np
from scipy.linalg import LinAlgError

from ..interrupts import check_time
from ..linalg.arrays import Array, DiagonalPlusLowRank
from ..linalg.flat import covered
from .augmented import AugmentedKKT, Scales
from .data_split import PER_ENTRY, USUAL_ITERATIONS, DataSplit, iteration_flops
from .interface import Scalings, Solve
from .iterative import ROUGH
from .plan import PlacedForm

MARGIN = 0.2  # of the residual that is allowed, which a refinement aims at
MOST_ITERATIONS, FAILED_SOLVES = 1000, 3  # in one solve; and such solves with one factor
CHEAP_SHARE = 0.1  # of the whole factor's flops, that the preconditioner may take
Item = TypeVar("Item")


class PreconditionedKKT(AugmentedKKT):
    """Its ``saddle`` is that of the preconditioner, and the vectors of W do not extend y.

    ``slacks`` are as in ``DataRows``.
    """

    def __init__(
        self,
        split: DataSplit,
        slacks: Array,
        forms: Sequence[PlacedForm],
        free: Array,
        equalities: Array,
    ) -> None:
        data, rest, self._is_data, self._whole_flops = split
        self._data_forms = [*compress(forms, self._is_data)]
        unread = data.column_counts == 0
        for _, right in self._data_forms:
            unread[right.indices] = False
        super().__init__(rest, self._others(forms), free & unread, equalities)
        self.data_rows = (np.diff(data.sparse.indptr) > 0) | covered(data, object)[0]
        self._data, self._lifted = data, np.flatnonzero(self.data_rows & (slacks >= 0))
        self._slacks, self._soft = slacks[self._lifted], ~equalities
        self._gains = rest.row_squares(np.ones(len(free)))[self._lifted]  # of the slacks, squared
        self._iteration_flops = each = iteration_flops([data, rest]) + PER_ENTRY * sum(
            matrix.nnz for matrix, _ in self._data_forms
        )
        self._worth = self._whole_flops / each  # in iterations
        self._last = 0  # iterations with the last factor

    def _others(self, forms: Sequence[Item]) -> list[Item]:
        return [form for form, is_data in zip(forms, self._is_data, strict=True) if not is_data]

    @property
    def flops(self) -> float:
        return super().flops + USUAL_ITERATIONS * self._iteration_flops

    @property
    def is_cheap(self) -> bool:
        most = CHEAP_SHARE * self._whole_flops
        return self.saddle.flops < most and self.saddle.general_cost < most

    @property
    def is_outdone(self) -> bool:
        """Whether the whole factor would have been faster than the last solves."""
        return self._last > self._worth

    @property
    def has_stalled(self) -> bool:
        """Whether the last solves failed, where the whole factor is too large."""
        return self._worth == np.inf and self._last >= FAILED_SOLVES * MOST_ITERATIONS

    def factor(self, scalings: Scalings, scales: Scales | None = None) -> Solve:
        if self.has_stalled:
            raise LinAlgError("conjugate gradients stalled")
        primal, weights = scalings.primal.diagonal, scalings.weights
        self._weights = np.where(self.data_rows, weights.diagonal, 0)
        if len(self._lifted):
            held = primal + self._fixed.column_squares(np.where(self._soft, weights.diagonal, 0))
            self._weights[self._lifted] = held[self._slacks] / self._gains
        self._inner, own = replace(weights, diagonal=self._weights), self._weights
        if weights.vectors is not None and weights.weights is not None:
            own = np.maximum(own + weights.weights @ weights.vectors.power(2), 0)
        self._diagonal, self._last = self._data.column_squares(own), 0
        self._curved = [
            *zip(
                compress(scalings.forms, self._is_data),
                (right for _, right in self._data_forms),
                strict=True,
            )
        ]
        for form, right in self._curved:
            self._diagonal += form.factor * form.matrix.diagonal() @ right.power(2)
        P, W = map(DiagonalPlusLowRank, (primal + self._diagonal, weights.diagonal))
        super().factor(Scalings(P, W, self._others(scalings.forms), scalings.rows), scales)
        self._precondition, self._solve = self._solve, self._iterated  # type: ignore[assignment]
        return self.solve

    def _residuals(self, x: Array, y: Array, p: Array, q: Array) -> tuple[Array, Array]:
        (p, q), image = super()._residuals(x, y, p, q), self._data @ x
        q[: len(image)] -= image
        pulls = y[: len(image)] + self._inner @ image - self._weights * image
        return p - self._forms_less_diagonal(x) - self._data.adjoint(pulls), q

    def _correction(self, p: Array, q: Array, excess: float) -> tuple[Array, Array]:
        return self._iterated(p, q, max(ROUGH, MARGIN / excess))

    def _iterated(self, p: Array, q: Array, tolerance: float = ROUGH) -> tuple[Array, Array]:
        precondition = self._precondition
        if p.ndim > 1:
            pairs = [self._iterated(*sides) for sides in zip(p.T, q.T, strict=True)]
            return np.array([x for x, _ in pairs]).T, np.array([y for _, y in pairs]).T
        # Without their data, those rows and their slacks stand apart from the other unknowns.
        height, image = self._data.shape[0], np.zeros(len(q))
        x, y = precondition(p - self._data.adjoint(precondition(p, q)[1][:height]), q)
        self._conjugate_gradients(x, y, tolerance)
        image[:height] = self._data @ x
        dx, dy = precondition(0 * p, -image)
        return x + dx, y + dy

    def _neglected(self, x: Array) -> Array:
        """The product with the Gram matrix, less that with its diagonal."""
        return self._data.adjoint(self._inner @ (self._data @ x)) + self._forms_less_diagonal(x)

    def _forms_less_diagonal(self, x: Array) -> Array:
        return sum(
            ((form @ (right @ x)) @ right for form, right in self._curved), -self._diagonal * x
        )

    def _conjugate_gradients(self, x: Array, y: Array, tolerance: float) -> None:
        """In place. Every direction keeps the rows satisfied, so only x's residual is left."""
        residual, none = -self._neglected(x), np.zeros(len(y))
        dx, dy, image, size, first = 0 * x, none, 0 * x, 1.0, 0.0
        for _ in range(int(min(self._worth, MOST_ITERATIONS))):
            check_time()
            zx, zy = self._precondition(residual, none)
            previous, size = size, float(residual @ zx)
            if not abs(size) > tolerance**2 * (first := first or abs(size)):
                break
            # ``image`` is the preconditioner times the direction.
            share = size / previous
            dx, dy, image = zx + share * dx, zy + share * dy, residual + share * image
            product = image + self._neglected(dx)
            length = size / (dx @ product)
            x += length * dx
            y += length * dy
            residual -= length * product
            self._last += 1
