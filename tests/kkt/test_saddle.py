"""Each shape of saddle-point system, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import cholesky_banded

from cvxbundle.kkt import plan
from cvxbundle.kkt.band_solves import BandSolves
from cvxbundle.kkt.plan import PlacedForm
from cvxbundle.kkt.saddle import Saddle
from cvxbundle.linalg.arrays import Form, dense, identity, selector
from cvxbundle.linalg.convolution import ConvolutionCore
from cvxbundle.linalg.cores import DenseCore
from cvxbundle.linalg.flat import flattened
from cvxbundle.linalg.linear import LinearMap, Product

rng = np.random.default_rng(0)


def array(height, width, copies=1):
    return LinearMap(identity(width * copies)).through(
        DenseCore(rng.standard_normal((height, width)), copies)
    )


def convolution(length, width):
    return LinearMap(identity(width)).through(ConvolutionCore(rng.standard_normal(length), width))


def beside(*blocks):
    maps = [
        block if isinstance(block, LinearMap) else LinearMap(sp.csr_array(block))
        for block in blocks
    ]
    starts, total = np.cumsum([0, *(m.shape[1] for m in maps)]), sum(m.shape[1] for m in maps)

    def moved(linear, start):
        shift = selector(start + np.arange(linear.shape[1]), total)
        products = (
            Product(p.left, p.core, LinearMap(p.right.sparse @ shift)) for p in linear.products
        )
        return LinearMap(linear.sparse @ shift, tuple(products))

    return LinearMap.total([moved(m, start) for m, start in zip(maps, starts, strict=False)])


def under(*maps):
    return LinearMap.stack(maps, maps[0].shape[1])


def band(size, offsets):
    return sp.diags_array(
        [rng.uniform(1, 2, size - k) for k in offsets], offsets=offsets, format="csr"
    )


def scattered(height, width, density):
    return sp.csr_array(
        rng.standard_normal((height, width)) * (rng.random((height, width)) < density)
    )


X, EYE, ONES = array(200, 15), identity(200), np.ones((200, 1))
SHAPES = {
    "slacks": beside(X, ONES, EYE, -EYE),
    "two-sided epigraph": under(beside(X, EYE), beside(X.scaled(-np.ones(200)), EYE)),
    "pieces": under(beside(X, EYE), beside(array(200, 15), EYE)),
    "limit": under(beside(X, ONES, EYE), beside(np.zeros((1, 16)), ONES.T)),
    "drawdown": under(beside(X, band(200, [0, 1])), beside(np.zeros((200, 15)), band(200, [0, 2]))),
    "wide": beside(array(20, 300), np.ones((20, 1))),
    "wide and chained": under(array(20, 200), LinearMap(band(200, [0, 1]))),
    "matrix variable": array(60, 10, copies=3).premultiplied(band(180, [0, 60])),
    "dummies": beside(X, scattered(200, 150, 0.02)),
    "pixels": LinearMap(scattered(400, 130, 0.3)),
    "banded": LinearMap(band(300, [0, 1, 2])),
    "shuffled band": LinearMap(band(300, [0, 1, 3])[:, rng.permutation(300)]),
    "scattered": LinearMap(scattered(2400, 1600, 0.002)),
    "convolution": beside(convolution(50, 150), np.ones((199, 1)), identity(199)),
    "a top for many sums": under(
        beside(X, EYE, np.zeros((200, 1))),
        beside(np.zeros((4, 15)), np.eye(4).repeat(50, axis=1), np.ones((4, 1))),
    ),
    "nested": array(30, 15).through(DenseCore(rng.standard_normal((50, 30)))),
}


@pytest.mark.parametrize("form", [None, np.asarray, sp.csr_array])
@pytest.mark.parametrize("name", SHAPES)
def test_saddle(name, form):
    linear, rng = SHAPES[name], np.random.default_rng(1)
    (height, width), M = linear.shape, dense(linear.to_matrix())
    root, right = rng.standard_normal((5, 5)), selector(np.array([0, 1, 3, 4, width - 1]), width)
    forms = [PlacedForm(form(root @ root.T), right)] if form else []
    equalities = np.arange(height) < 2
    saddle = Saddle(flattened(linear), forms, np.zeros(width, bool), equalities)
    if saddle.flops == np.inf:  # the form ties the columns of a band to a dense one
        assert name == "convolution" and form
        return
    for _ in range(2):
        d, e = rng.lognormal(size=width), np.where(equalities, 1e-6, rng.lognormal(size=height))
        p, q = rng.standard_normal((width, 2)), rng.standard_normal((height, 2))
        solve = saddle.factor(d, e, [Form(root @ root.T, 0.7)])
        x, y = solve(p, q)
        curved = 0.7 * right.T @ (root @ (root.T @ (right @ x))) if form else 0
        np.testing.assert_allclose(d[:, None] * x + curved + M.T @ y, p, atol=1e-6)
        np.testing.assert_allclose(M @ x - e[:, None] * y, q, atol=1e-6)
        np.testing.assert_allclose(solve(p[:, 0], q[:, 0])[0], x[:, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["slacks", "limit", "drawdown", "wide", "dummies"])
def test_the_inverse_on_the_columns_of_a_form(name):
    linear, rng = SHAPES[name], np.random.default_rng(1)
    (height, width), M = linear.shape, dense(linear.to_matrix())
    columns, equalities = np.array([0, 1, 3, width - 1]), np.arange(height) < 2
    forms = [PlacedForm(np.empty((0, 0)), selector(columns, width))]
    saddle = Saddle(flattened(linear), forms, np.zeros(width, bool), equalities)
    d, e = rng.lognormal(size=width), np.where(equalities, 1e-6, rng.lognormal(size=height))
    saddle.factor(d, e, [Form(np.zeros((4, 4)))])
    inverse = np.linalg.inv(np.block([[np.diag(d), M.T], [M, -np.diag(e)]]))
    np.testing.assert_allclose(saddle.inverse_on(columns), inverse[columns][:, columns], atol=1e-8)


@pytest.mark.parametrize("written_out", [False, True])
@pytest.mark.parametrize("with_form", [False, True])
def test_a_dense_matrix_for_each_period(monkeypatch, written_out, with_form):
    """A chain ties the periods, one row reads them all, and one column is in every row."""
    monkeypatch.setattr(plan, "COSTLY_FLOPS", 0)
    monkeypatch.setattr(plan, "LEAST_SAVING", 0)
    rng, periods = np.random.default_rng(1), array(50, 45, copies=24)
    rest = LinearMap(sp.vstack([band(1080, [0, 45]), np.ones((1, 1080))], format="csr"))
    linear = beside(under(periods, rest), np.ones((2281, 1)))
    M, root, right = (
        dense(linear.to_matrix()),
        rng.normal(size=(45, 45)),
        selector(np.arange(45), 1081),
    )
    linear = LinearMap(sp.csr_array(M)) if written_out else flattened(linear)
    forms = [PlacedForm(root @ root.T, right)] * with_form
    saddle = Saddle(linear, forms, np.zeros(1081, bool), np.zeros(2281, bool))
    assert [len(columns) for _, columns in saddle._plan.cliques] == [45] * 24
    d, e, p, q = (rng.lognormal(size=size) for size in (1081, 2281) * 2)
    x, y = saddle.factor(d, e, [Form(root @ root.T, 0.7)] * with_form)(p, q)
    curved = 0.7 * with_form * right.T @ (root @ (root.T @ (right @ x)))
    np.testing.assert_allclose(d * x + curved + M.T @ y, p, atol=1e-6)
    np.testing.assert_allclose(M @ x - e * y, q, atol=1e-6)


@pytest.mark.parametrize(("density", "written_out"), [(0.15, True), (0.9, False)])
def test_copies_of_a_patchy_array_are_written_out(density, written_out):
    """Each period's capacities then tie sparse blocks, one for each item."""
    rng = np.random.default_rng(0)
    usage = rng.random((30, 400)) * (rng.random((30, 400)) < density)
    linear = LinearMap(sp.eye_array(2000, format="csr")).through(DenseCore(usage, 5))
    assert bool(flattened(linear).products) != written_out
    np.testing.assert_allclose(dense(flattened(linear).to_matrix()), np.kron(np.eye(5), usage))


