"""What runs first, and what next: the first route that applies, then each fallback that does."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
from cvxpy.error import SolverError

from ..accelerators.base import Accelerator
from ..accelerators.exact_polishing import ExactPolishing
from ..accelerators.finishing import Finisher
from ..accelerators.momentum import Momentum
from ..accelerators.rescaling import Rescaling
from ..accelerators.smoothing import Smoother
from ..functions.composite import Composite
from ..functions.determinants import MatrixTerm
from ..linalg.normal import DENSE_ROWS
from ..methods.bundle import bundle_size
from ..options import Options
from ..subproblems.compact import has_compact_form
from ..subproblems.memory import spectral_terms_fit
from ..subproblems.system import NewtonSystem
from .attempt import Attempt, FillsIn, Standing
from .costs import compact_seconds, cut_budget, dense_entries, full_form_budget, is_norm
from .stage import BOXES, Stage

LARGE_SIZE = 10_000  # variables, past which the algebra of ten cuts takes longer than a cheap f
CHEAP_ENTRIES = 500  # of data for each variable, in such an f
COSTLY_ENTRIES = 50_000  # dense data from which a solve with f exact is slow,
COSTLY_RATIO = 20  # if it is also this many times the data of the cones
WIDE_ROWS, WIDE_ENTRIES = 4000, 50_000  # a loss is lifted if that gives a cheap factor, and pays
MANY_GROUPED = 1000  # entries in groups, past which each cut costs more than an evaluation
SPARSE_SHARE = 0.3  # of a dense Hessian's entries, below which a sparse factor of f is cheap
FEW_LIFTED = 0.1  # kinks and inequalities for each variable, that cuts cope with
# In a small solve with cuts, row-wise or in full form, beyond compiling one subproblem.
CUT_SECONDS, ROW_SECONDS, FULL_SECONDS = 0.008, 0.06, 0.15
CONE_EFFORT = 1.5  # by which limits and cones slow Clarabel more than they do the row-wise model
FILLED_FLOPS = 2e9  # from which a factor has dense blocks, which Clarabel's uses and QDLDL's not
# A stage has stalled when this much work brings little. A full subproblem costs a direct solve.
EXACT_PATIENCE, FULL_PATIENCE, REDUCED_PATIENCE = 3, 20, (40, 400)
SPECTRAL_PATIENCE = 1000
ENTRIES_PER_PATIENCE = 1000  # the larger the data, the more the next stage would cost
TIGHTER = 0.03  # the tolerances, after the last check has objected
ACCELERATORS: tuple[type[Accelerator], ...] = (
    Smoother,
    Momentum,
    Finisher,
    ExactPolishing,
    Rescaling,
)
COMPACT_ITERATIONS = 3  # each differs from the last only by rounding
USUAL, KEEP_F, ROWS, COMPACT = "the usual number of cuts", "f exact", "row-wise", "compact"


class Facts(NamedTuple):
    composite: Composite
    options: Options
    attempt: Attempt
    system: Callable[[], NewtonSystem]
    filled: bool  # whether its sparse factor is known to fill in


class Route(NamedTuple):
    reason: str
    applies: Callable[[Facts], object]
    models: tuple[int | str, ...]  # of each stage: a number of cuts, or one of the names above


class Fallback(NamedTuple):
    note: str
    applies: Callable[[Standing], object]
    next: Callable[[Standing], Attempt]
    times: int = 1


def _needs_rows(facts: Facts) -> bool:
    return bool(facts.composite.curves or facts.composite.prox.cones or facts.attempt.policy.cones)


def _may_rewrite(facts: Facts) -> bool:
    composite = facts.composite
    return facts.attempt.policy.rewrite and composite.explicit and not composite.cones


def _next_seconds(facts: Facts) -> float:
    """What the next route takes on a small problem, which is mostly Python's overhead."""
    if facts.composite.cones:
        return FULL_SECONDS
    if _needs_rows(facts):
        return ROW_SECONDS / CONE_EFFORT
    return ROW_SECONDS if _rows_suit(facts) else CUT_SECONDS


def _may_be_compact(facts: Facts) -> bool:
    free = facts.attempt.compact and facts.options.chooses_all and facts.options.solver != "OSQP"
    return free and has_compact_form(facts.composite)


def _is_small(facts: Facts) -> bool:
    return _may_be_compact(facts) and compact_seconds(facts.composite) < _next_seconds(facts)


