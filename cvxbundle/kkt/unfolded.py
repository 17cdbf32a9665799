"""A few sums of many entries, which many rows read, as unknowns of their own.

``x - mean(x)`` is such a case. Written out, it would make all those rows and columns dense.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, Form, Sparse, identity, to_sparse
from ..linalg.cores import DenseCore
from ..linalg.linear import LinearMap, Product
from .block_angular import BlockAngular
from .interface import Solve
from .plan import PlacedForm
from .saddle import Saddle

MOST_SUMS, FEWEST_TOUCHED = 24, 400  # rows of the array; rows and columns that it would fill
NOTHING = 1e-150  # on the diagonal, for the sums and the rows that define them
Analyse = Callable[[LinearMap, Sequence[PlacedForm], Array, Array], Saddle | BlockAngular]


def is_thin(product: Product) -> bool:
    if not isinstance(product.core, DenseCore) or len(product.array) > MOST_SUMS:
        return False
    return (
        min(int(np.count_nonzero(np.diff(product.left.indptr))), product.array.shape[1])
        > FEWEST_TOUCHED
    )


def _unfolded(M: LinearMap) -> LinearMap:
    """``[[the rest of M, left], [sums, -I]]``, for a flattened M."""
    thin = [product for product in M.products if is_thin(product)]
    sums: Sparse = sp.vstack([to_sparse(p.array) @ p.right.sparse for p in thin])
    blocks = [[M.sparse, sp.hstack([p.left for p in thin])], [sums, -identity(sums.shape[0])]]
    sparse = sp.block_array(blocks, format="csr").sorted_indices()
    others = LinearMap(0 * M.sparse[:, :0], tuple(p for p in M.products if p not in thin))
    return LinearMap(sparse, LinearMap.overlay([(0, others)], *sparse.shape).products)


class Unfolded:
    """It serves as the ``Saddle`` that it holds does."""

    def __init__(
        self,
        M: LinearMap,
        forms: Sequence[PlacedForm],
        free: Array,
        equalities: Array,
        analyse: Analyse,
    ) -> None:
        self.M, whole = M, _unfolded(M)
        self._count, width = whole.shape[0] - M.shape[0], M.shape[1]
        forms = [
            PlacedForm(m, LinearMap(right).widened(whole.shape[1]).sparse) for m, right in forms
        ]
        masks = (np.append(mask, np.ones(self._count, bool)) for mask in (free, equalities))
        self._inner = analyse(whole, forms, *masks)
        own = np.insert(np.arange(sum(M.shape)), [width, sum(M.shape)] * self._count, -1)
        self.too_large, places = self._inner.too_large, own[self._inner.penalised]
        self.flops = self._inner.flops
        self.penalised = places[places >= 0]

    @property
    def general_cost(self) -> float:
        return self._inner.general_cost

    def is_within(self, flops: float) -> bool:
        return self._inner.is_within(flops)

    def load(self, M: LinearMap) -> bool:
        same = (
            any(map(is_thin, M.products)) and (whole := _unfolded(M)).shape == self._inner.M.shape
        )
        if same := same and self._inner.load(whole):
            self.M = M
        return same

    def factor(self, d: Array, e: Array, forms: Sequence[Form] = ()) -> Solve:
        count, tiny = self._count, np.full(self._count, NOTHING)
        inner = self._inner.factor(np.append(d, tiny), np.append(e, tiny), forms)

        def solve(p: Array, q: Array) -> tuple[Array, Array]:
            x, y = inner(*(np.concatenate([w, np.zeros((count, *w.shape[1:]))]) for w in (p, q)))
            return x[:-count], y[:-count]

        return solve

    def inverse_on(self, columns: Array) -> Array:
        assert isinstance(self._inner, Saddle)
        return self._inner.inverse_on(columns)
