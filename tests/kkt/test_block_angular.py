"""Many blocks and a border, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.kkt import block_angular
from cvxbundle.kkt.block_angular import BlockAngular
from cvxbundle.kkt.plan import PlacedForm
from cvxbundle.linalg.arrays import Form, identity
from cvxbundle.linalg.linear import LinearMap

COUNT = 12


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    for name, value in {"FEWEST_UNKNOWNS": 0, "FAMILY_ENTRIES": 0, "BATCH_ENTRIES": 3000}.items():
        monkeypatch.setattr(block_angular, name, value)


def chain(rng, length=14):
    return np.hstack([np.eye(length) - np.eye(length, k=1), np.diag(rng.uniform(1, 2, length))])


BLOCKS = {
    "chains": lambda rng, k: chain(rng),
    "unequal chains": lambda rng, k: chain(rng, 5 + k),
    "one odd block": lambda rng, k: chain(rng) if k else rng.normal(size=(3, 11)),
    "wide": lambda rng, k: rng.normal(size=(11, 13)),
    "tall": lambda rng, k: rng.normal(size=(20, 11)),
    "unequal and dense": lambda rng, k: rng.normal(size=(10 + k % 3, 13 + k % 2)),
    "single rows": lambda rng, k: rng.normal(size=(1, 4)),
}


def bordered(rng, name, rows, columns):
    M = sp.block_diag([BLOCKS[name](rng, k) for k in range(COUNT)]).toarray()
    M = np.hstack([M, rng.normal(size=(len(M), columns))])
    return np.vstack([M, rng.normal(size=(rows, M.shape[1]))])


def assert_solves(saddle, M, d, e, rng, hessian=0, forms=()):
    sides = rng.normal(size=(sum(M.shape), 2))
    whole = np.block([[np.diag(d) + hessian, M.T], [M, -np.diag(e)]])
    found = saddle.factor(d, e, forms)(sides[: len(d)], sides[len(d) :])
    expected = np.linalg.solve(whole, sides)
    np.testing.assert_allclose(np.vstack(found), expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(("rows", "columns"), [(0, 0), (3, 0), (0, 2), (4, 4)])
@pytest.mark.parametrize("name", BLOCKS)
def test_each_shape(name, rows, columns):
    rng = np.random.default_rng(0)
    M = bordered(rng, name, rows, columns)
    height, width = M.shape
    equalities = (np.arange(height) % 3 == 0) & (name != "tall")
    free = (np.arange(width) % 28 < 9) & (np.arange(width) % 2 == 1) & (name in ("chains", "tall"))
    saddle = BlockAngular.found(LinearMap(sp.csr_array(M)), [], free, equalities)
    assert saddle.block_count >= COUNT and rows + columns <= saddle.border_size <= 12
    for _ in range(2):
        d, e = rng.lognormal(0, 2, width), rng.lognormal(0, 2, height)
        assert_solves(saddle, M, np.where(free, 1e-12, d), np.where(equalities, 1e-12, e), rng)
        M = M * rng.uniform(1, 2, M.shape)
        assert saddle.load(LinearMap(sp.csr_array(M)))
    assert not saddle.load(LinearMap(sp.csr_array(M + 1)))


def test_quadratic_forms_and_a_negative_weight():
    rng = np.random.default_rng(0)
    M = bordered(rng, "wide", 2, 0)
    height, width = M.shape
    roots = rng.normal(size=(COUNT + 1, 13, 13))
    matrices = sp.block_diag([r @ r.T for r in roots[1:]], format="csr"), roots[0] @ roots[0].T
    placed = [
        PlacedForm(matrices[0], identity(width)),
        PlacedForm(matrices[1], identity(width)[:13]),
    ]
    masks = np.ones(width, bool), np.zeros(height, bool)
    saddle = BlockAngular.found(LinearMap(sp.csr_array(M)), placed, *masks)
    hessian, e = 2 * matrices[0].toarray(), np.where(np.arange(height) % 11, 1, -1e3)
    hessian[:13, :13] += 3 * matrices[1]
    forms = [Form(matrices[0], 2.0), Form(matrices[1], 3.0)]
    assert_solves(saddle, M, np.ones(width), e, rng, hessian, forms)


def test_ties_that_are_shorter_than_the_rows_of_a_block():
    rng = np.random.default_rng(0)
    blocks = sp.block_diag(list(rng.normal(size=(COUNT, 15, 15))))
    M = sp.vstack([blocks, sp.hstack([identity(15)] * COUNT)], format="csr")
    saddle = BlockAngular.found(LinearMap(M), [], np.zeros(180, bool), np.zeros(195, bool))
    assert (saddle.block_count, saddle.border_size) == (COUNT, 15)


def test_repeated_equalities_leave_no_zero_pivot():
    rng = np.random.default_rng(0)
    M = sp.block_diag([np.ones((3, 4))] * COUNT, format="csr")
    saddle = BlockAngular.found(LinearMap(M), [], np.zeros(48, bool), np.ones(36, bool))
    q = M @ rng.normal(size=48)
    x, _ = saddle.factor(np.full(48, 2.0**-30), np.full(36, 1e-12))(np.zeros(48), q)
    np.testing.assert_allclose(M @ x, q, atol=1e-9)


def test_a_free_variable_that_only_the_ties_read():
    rng = np.random.default_rng(0)
    M = bordered(rng, "wide", 3, 0)
    M = np.column_stack([M, np.arange(len(M)) >= len(M) - 3])
    free = np.arange(M.shape[1]) == M.shape[1] - 1
    saddle = BlockAngular.found(LinearMap(sp.csr_array(M)), [], free, np.zeros(len(M), bool))
    assert_solves(saddle, M, np.where(free, 1e-15, 1), np.ones(len(M)), rng)


def test_a_connected_matrix_has_none():
    M = sp.csr_array(chain(np.random.default_rng(0), 90))
    assert not BlockAngular.found(LinearMap(M), [], np.zeros(180, bool), np.ones(90, bool))
