"""Run one stage: iterate, try to finish, and watch for convergence, a stall or divergence."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from ..bundle import Bundle, Model
from ..functions.arrays import Array, largest
from ..functions.composite import Composite, Units
from ..functions.smooth import Point
from ..options import Options
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.full import FullForm
from ..subproblems.reduced import ReducedForm
from ..subproblems.request import PrimalSubproblem
from .certificates import Certificates
from .finishing import Finisher, HessianCache, iteration_seconds
from .iteration import DualUpdate, Iteration, LeftDomain
from .monitor import Monitor, Stop
from .plan import Stage, bundle_size
from .residuals import Candidate, Gauge, Measurement
from .scaling import find_units
from .steps import AdaptiveSteps, ExactSteps, Steps
from .theorems import Constants

SUSPICIOUS_SIZE = 1e6  # in natural units
DIVERGED_GROWTH = 1e10
MOMENTUM_AFTER = 30
MAX_RESCALINGS = 3
EMPTY = np.zeros(0)


@dataclass
class Memory:
    """What a solve leaves for the next one. The last three hold only while f stays the same."""

    steps: tuple[float, float, float] | None = None
    curvature: Array | None = None
    hessian: HessianCache = field(default_factory=HessianCache)
    bundle: tuple[Bundle, Point] | None = None


@dataclass
class Context:
    """What the stages of one solve share."""

    composite: Composite
    options: Options
    backend: Backend
    monitor: Monitor
    constants: Constants
    memory: Memory
    certificates: Certificates | None = None


class StageRun:
    def __init__(self, context: Context, stage: Stage, start: Point, v: Array) -> None:
        self.context, self.stage = context, stage
        self.composite, self.options = composite, options = context.composite, context.options
        self.monitor, memory = context.monitor, context.memory
        self.warm = memory.steps is not None
        curvature = memory.curvature
        if curvature is None:
            curvature = composite.f.typical_curvature(start)
        units = find_units(composite, start, curvature, settled=self.monitor.iterations > 0)
        self.gauge = Gauge(
            composite, units, curvature, options.eps_abs, options.eps_rel, stage.form == "full"
        )
        self._scaled_at, self._rescalings = curvature, 0
        context.certificates = context.certificates or Certificates(
            composite, units, context.backend
        )
        self.certificates = context.certificates

        self.steps = self._steps(units, curvature)
        bundle = self._bundle(start)
        capacity = bundle.model.rows if bundle else 0
        primal: PrimalSubproblem = (
            ReducedForm(composite, context.backend, capacity)
            if stage.form == "reduced"
            else FullForm(composite, units, context.backend, capacity)
        )
        dual = DualUpdate(self._dual_model(), context.backend, not options.adaptive)
        self.iteration = Iteration(self.steps, primal, dual, bundle, start, v)

        finishes = options.adaptive and composite.explicit and not composite.cones
        finishes = (
            finishes and bool(stage.cuts) and (not composite.f.separable or not options.augmented)
        )
        self.finisher = Finisher(composite, memory.hessian) if finishes else None
        self._unfinished_work, self._reluctance = 0.0, 1.0
        self.errors: list[float] = []  # the least error so far, after each iteration
        self._passed: list[float] = []
        self._first_size = 0.0
        cone_rows = np.zeros(len(units.cone_rows))
        self.latest = self.gauge.measure(Candidate(start, v, cone_rows, cone_rows))
        self.monitor.offer(self.latest)

    def _steps(self, units: Units, curvature: Array) -> Steps:
        options, composite, method = self.options, self.composite, self.stage.method
        if options.adaptive:
            rule = AdaptiveSteps if self.stage.cuts else ExactSteps
            steps = rule(composite, units, curvature, options.augmented)
            if self.stage.cuts and self.context.memory.steps:
                steps.c_p, steps.stiffness, steps.flatness = self.context.memory.steps
            steps.start_from(options.c_p if self.stage.cuts else None, options.c_d, options.rho)
            return steps
        safe = self.context.constants.safe_value
        rho = options.rho or (1.01 / options.c_d if options.c_d else 1.0)
        rho *= options.augmented
        c_p = (options.c_p or safe(method, "c_p", rho)) if self.stage.cuts else 0.0
        c_d = 1 / rho if method == "BMM-P" else options.c_d or safe(method, "c_d", rho)
        return Steps(composite, c_p, c_d, rho)

    def _bundle(self, start: Point) -> Bundle | None:
        if not self.stage.cuts:
            return None
        options, floor = self.options, self.options.f_lower_bound
        name = options.primal_model or "cutting-plane"
        if (
            "polyak" in name
            and floor is None
            and (floor := self.composite.f.lower_bound) == -np.inf
        ):
            raise ValueError(
                f"primal_model={name!r} needs a lower bound on f, and the signs of its terms give "
                "none. Pass f_lower_bound, or use primal_model='cutting-plane'."
            )
        model = Model(name, self.stage.cuts, floor)
        if (kept := self.context.memory.bundle) and kept[0].model == model:
            bundle, centre = kept
            bundle.move(start.x - centre.x, centre.rise_to(start), start.gradient)
            return bundle
        return Bundle(model, start.gradient, start.value, sliding=not options.adaptive)

    def _dual_model(self) -> Model:
        options, bound = self.options, self.options.dual_upper_bound
        # With an adaptive rho, older dual cuts only hold v back, so the default keeps none.
        chosen = options.method == "bundle" and options.adaptive and not options.dual_bundle_size
        name = options.dual_model or ("linear" if options.plain_dual or chosen else "cutting-plane")
        if "polyak" in name and bound is None and len(self.composite.b):
            x = self.certificates.feasible_point()
            point = self.composite.f.evaluate(x) if x is not None else None
            if point is None or not point.finite:
                self.look_for_certificates()
                raise ValueError(
                    f"dual_model={name!r} needs an upper bound on the optimal value, and no "
                    "feasible point was found to give one. Pass dual_upper_bound."
                )
            bound = self.composite.value(point) + 1e-7 * point.magnitude
        size = bundle_size(name, options.dual_bundle_size)
        return Model(name, size, None if bound is None else -bound)

    def run(self, *, last: bool) -> None:
        """Iterate until ``Stop`` is raised. Return on a stall, unless nothing is left to try."""
        if self.warm:
            self._try_to_finish()
        while True:
            self.context.backend.check_time()
            candidate = self._advance()
            if candidate is None:
                self.monitor.null_steps += 1
            else:
                self._reshape(candidate.point)
                self.latest = self.gauge.measure(candidate)
                self.steps.rebalance(self.latest.feasibility, self.latest.stationarity)
            self._conclude(self.latest, moved=candidate is not None)
            self._watch_growth()
            self._try_to_finish()
            self.iteration.momentum = (
                self.options.adaptive
                and len(self.errors) >= MOMENTUM_AFTER
                and bool(self.stage.cuts)
                and not self.composite.f.separable
                and (self.options.augmented or not len(self.composite.b))
            )
            if self._stalled():
                self.look_for_certificates()
                if not last or (
                    self.options.adaptive and self.options.augmented and not self.stage.cuts
                ):
                    return

    def remember(self) -> None:
        memory, steps, iteration = self.context.memory, self.steps, self.iteration
        memory.curvature = self.gauge.curvature
        if isinstance(steps, AdaptiveSteps) and iteration.bundle:
            memory.steps = (steps.c_p, steps.stiffness, max(steps.flatness, 1e-3))
            memory.bundle = (iteration.bundle, iteration.centre)

    def _advance(self) -> Candidate | None:
        try:
            return self.iteration.advance()
        except (SubproblemFailure, LeftDomain) as failure:
            self.look_for_certificates()
            if not self.options.adaptive and (self.errors or isinstance(failure, LeftDomain)):
                self._report_divergence(str(failure), certain=False)
            raise

    def _reshape(self, point: Point) -> None:
        """Follow f's curvature: always where that is exact and cheap, else ever more rarely."""
        f, count = self.composite.f, len(self.errors) + 1
        if f.quadratic or not (
            f.separable or count in (1, 3) or count & (count - 1) == 0 and count > 4
        ):
            return
        self.gauge.curvature = f.typical_curvature(point)
        if self.stage.cuts:
            self.steps.reshape(self.gauge.curvature)

    def _conclude(self, measured: Measurement, *, moved: bool = True) -> None:
        """Record an iterate, and raise ``Stop`` if it ends the solve."""
        monitor = self.monitor
        if moved and measured.excess <= 1 and self._rescale(measured.candidate.point):
            self.latest = measured = self.gauge.measure(measured.candidate)
            monitor.answer = None
        self.errors.append(min([measured.error, *self.errors[-1:]]))
        self.certificates.known_feasible |= measured.feasibility <= 1e-8
        monitor.offer(measured, regardless=not self.options.adaptive)
        asked_to_stop = monitor.record(measured)
        if asked_to_stop:
            monitor.offer(measured, regardless=True)
        if (moved and measured.excess <= 1) or self._passed:
            self._passed.append(min([measured.sharp_excess, *self._passed[-1:]]))
        # The absolute tolerance rests on estimated units, so it counts only once progress ends.
        wait = max(3, len(self.errors) // 5) if self.stage.cuts else 1
        passed = self._passed
        settled = passed and (
            passed[-1] <= 1 or (len(passed) > wait and passed[-1] > passed[-1 - wait] / 2)
        )
        if settled and monitor.answer and monitor.answer.excess <= 1:
            raise Stop(cp.OPTIMAL, "Feasibility, stationarity and the gap are within tolerance.")
        if asked_to_stop:
            raise Stop(cp.USER_LIMIT, "The callback stopped the solve.")
        monitor.check_iterations()

    def _rescale(self, point: Point) -> bool:
        """Find the units again if f was far steeper where they were found: they are too lax."""
        f = self.composite.f
        if f.quadratic or self._rescalings == MAX_RESCALINGS:
            return False
        curvature = self.gauge.curvature if f.separable else f.typical_curvature(point)
        if not (curvature < 1e-3 * self._scaled_at).any():
            return False
        self.gauge.curvature = self._scaled_at = curvature
        self.gauge.units = find_units(self.composite, point, curvature)
        if isinstance(self.steps, AdaptiveSteps) and self.stage.cuts:
            self.steps.units = self.gauge.units
        self._rescalings += 1
        self._passed, self.errors = [], []
        return True

    def _try_to_finish(self) -> None:
        """Attempt Newton's method once the bundle has had as much time as an attempt takes."""
        if self.finisher is None:
            return
        iteration, errors = self.iteration, self.errors
        each = iteration_seconds(self.composite)
        self._unfinished_work += each * max(1, iteration.effort / 2)
        point, y, metric = iteration.point, self.latest.candidate.y, self.steps.metric
        if errors and self._unfinished_work < 3 * each * self._reluctance:
            return
        cost = self.finisher.seconds(point, y, metric)
        if cost == np.inf or (errors and self._unfinished_work < cost * self._reluctance):
            return
        if len(errors) > 10 and errors[-1] < errors[-11]:
            remaining = 10 * np.log(errors[-1] / 1e-6) / np.log(errors[-11] / errors[-1])
            if 0 < remaining * each < cost:
                return
        self._unfinished_work, self._reluctance = 0.0, 1.5 * self._reluctance
        best, misses = self.latest, 0
        for found, found_y in self.finisher.points(point, y, metric):
            self.context.backend.check_time()
            measured = self.gauge.measure(Candidate(found, found_y, EMPTY, EMPTY))
            if measured.error < 0.5 * min([best.error, *self.errors[-1:]]) or measured.excess <= 1:
                if best is self.latest and "finish" not in "".join(self.monitor.notes):
                    self.monitor.notes.append("Newton steps on the active set helped to finish.")
                best = measured
                self._conclude(measured)
            elif (misses := misses + 1) > 8:
                break
        if best.error < 0.1 * self.latest.error:
            self.latest = best
            iteration.jump(best.candidate.point, best.candidate.y)

    def _stalled(self) -> bool:
        composite, errors = self.composite, self.errors
        if not self.stage.cuts and self.options.adaptive and self.options.augmented:
            return len(errors) > 3 and errors[-1] > errors[-4] / 2 and not self._passed
        patience = int(np.clip((composite.f.entries + composite.A.entries) / 1000, 40, 400))
        return len(errors) > patience and errors[-1] > errors[-1 - patience] / 3

    def _watch_growth(self) -> None:
        units, iteration = self.gauge.units, self.iteration
        x_size = largest(iteration.point.x / units.columns)
        v_size = largest(iteration.v * units.rows) / units.objective
        if v_size > SUSPICIOUS_SIZE or x_size > SUSPICIOUS_SIZE:
            self.look_for_certificates(ray=x_size > SUSPICIOUS_SIZE)
        if not self.options.adaptive:
            self._first_size = self._first_size or max(x_size, v_size, 1.0)
            if not max(x_size, v_size) < DIVERGED_GROWTH * self._first_size:
                self._report_divergence("The iterates grew without bound.", certain=True)

    def _report_divergence(self, symptom: str, *, certain: bool) -> None:
        names = ("c_p", "c_d")
        given = {name: value for name in names if (value := getattr(self.options, name))}
        causes = self.context.constants.violations(self.stage.method, given, self.steps.rho)
        if causes or certain:
            raise SolverError(
                f"{self.stage.method} diverged at iteration {self.monitor.iterations}. {symptom} "
                f"{' '.join(causes)} Raise {' and '.join(given) or 'c_p and c_d'}, keep more cuts, "
                "or use adaptive=True."
            )

    def look_for_certificates(self, *, ray: bool = True) -> None:
        certificates, composite = self.certificates, self.composite
        proof = None
        if not composite.cones and not certificates.known_feasible:
            # When A x cannot reach b, the weighted residual tends to a certificate.
            residual = (
                composite.A @ self.latest.candidate.point.x - composite.b
                if hasattr(self, "latest")
                else 0 * composite.b
            )
            proof = certificates.farkas(self.steps.row_weights * residual, EMPTY)
        if proof := proof or certificates.infeasible():
            raise Stop(cp.INFEASIBLE, "A certificate shows that the constraints conflict.", proof)
        if ray and certificates.unbounded:
            raise Stop(cp.UNBOUNDED, "The objective improves without limit along a feasible ray.")
