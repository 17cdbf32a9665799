"""Rules for the atoms and constraints that look at a whole matrix."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from .. import cvxpy_internals as internals
from ..functions.determinants import MatrixTerm
from ..functions.small_matrices import LARGEST_ORDER
from ..functions.spectra import (
    BallRule,
    LargestEigenvalue,
    NegativeLogDeterminant,
    NuclearBall,
    NuclearNorm,
    Rule,
    Semidefinite,
    SpectralBall,
    SpectralNorm,
)
from ..functions.spectral import SemidefiniteCone, Spectral, SpectralBalls, triangle
from ..linalg.affine import Affine
from ..linalg.arrays import Array, dense, largest
from . import atoms
from .affine_atoms import Unrecognised
from .constraints import without_factor
from .layout import constant_value
from .objective_atoms import Reader, recognise
from .parts import Owner, Part, Spectra
from .sandwiches import diagonal_sandwich
from .sums import FEW_SUMMED
from .validate import check_finite

MOST_BASIS_ENTRIES = 2 * 10**7  # of the matrices that a smooth term's argument is a sum of
MOST_SMOOTH_VARIABLES = 4000  # its Hessian is dense
MANY_SUMMED = 3  # variables for each entry, from which a term is a function of the entries
RULES: dict[type, type[Rule]] = {
    atoms.NuclearNorm: NuclearNorm,
    atoms.SigmaMax: SpectralNorm,
    atoms.LambdaMax: LargestEigenvalue,
}


def _order(expression: Any) -> int:
    if expression.ndim != 2:
        raise Unrecognised("it is a batch of matrices")
    return int(expression.shape[0])


def symmetric_part(matrix: Affine, order: int, *, exactly: bool = False) -> Affine:
    """The upper triangle of ``(M + M.T) / 2``; with ``exactly``, M must be symmetric itself."""
    rows, columns, _ = triangle(order)
    upper, lower = matrix.rows(rows + order * columns), matrix.rows(columns + order * rows)
    if upper.same_as(lower):
        return upper
    probe = np.random.default_rng(0).standard_normal(matrix.linear.shape[1])
    pairs = (upper.linear @ probe, lower.linear @ probe), (upper.offset, lower.offset)
    if all(largest(a - b) <= 1e-12 * largest(a) for a, b in pairs):
        return upper
    if exactly:
        raise Unrecognised("its argument is not symmetric in itself")
    return Affine.total([upper, lower]).scaled(0.5)


def _spectral(rule: Rule, expression: Any, size: float, read: Reader) -> Spectra:
    order, matrix = _order(expression), read(expression)
    argument = symmetric_part(matrix, order, exactly=True) if rule.symmetric else matrix
    kind = SpectralBalls if isinstance(rule, BallRule) else Spectral
    return Spectra(argument, kind, np.array([size]), None, rule, expression.shape)


def semidefinite(matrix: Affine, order: int, owner: Owner | None = None) -> Spectra:
    return Spectra(
        symmetric_part(matrix, order),
        SemidefiniteCone,
        np.zeros(1),
        owner,
        Semidefinite(),
        (order, order),
    )


@recognise.register(atoms.NuclearNorm)
@recognise.register(atoms.SigmaMax)
@recognise.register(atoms.LambdaMax)
def _spectral_atom(atom: Any, weights: Array, read: Reader) -> list[Part]:
    if not weights[0]:
        raise Unrecognised("its weight is zero")
    if type(atom) not in RULES:  # lambda_sum_largest derives from lambda_max
        raise Unrecognised("it has no gradient or prox rule")
    return [_spectral(RULES[type(atom)](), atom.args[0], weights[0], read)]


def _outer_products(expression: Any) -> tuple[Array, Array, Any] | None:
    """The constant, V and w, if the expression is a constant plus ``V @ diag(w) @ V.T``."""
    summands = expression.args if isinstance(expression, internals.AddExpression) else [expression]
    varying = [item for item in summands if not item.is_constant()]
    if len(varying) != 1 or not (found := diagonal_sandwich(varying[0])):
        return None
    left, weights, right = found
    if not np.array_equal(left, right.T):
        return None
    constants = (dense(constant_value(item)) for item in summands if item.is_constant())
    return sum(constants, np.zeros(expression.shape)), left, weights


def _unit_matrices(order: int) -> Array:
    """A symmetric one for each entry of the upper triangle."""
    rows, columns, _ = triangle(order)
    units, each = np.zeros((len(rows), order, order)), np.arange(len(rows))
    units[each, rows, columns] = units[each, columns, rows] = 1
    return units


def _basis(expression: Any, read: Reader, most: float) -> tuple[Array, Array, Affine] | None:
    """The base, basis and argument of a ``MatrixTerm``, with at ``most`` so many full matrices."""
    order, found, matrix = _order(expression), _outer_products(expression), read(expression)
    used, entries = np.flatnonzero(matrix.linear.column_counts), order * (order + 1) // 2
    variables = found[2].size if found else len(used)
    if (
        variables > max(MANY_SUMMED * entries, FEW_SUMMED)
        and entries * order**2 <= MOST_BASIS_ENTRIES
    ):
        upper = symmetric_part(matrix, order, exactly=True)
        return np.zeros((order, order)), _unit_matrices(order), upper
    if found and variables <= MOST_SMOOTH_VARIABLES:
        return found[0], found[1], read(found[2])
    base, linear = matrix.offset.reshape(order, order), matrix.linear
    diagonal = linear.rows(np.arange(order) * (order + 1))
    if order > LARGEST_ORDER and not linear.products and diagonal.entries == linear.entries:
        varying = np.flatnonzero(np.diff(diagonal.sparse.indptr))
        return base, np.eye(order)[:, varying], Affine(diagonal, np.zeros(order)).rows(varying)
    if len(used) > most or len(used) * order**2 > MOST_BASIS_ENTRIES:
        return None
    symmetric_part(matrix, order, exactly=True)
    basis = dense(matrix.linear.columns(used).to_matrix()).T.reshape(len(used), order, order)
    return base, basis, Affine.of_columns(used, matrix.linear.shape[1])


def _smooth(expression: Any, sides: Array | None, weight: float, read: Reader) -> MatrixTerm | None:
    """A term of f, if the matrix has few variables or few entries."""
    # A whole symmetric variable is cheaper through the prox, where there is one.
    most = min(np.inf if sides is not None else _order(expression) ** 2 / 4, MOST_SMOOTH_VARIABLES)
    if not (found := _basis(expression, read, most)):
        return None
    base, basis, argument = found
    for values in (base, basis.reshape(len(basis), -1)):
        check_finite(values, "the argument of a matrix atom")
    if not (weight and np.allclose(base, base.T)):
        raise Unrecognised("its weight is zero, or its argument is not symmetric")
    return MatrixTerm(base, basis, sides, weight, argument)


@recognise.register(atoms.LogDet)
def _log_det(atom: Any, weights: Array, read: Reader) -> list[Part]:
    if not weights[0]:
        raise Unrecognised("its weight is zero")
    matrix, weight = atom.args[0], -float(weights[0])
    return [
        _smooth(matrix, None, weight, read)
        or _spectral(NegativeLogDeterminant(), matrix, weight, read)
    ]


@recognise.register(atoms.MatrixFrac)
@recognise.register(atoms.TraceOfInverse)
def _matrix_frac(atom: Any, weights: Array, read: Reader) -> list[Part]:
    *given, matrix = atom.args
    if given and not given[0].is_constant():
        raise Unrecognised("its first argument is not constant")
    order = _order(matrix)
    sides = dense(constant_value(given[0])).reshape(order, -1) if given else np.eye(order)
    check_finite(sides, "the argument of matrix_frac")
    if term := _smooth(matrix, sides, float(weights[0]), read):
        return [term]
    raise Unrecognised("its matrix has too many variables")


def is_small_term(part: Part) -> bool:
    """A smooth one of a small matrix, that is no design and has few variables."""
    if not isinstance(part, MatrixTerm) or part.basis.ndim == 2:
        return False
    return len(part.base) <= LARGEST_ORDER and part.argument.size <= part.base.size


def without_smooth_form(atom: Any, weight: float, read: Reader) -> Spectra:
    """For one of many such: each term of f costs Python's overhead, and a prox none."""
    if not isinstance(atom, atoms.LogDet):
        raise Unrecognised("it is one of many, and has no prox")
    return _spectral(NegativeLogDeterminant(), atom.args[0], -weight, read)


