"""A weighted Gram matrix that follows its weights."""

from collections.abc import Callable

import numpy as np

from .arrays import Array

MOST_CANCELLATION = 100  # an updated matrix whose diagonal has shrunk this much is formed again

PROPORTIONAL = 1e-10  # weights this close to a multiple of the last ones reuse their matrix


class UpdatedGram:
    """``form(weights)``, which is linear in weights >= 0, from the last one if few have changed."""

    def __init__(self, form: Callable[[Array], Array]) -> None:
        self._form, self._weights = form, np.zeros(0)
        self._gram, self._peak = np.zeros((2, 0))

    def __call__(self, weights: Array, *, afresh: bool = False) -> Array:
        old, self._weights = self._weights if self._gram.size else 0 * weights, weights
        if not afresh and old.any():
            factor = float(weights.sum() / old.sum())
            if (np.abs(weights - factor * old) <= PROPORTIONAL * weights).all():
                self._weights = old
                return factor * self._gram
        change = weights - old
        if not afresh and 2 * np.count_nonzero(change) < np.count_nonzero(weights):
            self._gram += self._form(np.maximum(change, 0))
            self._peak = np.maximum(self._peak, self._gram.diagonal())
            self._gram -= self._form(np.maximum(-change, 0))
            if (MOST_CANCELLATION * self._gram.diagonal() >= self._peak).all():
                return self._gram
        self._gram = self._form(weights)
        self._peak = self._gram.diagonal().copy()
        return self._gram
