"""The solutions that some blocks have had, which are their columns in a Dantzig-Wolfe master.

Each is feasible at all prices, so a block's cheapest one gives a cut without a solver.
"""

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, concatenate

MOST_ENTRIES = 10**7  # past which the columns that no cut stands for are dropped
CHEAPER = 1e-12  # of its terms: a solution that gains no more is one that is known already


class Columns:
    """A ``choice`` gives each block one of its columns, or -1."""

    def __init__(self, count: int, width: int) -> None:
        self._count, self.choices = count, dict[int, Array]()
        self.y, self.curved, self._owners = np.zeros((0, width)), np.zeros(0), np.zeros(0, int)

    def cheapest(self, costs: Array) -> tuple[Array, Array]:
        """The choice at these costs, and each block's value with it."""
        arrays = self.y[:, None], self._owners, np.arange(len(self.y) + 1)
        linear = sp.bsr_array(arrays, (len(self.y), costs.size)) @ costs.ravel()
        values, least = self.curved + linear, np.full(self._count, np.inf)
        np.minimum.at(least, self._owners, values)
        best, choice = np.flatnonzero(values == least[self._owners]), np.full(self._count, -1)
        choice[self._owners[best]] = best
        return choice, least

    def add(self, costs: Array, y: Array, curved: Array, solved: Array) -> Array:
        """Keep the ``solved`` blocks' solutions that are new. Return the choice at these costs."""
        (choice, least), terms = self.cheapest(costs), costs * y
        gains = least - terms.sum(axis=1) - curved
        new = np.flatnonzero(solved & (gains > CHEAPER * np.abs(terms).sum(axis=1)))
        choice[new] = len(self.y) + np.arange(len(new))
        self.y, self.curved = np.vstack([self.y, y[new]]), np.append(self.curved, curved[new])
        self._owners = np.append(self._owners, new)
        return choice

    def keep(self, tickets: set[int]) -> None:
        """Forget the other choices."""
        self.choices = {key: choice for key, choice in self.choices.items() if key in tickets}
        if self.y.size > MOST_ENTRIES and self.choices:
            used = np.zeros(len(self.y) + 1, bool)
            used[concatenate([*self.choices.values()], int)] = True
            used, places = used[:-1], np.append(np.cumsum(used[:-1]) - 1, -1)
            self.y, self.curved, self._owners = self.y[used], self.curved[used], self._owners[used]
            self.choices = {key: places[choice] for key, choice in self.choices.items()}
