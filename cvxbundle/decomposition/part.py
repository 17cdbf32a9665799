"""One family within a sum of scenarios: its scales, its shards, and the cuts that it remembers."""

from typing import NamedTuple

import numpy as np

from ..accelerators.equilibration import equilibrate
from ..conic.cones import StandardForm
from ..functions.composite import Composite
from ..functions.cone_constraint import ConeConstraint
from ..functions.prox import Prox
from ..functions.smooth import Smooth
from ..linalg.arrays import Array, largest
from ..linalg.equilibration import Equilibration
from ..linalg.linear import LinearMap
from .evidence import Ray
from .family import Family
from .scenario_cuts import ScenarioCuts, Selection
from .shard import Outcomes, Shard

DRIFT = 1e3  # the factor by which the sides may grow or shrink before the scales are fitted anew
BUNCHED = 0.1  # solver runs for each scenario, below which a round is as cheap as its minorant


class Solved(NamedTuple):
    """A family's round, in the user's units and without the weights."""

    values: Array
    cuts: Selection
    rays: list[Ray]
    y: Array | None


def fitted(family: Family, sides: Array) -> Equilibration:
    """The scales of a scenario whose numbers are all of their typical size."""
    table = family.table
    G, P = (each.of(each.entries.typical(table)) for each in (family.G, family.P))
    form = StandardForm(G, sides, family.sizes, family.cost.typical(table), P)
    return form_scales(form, family.lower, family.upper)


def form_scales(form: StandardForm, lower: Array, upper: Array) -> Equilibration:
    width = len(lower)
    f, prox = Smooth([], form.cost, 0.0), Prox(lower, upper, *np.zeros((3, width)))
    rows = ConeConstraint(form.matrix, form.offset, form.sizes, np.zeros(width), form.hessian)
    typical = Composite(f, prox, (rows,), LinearMap.zero(0, width), np.zeros(0), np.zeros(0, int))
    return equilibrate(typical, f.evaluate(np.zeros(width)), np.zeros(width))


class Part:
    """Equal scenarios are merged: the given one k is scenario ``places[k]`` of ``family``."""

    _scales: Equilibration

    def __init__(self, family: Family, weights: Array, solver: str | None) -> None:
        family, self.bound_rows = family.with_bounds()
        self.family, self.places = family.distinct()
        self.weights, self._solver = np.bincount(self.places, weights), solver
        self.minorant, self.bunched = ScenarioCuts(self.family), False
        self.shards: list[Shard] = []
        self._sides: Array | None = None  # in the scales, when those were fitted

    def inherit(self, old: "Part") -> None:
        self.minorant.inherit(old.minorant)
        self.shards = old.shards

    def prepare(self, x: Array, count: int) -> None:
        """Have that many shards, in scales that suit x."""
        sides = self.family.typical_sides(x)
        if self._sides is not None and len(self.shards) == count:
            new, old = sides / self._scales.cone_rows, self._sides
            if largest(old) / DRIFT <= largest(new) <= DRIFT * max(largest(old), 1):
                return
        self._scales = fitted(self.family, sides)
        self._sides, scaled = sides / self._scales.cone_rows, self.family.equilibrated(self._scales)
        earlier = self.shards
        self.shards = [
            Shard(scaled.take(slice(k, None, count)), self._solver) for k in range(count)
        ]
        for shard, before in zip(self.shards, earlier, strict=False):
            shard.inherit(before)

    def gathered(self, x: Array, outcomes: list[Outcomes], *, learn: bool) -> Solved:
        family, scales, count = self.family, self._scales, len(outcomes)
        values, vertices, known = np.empty(len(family)), np.empty(len(family), int), 0
        y = None if outcomes[0].y is None else np.empty((len(family), len(family.lower)))
        rays = []
        for k, found in enumerate(outcomes):
            values[k::count] = scales.objective * found.values
            vertices[k::count] = np.where(found.vertices < 0, -1, known + found.vertices)
            known += len(found.z)
            if y is not None and found.y is not None:
                y[k::count] = found.y * scales.columns
            rays += [
                Ray(k + count * r.scenario, r.z / scales.cone_rows, r.intercept) for r in found.rays
            ]
        z = np.vstack([found.z for found in outcomes]) * (scales.objective / scales.cone_rows)
        intercepts = scales.objective * np.concatenate([found.intercepts for found in outcomes])
        cuts = Selection.at(family, x, vertices, z, intercepts)
        if not rays:
            self.bunched = sum(found.runs for found in outcomes) < BUNCHED * len(family)
        if known and (learn or not self.bunched):
            self.minorant.learn(cuts)
        if self.minorant and (vertices < 0).any():
            cuts = self.minorant.highest(x)
        return Solved(values, cuts, self._deepest(x, rays), y)

    def _deepest(self, x: Array, rays: list[Ray]) -> list[Ray]:
        """A ray serves every scenario with the same G."""
        family, signs = self.family, self.family.sizes.inequalities
        if not (rays and family.G.entries.fixed):
            return rays
        sides = family.sides(x)
        found = [ray._replace(scenario=int((sides @ ray.z).argmin())) for ray in rays]
        return list(
            {
                (r.scenario, r.z[: signs.stop].astype(np.float32).tobytes()): r for r in found
            }.values()
        )

    def feasibility_cut(self, x: Array, ray: Ray) -> tuple[Array, float]:
        own = np.array([ray.scenario])
        slope = -self.family.T.transposed.apply(self.family.table[own], ray.z[None])[0]
        return slope, ray.intercept - float(self.family.sides(x, own)[0] @ ray.z)

    def multipliers(self, z: Array, y: Array | None) -> Array:
        """Of all rows of the given scenarios. Without y they are a certificate, with no cost."""
        family, table = self.family, self.family.table
        reduced = -family.G.transposed.apply(table, z)
        if y is not None:
            reduced = reduced + family.cost.at(table) + family.P.apply(table, y)
        return self.bound_rows.multipliers(z, reduced)[self.places]
