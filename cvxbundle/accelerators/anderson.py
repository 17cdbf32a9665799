"""Anderson's acceleration of a fixed-point iteration ``z <- T(z)``, of type II."""

import numpy as np

from ..linalg.arrays import Array

MEMORY, LEAST_MEMORY, MOST_ENTRIES = 20, 5, 5 * 10**6  # differences kept, and their entries
PERIOD = 3  # plain steps in between cost less, and made no more iterations
RIDGE, RESIDUAL_RIDGE = 1e-10, 1e-8  # of the differences' squares, and of the residual's


class Anderson:
    """It mixes the last images of T, with the weights that make the mix of residuals least."""

    def __init__(self, size: int) -> None:
        memory = int(np.clip(MOST_ENTRIES // size, LEAST_MEMORY, MEMORY))
        self._residuals, self._images = np.empty((2, memory, size))  # their differences
        self._gram = np.empty((memory, memory))
        self.reset()

    def reset(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def extrapolated(self, image: Array, residual: Array) -> Array | None:
        """A point to go on from instead of that image, if one is due."""
        last, self._last = self._last, (image, residual)
        if last is None:
            return None
        place, self._count = self._count % len(self._gram), self._count + 1
        np.subtract(image, last[0], out=self._images[place])
        np.subtract(residual, last[1], out=self._residuals[place])
        if self._count % PERIOD:
            return None
        kept = min(self._count, len(self._gram))
        new = np.arange(self._count - PERIOD, self._count) % len(self._gram)
        products = self._residuals[:kept] @ np.vstack([self._residuals[new], residual]).T
        self._gram[:kept, new], self._gram[new, :kept] = products[:, :-1], products[:, :-1].T
        gram = self._gram[:kept, :kept]
        ridge = RIDGE * gram.trace() + RESIDUAL_RIDGE * (residual @ residual) + 1e-300
        weights = np.linalg.solve(gram + ridge * np.eye(kept), products[:, -1])
        return image - weights @ self._images[:kept]
