"""The extensive form of a few scenarios, whose solution is where the bundle method starts."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..conic.cones import ConeSizes
from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..linalg.arrays import Array, identity, scaled
from .family import Family
from .part import Part

SAMPLE_WORK, MOST_SAMPLED = 25_000, 300  # entries and scenarios: about a tenth of a second's work


def write_sample(parts: Sequence[Part], program: ConeProgram, x: Vector, weight: float) -> None:
    """Scenarios are drawn at even steps of their weight, so the sample is stratified."""
    share = SAMPLE_WORK / sum(len(part.places) * part.family.work for part in parts)
    for part in parts:
        weights, count = part.weights, int(np.clip(share * len(part.places), 1, MOST_SAMPLED))
        if len(weights) > count:
            steps = (np.arange(count) + 0.5) * weights.sum() / count
            drawn = np.minimum(np.searchsorted(np.cumsum(weights), steps), len(weights) - 1)
            weights = np.bincount(drawn, minlength=len(weights)) * weights.sum() / count
        if len(chosen := np.flatnonzero(weights)):
            shares = weights[chosen] * weight / program.scales.objective
            _write(part.family.take(chosen), shares, program, x)


def _write(family: Family, weights: Array, program: ConeProgram, x: Vector) -> None:
    table, count, width = family.table, len(family), len(family.lower)
    y = program.new(count * width)
    rows = Vector.of_matrix(family.G.stacked(table), y.entries, family.offset.at(table).ravel())
    rows = rows.plus(x.premultiplied(family.T.stacked(table, diagonal=False)))
    kinds = np.tile(np.repeat(np.arange(len(family.sizes)), family.sizes.family_rows()), count)
    places = np.argsort(np.argsort(kinds, kind="stable"))
    sizes = ConeSizes(*(cones * count for cones in family.sizes))  # type: ignore[arg-type]
    program.require(rows.added_into(places, rows.size), sizes)
    bounds, limits = family.bounds_as_rows()
    bounds = sp.kron(identity(count), bounds, format="csr")
    program.nonnegative(Vector.of_matrix(bounds, y.entries, np.tile(limits, count)))
    program.charge(y.times((weights[:, None] * family.cost.at(table)).ravel()))
    if len(family.P.rows):
        program.charge_form(y, scaled(family.P.stacked(table), np.repeat(weights, width)))