def _rows_suit(facts: Facts) -> bool:
    composite, f, A = facts.composite, facts.composite.f, facts.composite.A
    if not _may_rewrite(facts) or composite.prox.groups:
        return False
    own = composite.row_of < 0
    lifted = np.count_nonzero(~f.curved[composite.slacks])
    flat = ~f.curved & own & (composite.prox.lower < composite.prox.upper)
    if not (A.products or any(term.dense for term in f.terms)):
        chained = not f.separable and f.entries < SPARSE_SHARE * composite.size**2
        pays = lifted or chained or (len(composite.b) > (0 if flat.any() else DENSE_ROWS))
    else:
        # Cuts and a prox do better where an l1 term or f's curvature leaves few rows to settle.
        unheld = flat & (composite.prox.below + composite.prox.above == 0)
        # A norm or a determinant is too flat in some directions for the Newton finish.
        norms = any(map(is_norm, f.terms))
        norms |= any(isinstance(term, MatrixTerm) for term in f.terms)
        pays = norms or lifted > FEW_LIFTED * own.sum() or (unheld.any() and len(composite.b) > 0)
    return bool(pays)


def _rows_pay(facts: Facts) -> bool:
    return _rows_suit(facts) and facts.system().saddle.flops < inf


def _exact_is_cheap(facts: Facts) -> bool:
    composite, options = facts.composite, facts.options
    f, cones = composite.f, composite.cones
    dense_f = sum(term.entries for term in f.terms if term.dense)
    if not EXACT.can_run(composite, options):
        return False
    if cones:
        return dense_f <= max(COSTLY_ENTRIES, COSTLY_RATIO * cones.matrix.nnz)
    flat = not np.delete(f.curved, composite.slacks).all()
    return flat and not dense_f and not composite.A.products and len(composite.b) > 0


def _one_cut_serves(facts: Facts) -> bool:
    composite, options = facts.composite, facts.options
    diagonal = composite.f.separable or not composite.A.explicit
    diagonal |= composite.f.quadratic and composite.prox.grouped.sum() > MANY_GROUPED
    return diagonal and not composite.cones and options.subproblem != "full"


def _cuts_are_costly(facts: Facts) -> bool:
    return facts.composite.size > max(LARGE_SIZE, facts.composite.f.entries / CHEAP_ENTRIES)


def may_use_boxes(options: Options) -> bool:
    method = options.method in ("bundle", "BMM", "BMM-P")
    return method and options.adaptive and options.subproblem != "reduced"


def _warm_start_failed(standing: Standing) -> bool:
    """Cuts that only ran out of budget say nothing against their start."""
    budgeted = standing.last_stage and standing.last_stage.budget < inf
    return standing.warm_started and standing.options.adaptive and not budgeted


def _may_keep_terms_in_h(standing: Standing) -> bool:
    """For a solution on the edge of f's domain, where it has no gradient."""
    composite, options = standing.composite, standing.options
    free = options.chooses_model and options.solver != "OSQP" and options.subproblem != "reduced"
    return (
        free
        and composite.explicit
        and not (composite.f.quadratic or composite.prox.spectral or composite.boxes)
    )


EXACT = Stage("BMM-D", "full", 0, "cutting planes made too little progress")
ROUTES = (
    Route("there are no variables", lambda facts: not facts.composite.size, (1,)),
    Route("as asked", lambda facts: facts.options.exact_primal, (KEEP_F,)),
    Route("as asked", lambda facts: not facts.options.chooses_model, (USUAL,)),
    Route("the problem is small", _is_small, (COMPACT,)),
    Route(
        "its sparse factor fills in",
        lambda facts: facts.filled and _may_be_compact(facts),
        (COMPACT,),
    ),
    Route(
        "h has a matrix term, whose prox is a decomposition",
        lambda facts: facts.composite.prox.spectral,
        (1,),
    ),
    Route("there are limits or cones, or cuts were too slow", _needs_rows, (ROWS,)),
    Route("there are many kinks or inequalities, or the data is sparse", _rows_pay, (ROWS,)),
    Route(
        "f is cheap or flat, so cuts would gain nothing", _exact_is_cheap, (KEEP_F, USUAL, KEEP_F)
    ),
    Route("one cut and a diagonal metric serve this problem", _one_cut_serves, (1, KEEP_F, 1)),
    Route("more cuts would cost more than f does", _cuts_are_costly, (3, KEEP_F, 3)),
    Route(
        "f is large, and h has no prox", lambda facts: facts.composite.cones, (USUAL, KEEP_F, USUAL)
    ),
    Route("h has a prox", lambda _: True, (USUAL, KEEP_F, USUAL)),
)
FALLBACKS = (
    Fallback(
        "Keeping f exact did not settle it, so the solve began again by another route.",
        lambda standing: standing.compact,
        lambda standing: replace(standing.attempt, compact=False),
    ),
    Fallback(
        "The sparse factor of a Newton step filled in, and Clarabel makes such factors faster.",
        lambda standing: isinstance(standing.failure, FillsIn),
        lambda standing: standing.attempt,  # the facts now give it another route
    ),
    Fallback(
        "The data lie around a large level, so the origin was moved there.",
        lambda standing: standing.doubt.origin is not None,
        lambda s: replace(s.attempt, warm=False, resume=True, reread=False, origin=s.doubt.origin),
        times=3,  # each gains about seven digits
    ),
    Fallback(
        "The last check found that {.objection}, so the solve went on.",
        lambda standing: standing.doubt.excess,
        lambda s: replace(
            s.attempt,
            warm=False,
            resume=True,
            reread=True,
            tightening=s.attempt.tightening * TIGHTER,
        ),
        times=2,
    ),
    Fallback(
        "A function that was declared smooth stalled on a kink, so the rules for kinks took over.",
        lambda standing: standing.composite.f.seems_kinked and may_use_boxes(standing.options),
        lambda standing: Attempt(replace(standing.attempt.policy, boxes=True)),
    ),
    Fallback(
        "The warm start led nowhere, so the solve began again without it.",
        _warm_start_failed,
        lambda standing: Attempt(standing.attempt.policy),
    ),
    Fallback(
        "The prox of a matrix term made too little progress, so the full form took over.",
        lambda standing: (
            standing.composite.prox.spectral and spectral_terms_fit(standing.composite)
        ),
        lambda standing: Attempt(replace(standing.attempt.policy, rewrite=False)),
    ),
    Fallback(
        "Cuts made too little progress, so the row-wise model took over.",
        lambda standing: (
            standing.last_stage
            and standing.last_stage.budget < inf
            and not standing.composite.prox.spectral
        ),
        lambda standing: Attempt(replace(standing.attempt.policy, cones=True), resume=True),
    ),
    Fallback(
        "The row-wise model did not settle it, so the problem was read again as written.",
        lambda standing: standing.last_stage and standing.last_stage.form == "rows",
        lambda standing: Attempt(
            replace(standing.attempt.policy, rewrite=False, cones=False), resume=True
        ),
    ),
    Fallback(
        "Gradients did not settle it, so f's curved terms moved to h.",
        _may_keep_terms_in_h,
        lambda standing: Attempt(
            replace(standing.attempt.policy, quadratic_only=True, rewrite=False, cones=False)
        ),
    ),
)


