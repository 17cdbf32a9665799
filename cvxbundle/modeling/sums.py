"""Long sums that many rows read, as in ``X - mean(X, axis=0)`` or ``R @ sum(X, axis=0)``.

Written out, they would make all those rows and all their own columns dense. As new variables, each
takes one long row.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import cvxpy_internals as internals
from ..kkt.unfolded import FEWEST_TOUCHED, MOST_SUMS
from ..linalg.linear import LEAST_SAVING, LinearMap
from . import atoms
from .trees import is_a

FEW_COPIED = 200_000  # entries in their copies, which any solver takes in a moment
FEW_SUMMED = 1000  # variables, whose dense factor is not costly


def _readers(atom: Any, argument: Any) -> float:
    """How many entries of the atom read each entry of its one variable argument."""
    if is_a(atom, atoms.Cumsum):
        return (atom.size if atom.axis is None else atom.shape[atom.axis]) / 2
    other = next((each for each in atom.args if each is not argument), None)
    if is_a(atom, atoms.Convolve) and other is not None:
        return float(other.size)
    if type(atom) is internals.MulExpression and other is not None and atom.args[0].ndim:
        sparse = is_a(other, cp.Constant) and sp.issparse(other.value)
        return float((other.value.nnz if sparse else other.size) / atom.args[0].shape[-1])
    return atom.size / argument.size if is_a(atom, internals.REARRANGING_ATOMS) else 1.0


def often_read(atom: Any) -> Any:
    """Its one variable argument, if that may hold sums and each entry has many readers."""
    if atom.size < LEAST_SAVING:
        return None
    found = [*{id(each): each for each in atom.args if not each.is_constant()}.values()]
    single = len(found) == 1 and found[0].args and found[0].size
    return found[0] if single and _readers(atom, found[0]) >= LEAST_SAVING else None


def are_far_fewer(sums: LinearMap) -> bool:
    """Than the variables that they add up, so that dense data on them has a far smaller factor."""
    fewest = max(LEAST_SAVING * sums.shape[0], FEW_SUMMED)
    plain = sums.sparse.nnz >= fewest and not sums.products
    return plain and int(np.count_nonzero(sums.column_counts)) >= fewest


def are_copied_often(count: int, summands: int, readers: float) -> bool:
    """Whether so many sums are long, and each has enough readers to make their copies large."""
    long = summands >= LEAST_SAVING * count
    return long and readers >= LEAST_SAVING and summands * readers >= FEW_COPIED


def are_costly(atom: Any, sums: LinearMap) -> bool:
    """For an atom that reads them often."""
    count, entries = sums.shape[0], sums.sparse.nnz
    outer = type(atom) is internals.MulExpression and atom.args[0].shape[-1] == 1
    if not (outer or is_a(atom, internals.REARRANGING_ATOMS)):
        return are_far_fewer(sums)
    # A few very long ones stay a product, which a factor unfolds.
    thin = len(atom.args) == 1 and count <= MOST_SUMS and entries > FEWEST_TOUCHED
    return are_copied_often(count, entries, atom.size / count) and not (thin or sums.products)
