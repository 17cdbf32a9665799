"""Have CVXPY put the terms and constraints that have no fast path in conic form."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.transforms import indicator

from ..conic.canonical import Canonical, moved
from ..cvxpy_internals import Atom, compiling, leaving_no_trace, stored_value
from ..functions.cone_constraint import ConeConstraint
from ..linalg.arrays import Array, concatenate
from .inventory import substituted
from .layout import Layout
from .trees import walk
from .validate import check_finite, check_not_nan
from .values import rounding_only

WHERE = "a nonsmooth term or a constraint"


def is_semidefinite(variable: cp.Variable) -> bool:
    return bool(variable.attributes["PSD"] or variable.attributes["NSD"])


def _bound(atom: Any, top: cp.Variable) -> cp.Constraint:
    return atom == top if atom.is_affine() else atom <= top if atom.is_convex() else atom >= top


def _without_rounding(constraint: Any, layout: Layout) -> Any:
    """Entries of an atom's argument that are only rounding become zero, as they do in a map."""
    atoms = (node for node in walk(constraint.args) if isinstance(node, Atom))
    arguments = (each for atom in atoms if not atom.is_affine() for each in atom.args)
    cleaned = {
        id(argument): cp.multiply(1.0 * ~mask.reshape(argument.shape, order="F"), argument)
        for argument in arguments
        if argument.args and argument.is_affine() and not argument.is_constant()
        if (mask := rounding_only(argument, layout)).any()
    }
    return substituted(constraint, cleaned) if cleaned else constraint


class ConicRest:
    """The conic part of h, with its auxiliary variables in the columns from ``start`` on.

    Each of the atoms that are ``left`` is bounded by a variable, which has those columns of x.
    """

    def __init__(
        self,
        terms: Sequence[tuple[Any, Array]],
        constraints: Sequence[cp.Constraint],
        semidefinite: Sequence[cp.Variable],
        left: Sequence[tuple[Any, cp.Variable, Array]],
        layout: Layout,
        start: int,
    ) -> None:
        pieces = [weights @ cp.vec(atom, order="F") for atom, weights in terms]
        cost = cp.sum(cp.hstack(pieces)) if pieces else cp.Constant(0)
        constraints = [_without_rounding(constraint, layout) for constraint in constraints]
        constraints = [*constraints, *(_bound(atom, top) for atom, top, _ in left)]
        nodes = list(walk([cost, *constraints, *layout.variables]))
        # CVXPY cannot put values for Parameters inside an indicator or a partial problem.
        if nested := any(isinstance(node, cp.Problem | indicator) for node in nodes):
            parameters = (node for node in nodes if isinstance(node, cp.Parameter))
            leaves = {id(item): cp.Constant(stored_value(item)) for item in parameters}
            cost, *constraints = (substituted(item, leaves) for item in (cost, *constraints))
        for leaf in nodes:
            if isinstance(leaf, cp.Constant | cp.Parameter):
                check_not_nan(stored_value(leaf), WHERE)
        used = {v.id for item in (cost, *constraints, *semidefinite) for v in item.variables()}
        placed = [(v, *layout.free_entries(v)) for v in layout.variables if v.size and v.id in used]
        placed += [(top, columns, np.arange(top.size)) for _, top, columns in left]
        inputs = [cp.vec(variable, order="F")[entries] for variable, _, entries in placed]
        with compiling(), leaving_no_trace(nodes):
            found = Canonical(cost, constraints, inputs, constant=not nested)

        columns = [*(columns for _, columns, _ in placed), start + np.arange(found.auxiliary)]
        form = moved(found.form, concatenate(columns, int), start + found.auxiliary)
        for values in (form.matrix, form.offset, form.cost, form.hessian, found.constant):
            check_finite(values, WHERE)
        self.block = ConeConstraint(
            **vars(form), constant=found.constant, auxiliary=found.auxiliary
        )
        self.duals = found.duals
