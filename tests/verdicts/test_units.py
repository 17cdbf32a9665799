"""A verdict and a value do not depend on the units in which a problem is written."""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import composite_of, solve_directly, solve_unfinished

import cvxbundle as cb
from cvxbundle.accelerators import equilibration
from cvxbundle.accelerators.equilibration import equilibrate
from cvxbundle.conic.cones import ConeSizes, ConicPoint, StandardForm
from cvxbundle.verdicts.conic import conflict

SIZE, HEIGHT = 5, 24


class Units(NamedTuple):
    variable: float = 1.0  # of the first entry
    row: float = 1.0  # of the first inequality
    objective: float = 1.0
    shift: float = 0.0
    negligible: float = 0.0  # in place of the zeros of the data
    start: float | None = None


CHANGES = [
    *(Units(**{name: size}) for name in ("variable", "row", "objective") for size in (1e-8, 1e8)),
    Units(shift=1e6),
    Units(negligible=1e-18),
    Units(start=1e-9),
    Units(start=1e4),
]


def absolute_sum(z):
    return np.abs(z).sum(), np.sign(z)


LOSSES = {
    "linear": lambda r: cp.sum(r),
    "least absolute": cp.norm1,
    "squares": cp.sum_squares,
    "norm": cp.norm2,
    "kinked oracle": lambda r: cb.oracle(absolute_sum, r, smooth=False),
}


def build(loss, fate, units):
    rng = np.random.default_rng(list(fate.encode()))
    data = rng.standard_normal((2, HEIGHT, SIZE))
    kept = rng.random(data.shape) < 0.7
    F, G = np.where(kept, data, units.negligible * rng.random(data.shape) ** 4)
    target, room = rng.standard_normal(HEIGHT), 0.1 + rng.random(HEIGHT)
    x, extra = cp.Variable(SIZE), cp.Variable()
    u = cp.multiply(np.append(1 / units.variable, np.ones(SIZE - 1)), x - units.shift)
    rows = np.append(units.row, np.ones(HEIGHT - 1))
    constraints = [rows[:, None] * G @ u <= rows * room, extra >= u[0]]
    if fate == "infeasible":
        constraints.append(G[:3].sum(axis=0) @ u >= room[:3].sum() + 0.01)
    cost = LOSSES[loss](F @ u - target) + (-0.1 if fate == "unbounded" else 0.1) * extra
    if units.start is not None:
        x.value, extra.value = np.full(SIZE, units.start), units.start
    return cp.Problem(cp.Minimize(units.objective * cost), constraints)


def name_of(units):
    changed = units._asdict().items() - Units()._asdict().items()
    return "{}={:g}".format(*changed.pop())


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("units", CHANGES, ids=name_of)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.sweep
def test_the_value(loss, units):
    plain = "least absolute" if loss == "kinked oracle" else loss
    best = solve_directly(build(plain, "optimal", Units())).value
    result = cb.solve(build(loss, "optimal", units), warm_start=True)
    assert result.status == "optimal"
    assert result.value / units.objective == pytest.approx(best, rel=1e-5)
    assert result.bound / units.objective <= best + 1e-7 * abs(best)


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("units", CHANGES, ids=name_of)
@pytest.mark.parametrize("fate", ["infeasible", "unbounded"])
@pytest.mark.parametrize("loss", ["least absolute", "squares"])
def test_no_solution(loss, fate, units):
    assert cb.solve(build(loss, fate, units), warm_start=True).status == fate


@pytest.mark.parametrize("units", CHANGES, ids=name_of)
@pytest.mark.sweep
def test_no_solution_with_a_kinked_oracle(units):
    options = {"warm_start": True, "max_iter": 40}
    assert cb.solve(build("kinked oracle", "infeasible", units), **options).status == "infeasible"
    unbounded = solve_unfinished(build("kinked oracle", "unbounded", units), **options)
    assert unbounded.status in ("unbounded", "user_limit") and unbounded.bound == -np.inf


def test_rows_that_are_not_sampled_follow_the_units():
    """Most of a long chain is left out of the fit, and some of it lies far from all that is in."""

    def scales(unit):
        gains, w = np.random.default_rng(0).normal(size=(3000, 4)).cumsum(axis=0), cp.Variable(4)
        drawdown = cp.max(cp.cummax(gains @ w) - gains @ w)
        composite = composite_of(cp.Problem(cp.Minimize(drawdown), [cp.sum(w) == unit, w >= 0]))
        start = composite.f.evaluate(np.zeros(composite.size))
        with np.errstate(all="ignore"):
            return equilibrate(composite, start, 0 * start.x).columns / unit

    assert np.abs(np.log10(scales(1e9) / scales(1))).max() < 2


def test_a_power_whose_base_has_far_too_small_a_scale_proves_no_conflict():
    """The bound on it then has a weight near zero, so the certificate seems to cancel."""
    # Variables x and t, with x >= 1, 1 - 1e-50 t >= 0, and (t, 1, 1e12 x) in a power cone.
    matrix = sp.csr_array([[1, 0], [0, -1e-50], [0, 1], [0, 0], [1e12, 0]])
    sizes = ConeSizes(nonnegative=2, power=(0.25,))
    form = StandardForm(matrix, np.array([-1.0, 1, 0, 1, 0]), sizes, np.zeros(2), 0 * matrix[:2])
    z = np.array([1, 1e-3, 1e-20, 1e-2, -1e-12])
    point = ConicPoint(cp.INFEASIBLE, form, np.zeros(2), np.zeros(2), z, np.zeros(5))
    assert -z @ form.offset > 0 > conflict(point, np.ones(1), np.ones(1))


@pytest.mark.parametrize("power", [1.5, 3])
@pytest.mark.parametrize("factor", [1e-12, 1e-66])
def test_scales_that_are_far_too_small_make_no_conflict_of_a_cost(monkeypatch, power, factor):
    """The bound on the power would then be vast, which a certificate may mistake for impossible."""

    def too_small(*arguments):
        fit = equilibrate(*arguments)
        small = {name: factor * getattr(fit, name) for name in ("columns", "rows", "objective")}
        return replace(fit, **small)

    monkeypatch.setattr(equilibration, "equilibrate", too_small)
    x = cp.Variable(11)
    cost = cp.sum(cp.abs(cp.diff(x)) ** power)
    result = cb.solve(cp.Problem(cp.Minimize(cost), [x[0] == 1, x[-1] == 2]))
    assert result.status == "optimal" and result.value == pytest.approx(10 * 0.1**power, rel=1e-5)
