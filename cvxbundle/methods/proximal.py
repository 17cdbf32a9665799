"""The classical step rule of proximal bundle methods, for functions that have no gradient."""

from dataclasses import dataclass, replace
from math import inf
from time import perf_counter
from typing import NamedTuple

import numpy as np

from ..functions.composite import Composite
from ..functions.nonsmooth import Reply
from ..functions.smooth import Point
from ..linalg.arrays import Array, concatenate, largest
from ..linalg.equilibration import Equilibration
from ..subproblems.backend import Backend
from ..subproblems.full import FullForm, Workspace
from ..subproblems.request import Proposal, Request
from .oracle_model import OracleModel
from .steps import C_P_RANGE, EXACT_RHO, RISE_AT_EDGE, LeftDomain, Steps, Trial

# Of the predicted decrease: enough to move, and enough to lengthen the step.
SERIOUS, GOOD = 0.1, 0.5
MOST_FALL, MOST_RISE = 10, 4  # in c_p at one step
LONG_STREAK = 3  # steps of one kind in a row, after which c_p is halved, or may rise
FAR_CUT = 10  # times the predicted decrease: a cut this far below the centre marks too long a step
IDLE_METRIC = 1e-8  # of the natural metric, on entries that no oracle reads
# A broken constraint costs this multiple of its multiplier.
PENALTY_MARGIN, LEAST_PENALTY = 2.0, 1e-3
# Of the predicted decrease; and steps in a row without a round.
POOR_MODEL, MOST_REFUSALS = 0.03, 30
WIDE_MODEL = 25  # variables, past which a QP is dear enough to put up with a poorer model
EDGE_RETREATS = 30
# Against the steepest entry. A slope may be small by chance, so a scale grows a little at a time.
TOO_SHORT, TOO_LONG, MOST_LENGTHENING = 300, 2, 30


@dataclass(frozen=True, eq=False)
class Probe:
    """The oracles at a point: their replies, and how far each component lies above its column."""

    point: Point
    replies: list[Reply]
    excess: Array


class Solved(NamedTuple):
    """A subproblem's solution, as a step from the centre. ``counts`` are of each oracle's cuts."""

    model: Composite
    proposal: Proposal
    scales: Equilibration
    counts: list[int]
    payloads: Array


class CutForm:
    """The full form on the present cuts, with the origin at the centre to keep its digits.

    With ``probing`` set, the next step is the last solution, which had a box for its proximal term.
    """

    probing = probed = False

    def __init__(self, model: OracleModel, scales: Equilibration, backend: Backend) -> None:
        self.model, self.scales, self.backend = model, scales, backend
        self._tops = model.columns[model.composite.cost_only[model.columns]]

    def scales_of(self, modelled: Composite) -> Equilibration:
        sizes = np.sqrt(modelled.constraints[-1][0].matrix.power(2) @ self.scales.columns**2)
        return replace(
            self.scales, cone_rows=np.append(self.scales.cone_rows, np.where(sizes > 0, sizes, 1))
        )

    def solve(self, request: Request, radii: Array | None = None) -> Proposal:
        """``radii`` bound the step wherever the problem has no bound of its own."""
        if radii is None:
            self.probed, self.probing = self.probing, False
            if self.probed:
                return self.solution(request.centre)
        whole = self.model.modelled()
        bounded = modelled = whole.shifted(request.centre)
        if radii is not None:
            lower, upper = modelled.prox.lower, modelled.prox.upper
            lower = np.where(np.isinf(lower), -radii, lower)
            upper = np.where(np.isinf(upper), radii, upper)
            bounded = replace(modelled, prox=modelled.prox.with_bounds(lower, upper))
        scales = self.scales_of(modelled)
        form = FullForm(bounded, scales, self.backend, 0, Workspace(tops=self._tops))
        proposal = form.solve(replace(request, centre=0 * request.centre))
        counts = [len(bundle.levels) for _, bundle in self.model.bundles]
        self.last = Solved(modelled, proposal, scales, counts, self.model.payloads())
        self.last_bounded = bounded
        return self.solution(request.centre)

    def solution(self, centre: Array) -> Proposal:
        step = self.last.proposal
        return replace(step, x=self.model.composite.prox.project(centre + step.x))


