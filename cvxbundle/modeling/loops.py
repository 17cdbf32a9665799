"""Vectorise what a Python loop has built: many like constraints or terms become one."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..linalg.linear import MOST_PARTS
from .columnwise import Columnwise, in_turn
from .constraints import has_dual_vector, is_equality
from .inventory import Inventory
from .stacks import LARGEST_ITEM

INEQUALITIES = internals.Inequality, cp.NonNeg, cp.NonPos


def vectorised(inventory: Inventory, apart: Collection[int] = ()) -> Inventory:
    """The same problem. Constraints whose ids are ``apart`` stay as they are."""
    if inventory.volatile or not inventory.has_long_lists:
        return inventory
    columnwise, result = Columnwise(inventory.varying), copy(inventory)
    result.constraints, result.names, result.members = [], [], {}
    for places in sorted(_alike(inventory, columnwise, apart)):
        some = [inventory.constraints[place] for place in places]
        if len(some) > MOST_PARTS and (joint := _joined(some, columnwise)).is_dcp():
            result.members[joint.id], columnwise.counts[id(joint)] = some, len(some)
            some = [joint]
        for constraint in some:
            result.constraints.append(gathered := _gathered(constraint, columnwise))
            if gathered is not constraint:  # the shape of its dual is that of the written one
                result.members.setdefault(constraint.id, [constraint])
        result.names += [inventory.names[place] for place in places[: len(some)]]
    result.objective = _gathered(inventory.objective, columnwise)
    result.counts = columnwise.counts
    result.find_varying()
    return result


def _alike(inventory: Inventory, columnwise: Columnwise, apart: Collection[int]) -> Iterator[Any]:
    """The places of each set of constraints. Those that hold a Parameter stay apart."""
    sets = defaultdict(list)
    for place, constraint in enumerate(inventory.constraints):
        form = None if constraint.id in apart else _form(constraint, columnwise)
        sets[form and (form, id(constraint) in inventory.varying)].append(place)
    for form, places in sets.items():
        yield from [places] if form and len(places) > MOST_PARTS else ([k] for k in places)


def _is_linear(constraint: Any) -> bool:
    return (is_equality(constraint) or isinstance(constraint, INEQUALITIES)) and all(
        side.is_affine() for side in constraint.args
    )


def _form(constraint: Any, columnwise: Columnwise) -> Any:
    if _is_linear(constraint):
        kind = cp.Zero if is_equality(constraint) else (type(constraint), constraint.size)
        return kind if 0 < constraint.size <= LARGEST_ITEM else None
    single_cone = isinstance(constraint, cp.SOC) and constraint.args[0].size == 1
    if not (single_cone or isinstance(constraint, (*INEQUALITIES, cp.ExpCone))):
        return None
    forms = tuple(map(columnwise.form, constraint.args))
    return None if None in forms else (type(constraint), forms)


def _joined(constraints: list[Any], columnwise: Columnwise) -> Any:
    first = constraints[0]
    if _is_linear(first):
        residuals = in_turn([constraint.expr for constraint in constraints])
        if isinstance(first, cp.NonNeg):
            return cp.NonNeg(residuals)
        return residuals == 0 if is_equality(first) else residuals <= 0
    sides = zip(*(constraint.args for constraint in constraints), strict=True)
    if isinstance(first, INEQUALITIES):
        return type(first)(*(columnwise.stacked(side, first.shape) for side in sides))
    if isinstance(first, cp.ExpCone):
        return cp.ExpCone(*map(in_turn, sides))
    heads, tails = sides
    return cp.SOC(in_turn(heads), columnwise.stacked(tails), axis=0)


def _gathered(item: Any, columnwise: Columnwise) -> Any:
    """An objective, or a constraint with its id."""
    sides = [*map(columnwise.gathered, item.args)]
    return item if all(a is b for a, b in zip(sides, item.args, strict=True)) else item.copy(sides)


def separated(members: list[Any], dual: Any) -> Iterator[tuple[int, Any]]:
    """The id and the dual of each constraint, from that of the one which stands for them."""
    if isinstance(members[0], cp.SOC | cp.ExpCone):
        yield from zip((m.id for m in members), np.reshape(dual, (len(members), -1)), strict=True)
        return
    values, end, scalar = np.ravel(dual, "F"), 0, not has_dual_vector(members[0])
    for member in members:
        own = values[end : (end := end + member.size)]
        if member.shape:
            yield member.id, own.reshape(member.shape, order="F")
        else:
            yield member.id, float(own[0]) if scalar else own
