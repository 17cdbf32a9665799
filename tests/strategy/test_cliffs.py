"""Models on which the usual route would be far slower than a direct solve."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of, solve_directly

import cvxbundle as cb
from cvxbundle.accelerators import projected_newton
from cvxbundle.accelerators.active_set import HessianCache
from cvxbundle.accelerators.equilibration import equilibrate
from cvxbundle.kkt import fill, saddle, sparse, unfolded
from cvxbundle.kkt.banded import BandedSaddle
from cvxbundle.linalg import graphs
from cvxbundle.linalg.arrays import dense as as_array
from cvxbundle.methods import costs
from cvxbundle.modeling import compression, group_forms
from cvxbundle.strategy import bundle_methods, interior_methods


def connectivity(least=None):
    rng, order = np.random.default_rng(0), 22
    edges = np.argwhere(np.triu(rng.random((order, order)) < 0.3, 1))
    B = np.eye(order)[:, edges[:, 0]] - np.eye(order)[:, edges[:, 1]]
    w, t, corner = (
        cp.Variable(len(edges), nonneg=True),
        cp.Variable(),
        cp.Variable((3, 3), symmetric=True),
    )
    rules = [
        B @ cp.diag(w) @ B.T + 1 >> t * np.eye(order),
        cp.sum(w) == 9,
        corner >> np.diag([1, -2, 3]),
    ]
    gain = t + 0.01 * cp.sum(cp.entr(w)) - cp.sum_squares(corner - 0.5)
    return cp.Problem(cp.Maximize(gain), rules + ([t >= least] if least else []))


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.usefixtures("without_admm")
def test_a_large_semidefinite_cone_goes_to_scs():
    result = assert_matches_direct(connectivity, tolerance=1e-3)
    assert "SCS solved the subproblem." in result.notes
    assert cb.solve(connectivity(least=5)).status == "infeasible"
    assert "SCS" not in " ".join(cb.solve(connectivity(), solver="CLARABEL").notes)


@pytest.fixture
def little_fill_is_too_much(monkeypatch):
    monkeypatch.setattr(costs, "FILLED_FLOPS", 1e4)
    monkeypatch.setattr(interior_methods, "MOST_FLOPS", 1e4)
    monkeypatch.setattr(sparse, "BANDED_FLOPS", 0)
    monkeypatch.setattr(interior_methods.InteriorPointMethod, "_step_seconds", (1e-6, 0.0))


def scattered(height, width):
    values, draws = np.random.default_rng(0).random((2, height, width))
    return sp.csr_array(values * (draws < 8 / height))


@pytest.mark.usefixtures("little_fill_is_too_much")
def test_an_lp_whose_factor_fills_in_goes_to_highs():
    def build(least=0):
        x, A = cp.Variable(500, bounds=[0, 1]), scattered(300, 500)
        return cp.Problem(cp.Maximize(np.linspace(1, 2, 500) @ x), [A @ x <= 1, cp.sum(x) >= least])

    result = assert_matches_direct(build)
    assert result.notes[-1] == "HIGHS solved the subproblem." and result.interior_point_steps == 0
    assert cb.solve(build(least=300)).status == "infeasible"


@pytest.mark.usefixtures("little_fill_is_too_much")
def test_a_smooth_fit_whose_factor_fills_in_takes_cuts():
    def build():
        w, signs = cp.Variable(300), np.resize([1, -1, 1], 400)
        loss = cp.sum(cp.logistic(cp.multiply(signs, scattered(400, 300) @ w)))
        return cp.Problem(cp.Minimize(loss + 0.3 * cp.norm1(w)))

    result = assert_matches_direct(build, tolerance=1e-3)
    assert (result.algorithm, result.interior_point_steps) == ("cutting planes", 0)


@pytest.mark.parametrize("loss", [cp.logistic, cp.huber, lambda z: cp.square(cp.pos(z))])
@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_a_scattered_fit_takes_projected_newton_steps(loss, monkeypatch):
    monkeypatch.setattr(costs, "LARGE_EXPANDER", 0)
    monkeypatch.setattr(graphs, "HUB", 0.2)
    for name in "FEWEST_VARIABLES", "FEWEST_LEAVING":
        monkeypatch.setattr(projected_newton, name, 10)

    def build():
        w, b, signs = cp.Variable(150), cp.Variable(), np.resize([1, -1, 1], 300)
        cost = cp.sum(loss(1 - cp.multiply(signs, scattered(300, 150) @ w + b)))
        return cp.Problem(cp.Minimize(cost + 0.2 * cp.norm1(w - 0.1)), [w[:50] >= 0, w <= 1])

    result = assert_matches_direct(build, tolerance=1e-3)
    assert projected_newton.ProjectedNewton.note in result.notes and result.evaluations < 80


def test_a_tree_is_foreseen_not_to_fill_in_and_a_random_graph_to():
    nodes, rng = np.arange(1, 2000), np.random.default_rng(0)
    graphs = (nodes, nodes // 3), rng.integers(2000, size=(2, 8000))
    patterns = [sp.csr_array((np.ones(len(i)), (i, j)), (2000, 2000)) for i, j in graphs]
    patterns = [(half + half.T + sp.eye_array(2000)).tocsr() for half in patterns]
    assert all(fill.envelope_flops(pattern) > 1e8 for pattern in patterns)
    assert [fill.fills_in(pattern, 1e7) for pattern in patterns] == [False, True]


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
@pytest.mark.parametrize("dense", [False, True])
def test_a_mean_that_every_row_reads(dense, monkeypatch):
    made, rng = [], np.random.default_rng(0)
    targets, rows, unfold = rng.normal(size=600), rng.normal(size=(30, 80)), unfolded._unfolded
    monkeypatch.setattr(unfolded, "_unfolded", lambda M: made.append(unfold(M)) or made[-1])

    x, mean = cp.Variable(600), cp.Variable()
    fit, rules = cp.sum_squares(x - targets), [rows @ x[:80] <= 1] if dense else []
    solve_directly(cp.Problem(cp.Minimize(fit + cp.norm1(x - mean)), [*rules, mean == cp.mean(x)]))
    expected, problem = x.value, cp.Problem(cp.Minimize(fit + cp.norm1(x - cp.mean(x))), rules)
    assert cb.solve(problem, warm_start=False).status == "optimal"
    np.testing.assert_allclose(x.value, expected, atol=1e-5)
    assert made[0].entries < 6000


@pytest.mark.usefixtures("no_fallbacks")
def test_tall_squares_beside_a_cone_are_compressed():
    rng = np.random.default_rng(0)
    X, y = (rng.normal(size=(1500, 40)) + 1) / 30, rng.normal(size=1500) / 30

    def build():
        w = cp.Variable(40)
        objective = cp.sum_squares(X @ w - y) + cp.sum(cp.xexp(cp.abs(w[:3])))
        return cp.Problem(cp.Minimize(objective), [cp.sum(w) == 1])

    assert [term.argument.size for term in composite_of(build()).f.terms] == [41]
    assert_matches_direct(build)


def test_a_column_whose_sampled_rows_are_all_negligible():
    rng, x = np.random.default_rng(1), cp.Variable(150, nonneg=True)
    dose = np.exp(-300 * ((rng.random((9000, 1, 2)) - rng.random((1, 150, 2))) ** 2).sum(axis=2))
    composite = composite_of(cp.Problem(cp.Minimize(cp.norm1(dose @ x - 1))))
    start = composite.f.evaluate(np.zeros(composite.size))
    with np.errstate(all="ignore"):
        assert equilibrate(composite, start, 0 * start.x).columns[:150].max() < 1e4


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_norms_along_a_graph_too_large_to_factor_go_to_cuts(monkeypatch):
    monkeypatch.setattr(group_forms, "FEWEST_TIED", 0)
    monkeypatch.setattr(costs, "FILLED_FLOPS", 1e4)
    monkeypatch.setattr(costs, "LARGE_EXPANDER", 0)
    rng = np.random.default_rng(0)
    points, ends = rng.normal(size=(100, 3)), rng.integers(100, size=(2, 500))
    edges = sp.csr_array(np.eye(100)[ends[0]] - np.eye(100)[ends[1]])

    def build():
        U = cp.Variable((100, 3))
        spread = cp.sum(cp.norm(edges @ U, axis=1))
        return cp.Problem(cp.Minimize(cp.sum_squares(U - points) + 0.1 * spread))

    assert not composite_of(build()).prox.second_order
    assert assert_matches_direct(build).algorithm == "cutting planes"


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_a_kernel_whose_tails_are_negligible():
    rng = np.random.default_rng(0)
    dose = np.exp(-40 * ((rng.random((2400, 1, 2)) - rng.random((1, 30, 2))) ** 2).sum(axis=2))
    dose[:300] += 0.2

    def build():
        x = cp.Variable(30, nonneg=True)
        harm = cp.sum(cp.pos(dose[300:] @ x - 8)) + 5 * cp.sum(cp.pos(60 - dose[:300] @ x))
        return cp.Problem(cp.Minimize(harm), [dose[:300] @ x <= 70])

    assert assert_matches_direct(build, duals=False).interior_point_steps <= 35


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_many_cones_of_one_vector_share_one_array():
    rng = np.random.default_rng(0)
    roots, means = rng.normal(size=(26, 20, 100)) / 10, rng.random((26, 100))

    def build():
        x = cp.Variable(100, nonneg=True)
        rules = [mean @ x - cp.norm(root @ x) >= 1 for mean, root in zip(means, roots, strict=True)]
        return cp.Problem(cp.Minimize(np.linspace(1, 2, 100) @ x), rules)

    assert [p.core.shape for p in composite_of(build()).A.products] == [(520, 100)]
    assert_matches_direct(build, tolerance=1e-3)


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("limit", [0.0, 0.3, -1.0])
def test_both_sides_of_a_bound_on_abs_share_a_row(limit):
    rows = np.random.default_rng(0).normal(size=(3, 6))

    def build():
        x = cp.Variable(6)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.abs(rows @ x - 2) <= limit])

    assert composite_of(build()).A.shape[0] == 3
    if limit < 0:
        assert cb.solve(build()).status == "infeasible"
    else:
        assert_matches_direct(build, duals=limit > 0)


@pytest.mark.usefixtures("as_if_large", "no_fallbacks", "without_admm")
@pytest.mark.parametrize("cone", ["semidefinite", "exponential"])
def test_a_smooth_fit_beside_a_cone_takes_proximal_newton_steps(cone, monkeypatch):
    for method in (bundle_methods.ExactF, interior_methods.InteriorPointMethod):
        monkeypatch.setattr(method, "is_allowed", lambda _: False)
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(300, 12)) + 2 * rng.normal(size=(300, 1))) * rng.lognormal(size=12)
    signs = np.sign(X[:, 0] - X[:, 1] + rng.normal(size=300))

    def build():
        w = cp.Variable(12)
        M = cp.reshape(w[:9], (3, 3), order="F")
        rule = M + M.T >> 0.1 * np.eye(3) if cone == "semidefinite" else cp.ExpCone(w[0], 1, w[1])
        loss = cp.sum(cp.logistic(-cp.multiply(signs, X @ w))) + cp.norm1(w)
        return cp.Problem(cp.Minimize(loss), [rule, cp.sum(w) == 1])

    result = assert_matches_direct(build, tolerance=1e-3)
    assert "Proximal Newton" in result.notes[-1] and result.iterations <= 15


def batteries(shape, axis):
    rng, flow = np.random.default_rng(0), cp.Variable(shape, bounds=[-1, 1])
    level = cp.cumsum(flow, axis=axis)
    cost = cp.sum(cp.multiply(rng.normal(size=shape), flow)) + cp.sum_squares(flow)
    wear = cp.cumsum(cp.abs(flow), axis=axis) <= 1 + 0.3 * np.ones(shape).cumsum(axis)
    return cp.Problem(cp.Minimize(cost + 0.01 * cp.sum(level)), [level >= -0.5, level <= 2, wear])


@pytest.mark.parametrize("shape, axis", [((400,), 0), ((200, 3), 0), ((3, 200), 1)])
def test_a_long_cumsum_is_a_recursion(either_size, shape, axis):
    assert composite_of(batteries(shape, axis)).A.entries < 20 * np.prod(shape)
    assert_matches_direct(lambda: batteries(shape, axis), duals=False)


def test_a_cumsum_stays_a_matrix_on_dense_data_and_for_named_methods():
    returns, w, x = np.random.default_rng(0).normal(size=(400, 30)), *map(cp.Variable, (30, 400))
    fit = cp.Problem(cp.Minimize(cp.sum_squares(cp.cumsum(returns @ w) - 1)))
    assert composite_of(fit).size == 30
    ridge = cp.Problem(cp.Minimize(cp.sum_squares(cp.cumsum(x) - 1) / 1e4 + cp.sum_squares(x)))
    assert ridge.solve(method="bundle") == pytest.approx(ridge.solve(method="BDA"), rel=1e-5)
    assert ridge.value == pytest.approx(solve_directly(ridge).value, rel=1e-5)


def market(rng):
    """Fisher's. Utilities near zero would set the scales of a start that ignored the supply."""
    worth, share = rng.random((400, 8)) ** 4, cp.Variable((400, 8), nonneg=True)
    welfare = cp.sum(cp.log(cp.sum(cp.multiply(worth, share), axis=1)))
    return cp.Problem(cp.Maximize(welfare), [cp.sum(share, axis=0) <= 1])


