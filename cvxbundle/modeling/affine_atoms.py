"""What each affine CVXPY atom does to ``Affine`` arguments."""

from collections.abc import Sequence
from functools import lru_cache, singledispatch
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .. import cvxpy_internals as internals
from ..kkt.plan import LONG
from ..linalg.affine import Affine
from ..linalg.arrays import Array, Matrix, Sparse, block_diagonal, csr, dense, to_sparse, transposed
from ..linalg.convolution import ConvolutionCore
from ..linalg.cores import DenseCore
from ..linalg.linear import SMALL_ENTRIES, SMALL_PART
from . import atoms
from .layout import flat
from .validate import check_finite

MAX_CUMSUM_ENTRIES = 10**7
# A small array in a product with a wide matrix stays one if it has the shape of data for a fit.
TALL, FEWEST_ROWS = 2, 30
MOSTLY_ZERO = 0.1  # of its entries: with fewer nonzeros, a matrix is held as sparse

Input = Affine | Matrix  # a constant argument comes as its value


class Unrecognised(Exception):
    """The expression has no fast form, so it stays in h. The message says why."""


@lru_cache(maxsize=8)
def _range(size: int) -> Array:
    return np.arange(size)


def positions(shape: tuple[int, ...]) -> Array:
    """Each entry's place in the flat vector. Shared, so that ``x[i]`` costs O(1): read only."""
    return _range(prod(shape)).reshape(shape, order="F")


def broadcast(value: Affine, shape: tuple[int, ...], target: tuple[int, ...]) -> Affine:
    if value.size == prod(target):
        return value
    return value.repeated(np.broadcast_to(positions(shape), target).ravel(order="F"))


def grouped_positions(shape: tuple[int, ...], axis: Any) -> Array:
    """Row r lists the entries that a reduction over ``axis`` turns into its r-th result."""
    axes = tuple(range(len(shape))) if axis is None else tuple(np.atleast_1d(axis))
    moved = np.moveaxis(positions(shape), axes, range(len(axes)))
    lengths = moved.shape[: len(axes)], moved.shape[len(axes) :]
    return moved.reshape([prod(part) for part in lengths], order="F").T


def interleaved(pieces: Sequence[Affine], count: int) -> Affine:
    """The first ``count``-th of each piece, then the second of each, and so on."""
    starts = np.cumsum([0, *(piece.size for piece in pieces)])
    places = [np.arange(a, b).reshape(count, -1) for a, b in zip(starts, starts[1:], strict=False)]
    width = max(piece.linear.shape[1] for piece in pieces)
    return Affine.stack(pieces, width).rows(np.hstack(places).ravel())


