"""Each matrix prox against a direct solve, and its Jacobian against finite differences."""

import cvxpy as cp
import numpy as np
import pytest

from cvxbundle.functions import spectra
from cvxbundle.functions.determinants import MatrixTerm
from cvxbundle.functions.spectral import SemidefiniteCone, Spectral, SpectralBalls, triangle
from cvxbundle.linalg.affine import Affine

CASES = {
    "nuclear": (Spectral, spectra.NuclearNorm(), cp.normNuc),
    "spectral": (Spectral, spectra.SpectralNorm(), cp.sigma_max),
    "largest": (Spectral, spectra.LargestEigenvalue(), cp.lambda_max),
    "log_det": (Spectral, spectra.NegativeLogDeterminant(), lambda X: -cp.log_det(X)),
    "nuclear ball": (SpectralBalls, spectra.NuclearBall(), lambda X: cp.normNuc(X) <= 1.5),
    "spectral ball": (SpectralBalls, spectra.SpectralBall(), lambda X: cp.sigma_max(X) <= 1.5),
    "semidefinite": (SemidefiniteCone, spectra.Semidefinite(), lambda X: X >> 0),
}


@pytest.mark.parametrize("shape, gain", [((6, 4), 1.0), ((3, 5), -0.7), ((5, 5), 2.0)])
@pytest.mark.parametrize("name", CASES)
def test_prox_and_jacobian(name, shape, gain):
    (kind, rule, atom), rng = CASES[name], np.random.default_rng(shape)
    shape = (shape[0],) * 2 if rule.symmetric else shape
    X = cp.Variable(shape, symmetric=rule.symmetric)
    entries = X[triangle(shape[0])[:2]] if rule.symmetric else cp.vec(X, order="F")
    size, step = entries.size, np.array([0.8])
    group = kind(
        np.arange(size), np.zeros(size), np.array([size]), np.array([1.5]), rule, shape, gain
    )
    z, direction = rng.standard_normal((2, size))

    distance, term = group.multiplicity @ cp.square(entries - z) / 1.6, atom(gain * X)
    limits = [term] * isinstance(term, cp.Constraint)
    cp.Problem(cp.Minimize(distance + (0 if limits else 1.5 * term)), limits).solve(
        solver="CLARABEL"
    )
    np.testing.assert_allclose(group.prox(z, step), entries.value, atol=5e-4)

    ahead, behind = (group.prox(z + side * 1e-6 * direction, step) for side in (1, -1))
    np.testing.assert_allclose(
        group.jacobian(z, step) @ direction, (ahead - behind) / 2e-6, atol=1e-6
    )

    D = rng.standard_normal((size, 3))
    for point in (0.1 * z, z, 10 * z):  # so that few, some or most values are shrunk
        moved = np.array([group.jacobian(point, step) @ column for column in D.T]).T
        np.testing.assert_allclose(
            group.envelope_hessian(point, 0.8, group.directions(D)),
            D.T @ (group.multiplicity[:, None] * (D - moved)) / 0.8,
            atol=1e-9,
        )


@pytest.mark.parametrize("sides", [None, np.arange(8.0).reshape(4, 2)])
@pytest.mark.parametrize("outer", [True, False])
def test_smooth_matrix_terms(outer, sides):
    rng = np.random.default_rng(0)
    vectors, (z, direction) = rng.standard_normal((4, 7)), rng.uniform(0.5, 1, (2, 7))
    basis = vectors if outer else np.einsum("ik,jk->kij", vectors, vectors)
    term = MatrixTerm(np.eye(4), basis, sides, 1.0, Affine.of_columns(np.arange(7), 7))
    ahead, behind = (term.evaluate(z + side * 1e-6 * direction) for side in (1, -1))
    hessian = term.hessian(z, np.arange(7))
    assert term.evaluate(z)[2] @ direction == pytest.approx((ahead[0] - behind[0]) / 2e-6)
    np.testing.assert_allclose(hessian @ direction, (ahead[2] - behind[2]) / 2e-6, rtol=1e-5)
    np.testing.assert_allclose(term.typical_curvature(z), hessian.diagonal())
    change, inner = term.argument.linear @ direction, term.inner_hessian(z, term.weights)
    assert change @ (inner @ change) == pytest.approx(direction @ hessian @ direction)
