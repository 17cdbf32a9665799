"""Gram matrices, against the same formed from the entries."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.linalg import gram
from cvxbundle.linalg.arrays import identity
from cvxbundle.linalg.cores import DenseCore
from cvxbundle.linalg.flat import around, flattened, merged
from cvxbundle.linalg.gram import Gram
from cvxbundle.linalg.graphs import spreads_quickly
from cvxbundle.linalg.like_rows import like_rows
from cvxbundle.linalg.linear import LinearMap

HEIGHT, WIDTH, COPIES = 30, 4, 3


@pytest.mark.parametrize("shift, together", [(0, 0), (0, 3), (1, 3)])
def test_copies_of_an_array_whose_rows_are_coupled(monkeypatch, shift, together):
    monkeypatch.setattr(gram, "WIDTH_PER_GRAM", together)
    rng = np.random.default_rng(0)
    core = DenseCore(rng.standard_normal((HEIGHT, WIDTH)), COPIES)
    copies = LinearMap(sp.csr_array(2 * identity(WIDTH * COPIES))).through(core)
    extra = LinearMap(sp.csr_array(np.eye(2, WIDTH * COPIES) + np.eye(2, WIDTH * COPIES, 5)))
    linear = LinearMap.stack([copies, extra], WIDTH * COPIES)
    parts = [np.roll(np.diag(rng.standard_normal(HEIGHT)), k * shift, 1) for k in range(COPIES)]
    vectors = np.hstack([*parts, np.zeros((HEIGHT, 2))])
    weights, correction = 50 + rng.random(linear.shape[0]), vectors.T @ vectors
    M = np.array([linear @ one for one in np.eye(WIDTH * COPIES)]).T
    found = Gram(linear)(weights, sp.csr_array(correction))
    np.testing.assert_allclose(found, M.T @ (np.diag(weights) - correction) @ M, atol=1e-9)


@pytest.mark.parametrize("rows", [HEIGHT, 7])
def test_copies_that_each_row_sums(rows):
    rng = np.random.default_rng(0)
    core = DenseCore(rng.standard_normal((HEIGHT, WIDTH)), COPIES)
    sums = np.hstack([np.diag(rng.standard_normal(HEIGHT))[:rows] for _ in range(COPIES)])
    shared = sp.csr_array(np.eye(9)[rng.integers(9, size=WIDTH * COPIES)])
    linear, weights = (
        LinearMap(shared).through(core).premultiplied(sp.csr_array(sums)),
        rng.random(rows),
    )
    M = np.array([linear @ one for one in np.eye(9)]).T
    np.testing.assert_allclose(Gram(linear)(weights), M.T @ (weights[:, None] * M), atol=1e-9)


@pytest.mark.parametrize("beside_an_array", [False, True])
def test_sparse_rows_that_make_up_arrays(beside_an_array):
    rng = np.random.default_rng(0)
    blocks = sp.block_diag([*rng.normal(size=(40, 100, 15))]).toarray()
    others = rng.normal(size=(60, 600)) * (
        rng.random((60, 600)) < np.tile([[0.3], [0.01]], (30, 1))
    )
    M = rng.permutation(np.vstack([blocks, others]))
    linear, weights = LinearMap(sp.csr_array(M)), rng.normal(size=len(M))
    assert sorted(map(len, like_rows(linear.sparse))) == [30] + [100] * 40
    if beside_an_array:
        array = rng.normal(size=(len(M), 5))
        part = LinearMap(sp.csr_array(np.eye(5, 600))).through(DenseCore(array))
        linear, M = LinearMap.total([linear, part]), M + array @ np.eye(5, 600)
    np.testing.assert_allclose(Gram(linear)(weights), M.T @ (weights[:, None] * M), atol=1e-9)


def test_small_arrays_are_merged_and_a_sparse_matrix_is_not():
    arrays = np.random.default_rng(0).standard_normal((2, HEIGHT, WIDTH))
    parts = [LinearMap(identity(WIDTH)).through(DenseCore(array)) for array in arrays]
    (one,) = merged(LinearMap.stack(parts, WIDTH)).products
    np.testing.assert_array_equal(one.array, np.vstack(arrays))
    mostly_zero = LinearMap.stack([parts[0].widened(99), LinearMap(identity(99))], 99)
    assert merged(mostly_zero) is mostly_zero


def test_scattered_rows_spread_quickly_and_a_chain_with_a_hub_does_not():
    size, rng = 3000, np.random.default_rng(0)
    ends = np.repeat(np.arange(size), 10), rng.integers(size, size=10 * size)
    assert spreads_quickly(sp.csr_array((np.ones(10 * size), ends)))
    chain = sp.eye_array(size) - sp.eye_array(size, k=1)
    assert not spreads_quickly(sp.hstack([chain, np.ones((size, 1))], format="csr"))


def test_weights_of_either_sign_in_any_sequence():
    rng = np.random.default_rng(0)
    M, weights = rng.standard_normal((HEIGHT, WIDTH)), rng.random(HEIGHT)
    weighted = Gram(LinearMap(identity(WIDTH)).through(DenseCore(M)))
    for each in (weights, weights - 0.5, np.append(weights[:-1], 3), -weights):
        np.testing.assert_allclose(weighted(each), M.T @ (each[:, None] * M), atol=1e-12)


def test_an_array_is_not_read_again_when_only_the_other_rows_change(monkeypatch):
    rng = np.random.default_rng(0)
    data = LinearMap(identity(WIDTH)).through(DenseCore(X := rng.normal(size=(HEIGHT, WIDTH))))
    rows = [sp.random_array((200, WIDTH), density=0.03, rng=rng, format="csr") for _ in range(2)]
    before, after = (LinearMap.stack([data, LinearMap(own)], WIDTH) for own in rows)
    (first := Gram(before))(weights := np.ones(HEIGHT + 200))
    monkeypatch.delattr(gram, "_syrk")
    assert np.allclose(Gram(after, first)(weights), X.T @ X + (rows[1].T @ rows[1]).toarray())


def test_scattered_rows_give_the_same_gram_matrix_once_their_pairs_are_listed():
    rng = np.random.default_rng(0)
    rows = sp.random_array((3000, 300), density=0.04, rng=rng, format="csr")
    gram, array = Gram(LinearMap(rows)), rows.toarray()
    for weights in rng.normal(size=(4, 3000)):
        np.testing.assert_allclose(gram(weights), (array.T * weights) @ array, atol=1e-10)
    assert gram._scattered.products.nnz
    doubled = Gram(LinearMap(2 * rows), gram)(weights)
    np.testing.assert_allclose(doubled, 4 * gram(weights), atol=1e-10)


def test_many_rows_that_each_sum_many_of_an_array_are_multiplied_out():
    """As those that take group means from the residuals do."""
    rng = np.random.default_rng(0)
    array, means = rng.normal(size=(200, 6)), sp.kron(sp.eye_array(10), np.full((20, 20), 0.05))
    left = sp.vstack([means, sp.eye_array(200) - means], format="csr")
    linear = LinearMap(sp.csr_array((400, 6)), (around(left, array, sp.eye_array(6).tocsr()),))
    assert all(np.diff(part.left.indptr).max() == 1 for part in flattened(linear).products)
    weights, whole = rng.random(400), left @ array
    np.testing.assert_allclose(Gram(linear)(weights), whole.T * weights @ whole)
