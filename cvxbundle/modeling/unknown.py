"""An atom that has no gradient or prox rule: the conic graph of that atom alone, mostly CVXPY's.

Its arguments are read as any others are, so their data stay in place.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..linalg.affine import Affine
from ..linalg.arrays import to_sparse
from ..process import reraise_interruption
from . import atoms
from .affine_atoms import Unrecognised
from .columnwise import setting
from .constraints import attribute_bounds, is_equality, second_order_cones
from .extract import Extractor
from .layout import Layout, constant_value
from .matrix_atoms import semidefinite
from .parts import Grouped, Nonpositive
from .values import CANCELLED, may_be_rounding, probe, without_rows

LINEAR = internals.Equality | internals.Inequality | cp.Zero | cp.NonNeg | cp.NonPos


def _huber_graph(atom: Any) -> tuple[cp.Expression, list[cp.Constraint]]:
    """``t huber(a / t)`` is the least ``u^2 / t + 2 M |a - u|``.

    Unlike CVXPY's, this graph gives each row of a its own slacks, which are eliminated first.
    """
    a, t = cp.vec(atom.args[0], order="F"), cp.sum(atom.args[1])
    u, top = cp.Variable(a.size), cp.Variable(a.size)
    above, below = cp.Variable(a.size, nonneg=True), cp.Variable(a.size, nonneg=True)
    cones = cp.SOC(top + t, cp.vstack([top - t, 2 * u]), axis=0)
    return top + 2 * atom.M * (above + below), [a - u == above - below, cones]


def _inputs(atom: Any) -> list[bool]:
    """Which arguments the graph has variables for. So it serves any sides of a matrix_frac."""
    return [isinstance(atom, atoms.MatrixFrac) or not each.is_constant() for each in atom.args]


def signature(atom: Any) -> Any:
    """Atoms that share it have the same graph, while no Parameter changes."""
    if not isinstance(atom, internals.Atom) or isinstance(atom, internals.SuppFuncAtom):
        return id(atom)
    arguments = (
        (a.shape, free or setting(a)) for a, free in zip(atom.args, _inputs(atom), strict=True)
    )
    return type(atom), *arguments, *map(setting, atom.get_data() or ())


def _conic_form(atom: Any) -> tuple[Layout, cp.Expression, list[cp.Constraint]]:
    """In variables for its arguments, which come first, and in others of its own."""
    if not isinstance(atom, internals.Atom) or hasattr(atom, "f"):  # "f" marks a perspective
        raise Unrecognised("it holds a problem of its own")
    if (atom.is_atom_affine() and not atom.is_affine()) or not atom.args:
        raise Unrecognised("it has no gradient or prox rule")
    inputs = {k: cp.Variable(a.shape) for k, a in compress(enumerate(atom.args), _inputs(atom))}
    given = [inputs.get(k, a) for k, a in enumerate(atom.args)]
    given = [cp.Constant(constant_value(a)) if a.parameters() else a for a in given]
    graph = _huber_graph if isinstance(atom, atoms.HuberPerspective) else internals.conic_graph
    try:
        value, constraints = graph(internals.with_arguments(atom, given))
    except (ValueError, TypeError, NotImplementedError) as error:  # say, if it needs symmetry
        reraise_interruption(error)
        raise Unrecognised("it does not take plain variables") from error
    items = *inputs.values(), value, *constraints
    variables = [*{v.id: v for item in items for v in item.variables()}.values()]
    constraints += [variable >> 0 for variable in variables if variable.attributes["PSD"]]
    if not all(isinstance(item, LINEAR | cp.SOC | cp.PSD) for item in constraints):
        raise Unrecognised("it needs exponential or power cones")
    if any(isinstance(item, cp.PSD) and item.expr.ndim != 2 for item in constraints):
        raise Unrecognised("it is a batch of matrices")
    return Layout(variables), value, constraints


class Graph:
    """Raises ``Unrecognised`` unless all its cones are linear, second-order or semidefinite."""

    def __init__(self, atom: Any) -> None:
        layout, value, constraints = _conic_form(atom)
        read, (bounds, owners) = (
            Extractor(layout).affine,
            attribute_bounds(layout.variables, layout),
        )
        self._width, self._value, self._zeros = layout.size, read(value), list[Affine]()
        self._parts: list[Nonpositive | Grouped] = [bounds] if owners else []
        for item in constraints:
            if isinstance(item, cp.SOC):
                self._parts.append(second_order_cones(item, read))
            elif isinstance(item, cp.PSD):
                self._parts.append(semidefinite(read(item.expr), item.expr.shape[0]))
            elif is_equality(item):
                self._zeros.append(read(item.expr))
            else:
                sign = -1 if isinstance(item, cp.NonNeg) else 1
                self._parts.append(Nonpositive(read(item.expr).scaled(sign)))

    def expand(
        self, atom: Any, read: Callable[[Any], Affine], new: Callable[[int], Affine]
    ) -> tuple[Affine, list[Affine], list[Nonpositive | Grouped]]:
        """The atom, what must be zero, and its other constraints. ``new`` adds entries to x."""
        sources = [*map(read, compress(atom.args, _inputs(atom)))]
        sources.append(new(self._width - sum(source.size for source in sources)))
        entries = Affine.stack(sources, sources[-1].linear.shape[1])

        def in_x(local: Affine) -> Affine:
            matrix = local.linear.to_matrix()
            matrix = to_sparse(matrix) if local.linear.products else matrix
            return entries.premultiplied(matrix).shifted(local.offset)

        def required(local: Affine) -> Affine:
            """An atom that needs a symmetric argument may have one but for rounding."""
            if not may_be_rounding((rows := in_x(local)).linear):
                return rows
            x, weights = probe(rows.linear.shape[1]), abs(to_sparse(local.linear.to_matrix()))
            rounding = CANCELLED * (weights @ np.abs(entries.linear @ x))
            small = np.abs(rows.offset) < rounding + CANCELLED * (weights @ np.abs(entries.offset))
            return without_rows(rows, (np.abs(rows.linear @ x) < rounding) & small)

        parts = [replace(part, argument=in_x(part.argument)) for part in self._parts]
        return in_x(self._value), [*map(required, self._zeros)], parts
