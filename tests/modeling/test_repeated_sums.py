"""Many long sums that many rows read, such as the mean of each column, become variables."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of

from cvxbundle.modeling import sums

SHAPE = 12, 26
GROUPS = np.arange(np.prod(SHAPE)) % SHAPE[1]
MEANS = sp.csr_array(np.eye(SHAPE[1])[GROUPS].T / SHAPE[0])
DATA = np.random.default_rng(1).normal(size=(30, SHAPE[1]))
# Each gives a cost and constraints.
USES = {
    "kinks": lambda X: (cp.sum(cp.abs(X - cp.mean(X, axis=0, keepdims=True))) / 3, []),
    "squares": lambda X: (cp.sum_squares(X - np.ones((12, 1)) @ cp.mean(X, 0, keepdims=True)), []),
    "limits": lambda X: (0, [0.2 * cp.sum(X, axis=0, keepdims=True) >= X]),
    "an index": lambda X: (0, [(x := cp.vec(X, order="C")) >= (MEANS @ x)[GROUPS] - 0.2]),
    "a list": lambda X: (cp.sum(cp.pos(cp.vstack([cp.mean(X, axis=0)] * 12) - X)), []),
    "running totals": lambda X: (0, [cp.cumsum(cp.sum(X, axis=0)) <= 9 * np.arange(1, 27)]),
    "data": lambda X: (cp.norm1(DATA @ cp.sum(X, axis=0)) / 20, []),
    "a form": lambda X: (cp.quad_form(cp.sum(X, axis=0), DATA.T @ DATA / 500), []),
    "a limit on a form": lambda X: (0, [cp.quad_form(cp.sum(X, axis=0), DATA.T @ DATA) <= 3e4]),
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

    monkeypatch.setattr(sums, "FEW_COPIED", 0)
    monkeypatch.setattr(sums, "FEW_SUMMED", 0)
    composite = composite_of(build())
    definitions = np.diff(composite.A.sparse.indptr) == SHAPE[0] + 1
    assert definitions.sum() >= SHAPE[1] and composite.A.entries < 10 * np.prod(SHAPE)
    assert all(
        term.argument.linear.entries < 10 * np.prod(SHAPE) for term in composite.smooth_terms
    )
    assert_matches_direct(build, tolerance=1e-3)


# Each is convex, and a long sum of epigraphs or of smooth summands.
CHARGES = {
    "kinks": lambda x: cp.norm1(DATA @ x) / 30,
    "a tail": lambda x: cp.sum_largest(DATA @ x, 3) / 3,
    "a loss": lambda x: cp.mean(cp.logistic(DATA @ x)),
    "a form": lambda x: cp.quad_form(x, DATA.T @ DATA / 30),
    "a mix": lambda x: cp.norm1(x) / 10 + cp.sum_squares(DATA @ x) / 30 + cp.sum(x) / 50,
    "a concave one": lambda x: -cp.mean(cp.sqrt(x + 3)) + 2,
}
# Each gives a cost and constraints, from 200 gains and one charge on them all.
READERS = {
    "limits": lambda gains, charge: (0, [gains + charge <= 2]),
    "weights": lambda gains, charge: (0, [gains + np.linspace(0.1, 1, 200) * charge <= 2]),
    "a hinge": lambda gains, charge: (cp.sum(cp.pos(1 + charge - gains)) / 20, []),
    "a loop": lambda gains, charge: (0, [gains[k] + charge <= 2 for k in range(200)]),
}


@pytest.mark.usefixtures("either_size", "no_fallbacks")
@pytest.mark.sweep
@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("charge", CHARGES)
def test_a_convex_sum_that_many_rows_read(charge, reader, monkeypatch):
    def build():
        rng, x = np.random.default_rng(0), cp.Variable(SHAPE[1])
        gains = sp.random_array((200, x.size), density=0.1, rng=rng, format="csr") @ x
        cost, constraints = READERS[reader](gains, CHARGES[charge](x))
        misfit = cp.sum_squares(x - rng.uniform(0.1, 2, x.size))
        return cp.Problem(cp.Minimize(misfit + cost), constraints)

    monkeypatch.setattr(sums, "FEW_COPIED", 0)
    composite = composite_of(build())
    assert composite.A.entries < 15 * 200
    assert sum(part.rows.nnz for part in composite.nonlinear.parts) < 200
    assert_matches_direct(build, tolerance=1e-3)
