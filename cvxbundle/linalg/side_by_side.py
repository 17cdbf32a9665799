"""Hold ``X @ v + Z @ w`` as one product of ``[X, Z]``.

Its Gram matrix is then one symmetric product, with a block for each column if v and w are matrices.
"""

from weakref import WeakKeyDictionary

import numpy as np

from .arrays import concatenate, same_entries
from .cores import Core, DenseCore
from .graphs import Sorted
from .linear import MOST_PARTS, LinearMap, Product

FEWEST_JOINED = 3  # arrays that multiply vectors; for two, the copy costs what it gains
MOST_COPIED = 10**8  # entries, past which the memory matters more

# By the first core: the rest of what was joined, and the result. A sum that also holds a
# Parameter is read at each solve, and its factors are kept only while its core is the same.
_JOINED: WeakKeyDictionary[Core, tuple[list[Core], Core, LinearMap]] = WeakKeyDictionary()


def _share_rows(first: Product, second: Product) -> bool:
    """Whether they are arrays with the same number of copies, on the same rows."""
    cores = first.core, second.core
    if not (isinstance(cores[0], DenseCore) and isinstance(cores[1], DenseCore)):
        return False
    alike = cores[0].copies == cores[1].copies and first.left.shape == second.left.shape
    plain = not (first.right.products or second.right.products)
    return alike and plain and same_entries(first.left, second.left)


def _joined(some: list[Product], width: int) -> Product:
    (first, *others), copies = (p.core for p in some), some[0].left.shape[1] // len(some[0].array)
    owners = concatenate([np.arange(copies).repeat(p.array.shape[1]) for p in some], int)
    right = LinearMap.stack([p.right for p in some], width).rows(Sorted(owners, copies).order)
    known = _JOINED.get(first)
    if not (known and known[0] == others and known[2].same_as(right)):
        known = _JOINED[first] = (
            others,
            DenseCore(np.hstack([p.array for p in some]), copies),
            right,
        )
    return Product(some[0].left, *known[1:])


def side_by_side(M: LinearMap) -> LinearMap:
    """With the arrays that share the rows of its first one joined to that."""
    if len(M.products) < 2 or (len(M.products) > MOST_PARTS and M.copies > 1):
        return M
    some = [p for p in M.products if _share_rows(M.products[0], p)]
    fewest = FEWEST_JOINED if M.copies == 1 else 2
    distinct = len({id(p.array) for p in some}) == len(some) >= fewest
    if not distinct or sum(p.array.size for p in some) > MOST_COPIED:
        return M
    return LinearMap(
        M.sparse, (_joined(some, M.shape[1]), *(p for p in M.products if p not in some))
    )
