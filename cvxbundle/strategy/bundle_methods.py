"""BDA and BMM as the paper has them: with cuts in reduced or full form, or with f exact."""

from copy import copy
from functools import cached_property
from math import inf

import numpy as np

from ..accelerators import projected_newton, proximal_newton
from ..accelerators.active_set import NewtonStep
from ..accelerators.base import Accelerator, View
from ..accelerators.momentum import Momentum
from ..accelerators.polishing import MAX_SECANT_SIZE, Polishing
from ..functions.blocks import Ability
from ..methods import costs
from ..methods.bundle import bundle_size
from ..methods.steps import AdaptiveSteps
from ..subproblems.full import FullForm
from ..subproblems.memory import fits
from ..subproblems.reduced import ReducedForm, written_out_flops
from ..subproblems.request import PrimalSubproblem
from .assembly import paper_iteration, primal_bundle
from .context import Context
from .method import Method, Parts
from .starts import Start

# Python's overhead in a small solve, beyond compiling one subproblem.
REDUCED_SECONDS, FULL_SECONDS = 0.008, 0.15
SUBPROBLEM_SECONDS = 0.03  # the same for each of the usual iterations, in full form
USUAL_ITERATIONS, CORRELATED_ITERATIONS, SLOW_ITERATIONS = 10, 40, 2000  # with cuts
MATRIX_ITERATIONS = 300  # the same where ADMM applies: with matrix terms, or groups on many rows
DEGENERATE_STEPS = 400  # Newton steps in all, with matrix terms beside kinks
REFRESHED_ITERATIONS = 150  # the work of a curved fit on correlated data, with all its Hessians
LARGE_SIZE = 10_000  # variables, past which the algebra of ten cuts takes longer than a cheap f
CHEAP_ENTRIES = 500  # of data for each variable, in such an f
MANY_GROUPED = 1000  # entries in groups, past which each cut costs more than an evaluation
REDUCED_PATIENCE, IMPLICIT_PATIENCE = (40, 400), 1000
ENTRIES_PER_PATIENCE = 1000  # the larger the data, the more the next method would cost


class ExactF(Method):
    """Each subproblem costs about as much as a direct solve."""

    algorithm, needs = "exact subproblems", Ability.CONIC

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        asked = self.options.exact_primal
        self.name = self.name if asked else "BMM-D"
        self.reason = "as asked" if asked else "f is cheap or flat, so cuts would gain nothing"
        if self.composite.rewritten:  # as written, the solver's own multipliers can be checked
            self.most_iterations = 2

    def is_allowed(self) -> bool:
        free = self.options.chooses_model and self.options.subproblem != "reduced"
        return self.options.exact_primal or (free and not self.context.attempt.policy.cones)

    def cost(self) -> float:
        overhead = FULL_SECONDS + USUAL_ITERATIONS * SUBPROBLEM_SECONDS
        return overhead + costs.conic_seconds(self.composite, self.composite.blocks)

    def assemble(self, start: Start) -> Parts:
        form = FullForm(self.composite, start.scales, self.context.backend)
        return Parts(*self._with_kkt_criteria(start, paper_iteration(self, start, form, None)))


