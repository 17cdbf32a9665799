"""Where each CVXPY variable lives in the one vector x."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..cvxpy_internals import set_unchecked, stored_value
from ..linalg.affine import Affine
from ..linalg.arrays import Array, Matrix, concatenate, csr, dense
from ..linalg.linear import LinearMap
from .trees import is_a
from .validate import check_size


def flat(value: Any) -> Array:
    """The entries in CVXPY's (Fortran) order."""
    return np.asarray(dense(value), dtype=float).ravel(order="F")


def constant_value(expression: Any) -> Matrix:
    is_parameter = is_a(expression, cp.Parameter)
    value = stored_value(expression) if is_parameter else expression.value
    if sp.issparse(value):
        return sp.csr_array(value) if value.ndim == 2 else value
    if expression.size == 0:
        return np.zeros(expression.shape)
    # Some atoms give a value of another shape than they declare.
    misshapen = np.shape(value) != expression.shape
    return np.reshape(value, expression.shape, order="F") if misshapen else value


def _own_columns(variable: cp.Variable) -> Array:
    """Number the free entries. Mirrored entries share a number, and structural zeros get -1."""
    positions = np.arange(variable.size).reshape(variable.shape, order="F")
    attributes = variable.attributes
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        mirrored = np.minimum(positions, np.swapaxes(positions, -1, -2))
        return np.unique(mirrored.ravel(order="F"), return_inverse=True)[1]
    if attributes["diag"]:
        free = np.diagonal(positions, axis1=-2, axis2=-1).ravel()
    elif variable.sparse_idx is not None:
        free = positions[tuple(variable.sparse_idx)]
    else:
        return np.arange(variable.size)
    columns = np.full(variable.size, -1)
    columns[free] = np.arange(len(free))
    return columns


class Layout:
    """The first ``size`` entries of x are the free entries of the variables."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables, self.size = list(variables), 0
        self._columns: dict[int, Array] = {}
        self._free: dict[int, tuple[Array, Array]] = {}
        for variable in variables:
            check_size(variable)
            own = _own_columns(variable)
            self._columns[variable.id] = np.where(own < 0, -1, own + self.size)
            self.size += int(own.max(initial=-1)) + 1

    def affine(self, *variables: cp.Variable) -> Affine:
        """Their entries in turn."""
        columns = concatenate([self._columns[variable.id] for variable in variables], int)
        used = columns >= 0
        arrays = (np.ones(used.sum()), columns[used], np.append(0, np.cumsum(used)))
        matrix = csr(*arrays, (len(columns), self.size))
        return Affine(LinearMap(matrix), np.zeros(len(columns)))

    def free_entries(self, variable: cp.Variable) -> tuple[Array, Array]:
        """The variable's columns of x, and a flat position in the variable for each."""
        if variable.id not in self._free:
            columns, positions = np.unique(self._columns[variable.id], return_index=True)
            self._free[variable.id] = columns[columns >= 0], positions[columns >= 0]
        return self._free[variable.id]

    def read(self) -> Array | None:
        """The values the variables hold, zero where unset; None if none is set."""
        x, found = np.zeros(self.size), False
        for variable in self.variables:
            value = stored_value(variable)
            if value is not None and np.isfinite(entries := flat(value)).all():
                columns, positions = self.free_entries(variable)
                x[columns], found = entries[positions], True
        return x if found else None

    def value(self, variable: cp.Variable, x: Array) -> Array:
        columns = self._columns[variable.id]
        entries = np.zeros(len(columns))
        entries[columns >= 0] = x[columns[columns >= 0]]
        return entries.reshape(variable.shape, order="F")

    def write(self, x: Array | None) -> None:
        for variable in self.variables:
            value = None if x is None else self.value(variable, x)
            if value is not None and variable.attributes["diag"] and variable.ndim == 2:
                value = sp.diags_array(value.diagonal())
            set_unchecked(variable, value)
