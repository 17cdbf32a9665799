"""Write many like expressions as one, with a column for each.

Expressions are alike if they differ only in their affine parts and their constants. An atom that
cannot be a column is like only those that equal it.
"""

from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from numbers import Number
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import cvxpy_internals as internals
from ..functions.terms import root
from ..linalg.arrays import Array, concatenate, is_range
from ..linalg.linear import MOST_PARTS, SMALL_ENTRIES
from . import atoms
from .affine_atoms import positions
from .equality import are_equal
from .layout import constant_value, flat
from .stacks import LARGEST_ITEM, is_long_list, sources
from .trees import is_a

REDUCTIONS = internals.Sum, atoms.Norm1, atoms.NormInf, atoms.Max, atoms.Min, atoms.LogSumExp
ELEMENTWISE = (
    internals.Elementwise,
    internals.AddExpression,
    internals.NegExpression,
    internals.DivExpression,
    atoms.Multiply,
)
REMEMBERED = 4  # atoms of one type, that the body of a loop may write in turn


def setting(value: Any) -> Hashable:
    """A key for a constant or a setting of an atom, such as an exponent."""
    if is_a(value, cp.Constant) and value.size <= LARGEST_ITEM:
        return flat(value.value).tobytes()
    if isinstance(value, list | tuple):
        return tuple(map(setting, value))
    return value if isinstance(value, Number | str | None) else ("object", id(value))


def _reduction_settings(atom: Any) -> tuple[Any, ...] | None:
    """What follows its argument, if it has one value and can be taken along an axis instead."""
    if atom.size > 1 or not hasattr(atom, "axis"):
        return None
    if is_a(atom, REDUCTIONS) or (is_a(atom, internals.Pnorm) and atom.p == 2):
        return ()
    if is_a(atom, atoms.QuadOverLin) and atom.args[1].is_constant():
        return (atom.args[1],)
    if is_a(atom, internals.GeoMean) and len(set(atom.w)) == 1:
        return () if len(atom.w) == atom.args[0].size else None
    return (atom.k,) if is_a(atom, atoms.SumLargest) else None


def _is_inner_product(atom: Any) -> bool:
    return type(atom) is internals.MulExpression and atom.size == 1


def _is_small_form(atom: Any) -> bool:
    """CVXPY has shown a ``Constant`` to be semidefinite, where it trusts ``psd_wrap``."""
    plain = is_a(atom, internals.QuadForm) and is_a(atom.args[1], cp.Constant)
    return plain and atom.args[1].size < SMALL_ENTRIES


def _as_squares(forms: Sequence[Any], columns: Any) -> Any:
    """``x' F' F x`` is the sum of the squares of ``F x``."""
    sign, keys = (
        1.0 if forms[0].is_convex() else -1.0,
        [flat(f.args[1].value).tobytes() for f in forms],
    )
    distinct = dict(zip(keys, forms, strict=True))
    roots = {key: root(constant_value(form.args[1]), sign) for key, form in distinct.items()}
    images = sp.block_diag([roots[key] for key in keys], "csr") @ in_turn([columns])
    squares = cp.sum_squares(cp.reshape(images, columns.shape, order="F"), axis=0, keepdims=True)
    return squares if sign > 0 else -squares


def in_turn(nodes: Sequence[Any]) -> Any:
    """One vector with the entries of each."""
    if len(nodes) > 1 and any(node.shape for node in nodes):
        return internals.Hstack(*(in_turn([node]) for node in nodes))
    whole = internals.Vstack(*nodes) if len(nodes) > 1 else nodes[0]
    return whole if whole.ndim == 1 else cp.reshape(whole, (whole.size,), order="F")


def _taken(columns: Any, rows: Array) -> Any:
    return columns if is_range(rows, columns.shape[0]) else columns[rows, :]


