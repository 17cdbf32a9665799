"""Random DCP models from the supported atoms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of, solve_directly
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from cvxbundle.modeling.layout import Layout

QUICK = settings(max_examples=60, deadline=None, derandomize=True, database=None)

# Each maps a 3 x 4 expression to another.
AFFINE = [
    lambda X, rng: rng.standard_normal((3, 3)) @ X,
    lambda X, rng: X @ sp.csr_array(rng.standard_normal((4, 4))),
    lambda X, rng: rng.standard_normal((3, 700)) / 50 @ (rng.standard_normal((700, 3)) @ X),
    lambda X, rng: X @ rng.standard_normal((4, 600)) @ rng.standard_normal((600, 4)) / 50,
    lambda X, rng: cp.multiply(rng.standard_normal(4), X) - rng.standard_normal((3, 1)),
    lambda X, rng: X / rng.uniform(1, 2, (3, 4)) + X[0, 1],
    lambda X, rng: cp.reshape(X.T, (3, 4), order=rng.choice(["C", "F"])),
    lambda X, rng: X[rng.integers(3, size=3)][:, ::-1],
    lambda X, rng: cp.vstack([X[0], np.ones(4), cp.sum(X, axis=0)]),
    lambda X, rng: cp.hstack([cp.diag(X[:, 0], 1)[:3, :3], cp.sum(X, axis=1, keepdims=True)]),
    lambda X, rng: cp.cumsum(X, axis=int(rng.integers(2))) / 2,
    lambda X, rng: cp.kron(rng.standard_normal((3, 2)), X[:1, :2]) + cp.trace(X[:, :3]),
    lambda X, rng: cp.concatenate(
        [cp.diff(X, axis=1), cp.vec(cp.upper_tri(X[:, :3]), order="F")[:, None]], axis=1
    ),
]
SMOOTH = [
    lambda X, w: cp.sum(cp.multiply(w - 1, X)),
    lambda X, w: cp.sum_squares(X),
    lambda X, w: w[:, 0] @ cp.square(X) @ w[0],
    lambda X, w: cp.quad_form(X[1], w.T @ w),
    lambda X, w: cp.sum(cp.huber(X, w[0, 0])),
    lambda X, w: cp.sum(cp.multiply(w, cp.logistic(X))[1:]),
    lambda X, w: cp.log_sum_exp(X),
    lambda X, w: w[0] @ cp.log_sum_exp(X, axis=0),
    lambda X, w: cp.mean(cp.exp(X / 4)),
    lambda X, w: cp.sum(cp.square(cp.pos(X))),
    lambda X, w: -cp.sum(cp.log(X + 40)) - cp.sum(cp.entr(X + 40)) / 9,
    lambda X, w: cp.sum(cp.kl_div(X[0] + 40, X[1] + 40)) + cp.sum(cp.inv_pos(X + 40)),
]
NONSMOOTH = [
    lambda X, w: cp.sum(cp.multiply(w, cp.abs(X))),
    lambda X, w: cp.sum(cp.pos(X - w)),
    lambda X, w: cp.sum(cp.maximum(X[0], X[1])),
    lambda X, w: w[0] @ cp.norm(X, 2, axis=0),
    lambda X, w: cp.norm_inf(X[2]),
]

chains = st.lists(st.sampled_from(range(len(AFFINE))), max_size=3)
recipes = st.tuples(
    st.integers(0, 2**16),
    st.lists(st.tuples(st.sampled_from(range(len(SMOOTH + NONSMOOTH))), chains), max_size=4),
    st.lists(st.tuples(st.sampled_from(["==", "<=", "ball"]), chains), max_size=3),
)


def model(recipe):
    """Strongly convex, with a known point that is strictly feasible for the inequalities."""
    seed, terms, conditions = recipe
    rng, X = np.random.default_rng(seed), cp.Variable((3, 4))
    X.value = rng.standard_normal((3, 4)) / 4

    def argument(chain):
        expression = X
        for index in chain:
            expression = AFFINE[index](expression, rng)
        return expression

    objective = cp.sum_squares(X - rng.standard_normal((3, 4)))
    for index, chain in terms:
        objective += rng.uniform(0.1, 2) * (SMOOTH + NONSMOOTH)[index](
            argument(chain), rng.uniform(0.1, 2, (3, 4))
        )
    constraints = []
    for kind, chain in conditions:
        side = {"==": lambda E: E[0, :2], "<=": lambda E: E, "ball": cp.norm}[kind]
        side = side(cp.vec(argument(chain), order="F") if kind == "ball" else argument(chain))
        constraints.append(side == side.value if kind == "==" else side <= side.value + 0.1)
    return cp.Problem(cp.Minimize(objective), constraints)


@QUICK
@given(recipes)
def test_the_composite_is_the_problem(recipe):
    problem = model(recipe)
    composite, values = composite_of(problem, rewrite=False), Layout(problem.variables()).read()
    assert not composite.others
    x = composite.with_consistent_slacks(np.append(values, np.zeros(len(composite.slacks))))
    point = composite.f.evaluate(x)
    assert composite.value(point) == pytest.approx(problem.objective.value, rel=1e-10)

    direction = np.random.default_rng(0).standard_normal(len(x))
    ahead, behind = (composite.f.evaluate(x + side * 1e-6 * direction) for side in (1, -1))
    slope = (ahead.value - behind.value) / 2e-6
    assert point.gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-5)
    bend = composite.f.hessian(point, np.arange(len(x))) @ direction
    np.testing.assert_allclose(bend, (ahead.gradient - behind.gradient) / 2e-6, 1e-4, 1e-5)

    problem.variables()[0].value = (values + direction[:12]).reshape((3, 4), order="F")
    residuals = [c.expr.value for c in problem.constraints if type(c).__name__ == "Equality"]
    found = composite.A @ (x + direction) - composite.b
    np.testing.assert_allclose(found[: 2 * len(residuals)], np.ravel(residuals), atol=1e-9)


@pytest.mark.sweep
@pytest.mark.usefixtures("either_size")
@QUICK
@given(recipes)
def test_the_solve_matches_a_direct_one(recipe):
    try:
        solve_directly(model(recipe))
    except (cp.SolverError, NotImplementedError):
        reject()  # there is no reference; CVXPY cannot compile a quad_form of a cumsum
    assert_matches_direct(lambda: model(recipe), duals=False, tolerance=1e-3, warm_start=False)
