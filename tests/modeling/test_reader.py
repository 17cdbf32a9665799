"""After a Parameter changes, only what holds it is read again."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, solve_directly

import cvxbundle as cb
from cvxbundle.modeling import reader
from cvxbundle.modeling.sorter import Sorter


def count_calls(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(a) or real(*a))
    return calls


@pytest.mark.usefixtures("either_size")
def test_a_control_loop_reads_one_constraint_and_one_term(monkeypatch):
    def model(start, goal):
        x, u = cp.Variable(9), cp.Variable((8, 2))
        steps = [x[t + 1] == 1.1 * x[t] + u[t] @ [1, 0.5] for t in range(8)]
        cost = sum(cp.square(x[t]) + cp.sum_squares(u[t]) for t in range(8)) + (x[8] - goal) ** 2
        limits = [cp.norm2(u[t]) <= 0.4 for t in range(8)]
        return cp.Problem(cp.Minimize(cost), [*steps[:4], x[0] == start, *steps[4:], *limits])

    start, goal = cp.Parameter(value=1.0), cp.Parameter(value=0.0)
    problem = model(start, goal)
    cb.solve(problem)
    start.value, goal.value = 2.0, -1.0
    calls = [count_calls(monkeypatch, Sorter, n) for n in ("add_constraint", "add_term", "_place")]
    cb.solve(problem)
    assert list(map(len, calls)) == [1, 1, 1]
    direct = solve_directly(model(2.0, -1.0))
    assert problem.value == pytest.approx(direct.value, rel=1e-6)
    for ours, theirs in zip(problem.constraints, direct.constraints, strict=True):
        assert_close(ours.dual_value, theirs.dual_value, 1e-4)


@pytest.mark.usefixtures("either_size")
def test_a_bound_that_changes_on_the_entries_of_a_ball():
    cap, weight = cp.Parameter(), cp.Parameter(nonneg=True)
    x = cp.Variable(2, bounds=[-5, cap])
    problem = cp.Problem(cp.Maximize(weight * x[0] + x[1]), [cp.norm2(x) <= 1])
    for cap.value, weight.value, value in [(2, 1, 2**0.5), (0.6, 9, 6), (0.6, 0, 0.6), (3, 0, 1)]:
        assert problem.solve(method="bundle") == pytest.approx(value, rel=1e-6)


def test_cones_are_compiled_again_only_if_they_change(monkeypatch):
    x, tilt, floor = cp.Variable(3), cp.Parameter(3), cp.Parameter(value=1.0)
    calls = count_calls(monkeypatch, reader, "ConicRest")
    for bound, compilations in ((1.0, 1), (floor, 3)):
        problem = cp.Problem(cp.Minimize(tilt @ x), [cp.constraints.PowCone3D(*x[:2], bound, 0.5)])
        for floor.value in (1.0, 2.0, 3.0):
            tilt.value = np.array([floor.value, 4, 0])
            level = getattr(bound, "value", bound)
            assert problem.solve(method="bundle") == pytest.approx(4 * level * floor.value**0.5)
        assert len(calls) == compilations
        calls.clear()
