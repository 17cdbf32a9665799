"""Standard nonsmooth convex test problems, as a function, a start and the least value.

They are described in the collection of Luksan and Vlcek (2000).
"""

import numpy as np
from scipy.linalg import hilbert


def _largest_piece(pieces):
    """``pieces(x)`` gives the values and the gradients of smooth functions."""

    def function(x):
        values, gradients = pieces(x)
        worst = int(np.argmax(values))
        return values[worst], np.asarray(gradients[worst], float)

    return function


def maxquad():
    i, k = np.arange(1.0, 11), np.arange(1.0, 6)[:, None, None]
    upper = np.triu(np.exp(i[:, None] / i) * np.cos(i[:, None] * i), 1) * np.sin(k)
    A = upper + upper.transpose(0, 2, 1)
    A += np.eye(10) * (i / 10 * np.abs(np.sin(k)) + np.abs(A).sum(axis=1, keepdims=True))
    b = np.exp(i / k[:, 0]) * np.sin(i * k[:, 0])
    return _largest_piece(lambda x: (A @ x @ x - b @ x, 2 * A @ x - b)), np.ones(10), -0.8414083


def cb2():
    def pieces(x):
        e = 2 * np.exp(x[1] - x[0])
        values = [x[0] ** 2 + x[1] ** 4, np.sum((2 - x) ** 2), e]
        return values, [(2 * x[0], 4 * x[1] ** 3), 2 * (x - 2), (-e, e)]

    return _largest_piece(pieces), np.array([1.0, -0.1]), 1.9522245


def mifflin():
    def pieces(x):
        return [-x[0], -x[0] + 20 * (x @ x - 1)], [(-1, 0), 40 * x - (1, 0)]

    return _largest_piece(pieces), np.array([0.8, 0.6]), -1.0


def rosen_suzuki():
    squares = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]], float)
    slopes = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]], float)
    for table in (squares, slopes):
        table[1:] = table[0] + 10 * table[1:]
    levels = np.array([0, -80, -100, -50])
    return (
        _largest_piece(lambda x: (squares @ x**2 + slopes @ x + levels, 2 * squares * x + slopes)),
        np.zeros(4),
        -44.0,
    )


def _alternating():
    return np.arange(1.0, 21) * np.repeat([1, -1], 10)


def maxq():
    return _largest_piece(lambda x: (x**2, np.diag(2 * x))), _alternating(), 0.0


def maxl():
    return _largest_piece(lambda x: (np.abs(x), np.diag(np.sign(x)))), _alternating(), 0.0


def goffin():
    return (
        _largest_piece(lambda x: (50 * x - x.sum(), 50 * np.eye(50) - 1)),
        np.arange(50) - 24.5,
        0.0,
    )


def l1hilb():
    H = hilbert(50)
    return lambda x: (np.abs(H @ x).sum(), np.sign(H @ x) @ H), np.ones(50), 0.0


PROBLEMS = {
    f.__name__: f for f in (maxquad, cb2, mifflin, rosen_suzuki, maxq, maxl, goffin, l1hilb)
}