def both_signs(argument: Affine) -> Affine:
    twice = argument.rows(np.arange(2 * argument.size) // 2)
    return twice.scaled(np.tile([1.0, -1.0], argument.size))


def _all_affine(inputs: Sequence[Input]) -> tuple[list[Affine], int]:
    width = max(item.linear.shape[1] for item in inputs if isinstance(item, Affine))
    return [
        i if isinstance(i, Affine) else Affine.constant(flat(i).copy(), width) for i in inputs
    ], width


def _spread(value: Matrix, shape: tuple[int, ...]) -> Array:
    return flat(value if np.shape(value) == shape else np.broadcast_to(dense(value), shape))


def _coefficients(value: Matrix, shape: tuple[int, ...]) -> Array:
    check_finite(value, "a coefficient")
    return _spread(value, shape)


@singledispatch
def apply_atom(atom: Any, inputs: Sequence[Input]) -> Affine:
    """The atom of the given arguments. Atoms with no rule here get their matrix from CVXPY."""
    affine = [item for item in inputs if isinstance(item, Affine)]
    stand_ins = cp.Variable(sum(item.size for item in affine))
    arguments, start = [], 0
    for argument, item in zip(atom.args, inputs, strict=True):
        if isinstance(item, Affine):
            entries = stand_ins[start : start + item.size]
            arguments.append(cp.reshape(entries, argument.shape, order="F"))
            start += item.size
        else:
            check_finite(item, "a coefficient")
            arguments.append(cp.Constant(item))
    probe = cp.Problem(cp.Minimize(0), [cp.Zero(cp.vec(atom.copy(arguments), order="F"))])
    data = probe.get_problem_data(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)[0]
    if data["A"].shape != (atom.size, stand_ins.size):
        raise Unrecognised(f"{type(atom).__name__} needs extra variables")
    stacked = Affine.stack(affine, affine[0].linear.shape[1])
    return stacked.premultiplied(sp.csr_array(data["A"])).shifted(-data["b"])


def _rearrange(atom: Any, inputs: Sequence[Input]) -> Affine:
    parts, width = _all_affine(inputs)
    if len(parts) == 1 and atom.size and not isinstance(atom, internals.PADDING_ATOMS):
        take = parts[0].repeated if atom.size > parts[0].size else parts[0].rows
        return take(flat(atom.numeric([positions(atom.args[0].shape)])).astype(int))
    # Number the arguments' entries from 1, so that 0 marks the zeros that the atom fills in.
    starts = np.cumsum([1, *(part.size for part in parts)])
    numbered = [positions(arg.shape) + start for arg, start in zip(atom.args, starts, strict=False)]
    sources = flat(atom.numeric(numbered)).astype(int)
    return Affine.stack([Affine.constant(np.zeros(1), width), *parts], width).rows(sources)


for _atom in internals.REARRANGING_ATOMS + internals.PADDING_ATOMS:
    apply_atom.register(_atom, _rearrange)


@apply_atom.register(internals.Wrap)
def _wrap(atom: Any, inputs: Sequence[Input]) -> Affine:
    return inputs[0]


@apply_atom.register(internals.NegExpression)
def _negate(atom: Any, inputs: Sequence[Input]) -> Affine:
    return inputs[0].scaled(-1.0)


@apply_atom.register(internals.AddExpression)
def _add(atom: Any, inputs: Sequence[Input]) -> Affine:
    parts, offset = [], np.zeros(atom.size)
    for argument, item in zip(atom.args, inputs, strict=True):
        if isinstance(item, Affine):
            parts.append(broadcast(item, argument.shape, atom.shape))
        else:
            offset += _spread(item, atom.shape)
    return Affine.total(parts).shifted(offset)


@apply_atom.register(internals.Sum)
def _sum(atom: Any, inputs: Sequence[Input]) -> Affine:
    return _sums_of(inputs[0], grouped_positions(atom.args[0].shape, atom.axis))


def _sums_of(value: Affine, groups: Array) -> Affine:
    arrays = (np.ones(groups.size), groups.flatten(), np.arange(len(groups) + 1) * groups.shape[1])
    return value.premultiplied(csr(*arrays, (len(groups), value.size)))


@apply_atom.register(internals.Trace)
def _trace(atom: Any, inputs: Sequence[Input]) -> Affine:
    diagonals = np.diagonal(positions(atom.args[0].shape), axis1=-2, axis2=-1)
    return _sums_of(inputs[0], diagonals.reshape(atom.size, -1, order="F"))


@apply_atom.register(atoms.Cumsum)
def _cumsum(atom: Any, inputs: Sequence[Input]) -> Affine:
    groups = grouped_positions(atom.args[0].shape, atom.axis)
    linear = inputs[0].linear
    used = np.flatnonzero(linear.column_counts)
    if linear.products and linear.explicit and len(groups) == 1 and 2 * len(used) < atom.size:
        # The sums of tall data are an array of the same shape, and smaller than the triangle.
        order = positions(atom.args[0].shape).ravel()
        sums = DenseCore(dense(linear.columns(used).to_matrix())[order].cumsum(axis=0))
        summed = Affine.of_columns(used, linear.shape[1]).through(sums)
        return summed.shifted(inputs[0].offset[order].cumsum())
    if groups.size * groups.shape[1] > MAX_CUMSUM_ENTRIES:
        raise Unrecognised("a cumsum this long would be a large dense matrix")
    later, earlier = np.tril_indices(groups.shape[1])
    where = (groups[:, later].ravel(), groups[:, earlier].ravel())
    if atom.axis is None:  # cumsum then runs through the entries in C order
        where = (later, positions(atom.args[0].shape).ravel()[earlier])
    matrix = sp.csr_array((np.ones(len(where[0])), where), shape=(atom.size, atom.size))
    return inputs[0].premultiplied(matrix)


@apply_atom.register(atoms.Convolve)
def _convolve(atom: Any, inputs: Sequence[Input]) -> Affine:
    side = _variable_side(inputs)
    value, core = inputs[side], ConvolutionCore(flat(inputs[1 - side]).copy(), inputs[side].size)
    check_finite(core.kernel, "the kernel of a convolution")
    if len(core.kernel) > LONG and value.size > len(core.kernel):
        return value.through(core)
    return value.premultiplied(core.block(*map(np.arange, core.shape)))


def _variable_side(inputs: Sequence[Input]) -> int:
    if all(isinstance(item, Affine) for item in inputs):
        raise Unrecognised("a product of two expressions")
    return 0 if isinstance(inputs[0], Affine) else 1


@apply_atom.register(atoms.Multiply)
def _multiply(atom: Any, inputs: Sequence[Input]) -> Affine:
    side = _variable_side(inputs)
    value = broadcast(inputs[side], atom.args[side].shape, atom.shape)
    return value.scaled(_coefficients(inputs[1 - side], atom.shape))


@apply_atom.register(internals.DivExpression)
def _divide(atom: Any, inputs: Sequence[Input]) -> Affine:
    value = broadcast(inputs[0], atom.args[0].shape, atom.shape)
    return value.scaled(_coefficients(1 / _coefficients(inputs[1], atom.shape), (atom.size,)))


@apply_atom.register(internals.MulExpression)
def _matmul(atom: Any, inputs: Sequence[Input]) -> Affine:
    side = _variable_side(inputs)
    if any(argument.ndim > 2 for argument in atom.args):
        return apply_atom.dispatch(object)(atom, inputs)
    if any(argument.ndim == 0 for argument in atom.args):
        return _multiply(atom, inputs)
    constant: Matrix = inputs[1 - side]
    value = inputs[side]
    check_finite(constant, f"a coefficient matrix of shape {constant.shape}")
    if side == 1:
        return _left_multiply(constant, value)
    # X @ C is the transpose of C.T @ X.T.
    product = _left_multiply(constant.T, _transposed(value, atom.args[0].shape))
    return _transposed(product, atom.shape[::-1])


def _transposed(value: Affine, shape: tuple[int, ...]) -> Affine:
    return value.rows(positions(shape).ravel()) if len(shape) == 2 else value


def _left_multiply(constant: Matrix, value: Affine) -> Affine:
    """``constant @ X``, where ``value`` is X flattened."""
    matrix = constant.reshape(1, -1) if constant.ndim == 1 else constant
    copies = value.size // matrix.shape[1]
    if not sp.issparse(matrix):
        matrix = np.asarray(matrix, dtype=float)
        if copies > 1 and (product := _by_few_columns(matrix, value)):
            return product
        tall = len(matrix) >= max(TALL * matrix.shape[1], FEWEST_ROWS)
        large = matrix.size >= SMALL_ENTRIES or (tall and matrix.size * copies >= SMALL_PART)
        if min(matrix.shape) > 1 and large and not _mostly_zero(matrix):
            if not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
                matrix = np.ascontiguousarray(matrix)
            return value.through(DenseCore(matrix, copies))
    block: Sparse = to_sparse(matrix)
    if copies > 1:
        block = block_diagonal(block, copies)
    return value.premultiplied(block)


def _by_few_columns(matrix: Array, value: Affine) -> Affine | None:
    """``matrix @ X`` as a sparse map, if X is mostly zero, as ``diag(w)`` is."""
    used = np.flatnonzero(np.diff(value.linear.sparse.indptr) | (value.offset != 0))
    if value.linear.products or len(used) > MOSTLY_ZERO * value.size:
        return None
    (height, width), (copies, columns) = matrix.shape, np.divmod(used, matrix.shape[1])
    rows, starts = height * copies[:, None] + np.arange(height), height * np.arange(len(used) + 1)
    shape = len(used), value.size // width * height
    spread = csr(matrix.T[columns].ravel(), rows.ravel(), starts, shape)
    return value.rows(used).premultiplied(transposed(spread))


def _mostly_zero(matrix: Array) -> bool:
    sample = matrix[:: max(len(matrix) // 32, 1)]
    return all(np.count_nonzero(part) < MOSTLY_ZERO * part.size for part in (sample, matrix))
