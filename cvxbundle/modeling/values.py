"""Evaluate the user's expressions at any x, without touching their variables."""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import cvxpy_internals as internals
from ..linalg.affine import Affine
from ..linalg.arrays import Array, dense, diagonal, largest, pruned
from ..linalg.linear import LinearMap
from ..process import reraise_interruption
from .external import External, Oracle
from .layout import Layout, constant_value, flat
from .trees import is_a

SUSPECT = 1e-6  # a row this small is compared with the terms that were summed into it
DATA_ROUNDING = 5e-14  # in the user's units: a row whose entries are this small is rounding
CONSTANT_ROUNDING = 1e-14  # of the largest constant in an equality, in a row that has no variable
CANCELLED = 1e-12  # of the terms of a sum: a smaller result is the rounding in their data


class Unknown(Exception):
    """CVXPY would have to solve a problem to evaluate this."""


class Values:
    """Expressions at one x. Python functions count as zero, so that they are not called again."""

    def __init__(self, layout: Layout, x: Array) -> None:
        self._layout, self._x = layout, x
        self._known: dict[int, Any] = {}

    def __call__(self, expression: Any) -> Any:
        if (value := self._known.get(id(expression))) is None:
            value = self._known[id(expression)] = self._evaluate(expression)
        return value

    def _factor(self, node: Any) -> Any:
        return constant_value(node) if node.args and node.is_constant() else self(node)

    def _sparse_factor(self, node: Any) -> Any:
        if is_a(node, internals.PADDING_ATOMS) and not node.k:
            return diagonal(flat(self(node.args[0])))
        return self._factor(node)

    def _evaluate(self, node: Any) -> Any:
        if is_a(node, cp.Variable):
            return self._layout.value(node, self._x)
        if 0 in node.shape:
            return np.zeros(node.shape)
        if not node.args:
            return internals.stored_value(node) if is_a(node, cp.Parameter) else node.value
        if is_a(node, Oracle) and not node.is_constant():
            return np.float64(0)
        if not hasattr(node, "numeric") or hasattr(node, "f"):  # "f" marks a perspective
            raise Unknown
        if is_a(node, (internals.MulExpression, internals.QuadForm)):
            # Constants are taken whole, so that a sparse matrix in psd_wrap stays sparse.
            values = [*map(self._sparse_factor, node.args)]
        else:
            values = [dense(self(argument)) for argument in node.args]
        try:
            value = node.numeric(values)
            shaped = getattr(value, "shape", None) == node.shape or sp.issparse(value)
            return value if shaped else np.reshape(value, node.shape, order="F")
        except (ValueError, TypeError, ArithmeticError) as error:  # just outside an atom's domain
            reraise_interruption(error)
            raise Unknown from error


class _Magnitudes(Values):
    """Of the terms of an affine expression, at an x >= 0."""

    def _factor(self, node: Any) -> Any:
        return self(node)

    def _evaluate(self, node: Any) -> Any:
        if node.is_constant():
            return abs(constant_value(node))
        if is_a(node, External):
            raise Unknown
        return abs(super()._evaluate(node))


@lru_cache(maxsize=1)
def probe(size: int) -> Array:
    """A positive x at which only a map that is zero vanishes. It is shared."""
    return 1 + np.random.default_rng(0).random(size)


def may_be_rounding(linear: LinearMap) -> bool:
    if not linear.explicit:
        return False
    sizes = np.abs(linear @ probe(linear.shape[1]))
    return bool(((sizes > 0) & (sizes < SUSPECT)).any())


def without_rows(affine: Affine, mask: Array) -> Affine:
    """They become zero."""
    return affine.premultiplied(pruned(diagonal(1.0 * ~mask))) if mask.any() else affine


def without_dust(excess: Affine, *, equality: bool) -> Affine:
    """A constraint without the rows whose data are all rounding, as sin(k pi) is.

    A tiny inequality with a constant may be in small units, as one on received power is.
    """
    linear, offsets = excess.linear, np.abs(excess.offset)
    dust = max(DATA_ROUNDING, CONSTANT_ROUNDING * largest(offsets) if equality else 0)
    dusty = linear.explicit and ((offsets > 0) & (offsets <= dust)).any()
    if not (dusty or may_be_rounding(linear)):
        return excess
    squares, counts = linear.row_squares(np.ones(linear.shape[1])), np.diff(linear.sparse.indptr)
    counts = counts + sum((np.diff(p.left.indptr) > 0) * p.core.shape[1] for p in linear.products)
    plain = offsets <= DATA_ROUNDING * (equality or squares.max() > SUSPECT)
    mask = (plain & (squares < counts * DATA_ROUNDING**2)) | ((squares == 0) & (offsets <= dust))
    return without_rows(excess, mask & (squares + offsets > 0))


def rounding_only(expression: Any, layout: Layout, least: float = 0.0) -> Array:
    """Mask of the entries of an affine expression that are zero for any x, but for rounding.

    Such is the imaginary part of ``trace(H @ X)``, for a computed Hermitian H. Any entry whose
    terms add up to less than ``least`` counts too.
    """
    points = probe(layout.size), np.zeros(layout.size)
    try:
        (value, offset), (size, constants) = (
            [flat(dense(kind(layout, x)(expression))) for x in points]
            for kind in (Values, _Magnitudes)
        )
    except Unknown:
        return np.zeros(expression.size, bool)
    rounding = CANCELLED * (size - constants)
    return (np.abs(value - offset) < rounding) & (np.abs(offset) < rounding) | (size < least)
