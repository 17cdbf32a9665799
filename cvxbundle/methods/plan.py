"""Choose the stages of a solve: a model of f and a form of subproblem for each."""

from dataclasses import dataclass, replace

import numpy as np
from cvxpy.error import SolverError

from ..bundle import bundle_size
from ..functions.composite import Composite
from ..options import Options
from ..subproblems.encoding import needs_cones
from .theorems import Constants

LARGE_SIZE = 10_000
COSTLY_ENTRIES = 50_000  # dense data from which a solve with f exact is slow


@dataclass(frozen=True)
class Stage:
    """``cuts`` is the size of the primal bundle; zero keeps f exact."""

    method: str
    form: str
    cuts: int
    reason: str


def choose_stages(composite: Composite, options: Options, constants: Constants) -> list[Stage]:
    """The first stage, then those to go on with if it stalls."""
    method = "BMM" if options.method == "bundle" else options.method
    if not options.augmented and constants.mu == 0:
        raise SolverError(
            f"{method} needs a strongly convex f, and this one is not strongly convex: its "
            f"quadratic terms are flat in some direction. Use {method.replace('BDA', 'BMM')}, "
            'which needs only convexity, or method="bundle".'
        )
    form = "full" if composite.cones or options.subproblem == "full" else "reduced"
    cuts = bundle_size(options.primal_model, options.primal_bundle_size)
    why = "h has no prox" if composite.cones else "as asked" if form == "full" else "h has a prox"
    first = Stage(method, form, cuts, why)
    if options.exact_primal:
        first = Stage(method, "full", 0, "as asked")
    _check_stage(first, composite, options)
    if not options.chooses_model:
        return [first]

    f = composite.f
    if form == "reduced" and (f.separable or not composite.A.explicit):
        first = replace(first, cuts=1, reason="one cut and a diagonal metric serve this problem")
    elif composite.size > LARGE_SIZE and f.entries < 500 * composite.size:
        first = replace(first, cuts=3, reason=f"{why}, and more cuts would cost more than f does")
    exact = Stage("BMM-D", "full", 0, "cutting planes made too little progress")
    if options.subproblem == "reduced" or not _can_run(exact, composite, options):
        return [first]
    dense_f = sum(term.entries for term in f.terms if term.dense)
    if composite.cones:
        costly = dense_f > max(COSTLY_ENTRIES, 20 * composite.cones.matrix.nnz)
        exact_first = not costly
    else:
        own = np.ones(composite.size, bool)
        own[composite.slacks] = False
        sparse = not dense_f and not composite.A.products
        exact_first = sparse and not f.curved[own].all() and len(composite.b) > 0
    again = replace(first, reason="keeping f exact made too little progress")
    if exact_first:
        reason = "f is cheap or flat, so cutting planes would gain nothing"
        return [replace(exact, reason=reason), again, exact]
    return [first, exact, again]


def _can_run(stage: Stage, composite: Composite, options: Options) -> bool:
    try:
        _check_stage(stage, composite, options)
    except (SolverError, ValueError):
        return False
    return True


def _check_stage(stage: Stage, composite: Composite, options: Options) -> None:
    if composite.cones and options.subproblem == "reduced":
        raise ValueError(
            "subproblem='reduced' needs an h with a prox, and part of this h has none "
            "(print cb.decompose(problem) to see which). Use subproblem='auto'."
        )
    if stage.form == "reduced":
        return
    hidden = [term.name or "matvec" for term in composite.f.terms if not term.explicit]
    if hidden and not stage.cuts:
        raise SolverError(
            f"{stage.method} needs f in closed form, and {hidden[0]} gives only values and "
            f"products. Use method={stage.method[:3]!r} or 'bundle'."
        )
    if not composite.A.explicit:
        raise SolverError(
            f"{stage.method} in full form needs A as a matrix, and a constraint holds a matvec. "
            "Use method='bundle' with subproblem='auto', and only terms that have a prox in h."
        )
    if options.solver == "OSQP" and needs_cones(composite, with_f=not stage.cuts):
        raise SolverError(
            f"OSQP solves only QPs, and the subproblems of {stage.method} need cones here. "
            "Use solver='CLARABEL'."
        )
