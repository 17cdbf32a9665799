"""Sparse models with a small cone for each cell or line, many of which end at or near their tip."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_matches_direct, composite_of

import cvxbundle as cb
from cvxbundle.accelerators.equilibration import equilibrate


def test_one_tiny_supply_does_not_set_the_scale_of_its_flows():
    """The cones' rows are sampled, and those that are left out have their scales from the rest."""
    supplies = np.random.default_rng(0).normal(size=(60, 60))
    supplies[::6, ::6] = 1e-4
    across, down = cp.Variable((61, 60)), cp.Variable((60, 61))
    flux = cp.vstack([cp.vec(across[1:], "F"), cp.vec(down[:, 1:], "F")])
    balance = cp.diff(across, axis=0) + cp.diff(down, axis=1) == supplies
    composite = composite_of(cp.Problem(cp.Minimize(cp.sum(cp.norm(flux, axis=0))), [balance]))
    zero = np.zeros(composite.size)
    columns = equilibrate(composite, composite.f.evaluate(zero), zero).columns
    assert columns.min() > 1e-2 * np.median(columns)


@pytest.mark.usefixtures("no_fallbacks")
def test_total_variation_of_an_image_that_is_flat_on_its_bound():
    rng, grid = np.random.default_rng(0), np.linspace(-1, 1, 40)
    image = (grid[:, None] ** 2 + grid**2 < 0.4) + 0.2 * rng.normal(size=(40, 40))

    def build():
        X = cp.Variable(image.shape)
        return cp.Problem(cp.Minimize(cp.sum(cp.abs(X - image)) + 0.8 * cp.tv(X)), [X >= 0])

    assert_matches_direct(build, solution=False, duals=False)


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_power_flow_on_a_feeder_has_the_losses_of_the_exact_equations():
    """The branch flow model is tight, so a sweep along the tree gives its value."""
    rng, n = np.random.default_rng(0), 1000
    parent = np.maximum(np.arange(1, n + 1) - rng.integers(1, 30, n), 0)
    r, load = rng.uniform(1e-4, 3e-4, n), rng.uniform(0, 5e-4, n)
    children = sp.csr_array((np.ones(n), (parent, np.arange(n))), (n + 1, n))[1:]
    P, squared, v = cp.Variable(n), cp.Variable(n), cp.Variable(n + 1)
    rules = [
        v[0] == 1,
        P - cp.multiply(r, squared) == children @ P + load,
        v[1:] == v[parent] - 2 * cp.multiply(r, P) + cp.multiply(r**2, squared),
        cp.SOC(squared + v[parent], cp.vstack([2 * P, squared - v[parent]])),
    ]
    result = cb.solve(cp.Problem(cp.Minimize(r @ squared), rules))

    flows, currents, voltages = np.zeros(n), np.zeros(n), np.ones(n + 1)
    for _ in range(400):
        flows = children @ flows + load + r * currents
        currents = flows**2 / voltages[parent]
        voltages[1:] = voltages[parent] - 2 * r * flows + r**2 * currents
    assert result.status == "optimal" and result.value == pytest.approx(r @ currents, rel=1e-5)
    assert result.interior_point_steps <= 50


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_few_long_rays_beside_total_variation_go_to_conjugate_gradients():
    """Alone, the rays would have a cheap factor from the side of their rows."""
    rng, n = np.random.default_rng(0), 48
    rays = sp.random_array((1100, n * n), density=0.03, rng=rng, format="csr")
    image = np.kron(rng.random((4, 4)), np.ones((12, 12)))
    X = cp.Variable((n, n))
    misfit = cp.sum_squares(rays @ (cp.vec(X - image, "C")))
    variation = cp.sum(cp.abs(cp.diff(X, axis=0))) + cp.sum(cp.abs(cp.diff(X, axis=1)))
    result = cb.solve(cp.Problem(cp.Minimize(misfit + 1e-3 * variation)))
    assert result.algorithm == "interior point with conjugate gradients"
    assert result.status == "optimal" and np.abs(X.value - image).max() < 1e-2
