"""Small models of every kind, each with a unique primal and dual solution.

A model is a function of a variable x of length 6 that returns an objective and constraints.
"""

from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from helpers import solve_directly

rng = np.random.default_rng(1)
P, q = rng.standard_normal((15, 6)), rng.standard_normal(15)
C, c = rng.standard_normal((4, 6)), rng.standard_normal(6)
R = rng.uniform(0.5, 1.5, (15, 6))
S = P.T @ P / 15
W = rng.standard_normal((3, 3))
SYM = W + W.T
T = rng.standard_normal((2, 3, 2))
COUNTS = np.arange(15) % 4
weights = np.arange(1.0, 7.0)


def fit(x):
    return cp.sum_squares(P @ x - q)


def near(X, target):
    return cp.sum_squares(X - target)


def on_plane(objective):
    return lambda x: (objective(x), [cp.sum(x) == 1])


def fit_plus(term):
    return on_plane(lambda x: fit(x) + term(x))


def fit_with(constraint):
    return lambda x: (fit(x), [constraint(x), cp.sum(x) == 1])


def matrix(objective, constraints=lambda X: [], shape=(3, 3), **attributes):
    def model(_):
        X = cp.Variable(shape, **attributes)
        return objective(X), constraints(X)

    return model


def two_variables(x):
    t = cp.Variable()
    return fit(x) + cp.square(t - 3), [x[0] + t == 1, cp.Constant(1) == x[1], x[2] == 1, t <= 0.5]


def only_in_constraints(x):
    y = cp.Variable(4)
    return fit(x), [C @ x == y, y >= 0.1]


def norm_in_disguise(bound):
    def model(x):
        t = cp.Variable()
        return 3 * cp.square(t) + c @ x, [cp.sum(x) == 1, bound(t, P @ x - q)]

    return model


def with_parameters(x):
    gain, rows = cp.Parameter(nonneg=True, value=0.7), cp.Parameter((4, 6), value=C)
    limit = cp.Parameter(6, value=np.full(6, -0.2))
    return gain * gain * fit(x) + gain * cp.norm1(x), [rows[:2] @ x == gain, x >= limit]


