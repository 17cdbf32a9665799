"""Many nonlinear inequalities, which a Newton step sees only by their tangents; and no cost."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of

import cvxbundle as cb
from cvxbundle.accelerators.curved_limits import OVERSHOOT, CurvedLimits

pytestmark = pytest.mark.usefixtures("no_fallbacks", "as_if_large")
COUNT = 200
COSTS = {
    "squares": lambda misses, q: cp.sum_squares(misses) + cp.sum_squares(q),
    "kinks": lambda misses, q: cp.norm1(misses) + cp.norm1(q),
    "logistic": lambda misses, q: cp.sum(cp.logistic(-misses)) + 0.01 * cp.sum_squares(q),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cost", COSTS)
def test_a_strong_pull_out_of_many_discs(cost, seed):
    def build(written_as_norms=False):
        rng, p, q = np.random.default_rng(seed), cp.Variable(COUNT), cp.Variable(COUNT)
        radii, data = rng.uniform(0.05, 1, COUNT), rng.normal(size=(10, COUNT))
        norms = cp.norm(cp.vstack([p, q]), axis=0) <= radii
        limits = norms if written_as_norms else p**2 + q**2 <= radii**2
        return cp.Problem(cp.Minimize(COSTS[cost](data @ (p + q / 3) - 100, q)), [limits])

    direct = build(written_as_norms=True)
    direct.solve(solver="CLARABEL")
    result = assert_matches_direct(build, direct=direct, solution=False, duals=False)
    assert 0 < result.interior_point_steps <= 35


def test_the_longest_step_from_the_centre_of_a_disc():
    x = cp.Variable(2)
    composite = composite_of(cp.Problem(cp.Minimize(0), [x[0] ** 2 + x[1] ** 2 <= 4]))
    start, move = composite.set_slacks(np.zeros(3)), np.array([30.0, 40.0, 0.0])
    length, _ = CurvedLimits(composite).longest_step(start, np.zeros(1), move, 0.0, 1.0)
    assert (50 * length) ** 2 == pytest.approx(4 * (1 + OVERSHOOT))


def test_with_no_cost_the_first_feasible_point_ends_the_path():
    rng, w = np.random.default_rng(0), cp.Variable(10)
    data = rng.normal(size=(600, 10))
    tube = cp.abs(data @ (w - 1) + rng.uniform(-1, 1, 600)) <= 1.2
    result = cb.solve(cp.Problem(cp.Minimize(0), [tube, cp.norm(w) <= 9]))
    assert result.status == "optimal"
    assert 0 < result.interior_point_steps <= 6
    assert np.max(tube.violation()) <= 1e-8
    assert not tube.dual_value.any()
