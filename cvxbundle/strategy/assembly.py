"""Put an iteration together from a stage's choices and the user's options."""

import numpy as np

from ..functions.composite import Units
from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..methods.bundle import Bundle, Model, bundle_size
from ..methods.dual import DualModel
from ..methods.iteration import Iteration
from ..methods.steps import AdaptiveSteps, ExactSteps, GuidedSteps, SteadySteps, Steps
from ..methods.theorems import MARGIN
from ..subproblems.compact import CompactForm
from ..subproblems.full import FullForm
from ..subproblems.reduced import ReducedForm
from ..subproblems.request import PrimalSubproblem
from ..subproblems.rows import RowForm
from ..verdicts.certificates import Certificates
from ..verdicts.residuals import Gauge
from .context import Context
from .stage import Stage

FEASIBLE_POINT_ERROR = 1e-7  # a solver's point may undercut the optimum by this much


def assemble(
    context: Context, stage: Stage, gauge: Gauge, certificates: Certificates, start: Point, v: Array
) -> Iteration:
    composite, backend = context.composite, context.backend
    bundle = _primal_bundle(context, stage, start) if stage.cuts else None
    plain = DualModel(Model("linear", 1), backend, sliding=False)
    if stage.form == "compact":
        compact = CompactForm(composite, gauge.units, backend, context.prepared.workshop)
        return Iteration(SteadySteps(composite, gauge.units), compact, plain, None, start, v)
    if stage.form == "rows":
        form = RowForm(composite, gauge.units, backend, context.system)
        return Iteration(GuidedSteps(composite), form, plain, bundle, start, v)
    capacity = bundle.model.rows if bundle else 0
    primal: PrimalSubproblem = (
        ReducedForm(composite, backend, capacity)
        if stage.form == "reduced"
        else FullForm(composite, gauge.units, backend, capacity)
    )
    adaptive = context.options.adaptive
    dual = DualModel(_dual_model(context, certificates), backend, sliding=not adaptive)
    if adaptive:
        steps = _adaptive_steps(context, stage, gauge.units, gauge.curvature)
    else:
        steps = _fixed_steps(context, stage)
    return Iteration(steps, primal, dual, bundle, start, v)


def _adaptive_steps(context: Context, stage: Stage, units: Units, curvature: Array) -> Steps:
    options, rule = context.options, AdaptiveSteps if stage.cuts else ExactSteps
    steps = rule(context.composite, units, curvature, options.augmented)
    if stage.cuts and context.memory.steps:
        steps.c_p, steps.stiffness, steps.flatness = context.memory.steps
    steps.start_from(options.c_p if stage.cuts else None, options.c_d, options.rho)
    return steps


def _fixed_steps(context: Context, stage: Stage) -> Steps:
    options, method, safe = context.options, stage.method, context.constants.safe_value
    rho = 0.0
    if options.augmented:
        rho = options.rho or (MARGIN / options.c_d if options.c_d else 1.0)
    c_p = (options.c_p or safe(method, "c_p", rho)) if stage.cuts else 0.0
    c_d = 1 / rho if method == "BMM-P" else options.c_d or safe(method, "c_d", rho)
    return Steps(context.composite, c_p, c_d, rho)


def _primal_bundle(context: Context, stage: Stage, start: Point) -> Bundle:
    options = context.options
    name, floor = options.primal_model or "cutting-plane", options.f_lower_bound
    if "polyak" in name and floor is None and (floor := context.composite.f.lower_bound) == -np.inf:
        raise ValueError(
            f"primal_model={name!r} needs a lower bound on f, and the signs of its terms give "
            "none. Pass f_lower_bound, or use primal_model='cutting-plane'."
        )
    model = Model(name, stage.cuts, floor)
    if (kept := context.memory.bundle) and kept[0].model == model:
        bundle, centre = kept
        bundle.move(start.x - centre.x, centre.rise_to(start), start.gradient)
        return bundle
    return Bundle(model, start.gradient, start.value, sliding=not options.adaptive)


def _dual_model(context: Context, certificates: Certificates) -> Model:
    options, composite, bound = context.options, context.composite, context.options.dual_upper_bound
    # With an adaptive rho, older dual cuts only hold v back, so the default keeps none.
    chosen = options.method == "bundle" and options.adaptive and not options.dual_bundle_size
    name = options.dual_model or ("linear" if options.plain_dual or chosen else "cutting-plane")
    if "polyak" in name and bound is None and len(composite.b):
        x = certificates.feasible_point()
        point = composite.f.evaluate(x) if x is not None else None
        if point is None or not point.finite:
            certificates.stop_if_infeasible()
            raise ValueError(
                f"dual_model={name!r} needs an upper bound on the optimal value, and no feasible "
                "point was found to give one. Pass dual_upper_bound."
            )
        bound = composite.value(point) + FEASIBLE_POINT_ERROR * point.magnitude
    size = bundle_size(name, options.dual_bundle_size)
    return Model(name, size, None if bound is None else -bound)
