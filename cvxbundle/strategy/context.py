"""What the stages of one solve share, and what a solve leaves for the next."""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf

from ..accelerators.active_set import HessianCache
from ..accelerators.equilibration import Fit
from ..accelerators.path_starts import WarmStart
from ..backoff import Backoff
from ..functions.blocks import Ability
from ..functions.composite import Composite
from ..functions.smooth import Point
from ..kkt.copies import Blocks
from ..linalg.arrays import Array
from ..linalg.equilibration import Equilibration
from ..methods.bundle import Bundle
from ..methods.conditioning import condition, is_correlated
from ..methods.costs import groups_suit_admm, has_many_kinks, slow_for_cuts, suits_semismooth_newton
from ..methods.theorems import Constants
from ..options import Options
from ..subproblems.analysis import blocks_by_copies
from ..subproblems.backend import Backend
from ..subproblems.full import Workspace
from ..subproblems.standard import LARGE_SEMIDEFINITE
from ..subproblems.system import NewtonSystem
from ..verdicts.criteria import Audit
from .attempt import Attempt
from .monitor import Monitor


@dataclass
class Memory:
    """``steps`` is (c_p, rho / c_p, flatness). The rest holds only while f stays the same."""

    steps: tuple[float, float, float] | None = None
    fit: Fit | None = None
    scales: Equilibration | None = None
    curvature: Array | None = None
    hessian: HessianCache = field(default_factory=HessianCache)
    system: NewtonSystem | None = None
    path: WarmStart = field(default_factory=WarmStart)
    bundle: tuple[Bundle, Point] | None = None


@dataclass
class Prepared:
    """What a small problem keeps whatever its start, as CVXPY keeps a compiled problem."""

    workspace: Workspace = field(default_factory=lambda: Workspace(centred=True, first_try=True))
    fit: Fit | None = None
    start: Array | None = None  # inside the domain of f, which takes a search to find
    varies: bool = True  # whether it has Parameters
    filled: bool = False  # whether the sparse factor of the KKT matrix was seen to fill in
    factor_seconds: float | None = None  # foreseen for an LP's sparse factors, once that is asked
    solved: bool = False  # whether a solve has ended in a verdict
    whole: Backoff = field(default_factory=Backoff)  # of one exact subproblem
    simplex: Backoff = field(default_factory=Backoff)  # of HiGHS on that
    admm: Backoff = field(default_factory=Backoff)


@dataclass
class Context:
    composite: Composite
    options: Options
    backend: Backend
    monitor: Monitor
    memory: Memory
    prepared: Prepared
    attempt: Attempt
    audit: Audit
    value_scale: float = inf  # the least scale of the objective so far

    @cached_property
    def system(self) -> NewtonSystem:
        kept = self.memory.system
        return kept if kept and kept.serves(self.composite) else NewtonSystem(self.composite)

    @cached_property
    def copies(self) -> Blocks | None:
        return blocks_by_copies(self.composite)

    @cached_property
    def condition(self) -> float:
        return condition(self.composite)

    @cached_property
    def correlated(self) -> bool:
        return is_correlated(self.composite)

    @cached_property
    def constants(self) -> Constants:
        return Constants(self.composite)

    @cached_property
    def allows_admm(self) -> bool:
        """With few rows, Newton steps are faster. On a small SDP, Clarabel is surer."""
        composite, attempt = self.composite, self.attempt
        if not (attempt.admm and attempt.policy.rewrite and composite.explicit):
            return False
        if not composite.can(Ability.HESSIAN | Ability.PROX):
            return False
        if not composite.prox.implicit:
            return groups_suit_admm(composite)
        small = composite.prox.conic_size().semidefinite_fill < LARGE_SEMIDEFINITE
        by_newton = suits_semismooth_newton(composite) and not self.slow_for_cuts
        return not (by_newton or (small and not composite.f.terms))

    @property
    def reads_as_written(self) -> bool:
        """Whether the methods for the rewritten problem have failed."""
        return self.options.chooses_all and not self.attempt.policy.rewrite

    @cached_property
    def slow_for_cuts(self) -> bool:
        """A user who names a model of f is not second-guessed."""
        if not self.options.chooses_model:
            return False
        slow = slow_for_cuts(
            self.composite, filled=self.prepared.filled, last=self.reads_as_written
        )
        # Cuts are slow among many kinks too, but they need no factor. Nor do conjugate gradients.
        kinked = self.attempt.policy.rewrite and has_many_kinks(self.composite)
        return slow or self._has_small_blocks or (kinked and self.system.iterative)

    @property
    def _has_small_blocks(self) -> bool:
        """On the rows of a wide ``X @ W``. Cuts beat them only on a strongly convex QP."""
        composite = self.composite
        easy = composite.f.quadratic and composite.f.curved[composite.row_of < 0].all()
        plain = not easy and self.attempt.policy.rewrite and not composite.prox.groups
        return bool(plain and not self.prepared.varies and self.copies and self.copies.on_rows)
