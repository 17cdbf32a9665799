"""Whatever CVXPY accepts."""

import subprocess
import sys
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxbundle as cb


def parameter(value):
    return cp.Parameter(np.shape(value), value=value)


def distance_to_a_ray(x):
    y = cp.Variable(3)
    inner = cp.Problem(cp.Minimize(cp.norm1(x - y)), [y >= parameter(1.0)])
    return cp.sum_squares(x) + partial_optimize(inner, [y]), []


def with_an_empty_variable(x):
    none = cp.Variable(0)
    cost = cp.sum_squares(x - 1) + cp.sum(none) + cp.sum(cp.abs(none)) + cp.sum_squares(x[:0])
    return cost, [none >= 0, none == 1, x[:0] <= 1, cp.sum(cp.hstack([x, none])) == 0]


def upper_triangle(x):
    X = cp.Variable((3, 3))
    return cp.sum_squares(X), [cp.upper_tri(X) == cp.upper_tri(parameter(np.ones((3, 3))))]


def rounded_weights(x):
    t = cp.Variable()
    return -t, [cp.PowConeND(x, t, np.full(3, 0.3333333)), cp.sum(x) == 3]


def support_of(shape, describe, direction):
    """The support function of a set, at a direction that an equality fixes."""
    member, y = cp.Variable(shape), cp.Variable(shape)
    return lambda x: (cp.suppfunc(member, describe(member))(y), [y == np.array(direction)])


def two_supports(x):
    """Before CVXPY 1.10, nothing but their sets tells the two atoms apart."""
    z = cp.Variable(3)
    box, cross = (cp.suppfunc(z, [cp.norm(z, p) <= 1]) for p in ("inf", 1))
    return box(x) + cross(x), [x == np.array([1, -2, 3])]


def quantum_entropy(x, relative):
    X = cp.Variable((2, 2), symmetric=True)
    cost = cp.quantum_rel_entr(X, np.eye(2)) if relative else -cp.von_neumann_entr(X)
    return cost, [cp.trace(X) == 1]


def indicator_of_a_parameter(limit):
    return lambda x: (cp.sum(x) + cp.transforms.indicator([parameter(2.0) <= limit]), [x >= 1])


MODELS = {
    "von_neumann_entr": (partial(quantum_entropy, relative=False), -np.log(2)),
    "quantum_rel_entr": (partial(quantum_entropy, relative=True), -np.log(2)),
    "indicator of a Parameter": (indicator_of_a_parameter(3), 3),
    "broken indicator of a Parameter": (indicator_of_a_parameter(1), np.inf),
    "scalar complex Parameter": (
        lambda x: (cp.sum(x), [cp.abs(cp.Parameter(imag=True, value=2j) * x) <= 2]),
        -3,
    ),
    "two supports": (two_supports, 9),
    "support of a box": (support_of(3, lambda z: [cp.abs(z) <= 2], [1, -2, 3]), 12),
    "support of a ball": (support_of(2, lambda z: [cp.norm(z) <= 2], [3, 4]), 10),
    "support of an entropy ball": (support_of(1, lambda z: [cp.entr(z) >= 0], [2]), 2),
    "support of a spectraplex": (
        support_of((2, 2), lambda Z: [Z >> 0, Z == Z.T, cp.trace(Z) == 1], [[1, 2], [2, 1]]),
        3,
    ),
    "empty": (with_an_empty_variable, 3),
    "only empty": (lambda x: (cp.sum(cp.Variable(0)) + 2, []), 2),
    "no variables": (lambda x: (parameter(2.0), [parameter(1.0) == 1]), 2),
    "no variables, infeasible": (lambda x: (0, [parameter(0.0) == 1]), np.inf),
    "indicator": (
        lambda x: (cp.sum_squares(x) + cp.transforms.indicator([x >= parameter(2.0)]), []),
        12,
    ),
    "partial_optimize": (distance_to_a_ray, 2.25),
    "upper_tri": (upper_triangle, 3),
    "rounded weights": (rounded_weights, -1),
}


@pytest.mark.parametrize("method", ["bundle", "BMM", "BMM-D"])
@pytest.mark.parametrize("name", MODELS)
def test_odd_models(name, method, capfd):
    model, value = MODELS[name]
    objective, constraints = model(cp.Variable(3))
    result = cb.solve(cp.Problem(cp.Minimize(objective), constraints), method)
    assert result.status == ("optimal" if value < np.inf else "infeasible")
    assert result.value == pytest.approx(value, rel=1e-5)
    assert capfd.readouterr() == ("", "")


def test_atoms_may_be_functions():
    code = """import cvxpy as cp
for name in "huber abs logistic maximum multiply reshape norm1 quad_over_lin".split():
    setattr(cp, name, (lambda kind: lambda *a, **k: kind(*a, **k))(getattr(cp, name)))
import cvxbundle as cb
x = cp.Variable(2)
print(cb.solve(cp.Problem(cp.Minimize(cp.sum(cp.huber(x - 1)) + cp.norm1(x))), "BMM").subproblem)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "reduced"
