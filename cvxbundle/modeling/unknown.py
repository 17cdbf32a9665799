"""An atom that has no gradient or prox rule: the conic graph of that atom alone, mostly CVXPY's.

Its arguments are read as any others are, so their data stay in place.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from .. import cvxpy_internals as internals
from ..linalg.affine import Affine
from ..linalg.arrays import to_sparse
from . import atoms
from .affine_atoms import Unrecognised
from .constraints import attribute_bounds, is_equality, second_order_cones
from .extract import Extractor, constant_value
from .layout import Layout
from .matrix_atoms import semidefinite
from .parts import Grouped, Nonpositive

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


class Graph:
    """Raises ``Unrecognised`` unless all its cones are linear, second-order or semidefinite."""

    def __init__(self, atom: Any) -> None:
        if not isinstance(atom, internals.Atom) or hasattr(atom, "f"):  # "f" marks a perspective
            raise Unrecognised("it holds a problem of its own")
        if (atom.is_atom_affine() and not atom.is_affine()) or not atom.args:
            raise Unrecognised("it has no gradient or prox rule")
        self._inputs = {
            k: cp.Variable(a.shape) for k, a in enumerate(atom.args) if not a.is_constant()
        }
        given = [self._inputs.get(k, a) for k, a in enumerate(atom.args)]
        given = [cp.Constant(constant_value(a)) if a.parameters() else a for a in given]
        graph = _huber_graph if isinstance(atom, atoms.HuberPerspective) else internals.conic_graph
        self._atom, (self._value, self._constraints) = atom, graph(atom.copy(given))
        known = {variable.id for variable in self._inputs.values()}
        found = {v.id: v for item in (self._value, *self._constraints) for v in item.variables()}
        self._own = [variable for key, variable in found.items() if key not in known]
        self._constraints += [variable >> 0 for variable in self._own if variable.attributes["PSD"]]
        if not all(isinstance(item, LINEAR | cp.SOC | cp.PSD) for item in self._constraints):
            raise Unrecognised("it needs exponential or power cones")
        if any(isinstance(item, cp.PSD) and item.expr.ndim != 2 for item in self._constraints):
            raise Unrecognised("it is a batch of matrices")

    def expand(
        self, read: Callable[[Any], Affine], new: Callable[[int], Affine]
    ) -> tuple[Affine, list[Affine], list[Nonpositive | Grouped]]:
        """The atom, what must be zero, and its other constraints. ``new`` adds entries to x."""
        layout = Layout([*self._inputs.values(), *self._own])
        sources = [read(self._atom.args[k]) for k in self._inputs]
        sources.append(new(layout.size - sum(source.size for source in sources)))
        entries, extractor = Affine.stack(sources, sources[-1].linear.shape[1]), Extractor(layout)

        def in_x(expression: Any) -> Affine:
            local = extractor.affine(expression)
            return entries.premultiplied(to_sparse(local.linear.to_matrix())).shifted(local.offset)

        zeros, parts = [], list[Nonpositive | Grouped]()
        for variable in self._own:
            parts += attribute_bounds(variable, in_x)
        for item in self._constraints:
            if isinstance(item, cp.SOC):
                parts.append(second_order_cones(item, in_x))
            elif isinstance(item, cp.PSD):
                parts.append(semidefinite(in_x(item.expr), item.expr.shape[0]))
            elif is_equality(item):
                zeros.append(in_x(item.expr))
            else:
                parts.append(
                    Nonpositive(in_x(item.expr).scaled(-1 if isinstance(item, cp.NonNeg) else 1))
                )
        return in_x(self._value), zeros, parts