class _WithCuts(Method):
    algorithm = "cutting planes"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.cuts = bundle_size(self.options.primal_model, self.options.primal_bundle_size)
        self.reason = self.reason if self.options.chooses_model else "as asked"

    def is_allowed(self) -> bool:
        options, policy = self.options, self.context.attempt.policy
        return options.subproblem in ("auto", self.form) and not (
            options.exact_primal or policy.cones
        )

    @property
    def _takes_newton_steps(self) -> bool:
        return self.options.chooses_all and proximal_newton.suits(self.composite)

    def _unpolished_iterations(self) -> float:
        """Or the work of as many, where polishing does not soon end the solve; else zero."""
        composite, context = self.composite, self.context
        if not (self.options.chooses_all and context.attempt.policy.rewrite):
            return 0
        if context.allows_admm and (composite.prox.implicit or costs.has_many_hard_rows(composite)):
            return MATRIX_ITERATIONS
        if context.copies:  # polishing would factor all the columns of W as one
            return min(USUAL_ITERATIONS * context.condition**0.5, SLOW_ITERATIONS)
        # In a loop it starts near the solution, and a constant Hessian is formed once.
        once = not (context.prepared.varies or composite.f.quadratic)
        barriers = once and composite.explicit and composite.can(Ability.HESSIAN | Ability.BARRIER)
        return REFRESHED_ITERATIONS if barriers and context.correlated else 0

    def _iteration_cost(self, slow: bool) -> float:
        if count := SLOW_ITERATIONS if slow else self._unpolished_iterations():
            return count * costs.iteration_seconds(self.composite)
        # On an LP, or among matrix terms, each iteration takes several Newton steps.
        several = self.composite.is_linear or len(self.composite.prox.implicit) > 1
        each = costs.iteration_seconds if several else costs.pass_seconds
        return REDUCED_SECONDS + USUAL_ITERATIONS * each(self.composite)

    def assemble(self, start: Start) -> Parts:
        composite, context = self.composite, self.context
        bundle = primal_bundle(context, self.cuts, start.point)
        primal: PrimalSubproblem = ReducedForm(composite, context.backend, bundle.model.rows)
        if self.form == "full":
            primal = FullForm(composite, start.scales, context.backend, bundle.model.rows)
        iteration, explicit = paper_iteration(self, start, primal, bundle), composite.f.explicit
        polished = iteration.first_order and (explicit or composite.size <= MAX_SECANT_SIZE)
        polished &= composite.A.explicit and composite.can(Ability.GRADIENT | Ability.JACOBIAN)
        newton = NewtonStep(composite, context.memory.hessian) if polished else None
        view, criteria, watch = self._with_kkt_criteria(
            start, iteration, newton if explicit else None
        )
        accelerators: list[Accelerator] = []
        if iteration.first_order and (iteration.steps.rho > 0 or not len(start.v)):
            accelerators.append(Momentum(view))
        if newton and self.options.chooses_all and projected_newton.suits(composite):
            accelerators.append(projected_newton.ProjectedNewton(view))
        elif newton:
            accelerators.append(Polishing(view, newton, warm=bool(context.memory.steps)))
        elif self.form == "full" and self._takes_newton_steps:
            accelerators.append(proximal_newton.ProximalNewton(view, context.backend))
        return Parts(view, criteria, watch, accelerators)

    def remember(self, view: View) -> None:
        super().remember(view)
        iteration, memory = view.iteration, self.context.memory
        if isinstance(iteration.steps, AdaptiveSteps) and iteration.bundle:
            memory.steps = iteration.steps.for_restart()
            memory.bundle = iteration.bundle, iteration.centre
        if self.composite.is_linear:
            self._remember_solution()


class FullCuts(_WithCuts):
    reason, needs = "f is large, and h has no prox", Ability.GRADIENT | Ability.CONIC

    def cost(self) -> float:
        composite = self.composite
        if self.options.subproblem == "full" and composite.can(ReducedCuts.needs):
            return self._iteration_cost(self.context.slow_for_cuts)  # it stands in for that method
        slow = self.context.slow_for_cuts and composite.can(Ability.HESSIAN | Ability.BARRIER)
        each = SUBPROBLEM_SECONDS + costs.conic_seconds(composite, composite.h, self.cuts)
        # The metric is diagonal, and dense data are mostly correlated.
        count = CORRELATED_ITERATIONS if costs.dense_entries(composite) else USUAL_ITERATIONS
        if self._takes_newton_steps:
            count = USUAL_ITERATIONS
            each += costs.SECONDS_PER_NONZERO * composite.f.curved.sum() ** 2 / 2
        return FULL_SECONDS + self._iteration_cost(slow) + count * each

    def simplified(self) -> Method | None:
        """A solver is inaccurate on nearly equal cuts."""
        one = copy(self)
        one.cuts = 1
        return one if self.cuts > 1 and self.options.chooses_model else None


