"""The factorisations inside the reduced subproblem, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from cvxbundle.linalg.dense_systems import (
    TallSystems,
    block_solver,
    diagonal_blocks,
    screened_cholesky,
)

from cvxbundle.linalg.arrays import DiagonalPlusLowRank, identity
from cvxbundle.linalg.cores import DenseCore
from cvxbundle.linalg.linear import LinearMap


@pytest.mark.parametrize("extra_weights", [[], [0.5, 2.0], [-1e-4]])
def test_a_sequence_of_tall_systems(extra_weights):
    rng, extra_weights = np.random.default_rng(0), np.array(extra_weights)
    matrix, extra = rng.standard_normal((80, 8)), rng.standard_normal((80, len(extra_weights)))
    systems = TallSystems(LinearMap(identity(8)).through(DenseCore(matrix)), np.arange(7))
    diagonal, sides = rng.uniform(1, 2, 80), rng.standard_normal((80, 3))
    # The Gram matrix grows enormous on the way, which must leave no rounding error behind.
    for value in (1.0, 3.0, 0.1, 1e-13, 2.0, 0.5):
        diagonal[:5] = value
        weights = np.append(rng.random(7) * (rng.random(7) < 0.8), 0)
        solve = systems.solver(diagonal, weights, extra, extra_weights)
        whole = np.diag(diagonal) + matrix * weights @ matrix.T + extra * extra_weights @ extra.T
        if value > 1e-6:
            np.testing.assert_allclose(whole @ solve(sides), sides, atol=1e-9)


def test_a_screened_factor():
    rng = np.random.default_rng(0)
    root, sides = rng.standard_normal((500, 600)) + 1, rng.standard_normal((500, 2))
    gram, extra = root @ root.T, np.where(rng.random(500) < 0.8, 1e8, 1.0)
    solve = screened_cholesky(gram + np.diag(extra), gram.diagonal() / extra)
    np.testing.assert_allclose(
        solve(sides), np.linalg.solve(gram + np.diag(extra), sides), rtol=1e-6
    )


@pytest.mark.parametrize("count", [1, 3])
def test_blocks_with_a_low_rank_bend(count):
    rng = np.random.default_rng(0)
    labels, root = np.arange(12) % count, rng.standard_normal((12, 20))
    matrix = root @ root.T * (labels == labels[:, None])
    np.testing.assert_array_equal(diagonal_blocks(matrix), labels)
    bend = DiagonalPlusLowRank(
        np.full(12, 9.0), sp.csr_array(rng.random((2, 12))), np.array([2, -0.5])
    )
    places = [np.flatnonzero(labels == label) for label in range(count)]
    solve = block_solver([(p, matrix[np.ix_(p, p)]) for p in places], bend)[0]
    np.testing.assert_allclose((matrix + bend.to_dense(np.arange(12))) @ solve(root), root)
