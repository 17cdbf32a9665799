"""Certificates and rays that a solver left errors in, against the exact ones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.conic import refinement
from cvxbundle.conic.cones import ConeSizes, ConicPoint, StandardForm
from cvxbundle.conic.refinement import purifications

NOISE = np.random.default_rng(0).uniform(0.5, 1, 5) * 1e-8


def test_a_certificate_loses_its_errors():
    """u0 >= 1.01 and u1 <= 5, with u in the unit disc."""
    G = sp.csr_array(np.array([[1.0, 0], [0, -1], [0, 0], [1, 0], [0, 1]]))
    h, sizes = np.array([-1.01, 5, 1, 0, 0]), ConeSizes(nonnegative=2, second_order=(3,))
    form = StandardForm(G, h, sizes, np.zeros(2), sp.csr_array((2, 2)))
    exact = np.array([1.0, 0, 1, -1, 0])
    given = ConicPoint(cp.INFEASIBLE, form, np.zeros(2), np.zeros(2), exact + NOISE, 0 * h)
    z = [*purifications(given)][-1].z
    np.testing.assert_allclose(z, exact, atol=1e-7)
    assert np.abs(z @ G).max() < 1e-13 and z[1] == 0 and np.hypot(*z[3:]) <= z[2] + 1e-14


def test_a_ray_loses_its_errors():
    """Minimise u0^2 / 2 - u1 with u1 = u0 + u2 and u2 >= 0."""
    G, cost = sp.csr_array(np.array([[1.0, -1, 1], [0, 0, 1]])), np.array([0.0, -1, 0])
    form = StandardForm(G, np.zeros(2), ConeSizes(1, 1), cost, sp.csr_array((3, 3)))
    squares, exact = np.array([1.0, 0, 0]), np.array([0.0, 1, 1])
    given = ConicPoint(cp.UNBOUNDED, form, squares, exact + 1e3 * NOISE[:3], *np.zeros((2, 2)))
    u = [*purifications(given)][-1].u
    np.testing.assert_allclose(u, exact, atol=1e-4)
    assert max(abs(u[0]), abs((G @ u)[0])) < 1e-12


@pytest.mark.parametrize("most_pivoted", [0, 100])
def test_a_minimiser_gains_digits_with_or_without_pivoting(monkeypatch, most_pivoted):
    """Minimise 3 u0 + 4 u1 in the unit disc."""
    monkeypatch.setattr(refinement, "MOST_PIVOTED", most_pivoted)
    G, h = sp.csr_array(np.eye(3, 2, -1)), np.array([1.0, 0, 0])
    form = StandardForm(G, h, ConeSizes(second_order=(3,)), np.array([3.0, 4]), 0 * G[1:])
    u, z = np.array([-0.6, -0.8]) + 1e4 * NOISE[:2], np.array([5.0, 3, 4]) + 1e4 * NOISE[2:]
    given = ConicPoint(cp.OPTIMAL, form, np.zeros(2), u, z, G @ u + h)
    np.testing.assert_allclose([*refinement.refinements(given)][-1].u, [-0.6, -0.8], atol=1e-11)
