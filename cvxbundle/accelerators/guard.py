"""An accelerator only proposes, so its failure must not end a solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cvxpy.error import SolverError

from ..functions.smooth import Point
from ..linalg.arrays import Array
from ..process import reraise_interruption
from ..subproblems.backend import TimeUp
from .base import Accelerator, Offer, View


class Guarded:
    """Passes calls on to an accelerator until one of them fails, and then turns it off."""

    def __init__(self, kind: type[Accelerator], view: View, note: Callable[[str], None]) -> None:
        self._name, self._note = kind.__name__, note
        self.inner = self._idle = Accelerator(view)
        with self._watch():
            self.inner = kind(view)

    @contextmanager
    def _watch(self) -> Iterator[None]:
        try:
            yield
        except (SolverError, TimeUp):  # a user's function failed, or time is up
            raise
        except Exception as error:
            reraise_interruption(error)
            self.inner = self._idle
            self._note(f"{self._name} was turned off after {type(error).__name__}: {error}")

    def before_step(self) -> Iterator[Offer]:
        with self._watch():
            yield from self.inner.before_step()

    def after_step(self, point: Point) -> Offer | None:
        with self._watch():
            return self.inner.after_step(point)
        return None

    def on_passing(self, point: Point, y: Array) -> Offer | None:
        with self._watch():
            return self.inner.on_passing(point, y)
        return None

    def points(self) -> Iterator[tuple[Point, Array]]:
        with self._watch():
            yield from self.inner.points()
