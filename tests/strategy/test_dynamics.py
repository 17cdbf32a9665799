"""Models in which a dense matrix takes each state to the next."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of

from cvxbundle.accelerators.equilibration import equilibrate
from cvxbundle.kkt import plan
from cvxbundle.kkt.banded import BandedSaddle
from cvxbundle.kkt.sparse import SparseCholesky
from cvxbundle.linalg import flat
from cvxbundle.linalg.like_rows import RowArrays
from cvxbundle.linalg.linear import LinearMap


def system(order, steps, inputs=3):
    rng = np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(order, order)))[0]
    B = rng.normal(size=(order, inputs))
    x, u = cp.Variable((order, steps + 1)), cp.Variable((inputs, steps))
    return x, u, [x[:, 0] == 3, x[:, 1:] == A @ x[:, :-1] + B @ u]


def written_out(order=14, steps=40):
    dense = np.random.default_rng(0).normal(size=(order, order))
    now, later = sp.eye_array(steps, steps + 1), sp.eye_array(steps, steps + 1, k=1)
    matrix = sp.csr_array(sp.kron(now, dense) - sp.kron(later, sp.eye_array(order)))
    matrix.eliminate_zeros()
    return matrix


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_factor_of_like_rows_follows_their_weights_and_values(shuffled):
    rng, B = np.random.default_rng(0), written_out()
    if shuffled:
        B = B[rng.permutation(B.shape[0])][:, rng.permutation(B.shape[1])].sorted_indices()
    assert RowArrays(B).taken.mean() > 0.3
    factor, side = SparseCholesky(B, []), rng.normal(size=B.shape[1])
    first, second = rng.uniform(1, 2, (2, B.shape[0]))
    for gain, weights in ((1, first), (None, first), (None, second), (3, second)):
        if gain:
            factor.load(B := gain * B)
        d = rng.uniform(1, 2, B.shape[1])
        x = factor.factor(factor.entries(d, weights, []))(side)
        np.testing.assert_allclose(d * x + B.T @ (weights * (B @ x)), side, atol=1e-9)


def test_hubs_border_a_band():
    rng, size = np.random.default_rng(0), 1100
    chain = sp.eye_array(size) - 0.5 * sp.eye_array(size, k=1)
    M = sp.block_array([[chain, np.ones((size, 1))], [np.ones((1, size)), [[2.0]]]], format="csr")
    d, e, p, q = rng.uniform(1, 2, (4, size + 1))
    saddle = BandedSaddle(M)
    saddle.load(LinearMap(M))
    x, y = saddle.factor(d, e, [])(p, q)
    assert saddle.band <= 2
    np.testing.assert_allclose([d * x + M.T @ y, M @ x - e * y], [p, q], atol=1e-9)


@pytest.mark.parametrize("order", [10, 50])
def test_the_scales_of_states_do_not_drift(order):
    _, u, rules = system(order, 200)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(u, axis=0))), rules)
    composite = composite_of(problem, cones=True)
    point = composite.f.evaluate(np.zeros(composite.size))
    columns = equilibrate(composite, point, 0 * point.x).columns
    assert columns.max() < 1e3 * columns.min()


COSTS = {
    "squares": lambda x, u: (cp.sum_squares(x) + cp.sum_squares(u), [cp.abs(u) <= 0.3]),
    "peak": lambda x, u: (cp.max(cp.abs(u)), [x[:, -1] == 0]),
    "fuel": lambda x, u: (cp.sum(cp.norm(u, axis=0)), [x[:, -1] == 0]),
}


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
@pytest.mark.parametrize("name", COSTS)
def test_control_goes_to_the_interior_point_method(name):
    def build():
        x, u, rules = system(42, 40, 8 if name == "squares" else 6)
        cost, more = COSTS[name](x, u)
        return cp.Problem(cp.Minimize(cost), rules + more)

    result = assert_matches_direct(build, solution=name == "squares", duals=False)
    assert result.algorithm.startswith("interior point") and result.interior_point_steps <= 20


def test_arrays_along_a_recursion_are_cliques_that_overlap(monkeypatch):
    monkeypatch.setattr(plan, "WIDEST_CLIQUE", 400)
    monkeypatch.setattr(flat, "SHORT_RECURSION", 0)
    x, _, rules = system(110, 6)
    M = flat.flattened(composite_of(cp.Problem(cp.Minimize(cp.sum_squares(x)), rules[1:])).A)
    cliques = plan._cliques(M, np.ones(M.shape[0], bool), np.ones(M.shape[1], bool))
    assert [(len(rows), len(columns)) for rows, columns in cliques] == [(110, 223)] * 6
