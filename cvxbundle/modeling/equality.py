"""Tell that two expressions are one function, as when a loop writes the same term again."""

from numbers import Number
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import cvxpy_internals as internals
from .trees import is_a

SAMPLED = 64  # entries of two arrays that are compared before the rest


def _equal_arrays(a: Any, b: Any) -> bool:
    if a.shape != b.shape or sp.issparse(a) != sp.issparse(b):
        return False
    if sp.issparse(a):
        return bool(a.nnz == b.nnz and not (a != b).nnz)
    return np.array_equal(a.flat[:SAMPLED], b.flat[:SAMPLED]) and np.array_equal(a, b)


def are_equal(a: Any, b: Any) -> bool:
    """For expressions, or their settings. It says no to anything that it cannot see into."""
    pending, seen = [(a, b)], set()
    while pending:
        a, b = pending.pop()
        if a is b:
            continue
        if type(a) is not type(b):
            return False
        # The settings of another library's atom may not all be in its ``get_data``.
        if is_a(a, internals.Atom) and type(a).__module__.startswith("cvxpy."):
            same = a.shape == b.shape
            if (id(a), id(b)) not in seen:
                seen.add((id(a), id(b)))
                pending += [(a.args, b.args), (a.get_data(), b.get_data())]
        elif is_a(a, cp.Constant):
            same = _equal_arrays(a.value, b.value)
        elif isinstance(a, list | tuple):
            same = len(a) == len(b)
            pending += zip(a, b, strict=False)
        elif isinstance(a, np.ndarray):
            same = _equal_arrays(a, b)
        else:
            same = isinstance(a, Number | str | slice) and a == b
        if not same:
            return False
    return True
