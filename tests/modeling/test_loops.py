"""Terms and constraints from a Python loop are read together, and mean what they did."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close, assert_matches_direct, solve_directly

import cvxbundle as cb
from cvxbundle.modeling.columnwise import Columnwise, in_turn
from cvxbundle.modeling.equality import are_equal
from cvxbundle.modeling.extract import Extractor
from cvxbundle.modeling.layout import Layout
from cvxbundle.modeling.trees import variables_of
from cvxbundle.session import session_of

COUNT = 30


def entries(nodes):
    return np.concatenate([np.ravel(node.value, "F") for node in nodes])


AFFINE = {
    "entries": lambda r, X, k: X[k % 4, k] - X[0, k - 1] / r.uniform(1, 2) + k,
    "ragged slices": lambda r, X, k: cp.multiply(r.normal(size=k + 1), X[1, : k + 1]),
    "ragged sums": lambda r, X, k: sum(r.normal() * X[2, j] for j in range(k + 1)),
    "picks": lambda r, X, k: X[:, r.integers(COUNT, size=3)].T,
    "inner products": lambda r, X, k: r.normal(size=4) @ X[:, k] + X[0] @ r.normal(size=COUNT),
    "left products": lambda r, X, k: r.normal(size=(3, 4)) @ X[:, [k, k - 1]],
    "right products": lambda r, X, k: X[:, [k, k - 1]] @ r.normal(size=(2, 5)),
    "sparse rows": lambda r, X, k: sp.csr_array(r.integers(2, size=(2, COUNT))) @ X[k % 4],
    "large arrays": lambda r, X, k: (r.normal(size=(70, COUNT)) @ X[k % 4])[k : k + 2] - X[0, k],
    "sums along an axis": lambda r, X, k: cp.sum(X[:, [k, 0, 1]], axis=k % 2),
    "lists": lambda r, X, k: cp.vstack([cp.hstack([X[0, k], 1.0]), X[1:3, k]]),
    "broadcasts": lambda r, X, k: X[:, [k]] + r.normal(size=(4, 3)) - X[0, k],
    "atoms with no rule": lambda r, X, k: cp.diag(X[:2, k]) + cp.cumsum(X[:2, [k, 0]], axis=0),
    "cancellation": lambda r, X, k: X[0, k] - X[0, k] + 0 * X[1, k],
}


@pytest.mark.parametrize("name", AFFINE)
def test_a_long_list_has_the_values_of_its_items(name):
    rng = np.random.default_rng(0)
    X = cp.Variable((4, COUNT), value=rng.normal(size=(4, COUNT)))
    items = [AFFINE[name](rng, X, k) for k in range(COUNT)]
    listed = Extractor(Layout([X])).affine(in_turn(items))
    assert listed(X.value.ravel("F")) == pytest.approx(entries(items))
    assert listed.linear.sparse.data.all()


def test_an_unrolled_recursion_is_read_once():
    rng, u = np.random.default_rng(0), cp.Variable((2, COUNT))
    u.value, states, A = rng.normal(size=u.shape), [np.ones(2)], rng.normal(size=(2, 2)) / 2
    for k in range(COUNT):
        states.append(A @ states[-1] + u[:, k])
    listed = Extractor(Layout([u])).affine(in_turn(states[1:]))
    assert listed(u.value.ravel("F")) == pytest.approx(entries(states[1:]))


def _form(rng, sign=1.0):
    factor = rng.normal(size=(3, 2)) * [[1e-3], [1], [30]]
    return sign * factor @ factor.T


CURVED = {
    "powers": lambda r, x: r.random() * cp.square(x - r.normal(size=3)),
    "a broadcast floor": lambda r, x: cp.maximum(x, r.normal(), x[0]),
    "norms": lambda r, x: cp.norm(x) + cp.norm1(x - 1) / 2 + cp.norm_inf(x),
    "squares": lambda r, x: cp.sum_squares(cp.pos(x - r.normal())),
    "forms": lambda r, x: cp.quad_form(x, _form(r)),
    "concave forms": lambda r, x: -cp.quad_form(x - 1, _form(r, -1.0)),
    "prices": lambda r, x: r.random(3) @ cp.abs(x) - cp.min(x),
    "lists": lambda r, x: cp.max(cp.hstack([cp.abs(x[:2]), cp.norm(x), 0.5])),
    "a matrix": lambda r, x: cp.huber(cp.vstack([x, x[::-1]]), 0.4).T,
    "smooth atoms": lambda r, x: cp.log_sum_exp(x) - cp.sqrt(5 + x[0]),
    "largest": lambda r, x: cp.sum_largest(x, 2),
    "means": lambda r, x: -cp.geo_mean(x + 5),
    "ratios": lambda r, x: cp.quad_over_lin(x[:2] - r.normal(), x[2] + 5),
}


@pytest.mark.parametrize("name", CURVED)
@pytest.mark.parametrize("joined", [sum, cp.hstack, cp.vstack])
def test_like_terms_keep_their_values(name, joined):
    rng = np.random.default_rng(0)
    X = cp.Variable((3, COUNT), value=rng.uniform(-2, 2, (3, COUNT)))
    terms = [CURVED[name](rng, X[:, k]) for k in range(COUNT)]
    terms += [terms[2]]
    terms.insert(7, cp.exp(np.ones(terms[0].shape) * X[0, 0]))
    whole = joined(terms)
    gathered = Columnwise(set()).gathered(whole)
    assert gathered.is_convex() and gathered.shape == whole.shape
    assert gathered.value == pytest.approx(whole.value, rel=1e-9)
    assert gathered is not whole or name in ("ratios", "means", "largest")  # if they have no axis


WIDE = np.random.default_rng(2).normal(size=(1200, 3))
REPEATED = {
    "a small norm": lambda x, factor: cp.norm(WIDE[:5] @ x, 2) * factor,
    "tall data": lambda x, factor: cp.sum_squares(factor * WIDE.copy() @ x) / 1000,
    "sparse data": lambda x, factor: cp.norm1(sp.csr_array(factor * WIDE) @ x) / 1000,
    "a last entry": lambda x, factor: cp.norm_inf(WIDE @ x + factor * np.arange(1200) // 1199),
    "a setting": lambda x, factor: cp.sum(cp.huber(WIDE @ x, factor)) / 1000,
    "a slice": lambda x, factor: cp.pnorm((WIDE @ x)[int(factor) : int(factor) + 9], 3),
}


@pytest.mark.parametrize("name", REPEATED)
def test_a_term_that_a_loop_writes_again_is_read_once(name, either_size):
    def build(count=COUNT, last=1.0):
        rng, x = np.random.default_rng(0), cp.Variable(3)
        factors = [1.0] * (count - 1) + [last]
        terms = [rng.normal(size=3) @ x + rng.random() * REPEATED[name](x, k) for k in factors]
        return _near_a_target(x, [term <= 2 for term in terms])

    assert cb.decompose(build(2 * COUNT)).lifted == cb.decompose(build()).lifted + COUNT
    assert_matches_direct(lambda: build(last=2.0), tolerance=2e-3)


def test_expressions_that_differ_are_told_apart():
    x, y, p, q = cp.Variable(3), cp.Variable(3), cp.Parameter(value=1), cp.Parameter(value=1)

    def written():
        plain = [cp.norm1(x), cp.norm1(y), cp.norm1(p * x), cp.norm1(q * x), cp.norm1(x[::-1])]
        return plain + [write(x, k) for write in REPEATED.values() for k in (1.0, 2.0)]

    table = [[are_equal(a, b) for a in written()] for b in written()]
    assert np.array_equal(table, np.eye(len(table)))


def _near_a_target(X, constraints, extra=0):
    target = np.random.default_rng(1).normal(size=X.shape) * 3
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target) + extra), constraints)


@pytest.mark.parametrize("name", CURVED)
def test_like_terms_as_costs_and_limits(name, either_size):
    def build():
        rng, X = np.random.default_rng(0), cp.Variable((3, COUNT), value=np.zeros((3, COUNT)))
        terms = [cp.sum(CURVED[name](rng, X[:, k])) for k in np.arange(2 * COUNT) // 2]
        limits = [term <= term.value + rng.uniform(0.5, 1) for term in terms[::2]]
        X.value = None
        return _near_a_target(X, limits, sum(terms[1::2]) / 100)

    assert_matches_direct(build, tolerance=2e-3)


CONSTRAINTS = {
    "rows": lambda r, x: [r.normal(size=3) @ x <= 1, x[:2] >= -r.random(2), x[2] <= np.inf],
    "equalities": lambda r, x: [x[0] == r.normal(), cp.reshape(x[1:], (1, 2), order="F") == 1],
    "signs": lambda r, x: [cp.NonNeg(1 - x), cp.Zero(cp.sum(x))],
    "boxes": lambda r, x: [cp.abs(x) <= r.uniform(1, 2)],
    "balls": lambda r, x: [cp.norm(x - r.normal(size=3)) <= 1],
    "squared balls": lambda r, x: [cp.sum_squares(x) <= r.uniform(1, 2)],
    "cones": lambda r, x: [cp.SOC(x[0] + 1, x[1:])],
    "exponential cones": lambda r, x: [cp.ExpCone(x[0], 1, x[1] + 9)],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_each_constraint_gets_its_own_dual(name, either_size):
    def build():
        rng, X = np.random.default_rng(0), cp.Variable((3, COUNT))
        return _near_a_target(X, [c for k in range(COUNT) for c in CONSTRAINTS[name](rng, X[:, k])])

    assert_matches_direct(build, tolerance=1e-3)
    counts = [row.count for row in cb.decompose(build()).rows if row.part != "f"]
    assert min(counts) >= COUNT and sum(counts) == len(build().constraints)


@pytest.mark.parametrize("options", [{"method": "BMM-D"}, {"subproblem": "full"}])
def test_cvxpy_can_compile_them(options):
    def build():
        X = cp.Variable((3, COUNT))
        limits = [cp.exp(X[0, k]) + cp.norm(X[1:, k]) <= 2 + k / 9 for k in range(COUNT)]
        return _near_a_target(X, limits)

    assert_matches_direct(build, tolerance=1e-3, **options)


def test_a_term_that_all_share_has_one_epigraph():
    rng, x = np.random.default_rng(0), cp.Variable(20)
    margin = cp.norm1(x) / 10
    problem = _near_a_target(x, [rng.normal(size=20) @ x + margin <= 1 for _ in range(COUNT)])
    assert cb.decompose(problem).lifted <= COUNT + 2 * x.size
    assert problem.solve(method="bundle") == pytest.approx(solve_directly(problem).value, rel=1e-5)


def test_parameters_change_between_solves(either_size):
    rng, X = np.random.default_rng(0), cp.Variable((2, COUNT + 1))
    A, aims, weight = cp.Parameter((2, 2)), cp.Parameter((2, COUNT)), cp.Parameter(nonneg=True)
    cost = sum(
        weight * cp.norm1(X[:, k]) + cp.sum_squares(X[:, k] - aims[:, k]) for k in range(COUNT)
    )
    limits = [cp.norm(X[:, k + 1] - A @ X[:, k]) <= 0.5 for k in range(COUNT)]
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(X)), limits)
    for changed in (problem.parameters(), [aims], [A], [weight]):
        for parameter in changed:
            parameter.value = rng.uniform(0.1, 2, parameter.shape)
        value, duals = problem.solve(method="bundle"), [limit.dual_value for limit in limits]
        assert value == pytest.approx(solve_directly(problem).value, rel=1e-5)
        assert_close(np.array(duals), np.array([limit.dual_value for limit in limits]), 2e-3)


def test_a_certificate_is_shared_out():
    x = cp.Variable(COUNT)
    rises = [x[k] >= x[k - 1] + 1 for k in range(COUNT)]
    assert cb.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), rises)).status == cp.INFEASIBLE
    duals = np.array([rise.dual_value for rise in rises])
    assert duals.min() > 0 and duals == pytest.approx(duals[0], rel=1e-4)


def test_bad_data_is_traced_to_its_constraint():
    x, limits = cp.Variable(COUNT), cp.Parameter(COUNT, value=np.ones(COUNT))
    rows = [x[k] == limits[k] + (np.inf if k == 17 else 0) for k in range(COUNT)]
    with pytest.raises(ValueError, match="constraint 17 contains inf"):
        cb.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), rows))


def test_split_may_name_some_of_many_like_constraints():
    rng, X = np.random.default_rng(0), cp.Variable((3, COUNT), nonneg=True)
    ties = [cp.sum(X[i]) <= 5 for i in range(3)]
    own = [cp.sum(X[:, k]) <= 1 for k in range(COUNT)]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(rng.random(X.shape), X))), own + ties)
    value = problem.solve(method="bundle")
    result = cb.solve(problem, split=ties)
    assert result.algorithm == "dual bundle" and result.value == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("count", [3, COUNT])
def test_a_sum_of_blocks_of_features_is_one_array_in_every_solve(count):
    rng, y = np.random.default_rng(0), cp.Parameter(400)
    blocks = [(rng.normal(size=(400, 6)), cp.Variable(6)) for _ in range(count)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(sum(X @ w for X, w in blocks) - y)))
    arrays = []
    for y.value in rng.normal(size=(2, 400)):
        problem.solve(method="bundle")
        expected = np.linalg.lstsq(np.hstack([X for X, _ in blocks]), y.value)[0]
        assert_close(np.concatenate([w.value for _, w in blocks]), expected, 1e-4)
        (term,) = session_of(problem).current.composite.f.terms
        arrays += [product.array for product in term.argument.linear.products]
    assert len(arrays) == 2 and (arrays[0] is arrays[1] or count > 3)  # small ones are written out


def test_a_callback_sees_multipliers_in_the_order_of_the_equalities():
    X, level, seen = cp.Variable((3, COUNT)), cp.Parameter(value=1.0), []
    rows = [row for k in range(COUNT) for row in (X[0, k] == level, X[1:, k] == k)]
    cb.solve(_near_a_target(X, rows), callback=lambda iterate: seen.append(iterate.v))
    assert_close(seen[-1], np.hstack([row.dual_value for row in rows]), 1e-9)


@pytest.mark.parametrize("atom", [cp.sum_squares, cp.norm1])
def test_a_limit_on_a_long_sum_keeps_its_dual(atom):
    def build():
        X = cp.Variable((3, COUNT))
        return _near_a_target(X, [sum(atom(X[:, k]) for k in range(COUNT)) <= 20])

    ours, direct = build(), solve_directly(build())
    ours.solve(method="bundle")
    assert np.shape(ours.constraints[0].dual_value) == np.shape(direct.constraints[0].dual_value)
    assert_close(ours.constraints[0].dual_value, direct.constraints[0].dual_value, 1e-4)


def test_variables_are_found_in_order_and_shared_parts_are_visited_once():
    x, y, z = cp.Variable(2), cp.Variable(2), cp.Variable()
    constraint = cp.norm(y + x) + z <= cp.sum(x)
    assert [v.id for v in variables_of(constraint)] == [v.id for v in constraint.variables()]
    state = y + x
    for _ in range(60):  # as a tree, it would have 2^60 leaves
        state = cp.maximum(state, state)
    assert [v.id for v in variables_of(state)] == [y.id, x.id]
