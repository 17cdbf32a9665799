"""BMM with an interior-point method doing the work: Clarabel's on a small problem, or ours."""

from functools import cached_property
from math import inf

import numpy as np

from ..accelerators.conic_polishing import ConicPolishing
from ..accelerators.interior_point import InteriorPoint, Limits
from ..accelerators.pivoting import Pivoting, PivotingPlan
from ..functions.blocks import Ability
from ..functions.composite import Composite
from ..kkt.block_angular import BlockAngular
from ..kkt.plan import LONG
from ..linalg.arrays import Array, concatenate, largest
from ..linalg.equilibration import Equilibration
from ..methods import costs
from ..methods.steps import LimitSteps, SteadySteps
from ..subproblems.backend import SubproblemFailure
from ..subproblems.crossover import Crossover
from ..subproblems.full import FullForm, Workspace
from ..subproblems.standard import suits_scs
from ..subproblems.system import NewtonSystem
from ..verdicts.offsets import better_origin
from .assembly import plain_iteration, primal_bundle
from .bundle_methods import FULL_SECONDS
from .context import Context
from .linear_programs import simplex_trial
from .method import Method, Parts
from .starts import Start, small_start

# What any cones, and each nonlinear constraint, add to Python's overhead in a step.
CONES_SECONDS, NONLINEAR_SECONDS = 5e-3, 1.5e-3
FEWEST_STEPS = 25  # that it is allowed; nineteen solves in twenty take fewer
SECONDS_PER_CONE = 5e-6  # in a step: each brings two rows whose values change
MOST_FLOPS = 1e13  # dense ones for a sparse factor, from which another method is the only hope
AFFORDABLE_SECONDS = 2.0  # for one exact subproblem, while other methods are left
MANY_ENTRIES = 20_000  # of x, from which crossover among blocks seldom succeeds at the first gap
MODERATE_SCALES = 1e4  # or their inverse: the most that SCS's own scaling makes up for
TOO_FAR = 1e-3  # an error from which Newton steps on a cone program seldom converge


def blocks_to_factor(
    composite: Composite, system: NewtonSystem | None = None
) -> BlockAngular | None:
    """Those of the KKT matrix, if the model is large and the interior-point method takes it."""
    if composite.size < MANY_ENTRIES or not (
        composite.explicit and composite.can(Ability.HESSIAN | Ability.BARRIER)
    ):
        return None
    saddle = (system := system or NewtonSystem(composite)).kkt.saddle
    return saddle if isinstance(saddle, BlockAngular) and not system.iterative else None


def _most_flops(composite: Composite) -> float:
    """Cuts need no factor. A few long rows cost Clarabel's, of the whole KKT matrix, less."""
    if not costs.slow_for_cuts(composite, filled=True):
        return costs.FILLED_FLOPS
    lengths = [np.diff(term.argument.linear.sparse.indptr) for term in composite.smooth_terms]
    rows = concatenate(lengths, float)
    reads = sum((term.argument.linear.column_counts for term in composite.smooth_terms), 0)
    wide = len(rows) < np.count_nonzero(reads) and rows @ rows > LONG * rows.sum()
    return costs.FILLED_FLOPS if wide else MOST_FLOPS


class OneSubproblem(Method):
    """f is exact, rho is infinite and c_p is zero, so the first subproblem is the problem."""

    algorithm, needs = "one exact subproblem", Ability.CONIC
    reason = "the problem is small"
    most_iterations, hands_over, measures_start = 1, True, False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if context.prepared.filled:
            self.reason = "its sparse factor fills in"
        elif context.attempt.only_whole:
            self.reason = "the last method made too little progress"
        elif self.is_possible() and self._simplex_trial[0]:
            self.reason = self._simplex_trial[1]
        elif self.is_possible() and self._seconds > FULL_SECONDS:
            self.reason = "no other method would be faster"

    def is_possible(self) -> bool:
        return (
            self.context.attempt.whole
            and self.options.chooses_all
            and self.options.solver != "OSQP"
        )

    def is_allowed(self) -> bool:
        return self.is_possible()

    @cached_property
    def _seconds(self) -> float:
        return costs.conic_seconds(
            self.composite, self.composite.blocks, whole=self.context.attempt.first_order
        )

    @cached_property
    def _simplex_trial(self) -> tuple[float, str]:
        context = self.context
        if context.prepared.filled or not context.attempt.simplex or self.options.solver:
            return 0.0, ""
        return simplex_trial(context, lambda: InteriorPointMethod(context).cold_seconds)

    def cost(self) -> float:
        context = self.context
        if self._simplex_trial[0]:
            return 0.0
        urgent = context.prepared.filled and (context.slow_for_cuts or context.attempt.policy.cones)
        return 0.0 if urgent or context.attempt.only_whole else self._seconds

    def start(self, guess: Array | None, v: Array) -> Start:
        return small_start(self.context)

    def assemble(self, start: Start) -> Parts:
        composite, context = self.composite, self.context
        scales = composite.own_units() if self._suits_scs(start.scales) else start.scales
        form = FullForm(composite, scales, context.backend, 0, context.prepared.workspace)
        seconds = inf if context.prepared.filled else self._simplex_trial[0]
        workspace, last = context.prepared.workspace, context.memory.path.solution
        workspace.standard.simplex_seconds = seconds
        workspace.standard.scs = context.attempt.first_order
        known = seconds and last is not None and len(last) == composite.size
        workspace.vertex = last if known and composite.is_linear else None
        if not context.attempt.policy.rewrite:  # the scales, too, may be why that reading failed
            given = composite.own_units()
            form = FullForm(composite, given, context.backend, 0, Workspace(centred=True))
        iteration = plain_iteration(self, start, LimitSteps(composite, start.scales), form)
        view, criteria, watch = self._with_kkt_criteria(start, iteration)
        view.enough = inf  # the same subproblem again would give the same point
        watch.searches = not context.attempt.policy.rewrite  # the next reading costs less
        return Parts(view, criteria, watch, [ConicPolishing(view, form, self._is_futile)])

    def _suits_scs(self, scales: Equilibration) -> bool:
        """It does better with its own scaling of the user's units, unless those are far off."""
        large = suits_scs(self.composite.conic_size(self.composite.blocks))
        if not large or self.options.solver or not self.context.attempt.first_order:
            return False
        sizes = np.concatenate([scales.columns, scales.rows, scales.cone_rows, [scales.objective]])
        return largest(np.log(sizes)) < np.log(MODERATE_SCALES)

    def _is_futile(self) -> bool:
        """To polish: if that is costly and starts far off, or if the origin will move."""
        answer, composite = self.context.monitor.answer, self.composite
        if self.context.prepared.filled:  # each LU factor would take longer than Clarabel did
            return True
        if answer and answer.error > TOO_FAR and self._seconds > FULL_SECONDS:
            return True
        if not answer or composite.origin is not None:
            return False
        tolerances = self.options.eps_abs, self.options.eps_rel
        return better_origin(composite, answer, *tolerances) is not None

    def remember(self, view: object) -> None:
        """``Prepared`` holds all that it needs."""
        self._remember_solution()


