"""Solve a scenario that is infeasible, or on the edge of its domain, where solvers are unsure."""

import numpy as np
from cvxpy.error import SolverError

from ..interrupts import check_time
from ..linalg.arrays import Array
from .conic_solvers import CAREFUL, QUICK, InPlace
from .evidence import ABSOLUTE, Claim, Findings, Ray, checked_ray, examine
from .family import Family
from .simplex import Batch

# Equilibrated moves into the cones. On the edge of its domain a value may have no slope.
RELAXATIONS = 0.0, 1e-10, 2e-9, 1e-6, 1e-3, 1e-1


class ScenarioFailure(SolverError):
    """The arguments are the scenario's place, and what is wrong with it."""


def _phase_one(
    family: Family, scenario: int, x: Array, sides: Array, *, linear: bool
) -> tuple[Ray | None, Array]:
    """A certificate, if there is one; and the nearest sides at which those rows can be met."""
    elastic, width = family.take(np.array([scenario])).elastic(linear=linear), len(family.lower)
    height, z, moved = elastic.G.shape[0], np.zeros(len(sides)), sides.copy()
    if linear:
        claim = Batch(elastic).solve(sides[None, :height]) if height else None
    else:
        claim = InPlace(elastic, CAREFUL).solve(0, sides)[1]
    if not (isinstance(claim, Claim) and np.isfinite(claim.y).all()):
        return None, sides
    z[:height], moves = claim.z.ravel(), claim.y.ravel() * (np.arange(claim.y.size) >= width)
    moved[:height] += elastic.G.apply(elastic.table, moves[None])[0]
    return checked_ray(family, scenario, x, z), moved


def solved_with_care(family: Family, scenario: int, x: Array) -> Ray | tuple[Array, Findings]:
    """Multipliers of a relaxed scenario are feasible for its own dual, so they give a cut."""
    own, inner, status = np.array([scenario]), family.sizes.inner_point(), ""
    ray, sides = _phase_one(family, scenario, x, family.sides(x, own)[0], linear=True)
    if ray:
        return ray
    solvers, best = [InPlace(family, settings) for settings in (CAREFUL, QUICK)], None
    curved = not family.sizes.polyhedral  # and not yet tested by a phase one
    for relaxation in RELAXATIONS:
        for solver in solvers:
            check_time()
            status, (y, z, slacks) = solver.solve(scenario, sides + relaxation * inner, relaxation)
            if status == "DualInfeasible":
                raise ScenarioFailure(
                    scenario, "is unbounded. Bound its variables, or check its costs"
                )
            findings = examine(family, own, x, Claim(y[None], z[None], np.array([slacks])))
            if findings.exact[0]:
                return y[None], findings
            usable = status.endswith("Solved") and findings.intercepts[0] > -np.inf
            if usable and not (best and best[1].values[0] <= findings.values[0]):
                best = y[None], findings
        if curved and not (best and best[1].values[0] < np.inf):
            curved, (ray, sides) = False, _phase_one(family, scenario, x, sides, linear=False)
            if ray:
                return ray
        if best and (best[1].values[0] < np.inf or relaxation > ABSOLUTE):
            return best
    remedy = "Rescale it, or name another solver"
    raise ScenarioFailure(scenario, f"could not be solved (status {status}). {remedy}")
