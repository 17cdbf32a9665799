"""How an attempt ended without a verdict, and the attempts that may follow it."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

from cvxpy.error import SolverError

from ..accelerators.admm import RanAway
from ..accelerators.base import OutOfSteps
from ..functions.composite import Composite
from ..linalg.arrays import Array
from ..methods.costs import conic_seconds
from ..options import Options
from ..subproblems.memory import fits
from ..verdicts.status import FailedVerification
from .alternating_directions import AlternatingDirections
from .attempt import Attempt
from .interior_methods import OneSubproblem
from .method import Method

WORTH_A_CHANCE = 10.0  # seconds for Clarabel, from which cuts or SCS try after ADMM has stalled


class NeedsCones(OutOfSteps):
    """A certificate is in terms of rows that stand for the user's cones, or follow from them."""


@dataclass(frozen=True, eq=False)
class StageResult:
    attempt: Attempt
    composite: Composite
    options: Options
    warm_started: bool
    method: Method | None  # the last one that was planned
    failed: FailedVerification
    failure: SolverError | None
    error: float  # of its best point
    gained: bool  # by the move of the origin, if there was one
    inexact_at: tuple[float, ...] | None  # its best point, if that lies among aggregated kinks

    @property
    def moves_origin(self) -> bool:
        return self.failed.origin is not None and bool(self.failed.excess or self.gained)

    @property
    def origin(self) -> Array | None:
        return self.failed.origin if self.moves_origin else self.attempt.origin

    @property
    def whole(self) -> bool:
        return isinstance(self.method, OneSubproblem)

    @property
    def by_admm(self) -> bool:
        return isinstance(self.method, AlternatingDirections)

    @property
    def budgeted(self) -> bool:
        return self.method is not None and self.method.budget < inf

    @property
    def too_large(self) -> bool:
        """Whether matrix terms would not fit in the full form."""
        composite = self.composite
        return bool(composite.prox.implicit) and not fits(composite.conic_size(composite.h))

    def reading(self, *, resume: bool = False, **changes: Any) -> Attempt:
        policy = replace(self.attempt.policy, split=False, **changes)
        whole = self.attempt.whole or policy.rewrite != self.attempt.policy.rewrite
        return Attempt(policy, resume=resume, whole=whole)

    def resumed(self, **changes: Any) -> Attempt:
        return replace(self.attempt, warm=False, resume=True, **changes)

    def refined(self) -> Attempt:
        assert self.inexact_at
        exact_near = (*self.attempt.policy.exact_near, self.inexact_at)
        return replace(self.reading(exact_near=exact_near), simplex=self.attempt.simplex)

    def without_admm(self) -> Attempt:
        """Only a cone program finds a certificate."""
        if not self.composite.prox.implicit:
            return self.reading(cones=True)
        if isinstance(self.failure, RanAway):
            return replace(self.attempt, admm=False, only_whole=not self.too_large)
        costly = conic_seconds(self.composite, self.composite.blocks) > WORTH_A_CHANCE
        return replace(self.attempt, admm=False, first_order=costly or not self.attempt.whole)

    def as_a_whole(self) -> Attempt:
        # The first may be why it stalled.
        if self.composite.needs_gradient or isinstance(self.failure, NeedsCones):
            return replace(self.reading(cones=True), only_whole=True)
        return self.resumed(only_whole=True, origin=self.origin)
