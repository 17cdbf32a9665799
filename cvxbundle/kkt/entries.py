"""A sparse saddle-point matrix as a list of entries. The unknowns are x, and then y."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, Form, Sparse, concatenate, entry_rows, selector
from .plan import PlacedForm


class Entries:
    """Those of M and of constant forms. ``curved`` are the forms' places on the diagonal."""

    def __init__(self, M: Sparse, forms: Sequence[PlacedForm]) -> None:
        width = M.shape[1]
        uppers = [sp.triu(right.T @ sp.csr_array(form) @ right).tocoo() for form, right in forms]
        keys = concatenate([upper.row.astype(int) * width + upper.col for upper in uppers], int)
        keys, places = np.unique(keys, return_inverse=True)
        owners = np.repeat(np.arange(len(forms)), np.array([upper.nnz for upper in uppers], int))
        values = selector(owners, len(forms), concatenate([upper.data for upper in uppers]))
        values = sp.csr_array(selector(places, len(keys)).T @ values)  # a column for each form
        rows, columns = np.divmod(keys, width)
        on = rows == columns
        self.curved, self._on, self._above = rows[on], values[on], values[~on]
        self._ends = rows[~on], columns[~on]

    def ends(self, M: Sparse) -> tuple[Array, Array]:
        """The row and the column of each entry above the diagonal."""
        columns = M.shape[1] + entry_rows(M), self._ends[1]
        return concatenate([M.indices, self._ends[0]], int), concatenate(columns, int)

    def values(self, M: Sparse, d: Array, e: Array, forms: Sequence[Form]) -> tuple[Array, Array]:
        """The diagonal, and the entries above it."""
        diagonal = np.concatenate([d, -e])
        if not forms:
            return diagonal, M.data
        factors = np.array([form.factor for form in forms])
        diagonal[self.curved] += self._on @ factors
        return diagonal, np.append(M.data, self._above @ factors)
