"""If one of these fails, CVXPY has changed something that ``cvxpy_internals.py`` relies on."""

import cvxpy as cp
import numpy as np
import pytest

from cvxbundle import cvxpy_internals as internals
from cvxbundle.linalg.arrays import dense


def test_private_attributes_exist():
    problem = cp.Problem(cp.Minimize(0))
    for name in ("status", "value", "solution", "solver_stats", "compilation_time", "solve_time"):
        assert hasattr(problem, f"_{name}")
    assert cp.Variable(value=2.0)._value == 2


def test_atom_classes():
    x = cp.Variable(2)
    assert isinstance(cp.square(x), internals.Power)
    assert isinstance(cp.norm(x), internals.Pnorm)
    assert isinstance(cp.sum_squares(x), cp.quad_over_lin)
    assert isinstance(cp.pos(x), cp.maximum)
    assert internals.exponent(cp.inv_pos(x)) == -1
    assert internals.restricts_argument(x**3) and not internals.restricts_argument(x**4)


def test_standard_form():
    x = cp.Variable(3)
    total, cone = cp.sum(x) == 1, cp.SOC(x[0] + 5, x[1:])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 7), [cone, x >= 0, total])
    compiled = internals.Compiled(problem, "CLARABEL", constant=False)
    assert compiled.cone_sizes[:3] == (1, 3, (3,))
    assert dict(compiled.equality_rows()) == {total.id: slice(0, 1)}
    assert compiled.offset == 7
    raw = compiled.run({})
    assert compiled.invert(raw).opt_val == pytest.approx(7 + 1 / 3)
    assert compiled.duals_by_id(np.arange(7.0))[cone.id].tolist() == [4, 5, 6]


def test_reloading_gives_what_cvxpy_compiles():
    rng, x = np.random.default_rng(0), cp.Variable(3)
    bends, slope, row, sides = cp.Parameter(3, nonneg=True), *(cp.Parameter(3) for _ in range(3))
    cost = bends @ cp.square(x) + cp.quad_form(x, np.eye(3) + 1) + slope @ x
    problem = cp.Problem(cp.Minimize(cost), [row @ x == 1, x <= sides, cp.SOC(x[0] + 9, x[1:])])
    kept = None
    for changed in (problem.parameters(), [slope, sides], [row], [bends]):
        for parameter in changed:
            parameter.value = rng.uniform(1, 2, 3)
        kept = kept or internals.Reloadable(problem)
        kept.reload()
        fresh = internals.Compiled(
            cp.Problem(problem.objective, problem.constraints), "CLARABEL", constant=False
        )
        for name in "PAbc":
            np.testing.assert_allclose(dense(kept.data[name]), dense(fresh.data[name]))
        np.testing.assert_allclose(kept.run({}).x, fresh.run({}).x, atol=1e-6)


def test_the_conic_graph_of_one_atom():
    x = cp.Variable(3)
    top, constraints = internals.conic_graph(cp.pnorm(x, 3))
    assert top.is_affine() and any(isinstance(item, cp.SOC) for item in constraints)
    least = cp.Problem(cp.Minimize(top), [*constraints, x == [1, -2, 2]]).solve(solver="CLARABEL")
    assert least == pytest.approx(17 ** (1 / 3))