def choose_stages(facts: Facts) -> list[Stage]:
    """The first stage, then those to go on with if it stalls."""
    composite, options = facts.composite, facts.options
    route = next(route for route in ROUTES if route.applies(facts))
    method = "BMM" if options.method == "bundle" else options.method
    form = (
        "full"
        if composite.size and (composite.cones or options.subproblem == "full")
        else "reduced"
    )
    usual = bundle_size(options.primal_model, options.primal_bundle_size)
    with_cuts = Stage(method, form, usual, "keeping f exact made too little progress")
    named: dict[int | str, Stage] = {
        USUAL: with_cuts,
        KEEP_F: replace(EXACT, method=method) if options.exact_primal else EXACT,
        COMPACT: Stage(method, "compact", 0, route.reason),
        ROWS: Stage(method, "rows", 1, "cutting planes made too little progress"),
    }
    stages = [named.get(model) or replace(with_cuts, cuts=int(model)) for model in route.models]
    first = replace(stages[0], reason=route.reason)
    first.check(composite, options)
    if first.form == "compact":
        passes = inf if facts.filled else _next_seconds(facts) / compact_seconds(composite)
        return [replace(first, budget=min(passes, COMPACT_ITERATIONS))]
    if (
        first.form == "rows"
        and dense_entries(composite) < COSTLY_ENTRIES
        and _may_be_compact(facts)
    ):
        return [replace(first, most_flops=FILLED_FLOPS)]
    if composite.prox.spectral:
        return [replace(first, budget=full_form_budget(composite))]
    if first.form == "reduced" and composite.size and _may_rewrite(facts):
        return [replace(first, budget=cut_budget(composite))]
    if all(stage.can_run(composite, options) for stage in stages):
        return [first, *stages[1:]]
    if first.form == "full" and first.cuts > 1:  # a solver is inaccurate on nearly equal cuts
        one = replace(first, cuts=1, reason="many cuts made too little progress")
        return [first, one, replace(first, reason="so did one", endless=True)]
    return [first]


def box_stage(composite: Composite, options: Options) -> Stage:
    """The one stage for Python functions that have kinks or lie in constraints."""
    name = composite.boxes[0].name
    if not may_use_boxes(options):
        raise SolverError(
            f"{name} has kinks or lies in a constraint, which needs adaptive BMM in full form. "
            'Use method="bundle", without adaptive and subproblem.'
        )
    stage = Stage("BMM", "full", 0, BOXES)
    stage.check(composite, options)
    return stage


def patience(stage: Stage, composite: Composite, options: Options) -> float:
    if stage.form != "reduced":
        return EXACT_PATIENCE if stage.soars(options) else FULL_PATIENCE
    if composite.prox.spectral:  # the next stage, if there is one, costs far more
        return float(np.clip(stage.budget, REDUCED_PATIENCE[0], SPECTRAL_PATIENCE))
    entries = composite.f.entries + composite.A.entries
    return float(np.clip(entries / ENTRIES_PER_PATIENCE, *REDUCED_PATIENCE))
