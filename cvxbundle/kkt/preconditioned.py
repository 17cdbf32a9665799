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
from ..linalg.arrays import Array, DiagonalPlusLowRank, concatenate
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
        data_forms, unread = [*compress(forms, self._is_data)], data.column_counts == 0
        self._rights = [right for _, right in data_forms]
        unread[concatenate([right.indices for right in self._rights], int)] = False
        super().__init__(rest, self._others(forms), free & unread, equalities)
        self.data_rows = (np.diff(data.sparse.indptr) > 0) | covered(data, object)[0]
        self._data, self._lifted = data, np.flatnonzero(self.data_rows & (slacks >= 0))
        self._slacks = slacks[self._lifted]
        self._gains = rest.row_squares(np.ones(len(free)))[self._lifted]  # of the slacks, squared
        in_forms = PER_ENTRY * sum(matrix.nnz for matrix, _ in data_forms)
        self._iteration_flops = iteration_flops([data, rest]) + in_forms
        self._worth = self._whole_flops / self._iteration_flops  # in iterations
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
        primal, weights = scalings.primal.diagonal, scalings.weights.diagonal
        own = np.where(self.data_rows, weights, 0)
        if len(self._lifted):
            held = primal + self._fixed.column_squares(np.where(self._equalities, 0, weights))
            own[self._lifted] = held[self._slacks] / self._gains
        self._inner = inner = replace(scalings.weights, diagonal=own)
        if inner.vectors is not None and inner.weights is not None:
            own = np.maximum(own + inner.weights @ inner.vectors.power(2), 0)
        self._diagonal, self._last = self._data.column_squares(own), 0
        self._data_forms = [*compress(scalings.forms, self._is_data)]
        for form, right in zip(self._data_forms, self._rights, strict=True):
            self._diagonal += form.factor * form.matrix.diagonal() @ right.power(2)
        P, W = map(DiagonalPlusLowRank, (primal + self._diagonal, weights))
        return super().factor(Scalings(P, W, self._others(scalings.forms), scalings.rows), scales)

    def _residuals(self, x: Array, y: Array, p: Array, q: Array) -> tuple[Array, Array]:
        (p, q), image = super()._residuals(x, y, p, q), self._data @ x
        q[: len(image)] -= image
        pulls = y[: len(image)] + self._inner @ image - self._inner.diagonal * image
        return p - self._neglected(x, pulls), q

    def _neglected(self, x: Array, pulls: Array | None = None) -> Array:
        """The product with the data's Gram matrix, less that with its diagonal.

        ``pulls`` are the multipliers of the data's rows, if they are not those that x gives.
        """
        pulls = self._inner @ (self._data @ x) if pulls is None else pulls
        result = self._data.adjoint(pulls) - self._diagonal * x
        for form, right in zip(self._data_forms, self._rights, strict=True):
            result += (form @ (right @ x)) @ right
        return result

    def _unrefined(self, p: Array, q: Array, excess: float) -> tuple[Array, Array]:
        if p.ndim > 1:
            pairs = [self._unrefined(a, b, excess) for a, b in zip(p.T, q.T, strict=True)]
            return np.array([x for x, _ in pairs]).T, np.array([y for _, y in pairs]).T
        # Without their data, those rows and their slacks stand apart from the other unknowns.
        height, image = self._data.shape[0], np.zeros(len(q))
        x, y = self._solve(p - self._data.adjoint(self._solve(p, q)[1][:height]), q)
        self._conjugate_gradients(x, y, max(ROUGH, MARGIN / excess))
        image[:height] = self._data @ x
        dx, dy = self._solve(0 * p, -image)
        return x + dx, y + dy

    def _conjugate_gradients(self, x: Array, y: Array, tolerance: float) -> None:
        """In place. Every direction keeps the rows satisfied, so only x's residual is left."""
        residual, none = -self._neglected(x), np.zeros(len(y))
        dx, dy, image, size, first = 0 * x, none, 0 * x, 1.0, 0.0
        for _ in range(int(min(self._worth, MOST_ITERATIONS))):
            check_time()
            zx, zy = self._solve(residual, none)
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
