"""A Cholesky factor that fills in: sparse pivots first, and then a dense trailing submatrix.

Each level eliminates an independent set of low degree, by one sparse product.
"""

import numpy as np
import scipy.sparse as sp

from ..interrupts import check_time
from ..linalg.arrays import Array, Sparse, entry_rows, scaled
from .cholesky import JITTERS, Inverse, cholesky
from .fill import eliminated
from .ordering import independent

FLOPS_PER_ENTRY = 1500  # dense ones that take as long as a level does, for each entry that it makes
LOWEST_SHARE = 0.4  # of the degrees, among which pivots are sought


def _pivots(matrix: Sparse) -> Array | None:
    """The mask of the next level; None if the dense factor would save less than that costs."""
    degrees, size = np.diff(matrix.indptr), matrix.shape[0]
    ranks = degrees + np.random.default_rng(0).random(size)
    wanted = degrees <= np.quantile(degrees, LOWEST_SHARE)
    chosen = independent(entry_rows(matrix), matrix.indices, wanted, ranks)
    entries = matrix.nnz + degrees[chosen] @ degrees[chosen].astype(float)
    saved = (size**3 - (size - chosen.sum()) ** 3.0) / 3
    return chosen if not chosen.all() and saved > FLOPS_PER_ENTRY * entries else None


class Trailing:
    """For symmetric matrices of that pattern, whose entries are ones."""

    def __init__(self, pattern: Sparse) -> None:
        self.levels: list[Array] = []
        while (chosen := _pivots(pattern)) is not None:
            self.levels.append(chosen)
            pattern = eliminated(pattern, chosen)

    def factor(self, matrix: Sparse) -> Inverse:
        steps = list[tuple[Array, Array, Sparse]]()
        for chosen in self.levels:
            check_time()
            diagonal, rest = matrix.diagonal(), matrix[:, ~chosen]
            upper = scaled(coupling := rest[chosen], 1 / diagonal[chosen])
            # Rounding must not leave a pivot that has cancelled at or below zero.
            update = sp.csr_array(coupling.T) @ upper - sp.diags_array(
                JITTERS[1] * diagonal[~chosen]
            )
            matrix = sp.csr_array(rest[~chosen] - update)
            steps.append((chosen, diagonal[chosen], upper))
        last = cholesky(matrix.toarray(), JITTERS[1:])

        def solve(sides: Array) -> Array:
            heads = []
            for chosen, pivots, upper in steps:
                heads.append((sides[chosen].T / pivots).T)
                sides = sides[~chosen] - upper.T @ sides[chosen]
            x = last(sides)
            for (chosen, _, upper), head in zip(steps[::-1], heads[::-1], strict=True):
                whole = np.empty((len(chosen), *x.shape[1:]))
                whole[chosen], whole[~chosen] = head - upper @ x, x
                x = whole
            return x

        return solve
