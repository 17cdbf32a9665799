"""What is kept between solves of one problem, and when it still holds."""

from dataclasses import dataclass
from hashlib import blake2b
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .cvxpy_internals import compiling, stored_value
from .functions.composite import Composite
from .linalg.arrays import Array
from .modeling.decompose import Decomposition, decompose
from .modeling.duals import constraint_duals, read_multipliers
from .modeling.extract import Extractor
from .modeling.layout import Layout
from .strategy.context import Memory
from .strategy.table import Policy
from .verdicts.residuals import Measurement
from .verdicts.stop import Stop


def _fingerprint(parameters: list[cp.Parameter]) -> bytes:
    digest = blake2b()
    for parameter in parameters:
        value = stored_value(parameter)
        arrays = sp.find(value) if sp.issparse(value) else [value]
        for array in arrays:
            digest.update(np.ascontiguousarray(array, dtype=float).data)
    return digest.digest()


def _similar(old: Composite, new: Composite) -> bool:
    """Whether the rest of the data changed so little in size that the old units still serve."""
    if old.cones or new.cones or not old.A.same_as(new.A):
        return False
    sizes = [(c.b, c.f.slope, c.prox.slopes(), c.prox.lower, c.prox.upper) for c in (old, new)]
    return all(
        np.allclose(a, b, 0.7, 0) and np.allclose(b, a, 0.7, 0) for a, b in zip(*sizes, strict=True)
    )


@dataclass(frozen=True)
class _Previous:
    decomposition: Decomposition
    x: Array
    v: Array
    memory: Memory


class Session:
    """It must not refer to the problem, or the problem would never be freed."""

    current: Decomposition

    def __init__(self, problem: cp.Problem) -> None:
        self.layout = Layout(problem.variables())
        self.extractor = Extractor(self.layout)
        self._key: tuple[Policy, bytes] | None = None
        self._previous: _Previous | None = None

    def decompose(self, problem: cp.Problem, policy: Policy) -> Decomposition:
        key = (policy, _fingerprint(problem.parameters()))
        known = self.current if self._key else None
        # A Python function may have changed its behaviour, so its past calls are not kept.
        if known is None or key != self._key or not known.composite.f.explicit:
            known = self.current = decompose(problem, self.extractor, policy)
            self._key = key
        return known

    def warm_start(self) -> tuple[Array | None, Array, Memory]:
        """Start from the values that the variables and the equalities hold."""
        composite, previous = self.current.composite, self._previous
        values, v = self.layout.read(), read_multipliers(self.current)
        if values is None:
            return None, 0 * v, Memory()
        x = np.append(values, np.zeros(composite.size - len(values)))
        if (
            previous is None
            or previous.decomposition.composite.A.shape != composite.A.shape
            or not np.array_equal(previous.x[: len(values)], values)
        ):
            return x, v, Memory()
        old, new = previous.decomposition.composite.f, composite.f
        memory = Memory(steps=previous.memory.steps)
        if new.same_terms(old):
            memory.curvature, memory.hessian = previous.memory.curvature, previous.memory.hessian
            if _similar(previous.decomposition.composite, composite):
                memory.units = previous.memory.units
            if np.array_equal(new.slope, old.slope) and new.constant == old.constant:
                memory.bundle = previous.memory.bundle
        return previous.x, previous.v, memory

    def write_back(
        self, problem: cp.Problem, ending: Stop, answer: Measurement | None, memory: Memory
    ) -> tuple[float, dict[int, Any]]:
        """Give the variables their values. Return the objective's value, and the duals by id."""
        current, composite = self.current, self.current.composite
        if answer is None:
            self.layout.write(None)
            proof = ending.certificate
            value = {cp.INFEASIBLE: np.inf, cp.UNBOUNDED: -np.inf}.get(ending.status, np.nan)
            return current.sign * value, constraint_duals(problem, current, proof) if proof else {}
        x, value = answer.candidate.point.x, current.sign * answer.value
        self.layout.write(x)
        self._previous = _Previous(current, x, answer.candidate.y, memory)
        # Lifted and epigraph variables match the terms they stand for only to the tolerance.
        if composite.size > self.layout.size and composite.f.explicit:
            with compiling():  # for its silence: reading a sparse variable warns
                recomputed = float(np.asarray(problem.objective.value).item())
            value = recomputed if np.isfinite(recomputed) else value
        return value, constraint_duals(problem, current, answer.multipliers)


class Posed:
    """A problem with its session: the ``Source`` of one solve."""

    def __init__(self, problem: cp.Problem, policy: Policy) -> None:
        self.problem, self.session, self._policy = problem, session_of(problem), policy
        self.session.decompose(problem, policy)
        self.warm_start = self.session.warm_start

    def composite(self, policy: Policy) -> Composite:
        if policy != self._policy:
            self.session.decompose(self.problem, policy)
        return self.session.current.composite


_sessions: WeakKeyDictionary[cp.Problem, Session] = WeakKeyDictionary()


def session_of(problem: cp.Problem) -> Session:
    if problem not in _sessions:
        _sessions[problem] = Session(problem)
    return _sessions[problem]