class InteriorPointMethod(Method):
    form, needs = "reduced", Ability.HESSIAN | Ability.BARRIER | Ability.ENVELOPE
    reason = "there are many kinks, inequalities or cones, or the data is sparse"
    cuts, hands_over, is_exact = 1, True, True

    def __str__(self) -> str:
        if blocks := self._blocks:
            return (
                f"an interior-point method does the work: it factors {blocks.block_count:,} "
                f"blocks, and a Schur complement of order {blocks.border_size}"
            )
        if self.composite.prox.implicit:
            return "an interior-point method does the work, with Newton steps on the matrix terms"
        if self.context.system.iterative:
            return "an interior-point method does the work, with conjugate gradients on the data"
        return f"an interior-point method runs, and {self.name} does its crossover: {self.reason}"

    @property
    def _blocks(self) -> BlockAngular | None:
        return blocks_to_factor(self.composite, self.context.system)

    @property
    def algorithm(self) -> str:  # type: ignore[override]
        if self.composite.prox.implicit:
            return "interior point with semismooth Newton"
        if self.context.system.iterative:
            return "interior point with conjugate gradients"
        return f"interior point with {'a Schur complement' if self._blocks else 'crossover'}"

    def is_allowed(self) -> bool:
        return self.context.attempt.policy.rewrite

    @property
    def seeks_certificates(self) -> bool:  # type: ignore[override]
        return not self.may_be_at_a_tip

    def obstacle(self) -> Exception | None:
        too_many = sum(self._step_seconds) == inf
        if super().obstacle() or too_many or self.context.system.kkt.saddle.too_large:
            return SubproblemFailure(
                "The interior-point method would need too large a dense factor."
            )
        return None

    @cached_property
    def _step_seconds(self) -> tuple[float, float]:
        """Of Python's overhead, and of the algebra."""
        composite, cones = self.composite, self.composite.prox.second_order
        overhead = costs.STEP_SECONDS + NONLINEAR_SECONDS * len(composite.nonlinear.terms)
        algebra = costs.pass_seconds(composite) + costs.factor_seconds(
            composite, self.context.copies
        )
        if composite.prox.implicit:
            algebra += costs.envelope_seconds(composite)
        if cones:
            return overhead + CONES_SECONDS, algebra + SECONDS_PER_CONE * len(cones.lengths)
        return overhead, algebra

    def cost(self) -> float:
        filled = self.context.prepared.filled and OneSubproblem(self.context).is_possible()
        return inf if filled else self._pivoting.seconds if self._pivoting else self.cold_seconds

    @property
    def cold_seconds(self) -> float:
        return costs.INTERIOR_STEPS * sum(self._step_seconds)

    @cached_property
    def _pivoting(self) -> PivotingPlan | None:
        return PivotingPlan.of(self.composite, self.context.memory.path, self.cold_seconds)

    def assemble(self, start: Start) -> Parts:
        composite, context = self.composite, self.context
        form = Crossover(
            composite, start.scales, context.backend, context.system, context.monitor.steps
        )
        bundle = primal_bundle(context, self.cuts, start.point)
        iteration = plain_iteration(self, start, SteadySteps(composite, start.scales), form, bundle)
        view, criteria, watch = self._with_kkt_criteria(start, iteration)
        criteria.test.newton = True
        interior = InteriorPoint(
            view,
            context.system,
            context.memory.path,
            self._limits(),
            blocks=bool(self._blocks),
            varies=context.prepared.varies,
        )
        if self._pivoting and self._pivoting.warm is not context.memory.path:  # it was too wild
            del self._pivoting
        first = [Pivoting(view, self._pivoting)] if self._pivoting else []
        return Parts(view, criteria, watch, [*first, interior])

    def _limits(self) -> Limits:
        composite, whole = self.composite, OneSubproblem(self.context)
        if not whole.is_possible():
            return Limits()
        sparse = costs.dense_entries(composite) < costs.MUCH_DENSE
        flops = _most_flops(composite) if sparse else inf
        if whole.cost() >= AFFORDABLE_SECONDS:
            return Limits(flops)
        steps = max(FEWEST_STEPS, whole.cost() / sum(self._step_seconds))
        return Limits(flops, steps * (1 if composite.origin is None else 2))
