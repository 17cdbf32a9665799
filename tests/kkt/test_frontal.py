"""The multifrontal factor, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.kkt.frontal import Frontal

SIZE, BLOCKS = 700, np.arange(360).reshape(6, 60)
CLIQUES = {
    "one for each period": list(BLOCKS),
    "overlapping": [BLOCKS[k : k + 2].ravel() for k in range(5)],
    "interleaved": list(np.arange(360).reshape(60, 6).T),
    "the same twice": [BLOCKS[0], BLOCKS[0], BLOCKS[3]],
    "all of it": [np.arange(SIZE)],
}


def chain(rng):
    """Each of 300 more indices meets its like in two periods, and the last 40 meet none."""
    every = np.arange(300)
    return np.tile(every + 360, 2), np.append(every, every + 60)


def scattered(rng):
    return rng.integers(SIZE, size=(2, 900))


def system(cliques, edges, rng):
    upper = sp.coo_array((rng.normal(size=len(edges[0])), edges), (SIZE, SIZE)).toarray()
    whole = upper + upper.T
    whole += np.diag(np.abs(whole).sum(axis=1) + rng.lognormal(size=SIZE))
    rows, columns = np.nonzero(np.triu(whole))
    roots = [rng.normal(size=(20, len(own))) for own in cliques]
    entries, matrices = whole[rows, columns], [root.T @ root for root in roots]
    for own, matrix in zip(cliques, matrices, strict=True):
        whole[np.ix_(own, own)] += matrix
    return Frontal(rows, columns, cliques), entries, matrices, whole


@pytest.mark.parametrize("edges", [chain, scattered])
@pytest.mark.parametrize("name", CLIQUES)
def test_it_solves_for_one_side_or_many(name, edges):
    rng = np.random.default_rng(0)
    frontal, entries, matrices, whole = system(CLIQUES[name], edges(rng), rng)
    solve, sides = frontal.factor(entries, matrices), rng.normal(size=(SIZE, 3))
    np.testing.assert_allclose(whole @ solve(sides), sides, atol=1e-9)
    np.testing.assert_allclose(whole @ solve(sides[:, 0]), sides[:, 0], atol=1e-9)


def test_a_chain_of_periods_has_fronts_of_two_periods():
    rng = np.random.default_rng(0)
    assert system(list(BLOCKS), chain(rng), rng)[0].flops <= 6 * 60 * 120**2


def test_a_singular_matrix_is_factored_with_a_raised_diagonal():
    every, root = np.arange(50), np.random.default_rng(0).normal(size=(5, 50))
    solve = Frontal(every, every, [every]).factor(np.zeros(50), [matrix := root.T @ root])
    np.testing.assert_allclose(matrix @ solve(root[0]), root[0], atol=1e-6)