@pytest.mark.parametrize("chained", [False, True])
def test_a_free_column_that_only_the_border_reads(chained):
    """Its pivot is only a regularisation, beside rows that the other columns hold firmly."""
    sums, rng = np.eye(30).repeat(50, axis=1), np.random.default_rng(1)
    data = beside(array(1500, 10), band(1500, [0, 1][: 1 + chained]), np.zeros((1500, 1)))
    linear = under(data, beside(np.zeros((30, 10)), sums, np.ones((30, 1))))
    M, free = dense(linear.to_matrix()), np.arange(1511) == 1510
    d, e = np.where(free, 1e-12, 1e6), np.full(1530, 1e-6)
    p, q = rng.normal(size=1511), rng.normal(size=1530)
    x, y = Saddle(flattened(linear), [], free, np.zeros(1530, bool)).factor(d, e)(p, q)
    np.testing.assert_allclose(M @ x - e * y, q, atol=1e-8)


@pytest.mark.parametrize("size, width", [(20, 1), (100, 2), (150, 40), (64, 32)])
def test_many_solves_with_a_band(size, width):
    root = band(size, range(width + 1)).toarray() + 2 * width * np.eye(size)
    matrix, sides = root.T @ root, np.random.default_rng(1).normal(size=(size, 50))
    stored = [np.append(matrix.diagonal(k), np.zeros(k)) for k in range(width + 1)]
    solve = BandSolves(cholesky_banded(stored, lower=True))
    np.testing.assert_allclose(matrix @ solve(sides), sides, atol=1e-10)


