"""Find ``V @ diag(w) @ U``, whether it is written so or with w broadcast over one factor."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import cvxpy_internals as internals
from ..linalg.arrays import Array
from . import atoms
from .layout import constant_value
from .validate import check_finite


def _is_product(node: Any) -> bool:
    plain = isinstance(node, internals.MulExpression) and not isinstance(node, atoms.Multiply)
    return plain and node.ndim == 2


def _broadcast_vector(node: Any, axis: int) -> Any | None:
    """w, if the matrix holds nothing but copies of it, each along that axis."""
    if isinstance(node, internals.broadcast_to):
        vector = node.args[0]
    elif _is_product(node) and node.args[1 - axis].is_constant():
        vector, ones = node.args[axis], constant_value(node.args[1 - axis])
        if sp.issparse(ones) or (ones != 1).any():
            return None
    else:
        return None
    shape = (1, 1, *vector.shape)[-2:]
    return vector if shape[axis] == node.shape[axis] and shape[1 - axis] == 1 else None


def _scaled(node: Any, axis: int) -> tuple[Any, Any] | None:
    """C and w, if the matrix is ``diag(w) @ C`` (for axis 0) or ``C @ diag(w)``."""
    if isinstance(node, internals.transpose) and node.ndim == 2 and node.axes in (None, (1, 0)):
        found = _scaled(node.args[0], 1 - axis)
        return found and (found[0].T, found[1])
    if _is_product(node):
        diagonal, factor = node.args[axis], node.args[1 - axis]
        plain = isinstance(diagonal, internals.PADDING_ATOMS) and not diagonal.k
        vector = diagonal.args[0] if plain else None
    elif isinstance(node, atoms.Multiply) and node.ndim == 2:
        copies, factor = sorted(node.args, key=lambda argument: argument.is_constant())
        vector = _broadcast_vector(copies, axis) if factor.shape == node.shape else None
    else:
        return None
    if vector is None or vector.is_constant() or not (factor.is_constant() and factor.ndim == 2):
        return None
    return constant_value(factor), vector


def diagonal_sandwich(expression: Any) -> tuple[Array, Any, Array] | None:
    """V, w and U, where V and U are dense constants. w may be a row or a column."""
    if not _is_product(expression):
        return None
    side = int(expression.args[0].is_constant())
    other = expression.args[1 - side]
    if not (other.is_constant() and other.ndim == 2):
        return None
    if not (found := _scaled(expression.args[side], 1 - side)):
        return None
    left, right = (found[0], constant_value(other))[:: -1 if side else 1]
    if sp.issparse(left) or sp.issparse(right):
        return None
    for values in (left, right):
        check_finite(values, "a coefficient matrix")
    return np.array(left, float), found[1], np.array(right, float)
