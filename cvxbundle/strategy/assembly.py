"""Put the paper's iteration together from a method's choices and the user's options."""

import numpy as np

from ..functions.smooth import Point
from ..methods.bundle import Bundle, Model, bundle_size
from ..methods.dual import DualModel
from ..methods.iteration import Iteration
from ..methods.steps import AdaptiveSteps, ExactSteps, Steps
from ..methods.theorems import MARGIN
from ..subproblems.request import PrimalSubproblem
from ..verdicts.certificates import Certificates
from .context import Context
from .method import Method
from .starts import Start

FEASIBLE_POINT_ERROR = 1e-7  # a solver's point may undercut the optimum by this much


def paper_iteration(
    method: Method, start: Start, primal: PrimalSubproblem, bundle: Bundle | None
) -> Iteration:
    context, adaptive = method.context, method.options.adaptive
    model = _dual_model(context, Certificates(method.composite, start.scales, context.backend))
    dual = DualModel(model, context.backend, sliding=not adaptive)
    steps = _adaptive_steps(method, start) if adaptive else _fixed_steps(method)
    return Iteration(steps, primal, dual, bundle, start.point, start.v)


def plain_iteration(
    method: Method,
    start: Start,
    steps: Steps,
    primal: PrimalSubproblem,
    bundle: Bundle | None = None,
) -> Iteration:
    """With one dual cut, which makes it the method of multipliers."""
    dual = DualModel(Model("linear", 1), method.context.backend, sliding=False)
    return Iteration(steps, primal, dual, bundle, start.point, start.v)


def _adaptive_steps(method: Method, start: Start) -> Steps:
    context, options = method.context, method.options
    rule = AdaptiveSteps if method.cuts else ExactSteps
    steps = rule(context.composite, start.scales, start.curvature, options.augmented)
    if method.cuts and context.memory.steps:
        steps.c_p, steps.rho_ratio, steps.flatness = context.memory.steps
    steps.start_from(options.c_p if method.cuts else None, options.c_d, options.rho)
    return steps


def _fixed_steps(method: Method) -> Steps:
    options, name, safe = method.options, method.name, method.context.constants.safe_value
    rho = 0.0
    if options.augmented:
        rho = options.rho or (MARGIN / options.c_d if options.c_d else 1.0)
    c_p = (options.c_p or safe(name, "c_p", rho)) if method.cuts else 0.0
    c_d = 1 / rho if name == "BMM-P" else options.c_d or safe(name, "c_d", rho)
    return Steps(method.composite, c_p, c_d, rho)


def primal_bundle(context: Context, cuts: int, start: Point) -> Bundle:
    options = context.options
    name, floor = options.primal_model or "cutting-plane", options.f_lower_bound
    if "polyak" in name and floor is None and (floor := context.composite.f.lower_bound) == -np.inf:
        raise ValueError(
            f"primal_model={name!r} needs a lower bound on f, and the signs of its terms give "
            "none. Pass f_lower_bound, or use primal_model='cutting-plane'."
        )
    model = Model(name, cuts, floor)
    if (kept := context.memory.bundle) and kept[0].model == model:
        bundle, centre = kept
        bundle.move(start.x - centre.x, centre.rise_to(start), start.gradient)
        return bundle
    bundle = Bundle(model, len(start.x), sliding=not options.adaptive)
    bundle.move(0 * start.x, start.value, start.gradient)
    return bundle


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
