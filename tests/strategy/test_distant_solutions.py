"""Along a chain, small data add up to a solution that is far larger than any start."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_close

import cvxbundle as cb
from cvxbundle.verdicts.certificates import Certificates

pytestmark = pytest.mark.usefixtures("as_if_large", "no_fallbacks")


@pytest.fixture
def no_phase_one(monkeypatch):
    monkeypatch.setattr(Certificates, "_phase_one", lambda self: pytest.fail("phase one ran"))


@pytest.mark.usefixtures("no_phase_one")
@pytest.mark.parametrize("cost", [cp.sum_squares, lambda q: cp.sum(cp.power(q, 1.5))])
def test_a_queue_that_never_clears(cost):
    arrivals = 1 + np.random.default_rng(0).random(3000)
    queue, served = cp.Variable(3001, nonneg=True), cp.Variable(3000, bounds=[0, 1])
    rows = [queue[1:] >= queue[:-1] + arrivals - served]
    result = cb.solve(cp.Problem(cp.Minimize(cost(queue)), rows))
    assert result.status == cp.OPTIMAL
    assert_close(queue.value[1:], np.cumsum(arrivals - 1), 1e-5)
    assert result.interior_point_steps <= 32


@pytest.mark.usefixtures("no_phase_one")
def test_a_flow_shop_matches_its_recursion():
    work = np.random.default_rng(0).uniform(1, 9, (400, 6))
    done = cp.Variable(work.shape)
    rows = [done[1:] >= done[:-1] + work[1:], done[:, 1:] >= done[:, :-1] + work[:, 1:]]
    result = cb.solve(cp.Problem(cp.Minimize(cp.sum_squares(done)), [*rows, done >= work]))
    earliest = np.zeros((401, 7))
    for job, machine in np.ndindex(work.shape):
        ready = max(earliest[job, machine + 1], earliest[job + 1, machine])
        earliest[job + 1, machine + 1] = ready + work[job, machine]
    assert_close(done.value, earliest[1:, 1:], 1e-5)
    assert result.interior_point_steps <= 32


@pytest.mark.parametrize(("end", "status"), [(270, cp.OPTIMAL), (330, cp.INFEASIBLE)])
def test_a_ramp_that_barely_reaches_or_misses(end, status):
    x = cp.Variable(3001)
    rows = [cp.abs(cp.diff(x)) <= 0.1, x[0] == 0, x[-1] == end]
    result = cb.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), rows))
    assert result.status == status
    if status == cp.OPTIMAL:
        assert_close(x.value, np.maximum(end - 0.1 * np.arange(3001)[::-1], 0), 1e-5)
