"""What to do when an attempt ends without a verdict: the first of these that applies, once."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..accelerators.base import OutOfSteps
from ..accelerators.interior_point import CLOSE, FillsIn
from ..functions.blocks import Ability
from ..functions.primal import CutsLost
from ..functions.terms import LossTerm
from ..methods.costs import conic_seconds
from ..subproblems.highs import TooManySteps
from .alternating_directions import AlternatingDirections
from .attempt import MOST_REFINEMENTS, Attempt
from .bundle_methods import ReducedCuts
from .interior_methods import AFFORDABLE_SECONDS, InteriorPointMethod, OneSubproblem
from .nonsmooth import allows_nonsmooth
from .stage_result import NeedsCones, StageResult
from .starts import NoStart

TAKING_OVER = "That did not settle it, so one exact subproblem took over."
TO_INTERIOR_POINT = "Cuts made too little progress, so the interior-point method took over."
TIGHTER, TIGHTEST = 0.03, 1e-4  # the tolerances, after the last check has objected


class Fallback(NamedTuple):
    note: str
    applies: Callable[[StageResult], object]
    next: Callable[[StageResult], Attempt]
    times: int = 1


def _tighter(last: StageResult) -> float:
    """A steep penalty magnifies the error in its rows by as much as the check's excess."""
    return float(np.clip(1 / last.failed.excess, TIGHTEST, TIGHTER))


def _may_read_as_written(last: StageResult) -> bool:
    handed_over = last.attempt.policy.cones or (last.method and last.method.hands_over)
    return bool(handed_over and last.attempt.policy.rewrite and not last.too_large)


def _may_go_whole(last: StageResult) -> bool:
    composite = last.composite
    untried = last.method and not last.whole and OneSubproblem(last.method.context).is_allowed()
    if last.too_large or not (untried and composite.explicit and composite.can(Ability.CONIC)):
        return False
    return conic_seconds(composite, composite.blocks) < AFFORDABLE_SECONDS


def _may_go_on_from_cuts(last: StageResult) -> bool:
    return last.budgeted and not last.composite.prox.implicit


def _interior_point_is_cheaper(last: StageResult) -> bool:
    assert last.method
    context = last.method.context
    return InteriorPointMethod(context).cost() < OneSubproblem(context).cost()


def _interior_point_is_affordable(last: StageResult) -> bool:
    """With matrix terms: whether it costs less than Clarabel, which the next reading goes to."""
    assert last.method
    method, composite = InteriorPointMethod(last.method.context), last.composite
    return not method.obstacle() and method.cost() < conic_seconds(composite, composite.blocks)


def _interior_point_gave_up(last: StageResult) -> bool:
    stalled = isinstance(last.method, InteriorPointMethod) and not last.failed.excess
    out_of_steps = isinstance(last.failure, OutOfSteps) and not (last.too_large or last.by_admm)
    return out_of_steps or (stalled and _may_go_whole(last))


def _admm_gave_up(last: StageResult) -> bool:
    return last.by_admm and not (last.failed.excess or last.moves_origin)


def _stalled_at_a_tip(last: StageResult) -> bool:
    smooth_only = isinstance(last.method, InteriorPointMethod | AlternatingDirections)
    at_tip = smooth_only and last.method and last.method.may_be_at_a_tip
    return bool(at_tip) and not (last.failed.excess or isinstance(last.failure, FillsIn))


def _stalled_at_a_bend(last: StageResult) -> bool:
    """With matrix terms, or near the end, it stalls for other reasons."""
    if not isinstance(last.method, InteriorPointMethod) or last.attempt.policy.cones:
        return False
    if last.composite.prox.implicit or last.error < CLOSE:
        return False
    terms = (term for term in last.composite.f.terms if isinstance(term, LossTerm))
    stalled = not (last.failed.excess or last.moves_origin or isinstance(last.failure, FillsIn))
    return stalled and any(term.loss.has_flat_side for term in terms)


def _may_start_outside(last: StageResult) -> bool:
    f = last.composite.f
    bounded = f.explicit and any(term.positive_domain for term in f.terms)
    return isinstance(last.failure, NoStart) and last.attempt.policy.rewrite and bounded


def _may_go_on_from_the_whole(last: StageResult) -> bool:
    if not (last.method and last.whole and last.error < CLOSE) or last.moves_origin:
        return False
    context = last.method.context
    seconds = ReducedCuts(context).factored_seconds
    if context.backend.last_solver == cp.SCS:
        return seconds < inf
    return seconds < conic_seconds(last.composite, last.composite.blocks)


def _is_near_with_matrices(last: StageResult) -> bool:
    prox = last.composite.prox
    return bool(prox.implicit) and not prox.has_many_matrices and last.error < CLOSE


def _may_go_on_from_the_path(last: StageResult) -> bool:
    """Its slopes of matrix terms have half the digits of its gap."""
    return isinstance(last.method, InteriorPointMethod) and _is_near_with_matrices(last)


def _newton_steps_after(method: str, applies: Callable[[StageResult], bool]) -> Fallback:
    return Fallback(
        f"{method} stopped short of the tolerances, so Newton steps went on from its point.",
        applies,
        lambda last: last.resumed(only_cuts=True, whole=False, only_whole=False, admm=False),
    )


