"""Perspectives whose two arguments both end at zero, where they have no gradient."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_matches_direct

from cvxbundle.functions.losses import PowerPerspective, RelativeEntropy
from cvxbundle.functions.ratios import Ratios


@pytest.mark.parametrize("loss", [RelativeEntropy(), PowerPerspective(2.5)])
def test_the_model_of_the_slopes_is_right_to_first_order(loss):
    z, change = np.array([2.0, 1.0, 0.3, 0.5]), np.array([-1.0, -0.5, -0.2, -0.1])
    errors = []
    for turn in (1e-2, 1e-3):
        ratios = Ratios(loss, z)
        ratios.advance(z, -z / 2, 1.0)
        assert ratios.vanish
        errors.append(np.abs(ratios.slope_errors(z / 2 + turn * change, np.ones(2))).max())
    assert errors[1] == pytest.approx(errors[0] / 100, rel=0.2)


def _channels(seed, least_power):
    """Most users end with no share of most channels, and send no power on those."""
    rng = np.random.default_rng(seed)
    gains = rng.exponential(size=(12, 30)) * rng.lognormal(2, 1, (12, 1))
    power, share = cp.Variable(gains.shape, nonneg=True), cp.Variable(gains.shape, nonneg=True)
    rates = -cp.sum(cp.rel_entr(share, share + cp.multiply(gains, power)), axis=1)
    if least_power:
        return cp.Problem(cp.Minimize(cp.sum(power)), [cp.sum(share, axis=0) <= 1, rates >= 2])
    limits = [cp.sum(share, axis=0) <= 1, cp.sum(power, axis=1) <= 1]
    return cp.Problem(cp.Maximize(cp.sum(rates)), limits)


@pytest.mark.usefixtures("as_if_large", "no_fallbacks")
@pytest.mark.parametrize("least_power", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_power_and_bandwidth(seed, least_power):
    result = assert_matches_direct(
        lambda: _channels(seed, least_power), solution=False, tolerance=2e-3
    )
    assert result.algorithm.startswith("interior point") and result.interior_point_steps <= 35
