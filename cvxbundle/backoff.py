"""How often a loop of solves tries a short cut that has failed."""

from dataclasses import dataclass


@dataclass
class Backoff:
    """After each miss it is left untried for twice as many solves."""

    _solves: int = 0  # since it first missed, if it has not succeeded since

    def worth_a_try(self) -> bool:
        """Count a solve."""
        self._solves += bool(self._solves)
        return self._solves.bit_count() <= 1

    def missed(self) -> None:
        self._solves = self._solves or 1

    def succeeded(self) -> None:
        self._solves = 0
