"""The proximal bundle method, for Python functions that have kinks or lie in constraints."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from math import inf

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from ..accelerators.base import Candidate
from ..accelerators.equilibration import equilibrate
from ..accelerators.start import candidates
from ..functions.blocks import Ability
from ..functions.composite import Composite
from ..functions.nonsmooth import Sample
from ..linalg.arrays import Array, concatenate, largest
from ..linalg.equilibration import Equilibration
from ..methods.bundle import Bundle
from ..methods.iteration import Iteration
from ..methods.oracle_model import OracleModel
from ..methods.proximal import CutForm, Probe, ProximalSteps, answered, ask, with_columns
from ..options import Options
from ..subproblems.backend import Backend, SubproblemFailure
from ..subproblems.full import FullForm
from ..subproblems.request import Request
from ..verdicts.certificates import Certificates
from ..verdicts.cut_criteria import CutCriteria
from ..verdicts.residuals import FEASIBLE
from ..verdicts.status import Verdict
from .assembly import plain_iteration
from .method import Method, Parts
from .starts import FAR, NO_START, NoStart, Start
from .watch import DIVERGED_GROWTH, Leave, Watch

PATIENCE = 80, 8  # rounds, and rounds for each variable, in which the gap must fall
LEAST_FIRST_STEP, DUST_START = 1e-2, 1e-10  # of x; or of one, if x is below that
FLATTEST = 1e-3  # of the value: the least that a recourse is taken to change by over that step
OUTGROWN, MOST_REGROWTHS = 1e5, 4  # so far from the start the scales are found again, so many times
OVERSHOT = 1e3  # a first step that misses by this many scales of the value shows them to be wrong


def allows_nonsmooth(options: Options) -> bool:
    method = options.method in ("bundle", "BMM", "BMM-P")
    return method and options.adaptive and options.subproblem != "reduced"


def first_probe(composite: Composite, guess: Array | None) -> Probe:
    for x in chain([] if guess is None else [guess], candidates(composite)):
        x = composite.with_consistent_slacks(x)
        if composite.f.evaluate(x).finite and answered(probe := ask(composite, x)):
            return probe
    raise NoStart(NO_START)


def _is_feasible(composite: Composite, x: Array) -> bool:
    """False also if that is not known, as for a curved cone."""
    cones = (b.violations(b.arguments[0](x), 0 * b.offset) for b, _ in composite.constraints)
    violations = concatenate([np.abs(composite.residual(x)), *cones])
    return bool((violations <= FEASIBLE * (1 + composite.row_sizes(x))).all())


def _sample_solution(composite: Composite, backend: Backend) -> Array | None:
    """The minimiser, with a sample of its scenarios in place of each oracle."""
    columns = concatenate([oracle.columns for oracle in composite.oracles], int)
    samples = [Sample.of(o, float(composite.f.slope[o.columns[0]])) for o in composite.oracles]
    if None in samples or not composite.cost_only[columns].all():
        return None
    lower, upper = composite.prox.lower.copy(), composite.prox.upper.copy()
    lower[columns] = upper[columns] = 0
    kept = (block for block in composite.others if block not in composite.oracles)
    others = *kept, *filter(None, samples)
    small = replace(composite, prox=composite.prox.with_bounds(lower, upper), others=others)
    scales = composite.own_units()
    origin, v = np.zeros(composite.size), np.zeros(len(composite.b))
    try:
        form = FullForm(small, scales, backend if backend.solver != cp.OSQP else Backend())
        return form.solve(Request(origin, v, None, 0.0, inf, origin, v)).x
    except SubproblemFailure:
        return None


def _equilibrate(model: OracleModel, start: Probe, shrink: float) -> Equilibration:
    """An oracle's variables are scaled by their bounds, or by how far its first cut reaches."""
    composite, point, tops, read = model.composite, start.point, model.columns, model.read
    prox, weights = composite.prox, np.abs(composite.f.slope[tops])
    steepness = model.steepness() * (weights[weights > 0].mean() if weights.any() else 1.0)
    steepness += np.abs(point.gradient) * (steepness > 0)
    values = np.nan_to_num(np.abs(concatenate([reply.values for reply in start.replies])), posinf=0)
    slope = float(np.linalg.norm(steepness)) or 1.0
    height = float(np.where(weights > 0, weights, 1) @ values)
    size, priced = largest(point.x[read]), composite.primal is not None
    # A value may be near zero by chance, and says nothing of the distance then.
    length = max(height / slope, LEAST_FIRST_STEP * (size if size > DUST_START else 1.0))
    if size > DUST_START and all(oracle.has_scenarios for oracle in composite.oracles):
        # The start is near the solution, where a recourse may be flat.
        # But prices may all be near zero.
        length = min(
            length, max(float(np.linalg.norm(point.x[read])), LEAST_FIRST_STEP * length * priced)
        )
        slope = max(slope, float(np.linalg.norm(point.gradient[read])), FLATTEST * height / length)
    length *= shrink
    widths = prox.upper - prox.lower
    bounded = read & np.isfinite(widths) & (widths > 0) & (widths < FAR * length)
    shape = np.where(bounded, widths / (np.median(widths[bounded]) if bounded.any() else 1), 1.0)
    # The fit is told of the oracles through a slope and a curvature.
    curvature = composite.f.typical_curvature(point) + read * slope / length / shape**2
    gradient = np.where(read, slope / shape, point.gradient)
    gradient[tops] = 0
    scales = equilibrate(composite, replace(point, x=0 * point.x, gradient=gradient), curvature)
    columns = np.where(read, length * shape, scales.columns)
    columns[tops] = slope * length / np.where(weights > 0, weights, 1) / len(tops)
    return with_columns(composite, replace(scales, objective=slope * length), columns)


