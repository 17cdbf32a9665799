"""Identities that each block must meet, for every ability that it declares."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxbundle.functions import groups, losses, spectra
from cvxbundle.functions.barriers import ComplementarityPairs, Move, SecondOrderPairs
from cvxbundle.functions.blocks import Ability
from cvxbundle.functions.composite import Composite
from cvxbundle.functions.determinants import MatrixTerm
from cvxbundle.functions.nonlinear import NonlinearConstraints, NonlinearTerm
from cvxbundle.functions.norms import (
    EuclideanNorm,
    NegativeConcaveNorm,
    NegativeGeometricMean,
    PNorm,
)
from cvxbundle.functions.prox import Prox
from cvxbundle.functions.smooth import Smooth
from cvxbundle.functions.spectral import SemidefiniteCone, Spectral, SpectralBalls
from cvxbundle.functions.terms import LossTerm, QuadraticFormTerm
from cvxbundle.linalg.affine import Affine
from cvxbundle.linalg.equilibration import Equilibration
from cvxbundle.linalg.linear import LinearMap
from cvxbundle.subproblems.backend import Backend
from cvxbundle.subproblems.full import FullForm
from cvxbundle.subproblems.request import Request

SIZE = 6
rng = np.random.default_rng(0)
ARGUMENT = Affine(
    LinearMap(sp.csr_array(rng.standard_normal((SIZE, SIZE)) / 3)), np.linspace(1, 2, SIZE)
)
ROOT, CENTRE, STEP = rng.standard_normal((SIZE, SIZE)), rng.standard_normal(SIZE), 0.4
DIRECTION, NONE, EVERY = rng.standard_normal(SIZE), np.zeros(0), np.arange(SIZE)
FREE = Prox(np.full(SIZE, -np.inf), np.full(SIZE, np.inf), *np.zeros((3, SIZE)))


class ByExpression(losses.Loss):
    """exp(z), with no rule of its own for a cone program."""

    evaluate, curvature = losses.Exponential.evaluate, losses.Exponential.curvature
    recession = losses.Exponential.recession

    def expression(self, z, weights):
        return weights @ cp.exp(z)


LOSSES = [
    *(losses.HighPower(p, one_sided) for p in (1.5, 2.0, 3.0) for one_sided in (False, True)),
    *(losses.LowPower(p) for p in (-1.0, 0.5)),
    *(EuclideanNorm(3, one_sided) for one_sided in (False, True)),
    NegativeGeometricMean((0.2, 0.3, 0.5), 3),
    NegativeConcaveNorm(0.4, 3),
    NegativeConcaveNorm(-1.5, 3),
    *(PNorm(exponent, 3) for exponent in (1.5, 3.0)),
    *(losses.Square(), losses.Huber(1.4), losses.Logistic(), losses.Exponential(), ByExpression()),
    *(
        losses.NegativeLog(),
        losses.NegativeEntropy(),
        losses.RelativeEntropy(),
        losses.PowerPerspective(2.5),
        losses.LogSumExp(3),
    ),
]
TERMS = {
    **{
        f"{type(loss).__name__}{[*vars(loss).values()]}": LossTerm(
            loss, np.linspace(0.5, 1, SIZE // loss.width), ARGUMENT
        )
        for loss in LOSSES
    },
    "form": QuadraticFormTerm(ROOT @ ROOT.T, 0.1, ARGUMENT),
    "log_det": MatrixTerm(np.eye(3), ROOT[:3], None, 0.7, ARGUMENT),
    "matrix_frac": MatrixTerm(np.eye(3), ROOT[:3], ROOT[3:, :2], 0.7, ARGUMENT),
}


def grouped(kind):
    return replace(FREE, groups=(kind(EVERY, CENTRE / 9, np.array([2, 4]), np.array([0.3, 0.8])),))


def spectral(kind, rule):
    shape = (3, 3) if rule.symmetric else (2, 3)
    return replace(
        FREE, groups=(kind(EVERY, CENTRE / 9, np.array([SIZE]), np.ones(1) / 2, rule, shape, -1.5),)
    )


GROUPS = groups.EuclideanNorms, groups.MaximumNorms, groups.EuclideanBalls, groups.AbsoluteBalls
SPECTRA = {
    **dict.fromkeys((spectra.NuclearNorm, spectra.SpectralNorm), Spectral),
    **dict.fromkeys((spectra.LargestEigenvalue, spectra.NegativeLogDeterminant), Spectral),
    **dict.fromkeys((spectra.NuclearBall, spectra.SpectralBall), SpectralBalls),
    spectra.Semidefinite: SemidefiniteCone,
}
BOUNDS = np.array([[-np.inf, -1, 0.5, -np.inf, -2, 0], [0, 1, 0.5, np.inf, np.inf, 3]])
KINKS = np.array([[0.2] * SIZE, [0, 1, 0, 2, 0, 1], [0, 1, 0, 0.1, 3, 0]])
PROXES = {
    "bounds and kinks": Prox(*BOUNDS, *KINKS),
    **{kind.__name__: grouped(kind) for kind in (*GROUPS, groups.SecondOrderCones)},
    **{rule.__name__: spectral(kind, rule()) for rule, kind in SPECTRA.items()},
}


def by_cone_program(composite, centre, metric, solver=None):
    """Minimise the blocks plus ``metric @ (x - centre)**2 / 2``, in scales that are not one."""
    height = len(composite.b)
    scales = Equilibration(np.full(composite.size, 0.5), np.full(height, 2.0), NONE, 3.0)
    request = Request(centre, np.zeros(height), None, 1.0, 1.0, metric, np.ones(height))
    return FullForm(composite, scales, Backend(solver)).solve(request)


def alone(terms=(), prox=FREE):
    f = Smooth(terms, np.zeros(SIZE), 0.0)
    return Composite(f, prox, (), LinearMap.zero(0, SIZE), NONE, np.zeros(0, int))


def difference(function, x, step=1e-6):
    return (function(x + step * DIRECTION) - function(x - step * DIRECTION)) / (2 * step)


def solvers_of(block):
    return ["CLARABEL", "OSQP"][: 1 + (Ability.QP in block.abilities)]


@pytest.mark.parametrize("name", TERMS)
def test_the_derivatives_of_a_term(name):
    term, x = TERMS[name], CENTRE / 5
    f = alone([term]).f
    point, z = f.evaluate(x), term.argument(x)
    assert point.gradient @ DIRECTION == pytest.approx(difference(term.value, x), rel=1e-6)
    image = difference(lambda x: f.evaluate(x).gradient, x)
    np.testing.assert_allclose(term.hessian(z, EVERY) @ DIRECTION, image, atol=1e-7)
    change, inner = term.argument.linear @ DIRECTION, term.inner_hessian(z, term.weights)
    assert change @ (inner @ change) == pytest.approx(DIRECTION @ image)
    assert term.shifted(x).value(DIRECTION / 9) == pytest.approx(term.value(x + DIRECTION / 9))


@pytest.mark.parametrize("name", TERMS)
def test_the_cone_program_of_a_term_has_its_gradient(name):
    composite = alone([TERMS[name]])
    for solver in solvers_of(TERMS[name]):
        x = by_cone_program(composite, CENTRE, np.full(SIZE, 1 / STEP), solver).x
        np.testing.assert_allclose(composite.f.evaluate(x).gradient, (CENTRE - x) / STEP, atol=2e-4)


@pytest.mark.parametrize("name", TERMS)
def test_a_term_in_a_constraint(name):
    """The last entry is lifted: ``term(x) - u == 0``, with a bound on u."""
    term, nothing = TERMS[name], np.zeros(SIZE + 1)
    wide = term.of(Affine(term.argument.linear.widened(SIZE + 1), term.argument.offset))
    nonlinear = NonlinearConstraints([NonlinearTerm(wide, sp.csr_array(term.weights[None]))], 1)
    gradient = alone([term]).f.evaluate(np.zeros(SIZE)).gradient
    limit, centre = term.value(np.zeros(SIZE)), np.append(gradient / np.linalg.norm(gradient), 0)
    prox = Prox(nothing - np.inf, np.append(FREE.upper, limit), nothing, nothing, nothing)
    A = LinearMap(sp.csr_array(-np.eye(1, SIZE + 1, SIZE)))
    composite = Composite(
        Smooth([], nothing, 0.0), prox, (nonlinear,), A, np.zeros(1), np.array([SIZE])
    )
    found = by_cone_program(composite, centre, np.append(np.ones(SIZE), 0))
    # The centre lies along the normal at zero, so zero is its projection.
    np.testing.assert_allclose(found.x[:SIZE], 0, atol=2e-4)
    assert found.y[0] * np.linalg.norm(gradient) == pytest.approx(1, rel=1e-3)
    jacobian = LinearMap.total(list(nonlinear.jacobian(at := nonlinear.at(nothing))))
    np.testing.assert_allclose(jacobian.adjoint(np.ones(1)), nonlinear.adjoint(at, np.ones(1)))
    np.testing.assert_allclose(jacobian.adjoint(np.ones(1))[:SIZE], gradient)


@pytest.mark.parametrize("name", PROXES)
def test_a_prox_is_what_its_cone_program_gives(name):
    prox = PROXES[name]
    metric = prox.evened(np.full(SIZE, 1 / STEP))
    x = prox.prox(CENTRE, 1 / metric)
    for solver in solvers_of(prox):
        found = by_cone_program(alone(prox=prox), CENTRE, metric, solver).x
        np.testing.assert_allclose(found, x, atol=1e-4)
    np.testing.assert_allclose(prox.project(x), x, atol=1e-12)
    moved = prox.shifted(DIRECTION).prox(CENTRE - DIRECTION, 1 / metric)
    np.testing.assert_allclose(moved + DIRECTION, x, atol=1e-12)


@pytest.mark.parametrize("name", PROXES)
def test_a_prox_gives_a_subgradient_and_has_its_jacobian(name):
    prox = PROXES[name]
    steps = 1 / prox.evened(np.full(SIZE, 1 / STEP))
    x = prox.prox(CENTRE, steps)
    value, subgradient = prox.value(x), prox.subgradient(x, CENTRE, steps)
    for other in (
        prox.prox(z, steps) for z in np.random.default_rng(1).standard_normal((20, SIZE))
    ):
        assert prox.value(other) >= value + subgradient @ (other - x) - 1e-9
    expected = difference(lambda z: prox.prox(z, steps), CENTRE)
    np.testing.assert_allclose(prox.jacobian(CENTRE, steps) @ DIRECTION, expected, atol=1e-6)


@pytest.mark.parametrize(
    "name", [name for name in PROXES if Ability.BARRIER in PROXES[name].abilities]
)
def test_a_barrier_on_its_central_path(name):
    prox, mu = PROXES[name], 0.3
    cones = prox.second_order
    barrier = (
        SecondOrderPairs(cones, EVERY, one_vector=False) if cones else ComplementarityPairs(prox)
    )
    x, moving = barrier.inside(CENTRE, np.full(SIZE, 0.2)), prox.lower < prox.upper

    def slope(x):
        barrier.centre(x, mu)
        return barrier.subgradient()

    image = difference(slope, x)
    barrier.centre(x, mu)
    assert barrier.s @ barrier.z == pytest.approx(mu * barrier.count)
    np.testing.assert_allclose(
        (barrier.scaling(np.zeros(SIZE)) @ DIRECTION)[moving], image[moving], atol=1e-6
    )
    still = Move(*np.zeros((2, len(barrier.s))))
    np.testing.assert_allclose(barrier.target(mu, still), 0, atol=1e-12)
    assert barrier.max_steps(Move(-barrier.s / 2, -barrier.z / 4)) == pytest.approx((2, 4))
