"""What the last reading of a problem built, for as long as the next would build the same."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from ..linalg.affine import Affine
from ..linalg.arrays import concatenate
from ..linalg.linear import LinearMap

Built = TypeVar("Built")


class Cache:
    """A map that is kept also keeps its transpose, its squares and its factors."""

    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[Sequence[Any], Any]] = {}
        self._now: dict[Hashable, tuple[Sequence[Any], Any]] = {}

    def start_reading(self) -> None:
        self._last, self._now = self._now, {}

    def built(self, name: Hashable, inputs: Sequence[Any], build: Callable[[], Built]) -> Built:
        """``build()``, unless the inputs are the very objects that they were."""
        old, result = self._last.get(name, (None, None))
        if old is None or list(map(id, old)) != list(map(id, inputs)):
            result = build()
        self._now[name] = list(inputs), result
        return result  # type: ignore[return-value]

    def stack(self, name: Hashable, parts: Sequence[Affine], width: int) -> Affine:
        maps, key = [part.linear for part in parts], (name, width)

        def build() -> LinearMap:
            new, old = LinearMap.stack(maps, width), self._last.get(key, (None, None))[1]
            return old if old and old.same_as(new) else new

        return Affine(self.built(key, maps, build), concatenate([part.offset for part in parts]))
