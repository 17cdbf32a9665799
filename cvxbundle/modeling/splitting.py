"""Split a problem into scenarios or blocks, as the user's ``split`` says, and describe that."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..decomposition.detection import NoSplit
from ..decomposition.prices import Prices
from ..decomposition.ties import priced
from ..decomposition.two_stage import TwoStage, split
from ..linalg.arrays import Array, concatenate
from ..result import Split, SplitRow
from ..strategy.interior_methods import blocks_to_factor
from .decompose import Decomposition
from .layout import Layout

SHOWN_NAMES = 3
Wish = bool | tuple[int, ...] | None  # a tuple has the ids of Variables, or of constraints


def with_split(
    current: Decomposition, layout: Layout, wish: Wish, old: TwoStage | Prices | None
) -> Decomposition:
    """As it is if that would not pay; but a wish that cannot be met is a ``ValueError``."""
    reasons = []
    for kind, attempt, remedy in _ways(
        current, layout, wish, old if isinstance(old, Prices) else None
    ):
        try:
            stages = attempt()
        except NoSplit as reason:
            reasons.append((f"into {kind}: {reason}", remedy))
            continue
        if isinstance(stages, TwoStage):
            return current.with_stages(stages, _stage_rows(stages, layout))
        stages.describe = partial(_names, layout, with_entries=True)
        return current.with_stages(stages, _block_rows(stages))
    if wish:
        causes, remedies = zip(*reasons, strict=True)
        raise ValueError(
            f"The problem cannot be split {'; nor '.join(causes)}. Drop split, or list all the "
            f"{', or all the '.join(remedies)}."
        )
    return current


def _ways(
    current: Decomposition, layout: Layout, wish: Wish, old: Prices | None
) -> Iterator[tuple[str, Callable[[], TwoStage | Prices], str]]:
    first = named = None
    if isinstance(wish, tuple):
        variables = [variable for variable in layout.variables if variable.id in wish]
        if len(variables) == len(set(wish)):
            first = concatenate([layout.free_entries(variable)[0] for variable in variables], int)
        elif set(wish) <= {constraint.id for constraint in current.constraints}:
            named = _places(current, set(wish))
        else:
            raise ValueError(
                "split lists a Variable or a constraint that is not in the problem. Drop it."
            )
    if named is None:
        attempt = partial(split, current.composite, forced=bool(wish), first=first)
        yield "scenarios", attempt, "Variables that the scenarios share"
    if first is None:
        other = partial(priced, current.composite, forced=bool(wish), named=named, old=old)
        yield "blocks", other, "constraints that tie the blocks"


def _places(current: Decomposition, ids: set[int]) -> tuple[Array, Array]:
    """The entries of x and the rows of A that stand for those constraints."""
    owned = [*current.placement.bounds, *((e, part.owner) for e, part in current.placement.groups)]
    columns = [e.columns for e, owner in owned if owner and owner.constraint_id in ids]
    chosen = [constraint.id in ids for constraint in current.equalities]
    rows = np.repeat(chosen, np.array([each.size for each in current.equalities], int))
    return concatenate(columns, int), np.flatnonzero(rows)


def _names(layout: Layout, entries: Array, *, with_entries: bool = False) -> str:
    """The Variables that have some of those entries of x."""
    names, mask = [], np.zeros(layout.size, bool)
    mask[entries[entries < layout.size]] = True
    for variable in layout.variables:
        columns, positions = layout.free_entries(variable)
        if len(own := positions[mask[columns]]):
            partly = with_entries and len(own) < len(columns)
            indices = np.unravel_index(own, variable.shape, order="F") if partly else ()
            ranges = [f"{k.min()}" + f":{k.max() + 1}" * bool(np.ptp(k)) for k in indices]
            names.append(variable.name() + f"[{', '.join(ranges)}]" * partly)
    return ", ".join(names[:SHOWN_NAMES] + ["..."] * (len(names) > SHOWN_NAMES))


def _stage_rows(stages: TwoStage, layout: Layout) -> list[SplitRow]:
    shown = f"{_names(layout, stages.first_stage)}: {stages.pieces.width} variables"
    rows = [SplitRow("stages", shown, "first stage", 1)]
    for part in stages.parts:
        height, width = part.family.G.shape
        path = f"{len(part.family)} distinct, by {'HiGHS' if part.family.linear else 'Clarabel'}"
        scenario = f"scenario of {width} variables and {height} rows"
        rows.append(SplitRow("stages", scenario, path, len(part.places)))
    return rows


def shown(current: Decomposition) -> Split:
    """With the blocks that the interior-point method would factor, if it is not split."""
    composite, split = current.composite, current.split
    if current.stages or not (blocks := blocks_to_factor(composite)):
        return split
    rows = (
        SplitRow("blocks", f"{blocks.border_size} tying rows or variables", "Schur complement", 1),
        SplitRow("blocks", "block", "factored by the interior-point method", blocks.block_count),
    )
    return replace(split, rows=(*split.rows, *rows))


def _block_rows(prices: Prices) -> list[SplitRow]:
    rows = [SplitRow("blocks", f"{len(prices.ties)} tying rows", "priced", 1)]
    if prices.other_variables:
        rows.append(SplitRow("blocks", f"{prices.other_variables} other variables", "exact", 1))
    for blocks, closed in zip(prices.families, prices.oracle.closed_forms, strict=True):
        height, width = blocks.family.G.shape
        path = "in closed form" if closed else "by HiGHS" if blocks.family.linear else "by Clarabel"
        block = f"block of {width} variables and {height} rows"
        rows.append(SplitRow("blocks", block, path, len(blocks)))
    return rows
