"""How a solve ends. Every status comes from this package."""

from dataclasses import dataclass

import cvxpy as cp

from ..functions.composite import Multipliers
from ..linalg.arrays import Array
from .residuals import INACCURATE_EXCESS, Measurement

STOPPED_BY_CALLBACK = "The callback stopped the solve."


@dataclass(eq=False)
class Verdict(Exception):
    status: str
    message: str
    certificate: Multipliers | None = None


@dataclass(eq=False)
class FailedVerification(Exception):
    """Why a point is not optimal: an offset may hide errors, or the user's problem disagrees.

    ``excess`` is the disagreement, as a multiple of what is allowed.
    """

    origin: Array | None = None
    objection: str = ""
    excess: float = 0.0


def at_limit(message: str) -> Verdict:
    return Verdict(cp.USER_LIMIT, message)


def on_stall(
    answer: Measurement | None, failed: FailedVerification, *, ran_away: bool, too_large: bool
) -> Verdict:
    """``too_large`` says that the full form would have been next, had it fitted in memory."""
    if failed.excess:
        return Verdict(
            cp.OPTIMAL_INACCURATE if failed.excess <= INACCURATE_EXCESS else cp.USER_LIMIT,
            f"The residuals are small, but {failed.objection}. Centre and rescale the data, or "
            "solve directly.",
        )
    if too_large:
        return at_limit(
            "Progress stopped short of the tolerances, and the full form would not fit in "
            'memory. Loosen eps_rel, or solve directly with solver="SCS".'
        )
    if ran_away:
        return at_limit(
            "The iterates grew very large. The problem may be unbounded along a curve, or "
            "never attain its optimum. Bound the variables, or add a small ridge term."
        )
    close = answer and answer.excess <= INACCURATE_EXCESS and failed.origin is None
    return Verdict(
        cp.OPTIMAL_INACCURATE if close else cp.USER_LIMIT,
        "Progress stopped short of the tolerances. Loosen eps_rel, or solve directly.",
    )
