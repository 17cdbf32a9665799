"""Neither a shift of the variables, nor a start, nor earlier solves may change an answer."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close, solve_directly, solve_unfinished
from models import ALL, builder, solved

import cvxbundle as cb
from cvxbundle.functions.prox import Prox

VECTOR_MODELS = [name for name in ALL if builder(name)().variables()[0].shape == (6,)]
pytestmark = pytest.mark.usefixtures("either_size")


def generator(name):
    return np.random.default_rng(list(name.encode()))


@pytest.mark.parametrize("name", VECTOR_MODELS)
@pytest.mark.sweep
def test_a_shift_of_the_variables(name):
    rng = generator(name)
    level = 10 ** rng.uniform(4, 8) * (1 if rng.random() < 0.5 else rng.uniform(-1, 1, 6))
    x, direct = cp.Variable(6), solved(name)
    objective, constraints = ALL[name](x - level)
    problem = cp.Problem(type(direct.objective)(objective), constraints)
    assert cb.solve(problem).status == "optimal"
    assert problem.value == pytest.approx(direct.value, rel=1e-5, abs=1e-6)
    assert_close(x.value - level, direct.variables()[0].value, 3e-4)


@pytest.mark.parametrize("name", VECTOR_MODELS)
@pytest.mark.sweep
def test_any_start(name):
    rng, direct, problem = generator(name), solved(name), builder(name)()
    for exponent in (rng.uniform(-60, -5), rng.uniform(2, 30), rng.uniform(-60, 30, 6)):
        problem.variables()[0].value = rng.choice([1, 1, 1, -1], 6) * 10**exponent
        assert cb.solve(problem).status == "optimal"
        assert problem.value == pytest.approx(direct.value, rel=1e-5, abs=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(8))
def test_any_sequence_of_parameter_changes(seed):
    rng = np.random.default_rng(seed)
    shapes = {"data": (70, 30), "target": 70, "tilt": 30, "total": (), "cap": (), "weight": ()}
    buffers = {name: np.array(rng.random(shape) + 0.1) for name, shape in shapes.items()}
    loss = [cp.sum_squares, lambda r: cp.sum(cp.huber(r)), cp.norm1, cp.norm_inf][seed % 4]

    def model(p):
        x = cp.Variable(30)
        cost = loss(p["data"] @ x - p["target"]) + p["tilt"] @ x + p["weight"] * cp.norm1(x)
        return cp.Problem(cp.Minimize(cost), [cp.sum(x) == p["total"], cp.abs(x) <= p["cap"]])

    parameters = {k: cp.Parameter(v.shape, value=v, nonneg=True) for k, v in buffers.items()}
    problem = model(parameters)
    for name in rng.choice(list(shapes), 10):
        factor = rng.choice([0, 1e-3, 1, 1, 30]) if name != "cap" else rng.choice([1e-3, 1, 1e6])
        buffers[name][...] = factor * (rng.random(shapes[name]) + 0.1)
        parameters[name].value = buffers[name]
        fresh = solve_directly(model({key: value.copy() for key, value in buffers.items()}))
        assert cb.solve(problem).status == fresh.status.removesuffix("_inaccurate")
        assert problem.value == pytest.approx(fresh.value, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("level", [0, 100, 1e6])
@pytest.mark.parametrize("weight", [1600, 129_600, 6e6, 1e9, 1e11])
def test_stiff_smoothers(weight, level):
    signal, x = np.cumsum(np.random.default_rng(1).standard_normal(300)), cp.Variable(300)
    stacked = np.vstack([np.eye(300), np.sqrt(weight) * np.diff(np.eye(300), 2, axis=0)])
    best = np.linalg.lstsq(stacked, np.append(signal, np.zeros(298)))[1][0]
    cost = cp.sum_squares(x - (signal + level)) + weight * cp.sum_squares(cp.diff(x, 2))
    result = cb.solve(cp.Problem(cp.Minimize(cost)))
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize("epoch", [0, 1e6, 1.7e9])
def test_a_schedule_in_timestamps(epoch):
    durations, start = np.array([0.3, 0.1, 0.25, 0.05]), cp.Variable(5)
    order = [start[1:] >= start[:-1] + durations, start[0] >= epoch]
    assert cb.solve(cp.Problem(cp.Minimize(cp.sum(start)), order)).status == "optimal"
    np.testing.assert_allclose(np.diff(start.value), durations, atol=1e-5)
    late = cp.Problem(cp.Minimize(cp.sum(start)), [*order, start[4] <= epoch + 0.6])
    assert cb.solve(late).status == "infeasible"


def test_the_last_check_catches_a_misread_objective(monkeypatch):
    real = Prox.value
    monkeypatch.setattr(Prox, "value", lambda self, x: real(self, x) + 1)
    result = solve_unfinished(builder("l1")())
    assert result.status == "user_limit" and "the objective is" in result.message


def test_data_changed_in_place_is_read_again():
    target, x = np.arange(4.0), cp.Variable(4)
    cap = x <= cp.Constant(np.full(4, 2.5))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cap])
    cb.solve(problem)
    cap.args[1].value[:] = 1.5
    result = cb.solve(problem)
    assert result.status == "optimal" and "constraint 0 is violated" in " ".join(result.notes)
    np.testing.assert_allclose(x.value, [0, 1, 1.5, 1.5], atol=1e-6)
