"""Read many small affine expressions at once, as a Python loop builds them.

One at a time, each atom costs several sparse matrices. Here all atoms of one kind, at one depth,
make a single matrix on the entries of their arguments.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import cvxpy_internals as internals
from ..linalg.affine import Affine
from ..linalg.arrays import Array, concatenate, entry_rows, from_triplets, pruned, to_sparse
from ..linalg.linear import MOST_PARTS, SMALL_ENTRIES, LinearMap
from . import atoms
from .affine_atoms import grouped_positions, positions
from .layout import Layout, constant_value, flat
from .trees import is_a
from .validate import check_finite

LARGEST_ITEM = 1000  # entries, past which Python's overhead on an expression matters little
FEWEST_TOGETHER = 4  # atoms of one kind; fewer are read sooner one by one
MOST_COPIES = 100  # of an entry; with more, a long sum had better be held once


class Shares(NamedTuple):
    """Entry ``rows[k]`` of some atoms has ``values[k]`` times an entry of one of the ``children``.

    That is entry ``entries[k]`` of child ``which[k]``. The atoms' entries are numbered in turn.
    """

    children: list[Any]
    rows: Array
    which: Array
    entries: Array
    values: Array


def is_long_list(atom: Any) -> bool:
    listing = internals.AddExpression, *internals.REARRANGING_ATOMS
    return len(atom.args) > MOST_PARTS and is_a(atom, listing)


def _sizes(nodes: Sequence[Any]) -> Array:
    return np.array([node.size for node in nodes])


def _numbered(sizes: Array) -> tuple[Array, Array]:
    """For each entry of nodes of those sizes: its node, and its place in that."""
    which = np.repeat(np.arange(len(sizes)), sizes)
    return which, np.arange(len(which)) - (np.cumsum(sizes) - sizes)[which]


def _values(constants: Sequence[Any]) -> Array:
    return concatenate([flat(constant_value(constant)) for constant in constants])


def _scaled(children: list[Any], factors: Array | float) -> Shares:
    which, entries = _numbered(_sizes(children))
    return Shares(children, np.arange(len(which)), which, entries, np.full(len(which), factors))


def _negated(nodes: list[Any]) -> Shares:
    return _scaled([node.args[0] for node in nodes], -1.0)


def _multiplied(nodes: list[Any]) -> Shares:
    pairs = [node.args[:: -1 if node.args[0].is_constant() else 1] for node in nodes]
    return _scaled([child for child, _ in pairs], _values([factor for _, factor in pairs]))


def _divided(nodes: list[Any]) -> Shares:
    divisors = _values([node.args[1] for node in nodes])
    check_finite(divisors, "a coefficient")
    return _scaled([node.args[0] for node in nodes], 1 / divisors)


def _added(nodes: list[Any]) -> Shares:
    shares, sizes = _scaled([child for node in nodes for child in node.args], 1.0), _sizes(nodes)
    firsts = np.repeat(np.cumsum(sizes) - sizes, [len(node.args) for node in nodes])
    return shares._replace(rows=firsts[shares.which] + shares.entries)


def _summed(nodes: list[Any]) -> Shares:
    shares = _scaled([node.args[0] for node in nodes], 1.0)
    if (first := nodes[0]).size == 1:
        return shares._replace(rows=shares.which)
    results = np.empty(first.args[0].size, int)
    results[grouped_positions(first.args[0].shape, first.axis)] = np.arange(first.size)[:, None]
    return shares._replace(rows=first.size * shares.which + results[shares.entries])


def sources(atom: Any) -> Array:
    """Of each entry of a rearranging atom, among those of its arguments in turn."""
    if len(atom.args) == 1:
        return np.ravel(atom.numeric([positions(atom.args[0].shape)]), "F")
    numbered, end = [], 0
    for argument in atom.args:
        numbered.append(positions(argument.shape) + end)
        end += argument.size
    return np.ravel(atom.numeric(numbered), "F")


def _rearranged(nodes: list[Any]) -> Shares:
    children = [child for node in nodes for child in node.args]
    sizes, counts = _sizes(children), np.array([len(node.args) for node in nodes])
    starts = np.cumsum(sizes) - sizes
    taken = np.concatenate([*map(sources, nodes)]).astype(int)
    taken += np.repeat(starts[np.cumsum(counts) - counts], _sizes(nodes))
    which = np.searchsorted(starts, taken, "right") - 1
    return Shares(
        children, np.arange(len(taken)), which, taken - starts[which], np.ones(len(taken))
    )


def _matrix_products(nodes: list[Any]) -> Shares:
    """Each is ``C @ X`` or ``X @ C``, with the same shapes."""
    first = nodes[0]
    side, inner = int(first.args[0].is_constant()), first.args[0].shape[-1]
    shape = first.args[0].size // inner, inner, first.args[1].size // inner
    own = shape[:2] if side else shape[1:]
    matrices = [constant_value(node.args[1 - side]).reshape(own) for node in nodes]
    stacked = sp.vstack(matrices) if sp.issparse(matrices[0]) else np.concatenate(matrices)
    matrix = to_sparse(stacked)
    (which, i), j = np.divmod(entry_rows(matrix), own[0]), matrix.indices
    free, height = np.arange(shape[2 if side else 0])[:, None], shape[0]
    rows, entries = (
        (i + height * free, j + inner * free) if side else (free + height * j, free + height * i)
    )
    which, values = (np.tile(each, len(free)) for each in (which, matrix.data))
    children = [node.args[side] for node in nodes]
    return Shares(children, first.size * which + rows.ravel(), which, entries.ravel(), values)


def _product_kind(node: Any) -> Hashable:
    """None for data that is better kept as an array, as in ``V @ diag(w) @ U``."""
    first, second = node.args
    side = first.is_constant()
    if not (side or second.is_constant()) or not (0 < first.ndim < 3 and 0 < second.ndim < 3):
        return None
    constant, other = (first, second) if side else (second, first)
    if any(is_a(each, internals.PADDING_ATOMS) for each in (other, *other.args)):
        return None
    sparse = is_a(constant, cp.Constant) and sp.issparse(constant.value)
    plain = sparse or is_a(constant, cp.Constant | cp.Parameter)
    small = sparse or constant.size < SMALL_ENTRIES or constant.ndim == 1
    return (_matrix_products, side, sparse, first.shape, second.shape) if plain and small else None


def _kind(node: Any) -> Any:
    """Its rule, and then what must be equal among the atoms that the rule is given; or None."""
    if is_a(node, internals.REARRANGING_ATOMS):
        return (
            None
            if node.size > MOST_COPIES * node.args[0].size and not node.args[1:]
            else (_rearranged,)
        )
    if is_a(node, internals.NegExpression):
        return (_negated,)
    if is_a(node, internals.Sum):
        return (_summed,) if node.size == 1 else (_summed, node.args[0].shape, node.axis)
    if type(node) is internals.MulExpression:
        return _product_kind(node)
    if any(argument.shape != node.shape for argument in node.args) and node.size > 1:
        return None
    if is_a(node, internals.AddExpression):
        return (_added,)
    if is_a(node, atoms.Multiply) and any(argument.is_constant() for argument in node.args):
        return (_multiplied,)
    return (_divided,) if is_a(node, internals.DivExpression) else None


class ListReader:
    """It reads one long list. ``read`` takes what is rare or large, one expression at a time."""

    def __init__(self, layout: Layout, read: Callable[[Any], Affine]) -> None:
        self._layout, self._read = layout, read
        self._maps: list[Affine] = []
        self._places: dict[int, tuple[int, int]] = {}  # by id: a map, and the first row in it
        self._begun: set[int] = set()

    def __call__(self, atom: Any) -> Affine | None:
        """None if no rule here applies."""
        kind = _kind(atom)
        return kind and self._combined(kind[0]([atom]), atom.size)

    def each(self, nodes: list[Any]) -> Iterator[Affine]:
        self._take_in(nodes)
        for node in nodes:
            number, first = self._places[id(node)]
            yield self._maps[number].rows(np.arange(first, first + node.size))

    def _combined(self, shares: Shares, height: int) -> Affine:
        check_finite(shares.values, "a coefficient")
        self._take_in(shares.children)
        maps, firsts = np.array([self._places[id(child)] for child in shares.children]).T
        used, maps = np.unique(maps, return_inverse=True)
        parts = [self._maps[k] for k in used]
        starts = np.cumsum([0, *(part.size for part in parts)])
        columns = (starts[maps] + firsts)[shares.which] + shares.entries
        matrix = pruned(from_triplets(shares.rows, columns, shares.values, (height, starts[-1])))
        result = Affine.stack(parts, self._layout.size).premultiplied(matrix)
        result.linear.sparse.sort_indices()
        linear = LinearMap.without_empty(result.linear.sparse, result.linear.products)
        return Affine(linear, result.offset)

    def _take_in(self, nodes: list[Any]) -> None:
        alike = defaultdict(list)
        for key, node in {id(node): node for node in nodes if id(node) not in self._places}.items():
            if node.is_constant():
                alike[cp.Constant].append(node)
            elif is_a(node, cp.Variable):
                alike[cp.Variable].append(node)
            else:  # one that has been begun lies in a chain, as an unrolled recursion does
                alike[None if key in self._begun else _kind(node)].append(node)
        for kind, some in alike.items():
            if kind is cp.Constant:
                self._keep(some, Affine.constant(_values(some), self._layout.size))
            elif kind is cp.Variable:
                self._keep(some, self._layout.affine(*some))
            elif kind and len(some) >= FEWEST_TOGETHER:
                self._begun.update(map(id, some))
                self._keep(some, self._combined(kind[0](some), _sizes(some).sum()))
            else:
                for node in some:
                    self._keep([node], self._read(node))

    def _keep(self, nodes: list[Any], stacked: Affine) -> None:
        end = 0
        for node in nodes:
            self._places[id(node)] = len(self._maps), end
            end += node.size
        self._maps.append(stacked)
