"""Losses that read entries of x in place of their arguments."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct, composite_of

import cvxbundle as cb


def traffic():
    rng, flows = np.random.default_rng(0), cp.Variable((20, 4), nonneg=True)
    links = (rng.random((30, 80)) < 0.2) @ cp.vec(flows, order="C")
    delay = cp.sum(links) + 0.03 * cp.sum(cp.power(links / 3, 5))
    return cp.Problem(cp.Minimize(delay), [cp.sum(flows, axis=1) == rng.lognormal(size=20)])


@pytest.mark.usefixtures("either_size")
def test_a_power_reads_the_entries_that_were_lifted_for_its_domain():
    assert composite_of(traffic()).f.separable
    assert_matches_direct(traffic, solution=False, tolerance=1e-3)


@pytest.mark.usefixtures("either_size")
def test_such_a_power_follows_a_parameter_in_its_argument():
    rng, x, load = np.random.default_rng(0), cp.Variable(12), cp.Parameter(30)
    cost = cp.sum(cp.power(rng.normal(size=(30, 12)) @ x + load, 3)) + cp.sum_squares(x - 1)
    problem = cp.Problem(cp.Minimize(cost))
    for load.value in rng.uniform(0.1, 1, (3, 30)):
        ours = cb.solve(problem).value
        assert ours == pytest.approx(cp.Problem(problem.objective).solve("CLARABEL"), rel=1e-5)


def equilibrium():
    rng, x = np.random.default_rng(0), cp.Variable(500, nonneg=True)
    atoms = rng.integers(1, 4, (4, 500))
    energy = rng.normal(size=500) @ x + cp.sum(cp.rel_entr(x, cp.sum(x)))
    return cp.Problem(cp.Minimize(energy), [atoms @ x == atoms @ rng.random(500)])


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
def test_entropies_relative_to_one_sum_have_sparse_hessians():
    assert not composite_of(equilibrium()).f.terms[0].argument.linear.products
    problem = equilibrium()
    assert cb.solve(problem).status == "optimal"
    # At an equilibrium, the logarithms of the shares are affine in the atoms.
    rng, (x,), (balance,) = np.random.default_rng(0), problem.variables(), problem.constraints
    potentials = balance.dual_value @ rng.integers(1, 4, (4, 500)) + rng.normal(size=500)
    np.testing.assert_allclose(x.value / x.value.sum(), np.exp(-potentials), rtol=1e-2)


@pytest.mark.usefixtures("as_if_large")
def test_the_analytic_centre_of_a_thin_polytope_far_from_the_origin():
    rng, x = np.random.default_rng(0), cp.Variable(40)
    A = rng.normal(size=(600, 40)) * rng.lognormal(0, 3, (600, 1))
    slacks = A @ (10 * rng.normal(size=40)) + rng.lognormal(0, 3, 600) - A @ x
    result = cb.solve(cp.Problem(cp.Maximize(cp.sum(cp.log(slacks)))))
    assert result.status == "optimal" and any("began outside" in note for note in result.notes)
    rows = A / slacks.value[:, None]
    assert np.linalg.norm(rows @ np.linalg.lstsq(rows, np.ones(600))[0]) < 0.1  # Newton's decrement
