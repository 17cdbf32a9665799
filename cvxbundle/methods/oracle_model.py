"""The model of a problem's nonsmooth oracles: a bundle for each, as linear rows of the problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..conic.cones import ConeSizes
from ..functions.composite import Composite
from ..functions.cone_constraint import ConeConstraint
from ..functions.nonsmooth import NonsmoothOracle, Payload, Reply
from ..functions.oracle import check_convex
from ..linalg.arrays import Array, Sparse, concatenate, largest, selector
from .bundle import FEASIBILITY, Bundle, Model

SPARE_CUTS, MOST_CUTS = 30, 300  # a component keeps twice its dimension and some more, up to this
FULL_COMPONENTS, FEWEST_CUTS = 4, 12  # with more components than that, each keeps at least so many
RECALLED_CUTS = 3  # for each component, if a minorant can bring the others back
NOTHING_NEW = 1e-11  # of its terms: a cut that lies no further above the model is left out


def _bundle(oracle: NonsmoothOracle) -> Bundle:
    width, count = oracle.argument.size, len(oracle.columns)
    if oracle.has_scenarios and count > FULL_COMPONENTS:
        return Bundle(Model("cutting-plane", RECALLED_CUTS * count + width), width)
    size = min(2 * width + SPARE_CUTS, MOST_CUTS) * min(count, FULL_COMPONENTS)
    return Bundle(Model("cutting-plane", max(size, FEWEST_CUTS * count)), width)


def _rows(oracle: NonsmoothOracle, bundle: Bundle, width: int) -> tuple[Sparse, Array]:
    """The cuts as ``matrix @ x + offset >= 0``."""
    linear, components = oracle.argument.linear, bundle.components
    tops = selector(oracle.columns[components], width, 1.0 * (components != FEASIBILITY))
    if linear.products:
        slopes = sp.csr_array(np.reshape([*map(linear.adjoint, bundle.slopes)], (-1, width)))
    else:
        slopes = sp.csr_array(bundle.slopes) @ linear.sparse
    return tops - slopes, -(bundle.levels + bundle.slopes @ oracle.argument.offset)


def _above(bundle: Bundle, z: Array, reply: Reply) -> Array:
    """Mask of the components whose new cut raises the model at z."""
    model = np.full(len(reply.values) + 1, -np.inf)
    np.maximum.at(model, bundle.components, bundle.slopes @ z + bundle.levels)
    sizes = np.abs(reply.heights) + np.abs(reply.slopes) @ np.abs(z)
    return reply.heights > model[:-1] + NOTHING_NEW * sizes


class OracleModel:
    """It is a minorant everywhere. Each bundle is in its oracle's argument, centred at zero."""

    def __init__(self, composite: Composite, bundles: Sequence[Bundle] = ()) -> None:
        self.composite, oracles = composite, composite.oracles
        self.bundles = [*zip(oracles, bundles or map(_bundle, oracles), strict=True)]
        self._largest = dict.fromkeys(oracles, 0.0)
        self.columns = concatenate([oracle.columns for oracle in oracles], int)
        self.read = np.any([oracle.reads(composite.size) for oracle in oracles], axis=0)

    def add(self, x: Array, replies: Sequence[Reply | None]) -> None:
        for (oracle, bundle), reply in zip(self.bundles, replies, strict=True):
            if reply is None:
                continue
            z, known = oracle.argument(x), np.flatnonzero(np.isfinite(reply.heights))
            if oracle.has_scenarios:  # their cuts are checked as they are made, and often repeat
                known = known[_above(bundle, z, reply)[known]]
            else:
                self._check(oracle, bundle, z, reply.values)
            slopes = np.vstack(
                [reply.slopes[known], *(slope for slope, _ in reply.feasibility_cuts)]
            )
            heights = np.append(
                reply.heights[known], [height for _, height in reply.feasibility_cuts]
            )
            components = np.append(known, np.full(len(reply.feasibility_cuts), FEASIBILITY))
            numbers = [*known.tolist(), *range(-1, -1 - len(reply.feasibility_cuts), -1)]
            payloads = reply.payload and [Payload(reply.payload, number) for number in numbers]
            bundle.extend(slopes, heights - slopes @ z, components, payloads=payloads)

    def _check(self, oracle: NonsmoothOracle, bundle: Bundle, z: Array, values: Array) -> None:
        cuts, finite = bundle.components != FEASIBILITY, values[np.isfinite(values)]
        slopes, levels = bundle.slopes[cuts], bundle.levels[cuts]
        self._largest[oracle] = max(self._largest[oracle], largest(finite))
        overshoot = slopes @ z + levels - values[bundle.components[cuts]]
        size = np.abs(slopes) @ np.abs(z) + np.abs(levels) + self._largest[oracle]
        check_convex(oracle.name, overshoot, size, finite)

    @property
    def uncut(self) -> Array:
        """The columns of the components that have no cut yet."""
        cut = [(o, b.components[b.components != FEASIBILITY]) for o, b in self.bundles]
        return concatenate([np.delete(oracle.columns, known) for oracle, known in cut], int)

    def modelled(self) -> Composite:
        """The problem with the cuts as its last rows. A component that has none is held at zero."""
        composite, size, uncut = self.composite, self.composite.size, self.uncut
        matrices, offsets = zip(*(_rows(*pair, size) for pair in self.bundles), strict=True)
        matrix, offset = sp.vstack(matrices, format="csr"), concatenate(offsets)
        costs = np.zeros(size), sp.csr_array((size, size))
        cuts = ConeConstraint(matrix, offset, ConeSizes(nonnegative=len(offset)), *costs)
        lower, upper = composite.prox.lower.copy(), composite.prox.upper.copy()
        lower[uncut] = upper[uncut] = np.clip(0, lower[uncut], upper[uncut])
        others = (*(block for block in composite.others if block not in composite.oracles), cuts)
        return replace(composite, prox=composite.prox.with_bounds(lower, upper), others=others)

    def payloads(self) -> Array:
        """Those of the cuts in ``modelled()``."""
        return np.concatenate([bundle.payloads for _, bundle in self.bundles])

    def weigh(self, cone_multipliers: Array) -> Array:
        """Take the multipliers of ``modelled()``, and return each component's."""
        start, totals = self.composite.cone_rows, []
        for oracle, bundle in self.bundles:
            bundle.weigh(cone_multipliers[start : (start := start + len(bundle.levels))])
            totals.append(bundle.totals(bundle.weights, len(oracle.columns))[:-1])
            bundle.prune(len(oracle.columns))
        return concatenate(totals)

    def steepness(self) -> Array:
        """About the size of the subgradients, in each entry of x."""
        total = np.zeros(self.composite.size)
        for oracle, bundle in self.bundles:
            if len(slopes := bundle.slopes[bundle.components != FEASIBILITY]):
                squares = np.mean(slopes**2, axis=0) * len(oracle.columns) ** 2
                total += oracle.argument.linear.column_squares(squares)
        return np.sqrt(total)