def consensus(rng):
    """At the start every Huber loss is linear."""
    shared, truth, cost = cp.Variable(6), 30 * rng.normal(size=6), 0
    for X in rng.normal(size=(12, 40, 6)) + 1:
        own = cp.Variable(6)
        misfit = X @ own - X @ truth - rng.normal(size=40)
        cost += cp.sum(cp.huber(misfit)) + 3 * cp.norm(own - shared)
    return cp.Problem(cp.Minimize(cost + cp.norm1(shared)))


def robust_classifier(rng):
    """At the start all losses are equal, so a fit leaves no margin."""
    X, w, loss, price = rng.normal(size=(400, 12)) + 1, *map(cp.Variable, (12, 400, ()))
    margins = cp.multiply(np.sign(X @ rng.normal(size=12) + rng.normal(size=400)), X @ w)
    rules = [cp.logistic(-margins) <= loss, cp.logistic(margins) - price <= loss]
    return cp.Problem(cp.Minimize(0.02 * price + cp.mean(loss)), [*rules, cp.norm(w) <= price])


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_a_market_clears():
    problem = market(np.random.default_rng(0))
    result, (share,), prices = (
        cb.solve(problem),
        problem.variables(),
        problem.constraints[0].dual_value,
    )
    assert result.status == "optimal" and 0 < result.interior_point_steps <= 22
    np.testing.assert_allclose(share.value @ prices, 1, rtol=1e-4)  # each buyer spends a budget
    np.testing.assert_allclose(share.value.sum(axis=0), 1, rtol=1e-6)


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
@pytest.mark.parametrize("build, steps", [(consensus, 15), (robust_classifier, 25)])
def test_a_start_that_is_far_off(build, steps):
    result = assert_matches_direct(
        lambda: build(np.random.default_rng(0)), solution=False, duals=False
    )
    assert 0 < result.interior_point_steps <= steps


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
@pytest.mark.parametrize("forms", [False, True])
def test_dense_dynamics_are_a_band(monkeypatch, forms):
    def build():
        rng, x, u = np.random.default_rng(0), cp.Variable((12, 71)), cp.Variable((3, 70))
        A, B = np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(12, 3))
        Q = np.cov(rng.normal(size=(12, 30)))
        cost = sum(cp.quad_form(x[:, t], Q) for t in range(71)) if forms else cp.sum_squares(x)
        rules = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == 5, cp.abs(u) <= 0.3]
        return cp.Problem(cp.Minimize(cost + cp.sum_squares(u)), rules)

    bands, factor = [], BandedSaddle.factor
    monkeypatch.setattr(saddle, "COSTLY_FLOPS", 0)
    monkeypatch.setattr(BandedSaddle, "factor", lambda *a: bands.append(a[0].band) or factor(*a))
    assert_matches_direct(build)
    assert bands and max(bands) <= 60


