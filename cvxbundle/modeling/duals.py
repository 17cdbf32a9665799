"""Carry multipliers between the composite problem and the user's constraints."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..functions.composite import Multipliers
from ..functions.groups import Balls, SecondOrderCones
from ..functions.spectral import Spectral
from ..linalg.arrays import Array, concatenate
from .decompose import Decomposition
from .layout import flat
from .loops import separated
from .matrix_atoms import spectral_dual
from .parts import Owner, Spectra
from .placement import Entries


def read_multipliers(decomposition: Decomposition) -> Array:
    """The duals that the equalities hold, zero where unset, as a multiplier for A."""
    v, start = np.zeros(len(decomposition.composite.b)), 0
    for constraint in decomposition.written_equalities:
        if constraint.dual_value is not None:
            v[start : start + constraint.size] = flat(constraint.dual_value)
        start += constraint.size
    v, operations = np.where(np.isfinite(v), v, 0.0), decomposition.row_operations
    return operations.done(v) if operations else v


def constraint_duals(
    decomposition: Decomposition, multipliers: Multipliers, x: Array | None
) -> dict[int, Any]:
    """Each constraint's dual by id, with the sign and shape of a native solve."""
    constraints = {constraint.id: constraint for constraint in decomposition.constraints}
    shapes = {key: constraint.shape for key, constraint in constraints.items()}
    flat_duals: dict[int, Array] = {}
    duals = decomposition.conic.duals(multipliers.cones) if decomposition.conic else {}
    y, start = decomposition.row_multipliers(multipliers.equalities), 0
    for constraint in decomposition.equalities:
        flat_duals[constraint.id] = y[start : start + constraint.size].copy()
        start += constraint.size
    for owner, values in (
        *_bound_multipliers(decomposition, multipliers),
        *_ball_multipliers(decomposition, multipliers),
    ):
        size = constraints[owner.constraint_id].size
        shapes[owner.constraint_id] = shapes[owner.constraint_id] or (1,) * owner.as_vector
        totals = np.bincount(owner.entries, owner.factors * values, size)
        if not owner.cone:
            flat_duals[owner.constraint_id] = totals.astype(float)
        elif x is not None:
            duals[owner.constraint_id] = owner.cone(x, totals)
    normals = multipliers.lower - multipliers.upper
    for entries, part in decomposition.placement.groups:
        if part.owner and part.kind is SecondOrderCones and not len(part.owner.entries):
            duals[part.owner.constraint_id] = normals[entries.columns]
    parts = [part for _, part in decomposition.placement.groups if isinstance(part, Spectra)]
    for part, group in zip(parts, decomposition.composite.prox.implicit, strict=True):
        if part.owner and isinstance(group, Spectral):
            dual = spectral_dual(group, part.owner, -normals[group.columns])
            duals[part.owner.constraint_id] = dual if part.owner.matrix else float(dual[0])
    for found in decomposition.substitutions:
        own = found.duals(np.zeros(len(normals)) if x is None else x)
        # Such constraints have no part in a certificate.
        duals |= {key: 0 * dual for key, dual in own.items()} if x is None else own
    for key, values in flat_duals.items():
        shape = shapes[key]
        duals[key] = values.reshape(shape, order="F") if shape else float(values[0])
    duals = {key: value for key, value in duals.items() if key in constraints}
    for key in duals.keys() & decomposition.members.keys():
        duals.update(separated(decomposition.members[key], duals.pop(key)))
    return duals


def _bound_multipliers(
    decomposition: Decomposition, multipliers: Multipliers
) -> Iterator[tuple[Owner, Array]]:
    """The tightest constraints on an entry share its multiplier equally."""
    owned = [(entries, owner) for entries, owner in decomposition.placement.bounds if owner]
    rows, prox = Entries.join([entries for entries, _ in owned]), decomposition.composite.prox
    size = len(prox.lower)
    slots = rows.columns + size * (rows.coefficients > 0)
    limits = concatenate([prox.lower, prox.upper])[slots]
    tightest = np.isclose(rows.roots, limits, rtol=1e-12, atol=0)
    sharers = np.maximum(np.bincount(slots, tightest, 2 * size), 1)
    shares = concatenate([multipliers.lower, multipliers.upper]) / sharers
    values, start = tightest * shares[slots] / np.abs(rows.coefficients), 0
    for entries, owner in owned:
        yield owner, values[start : start + len(entries.columns)]
        start += len(entries.columns)


def _ball_multipliers(
    decomposition: Decomposition, multipliers: Multipliers
) -> Iterator[tuple[Owner, Array]]:
    """And those of cones that stand for inequalities, which their heads have."""
    for entries, part in decomposition.placement.groups:
        if part.owner and part.kind is SecondOrderCones and len(part.owner.entries):
            heads = entries.columns[:: len(entries.columns) // len(part.sizes)]
            yield part.owner, multipliers.lower[heads] - multipliers.upper[heads]
        elif part.owner and issubclass(part.kind, Balls) and not isinstance(part, Spectra):
            pushes = (multipliers.upper - multipliers.lower)[entries.columns] / entries.coefficients
            yield (
                part.owner,
                np.linalg.norm(pushes.reshape(len(part.sizes), -1), part.kind.dual_order, axis=1),
            )
