"""Many small matrix terms of one kind as one group, whose prox is one batch of decompositions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from ..linalg.arrays import Array, DiagonalPlusLowRank, largest
from .blocks import ConicSize
from .groups import Groups
from .spectra import Rule
from .spectral import RESULT_ROUNDING, Spectral

LARGEST_ORDER, FEWEST_MATRICES = 32, 4  # within which Python takes longer than LAPACK


@dataclass(frozen=True, eq=False)
class SmallMatrices(Groups):
    """Its ``members`` write their own conic forms. The last prox is remembered."""

    members: Sequence[Spectral]
    _last: list[Array] = field(default_factory=list, init=False)  # result, values, subgradient
    abilities = Spectral.abilities

    @property
    def rule(self) -> Rule:
        return self.members[0].rule

    @property
    def is_constraint(self) -> bool:  # type: ignore[override]
        return self.members[0].is_constraint

    @cached_property
    def multiplicity(self) -> Array:
        return np.tile(self.members[0].multiplicity, len(self.members))

    @cached_property
    def _gains(self) -> Array:
        return np.array([[member.gain] for member in self.members])

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Of each entry of a matrix in its part of z; and the other way round, by rows."""
        places = self.members[0].matrix(np.arange(self.lengths[0]))
        return places, np.unique(places, return_index=True)[1]

    def matrices(self, z: Array) -> Array:
        """The first axis counts them."""
        return z.reshape(len(self.lengths), -1)[:, self._places[0]]

    def _decompose(self, z: Array) -> tuple[Array, Array, Array]:
        if not np.isfinite(z).all():
            raise LinAlgError("a matrix overflowed")
        matrices = self._gains[:, None] * self.matrices(z)
        if not self.rule.symmetric:
            return np.linalg.svd(matrices, full_matrices=False)
        values, vectors = np.linalg.eigh(matrices)
        return vectors, values, vectors.swapaxes(1, 2)

    def prox(self, z: Array, steps: Array) -> Array:
        left, values, right = self._decompose(z)
        amounts = self.sizes if self.is_constraint else self.sizes * steps * self._gains[:, 0] ** 2
        images = self.rule.images(values, amounts[:, None])
        matrices = (left * (images / self._gains)[:, None]) @ right
        result = matrices.reshape(len(steps), -1)[:, self._places[1]].ravel()
        self._last[:] = result, images, (z - result) * self.multiplicity / self.spread(steps)
        return result

    def forget(self) -> None:
        self._last.clear()

    def _is_last(self, z: Array) -> bool:
        rounding = RESULT_ROUNDING * (largest(self.centre) + largest(z))
        return bool(self._last) and largest(self._last[0] - z) <= rounding

    def known_subgradient(self, z: Array) -> Array | None:
        return self._last[2] if self._is_last(z) else None

    def value(self, z: Array) -> float:
        if self.is_constraint:
            return 0.0
        values = self._last[1] if self._is_last(z) else self._decompose(z)[1]
        return float(self.sizes @ self.rule.value(values))

    def project(self, z: Array) -> Array:
        inside = not self.is_constraint or self._is_last(z)
        return z if inside else self.prox(z, np.ones(len(self.lengths)))

    def jacobian(self, z: Array, steps: Array) -> DiagonalPlusLowRank:
        own = zip(self.members, np.split(z, len(steps)), steps[:, None], strict=True)
        parts = [member.jacobian(entries, step) for member, entries, step in own]
        blocks = tuple(block for part in parts for block in part.blocks)
        return DiagonalPlusLowRank(np.concatenate([part.diagonal for part in parts]), blocks=blocks)

    def conic_size(self) -> ConicSize:
        """They share one compilation."""
        each = self.members[0].conic_size()
        total = ConicSize(*(len(self.members) * amount for amount in each))
        return total._replace(compilations=each.compilations)


def batched(groups: Sequence[Groups]) -> Iterator[Groups]:
    alike = defaultdict(list)
    for group in groups:
        if isinstance(group, Spectral) and group.decomposition_size <= LARGEST_ORDER:
            alike[type(group), type(group.rule), group.shape].append(group)
        else:
            yield group
    for some in alike.values():
        if len(some) < FEWEST_MATRICES:
            yield from some
            continue
        columns, centre, lengths, sizes = map(
            np.concatenate,
            zip(*((g.columns, g.centre, g.lengths, g.sizes) for g in some), strict=True),
        )
        yield SmallMatrices(columns, centre, lengths, sizes, some)
