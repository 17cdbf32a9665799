"""Walk CVXPY's expression trees."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import cvxpy as cp

from .. import cvxpy_internals as internals

_is_subclass: Callable[[type, Any], bool] = cache(issubclass)


def is_a(node: Any, kind: Any) -> bool:
    """As ``isinstance``, which is slow on CVXPY's abstract classes."""
    return _is_subclass(type(node), kind)


def children(node: Any) -> list[Any]:
    if is_a(node, cp.Variable):
        return [bound for bound in node.bounds or () if isinstance(bound, cp.Expression)]
    if is_a(node, cp.Problem):
        return [node.objective, *node.constraints]
    return [*node.args, *hidden_arguments(node)]


def hidden_arguments(node: Any) -> list[Any]:
    own = vars(node)
    hidden = [own[name] for name in internals.HIDDEN_ARGUMENTS if name in own]
    return hidden and [item for item in hidden if isinstance(item, cp.Expression)]


def variables_of(item: Any) -> list[cp.Variable]:
    """As ``item.variables()``, which visits a shared subexpression once for each of its uses."""
    found, pending, seen = dict[int, cp.Variable](), [item], set()
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            if type(node).variables is cp.Constraint.variables:
                pending += reversed(node.args)
            else:
                found |= {variable.id: variable for variable in node.variables()}
    return [*found.values()]


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Every expression and constraint under the roots, once."""
    pending, seen = list(roots), set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending.extend(children(node))
