"""What a problem is made of, including what CVXPY's own lists leave out."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.error import ParameterError

from .. import cvxpy_internals as internals
from ..linalg.arrays import dense
from ..linalg.linear import MOST_PARTS
from . import atoms
from .external import External
from .rotated_cones import rotated_dual, unrotated
from .stacks import is_long_list
from .trees import children, hidden_arguments, is_a, walk


def substituted(node: Any, leaves: Mapping[int, Any]) -> Any:
    """A copy with other leaves or subtrees, by ``id()``, also where an atom holds them as data."""

    def copied(item: Any) -> Any:
        return substituted(item, leaves) if isinstance(item, cp.Expression) else item

    if isinstance(node, cp.Problem):
        constraints = [substituted(item, leaves) for item in node.constraints]
        return cp.Problem(substituted(node.objective, leaves), constraints)
    if not node.args or id(node) in leaves:
        return leaves.get(id(node), node)
    arguments = [substituted(item, leaves) for item in node.args]
    if hasattr(node, "f"):  # "f" marks a perspective
        return cp.perspective(copied(node.f), arguments[0], copied(node.f_recession))
    if any(item.parameters() for item in hidden_arguments(node)):
        return type(node)(*arguments, *map(copied, node.get_data()))
    return internals.with_arguments(node, arguments)


def _dependents(leaves: list[Any], nodes: list[Any]) -> set[int]:
    parents = defaultdict(list)
    for node in nodes if leaves else ():
        for child in children(node):
            parents[id(child)].append(id(node))
    found, pending = set(), list(map(id, leaves))
    while pending:
        if (key := pending.pop()) not in found:
            found.add(key)
            pending += parents[key]
    return found


def _state(parameter: cp.Parameter) -> tuple[Any, bytes]:
    """The array matters as well as its contents: it is used in place, and may be reused."""
    value, digest = internals.stored_value(parameter), blake2b()
    if value is None:
        raise ParameterError(
            f"The Parameter {parameter.name()} has no value. Set its .value before solving."
        )
    for array in sp.find(value) if sp.issparse(value) else [value]:
        digest.update(np.ascontiguousarray(array, np.result_type(array, float)).data)
    return value if np.ndim(value) > 1 else None, digest.digest()


class Inventory:
    """The parts of a problem. It must not refer to the problem, which would never be freed."""

    def __init__(self, problem: cp.Problem) -> None:
        nodes = list(walk([problem.objective, *problem.constraints]))
        self.objective = problem.objective
        self.parameters = [node for node in nodes if is_a(node, cp.Parameter)]
        self.entries = sum(node.size for node in nodes if is_a(node, internals.Leaf))
        # A user's function or operator may behave differently in each solve.
        self.volatile = any(is_a(node, External) for node in nodes)
        internals.reserve_ids(node.id for node in nodes if hasattr(node, "id"))
        # A constraint listed twice has one dual. Copies share an id, so they get stand-ins.
        self._originals = list({id(item): item for item in problem.constraints}.values())
        counts = Counter(constraint.id for constraint in self._originals)
        self.constraints = [
            internals.with_new_id(item) if counts[item.id] > 1 else item for item in self._originals
        ]
        for place, item in enumerate(self._originals):
            if isinstance(item, atoms.RotatedCone):
                self.constraints[place] = unrotated(item)
                nodes += walk([self.constraints[place]])
        # The ``id()`` of each expression and constraint that depends on a Parameter.
        self.varying = _dependents(self.parameters, nodes + self.constraints)
        places = {id(item): index for index, item in enumerate(problem.constraints)}
        self.names = [f"constraint {places[id(item)]}" for item in self._originals]
        self._states: dict[int, tuple[Any, bytes]] = {}
        self.smooth_of_matrices = sum(is_a(node, atoms.SMOOTH_OF_MATRICES) for node in nodes)
        self.has_long_lists = len(self.constraints) > MOST_PARTS or any(map(is_long_list, nodes))
        # Once vectorised: what a constraint stands for, by its id, and how many an ``id()`` does.
        self.members: dict[int, list[cp.Constraint]] = {}
        self.counts: dict[int, int] = {}

    def find_varying(self) -> None:
        """Again, for a new objective or new constraints."""
        if self.parameters:
            self.varying = _dependents(
                self.parameters, [*walk([self.objective, *self.constraints])]
            )

    def changed_parameters(self) -> set[int]:
        """The ``id()`` of each Parameter that differs from the last call."""
        old, new = self._states, {id(item): _state(item) for item in self.parameters}
        self._states = new
        return {
            key
            for key, (array, digest) in new.items()
            if key not in old or old[key][0] is not array or old[key][1] != digest
        }

    def pair(self, duals: dict[int, Any]) -> list[tuple[cp.Constraint, Any]]:
        """Each of the user's constraints with its dual, or None."""
        pairs = []
        for original, ours in zip(self._originals, self.constraints, strict=True):
            dual = duals.get(ours.id)
            if dual is not None and isinstance(original, atoms.RotatedCone):
                dual = rotated_dual(dual, ours.args[0].size)
            pairs.append((original, dual))
        return pairs


def is_infinite_by_convention(expression: Any) -> bool:
    """Whether it is a constant such as ``log(0)``: finite data outside an atom's domain."""
    if not (expression.is_constant() and np.isinf(dense(expression.value)).any()):
        return False
    return all(np.isfinite(dense(node.value)).all() for node in walk([expression]) if not node.args)