@pytest.mark.parametrize("transposed", [False, True])
def test_a_tall_fit_of_a_matrix_is_compressed(transposed):
    def build():
        rng, W = np.random.default_rng(0), cp.Variable((5, 4))
        X, Y = rng.normal(size=(3000, 5)), rng.normal(size=(3000, 4))
        misfit = Y.T - 2 * W.T @ X.T if transposed else X @ W - Y
        cost = cp.sum_squares(misfit) / 30 + cp.sum(cp.abs(W))
        return cp.Problem(cp.Minimize(cost), [cp.sigma_max(W) <= 0.01])

    assert composite_of(build()).f.terms[0].argument.size == 21
    assert_matches_direct(build, tolerance=1e-3)


@pytest.mark.parametrize("power", [1, 2])
def test_a_large_fit_of_a_matrix_is_compressed_once(monkeypatch, power):
    rng, W, Y = np.random.default_rng(0), cp.Variable((5, 4)), cp.Parameter((600, 4))
    misfit = cp.norm(3 * (rng.normal(size=(600, 5)) @ W) - Y, "fro")
    problem = cp.Problem(cp.Minimize(misfit**2 if power == 2 else misfit), [W >= 0])
    factors, qr = [], compression.qr
    monkeypatch.setattr(compression, "COSTLY_PRODUCT", 0)
    monkeypatch.setattr(compression, "qr", lambda *a, **k: factors.append(1) or qr(*a, **k))
    for Y.value in rng.normal(size=(3, 600, 4)):
        value, found = problem.solve(method="bundle"), W.value
        assert value == pytest.approx(solve_directly(cp.Problem(problem.objective, [W >= 0])).value)
        np.testing.assert_allclose(found, W.value, atol=1e-5)
    assert len(factors) == 1


