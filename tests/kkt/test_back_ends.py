"""Each KKT back end leaves no residual in the system that it was given."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.accelerators.active_set import diagonal_blocks
from cvxbundle.kkt import augmented, cholesky, normal, sparse, supernodes
from cvxbundle.kkt.augmented import AugmentedKKT, Scales
from cvxbundle.kkt.cholesky import screened_cholesky
from cvxbundle.kkt.dense import DenseKKT
from cvxbundle.kkt.interface import Scalings
from cvxbundle.kkt.normal import NormalKKT
from cvxbundle.linalg.arrays import DiagonalPlusLowRank, dense, identity
from cvxbundle.linalg.cores import DenseCore
from cvxbundle.linalg.gram import Gram
from cvxbundle.linalg.linear import LinearMap


def in_place(matrix):
    return LinearMap(identity(matrix.shape[1])).through(DenseCore(matrix))


def scattered(rng, height, width, density):
    return sp.csr_array(
        rng.standard_normal((height, width)) * (rng.random((height, width)) < density)
    )


def written_out(matrix):
    return np.diag(matrix.diagonal) + (0 if matrix.vectors is None else matrix.low_rank())


def assert_solves(M, primal, weights, p, q, x, y):
    np.testing.assert_allclose(primal @ x + M.T @ y, p, atol=1e-7)
    np.testing.assert_allclose(M @ x - y / weights, q, atol=1e-7)


@pytest.mark.parametrize("changing", [(), (3,), (60,), (3, 60)], ids=str)
@pytest.mark.parametrize("banded", [True, False])
def test_augmented_is_analysed_once(changing, banded, monkeypatch):
    rng, analysed, analyse = np.random.default_rng(0), [], augmented.Saddle.__init__
    monkeypatch.setattr(
        augmented.Saddle, "__init__", lambda *a, **k: analysed.append(analyse(*a, **k))
    )
    monkeypatch.setattr(sparse, "BANDED_FLOPS", 1e9 * banded)
    fixed, equalities = scattered(rng, 250, 300, 0.015), np.arange(250) < 5
    fixed = (fixed + sp.eye_array(250, 300)).tocsr()
    kkt = AugmentedKKT(LinearMap(fixed), [], np.zeros(300, bool), equalities)
    patterns = [scattered(rng, count, 300, 0.02) for count in changing]
    for _ in range(3):
        rows = [(LinearMap(rng.normal() * m), rng.lognormal(size=m.shape[0])) for m in patterns]
        d, own = rng.lognormal(size=300), np.where(equalities, np.inf, rng.lognormal(size=250))
        solve = kkt.factor(Scalings(DiagonalPlusLowRank(d), DiagonalPlusLowRank(own), (), rows))
        M = sp.vstack([fixed, *(linear.sparse for linear, _ in rows)])
        p, q = rng.standard_normal(300), rng.standard_normal(M.shape[0])
        weights = np.concatenate([own, *(some for _, some in rows)])
        assert_solves(M, np.diag(d), weights, p, q, *solve(p, q))
    assert len(analysed) == 1 + (60 in changing)


def test_refinement_undoes_the_regularisation():
    rng = np.random.default_rng(0)
    M, d, weights = rng.standard_normal((4, 9)), rng.lognormal(size=9), np.full(4, np.inf)
    kkt = AugmentedKKT(in_place(M), [], np.zeros(9, bool), np.ones(4, bool))
    scales = Scales(np.full(13, 1e8), np.zeros(9, bool))
    kkt.factor(Scalings(DiagonalPlusLowRank(d), DiagonalPlusLowRank(weights)), scales)
    p, q = rng.standard_normal(9), rng.standard_normal(4)
    assert np.abs(M @ kkt.solve(p, q)[0] - q).max() > 1e-6
    refined = kkt.solve(p, q, lambda *residuals: np.abs(np.concatenate(residuals)).max() / 1e-10)
    assert_solves(M, np.diag(d), weights, p, q, *refined)


NORMAL = {
    "wide": lambda rng: in_place(rng.standard_normal((20, 150))),
    "tall": lambda rng: in_place(rng.standard_normal((260, 12))),
    "sparse factor": lambda rng: LinearMap(scattered(rng, 260, 500, 0.01)),
    "conjugate gradients": lambda rng: LinearMap(scattered(rng, 260, 500, 0.01)),
}


@pytest.mark.parametrize("low_rank", [[], [0.5, 2.0], [-1e-4]], ids=str)
@pytest.mark.parametrize("name", NORMAL)
def test_normal_equations(name, low_rank, monkeypatch):
    monkeypatch.setattr(normal, "iterations_worth_a_factor", lambda _: 10**4 * ("grad" in name))
    rng = np.random.default_rng(0)
    A = NORMAL[name](rng)
    kkt, (height, width), matrix = NormalKKT(A), A.shape, dense(A.to_matrix())
    d, weights, sides = (
        rng.uniform(1, 2, height),
        rng.random(width),
        rng.standard_normal((height, 3)),
    )
    vectors = scattered(rng, len(low_rank), width, 4 / width) if low_rank else None
    # An updated Gram matrix grows enormous on the way, which must leave no rounding error behind.
    for value in (1.0, 3.0, 0.1, 1e13, 2.0, 0.5):
        d, weights = d.copy(), weights.copy()
        d[:5], weights[:3] = 1 / value, [value, 0, value]
        W = DiagonalPlusLowRank(weights, vectors, np.array(low_rank) if low_rank else None)
        x = kkt.factor(Scalings(DiagonalPlusLowRank(d), W))(sides, np.zeros(0))[0]
        if value < 1e6:
            whole = np.diag(d) + matrix @ written_out(W) @ matrix.T
            np.testing.assert_allclose(whole @ x, sides, atol=1e-6)


@pytest.mark.parametrize("soft", [np.inf, 2.0])
@pytest.mark.parametrize("count", [1, 3])
def test_dense_on_an_active_set(count, soft):
    rng = np.random.default_rng(0)
    labels, root, M = np.arange(12) % count, rng.standard_normal((12, 20)), rng.random((5, 14))
    hessian, free, active = root @ root.T * (labels == labels[:, None]), slice(12), slice(4)
    np.testing.assert_array_equal(diagonal_blocks(hessian), labels)
    d = np.append(np.full(12, 9.0), [np.inf] * 2)
    primal = DiagonalPlusLowRank(d, sp.csr_array(rng.random((2, 14))), np.array([2, -0.5]))
    weights, places = (
        np.array([np.inf, soft, soft, np.inf, 0]),
        [np.flatnonzero(labels == k) for k in range(count)],
    )
    blocks = [(some, hessian[np.ix_(some, some)]) for some in places]
    solve = DenseKKT(in_place(M)).factor(Scalings(primal, DiagonalPlusLowRank(weights)), blocks)
    p, q = rng.standard_normal(14), rng.standard_normal(5)
    x, y = solve(p, q)
    assert not x[12:].any() and not y[4]
    whole = hessian + written_out(primal.principal(np.arange(12)))
    assert_solves(M[active, free], whole, weights[active], p[free], q[active], x[free], y[active])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("share", [0.2, 1.0])
@pytest.mark.parametrize("columns", [np.arange(30), np.arange(5, 9), np.array([1, 4, 20])], ids=len)
def test_the_gram_matrix_of_some_rows_and_columns(columns, share, order):
    rng = np.random.default_rng(0)
    matrix, weights = (
        np.asarray(rng.random((90, 30)), order=order),
        rng.random(90) * (rng.random(90) < share),
    )
    gram, part = Gram(in_place(matrix).columns(columns)), matrix[:, columns]
    np.testing.assert_allclose(gram(weights), part.T * weights @ part)


def test_a_screened_factor():
    rng = np.random.default_rng(0)
    root, sides = rng.standard_normal((500, 600)) + 1, rng.standard_normal((500, 2))
    gram, extra = root @ root.T, np.where(rng.random(500) < 0.8, 1e8, 1.0)
    solve = screened_cholesky(gram + np.diag(extra), gram.diagonal() / extra)
    np.testing.assert_allclose(
        solve(sides), np.linalg.solve(gram + np.diag(extra), sides), rtol=1e-6
    )


def test_a_factor_by_panels(monkeypatch):
    monkeypatch.setattr(cholesky, "LONG_FLOPS", 0)
    monkeypatch.setattr(cholesky, "PANEL", 16)
    root = np.random.default_rng(0).standard_normal((50, 60))
    factor = cholesky.cholesky_factor(root @ root.T)
    np.testing.assert_allclose(np.tril(factor), np.linalg.cholesky(root @ root.T), atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.cholesky_factor(root @ root.T - 30 * np.eye(50))


def test_the_symbolic_analysis_counts_as_an_elimination_does(monkeypatch):
    edges = np.random.default_rng(0).integers(0, 60, (2, 90))
    monkeypatch.setattr(supernodes, "_cost", lambda pivots, later: float(pivots**2))  # none merge
    found, left, flops = supernodes.Supernodes(edges, np.ones(60, int)), np.eye(60, dtype=bool), 20
    left[edges[0], edges[1]] = left[edges[1], edges[0]] = True
    for node in np.argsort(found.turns):
        left[:, node] = False
        left[left[node]] |= left[node]
        flops += left[node].sum() * (left[node].sum() + 1)
    assert found.flops == pytest.approx(flops)
    monkeypatch.setattr(supernodes, "MOST_STORED", 100)
    assert supernodes.Supernodes(edges, np.ones(60, int)).cost == np.inf


@pytest.mark.parametrize("overhead", [0, 1e4, 1e7])
def test_a_sparse_factor_that_fills_in_is_made_in_fronts(monkeypatch, overhead):
    monkeypatch.setattr(supernodes, "PER_FRONT", overhead)
    monkeypatch.setattr(sparse.SparseCholesky, "_in_fronts", True)
    monkeypatch.setattr(sparse, "BANDED_FLOPS", 0)
    rng = np.random.default_rng(0)
    B, side = scattered(rng, 300, 200, 0.04), rng.standard_normal((200, 2))
    factor = sparse.SparseCholesky(B, [])
    factor.load(B)
    for weights in (1.0 * (rng.random(300) < 0.2), rng.lognormal(0, 3, 300)):
        x = factor.factor(factor.entries(np.ones(200), weights, []))(side)
        np.testing.assert_allclose(x + B.T @ (weights[:, None] * (B @ x)), side, atol=1e-8)
    assert (len(factor._frontal._fronts) == 1) == (overhead == 1e7)
