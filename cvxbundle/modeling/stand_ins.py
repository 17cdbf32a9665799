"""Give each Python function that needs cuts of its own a variable, which stands for its value.

What is left is an ordinary problem. DCP makes that exact: it gains from each such variable being
as low as the function allows.
"""

from copy import copy
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from .. import cvxpy_internals as internals
from ..functions.nonsmooth import Components, NonsmoothOracle
from ..linalg.affine import Affine
from .external import Oracle
from .extract import Extractor
from .inventory import Inventory
from .layout import Layout
from .trees import walk
from .validate import check_finite


class StandIns(NamedTuple):
    inventory: Inventory
    layout: Layout
    stand_ins: list[tuple[Oracle, cp.Variable]]


def _oracles(roots: list[Any]) -> list[Oracle]:
    return [node for node in walk(roots) if isinstance(node, Oracle) and not node.is_constant()]


def needs_cuts(inventory: Inventory, extractor: Extractor) -> bool:
    """Whether a function is nonsmooth, or anything but a summand of the objective."""
    if not inventory.volatile or not (
        found := _oracles([inventory.objective, *inventory.constraints])
    ):
        return False
    summands = (atom for atom, _ in extractor.flatten(inventory.objective.expr, np.ones(1)))
    nested = [atom for atom in summands if not isinstance(atom, Affine | Oracle)]
    return bool(_oracles([*nested, *inventory.constraints])) or not all(
        atom.smooth for atom in found
    )


def with_stand_ins(inventory: Inventory, layout: Layout) -> StandIns:
    stand_ins: list[tuple[Oracle, cp.Variable]] = []
    copies: dict[int, Any] = {}

    def substituted(node: Any) -> Any:
        if id(node) not in copies:
            if isinstance(node, Oracle) and not node.is_constant():
                count = node.function.count if isinstance(node.function, Components) else 1
                stand_ins.append((node, cp.Variable(count, name=node.title)))
                copies[id(node)] = cp.sum(stand_ins[-1][1])
            elif isinstance(node, cp.Problem):  # of partial_optimize
                copies[id(node)] = node
            else:
                arguments = [*map(substituted, node.args)]
                same = all(new is old for new, old in zip(arguments, node.args, strict=True))
                copies[id(node)] = node if same else internals.with_arguments(node, arguments)
        return copies[id(node)]

    result = copy(inventory)
    result.objective = substituted(inventory.objective)
    result.constraints = [*map(substituted, inventory.constraints)]
    for atom in _oracles([result.objective, *result.constraints]):
        raise SolverError(
            f"{atom.title} sits inside partial_optimize or a perspective, which need a conic form. "
            "Write the inner variables and constraints into the problem itself."
        )
    return StandIns(
        result, Layout([*layout.variables, *(variable for _, variable in stand_ins)]), stand_ins
    )


def oracles_of(replaced: StandIns, extractor: Extractor, width: int) -> tuple[NonsmoothOracle, ...]:
    found = []
    for atom, variable in replaced.stand_ins:
        argument = extractor.affine(atom.args[0])
        columns = replaced.layout.free_entries(variable)[0]
        check_finite(argument.offset, f"the argument of {atom.title}")
        argument = Affine(argument.linear.widened(width), argument.offset)
        found.append(
            NonsmoothOracle(atom.function, atom.title, atom.args[0].shape, argument, columns)
        )
    return tuple(found)