def test_the_hessian_of_a_product_on_both_sides():
    rng, X = np.random.default_rng(0), cp.Variable((30, 30))
    A, B = rng.normal(size=(70, 30)), rng.normal(size=(30, 70))
    f = composite_of(cp.Problem(cp.Minimize(cp.sum_squares(A @ X @ B - 1)))).f
    assert f.terms[0].argument.linear.is_cheaper_applied
    found = f.hessian(f.evaluate(np.zeros(900)), np.arange(900))
    np.testing.assert_allclose(found, 2 * np.kron(B @ B.T, A.T @ A), atol=1e-8)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("banded", [False, True])
def test_a_matrix_that_is_not_definite_at_zero_or_at_one(banded):
    def build():
        S = np.cov(np.random.default_rng(0).normal(size=(6, 20)))
        if not banded:
            X = cp.Variable((6, 6), symmetric=True)
            return cp.Problem(cp.Minimize(cp.tr_inv(X) + cp.trace(S @ X) + cp.sum(cp.abs(X)) / 9))
        t = cp.Variable(3)
        X = sum(t[k] * (np.eye(6, k=k) + np.eye(6, k=-k)) for k in range(3))
        return cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(S @ X)))

    assert_matches_direct(build, tolerance=1e-3)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_a_matrix_with_a_variable_that_plays_no_part():
    bases = np.random.default_rng(0).normal(size=(20, 20, 6))
    bases += bases.transpose(1, 0, 2)
    bases[..., 0], bases[..., 1] = np.eye(20), 0

    def build():
        t = cp.Variable(6)
        X = cp.reshape(bases.reshape(400, 6) @ t, (20, 20), order="C")
        return cp.Problem(cp.Maximize(cp.log_det(X) - cp.sum_squares(t)))

    assert_matches_direct(build, tolerance=1e-3)


