"""The short cuts for small sparse matrices give what SciPy gives."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.linalg import arrays


@pytest.mark.parametrize("shape", [(1, 1), (7, 5), (200, 150)])
def test_against_scipy(shape):
    rng = np.random.default_rng(0)
    full = rng.standard_normal(shape) * (rng.random(shape) < 0.6)
    matrix, rows = arrays.to_sparse(full), rng.integers(-shape[0], shape[0], 9)
    picker = arrays.selector(rng.integers(3, size=shape[1]), 3, rng.standard_normal(shape[1]))
    places = [rng.integers(size, size=full.size) for size in shape]
    summed = sp.coo_array((full.ravel(), places), shape=shape).toarray()
    for ours, expected in [
        (matrix, full),
        (arrays.transposed(matrix), full.T),
        (arrays.taken_rows(matrix, rows), full[rows]),
        (arrays.sparse_product(matrix, picker), full @ picker.toarray()),
        (arrays.from_triplets(*places, full.ravel(), shape), summed),
    ]:
        ours.check_format()
        assert ours.shape == expected.shape
        np.testing.assert_allclose(ours.toarray(), expected, atol=1e-12)
        np.testing.assert_allclose((ours.T @ ours).toarray(), expected.T @ expected, atol=1e-9)


def test_the_unchecked_constructor_sets_what_scipys_does():
    """It writes SciPy's private ``_shape``, and must follow any change in that class."""
    parts = np.array([2.0, 3.0]), np.array([2, 0]), np.array([0, 1, 2])
    ours, theirs = arrays.csr(*parts, (2, 3)), sp.csr_array(parts, shape=(2, 3))
    assert vars(ours).keys() == vars(theirs).keys() and "_shape" in vars(theirs)
    for name, value in vars(theirs).items():
        np.testing.assert_array_equal(vars(ours)[name], value)


def test_a_block_diagonal_matrix_of_copies():
    matrix = sp.csr_array([[0.0, 2, 0], [0, 0, 0], [1, 0, 3], [0, 0, 0]])
    np.testing.assert_array_equal(
        arrays.block_diagonal(matrix, 3).toarray(), np.kron(np.eye(3), matrix.toarray())
    )