def recognise_matrix_constraint(constraint: Any, read: Reader) -> Spectra | None:
    """``X >> 0``, or a bound on a matrix norm or on an extreme eigenvalue."""
    owner = Owner(constraint.id, np.zeros(1, int), np.ones(1))
    if isinstance(constraint, cp.PSD):
        return semidefinite(
            read(constraint.args[0]), _order(constraint.args[0]), replace(owner, matrix=True)
        )
    if not (isinstance(constraint, internals.Inequality) and constraint.size == 1):
        return None
    small, large = constraint.args
    if isinstance(large, internals.NegExpression):  # as lambda_min is
        small, large = large.args[0], -small
    atom, factors = without_factor(small)
    if not (type(atom) in RULES and large.is_affine()):
        return None
    limit, owner = read(large).scaled(1 / factors), replace(owner, factors=1 / factors)
    if isinstance(atom, atoms.LambdaMax):
        order, matrix = _order(atom.args[0]), read(atom.args[0])
        symmetric_part(matrix, order, exactly=True)
        multiple = limit.rows(np.zeros(order**2, int)).scaled(np.eye(order).ravel())
        return semidefinite(Affine.total([multiple, matrix.scaled(-1.0)]), order, owner)
    if not (large.is_constant() and 0 < limit.offset[0] < np.inf):
        return None
    rule = NuclearBall() if isinstance(atom, atoms.NuclearNorm) else SpectralBall()
    return replace(_spectral(rule, atom.args[0], limit.offset[0], read), owner=owner)


def spectral_dual(group: Spectral, owner: Owner, normal: Array) -> Array:
    """The constraint's dual, from the normal vector of the group's domain."""
    matrix = group.matrix(normal / group.multiplicity / group.gain)
    if isinstance(group.rule, BallRule):
        values = np.linalg.svd(matrix, compute_uv=False)
        return owner.factors * (values @ group.rule.farthest(len(values)))
    return -matrix if owner.matrix else -owner.factors * np.trace(matrix)
