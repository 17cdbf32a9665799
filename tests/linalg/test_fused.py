"""Many products applied as one, against the matrix that they sum to."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.linalg.flat import around
from cvxbundle.linalg.linear import LinearMap


@pytest.mark.parametrize("sides", [(), (1,), (5,)])
def test_products_that_share_arrays_and_rows(sides):
    rng = np.random.default_rng(0)

    def scattered(*shape):
        return sp.csr_array(rng.normal(size=shape) * (rng.random(shape) < 0.3))

    first, second = rng.normal(size=(7, 4)), rng.normal(size=(3, 6))
    arrays = first, first, second, first
    parts = [(scattered(20, len(a)), a, scattered(a.shape[1], 9)) for a in arrays]
    linear = LinearMap(scattered(20, 9), tuple(around(*part) for part in parts))
    matrix = linear.sparse + sum(left @ array @ right for left, array, right in parts)
    x, y = rng.normal(size=(9, *sides)), rng.normal(size=(20, *sides))
    np.testing.assert_allclose(linear @ x, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(linear.adjoint(y), matrix.T @ y, atol=1e-12)
    np.testing.assert_allclose(linear.to_rows(), matrix, atol=1e-12)
