"""Many long sums that many rows read, such as the mean of each column, become variables."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of

from cvxbundle.modeling import extract

SHAPE = 12, 26
GROUPS = np.arange(np.prod(SHAPE)) % SHAPE[1]
MEANS = sp.csr_array(np.eye(SHAPE[1])[GROUPS].T / SHAPE[0])
# Each gives a cost and constraints.
USES = {
    "kinks": lambda X: (cp.sum(cp.abs(X - cp.mean(X, axis=0, keepdims=True))) / 3, []),
    "squares": lambda X: (cp.sum_squares(X - np.ones((12, 1)) @ cp.mean(X, 0, keepdims=True)), []),
    "limits": lambda X: (0, [0.2 * cp.sum(X, axis=0, keepdims=True) >= X]),
    "an index": lambda X: (0, [(x := cp.vec(X, order="C")) >= (MEANS @ x)[GROUPS] - 0.2]),
    "information": lambda X: (
        cp.sum(cp.rel_entr(X, np.full((12, 1), 1 / 12) @ cp.sum(X, axis=0, keepdims=True))),
        [],
    ),
}


@pytest.mark.usefixtures("either_size", "no_fallbacks")
@pytest.mark.parametrize("name", USES)
def test_values_and_duals(name, monkeypatch):
    def build():
        X = cp.Variable(SHAPE, nonneg=True)
        cost, constraints = USES[name](X)
        misfit = cp.sum_squares(X - np.random.default_rng(0).uniform(0.1, 2, SHAPE))
        return cp.Problem(cp.Minimize(misfit + cost), constraints)

    monkeypatch.setattr(extract, "MANY_COPIED", 0)
    composite = composite_of(build())
    assert composite.A.entries + composite.f.entries < 10 * np.prod(SHAPE)
    assert_matches_direct(build, tolerance=1e-3)
