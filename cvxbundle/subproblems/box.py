"""The QP over the slopes of the rows that a row-wise model keeps exact.

It is the paper's Lemma 2.1 with a box in place of the simplex: each row has two cuts of its own.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ..cvxpy_internals import compiling
from ..linalg.arrays import Array, identity
from .backend import Backend, Program

WIDEST = 1e7  # in normalised units; an interior-point solver is thrown by a box beyond this


def best_slopes(
    backend: Backend, hessian: Array, gain: Array, floor: Array, ceiling: Array
) -> tuple[Array, Array]:
    """Minimise ``move @ hessian @ move / 2 - gain @ move`` with ``floor <= move <= ceiling``.

    Return the move, and for each entry -1 if it is on the floor, 1 if on the ceiling, else 0.
    """
    if not (np.isfinite(hessian).all() and np.isfinite(gain).all()):
        raise LinAlgError("the model overflowed")
    eigenvalues, vectors = np.linalg.eigh(hessian)
    root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    floor, ceiling = np.maximum(floor, -WIDEST), np.minimum(ceiling, WIDEST)
    with compiling():
        # A solve needs one or two of these, and a parametrised one takes longer to compile.
        variable, signs = (
            cp.Variable(len(gain)),
            sp.vstack([-identity(len(gain)), identity(len(gain))]),
        )
        cost = cp.quad_form(variable, cp.psd_wrap(root @ root.T / 2)) - gain @ variable
        box = signs @ variable <= np.append(-floor, ceiling)
        program = Program(cp.Problem(cp.Minimize(cost), [box]), constant=True)
    answer = backend.solve(program)
    move, (down, up) = answer.value(variable), answer.dual(box).reshape(2, -1)
    low = (down > move - floor) & (floor > -WIDEST)
    high = (up > ceiling - move) & (ceiling < WIDEST)
    return move, np.where(low & high, np.sign(up - down), 1.0 * high - low)