@pytest.mark.parametrize("tied_by", ["columns", "rows"])
def test_tied_blocks_are_no_expander(tied_by):
    """Their ties reach them all, and yet have entries for under a hundredth of the variables."""
    transport = sp.vstack(
        [sp.kron(sp.eye(12), np.ones((1, 12))), sp.kron(np.ones((1, 12)), sp.eye(12))]
    )
    blocks = sp.kron(sp.eye(300), transport)
    if tied_by == "rows":
        matrix = sp.vstack([blocks, sp.kron(np.ones((1, 300)), sp.eye(144))])
    else:
        matrix = sp.hstack([blocks, sp.kron(np.ones((300, 1)), sp.eye(24))])
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    assert not graphs.spreads_quickly(matrix)


@pytest.mark.usefixtures("no_fallbacks", "either_size")
@pytest.mark.parametrize("norm", [1, 2])
def test_a_finely_stepped_landing(norm):
    def build():
        steps, h = 500, 0.08
        p, v, f = cp.Variable((steps + 1, 2)), cp.Variable((steps + 1, 2)), cp.Variable((steps, 2))
        rules = [v[1:] == v[:-1] + h * (f / 10 - np.array([[0, 0.1]])), p[1:] == p[:-1] + h * v[1:]]
        rules += [p[0] == [50, 100], v[0] == [-10, -10], p[-1] == 0, v[-1] == 0, cp.abs(f) <= 10]
        return cp.Problem(cp.Minimize(h * cp.sum(cp.norm(f, norm, axis=1))), rules)

    assert assert_matches_direct(build, solution=False, duals=False).interior_point_steps < 30


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_cones_on_the_variables_of_a_dense_fit():
    """Their rows have negative weights, and outweigh the data once a group nears zero."""

    def build():
        rng, W = np.random.default_rng(0), cp.Variable((25, 3))
        X = rng.normal(size=(200, 25))
        misfit = X @ W - X[:, :3] @ rng.normal(size=(3, 3)) - rng.standard_t(2, (200, 3))
        cost = cp.sum(cp.norm(misfit, axis=1)) + 20 * cp.sum(cp.norm(W, axis=1))
        return cp.Problem(cp.Minimize(cost))

    assert assert_matches_direct(build).interior_point_steps <= 14


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("on_a_point", [False, True])
def test_a_median_of_many_points(on_a_point):
    def build():
        points, x = np.random.default_rng(0).normal(size=(300, 3)) + 1, cp.Variable(3)
        points[: 60 * on_a_point] = 1
        return cp.Problem(cp.Minimize(cp.sum(cp.norm(points - x[None, :], axis=1))))

    assert not composite_of(build()).prox.second_order
    assert_matches_direct(build)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_a_trend_filter_with_no_knots_left():
    """The penalty is so heavy that the answer is the least-squares parabola."""
    y, x = np.cumsum(np.random.default_rng(0).normal(size=3000)), cp.Variable(3000)
    t = np.linspace(-1, 1, len(y))
    parabola = np.polyval(np.polyfit(t, y, 2), t)
    heavy = 2 * np.abs((y - parabola).cumsum().cumsum().cumsum()).max()
    cost = cp.sum_squares(x - y) / 2 + heavy * cp.norm1(cp.diff(x, 3))
    assert cb.solve(cp.Problem(cp.Minimize(cost))).status == "optimal"
    np.testing.assert_allclose(x.value, parabola, atol=0.01)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("p", [1.5, 2])