REDUCED = {
    "unconstrained": lambda x: (fit(x), []),
    "maximize": on_plane(lambda x: -fit(x) + c @ x + 3),
    "quad_form": on_plane(lambda x: cp.quad_form(x - c, S) + c @ x),
    "quad_form of a product": fit_plus(lambda x: cp.quad_form(P[:6] @ x + 1, S)),
    "sparse quad_form": on_plane(lambda x: cp.quad_form(x, cp.psd_wrap(sp.csr_array(S)))),
    "concave quad_form": on_plane(lambda x: cp.quad_form(x, -S) + c @ x),
    "weighted squares": on_plane(lambda x: weights @ cp.square(x - c)),
    "sum_squares by axis": on_plane(
        lambda x: weights[:2] @ cp.sum_squares(cp.reshape(x - c, (2, 3), order="C"), axis=1)
    ),
    "squared norm": on_plane(lambda x: cp.norm(P @ x - q) ** 2),
    "huber": on_plane(lambda x: cp.sum(cp.huber(P @ x - q, 0.5))),
    "logistic": on_plane(lambda x: cp.mean(cp.logistic(cp.multiply(q, P @ x)))),
    "exp": on_plane(lambda x: cp.sum(cp.exp(P @ x / 2)) + 0.1 * cp.sum_squares(x)),
    "log_sum_exp": fit_plus(lambda x: cp.log_sum_exp(3 * P @ x)),
    "log_sum_exp by axis": fit_plus(
        lambda x: weights[:3] @ cp.log_sum_exp(cp.reshape(P @ x, (3, 5), order="C"), axis=1)
    ),
    "squared hinge": fit_plus(lambda x: cp.sum(cp.square(cp.pos(1 - P @ x)))),
    "squared neg": fit_plus(lambda x: 5 * cp.sum_squares(cp.neg(x))),
    "fourth power": fit_plus(lambda x: cp.sum((P @ x) ** 4)),
    "cube": fit_plus(lambda x: cp.sum(x**3)),
    "power of abs": fit_plus(lambda x: cp.sum(cp.abs(P @ x) ** 1.5)),
    "sqrt": on_plane(lambda x: weights @ cp.sqrt(x)),
    "inv_pos": on_plane(lambda x: weights @ cp.inv_pos(x)),
    "log": on_plane(lambda x: weights @ cp.log(x)),
    "log1p": fit_plus(lambda x: -cp.sum(cp.log1p(3 * x))),
    "kelly": lambda x: (cp.sum(cp.log(R @ x)), [cp.sum(x) == 1, x >= 0]),
    "analytic centre": lambda x: (cp.sum(cp.log(1 - P @ (x - 5))) - near(x, 5), []),
    "entropy": lambda x: (cp.sum(cp.entr(x)), [cp.sum(x) == 1, weights @ x == 1.5]),
    "kl_div to a constant": on_plane(lambda x: cp.sum(cp.kl_div(x, weights))),
    "poisson": lambda x: (cp.sum(cp.kl_div(COUNTS, R @ x)), [x >= 0]),
    "rel_entr of two": fit_plus(lambda x: cp.sum(cp.rel_entr(x[:3] + 1, x[3:] + 0.5))),
    "l1": fit_plus(lambda x: 3 * cp.norm1(x)),
    "weighted l1 in a box": lambda x: (
        fit(x) + weights @ cp.abs(x) / 4,
        [cp.sum(x) == 1, x <= 0.3, -2 * x <= 0.1],
    ),
    "shifted abs": fit_plus(lambda x: 4 * cp.norm1(x - c / 4)),
    "two kinks": fit_plus(lambda x: 2 * cp.norm1(x) + 2 * cp.norm1(x - c / 4)),
    "pos and neg": fit_plus(lambda x: 3 * cp.sum(cp.pos(-2 * x)) + cp.sum(cp.neg(-x))),
    "hinge": fit_plus(lambda x: cp.sum(cp.pos(1 - P @ x))),
    "quantile": fit_plus(lambda x: cp.sum(cp.maximum(0.8 * (P @ x - 1), -0.2 * (P @ x - 1)))),
    "scalene": fit_plus(lambda x: cp.sum(cp.scalene(P @ x - 1, 0.8, 0.2))),
    "minimum": fit_plus(lambda x: -5 * cp.sum(cp.minimum(0.1, x))),
    "total variation": fit_plus(lambda x: 3 * cp.tv(x)),
    "group norms": fit_plus(lambda x: 9 * cp.norm(x[:2]) + 2 * cp.norm(2 * x[2:] - 1)),
    "group norms by axis": fit_plus(
        lambda x: 6 * cp.sum(cp.norm(cp.reshape(x, (2, 3), order="F"), axis=0))
    ),
    "sparse group lasso": fit_plus(lambda x: 3 * cp.norm(x[:3]) + cp.norm1(x)),
    "norm of a product": fit_plus(lambda x: 3 * cp.norm(C @ x - 1)),
    "norm_inf": fit_plus(lambda x: 9 * cp.norm_inf(x)),
    "norm_inf of a product": fit_plus(lambda x: 9 * cp.norm_inf(P @ x)),
    "ball": fit_with(lambda x: 3 * cp.norm(2 * x - 0.2) <= 1.5),
    "squared ball": fit_with(lambda x: cp.sum_squares(x) <= 0.2),
    "l1 ball": fit_with(lambda x: cp.norm1(x) <= 1.05),
    "turnover": fit_with(lambda x: cp.sum(cp.abs(2 * x - weights / 10)) <= 0.5),
    "ellipsoid": fit_with(lambda x: cp.norm(C @ x) <= 0.3),
    "abs bound": fit_with(lambda x: cp.abs(x) <= 0.25),
    "norm_inf bound": fit_with(lambda x: cp.norm_inf(x) <= 0.25),
    "inequalities": fit_with(lambda x: C @ x >= 0.3),
    "NonNeg": fit_with(lambda x: cp.NonNeg(x - 0.1)),
    "Zero": fit_with(lambda x: cp.Zero(C[:2] @ x - 1)),
    "infinite bounds": fit_with(lambda x: x <= np.array([np.inf, 0.1, np.inf, 0.1, 0.1, np.inf])),
    "looser twin bound": lambda x: (fit(x), [x >= 0.1, x >= -1]),
    "sparse data": lambda x: (near(sp.csr_matrix(P) @ x, q), [sp.coo_array(C) @ x == 1]),
    "pandas data": lambda x: (
        near(cp.Constant(pd.DataFrame(P).to_numpy()) @ x, pd.Series(q)),
        [x @ pd.DataFrame(C).T == 1],
    ),
    "two variables": two_variables,
    "parameters": with_parameters,
    "cumsum": on_plane(lambda x: near(cp.cumsum(x), c)),
    "convolve": on_plane(lambda x: near(cp.convolve(weights[:3], x), q[:8])),
    "scalar": matrix(lambda t: cp.square(t - 2) + cp.abs(t), lambda t: [t <= 1], shape=()),
    "matrix": matrix(
        lambda X: near(W @ X @ SYM, W) + near(X, 0), lambda X: [cp.sum(X, axis=0) == 1, X >= 0]
    ),
    "three dimensions": matrix(
        lambda X: near(X, T), lambda X: [cp.sum(X, axis=(0, 2)) == 1, X >= 0], shape=T.shape
    ),
    "symmetric": matrix(lambda X: near(X, W), lambda X: [cp.trace(X) == 1, X >= 0], symmetric=True),
    "diagonal": matrix(lambda X: near(X, W), lambda X: [cp.trace(X) == 1], diag=True),
    "sparse variable": matrix(
        lambda X: near(X, W), lambda X: [cp.sum(X) == 1], sparsity=([0, 1, 2], [2, 0, 1])
    ),
    "nonneg": matrix(lambda X: near(X, W), lambda X: [cp.sum(X) == 1], nonneg=True),
    "nonpos": matrix(lambda X: near(X, W), nonpos=True),
    "bounds": matrix(lambda X: near(X, W), lambda X: [cp.sum(X) == 1], bounds=[-0.2, abs(SYM)]),
}

