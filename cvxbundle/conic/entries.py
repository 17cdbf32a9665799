"""The affine functions that the rows of a cone program read, as one matrix."""

from collections.abc import Sequence

import numpy as np

from ..linalg.affine import Affine
from ..linalg.arrays import Array, Sparse, concatenate, csr, entry_rows, from_triplets, to_sparse
from ..linalg.equilibration import Equilibration
from .vector import Vector


class Entries:
    """x and then the ``arguments``, as a map of the equilibrated variables.

    The first argument is ``A x - b``. Entry j of x is no variable if ``defined_by[j]`` names a row
    of it: without that entry, the row's residual is the entry's value.
    """

    def __init__(
        self, arguments: Sequence[Affine], defined_by: Array, scales: Equilibration
    ) -> None:
        self.scales, self._defined_by = scales, defined_by
        self._maps, size = [argument.linear for argument in arguments], len(defined_by)
        self.kept = np.flatnonzero(defined_by < 0)
        self.of_x = np.where(defined_by < 0, np.arange(size), size + defined_by)
        matrices = [to_sparse(linear.to_matrix()) for linear in self._maps]
        self.starts = np.cumsum([size, *(matrix.shape[0] for matrix in matrices)])
        every, pairs = np.arange(size), zip(self.starts, matrices, strict=False)
        rows = concatenate([every, *(start + entry_rows(matrix) for start, matrix in pairs)], int)
        columns = concatenate([every, *(matrix.indices for matrix in matrices)], int)
        values = concatenate([np.ones(size), *(matrix.data for matrix in matrices)])
        values *= scales.columns[columns]
        used, places = defined_by[columns] < 0, np.cumsum(defined_by < 0) - 1
        shape = self.starts[-1], len(self.kept)
        self.matrix = from_triplets(rows[used], places[columns[used]], values[used], shape)
        self.transposed = self.matrix.T
        sizes = np.hypot(np.sqrt(np.bincount(rows, values**2, shape[0])), self.offsets(arguments))
        self.sizes = np.where(sizes > 0, sizes, 1.0)
        self._last: tuple[Vector, int, Sparse] | None = None

    def serves(self, arguments: Sequence[Affine], defined_by: Array, scales: Equilibration) -> bool:
        """Whether they differ from its own in their offsets at most."""
        return (
            scales is self.scales
            and len(arguments) == len(self._maps)
            and np.array_equal(defined_by, self._defined_by)
            and all(a.linear.same_as(b) for a, b in zip(arguments, self._maps, strict=True))
        )

    def offsets(self, arguments: Sequence[Affine]) -> Array:
        return concatenate([np.zeros(len(self.of_x)), *(argument.offset for argument in arguments)])

    def read_by(self, rows: Vector, count: int) -> Sparse:
        """The matrix of rows that read these entries and, up to ``count``, new variables."""
        if self._last and self._last[1] == count and self._last[0].same_matrix(rows):
            return self._last[2]
        matrix, extra = self.matrix, np.arange(count - self.matrix.shape[0])
        extended = csr(
            np.append(matrix.data, np.ones(len(extra))),
            np.append(matrix.indices, matrix.shape[1] + extra),
            np.append(matrix.indptr, matrix.nnz + 1 + extra),
            (count, matrix.shape[1] + len(extra)),
        )
        result = from_triplets(*rows[:3], (rows.size, count)) @ extended
        result.sort_indices()
        self._last = rows, count, result
        return result