def test_a_norm_of_a_fit_on_lagged_prices(p):
    """The start lies far out along the norm, where it has no curvature."""

    def build():
        prices = 100 * np.exp(np.cumsum(0.01 * np.random.default_rng(0).normal(size=630)))
        lags, w, b = (
            np.lib.stride_tricks.sliding_window_view(prices, 31),
            cp.Variable(30),
            cp.Variable(),
        )
        misfit = lags[:, :30] @ w + b - lags[:, 30]
        return cp.Problem(cp.Minimize(cp.pnorm(misfit, p) + 10 * cp.norm1(w)))

    assert assert_matches_direct(build, tolerance=2e-3).interior_point_steps <= 15


@pytest.mark.usefixtures("without_admm")
def test_many_exponential_cones_are_not_left_to_scs(monkeypatch):
    monkeypatch.setattr("cvxbundle.strategy.bundle_methods.ReducedCuts.budget", 0)  # they give way
    rng, W = np.random.default_rng(0), cp.Variable((10, 10))
    loss = cp.mean(cp.logistic(rng.normal(size=(4000, 100)) @ cp.vec(W, order="F") - 0.1))
    result = cb.solve(
        cp.Problem(cp.Minimize(loss), [cp.norm(W + np.eye(10), "nuc") <= 9 - W[0, 0]])
    )
    assert result.status == "optimal" and "Proximal Newton" in " ".join(result.notes)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize("width", [3, 15])
def test_a_robust_fit_with_groups_that_vanish(width):
    """The rows of a few cones border the factor, and those of many enter it."""

    def build():
        rng, w = np.random.default_rng(0), cp.Variable(45)
        X = rng.normal(size=(2500, 45)) * rng.lognormal(0, 0.7, 45)
        misfit = X @ w - X[:, :6].sum(axis=1) - rng.standard_t(3, 2500)
        groups = cp.sum(cp.norm(cp.reshape(w, (width, -1), order="F"), axis=0))
        return cp.Problem(cp.Minimize(cp.mean(cp.abs(misfit)) + 0.2 * groups + 0.01 * cp.norm1(w)))

    assert assert_matches_direct(build, tolerance=1e-3).interior_point_steps <= 25


