"""ADMM's diagonal metric, which is fitted so that x and its subgradient g move equally far in it.

Each kind of group has a penalty, and all bounds and kinks share one. Within that, an entry that
stays on a breakpoint is held harder, and one that stays off is let go.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..functions.prox import Prox
from ..functions.small_matrices import SmallMatrices
from ..functions.spectral import Spectral, triangle
from ..linalg.arrays import Array
from ..linalg.equilibration import Equilibration

UNREAD = 1e-6  # of the metric where h reads no entry: f and A alone decide there
# A fit goes that share of the way, in logarithms, to this multiple of |move of g| / |move of x|.
PACE, BALANCE = 0.75, 1.4
# Logarithms: the most change in one fit, of a whole block and of any part against its whole.
MOST_CHANGE, MOST_APART = np.log(100), np.log(3)
WIDEST_ENTRY, WIDEST_ROW = np.log(1e3), np.log(100)  # in all fits together
STILL = 1e-3  # of the mean square of the moves: less tells nothing of an entry
ROW_PACE, ROW_NOISE = 0.5, 0.2  # a row meets each other row; and a logarithm that is only chance


def _log_ratios(primal: Array, dual: Array, floor: Array | float = 0.0) -> Array:
    """Of the moves, given their squares."""
    floor = floor + 1e-150
    return np.log((dual + floor) / (primal + floor)) / 2


def _scalable(prox: Prox) -> list[Spectral | SmallMatrices]:
    return [group for group in prox.matrix_batches if group.rule.congruent]


@dataclass(frozen=True, eq=False)
class Penalties:
    """The metric is ``base * exp(shared + own + rows)``.

    ``blocks`` numbers those penalties, and is -1 where h reads no entry.

    A matrix takes one step size. But Z is semidefinite just if ``S Z S`` is, for a diagonal S, and
    their log-determinants differ by a constant. So there ``rows`` is ``r[i] + r[j]`` at (i, j).
    """

    blocks: Array
    base: Array
    shared: Array
    own: Array
    rows: Array

    @staticmethod
    def first(prox: Prox, scales: Equilibration) -> "Penalties":
        base = scales.objective / scales.columns**2
        blocks = -1 * ~prox.reads(len(base))
        for number, group in enumerate(prox.groups, 1):
            blocks[group.columns] = number
            base[group.columns] *= group.multiplicity
        base = prox.evened(base) * np.where(blocks < 0, UNREAD, 1)
        return Penalties(blocks, base, *np.zeros((3, len(base))))

    @cached_property
    def logarithms(self) -> Array:
        return self.shared + self.own + self.rows

    @cached_property
    def metric(self) -> Array:
        return self.base * np.exp(self.logarithms)

    @cached_property
    def root(self) -> Array:
        return np.sqrt(self.metric)

    @cached_property
    def _congruence(self) -> tuple[Array, Array]:
        """The factors of the entries, and the steps of the prox once they are applied."""
        return np.exp(self.rows / 2), np.exp(self.rows) / self.metric

    def prox(self, prox: Prox, z: Array) -> Array:
        factors, steps = self._congruence
        if not self.rows.any():
            return prox.prox(z, steps)
        centre, groups = np.zeros(len(z)), _scalable(prox)
        for group in groups:
            centre[group.columns] = group.centre
        scaled = prox.prox(centre + factors * (z - centre), steps)
        for group in groups:
            group.forget()
        return centre + (scaled - centre) / factors

    def refitted(self, prox: Prox, step: Array, turn: Array) -> "Penalties":
        """To a ``step`` in x, and the ``turn`` in g that went with it."""
        blocks = np.maximum(self.blocks, 0)
        primal, dual = (step * self.root * (self.blocks >= 0)) ** 2, (turn / self.root) ** 2
        sums = np.bincount(blocks, primal), np.bincount(blocks, dual)
        common = _log_ratios(primal.sum(), dual.sum())
        ratios = np.where(np.add(*sums) > 0, _log_ratios(*sums), common)
        ratios = np.clip(ratios, common - MOST_APART, common + MOST_APART)[blocks]
        shared = np.clip(PACE * (ratios + np.log(BALANCE)), -MOST_CHANGE, MOST_CHANGE)
        dual *= np.exp(-2 * np.clip(ratios, -100, 100))
        own, rows = self._own(prox, primal, dual), self._rows(prox, primal, dual)
        return replace(self, shared=self.shared + shared, own=own, rows=rows)

    def _own(self, prox: Prox, primal: Array, dual: Array) -> Array:
        primal, dual, alone = primal.copy(), dual.copy(), self.blocks >= 0
        for group in prox.batches:
            if group in prox.matrix_batches:
                alone[group.columns] = False
                continue
            for squares in (primal, dual):
                squares[group.columns] = group.spread(group.sums(squares[group.columns]))
        ratios = _log_ratios(primal, dual, STILL * (primal + dual).mean())
        own = self.own + np.clip(PACE * ratios, -MOST_APART, MOST_APART)
        return np.clip(own, -WIDEST_ENTRY, WIDEST_ENTRY) * alone

    def _rows(self, prox: Prox, primal: Array, dual: Array) -> Array:
        rows = self.rows.copy()
        for g in _scalable(prox):
            sums = [
                g.matrices(each[g.columns] / g.multiplicity).sum(axis=2) for each in (primal, dual)
            ]
            floors = STILL**2 * np.add(*sums).mean(axis=1, keepdims=True)
            ratios = _log_ratios(sums[0], sums[1], floors)
            change = np.clip(ROW_PACE * ratios, -MOST_APART, MOST_APART)
            change -= change.mean(axis=1, keepdims=True)
            change -= np.clip(change, -ROW_NOISE, ROW_NOISE)
            each = g.matrices(rows[g.columns]).diagonal(axis1=1, axis2=2) / 2 + change
            each, (i, j, _) = np.clip(each, -WIDEST_ROW, WIDEST_ROW), triangle(each.shape[1])
            rows[g.columns] = (each[:, i] + each[:, j]).ravel()
        return rows
