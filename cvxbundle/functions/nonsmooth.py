"""Convex functions that are known only by a value and a subgradient, in one or more components."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..conic.program import ConeProgram
from ..conic.vector import Vector
from ..linalg.affine import Affine
from ..linalg.arrays import Array
from .blocks import Ability, Block
from .oracle import call_checked, call_named


class Reply(NamedTuple):
    """Each component's value and slope. Outside the domain a value is inf.

    A feasibility cut is a slope and a height: the domain lies where that plane, which passes
    through the height at this point, is at most zero. After an inexact solve the cuts pass
    through ``lower_values``. The ``payload`` stays with them, for whoever can read it.
    """

    values: Array
    slopes: Array
    feasibility_cuts: tuple[tuple[Array, float], ...] = ()
    lower_values: Array | None = None
    payload: Any = None

    @property
    def heights(self) -> Array:
        """Of the cuts. A component that has none is not finite there."""
        return self.values if self.lower_values is None else self.lower_values

    def total(self, shape: tuple[int, ...]) -> tuple[float, Array | None]:
        value = float(self.values.sum())
        return value, self.slopes.sum(axis=0).reshape(shape, order="F") if value < np.inf else None

    @staticmethod
    def of(pairs: Sequence[tuple[float, Array | None]], size: int) -> "Reply":
        slopes = [
            np.zeros(size) if slope is None else np.ravel(slope, order="F") for _, slope in pairs
        ]
        return Reply(np.array([value for value, _ in pairs]), np.array(slopes))


class Payload(NamedTuple):
    """A reply's, with the cut's component; or with -1 - k for its k-th feasibility cut."""

    content: Any
    number: int


class Components(ABC):
    """A sum of ``count`` functions, each of which gets its own cuts."""

    count: int
    has_scenarios = False  # then it checks its own cuts, and can write a sample

    @abstractmethod
    def reply(self, array: Array) -> Reply: ...

    def named_reply(self, array: Array, name: str) -> Reply:
        """With that name on any error."""
        return call_named(self.reply, name, array)

    def estimate(self, array: Array) -> Reply | None:
        """The same for a minorant, if there is one that costs far less."""
        return None

    def write_sample(self, program: ConeProgram, argument: Vector, weight: float) -> None:
        """If it ``has_scenarios``, charge that multiple of a sample's extensive form."""
        raise NotImplementedError

    def __call__(self, array: Array) -> tuple[float, Array | None]:
        return self.reply(array).total(array.shape)


@dataclass(frozen=True, eq=False)
class NonsmoothOracle(Block):
    """The constraints ``component(argument(x)) <= x[column]``, each with its own column."""

    function: Callable[[Array], Any]
    name: str
    shape: tuple[int, ...]
    argument: Affine
    columns: Array

    @property
    def abilities(self) -> Ability:
        return Ability.CUTS

    @property
    def arguments(self) -> tuple[Affine]:
        return (self.argument,)

    @property
    def has_scenarios(self) -> bool:
        return isinstance(self.function, Components) and self.function.has_scenarios

    def shifted(self, origin: Array) -> Self:
        if origin[self.columns].any():
            raise NotImplementedError("the value of an oracle has no other origin")
        return replace(self, argument=Affine(self.argument.linear, self.argument(origin)))

    def estimate(self, x: Array) -> Reply | None:
        if not isinstance(self.function, Components):
            return None
        return self.function.estimate(self.argument(x).reshape(self.shape, order="F"))

    def ask(self, x: Array) -> Reply:
        array = self.argument(x).reshape(self.shape, order="F")
        if isinstance(self.function, Components):
            return self.function.named_reply(array, self.name)
        return Reply.of([call_checked(self.function, self.name, array)], array.size)


@dataclass(frozen=True, eq=False)
class Sample(Block):
    """``weight`` times the conic approximation of an oracle's components."""

    function: Components
    argument: Affine
    weight: float

    @staticmethod
    def of(oracle: NonsmoothOracle, weight: float) -> "Sample | None":
        function = oracle.function
        if isinstance(function, Components) and function.has_scenarios:
            return Sample(function, oracle.argument, weight)
        return None

    @property
    def abilities(self) -> Ability:
        return Ability.CONIC

    @property
    def arguments(self) -> tuple[Affine]:
        return (self.argument,)

    def shifted(self, origin: Array) -> Self:
        return replace(self, argument=Affine(self.argument.linear, self.argument(origin)))

    def conic(self, program: ConeProgram) -> None:
        self.function.write_sample(program, program.argument(self.argument)[0], self.weight)
