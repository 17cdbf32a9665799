"""Complex and geometric programs, against direct solves."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import TIGHT

import cvxbundle as cb

RNG = np.random.default_rng(0)
C = RNG.normal(size=(12, 5)) + 1j * RNG.normal(size=(12, 5))
GAINS = RNG.uniform(0.05, 0.2, (4, 4))


def beamformer():
    w = cp.Variable(5, complex=True)
    objective = cp.sum_squares(C[1:] @ w) + cp.norm1(w)
    return cp.Problem(cp.Minimize(objective), [C[0] @ w == 1 + 2j, cp.abs(w) <= 0.5])


def complex_data():
    x, target = cp.Variable(5), cp.Parameter(12, complex=True, value=C[:, 0] * 1j)
    return cp.Problem(cp.Minimize(cp.norm(C @ x - target)), [x >= 0, cp.sum(x) == 1])


def density_matrix():
    X = cp.Variable((5, 5), hermitian=True)
    energy = cp.real(cp.trace(C.conj().T @ C @ X)) + cp.sum_squares(X)
    return cp.Problem(cp.Minimize(energy), [X >> 0, cp.real(cp.trace(X)) == 1])


def box(wall=None):
    h, w, d = (cp.Variable(pos=True) for _ in range(3))
    wall = wall or cp.Parameter(pos=True, value=100.0)
    rules = [2 * (h * w + h * d) <= wall, w * d <= 10, h / w <= 2, h / w >= 0.5, d / w == 1.5]
    return cp.Problem(cp.Maximize(h * w * d), rules[:2] + rules[3:])


def power_control(floor=0.1):
    p = cp.Variable(4, pos=True)
    return cp.Problem(cp.Minimize(cp.sum((GAINS @ p + 0.5) / p)), [cp.sum(p) <= 3, p >= floor])


@pytest.mark.parametrize("build", [beamformer, complex_data, density_matrix, box, power_control])
def test_values_and_duals(build):
    direct, problem, seen = build(), build(), []
    gp = build in (box, power_control)
    direct.solve(solver="CLARABEL", gp=gp, **TIGHT)
    result = cb.solve(
        problem, gp=gp, callback=lambda it: seen.append((it.value, problem.objective.value))
    )
    assert problem.status == "optimal" and result is problem.solver_stats.extra_stats
    assert problem.value == result.value == pytest.approx(direct.value, rel=1e-6)
    assert result.history["value"][-1] == seen[-1][0] == pytest.approx(seen[-1][1], rel=1e-6)
    for ours, theirs in zip(problem.variables(), direct.variables(), strict=True):
        np.testing.assert_allclose(ours.value, theirs.value, atol=1e-4)
    for ours, theirs in zip(problem.constraints, direct.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-3)


def test_a_parameter_changes():
    problem = box(wall := cp.Parameter(pos=True))
    with pytest.raises(cp.error.ParameterError, match="has no value"):
        cb.solve(problem, gp=True)
    for wall.value in (100.0, 60.0):
        ours = problem.solve(method="bundle", gp=True)
        assert ours == pytest.approx(box(wall.value).solve(gp=True), rel=1e-6)


def test_no_solution():
    problem, z, x = power_control(floor=1), cp.Variable(complex=True), cp.Variable(pos=True)
    assert problem.solve(method="bundle", gp=True) == np.inf and problem.status == "infeasible"
    assert problem.variables()[0].value is None
    assert cb.solve(cp.Problem(cp.Minimize(0), [cp.abs(z) <= 1, z == 2j])).status == "infeasible"
    result = cb.solve(cp.Problem(cp.Minimize(x)), gp=True)
    assert (result.status, result.value) == ("unbounded", 0)


def test_the_wrong_rules():
    with pytest.raises(cp.DCPError, match="gp=True"):
        cb.solve(box())
    with pytest.raises(cp.error.DGPError, match="Drop gp=True"):
        cb.solve(cp.Problem(cp.Minimize(cp.square(cp.Variable() - 1))), gp=True)


def test_compare_and_decompose():
    for problem, options in ((beamformer(), {}), (box(), {"gp": True})):
        ours, direct = cb.compare(problem, **options).rows[:2]
        assert ours["value"] == pytest.approx(direct["value"], rel=1e-6)
    assert "x has 10 entries" in str(cb.decompose(beamformer()))
