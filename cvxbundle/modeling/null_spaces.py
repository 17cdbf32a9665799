"""Facial reduction: if Z and M are semidefinite and ``trace(M Z) <= 0``, then ``Z M = 0``."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from ..functions.composite import Composite
from ..functions.spectra import Semidefinite
from ..functions.spectral import triangle
from ..linalg.affine import Affine
from ..linalg.arrays import Array, concatenate, entry_rows, largest, selector, to_sparse
from ..linalg.flat import covered
from .forcing import least_ends, remainders
from .parts import Spectra

RANK_ROUNDING = 1e-13  # of the largest eigenvalue: a smaller one counts as zero


def _range(matrix: Array) -> Array | None:
    """A basis of it, if the matrix is semidefinite."""
    used = np.flatnonzero(matrix.any(axis=0))
    values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)])
    if values[0] < -(rounding := RANK_ROUNDING * values[-1]):
        return None
    basis = np.zeros((len(matrix), np.count_nonzero(values > rounding)))
    basis[used] = vectors[:, values > rounding]
    return np.where(np.abs(basis) > RANK_ROUNDING, basis, 0)


def _is_plain(part: Spectra) -> bool:
    """Whether it is a cone whose entries are multiples of distinct entries of x."""
    entries = part.argument.linear
    if not (isinstance(part.rule, Semidefinite) and entries.single_entry_rows.all()):
        return False
    distinct = len(np.unique(entries.sparse.indices)) == entries.shape[0]
    return bool(distinct and entries.sparse.data.all() and not part.argument.offset.any())


def _forcing_traces(composite: Composite, parts: Sequence[Spectra]) -> Iterator[Array]:
    """The linear functions of x that are held at or below zero, and that read those matrices.

    Their slopes in the diagonals are not negative, and in other entries of x they are unused.
    """
    A, prox, signs = composite.A.sparse, composite.prox, np.zeros(composite.size)
    for part in parts:
        entries, diagonal = part.argument.linear.sparse, np.equal(*triangle(part.shape[0])[:2])
        signs[entries.indices[diagonal]] = np.sign(entries.data[diagonal])
    if (bounded := signs * (np.where(signs > 0, prox.upper, prox.lower) == 0)).any():
        yield bounded
    columns = concatenate([part.argument.linear.sparse.indices for part in parts], int)
    lower, upper, rows = prox.lower.copy(), prox.upper.copy(), entry_rows(A)
    lower[columns] = upper[columns] = 0
    plain = (composite.nonlinear.signs == 0) & ~covered(composite.A, object)[0]
    for sign in (1, -1):
        own = sign * A.data * signs[A.indices]
        rising, falling = (np.bincount(rows, mask, len(plain)) > 0 for mask in (own > 0, own < 0))
        tight = remainders(A, composite.b, least_ends(A, sign, lower, upper)) == 0
        for row in np.flatnonzero(plain & tight & rising & ~falling):
            yield sign * A[[row]].toarray()[0]


def _null_space(composite: Composite, part: Spectra) -> Affine | None:
    entries, order = part.argument.linear.sparse, part.shape[0]
    (i, j, places), total = triangle(order), np.zeros((order, order))
    for slopes in _forcing_traces(composite, [part]):
        matrix = (slopes[entries.indices] / entries.data / np.where(i == j, 1, 2))[places]
        if _range(matrix) is not None:
            total += matrix / largest(matrix)
    if not total.any() or (basis := _range(total)) is None:
        return None
    products = sp.kron(to_sparse(basis.T), sp.eye_array(order), "csr")
    return part.argument.premultiplied(products @ selector(places.ravel(), len(i)))


def null_spaces(composite: Composite, matrices: Sequence[Spectra]) -> list[Affine]:
    """Each ``Z M``. One pass over the rows finds which of many matrices are worth a look."""
    if not (parts := [*filter(_is_plain, matrices)]):
        return []
    read = sum(map(np.abs, _forcing_traces(composite, parts)), np.zeros(composite.size))
    found = (
        _null_space(composite, p) for p in parts if read[p.argument.linear.sparse.indices].any()
    )
    return [rows for rows in found if rows is not None]
