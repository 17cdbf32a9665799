"""The factorisations inside the reduced subproblem, against a dense solve."""

import numpy as np
import pytest

from cvxbundle.linalg.arrays import identity
from cvxbundle.linalg.cores import DenseCore
from cvxbundle.linalg.dense_systems import TallSystems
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
