"""The symbolic analysis of a multifrontal factor: a minimum-degree ordering, cut into fronts."""

from dataclasses import dataclass, field
from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ..interrupts import check_time
from ..linalg.arrays import Array, from_triplets
from ..linalg.graphs import spreads_quickly

# In dense flops, with a few solves: Python's overhead for a front, and the cost of each entry
# of the front, of its update and of its part of the factor.
PER_FRONT, PER_ENTRY, PER_UPDATE, PER_STORED = 5e6, 40, 120, 240
# From that degree, an expander or a graph so dense takes longer to order than to factor, and
# nearly all of it fills in whatever the order.
SLOW_DEGREE, DENSE_SHARE = 20, 0.03
MOST_STORED = 2 * 10**8  # entries of a factor


def _cost(pivots: int, later: int) -> float:
    order = pivots + later
    flops = pivots * (pivots * pivots / 3 + order * later)
    return (
        PER_FRONT
        + flops
        + order * (PER_ENTRY * order + PER_STORED * pivots)
        + PER_UPDATE * later**2
    )


def _minimum_degree(edges: Array, size: int) -> Array:
    """Each node's place. SuperLU gives its ordering with a factor, which here drops all fill."""
    first, second = np.hstack([edges, edges[::-1]])
    graph = from_triplets(first, second, np.ones(len(first)), (size, size))
    degrees = np.diff(graph.indptr)
    typical = np.median(degrees)
    if typical > SLOW_DEGREE and (typical > DENSE_SHARE * size or spreads_quickly(graph)):
        return np.argsort(np.argsort(degrees, kind="stable"))
    graph = sp.csc_array(graph + sp.eye_array(size) * (len(first) + 1))
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return spilu(graph, drop_tol=1.0, fill_factor=1, diag_pivot_thresh=0, **settings).perm_c


@dataclass(eq=False, slots=True)
class _Supernode:
    nodes: list[int]
    pivots: int
    later: int
    cost: float
    children: list["_Supernode"] = field(default_factory=list)

    def adopt(self, child: "_Supernode") -> None:
        """It takes over the child's pivots, if the zeros that come with them cost less."""
        cost = _cost(self.pivots + child.pivots, self.later)
        if cost >= self.cost + child.cost:
            self.children.append(child)
            return
        self.pivots, self.cost = self.pivots + child.pivots, cost
        if len(child.nodes) > len(self.nodes):  # the shorter list is the one to copy
            self.nodes, child.nodes = child.nodes, self.nodes
        self.nodes += child.nodes
        self.children += child.children


class Supernodes:
    """For the graph with those edges, whose nodes stand for ``weights`` unknowns each.

    ``turns`` has each node's front, in an order in which children come first. ``flops`` are those
    of a factor that keeps no zeros, and ``cost`` is that of the fronts. Both are inf if too large.
    """

    def __init__(self, edges: Array, weights: Array) -> None:
        size = len(weights)
        places = _minimum_degree(edges, size)
        first, second = np.sort(places[edges], axis=0)
        upper = from_triplets(first, second, np.ones(len(first)), (size, size))
        self.flops, self.cost, turns = 0.0, 0.0, np.zeros(size, int)
        root = self._tree(
            upper.indptr.tolist(), upper.indices.tolist(), weights[np.argsort(places)]
        )
        if root is None:
            self.flops = self.cost = inf
        waiting, turn = [root] if root else [], 0
        while waiting:
            front, turn = waiting.pop(), turn - 1
            turns[front.nodes] = turn
            waiting += front.children
            self.cost += front.cost
        self.turns = turns[places] - turn

    def _tree(self, starts: list[int], later: list[int], weights: Array) -> _Supernode | None:
        """Eliminate the nodes in turn. Each passes its neighbours on to the first of them."""
        own, plain, stored, root = weights.tolist(), (weights == 1).all(), 0, None
        passed: dict[int, list[tuple[set[int], _Supernode]]] = {}
        for node, weight in enumerate(own):
            if not node % 1024:
                check_time()
            children = sorted(passed.pop(node, ()), key=lambda child: -child[1].later)
            neighbours = children[0][0] if children else set()
            neighbours.update(later[starts[node] : starts[node + 1]], *(c[0] for c in children[1:]))
            neighbours.discard(node)
            count = len(neighbours) if plain else sum(own[k] for k in neighbours)
            self.flops += weight * (count * (count + weight) + weight**2 / 3)
            if (stored := stored + weight * (count + weight)) > MOST_STORED:
                return None
            front = _Supernode([node], weight, count, _cost(weight, count))
            for _, child in children:
                front.adopt(child)
            if neighbours:
                parent = node + 1 if node + 1 in neighbours else min(neighbours)
                passed.setdefault(parent, []).append((neighbours, front))
                continue
            if root:  # so that tiny components share a front
                front.adopt(root)
            root = front
        return root
