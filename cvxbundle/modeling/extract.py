"""Walk expression trees: read affine expressions, and flatten sums into weighted atoms."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..linalg.affine import Affine
from ..linalg.arrays import Array
from ..linalg.linear import MOST_PARTS, SMALL_ENTRIES
from ..linalg.outer import OuterCore
from ..linalg.side_by_side import side_by_side
from . import atoms
from .affine_atoms import Unrecognised, apply_atom
from .layout import Layout, constant_value, flat
from .sandwiches import diagonal_sandwich
from .stacks import LARGEST_ITEM, ListReader, is_long_list
from .sums import are_costly, often_read
from .trees import is_a, walk
from .validate import check_size
from .values import may_be_rounding, rounding_only, without_rows

LARGE_MAP = 50_000  # entries
SAMPLED_ENTRIES = 50  # of an array, by which a copy of it is looked for
SPARSE_SANDWICH = 0.02  # a share of nonzeros, as where V is the incidence matrix of a graph
SHORTEST_RECURSION = 8  # terms of a cumsum; with fewer, its triangle has about as few entries


def is_linear_in_arguments(atom: Any) -> bool:
    """An affine atom, or abs or norm1 of a nonnegative function, as in ``mixed_norm``."""
    if isinstance(atom, atoms.Abs | atoms.Norm1):
        return atom.args[0].is_nonneg() and not atom.args[0].is_affine()
    return isinstance(atom, internals.AffAtom)


def is_plain_sum(atom: Any) -> bool:
    """A sum in which nothing is broadcast."""
    return isinstance(atom, internals.AddExpression) and all(a.size == atom.size for a in atom.args)


def local_map(atom: Any) -> tuple[Affine, list[Any]]:
    """Such an atom as a map of the entries of its variable arguments, and those arguments."""
    children = [argument for argument in atom.args if not argument.is_constant()]
    ends = np.cumsum([child.size for child in children])
    slots = iter(np.split(np.arange(ends[-1]), ends[:-1]))
    inputs = [
        constant_value(a) if a.is_constant() else Affine.of_columns(next(slots), ends[-1])
        for a in atom.args
    ]
    if isinstance(atom, atoms.Abs):
        return inputs[0], children
    rule = apply_atom.dispatch(internals.Sum if isinstance(atom, atoms.Norm1) else type(atom))
    return rule(atom, inputs), children


class Extractor:
    """Turns affine expressions into ``Affine`` maps, each kept until a Parameter in it changes."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.adds_variables = layout, False
        # By id; the expression is held so that its id stays taken.
        self._known: dict[Any, tuple[Any, Affine, frozenset[int]]] = {}

    def forget(self, parameters: set[int]) -> None:
        self._known = {k: v for k, v in self._known.items() if v[2].isdisjoint(parameters)}

    def release(self) -> None:
        """Drop the large maps, which together take several times the memory of the problem."""
        self._known = {k: v for k, v in self._known.items() if v[1].linear.sparse.nnz < LARGE_MAP}

    def is_recursion(self, atom: Any) -> bool:
        """Whether it is a cumsum that had better be new variables, ``s[t] = s[t - 1] + x[t]``."""
        if not (self.adds_variables and isinstance(atom, atoms.Cumsum) and atom.ndim):
            return False
        length = atom.size if atom.axis is None else atom.shape[atom.axis]
        if length < SHORTEST_RECURSION or atom.size * length < 2 * LARGE_MAP:
            return False
        with suppress(Unrecognised):  # dense data loses no sparsity, and would chain its rows
            return not self.affine(atom.args[0]).linear.products
        return True

    def repeated_sums(self, atom: Any) -> Any:
        """Its argument, if it reads long sums so often that they had better be new variables."""
        if not (self.adds_variables and (sums := often_read(atom)) is not None):
            return None
        with suppress(Unrecognised):
            return sums if are_costly(atom, self.affine(sums).linear) else None
        return None

    def affine(self, expression: Any) -> Affine:
        """Without rows of mere rounding, which equilibration would make as large as any."""
        key = id(expression), "cleaned"
        if known := self._known.get(key):
            return known[1]
        result = self._as_computed(expression)
        if (known := self._known.get(id(expression))) and expression.args:
            if may_be_rounding(result.linear):
                result = without_rows(result, rounding_only(expression, self.layout))
            self._known[key] = expression, result, known[2]
        return result

    def _as_computed(self, expression: Any) -> Affine:
        if known := self._known.get(id(expression)):
            return known[1]
        check_size(expression)
        parameters: set[int] = set()
        if expression.size == 0:
            result = Affine.constant(np.zeros(0), self.layout.size)
        elif expression.is_constant():
            return Affine.constant(flat(constant_value(expression)).copy(), self.layout.size)
        elif isinstance(expression, cp.Variable):
            result = self.layout.affine(expression)
        elif found := diagonal_sandwich(expression):
            core, weights = OuterCore(found[0], found[2]), self.affine(found[1])
            mostly_zero = core.density < SPARSE_SANDWICH
            result = (
                weights.premultiplied(core.to_sparse()) if mostly_zero else weights.through(core)
            )
            parameters.update(map(id, expression.parameters()))
        elif self.is_recursion(expression):
            raise Unrecognised("a cumsum this long would be a large dense matrix")
        elif self.repeated_sums(expression) is not None:
            raise Unrecognised("so many copies of long sums would be a large dense matrix")
        elif is_long_list(expression) and (
            listed := ListReader(self.layout, self.affine)(expression)
        ):
            result = listed
            parameters.update(map(id, expression.parameters()))
        elif isinstance(expression, internals.AffAtom):
            inputs = []
            for argument in expression.args:
                if argument.is_constant():
                    inputs.append(constant_value(argument))
                    parameters.update(map(id, argument.parameters()))
                else:
                    inputs.append(self._as_computed(argument))
                    parameters.update(self._known[id(argument)][2])
            result = self._applied(expression, inputs, parameters)
        else:
            raise Unrecognised("its argument is not affine")
        if is_a(expression, internals.AddExpression):
            result = Affine(side_by_side(result.linear), result.offset)
        self._known[id(expression)] = (expression, result, frozenset(parameters))
        return result

    def read_ahead(self, items: list[Any]) -> None:
        """Read the small matrices that many terms or constraints have as arguments, together."""
        if len(items) <= MOST_PARTS:
            return
        arguments = (node for item in items for node in item.args if node.ndim == 2 and node.args)
        small = (
            node
            for node in arguments
            if 0 < node.size <= LARGEST_ITEM and id(node) not in self._known
        )
        nodes = [
            node
            for node in small
            if node.is_affine() and not (node.is_constant() or diagonal_sandwich(node))
        ]
        if len(nodes) > MOST_PARTS:
            with suppress(Unrecognised):
                for node, result in zip(
                    nodes, ListReader(self.layout, self.affine).each(nodes), strict=True
                ):
                    self._known[id(node)] = node, result, frozenset(map(id, node.parameters()))

    def _applied(self, atom: Any, inputs: list[Any], parameters: set[int]) -> Affine:
        """Each ``X @ w`` or ``-X @ w`` holds a copy of X. Only the first of them is used."""
        arrays = [item for item in inputs if isinstance(item, np.ndarray)]
        if not (
            type(atom) is internals.MulExpression and arrays and arrays[0].size >= SMALL_ENTRIES
        ):
            return apply_atom(atom, inputs)
        array, sample = arrays[0], arrays[0].flat[:: arrays[0].size // SAMPLED_ENTRIES + 1]
        sides = (item.shape if item is array else id(item) for item in inputs)
        key = *sides, atom.shape, np.abs(sample).tobytes(), frozenset(parameters)
        if known := self._known.get(key):
            (first, _), product, _ = known
            if np.array_equal(first, array):
                return product
            if np.array_equal(first, -array):
                return product.scaled(-1.0)
        self._known[key] = (array, inputs), apply_atom(atom, inputs), frozenset(parameters)
        return self._known[key][1]

    def _breaks_an_indicator(self, expression: Any) -> bool:
        """CVXPY calls an indicator of Parameters alone a constant, which may be infinite."""
        finite = np.isfinite(self.affine(expression).offset).all()
        return not finite and any(is_a(node, internals.indicator) for node in walk([expression]))

    def flatten(self, expression: Any, weights: Array) -> Iterator[tuple[Any, Array]]:
        """Write ``weights @ expression`` as a sum of weighted atoms and ``Affine`` maps."""
        pending = [(expression, weights)]
        while pending:
            expression, weights = pending.pop()
            if expression.size == 0:
                continue
            try:
                if expression.is_affine() and not self._breaks_an_indicator(expression):
                    yield self.affine(expression), weights
                    continue
            except Unrecognised:
                pass
            try:
                constant, children = self._distribute(expression, weights)
            except Unrecognised:
                yield expression, weights
                continue
            if constant != 0:
                yield Affine.constant(np.array([constant]), self.layout.size), np.ones(1)
            pending.extend(reversed(children))

    @staticmethod
    def _distribute(atom: Any, weights: Array) -> tuple[float, list[tuple[Any, Array]]]:
        """Push weights through an affine atom, by applying its adjoint."""
        if not is_linear_in_arguments(atom):
            raise Unrecognised
        if is_plain_sum(atom):
            return 0.0, [(argument, weights) for argument in atom.args]
        if isinstance(atom, atoms.Multiply | internals.DivExpression) and atom.size == 1:
            constants = [argument.is_constant() for argument in atom.args]
            if any(constants):  # by far the commonest case, and worth a short cut
                side = constants.index(True)
                factor = flat(constant_value(atom.args[side]))
                divides = isinstance(atom, internals.DivExpression)
                return 0.0, [
                    (atom.args[1 - side], weights / factor if divides else weights * factor)
                ]
        local, children = local_map(atom)
        ends = np.cumsum([child.size for child in children])
        shares = np.split(local.linear.adjoint(weights), ends[:-1])
        return float(weights @ local.offset), list(zip(children, shares, strict=True))
