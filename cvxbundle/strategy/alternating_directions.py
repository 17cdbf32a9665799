"""Matrix terms and many groups by ADMM, whose steps are a prox and a solve with an old factor."""

from functools import cached_property, partial

from ..accelerators.admm import ADMM
from ..accelerators.smooth_prox import without_groups
from ..functions.blocks import Ability
from ..kkt.copies import Blocks
from ..methods import costs
from ..subproblems.analysis import blocks_by_copies
from ..subproblems.backend import SubproblemFailure
from ..subproblems.reduced import ReducedForm
from ..subproblems.system import NewtonSystem
from .assembly import paper_iteration, primal_bundle
from .bundle_methods import ReducedCuts
from .method import Method, Parts
from .starts import Start

SHARE_OF_CLARABEL = 0.5  # of its time, that ADMM may take to come near


class AlternatingDirections(Method):
    algorithm, form, needs = "ADMM", "reduced", Ability.HESSIAN | Ability.PROX
    cuts, hands_over, is_exact = 1, True, True

    def __str__(self) -> str:
        if self.composite.prox.implicit:
            return "ADMM does the work, with one decomposition of each matrix term in a step"
        return "ADMM does the work: there are many groups, which its factor keeps apart"

    def is_allowed(self) -> bool:
        return self.context.allows_admm

    @cached_property
    def _system(self) -> NewtonSystem:
        return NewtonSystem(without_groups(self.composite))

    @cached_property
    def _copies(self) -> Blocks | None:
        return blocks_by_copies(without_groups(self.composite))

    def obstacle(self) -> Exception | None:
        if self._system.kkt.saddle.too_large:
            return SubproblemFailure("ADMM would need too large a dense factor.")
        return super().obstacle()

    def cost(self) -> float:
        seconds = partial(costs.admm_seconds, self.composite, self._copies)
        if self.composite.prox.implicit:
            return seconds()
        # The analysis of its factor may take longer than all the cuts would.
        hopeless = seconds(flops=0) > ReducedCuts(self.context).cost()
        if hopeless:
            return seconds()
        flops = self._system.kkt.flops
        # With conjugate gradients, no factor spares its steps any work.
        return seconds(flops=flops) + self._system.iterative * costs.FIT_STEPS * flops / costs.FLOPS

    def assemble(self, start: Start) -> Parts:
        composite, context = self.composite, self.context
        bundle = primal_bundle(context, self.cuts, start.point)
        form = ReducedForm(composite, context.backend, bundle.model.rows)
        iteration = paper_iteration(self, start, form, bundle)
        view, criteria, watch = self._with_kkt_criteria(start, iteration)
        seconds = SHARE_OF_CLARABEL * costs.conic_seconds(composite, composite.blocks)
        steps = seconds / costs.admm_step_seconds(composite, self._copies)
        admm = ADMM(view, self._system, context.memory.path, self.options.eps_rel, steps)
        return Parts(view, criteria, watch, [admm])