class ProximalBundle(Method):
    algorithm, reason = "proximal bundle", "one has kinks, or lies in a constraint"
    needs, seeks_certificates, monotone = Ability.CONIC | Ability.CUTS, False, True
    is_exact = False
    shrink, regrowths = 1.0, 0

    def __str__(self) -> str:
        return f"{self.name} keeps a model for each function: {self.reason}"

    def is_allowed(self) -> bool:
        return bool(self.composite.oracles) and not self.composite.primal

    def obstacle(self) -> Exception | None:
        if allows_nonsmooth(self.options):
            return super().obstacle()
        return SolverError(
            f"{self.composite.oracles[0].name} has kinks or lies in a constraint, which needs "
            'adaptive BMM in full form. Use method="bundle", without adaptive and subproblem.'
        )

    def cost(self) -> float:
        return 0.0  # no other method takes cuts alone

    @property
    def patience(self) -> float:
        return PATIENCE[0] + PATIENCE[1] * int(self.steps.model.read.sum())

    def start(self, guess: Array | None, v: Array) -> Start:
        sampled = _sample_solution(self.composite, self.context.backend) if guess is None else None
        start = self.start_at(first_probe(self.composite, guess if sampled is None else sampled), v)
        if all(o.has_scenarios for o in self.composite.oracles) and not self.first.excess.any():
            # From a point that meets the constraints, values compare at the first step.
            self.steps.settled |= sampled is not None or _is_feasible(self.composite, start.point.x)
        return start

    def start_at(self, probe: Probe, v: Array, bundles: Sequence[Bundle] = ()) -> Start:
        model, self.first = OracleModel(self.composite, bundles), probe
        model.add(probe.point.x, probe.replies)
        scales = _equilibrate(model, probe, self.shrink)
        self.steps = ProximalSteps(CutForm(model, scales, self.context.backend), probe)
        return Start(probe.point, v, scales, np.zeros(self.composite.size), probe.point)

    def assemble(self, start: Start) -> Parts:
        iteration = plain_iteration(self, start, self.steps, self.steps.form)
        criteria = CutCriteria(iteration, self.steps, self.context.audit)
        return Parts(self._view(start, iteration), criteria, OracleWatch(self, iteration))

    def remember(self, view: object) -> None:
        """Its scales would not serve another method."""


class OracleWatch(Watch):
    """An oracle tells its scale only as it is asked, so the method may have to begin again."""

    def __init__(self, method: ProximalBundle, iteration: Iteration) -> None:
        self._method, self._steps, self._first_step = method, method.steps, not method.regrowths
        certificates = Certificates(method.composite, method.steps.scales, method.context.backend)
        super().__init__(method.context, iteration, certificates)

    def advance(self) -> Candidate | None:
        method, steps = self._method, self._steps
        try:
            moved = self.iteration.advance()
        except SubproblemFailure:
            self.stop_if_infeasible()
            if steps.settled:
                raise Leave from None
            raise
        if self._first_step and method.shrink > 1 / DIVERGED_GROWTH**2:
            miss = (steps.merit(steps.probe) - steps.merit(method.first)) / steps.scales.objective
            if OVERSHOT < miss < inf:
                method.shrink /= min(miss, DIVERGED_GROWTH)
                raise Leave(method.start_at(method.first, self.iteration.v))
        self._first_step = False
        return Candidate(self.iteration.point, self.iteration.v) if moved else None

    def check_growth(self, scales: Equilibration) -> None:
        method, centre = self._method, self._steps.centre
        travel = (centre.point.x - method.first.point.x) / self._steps.scales.columns
        if largest(travel[self._steps.model.read]) > OUTGROWN:
            method.shrink, method.regrowths = 1.0, method.regrowths + 1
            self.context.monitor.ran_away = ran_away = method.regrowths > MOST_REGROWTHS
            raise Leave(None if ran_away else method.start_at(centre, self.iteration.v))

    def stop_if_infeasible(self) -> None:
        """The cuts are a relaxation, so what they rule out is ruled out."""
        composite, form = self._method.composite, self._steps.form
        relaxed = replace(form.model.modelled(), prox=composite.prox)
        point = self._steps.centre.point
        fitted = equilibrate(relaxed, point, composite.f.typical_curvature(point))
        try:
            for scales in (form.scales_of(relaxed), fitted):
                Certificates(relaxed, scales, form.backend).stop_if_infeasible()
        except Verdict as verdict:
            if proof := verdict.certificate:
                cones, cuts = np.split(proof.cones, [composite.cone_rows])
                proof = replace(proof, cones=cones)
                verdict.certificate = proof.with_cuts(form.model.payloads(), cuts)
            raise