OTHER = {
    "only in constraints": only_in_constraints,
    "linear program": lambda x: (c @ x, [cp.sum(x) == 1, x >= 0, C @ x <= 0.4]),
    "box program": lambda x: (c @ x, [x >= -1, x <= weights]),
    "least absolute deviations": on_plane(lambda x: cp.norm1(P @ x - q)),
    "norm alone": on_plane(lambda x: cp.norm(P @ x - q)),
    "constant objective": lambda x: (cp.Constant(4), [P[:6] @ x == c]),
    "max": fit_plus(lambda x: 5 * cp.max(P @ x)),
    "square of a norm": fit_plus(lambda x: cp.square(cp.norm1(x))),
    "sum_largest": fit_plus(lambda x: 4 * cp.sum_largest(x, 2)),
    "sum_smallest": fit_plus(lambda x: -2 * cp.sum_smallest(P @ x, 2.5)),
    "three pieces": fit_plus(lambda x: cp.sum(cp.maximum(P @ x, 2 * P @ x - 0.3, -1))),
    "min by axis": fit_plus(
        lambda x: -weights[:3] @ cp.min(cp.reshape(P @ x, (3, 5), order="C"), axis=1)
    ),
    "cummax": fit_plus(lambda x: 2 * cp.sum(cp.cummax(x) - x)),
    "mixed_norm": fit_plus(lambda x: 5 * cp.mixed_norm(cp.reshape(x, (3, 2), order="F"), 2, 1)),
    "composition": fit_plus(lambda x: cp.log_sum_exp(-3 * cp.log(R @ x))),
    "smooth of kinks": fit_plus(lambda x: cp.sum(cp.exp(cp.abs(C @ x)))),
    "cvar limit": fit_with(lambda x: cp.cvar(R @ x, 0.8) <= 1.12),
    "elementwise limits": fit_with(lambda x: cp.exp(C @ x) <= 1.05 + x[0]),
    "log limit": fit_with(lambda x: cp.sum(cp.log(x)) >= -11.5),
    "entropy limit": fit_with(lambda x: cp.sum(cp.entr(x)) >= 1.7),
    "slack limit": fit_with(lambda x: cp.quad_form(x, S) <= 30),
    "norm below an affine": fit_with(lambda x: cp.norm(C @ x) <= 0.1 + x[0]),
    "norm in a cone": norm_in_disguise(lambda t, a: cp.SOC(2 * t, a)),
    "norm under a bound": norm_in_disguise(lambda t, a: cp.norm(a) / 3 <= t),
    "3-norm": fit_plus(lambda x: 4 * cp.pnorm(x, 3)),
    "geo_mean": lambda x: (cp.geo_mean(x), [weights @ x == 1]),
    "quad_over_lin": fit_plus(lambda x: cp.quad_over_lin(x[1:], x[0])),
    "quadratic constraint": fit_with(lambda x: cp.quad_form(x, S) + c @ x / 9 <= 0.1),
    "second-order cone": fit_with(lambda x: cp.SOC(x[0], x[1:] - 0.1)),
    "second-order cones": fit_with(
        lambda x: cp.SOC(x[:2], cp.reshape(x[2:], (2, 2), order="F") + 0.1)
    ),
    "exponential cone": fit_with(lambda x: cp.ExpCone(x[:2], x[2:4] + 1, x[4:] + 0.5)),
    "log_sum_exp bound": fit_with(lambda x: cp.log_sum_exp(4 * x) <= 2.5),
    "power cone": fit_with(lambda x: cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3)),
    "general power cone": fit_with(
        lambda x: cp.PowConeND(x[:3] + 0.1, x[3] + 1, np.array([0.2, 0.3, 0.5]))
    ),
    "cones and logistic": lambda x: (
        cp.sum(cp.logistic(P @ x)) + cp.sum(cp.exp(x)),
        [cp.SOC(x[0], x[1:] - 0.1), cp.ExpCone(x[1], x[2] + 1, x[3] + 0.5), cp.sum(x) == 1],
    ),
    "semidefinite": matrix(
        lambda X: cp.trace(SYM @ X), lambda X: [X >> 0, cp.trace(X) == 1], symmetric=True
    ),
    "PSD variable": matrix(lambda X: near(X, SYM), lambda X: [cp.diag(X) == 1], PSD=True),
    "NSD variable": matrix(lambda X: near(X, SYM), NSD=True),
    "log_det": matrix(lambda X: cp.log_det(X) - cp.trace(S[:3, :3] @ X), PSD=True),
    "nuclear norm": matrix(lambda X: near(X, W) + cp.normNuc(X), lambda X: [X[0, 0] == 1]),
    "spectral norm": matrix(lambda X: near(X, C) + 3 * cp.sigma_max(X), shape=C.shape),
    "tall nuclear norm": matrix(
        lambda X: near(X, C.T) + cp.normNuc(-2 * X) + cp.sum(cp.abs(X)) / 3, shape=(6, 4)
    ),
    "nuclear ball": matrix(
        lambda X: near(X, C), lambda X: [2 * cp.normNuc(X) <= 5, X[0, 0] == 0.3], shape=C.shape
    ),
    "spectral ball": matrix(lambda X: near(X, W), lambda X: [cp.sigma_max(X - 0.1) <= 0.6]),
    "extreme eigenvalues": matrix(
        lambda X: near(X, SYM) + cp.lambda_max(X) - 2 * cp.lambda_min(X), symmetric=True
    ),
    "eigenvalue bounds": matrix(
        lambda X: near(X, SYM),
        lambda X: [cp.lambda_min(X) >= -0.5, cp.lambda_max(X) <= X[0, 0] + 0.3],
        symmetric=True,
    ),
    "unsymmetric in a cone": matrix(lambda X: near(X, W), lambda X: [X >> 0]),
    "graphical lasso": matrix(
        lambda X: cp.log_det(X) - cp.trace(S[:3, :3] @ X) - 0.1 * cp.sum(cp.abs(X)), PSD=True
    ),
    "D-optimal design": lambda x: (
        cp.log_det(P[:3] @ cp.diag(x) @ P[:3].T),
        [cp.sum(x) == 1, x >= 0],
    ),
    "A-optimal design": lambda x: (
        cp.matrix_frac(W, P[:3] @ cp.diag(x) @ P[:3].T + np.eye(3) / 9),
        [cp.sum(x) == 1, x >= 0],
    ),
    "E-optimal design": lambda x: (
        cp.lambda_min(P[:2] @ cp.diag(x) @ P[:2].T) - near(x, 0),
        [cp.sum(x) == 1, x >= 0],
    ),
    "log_det of few variables": fit_plus(
        lambda x: -cp.log_det(np.eye(6) + x[0] * S + x[1] * np.diag(c))
    ),
    "diagonal in a cone": matrix(lambda X: near(X, W), lambda X: [X >> SYM], diag=True),
    "sparse in a cone": matrix(lambda X: near(X, W) + cp.max(X), sparsity=([2, 1, 0], [2, 0, 1])),
}

ALL = REDUCED | OTHER


def builder(name, variable_scale=1.0, objective_scale=1.0):
    """With a scale, the variable of the problem is x / variable_scale."""

    def build():
        x = cp.Variable(6)
        scaled = x if np.all(variable_scale == 1) else cp.multiply(variable_scale, x)
        objective, constraints = ALL[name](scaled)
        sense = cp.Minimize if objective.is_convex() else cp.Maximize
        return cp.Problem(sense(objective_scale * objective), constraints)

    return build


@cache
def solved(name):
    """By a direct solve. Tests share it, so they must only read it."""
    return solve_directly(builder(name)())
