"""The back end for the normal equations ``P + A W A.T``, where many entries of W may be zero.

M is ``A.T``, and P is diagonal. The entries of W are finite, and no caller needs y, which is empty.
Any forms are dense, and add to P.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ..interrupts import check_time
from ..linalg.arrays import Array, DiagonalPlusLowRank, dense, nearly_all, scaled, transposed
from ..linalg.flat import flat_transpose, flattened, merged
from ..linalg.gram import Gram
from ..linalg.linear import LinearMap
from .augmented import AugmentedKKT
from .cholesky import Inverse, cholesky
from .interface import Scalings, Solve
from .iterative import ROUGH, conjugate_gradients, iterations_worth_a_factor, jacobi
from .plan import LONG
from .row_blocks import RowBlocks

DENSE_ROWS = 200  # up to here, a dense factor is the fastest even for a sparse A
# Iterations and tolerance. The Jacobian of a matrix prox changes so fast that rough solves do.
OPERATOR_SOLVES, IMPLICIT_SOLVES = (500, ROUGH), (80, 3e-2)
FEWEST_ITERATIONS, PAUSE_GROWTH = 20, 3  # worth a try; and after each failure, in solves untried


class NormalKKT:
    def __init__(self, A: LinearMap) -> None:
        self._A, height = A, A.shape[0]
        self._single_squares = scaled(A.sparse.power(2), columns=1.0 * (A.column_counts == 1))
        self._shared = np.flatnonzero(A.column_counts > 1)  # the others only add to the diagonal
        self.sparse = height > DENSE_ROWS and 10 * A.entries < height * len(self._shared)
        self._row_blocks = RowBlocks.found(A) if A.explicit else None
        self.implicit_products = 0  # with a W that is known only by its products
        self.stalled = False  # whether conjugate gradients have missed their tolerance
        self._last: tuple[Array, Array, Inverse] | None = None
        self._tall: tuple[Array, LinearMap, Gram] | None = None
        self._failures = self._pause = 0

    def factor(self, scalings: Scalings) -> Solve:
        d, W = scalings.primal.diagonal, scalings.weights
        if scalings.forms:
            form = np.sum([each.factor * each.matrix for each in scalings.forms], axis=0)
            inverse = self._dense_inverse(d, W, form)
            return lambda p, q: (inverse(p), q[:0])
        if W.blocks or not self._A.explicit:
            limits = IMPLICIT_SOLVES if W.blocks else OPERATOR_SOLVES
            return lambda p, q: (self._iterate(d, W, p, *limits)[0], q[:0])
        last, plain = self._last, W.vectors is None
        if (
            plain
            and last
            and np.array_equal(last[0], W.diagonal)
            and np.allclose(d, last[1], 1e-12, 0)
        ):
            inverse = last[2]
        else:
            direct = partial(self._direct_inverse, scalings)
            iterative = self.sparse or self._row_blocks
            inverse = self._iterative_inverse(scalings, direct) if iterative else direct()
            self._last = (W.diagonal, d, inverse) if plain else None
        return lambda p, q: (inverse(p), q[:0])

    def _iterate(
        self, d: Array, W: DiagonalPlusLowRank, sides: Array, limit: int, tolerance: float = ROUGH
    ) -> tuple[Array, bool]:
        def multiply(x: Array) -> Array:
            check_time()
            self.implicit_products += bool(W.blocks)
            return self._A @ (W @ self._A.adjoint(x)) + d * x

        diagonal = self._A.row_squares(W.diagonal) + d
        blocks = None if W.blocks else self._row_blocks
        inverse = blocks.factor(W, diagonal) if blocks else jacobi(diagonal)
        solution, converged = conjugate_gradients(multiply, inverse, sides, limit, tolerance)
        self.stalled |= not converged
        return solution, converged

    @cached_property
    def _gram(self) -> Gram:
        return Gram(flat_transpose(flattened(self._A.columns(self._shared), bands=False)))

    def _dense_inverse(
        self, d: Array, W: DiagonalPlusLowRank, form: Array | None = None
    ) -> Inverse:
        d, weights = d + self._single_squares @ W.diagonal, W.diagonal[self._shared]
        extra, extra_weights = np.zeros((len(d), 0)), np.zeros(0)
        if W.vectors is not None and W.weights is not None:
            read = np.unique(W.vectors.indices)
            extra = dense(self._A.columns(read).to_matrix() @ W.vectors[:, read].T)
            extra_weights = W.weights
        rank = int(np.count_nonzero(weights)) + len(extra_weights)
        if form is None and len(d) > max(DENSE_ROWS, 2 * rank):
            return self._woodbury(1 / d, W.diagonal, extra, extra_weights)
        check_time()
        rest = np.diag(d) + (extra * extra_weights) @ extra.T if len(extra_weights) else np.diag(d)
        rest += 0 if form is None else form
        if not weights.any():
            return cholesky(rest)
        try:
            return cholesky(self._gram(weights) + rest)
        except LinAlgError:  # the updates have drifted
            del self._gram
            return cholesky(self._gram(weights) + rest)

    def _woodbury(
        self, inverse: Array, weights: Array, extra: Array, extra_weights: Array
    ) -> Inverse:
        """For far fewer columns with a weight than rows."""
        columns = self._shared[weights[self._shared] != 0]
        columns = self._shared if nearly_all(columns, self._shared) else columns
        used = np.flatnonzero(weights[columns])
        if not len(weights := np.append(weights[columns[used]], extra_weights)):
            return lambda sides: inverse[:, None] * sides
        if not (self._tall and np.array_equal(self._tall[0], columns)):
            tall = merged(self._A.columns(columns))
            self._tall = columns, tall, Gram(tall)
        _, tall, gram = self._tall

        def narrow(y: Array) -> Array:
            return np.append(tall.adjoint(y)[used], y @ extra)

        def widen(z: Array) -> Array:
            return tall @ np.bincount(used, z[: len(used)], len(columns)) + extra @ z[len(used) :]

        small = np.empty((len(weights),) * 2)
        small[: len(used), : len(used)] = gram(inverse)[np.ix_(used, used)]
        for place, column in enumerate(extra.T, len(used)):
            small[place] = small[:, place] = narrow(inverse * column)
        small[np.diag_indices(len(weights))] += 1 / weights
        inner = cholesky(small) if (weights > 0).all() else partial(np.linalg.solve, small)

        def solve(sides: Array) -> Array:
            solved = inner(np.column_stack([narrow(inverse * side) for side in sides.T]))
            return inverse[:, None] * (sides - np.column_stack([widen(z) for z in solved.T]))

        return solve

    @cached_property
    def _transposed(self) -> LinearMap:
        return LinearMap(transposed(sp.csr_array(self._A.to_matrix())))

    @cached_property
    def _iteration_budget(self) -> int:
        if self._row_blocks:
            return OPERATOR_SOLVES[0]
        short = abs(self._transposed.sparse[self._A.column_counts <= LONG])
        return iterations_worth_a_factor((short.T @ short).tocsr())

    @cached_property
    def _direct(self) -> AugmentedKKT:
        height, width = self._transposed.shape
        return AugmentedKKT(
            self._transposed, [], np.zeros(width, bool), np.zeros(height, bool), flip=False
        )

    def _direct_inverse(self, scalings: Scalings) -> Inverse:
        W = scalings.weights
        if not self.sparse:
            return self._dense_inverse(scalings.primal.diagonal, W)
        solve = self._direct.factor(scalings)
        height = len(W.diagonal) + (0 if W.weights is None else len(W.weights))
        return lambda sides: solve(sides, np.zeros((height, sides.shape[1])))[0]

    def _iterative_inverse(self, scalings: Scalings, factor: Callable[[], Inverse]) -> Inverse:
        """Conjugate gradients, for as long as they converge within the cost of a factor."""
        W, direct = scalings.weights, cache(factor)

        def solve(sides: Array) -> Array:
            limit, self._pause = self._iteration_budget // sides.shape[1], self._pause - 1
            if limit >= FEWEST_ITERATIONS and self._pause < 0 and not direct.cache_info().currsize:
                solution, converged = self._iterate(scalings.primal.diagonal, W, sides, limit)
                if converged:
                    return solution
                self._failures += 1
                self._pause = PAUSE_GROWTH**self._failures
            return direct()(sides)

        return solve
