"""The projection on cones, against a direct solve and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import solve_directly

from cvxbundle.conic.cones import ConeSizes
from cvxbundle.conic.projection import moreau

CONES = {
    "linear": ConeSizes(3, 5),
    "second-order": ConeSizes(second_order=(2, 2, 3, 3, 3, 3, 3, 3, 7)),
    "semidefinite": ConeSizes(semidefinite=(2, 4)),
    "exponential": ConeSizes(exponential=40),
    "power": ConeSizes(power=tuple(np.linspace(0.1, 0.9, 40))),
    "all": ConeSizes(1, 2, (3,), (3,), 2, (0.3,)),
}


@pytest.mark.parametrize("name", CONES)
def test_the_projection_and_its_jacobian(name):
    sizes, rng = CONES[name], np.random.default_rng(0)
    w, step = rng.standard_normal((2, len(sizes.labels())))
    found, s, ends = moreau(sizes, w), cp.Variable(len(w)), [0]

    def take(count):
        ends.append(ends[-1] + count)
        return s[ends[-2] : ends[-1]]

    solve_directly(cp.Problem(cp.Minimize(cp.sum_squares(s - w)), [*sizes.constraints(take)]))
    assert np.linalg.norm(found.s - w) == pytest.approx(np.linalg.norm(s.value - w), abs=1e-4)
    np.testing.assert_allclose(found.s, s.value, atol=1e-2)
    np.testing.assert_allclose(found.s - found.z, w, atol=1e-12)
    np.testing.assert_allclose(np.bincount(sizes.labels(), found.s * found.z), 0, atol=1e-12)

    ahead, behind = (moreau(sizes, w + sign * 1e-6 * step).s for sign in (1, -1))
    moved = found.diagonal * step + found.vectors.T @ (found.weights * (found.vectors @ step))
    np.testing.assert_allclose(moved, (ahead - behind) / 2e-6, atol=1e-6)
