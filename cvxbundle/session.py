"""What is kept between solves of one problem, and when it still holds."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from .accelerators.equilibration import DRIFT
from .cvxpy_internals import compiling
from .decomposition.evidence import ABSOLUTE, RELATIVE
from .decomposition.prices import Prices
from .decomposition.two_stage import TwoStage
from .functions.composite import Composite
from .functions.primal import CutsLost
from .linalg.arrays import Array, largest
from .linalg.equilibration import Equilibration
from .modeling.audit import Audit
from .modeling.decompose import Decomposition, decompose
from .modeling.duals import constraint_duals, read_multipliers
from .modeling.inventory import Inventory
from .modeling.layout import Layout
from .modeling.loops import vectorised
from .modeling.reader import Reader
from .modeling.splitting import with_split
from .modeling.stand_ins import needs_cuts, oracles_of, with_stand_ins
from .modeling.validate import readable_depth
from .strategy.attempt import Policy
from .strategy.context import Context, Memory, Prepared
from .verdicts.residuals import Leeway, Measurement
from .verdicts.status import Verdict

SIMILAR = 0.7  # the relative change in data that the old scales still serve
STRAYS = 0.05  # the share of entries that may change by more, as those near zero do


def _similar(old: Composite, new: Composite, scales: Equilibration) -> bool:
    """Whether the scales still serve. A few entries may decide the size of x, or of the value."""
    if old.constraints or new.constraints or not old.A.same_as(new.A):
        return False
    peaks = np.array(
        [(largest(c.b / scales.rows), largest(c.f.slope * scales.columns)) for c in (old, new)]
    )
    sizes = [(c.b, c.f.slope, c.prox.slopes(), c.prox.lower, c.prox.upper) for c in (old, new)]
    return (peaks.max(axis=0) <= DRIFT * peaks.min(axis=0)).all() and all(
        np.mean(~(np.isclose(a, b, SIMILAR, 0) & np.isclose(b, a, SIMILAR, 0))) <= STRAYS
        for a, b in zip(*sizes, strict=True)
        if len(a)
    )


@dataclass(frozen=True)
class _Previous:
    composite: Composite
    x: Array
    v: Array
    memory: Memory


class Session:
    """The ``Source`` of each solve. It must not refer to the problem, or that is never freed."""

    current: Decomposition

    def __init__(self, problem: cp.Problem) -> None:
        self.inventory, self.layout = Inventory(problem), Layout(problem.variables())
        self._named = frozenset[int]()  # by ``split``: such constraints are not vectorised
        self._reader = Reader(vectorised(self.inventory), self.layout)
        self._policy: Policy | None = None  # of ``current``, while that holds
        self.prepared = Prepared(varies=bool(self.inventory.parameters))
        self._previous: _Previous | None = None
        self._stages: TwoStage | Prices | None = None  # the last, for their cuts and bases
        self._master_x: Array | None = None
        self._audited: tuple[Measurement, Audit] | None = None
        self._point: tuple[Measurement, Array] | None = None

    def decompose(self, policy: Policy) -> Decomposition:
        """Read what has changed since the last solve."""
        if changed := self.inventory.changed_parameters():
            self._policy = None
            self._reader.extractor.forget(changed)
        self.composite(policy, reread=self.inventory.volatile)
        return self.current

    def composite(self, policy: Policy, reread: bool) -> Composite:
        named = frozenset(policy.split if isinstance(policy.split, tuple) else ())
        if not named <= self._named:
            self._named, reread = named, reread or bool(self._reader.inventory.members)
        if reread:
            self._policy = None
            with compiling():
                self._reader = Reader(vectorised(self.inventory, self._named), self.layout)
        if policy != self._policy:
            self._policy = None
            with compiling():
                self._read_anew(policy)
            self._policy = policy
        return self.current.stages.master if self.current.stages else self.current.composite

    def _read_anew(self, policy: Policy) -> None:
        self._read = self.inventory, self.layout
        if policy.nonsmooth or needs_cuts(self.inventory, self._reader.extractor):
            replaced = with_stand_ins(self.inventory, self.layout)
            self._read, reader = replaced[:2], Reader(replaced.inventory, replaced.layout)
            # Only the full form takes such oracles, and it gains nothing from rewrites.
            plain = decompose(reader, replace(policy, lift_wide=False, rewrite=False))
            found = oracles_of(replaced, reader.extractor, plain.composite.size)
            self.current = plain.with_oracles(found)
        else:
            try:
                self.current = decompose(self._reader, policy)
            except ValueError:
                # As it is written, the error names its constraint.
                if self._reader.inventory.members:
                    decompose(Reader(self.inventory, self.layout), policy)
                raise
        if policy.split is not False and not self.current.spans:
            self.current = with_split(self.current, self.layout, policy.split, self._stages)
        if stages := self.current.stages:
            if type(self._stages) is type(stages):
                stages.inherit(self._stages)  # type: ignore[arg-type]
            self._stages = stages
        elif policy.rewrite:
            self.current = self.current.presolved(self._reader.cache)

    def warm_start(self) -> tuple[Array | None, Array, Memory]:
        """Start from the values that the variables and the equalities hold."""
        composite, previous = self.current.composite, self._previous
        values, v = self.layout.read(), read_multipliers(self.current)
        if stages := self.current.stages:
            x = None if values is None else self._master_x
            return x if x is not None and len(x) == stages.master.size else None, v[:0], Memory()
        if values is None:
            return None, 0 * v, Memory()
        if (
            previous is None
            or previous.composite.A.shape != composite.A.shape
            or not np.array_equal(previous.x[: len(values)], values)
        ):
            return self.padded(values), v, Memory()
        old, new = previous.composite.f, composite.f
        kept = previous.memory
        memory = Memory(steps=kept.steps, fit=kept.fit, system=kept.system, path=kept.path)
        if new.same_terms(old):
            memory.curvature, memory.hessian = previous.memory.curvature, previous.memory.hessian
            if (scales := previous.memory.scales) and _similar(
                previous.composite, composite, scales
            ):
                memory.scales = scales
            if np.array_equal(new.slope, old.slope) and new.constant == old.constant:
                memory.bundle = previous.memory.bundle
        return previous.x, previous.v, memory

    def padded(self, x: Array) -> Array:
        """The user's variables in x, as a point of the present composite."""
        return np.append(
            x[: self.layout.size], np.zeros(self.current.composite.size - self.layout.size)
        )

    def unsplit(self, measured: Measurement) -> tuple[Array, Array] | None:
        """x and the multipliers of A that an answer of the master stands for."""
        with suppress(SolverError):
            if stages := self.current.stages:
                x = stages.point(measured)
                return x, stages.multipliers(measured.multipliers, measured).equalities
        return None

    def row_multipliers(self, y: Array) -> Array:
        """In the order in which the equalities are written."""
        y = self.current.row_multipliers(y)
        if not self.current.members or self.current.stages:
            return y
        equalities = self.current.written_equalities
        places = [self._places[equality.id] for equality in equalities]
        order = np.argsort(
            np.repeat(places, [each.size for each in equalities] or 0), kind="stable"
        )
        return np.append(y[order], y[len(order) :])

    @cached_property
    def _places(self) -> dict[int, int]:
        return {constraint.id: place for place, constraint in enumerate(self.inventory.constraints)}

    def show(self, measured: Measurement) -> None:
        self.layout.write(self._completed(measured))

    def _completed(self, measured: Measurement) -> Array:
        if not (self._point and self._point[0] is measured):
            stages = self.current.stages
            x = stages.point(measured) if stages else measured.x
            self._point = measured, self.current.completed(x)
        return self._point[1]

    def _audit(self, answer: Measurement) -> Audit:
        if not (self._audited and self._audited[0] is answer):
            self._audited = answer, Audit(*self._read, self._completed(answer))
        return self._audited[1]

    def inexact_at(self, measured: Measurement) -> tuple[float, ...] | None:
        """The user's variables, if aggregated kinks lie below the objective there."""
        if any(spans.contain(measured.x) for spans in self.current.spans):
            return tuple(measured.x[: self.layout.size].tolist())
        return None

    def objection(self, measured: Measurement, leeway: Leeway) -> tuple[float, str]:
        if self.inexact_at(measured):
            return np.inf, "the solution lies among kinks that were aggregated"
        if self.current.stages:  # scenarios and blocks are solved to their own tolerances
            x = np.abs(self._completed(measured))
            leeway = leeway._replace(x=RELATIVE * x + ABSOLUTE * (x.mean() or 1))
        believed = measured.value - measured.candidate.point.opaque_value
        with readable_depth():
            return self._audit(measured).objection(self.current.sign * believed, leeway)

    def write_back(
        self, ending: Verdict, answer: Measurement | None, context: Context
    ) -> tuple[float, dict[int, Any]]:
        """Give the variables their values. Return the objective's value, and the duals by id."""
        current, composite = self.current, self.current.composite
        x, stages = None, current.stages
        with suppress(CutsLost):  # a limit came before the cuts could begin again
            x = self._completed(answer) if answer else None
        self.layout.write(x)
        if answer is None or x is None:
            proof = ending.certificate
            proof = stages.multipliers(proof, None) if stages and proof else proof
            value = {cp.INFEASIBLE: np.inf, cp.UNBOUNDED: -np.inf}.get(ending.status, np.nan)
            return current.sign * value, constraint_duals(current, proof, None) if proof else {}
        memory = context.memory if context.composite is composite else Memory()
        multipliers = answer.multipliers
        if stages:
            self._master_x, multipliers = answer.x, stages.multipliers(multipliers, answer)
        self._previous = _Previous(
            composite, x, multipliers.equalities if stages else answer.candidate.y, memory
        )
        # Lifted and epigraph variables match the terms they stand for only to the tolerance.
        value = self._audit(answer).value + current.sign * answer.candidate.point.opaque_value
        self._audited = self._point = None
        value = value if np.isfinite(answer.value) else np.nan  # outside a function's domain
        known = np.isfinite(value) or self.inventory.objective.expr.is_constant()
        value = value if known else current.sign * answer.value
        return value, constraint_duals(current, multipliers, x)


_sessions: WeakKeyDictionary[cp.Problem, Session] = WeakKeyDictionary()


def session_of(problem: cp.Problem) -> Session:
    if problem not in _sessions:
        _sessions[problem] = Session(problem)
    return _sessions[problem]