def test_a_chain_of_equalities_needs_no_penalty():
    M = sp.hstack([band(600, [0, 1]), band(600, [0, 2])], format="csr")
    saddle = Saddle(LinearMap(M.sorted_indices()), [], np.arange(1200) % 2 == 0, np.ones(600, bool))
    d, p, q = np.arange(1200) % 2 + 1e-12, np.ones(1200), np.ones(600)
    x, y = saddle.factor(d, np.full(600, 1e-20))(p, q)
    assert not len(saddle.penalised)
    np.testing.assert_allclose(
        np.append(d * x + M.T @ y, M @ x), 1, atol=1e-14 * np.abs(x).max() + 1e-9
    )


@pytest.mark.parametrize("length, width", [(5, 9), (450, 500)])
def test_convolution(length, width):
    rng = np.random.default_rng(2)
    core = ConvolutionCore(rng.standard_normal(length), width)
    matrix = np.array([np.convolve(core.kernel, column) for column in np.eye(width)]).T
    x, y = rng.random(width), rng.random(len(matrix))
    np.testing.assert_allclose(core.apply(x), matrix @ x, atol=1e-10)
    np.testing.assert_allclose(core.adjoint(y), y @ matrix, atol=1e-10)
    np.testing.assert_allclose(core.column_squares(y), y @ matrix**2)
    np.testing.assert_allclose(core.gram_band(y)[:-3, 3], np.diag(matrix.T * y @ matrix, 3))


def test_the_rows_of_a_dense_recursion_do_not_border_it():
    rng = np.random.default_rng(0)
    steps = sp.kron(sp.eye_array(80, 81), rng.normal(size=(50, 50)))
    M = (steps + sp.eye_array(4000, 4050, k=50)).tocsr().sorted_indices()
    assert not plan.Plan.best(LinearMap(M), np.ones(4000, bool), []).border.any()


def test_a_few_rows_across_written_out_arrays_border_them():
    """As a limit on each antenna's power does, beside an array for each user."""
    rng = np.random.default_rng(0)
    arrays = sp.kron(sp.eye_array(24), rng.normal(size=(48, 96)))
    across = sp.kron(rng.normal(size=(1, 24)), sp.eye_array(96))
    M = sp.vstack([arrays, across, rng.normal(size=(8, 24 * 96))], format="csr").sorted_indices()
    (height, width), d = M.shape, rng.lognormal(size=M.shape[1])
    saddle = Saddle(LinearMap(M), [], np.zeros(width, bool), np.zeros(height, bool), flip=False)
    assert saddle._plan.border.sum() == 104 and saddle._plan.border[-104:].all()
    e, p, q = rng.lognormal(size=height), rng.normal(size=width), rng.normal(size=height)
    x, y = saddle.factor(d, e)(p, q)
    np.testing.assert_allclose(np.append(d * x + y @ M, M @ x - e * y), np.append(p, q), atol=1e-7)
