"""Sparse LPs that go to HiGHS: in a loop, on a network, or with a factor that fills in."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_close, assert_matches_direct, solve_directly

import cvxbundle as cb
from cvxbundle.kkt import sparse
from cvxbundle.strategy import linear_programs
from cvxbundle.subproblems import highs

BY_HIGHS = "HIGHS solved the subproblem."


def incidence(rng, nodes, arcs, gains=1.0):
    tails = np.append(np.arange(nodes), rng.integers(nodes, size=arcs - nodes))
    heads = (tails + np.where(np.arange(arcs) < nodes, 1, rng.integers(1, nodes, arcs))) % nodes
    entries = np.append(np.ones(arcs), -gains * np.ones(arcs))
    return sp.csr_array((entries, (np.append(tails, heads), np.tile(np.arange(arcs), 2))))


def planning(step):
    """A model, with its Parameters at that step of a loop; and what sets them for another."""
    rng = np.random.default_rng(0)
    A, x = rng.random((6, 20)) * (rng.random((6, 20)) < 0.5), cp.Variable(20)
    cost, need, gain = cp.Parameter(20), cp.Parameter(6), cp.Parameter()

    def move(step):
        rng = np.random.default_rng(step)
        cost.value, need.value = rng.normal(size=20), A @ rng.random(20)
        gain.value = 1 + step // 3

    move(step)
    rules = [A[:3] @ x == need[:3], A[3:] @ x >= need[3:], gain * x[0] + x[1] <= 4]
    rules += [x >= 0, 2 * x <= 3, x[:10] <= 1.2]
    return cp.Problem(cp.Minimize(cost @ x + 0.3 * cp.norm1(x - 0.4)), rules), move


@pytest.mark.usefixtures("no_fallbacks")
def test_a_loop_with_new_costs_sides_and_entries(capfd):
    problem, move = planning(0)
    for step in range(7):
        move(step)
        result, direct = cb.solve(problem), solve_directly(planning(step)[0])
        assert (BY_HIGHS in result.notes) == (step > 0)
        assert result.value == pytest.approx(direct.value, rel=1e-7)
        for ours, theirs in zip(problem.constraints, direct.constraints, strict=True):
            assert_close(ours.dual_value, theirs.dual_value, 1e-5)
    assert not capfd.readouterr().out
    assert BY_HIGHS not in cb.solve(problem, warm_start=False).notes


def test_a_loop_through_every_status():
    x, least, slope = cp.Variable(3, nonneg=True), cp.Parameter(), cp.Parameter()
    rules = [x[0] + x[1] >= least, x[:2] <= 1, x[2] >= x[0]]
    problem = cp.Problem(cp.Minimize(x[0] + 2 * x[1] + slope * x[2]), rules)
    cases = (1, 0, 1), (3, 0, np.inf), (1.5, 0, 2), (1, -1, -np.inf), (0.5, 2, 1)
    for least.value, slope.value, value in cases:
        assert problem.solve(method="bundle") == pytest.approx(value)


@pytest.fixture
def steps(monkeypatch):
    """Of each run of HiGHS."""
    steps, run = [], highs.run

    def counted(model):
        status = run(model)
        steps.append(model.getInfo().simplex_iteration_count)
        return status

    monkeypatch.setattr(highs, "run", counted)
    return steps


@pytest.mark.usefixtures("no_fallbacks")
def test_the_first_basis_is_the_last_solutions_active_set(steps):
    def trend(weight):
        y, x = np.random.default_rng(0).normal(size=400).cumsum(), cp.Variable(400)
        fit = cp.norm1(x - y) + weight * cp.norm1(cp.diff(x, 2))
        return cp.Problem(cp.Minimize(fit), [x <= y.max() - 2])

    weight = cp.Parameter(nonneg=True, value=3.1)
    problem = trend(weight)
    assert BY_HIGHS not in cb.solve(problem).notes
    weight.value = 3.2
    result = cb.solve(problem)
    assert BY_HIGHS in result.notes and sum(steps) < 100  # from no basis, over 800
    assert result.value == pytest.approx(trend(3.2).solve(solver="CLARABEL"), rel=1e-6)


def test_a_basis_is_left_if_it_takes_more_steps_than_none(steps):
    rng = np.random.default_rng(0)
    x, lengths = cp.Variable(1500, nonneg=True), cp.Parameter(1500)
    A = incidence(rng, 300, 1500)
    problem = cp.Problem(cp.Minimize(lengths @ x), [A @ x == np.eye(300)[0] - np.eye(300)[150]])
    for _ in range(10):
        lengths.value = rng.random(1500)
        value = problem.solve(method="bundle")
        direct = cp.Problem(problem.objective, problem.constraints).solve(solver="CLARABEL")
        assert value == pytest.approx(direct, rel=1e-6)
    assert 0 < sum(steps) < 1000


def flows(gains):
    rng, x = np.random.default_rng(0), cp.Variable(3000, nonneg=True)
    A = incidence(rng, 800, 3000, gains)
    sides = A @ (rng.random(3000) * (rng.random(3000) < 0.02))
    return cp.Problem(cp.Minimize(rng.random(3000) @ x), [A @ x == sides, x <= 1])


@pytest.mark.usefixtures("no_fallbacks")
@pytest.mark.parametrize(("gains", "reason"), [(1, "network"), (0.99, "fills in")])
def test_a_first_solve(monkeypatch, gains, reason):
    monkeypatch.setattr(sparse, "BANDED_FLOPS", 0)
    monkeypatch.setattr(linear_programs, "LEAST_FILLED", 1e6)
    monkeypatch.setattr(linear_programs, "SHARE_OF_FACTORS", 1000)
    result = assert_matches_direct(lambda: flows(gains), duals=False)
    assert reason in result.notes[0] and result.notes[1] == BY_HIGHS


def test_too_many_steps_give_way_to_another_method(monkeypatch):
    monkeypatch.setattr(highs, "STEP_SECONDS", 0.1)
    result = assert_matches_direct(lambda: flows(1), duals=False)
    assert "too many steps" in result.notes[1] and BY_HIGHS not in result.notes
