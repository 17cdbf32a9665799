"""Some places in a vector. Most are a few long runs, which slices reach faster than indices."""

import numpy as np

from .arrays import Array, as_slice

SHORTEST_RUN = 1000  # on average; a slice takes about as long as so many indices


class Places:
    def __init__(self, mask: Array) -> None:
        self.at = as_slice(np.flatnonzero(mask))
        self._runs: list[tuple[Array | slice, slice]] = [(self.at, slice(None))]
        if not isinstance(self.at, slice) and len(self.at) > SHORTEST_RUN:
            ends = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
            if len(ends) * SHORTEST_RUN < len(self.at):
                pairs = zip(ends.tolist(), np.searchsorted(self.at, ends).tolist(), strict=True)
                self._runs = [(slice(*run), slice(*own)) for run, own in pairs]
                self.at = self.at.astype(np.int32)  # now seldom used

    def take(self, vector: Array, out: Array) -> Array:
        for places, own in self._runs:
            out[own] = vector[places]
        return out

    def add(self, vector: Array, values: Array) -> None:
        for places, own in self._runs:
            vector[places] += values[own]

    def subtract(self, vector: Array, values: Array) -> None:
        for places, own in self._runs:
            vector[places] -= values[own]