class ProximalSteps(Steps):
    """Move when the value falls by a tenth of the predicted decrease. c_p follows Kiwiel (1990).

    A component that only adds to the cost has its column set to its value. Any other may lie above
    its column, under an exact penalty.
    """

    adaptive = True
    tolerable = 0.0  # the gap at which the solve may end

    def __init__(self, form: CutForm, start: Probe) -> None:
        model, scales, composite = form.model, form.scales, form.model.composite
        super().__init__(composite, 1.0, 1 / EXACT_RHO[0], EXACT_RHO[0])
        self.form, self.model, self.centre, self.probe = form, model, start, start
        self._take_scales(scales)
        self._first_columns = scales.columns
        self._poor = min(POOR_MODEL * max(model.read.sum() / WIDE_MODEL, 1), 2 * SERIOUS)
        self.penalties = LEAST_PENALTY * scales.objective / scales.columns[model.columns]
        self.predicted, self.travelled, self._streak, self._refusals = inf, 0.0, 0, 0
        self.settled = not (len(composite.b) or composite.constraints or start.excess.any())
        self.solved: Solved | None = None  # where the duals are from

    def _take_scales(self, scales: Equilibration) -> None:
        self.scales = self.form.scales = scales
        self.row_weights = scales.objective / scales.rows**2
        self.metric = (
            scales.objective / scales.columns**2 * np.where(self.model.read, 1, IDLE_METRIC)
        )
        self.metric[self.model.columns] = 0

    def lengthen(self, lengths: Array, promising: Array) -> bool:
        """Raise the scales of promising entries whose ``lengths`` show them to be far too short.

        Later cuts may show that to have been wrong, and it is then undone.
        """
        first, known = self._first_columns, (lengths > 0) & ~self.composite.prox.grouped
        wanted, factors = lengths / first, self.scales.columns / first
        wanted = np.where(known, wanted / wanted[known].min(initial=inf), factors)
        short, long = promising & (wanted > TOO_SHORT * factors), factors > TOO_LONG * wanted
        if (short | long).any():
            factors = np.where(short, MOST_LENGTHENING * factors, np.where(long, wanted, factors))
            self._take_scales(with_columns(self.composite, self.scales, first * factors))
        return bool(short.any())

    def merit(self, probe: Probe) -> float:
        return self.composite.value(probe.point) + float(
            self.penalties @ np.maximum(probe.excess, 0)
        )

    def take_multipliers(self) -> Array:
        """Those of the last subproblem. Return each component's."""
        self.solved = self.form.last
        return self.model.weigh(self.solved.proposal.cone_multipliers)

    def land(self, centre: Point, request: Request, proposal: Proposal) -> Trial | None:
        composite, complete = self.composite, not len(self.model.uncut)
        totals = self.take_multipliers()
        self.penalties = np.maximum(self.penalties, PENALTY_MARGIN * totals)
        modelled = composite.value(composite.f.evaluate(proposal.x))
        # Until a step has met the constraints and every component has a cut, values do not compare.
        self.predicted = self.merit(self.centre) - modelled if self.settled and complete else inf
        estimates = [oracle.estimate(proposal.x) for oracle in composite.oracles]
        if self._refuted(proposal.x, estimates, totals):
            self.model.add(proposal.x, estimates)
            return None
        x, retreats = proposal.x, 0
        while not answered(probe := ask(composite, x)) and retreats < EDGE_RETREATS:
            x, retreats = (x + centre.x) / 2, retreats + 1
        if not answered(probe):
            raise LeftDomain("A step left the domain of a function.")
        self.probe = probe
        self.model.add(probe.point.x, probe.replies)
        return Trial(centre, probe.point, proposal, self.merit(probe) - modelled, retreats > 0)

    def refine(self, gap: float) -> bool:
        """Add the minorants' cuts at the last solution, if they close much of the gap."""
        x = self.form.solution(self.centre.point.x).x
        estimates = [oracle.estimate(x) for oracle in self.composite.oracles]
        if (
            worth_it := self.composite.f.slope[self.model.columns] @ self._excess(x, estimates)
            > SERIOUS * gap
        ):
            self.model.add(x, estimates)
        return bool(worth_it)

    def _excess(self, x: Array, estimates: list[Reply | None]) -> Array:
        """By how much each component's minorant lies above the model."""
        excess = np.zeros(len(x))
        for oracle, reply in zip(self.composite.oracles, estimates, strict=True):
            excess[oracle.columns] = np.maximum(reply.values - x[oracle.columns], 0) if reply else 0
        return excess[self.model.columns]

    def _refuted(self, x: Array, estimates: list[Reply | None], totals: Array) -> bool:
        """Whether cheap minorants show the model to be too poor at x to spend a round on."""
        poor = totals @ self._excess(x, estimates) > self._poor * max(
            self.predicted, self.tolerable
        )
        self._refusals = self._refusals + 1 if poor and self._refusals < MOST_REFUSALS else 0
        return self._refusals > 0

    def judge(self, trial: Trial) -> bool:
        probe, predicted = self.probe, self.predicted
        fall = self.merit(self.centre) - self.merit(probe)
        if not np.isfinite(predicted):
            finite = bool(np.isfinite(self.merit(probe)))
            accepted = finite or not np.isfinite(self.merit(self.centre))
            self.settled = finite and not trial.left_domain
        else:
            accepted = fall >= SERIOUS * max(predicted, 0) and fall > 0
            if np.isfinite(fall) and predicted > 0 and not (trial.left_domain or self.form.probed):
                self._adjust(accepted, fall / predicted, trial)
        self.c_p *= RISE_AT_EDGE if trial.left_domain else 1
        if accepted:
            step = (probe.point.x - self.centre.point.x) / self.scales.columns
            self.travelled = max(self.travelled, largest(step[self.model.read]))
        self.centre = probe if accepted else self.centre
        return bool(accepted)

    def _adjust(self, accepted: bool, ratio: float, trial: Trial) -> None:
        """Fit a parabola to the fall along the step."""
        fitted, old = 2 * self.c_p * (1 - ratio), self.c_p
        if accepted and ratio >= GOOD and self._streak >= 0:
            self.c_p = max(fitted, old / MOST_FALL)
        elif accepted and self._streak > LONG_STREAK:
            self.c_p = old / 2
        elif not accepted and self._streak <= -LONG_STREAK and self._is_far(trial):
            self.c_p = min(fitted, MOST_RISE * old)
        side = 1 if accepted else -1
        self._streak = side * (max(side * self._streak, 0) * (self.c_p == old) + 1)
        self.c_p = float(np.clip(self.c_p, *C_P_RANGE))

    def _is_far(self, trial: Trial) -> bool:
        """Whether the new cuts lie far below the centre."""
        step, oracles = trial.centre.x - trial.point.x, self.composite.oracles
        triples = zip(oracles, self.centre.replies, self.probe.replies, strict=True)
        depths = [
            a.values - b.values - b.slopes @ (o.argument.linear @ step) for o, a, b in triples
        ]
        return bool(
            self.penalties @ concatenate(depths) / PENALTY_MARGIN > FAR_CUT * self.predicted
        )


def ask(composite: Composite, x: Array) -> Probe:
    """One round: every oracle at x."""
    started, x = perf_counter(), x.copy()
    replies = [oracle.ask(x) for oracle in composite.oracles]
    composite.f.rounds += 1
    composite.f.seconds += perf_counter() - started
    values = concatenate([reply.values for reply in replies])
    columns = concatenate([oracle.columns for oracle in composite.oracles], int)
    settable = composite.cost_only[columns] & np.isfinite(values)
    x[columns[settable]] = values[settable]
    return Probe(composite.f.evaluate(x), replies, values - x[columns])


def answered(probe: Probe) -> bool:
    """Whether the round taught anything: outside a domain, that takes a feasibility cut."""
    return probe.point.finite and all(
        np.isfinite(r.heights).all() or r.feasibility_cuts for r in probe.replies
    )


def with_columns(composite: Composite, scales: Equilibration, columns: Array) -> Equilibration:
    """The scales with those of x replaced, and those of the rows of A to match."""
    rows = np.sqrt(composite.A.row_squares(columns**2))
    return replace(scales, columns=columns, rows=np.where(rows > 0, rows, 1.0))
