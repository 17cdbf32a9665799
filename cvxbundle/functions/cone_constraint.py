"""A block that is known only in conic form. Its multipliers come from the subproblem's solver."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..conic.cones import StandardForm
from ..conic.program import ConeProgram
from ..linalg.affine import Affine
from ..linalg.arrays import Array, scaled
from ..linalg.linear import LinearMap
from .blocks import Ability, Block, ConicSize


@dataclass(frozen=True, eq=False)
class ConeConstraint(StandardForm, Block):
    """The last ``auxiliary`` entries of x are epigraph variables that belong to it alone."""

    constant: float = 0.0
    auxiliary: int = 0

    @property
    def abilities(self) -> Ability:
        return Ability.CONIC | (Ability.QP if self.sizes.polyhedral else Ability.NONE)

    @cached_property
    def arguments(self) -> tuple[Affine]:
        return (Affine(LinearMap(self.matrix), self.offset),)

    def value(self, x: Array) -> float:
        return float((self.cost + 0.5 * (self.hessian @ x)) @ x) + self.constant

    def gradient(self, x: Array) -> Array:
        return self.cost + self.hessian @ x

    def reads(self, width: int) -> Array:
        return super().reads(width) | (np.bincount(self.hessian.indices, minlength=width) > 0)

    def shifted(self, origin: Array) -> Self:
        offset = self.offset + self.matrix @ origin
        return replace(self, offset=offset, cost=self.gradient(origin), constant=self.value(origin))

    def conic(self, program: ConeProgram) -> None:
        scales = program.scales
        program.add_constraint(program.argument(self.arguments[0])[0], self.sizes)
        program.charge(program.x(slice(None)).times(self.cost / scales.objective))
        if len(used := np.unique(self.hessian.indices)):
            form = scaled(self.hessian, scales.columns / scales.objective, scales.columns)
            program.charge_form(program.x(used, scales=scales.columns[used]), form[used][:, used])

    def conic_size(self) -> ConicSize:
        sizes, rows = self.sizes, list[float]()
        if sizes.semidefinite:
            # Clarabel splits a sparse cone into cliques, so rows that are always zero do not count.
            used = (np.diff(self.matrix.indptr) > 0) | (self.offset != 0)
            first = sizes.zero + sizes.nonnegative + len(sizes.second_order)
            rows = np.bincount(self.labels, used)[first:][: len(sizes.semidefinite)].tolist()
        slow = bool(sizes.semidefinite or sizes.general_power)  # CVXPY takes these one by one
        return ConicSize.of_semidefinite(rows)._replace(
            nonzeros=self.hessian.nnz, compilations=slow
        )
