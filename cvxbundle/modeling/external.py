"""CVXPY atoms for Python functions and linear operators, which only the bundle methods solve."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError
from scipy.sparse.linalg import aslinearoperator

from .. import cvxpy_internals as internals
from ..functions.cores import OperatorCore
from ..functions.oracle import OracleTerm, call_checked
from ..linalg.affine import Affine
from ..linalg.arrays import Array, dense
from .affine_atoms import Input, apply_atom
from .objective_atoms import Reader, recognise
from .parts import Part


class External:
    """What both atoms share: no sign, no monotonicity, and no conic form."""

    title: str
    args: list[Any]

    def name(self) -> str:
        return f"{self.title}({self.args[0].name()})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _supports_diffengine(self) -> bool:
        """Or CVXPY 1.10 would not call the method below, and its error would name no remedy."""
        return False

    def graph_implementation(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise SolverError(
            f"{self.title} has no matrix or conic form, so a direct solver cannot take it. "
            'Use problem.solve(method="bundle").'
        )


class Oracle(External, internals.Atom):
    """A convex scalar function, given as ``function(array) -> (value, subgradient)``."""

    smooth = True  # for those that were pickled without it

    def __init__(
        self, argument: Any, function: Callable[[Array], Any], title: str, smooth: bool = True
    ) -> None:
        self.function, self.title, self.smooth = function, title, smooth
        super().__init__(argument)

    def get_data(self) -> list[Any]:
        return [self.function, self.title, self.smooth]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def _call(self, values: Sequence[Any]) -> tuple[float, Array | None]:
        return call_checked(self.function, self.title, dense(values[0]).astype(float))

    def numeric(self, values: Sequence[Any]) -> Any:
        return np.float64(self._call(values)[0])

    def _grad(self, values: Sequence[Any]) -> list[Any]:
        gradient = self._call(values)[1]
        return [None if gradient is None else gradient.reshape((-1, 1), order="F")]


class Matvec(External, internals.AffAtom):
    """``operator @ x`` for a vector x."""

    def __init__(self, argument: Any, core: OperatorCore) -> None:
        self.core, self.title = core, "matvec[{} x {}]".format(*core.shape)
        super().__init__(argument)

    def get_data(self) -> list[Any]:
        return [self.core]

    def shape_from_args(self) -> tuple[int, ...]:
        return (int(self.core.shape[0]),)

    def numeric(self, values: Sequence[Any]) -> Array:
        return self.core.apply(dense(values[0]).astype(float))


@recognise.register(Oracle)
def _oracle(atom: Oracle, weights: Array, read: Reader) -> list[Part]:
    argument, weight = atom.args[0], float(weights[0])
    term = OracleTerm(atom.function, atom.title, argument.shape, weight, read(argument))
    return [term] if weight else []


@apply_atom.register(Matvec)
def _matvec(atom: Matvec, inputs: Sequence[Input]) -> Affine:
    # A new core, as the operator may have changed since the last solve.
    return inputs[0].through(OperatorCore(atom.core.operator))


def refuse_in_h(item: Any, reason: str) -> None:
    """Raise if an expression bound for the conic part of h holds an external atom."""
    pending = [item]
    while pending:
        node = pending.pop()
        if isinstance(node, External) and node.args[0].variables():
            raise SolverError(
                f"{node.title} sits in a term or constraint that needs a conic form ({reason}). "
                "Use matvec in smooth terms, equalities and terms that have a prox."
            )
        if isinstance(node, cp.Expression | cp.Constraint):
            pending.extend(node.args)


def affine_argument(x: Any, caller: str) -> cp.Expression:
    expression = cp.Expression.cast_to_const(x)
    if not expression.is_affine():
        raise ValueError(
            f"The argument of {caller} must be affine, and this one is "
            f"{expression.curvature.lower()}. Pass a variable or an affine expression."
        )
    return expression


def named_oracle(
    kind: str, fun: Any, function: Callable[[Array], Any], x: Any, smooth: bool
) -> cp.Expression:
    """An ``Oracle`` that calls ``function``, and is named in errors after the user's ``fun``."""
    if not callable(fun):
        raise TypeError(
            f"The first argument of {kind} must be a function, not {type(fun).__name__}."
        )
    if not isinstance(smooth, bool | np.bool_):
        raise TypeError(f"smooth must be True or False, not {smooth!r}.")
    title = f"{kind}[{getattr(fun, '__name__', type(fun).__name__)}]"
    return Oracle(affine_argument(x, kind), function, title, bool(smooth))


def oracle(
    fun: Callable[[Array], tuple[float, Array]], x: Any, smooth: bool = True
) -> cp.Expression:
    """Make a term of the objective or of a constraint from a convex Python function.

    Parameters
    ----------
    fun : callable
        ``fun(array)`` returns ``(value, gradient)``. The array and the gradient have the shape
        of ``x``. A value of ``+inf`` means that the array is outside the domain.
    x : cvxpy.Expression
        Any affine expression.
    smooth : bool
        False if the function has kinks. Any subgradient will then do.

    Returns
    -------
    cvxpy.Expression
        A convex scalar, for problems solved with ``method="bundle"``.
    """
    return named_oracle("oracle", fun, fun, x, smooth)


def matvec(operator: Any, x: Any) -> cp.Expression:
    """Apply a linear operator to an expression, without ever forming its matrix.

    Parameters
    ----------
    operator : scipy.sparse.linalg.LinearOperator
        A real operator with ``matvec`` and ``rmatvec``.
    x : cvxpy.Expression
        An affine vector of length ``operator.shape[1]``.

    Returns
    -------
    cvxpy.Expression
        An affine vector, for problems solved with ``method="bundle"``.
    """
    try:
        core = OperatorCore(aslinearoperator(operator))
    except TypeError as error:
        raise TypeError(
            f"matvec needs a scipy.sparse.linalg.LinearOperator, not {type(operator).__name__}."
        ) from error
    argument = affine_argument(x, "matvec")
    if argument.shape != (core.shape[1],):
        raise ValueError(
            f"An operator of shape {core.shape} needs a vector of length {core.shape[1]}, not "
            f'shape {argument.shape}. Flatten a matrix with cp.vec(X, order="C") or order="F".'
        )
    if np.issubdtype(core.operator.dtype, np.complexfloating):
        raise ValueError("matvec does not support complex operators. Return the real part.")
    _check_adjoint(core)
    return Matvec(argument, core)


def _check_adjoint(core: OperatorCore) -> None:
    """A wrong ``rmatvec`` would give wrong gradients, and so a wrong optimum."""
    generator = np.random.default_rng(0)
    y, x = (generator.standard_normal(size) for size in core.shape)
    try:
        forward, backward = y * core.apply(x), x * core.adjoint(y)
    except NotImplementedError as error:
        raise ValueError("The operator in matvec has no rmatvec. Give it its transpose.") from error
    size = np.linalg.norm(forward) + np.linalg.norm(backward)
    if abs(forward.sum() - backward.sum()) > 1e-5 * size:
        raise ValueError(
            "The operator's rmatvec is not the transpose of its matvec: y @ matvec(x) differs "
            "from x @ rmatvec(y). Check how each treats the boundary."
        )