class ReducedCuts(_WithCuts):
    form, reason, needs = "reduced", "h has a prox", Ability.GRADIENT | Ability.PROX

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        composite, f = self.composite, self.composite.f
        if not composite.size:
            self.cuts, self.reason = 1, "there are no variables"
        elif not self.options.chooses_model:
            return
        elif composite.prox.implicit:
            self.cuts, self.reason = 1, "h has a matrix term, whose prox is a decomposition"
        elif (
            f.separable
            or not composite.A.explicit
            or (f.quadratic and composite.prox.grouped.sum() > MANY_GROUPED)
        ):
            self.cuts, self.reason = 1, "one cut and a diagonal metric serve this problem"
        elif composite.size > max(LARGE_SIZE, f.entries / CHEAP_ENTRIES):
            self.cuts, self.reason = 3, "more cuts would cost more than f does"

    def obstacle(self) -> Exception | None:
        if self.composite.can(self.needs):
            return None
        return ValueError(
            "subproblem='reduced' needs an h with a prox, and part of this h has none "
            "(print cb.decompose(problem) to see which). Use subproblem='auto'."
        )

    def cost(self) -> float:
        if self.context.attempt.only_cuts:
            return 0.0
        if not self.context.attempt.first_order:
            return inf
        return min(self._iteration_cost(self.context.slow_for_cuts), self.factored_seconds)

    @property
    def factored_seconds(self) -> float:
        """With matrix terms, if its Newton steps can be solved exactly; else inf."""
        composite = self.composite
        if not (composite.prox.implicit and composite.can(self.needs)) or composite.for_barriers:
            return inf
        flops = written_out_flops(composite)
        return DEGENERATE_STEPS * (costs.iteration_seconds(composite) + flops / costs.FLOPS)

    @cached_property
    def budget(self) -> float:
        composite, step = self.composite, costs.iteration_seconds(self.composite)
        if composite.prox.implicit:
            return (FULL_SECONDS + costs.semidefinite_seconds(composite)) / step
        if not (self.context.attempt.policy.rewrite and composite.explicit and composite.size):
            return inf
        copies = None if composite.prox.groups else self.context.copies  # cones would tie them
        factor = costs.factor_seconds(composite, copies, as_if_dense=True)
        return costs.INTERIOR_STEPS * (costs.OVERHEAD_SECONDS + factor) / step

    def is_over_budget(self, work: float) -> bool:
        composite, spent = self.composite, work * costs.iteration_seconds(self.composite)
        if self.budget == inf:
            return self.context.reads_as_written and spent > self._exact_seconds
        # The cones that would tie the columns of W in ``X @ W`` are not yet in this reading.
        tied = composite.prox.groups and composite.has_copies
        if work > self.budget or composite.prox.implicit or tied:
            return work > self.budget
        # The budget takes the factor for dense. After some work, it pays to find out.
        return spent > costs.analysis_seconds(composite) and spent > self._interior_seconds

    @cached_property
    def _exact_seconds(self) -> float:
        exact, composite = ExactF(self.context), self.composite
        possible = exact.is_allowed() and not (self.endless or exact.obstacle())
        return exact.cost() if possible and fits(composite.conic_size(composite.blocks)) else inf

    @cached_property
    def _interior_seconds(self) -> float:
        flops = self.context.system.kkt.flops
        return costs.INTERIOR_STEPS * (
            costs.iteration_seconds(self.composite) + flops / costs.FLOPS
        )

    @property
    def seeks_certificates(self) -> bool:  # type: ignore[override]
        """The interior-point method finds them sooner, if it is next."""
        return self.budget == inf or bool(self.composite.prox.implicit)

    @property
    def patience(self) -> float:
        if self.composite.prox.implicit:  # the next method, if there is one, costs far more
            return float(np.clip(self.budget, REDUCED_PATIENCE[0], IMPLICIT_PATIENCE))
        entries = self.composite.f.entries + self.composite.A.entries
        return float(np.clip(entries / ENTRIES_PER_PATIENCE, *REDUCED_PATIENCE))