def test_a_constant_hessian_grows_by_its_new_columns():
    X, w = np.random.default_rng(0).normal(size=(400, 12)), cp.Variable(12)
    f = composite_of(cp.Problem(cp.Minimize(cp.sum_squares(X @ w - 1) + cp.sum_squares(w)))).f
    point, cache, new = f.evaluate(np.zeros(12)), HessianCache(), np.array([0, 5, 11])
    cache.columns = np.array([2, 3, 7])
    cache.matrix = f.hessian(point, cache.columns)
    cache.extend(new, f.hessian_columns(point, new))
    used = [0, 2, 3, 5, 7, 11]
    np.testing.assert_allclose(cache.matrix, 2 * (X[:, used].T @ X[:, used] + np.eye(6)))


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_a_squared_hinge_on_data_that_is_nearly_separable():
    def build():
        rng, w = np.random.default_rng(0), cp.Variable(60)
        X = rng.normal(size=(80, 60)) * rng.lognormal(0, 0.7, 60)
        margins = cp.multiply(np.sign(X[:, :5].sum(axis=1) + rng.normal(size=80)), X @ w)
        loss = cp.mean(cp.square(cp.pos(1 - margins)))
        return cp.Problem(cp.Minimize(loss + 1e-5 * (cp.tv(w) + cp.norm1(w))))

    assert assert_matches_direct(build, solution=False).interior_point_steps <= 25


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
def test_dense_equalities_whose_penalty_cancels():
    """Huber's fit with a concomitant scale. No variable of a row is a slack of that row alone."""
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(600, 10)) + rng.normal(size=(600, 1))) * rng.lognormal(size=10)
    b = A @ rng.normal(size=10) + rng.standard_t(2, 600)

    def build():
        x, t, (inner, outer, tops) = cp.Variable(10), cp.Variable(), map(cp.Variable, [600] * 3)
        squares = cp.sum(cp.quad_over_lin(inner[:, None], t, axis=1))
        rules = [A @ x - b == inner + outer, tops >= outer, tops >= -outer, t >= 0]
        return cp.Problem(cp.Minimize(squares + 2.7 * cp.sum(tops) + 600 * t), rules)

    assert_matches_direct(build, solution=False, duals=False)


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize(("spread", "algorithm"), [(1, "cutting planes"), (100, "ADMM")])
def test_uneven_weights_on_a_matrix_are_too_slow_for_cuts(spread, algorithm):
    rng = np.random.default_rng(0)
    target, weights = rng.uniform(-1, 1, (40, 40)), spread ** rng.random((40, 40))

    def build():
        X = cp.Variable((40, 40), PSD=True)
        misfit = cp.sum_squares(cp.multiply(weights, X - target))
        return cp.Problem(cp.Minimize(misfit), [cp.diag(X) == 1])

    (direct := build()).solve(solver="SCS", eps=1e-9)
    assert assert_matches_direct(build, direct=direct, tolerance=1e-3).algorithm == algorithm


def test_small_cones_with_tails_of_their_own_are_not_one_dense_form():
    A, (x, t) = np.random.default_rng(0).normal(size=(1200, 100)), map(cp.Variable, (100, 300))
    tails = cp.vstack([cp.reshape(A @ x - 1, (4, 300), order="F"), t[None] - 1])
    lifted = composite_of(cp.Problem(cp.Minimize(cp.sum(t)), [cp.SOC(t + 1, tails)])).A
    sums = lifted.premultiplied(sp.csr_array(sp.kron(sp.eye(300), np.ones((1, 6)))))
    assert sums.written_out == pytest.approx(np.count_nonzero(as_array(sums.to_matrix())), rel=0.05)


def test_each_use_of_an_atom_shares_its_epigraph():
    rng = np.random.default_rng(0)
    X, groups = rng.normal(size=(60, 4)), np.arange(60) % 3

    def build():
        w = cp.Variable(4)
        losses = cp.pos(1 - X @ w)
        worst = cp.max(cp.hstack([cp.mean(losses[groups == k]) for k in range(3)]))
        return cp.Problem(cp.Minimize(worst + cp.sum_squares(w)))

    assert len(composite_of(build()).b) == 60 + 3
    assert_matches_direct(build)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_ellipsoid_needs_no_cone_program(seed):
    rng, X = np.random.default_rng(seed), cp.Variable((12, 12), PSD=True)
    points = rng.normal(size=(300, 12)) + rng.normal(size=(300, 3)) @ rng.normal(size=(3, 12))
    points = (points + rng.normal(size=12)) * rng.lognormal(size=12)
    inside = cp.sum(cp.multiply(points @ X, points), axis=1) <= 1
    result = cb.solve(cp.Problem(cp.Maximize(cp.log_det(X)), [inside]))
    assert result.status == "optimal" and "exact" not in " ".join(result.notes)
    # John's conditions.
    moments = points.T * inside.dual_value @ points
    np.testing.assert_allclose(moments @ X.value, np.eye(12), atol=1e-2)


