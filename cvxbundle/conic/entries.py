"""The affine functions that the rows of a cone program read, as one matrix."""

from collections.abc import Sequence

import numpy as np

from ..linalg.affine import Affine
from ..linalg.arrays import (
    Array,
    Sparse,
    concatenate,
    csr,
    from_triplets,
    one_below_another,
    selector,
    to_sparse,
)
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
        # x is a copy of the variables, but for the entries that are defined.
        kept, places = defined_by < 0, np.cumsum(defined_by < 0) - 1
        starts, norms = np.append(0, places + 1), [scales.columns]
        parts = [csr(scales.columns[kept], places[kept], starts, (size, len(self.kept)))]
        for matrix in matrices:
            values, height = matrix.data * scales.columns[matrix.indices], matrix.shape[0]
            squares = csr(values**2, matrix.indices, matrix.indptr, (height, size))
            norms.append(np.sqrt(squares @ np.ones(size)))
            used = kept[matrix.indices]
            starts = np.append(0, np.cumsum(used))[matrix.indptr]
            shape = height, len(self.kept)
            parts.append(csr(values[used], places[matrix.indices[used]], starts, shape))
        self.matrix = one_below_another(parts)
        self.transposed = self.matrix.T
        sizes = np.hypot(concatenate(norms), self.offsets(arguments))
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
        if len(extra):
            width = matrix.shape[1] + len(extra)
            matrix = one_below_another([matrix, selector(matrix.shape[1] + extra, width)])
        result = from_triplets(*rows[:3], (rows.size, count)) @ matrix
        result.sort_indices()
        self._last = rows, count, result
        return result
