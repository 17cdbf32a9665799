"""The QP over the slopes of the entries whose side crossover has yet to decide.

It is the paper's Lemma 2.1 with a box in place of the simplex: each entry has two cuts of its own.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from ..conic.cones import ConeSizes, StandardForm
from ..linalg.arrays import Array, identity, to_sparse
from .backend import Backend
from .standard import StandardProgram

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
    size, signs = len(gain), sp.vstack([identity(len(gain)), -identity(len(gain))], format="csr")
    cones, hessian = ConeSizes(nonnegative=2 * size), to_sparse(root @ root.T)
    form = StandardForm(signs, np.append(-floor, ceiling), cones, -gain, hessian)
    found = StandardProgram().solve(form, np.zeros(size), backend)
    move, (down, up) = found.u, found.z.reshape(2, -1)
    low = (down > move - floor) & (floor > -WIDEST)
    high = (up > ceiling - move) & (ceiling < WIDEST)
    return move, np.where(low & high, np.sign(up - down), 1.0 * high - low)