@pytest.mark.usefixtures("no_fallbacks", "as_if_large")
@pytest.mark.parametrize(
    "loss",
    [
        lambda r: cp.pnorm(r, 1.1),
        lambda r: cp.pnorm(r, 50),
        lambda r: cp.sum(cp.power(cp.abs(r), 1.05)),
        lambda r: cp.sum(cp.power(cp.pos(r), 1.1) - 0.3 * r),
        lambda r: cp.sum_largest(cp.huber(r, 0.01), 30),
    ],
    ids=["low norm", "high norm", "power", "one-sided power", "largest Huber losses"],
)
def test_a_smooth_loss_that_is_nearly_a_kink(loss):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 15)) + rng.normal(size=(400, 1))
    y = X @ rng.normal(size=15) + rng.standard_t(3, 400)
    problem, direct = (cp.Problem(cp.Minimize(loss(X @ cp.Variable(15) - y))) for _ in range(2))
    result = cb.solve(problem)
    assert result.status == "optimal" and result.interior_point_steps <= 40
    assert result.value == pytest.approx(direct.solve(solver="CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("one_sided", [False, True])
def test_a_norm_that_vanishes_needs_no_cone_program(one_sided, as_if_large):
    """The norm is an exact penalty, so the constrained problem has the same value."""
    rng, x = np.random.default_rng(0), cp.Variable(30, nonneg=True)
    A, cost = rng.random((600, 30)), rng.random(30) @ x
    residual = (1 if one_sided else A[:, :5].sum(axis=1)) - A @ x
    penalty = 50 * cp.norm(cp.pos(residual) if one_sided else residual)
    result = cb.solve(cp.Problem(cp.Minimize(cost + penalty), [cp.diff(x[10:]) >= 0]))
    rules = [cp.diff(x[10:]) >= 0, residual <= 0 if one_sided else residual == 0]
    assert result.status == "optimal" and result.algorithm.startswith("interior point")
    assert result.value == pytest.approx(
        cp.Problem(cp.Minimize(cost), rules).solve("HIGHS"), rel=1e-5
    )


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
@pytest.mark.parametrize("weight", [1e2, 1e6])
def test_an_exact_penalty_on_rows_that_the_start_fits_exactly(weight):
    """With the epigraph variable at -1, every row is zero at x = 0."""
    A, x = np.random.default_rng(0).normal(size=(1500, 60)), cp.Variable(60)
    distance, excess = cp.sum_squares(x - 1), cp.max(A @ x - 1)
    direct = solve_directly(cp.Problem(cp.Minimize(distance), [A @ x <= 1]))
    result = cb.solve(cp.Problem(cp.Minimize(distance + weight * cp.pos(excess))))
    assert result.value == pytest.approx(direct.value, rel=1e-5)
    assert result.interior_point_steps <= 45


@pytest.mark.usefixtures("as_if_large")
def test_a_penalty_of_millions_on_a_norm_that_ends_at_zero():
    rng, x = np.random.default_rng(0), cp.Variable(800, nonneg=True)
    A, b, cost = rng.normal(size=(100, 800)), 20 * rng.normal(size=100), rng.random(800)
    direct = solve_directly(cp.Problem(cp.Minimize(cost @ x), [A @ x == b]))
    result = cb.solve(cp.Problem(cp.Minimize(cost @ x + 1e7 * cp.norm(A @ x - b))))
    assert result.status == "optimal" and result.value == pytest.approx(direct.value, rel=1e-4)


@pytest.mark.usefixtures("either_size", "no_fallbacks")
@pytest.mark.parametrize("p", [0.5, -1, -2.5])
@pytest.mark.parametrize("as_a_limit", [False, True])
def test_a_long_concave_norm_is_smooth(p, as_a_limit):
    def build():
        rng, x = np.random.default_rng(0), cp.Variable(8, nonneg=True)
        mean, cost = (
            cp.pnorm(rng.random((60, 8)) ** 3 @ x, p) / 60 ** (1 / p),
            cp.sum_squares(x + 1),
        )
        if as_a_limit:
            return cp.Problem(cp.Minimize(cost), [mean >= 1])
        return cp.Problem(cp.Maximize(mean), [cost <= 20])

    assert composite_of(build()).size < 20
    assert_matches_direct(build, tolerance=2e-3)


@pytest.mark.usefixtures("as_if_large")
def test_steep_penalties_on_limits_end_where_the_limits_would():
    rng, w = np.random.default_rng(0), cp.Variable(60, nonneg=True)
    R = 0.01 * (rng.normal(size=(200, 60)) + rng.normal(size=(200, 1))) + 1e-3
    gain, excesses = R.mean(0) @ w, [cp.norm(R @ w) / 14 - 0.0105, cp.norm1(w - 1 / 60) - 0.5]
    limits = [cp.sum(w) == 1, *(excess <= 0 for excess in excesses)]
    direct = solve_directly(cp.Problem(cp.Maximize(gain), limits)).value
    penalty = cp.pos(excesses[0]) + 1e4 * cp.pos(excesses[1]) + cp.abs(cp.sum(w) - 1)
    result = cb.solve(cp.Problem(cp.Maximize(gain - penalty)))
    assert result.value == pytest.approx(direct, rel=1e-5)
    assert result.algorithm == "interior point with crossover"
