"""What is kept between solves of one problem, and when it still holds."""

from dataclasses import dataclass
from hashlib import blake2b
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .cvxpy_internals import stored_value
from .functions.arrays import Array
from .functions.composite import Composite
from .methods.context import Memory
from .modeling.decompose import Decomposition, Policy, decompose
from .modeling.duals import read_multipliers
from .modeling.extract import Extractor
from .modeling.layout import Layout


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

    def __init__(self, problem: cp.Problem) -> None:
        self.layout = Layout(problem.variables())
        self.extractor = Extractor(self.layout)
        self._key: tuple[Policy, bytes] | None = None
        self._decomposition: Decomposition | None = None
        self._previous: _Previous | None = None

    def decompose(self, problem: cp.Problem, policy: Policy) -> Decomposition:
        key = (policy, _fingerprint(problem.parameters()))
        known = self._decomposition
        # A Python function may have changed its behaviour, so its past calls are not kept.
        if known is None or key != self._key or not known.composite.f.explicit:
            known = self._decomposition = decompose(problem, self.extractor, policy)
            self._key = key
        return known

    def warm_start(self, decomposition: Decomposition) -> tuple[Array | None, Array, Memory]:
        """Start from the values that the variables and the equalities hold."""
        composite, previous = decomposition.composite, self._previous
        values, v = self.layout.read(), read_multipliers(decomposition)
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

    def keep(self, decomposition: Decomposition, x: Array, v: Array, memory: Memory) -> None:
        self._previous = _Previous(decomposition, x, v, memory)


_sessions: WeakKeyDictionary[cp.Problem, Session] = WeakKeyDictionary()


def session_of(problem: cp.Problem) -> Session:
    if problem not in _sessions:
        _sessions[problem] = Session(problem)
    return _sessions[problem]
