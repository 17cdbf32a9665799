"""A method: what it supports, what it would cost, and the parts that the loop runs it with."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from cvxpy.error import SolverError

from ..accelerators.active_set import NewtonStep
from ..accelerators.base import Accelerator, View
from ..functions.blocks import Ability
from ..functions.norms import EuclideanNorm
from ..functions.terms import LossTerm
from ..linalg.arrays import Array
from ..methods.iteration import Iteration
from ..verdicts.certificates import Certificates
from ..verdicts.criteria import Criteria, KKTCriteria
from ..verdicts.residuals import KKTTest
from .context import Context
from .starts import Start, first_start
from .watch import Watch

# A method has stalled when this much work brings little. A full subproblem costs a direct solve.
EXACT_PATIENCE, FULL_PATIENCE = 3, 20


class Parts(NamedTuple):
    view: View
    criteria: Criteria
    watch: Watch
    accelerators: Sequence[Accelerator] = ()


class Method(ABC):
    algorithm: str  # its name in the literature
    reason: str  # for which it runs
    form = "full"  # of its subproblem
    needs: Ability  # every block must have one of these
    cuts = 0  # in its model of f; with none, f is kept exact
    most_iterations = inf
    endless = False  # whether it goes on after a stall, as nothing else can be tried
    seeks_certificates = True  # or leaves that to the next method, which finds them sooner
    measures_start = True  # or else only if the first step is cut short
    monotone = False  # whether its last point is always its best

    def __init__(self, context: Context) -> None:
        self.context, self.composite, self.options = context, context.composite, context.options
        self.name = "BMM" if self.options.method == "bundle" else self.options.method

    def __str__(self) -> str:
        model = f"{self.cuts} cut{'s' * (self.cuts > 1)}" if self.cuts else "f exact"
        return f"{self.name} in {self.form} form keeps {model}: {self.reason}"

    @abstractmethod
    def is_allowed(self) -> bool:
        """By the user's options, and by what has been tried."""

    @abstractmethod
    def cost(self) -> float:
        """About the seconds that it would take."""

    @abstractmethod
    def assemble(self, start: Start) -> Parts: ...

    def obstacle(self) -> Exception | None:
        """Why it does not support the problem, with the remedy; or None if it does."""
        composite = self.composite
        if not composite.can(self.needs):
            name = next((t.name for t in composite.f.terms if not t.explicit), "") or "matvec"
            return SolverError(
                f"{self.name} needs f in closed form, and {name} gives only values and "
                f"products. Use method={self.name[:3]!r} or 'bundle'."
            )
        if not composite.A.explicit:
            return SolverError(
                f"{self.name} in full form needs A as a matrix, and a constraint holds a matvec. "
                "Use method='bundle' with subproblem='auto', and only terms that have a prox in h."
            )
        linear_rows = self.needs & ~Ability.CONIC | Ability.QP
        if self.options.solver == "OSQP" and self.form == "full" and not composite.can(linear_rows):
            return SolverError(
                f"OSQP solves only QPs, and the subproblems of {self.name} need cones here. "
                "Use solver='CLARABEL'."
            )
        return None

    @property
    def budget(self) -> float:
        """The work after which another method would have been cheaper."""
        return inf

    def is_over_budget(self, work: float) -> bool:
        return work > self.budget

    @property
    def hands_over(self) -> bool:
        """Whether, should it fail, the next method is planned for another reading of the model."""
        return self.composite.rewritten or self.budget < inf

    @property
    def is_exact(self) -> bool:
        """Whether rho is so large, and the model so good, that a few iterations settle it."""
        return self.options.adaptive and self.options.augmented and not self.cuts

    @property
    def patience(self) -> float:
        return EXACT_PATIENCE if self.is_exact else FULL_PATIENCE

    @property
    def may_be_at_a_tip(self) -> bool:
        """Of a norm in f, which has no gradient there. As a cone, it would need none."""
        losses = (term.loss for term in self.composite.f.terms if isinstance(term, LossTerm))
        norms = any(isinstance(loss, EuclideanNorm) for loss in losses)
        return norms and not self.context.attempt.policy.cones

    def simplified(self) -> "Method | None":
        """A variant to try after a stall, if no other method applies."""
        return None

    def start(self, guess: Array | None, v: Array) -> Start:
        return first_start(self.context, guess, v)

    def remember(self, view: View) -> None:
        """Keep what may serve the next solve."""
        memory = self.context.memory
        memory.curvature, memory.scales = view.curvature, view.scales
        memory.system = vars(self.context).get("system")

    def _remember_solution(self) -> None:
        """Simplex steps from it may take the next solve."""
        if (answer := self.context.monitor.answer) and answer.passes:
            self.context.memory.path.solution = answer.candidate.point.x

    def _view(self, start: Start, iteration: Iteration) -> View:
        steps = self.context.monitor.steps
        return View(iteration, start.scales, start.curvature, start.anchor, start.v, steps)

    def _with_kkt_criteria(
        self, start: Start, iteration: Iteration, newton: NewtonStep | None = None
    ) -> tuple[View, KKTCriteria, Watch]:
        context, view = self.context, self._view(start, iteration)
        context.value_scale = min(context.value_scale, start.scales.objective)
        tolerances = self.options.eps_abs, self.options.eps_rel
        test = KKTTest(view, *tolerances, context.value_scale, interior=self.form == "full")
        criteria = KKTCriteria(test, context.audit, newton, exact=self.is_exact)
        movable = self.options.adaptive
        certificates = Certificates(self.composite, start.scales, context.backend, movable=movable)
        watch = Watch(context, iteration, certificates)
        watch.searches, watch.gives_way = self.seeks_certificates, not self.seeks_certificates
        return view, criteria, watch