class Columnwise:
    """``varying`` has the ``id()`` of each expression that holds a Parameter."""

    def __init__(self, varying: set[int]) -> None:
        self._varying = varying
        self.counts: dict[int, int] = {}  # by id, of the expressions that each new one stands for
        self._numbers: dict[Hashable, int] = {}
        self._forms: dict[int, int | None] = {}
        self._stacked: dict[tuple[int, ...], Any] = {}
        self._gathered: dict[int, Any] = {}
        self._recent: dict[type, deque[Any]] = defaultdict(lambda: deque(maxlen=REMEMBERED))

    def form(self, node: Any) -> int | None:
        """A number that like expressions share; None for one that is empty or large."""
        if id(node) not in self._forms:
            traits = self._traits(node) if 0 < node.size <= LARGEST_ITEM else None
            number = traits and self._numbers.setdefault(traits, len(self._numbers))
            self._forms[id(node)] = number
        return self._forms[id(node)]

    def _traits(self, node: Any) -> Any:
        own, arguments = (node.shape, id(node) in self._varying), node.args
        if node.is_affine():
            return *own, node.is_constant()
        if is_a(node, ELEMENTWISE) or _is_inner_product(node):
            settings = tuple(map(setting, node.get_data() or ()))
        elif is_a(node, internals.REARRANGING_ATOMS):
            settings = (sources(node).tobytes(),)
        elif _is_small_form(node):
            settings, arguments = (node.is_convex(),), arguments[:1]
        elif (given := _reduction_settings(node)) is not None:
            settings = tuple(map(setting, given))
        else:
            return self._as_itself(node)
        forms = tuple(map(self.form, arguments))
        return self._as_itself(node) if None in forms else (*own, type(node), settings, forms)

    def _as_itself(self, node: Any) -> tuple[int]:
        recent = self._recent[type(node)]
        if (first := next((old for old in recent if are_equal(old, node)), None)) is None:
            recent.append(first := node)
        return (id(first),)

    def stacked(self, nodes: Sequence[Any], shape: tuple[int, ...] | None = None) -> Any:
        """Column j has the entries of node j, which is first broadcast to the ``shape``."""
        if (key := tuple(map(id, nodes))) not in self._stacked:
            self._stacked[key] = self._stack(nodes)
            self.counts[id(self._stacked[key])] = len(nodes)
        if shape is None or nodes[0].shape == shape:
            return self._stacked[key]
        rows = np.broadcast_to(positions(nodes[0].shape), shape)
        return _taken(self._stacked[key], rows.ravel(order="F"))

    def _stack(self, nodes: Sequence[Any]) -> Any:
        first, shape = nodes[0], (nodes[0].size, len(nodes))
        if first.is_constant() and id(first) not in self._varying:
            return cp.Constant(
                concatenate([flat(n.value) for n in nodes]).reshape(shape, order="F")
            )
        if first.is_affine() or len(nodes) == 1:
            return cp.reshape(in_turn([*map(self.gathered, nodes)]), shape, order="F")
        if all(are_equal(first, node) for node in nodes):
            return self.stacked([first])[:, [0] * len(nodes)]
        if len(distinct := {id(node): node for node in nodes}) < len(nodes):
            places = {key: place for place, key in enumerate(distinct)}
            return self.stacked([*distinct.values()])[:, [places[id(node)] for node in nodes]]
        arguments = [*zip(*(node.args for node in nodes), strict=True)]
        if isinstance(first, ELEMENTWISE):
            return first.copy([self.stacked(some, first.shape) for some in arguments])
        if _is_inner_product(first):
            return cp.sum(cp.multiply(*map(self.stacked, arguments)), axis=0, keepdims=True)
        if _is_small_form(first):
            return _as_squares(nodes, self.stacked(arguments[0]))
        if isinstance(first, internals.REARRANGING_ATOMS):
            parts = [*map(self.stacked, arguments)]
            return _taken(cp.vstack(parts) if parts[1:] else parts[0], sources(first).astype(int))
        settings = _reduction_settings(first) or ()
        return type(first)(self.stacked(arguments[0]), *settings, axis=0, keepdims=True)

    def gathered(self, node: Any) -> Any:
        """The same expression, in whose long sums and lists the like terms are one."""
        if not is_a(node, internals.Atom) or node.is_affine():
            return node
        if id(node) not in self._gathered:
            self._gathered[id(node)] = self._gather(node)
        return self._gathered[id(node)]

    def _gather(self, node: Any) -> Any:
        adds, arguments = is_a(node, internals.AddExpression), node.args
        if is_long_list(node) and not (adds and any(a.shape != node.shape for a in arguments)):
            parts, order = self._parts(arguments)
            if len(parts) < len(arguments):
                whole = _total(parts, node) if adds else _listed(parts, order, node)
                if whole.curvature == node.curvature and whole.sign == node.sign:
                    return whole
        new = [*map(self.gathered, arguments)]
        same = all(a is b for a, b in zip(new, arguments, strict=True))
        return node if same else internals.with_arguments(node, new)

    def _parts(self, nodes: list[Any]) -> tuple[list[Any], list[int]]:
        """The nodes, with many like ones as columns; and the order in which those hold them."""
        alike, parts, order = defaultdict(list), list[Any](), list[int]()
        for place, node in enumerate(nodes):
            alike[self.form(node)].append(place)
        for form, places in alike.items():
            some = [nodes[place] for place in places]
            many = form is not None and len(some) > MOST_PARTS
            parts += [self.stacked(some)] if many else map(self.gathered, some)
            order += places
        return parts, order


def _total(parts: list[Any], like: Any) -> Any:
    def summed(part: Any) -> Any:
        return cp.reshape(cp.sum(part, axis=1), like.shape, order="F")

    return internals.AddExpression([p if p.size == like.size else summed(p) for p in parts])


def _listed(parts: list[Any], order: list[int], like: Any) -> Any:
    """As ``like`` lists its arguments, which the parts hold in that order."""
    sizes = np.array([argument.size for argument in like.args])
    places = np.argsort(np.repeat(order, sizes[order]), kind="stable")[sources(like).astype(int)]
    entries = in_turn(parts)
    entries = entries if is_range(places, entries.size) else entries[places]
    return cp.reshape(entries, like.shape, order="F")