def _may_take_another_route(last: StageResult) -> bool:
    """Other cone programs, and steps with a matrix prox, wait until it was read as written."""
    if not last.whole or last.moves_origin or last.attempt.only_whole:
        return False
    composite = last.composite
    cheap = composite.can(InteriorPointMethod.needs) or composite.can(ReducedCuts.needs)
    if composite.prox.implicit:
        cheap = _interior_point_is_affordable(last)
    return cheap or not last.attempt.policy.rewrite


def _may_keep_terms_in_h(last: StageResult) -> bool:
    """For a solution on the edge of f's domain, where it has no gradient."""
    composite, options = last.composite, last.options
    free = options.chooses_model and options.solver != "OSQP" and options.subproblem != "reduced"
    useless = composite.f.quadratic or composite.prox.implicit or composite.oracles
    return free and composite.explicit and not useless


# These run the same method again.
REFINEMENTS = (
    Fallback(
        "The data have a large offset, so the origin was moved there.",
        lambda last: last.moves_origin,
        lambda last: last.resumed(reread=False, origin=last.origin),
        times=3,  # each gains about seven digits
    ),
    Fallback(
        "The last check found that {.objection}, so the solve went on.",
        lambda last: last.failed.excess,
        lambda last: last.resumed(reread=True, tightening=last.attempt.tightening * _tighter(last)),
        times=2,
    ),
)
FALLBACKS = (
    Fallback(
        "Kinks were aggregated, and the solve was repeated with those near its solution apart.",
        lambda last: last.inexact_at and last.failed.excess,
        StageResult.refined,
        times=MOST_REFINEMENTS + 1,
    ),
    Fallback(
        "A worker was lost with its blocks' solutions, so the cuts began again at the last prices.",
        lambda last: isinstance(last.failure, CutsLost),
        lambda last: last.resumed(),
        times=5,
    ),
    Fallback(
        "The split did not settle it, so the model was solved whole.",
        lambda last: last.composite.split,
        lambda last: last.reading(),
    ),
    Fallback(
        "HiGHS's simplex method took too many steps, so another method took over.",
        lambda last: isinstance(last.failure, TooManySteps),
        lambda last: replace(last.attempt, simplex=False),
    ),
    Fallback(
        TAKING_OVER, lambda last: isinstance(last.failure, NeedsCones), StageResult.as_a_whole
    ),
    Fallback(
        "No start was found inside the domain of f, so the solve began outside it.",
        _may_start_outside,
        lambda last: last.reading(outside_domains=True),
    ),
    Fallback(
        "Newton steps stalled where a loss's curvature jumps, so it was given a barrier there.",
        _stalled_at_a_bend,
        lambda last: last.reading(cones=True),
    ),
    Fallback(
        "A norm may vanish at the solution, so it was read as a cone.",
        _stalled_at_a_tip,
        lambda last: replace(last.reading(cones=True), admm=last.by_admm),
    ),
    _newton_steps_after("ADMM", lambda last: _admm_gave_up(last) and _is_near_with_matrices(last)),
    Fallback(
        "ADMM made too little progress, so another method took over.",
        _admm_gave_up,
        StageResult.without_admm,
        times=2,  # once for each reading
    ),
    _newton_steps_after("One exact subproblem", _may_go_on_from_the_whole),
    _newton_steps_after("The interior-point method", _may_go_on_from_the_path),
    Fallback(
        "Keeping f exact did not settle it, so the solve began again by another route.",
        _may_take_another_route,
        lambda last: replace(last.attempt, whole=False, only_whole=False),
        times=2,  # once for each reading
    ),
    Fallback(
        "The sparse factor of a Newton step fills in, so another method took over.",
        lambda last: isinstance(last.failure, FillsIn),
        lambda last: last.attempt,  # the costs have changed
    ),
    Fallback(
        TAKING_OVER,
        _interior_point_gave_up,
        StageResult.as_a_whole,
    ),
    *REFINEMENTS,
    Fallback(
        TO_INTERIOR_POINT,
        lambda last: _may_go_on_from_cuts(last) and _interior_point_is_cheaper(last),
        lambda last: last.reading(cones=True, resume=True),
    ),
    Fallback(
        TAKING_OVER,
        _may_go_whole,
        StageResult.as_a_whole,
        times=2,
    ),
    Fallback(
        "A function that was declared smooth stalled on a kink, so the rules for kinks took over.",
        lambda last: last.composite.f.seems_kinked and allows_nonsmooth(last.options),
        lambda last: last.reading(nonsmooth=True, rewrite=False),
    ),
    Fallback(
        "The warm start led nowhere, so the solve began again without it.",
        lambda last: last.warm_started and last.options.adaptive and not last.budgeted,
        lambda last: replace(last.reading(), whole=last.attempt.whole and not last.whole),
    ),
    Fallback(
        TO_INTERIOR_POINT,
        _may_go_on_from_cuts,
        lambda last: last.reading(cones=True, resume=True),
    ),
    Fallback(
        "That did not settle it, so the problem was read again as it is written.",
        _may_read_as_written,
        lambda last: last.reading(rewrite=False, cones=False, resume=True),
    ),
    Fallback(
        "Gradients did not settle it, so f's curved terms moved to h.",
        _may_keep_terms_in_h,
        lambda last: replace(
            last.reading(quadratic_only=True, rewrite=False, cones=False), whole=True
        ),
    ),
)
