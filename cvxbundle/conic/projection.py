"""The projection on a product of cones, with its Jacobian.

By Moreau's theorem ``w = s - z``, with s in the cone, z in its dual, and ``s @ z == 0``. On a
curved part of the boundary s and z each lie on a ray. The Jacobian is then 1 along the ray of s,
0 along that of z, and one number between those in all other directions.
"""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.arrays import Array, Sparse, concatenate, csr
from .cones import ConeSizes, unpacking

FAR_RAY, BISECTIONS = 200.0, 62  # the range of a ray's parameter, which is an exponent


class Moreau(NamedTuple):
    """The Jacobian of s is ``diag(diagonal) + vectors.T @ diag(weights) @ vectors``."""

    s: Array
    z: Array
    diagonal: Array
    vectors: Sparse
    weights: Array


def _entrywise(w: Array, kept: Array) -> Moreau:
    return Moreau(w * kept, -w * ~kept, 1.0 * kept, sp.csr_array((0, len(w))), np.zeros(0))


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _on_rays(w: Array, rays: Array, turns: Array, kept: Array, curved: Array) -> Moreau:
    """A row of w for each cone. Where it is not ``curved``, s is its ``kept`` entries.

    ``rays`` are those of s and z, and ``turns`` the rates at which they turn along the boundary.
    """
    norms = np.linalg.norm(rays, axis=2, keepdims=True)
    (primal, dual), curved = rays / norms, curved[:, None]
    a, b = np.maximum(_dots(w, primal), 0), np.maximum(-_dots(w, dual), 0)
    moves = np.abs(turns / norms) * [a, b]
    between = np.nan_to_num(moves[0] / moves.sum(axis=0))
    s, z = np.where(curved, a * primal, w * kept), np.where(curved, b * dual, -w * ~kept)
    chosen, width = np.flatnonzero(curved), w.shape[1]
    columns = np.tile((width * chosen[:, None] + np.arange(width)).ravel(), 2)
    entries, starts = np.append(primal[chosen], dual[chosen]), np.arange(0, len(columns) + 1, width)
    vectors = csr(entries, columns, starts, (2 * len(chosen), w.size))
    weights = np.append(1 - between[chosen], -between[chosen])
    return Moreau(s.ravel(), z.ravel(), np.where(curved, between, kept).ravel(), vectors, weights)


def _second_order(w: Array) -> Moreau:
    heads, norms = w[:, :1], np.linalg.norm(w[:, 1:], axis=1, keepdims=True)
    ones, tails = np.ones(heads.shape), w[:, 1:] / np.where(norms > 0, norms, 1)
    rays = np.array([np.hstack([ones, tails]), np.hstack([ones, -tails])])
    kept = np.broadcast_to(heads >= norms, w.shape)
    return _on_rays(w, rays, np.ones(1), kept, (np.abs(heads) < norms).ravel())


def _root(rises: Callable[[Array], Array], low: Array, high: Array) -> Array:
    low, high = np.clip([low, high], -FAR_RAY, FAR_RAY)
    for _ in range(BISECTIONS):
        past = rises(middle := (low + high) / 2) > 0
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return (low + high) / 2


def _in_space(w: Array, rays: Array, rates: Array, kept: Array, curved: Array) -> Moreau:
    """For cones of three entries. ``rates`` are the derivatives of the rays."""
    rays, rates = rays.swapaxes(1, 2), rates.swapaxes(1, 2)
    across = np.cross(*(rays / np.linalg.norm(rays, axis=2, keepdims=True)))
    return _on_rays(w, rays, np.array([_dots(rate, across) for rate in rates]), kept, curved)


def _exponential(w: Array) -> Moreau:
    """The rays are ``(r, 1, exp(r))`` and ``(-1, r - 1, exp(-r))`` (Friberg, 2023)."""
    x, y, t = w.T

    def rises(r: Array) -> Array:
        return ((r - 1) * x + y) * np.exp(r) - (x - r * y) * np.exp(-r) - (r * r - r + 1) * t

    r = _root(rises, np.where(x > 0, 1 - y / x, -np.inf), np.where(y > 0, x / y, np.inf))
    one, up, down = np.ones(len(r)), np.exp(r), np.exp(-r)
    rays = np.array([[r, one, up], [-one, r - 1, down]])
    rates = np.array([[one, 0 * r, up], [0 * r, one, -down]])
    inside, polar = (y > 0) & (y * np.exp(x / y) <= t), (x > 0) & (x * np.exp(y / x - 1) <= -t)
    face = (x <= 0) & (y <= 0)
    kept = np.column_stack([inside | face, inside, inside | (face & (t > 0))])
    return _in_space(w, rays, rates, kept, ~(inside | polar | face))


def _power(w: Array, alpha: Array) -> Moreau:
    """With ``exp(r)`` as the ratio of the two bases on the ray of s."""
    bases, height, sign = w.T[:2], np.abs(w[:, 2]), np.sign(w[:, 2])
    shares, exponents = np.array([alpha, 1 - alpha]), np.array([1 - alpha, -alpha])

    def rises(r: Array) -> Array:
        ray = np.exp(exponents * r)  # each base gives the length of s along it, and they must agree
        lengths = np.clip((bases * ray + height * shares) / (ray * ray + shares), 0, height)
        return lengths[1] - lengths[0]

    ray = np.exp(exponents * _root(rises, np.full(len(w), -np.inf), np.full(len(w), np.inf)))
    rays = np.array([[*ray, sign], [*(shares / ray), -sign]])
    rates = rays * np.array([[*exponents, 0 * sign], [*-exponents, 0 * sign]])
    inside = (bases**shares).prod(axis=0) >= height
    polar = ((-bases / shares) ** shares).prod(axis=0) >= height
    flat = inside | polar | (height == 0)
    return _in_space(w, rays, rates, np.column_stack([*(bases > 0), inside]), ~flat)


def _semidefinite(w: Array, order: int) -> Moreau:
    """A row of w for each cone. Each two eigenvectors give an eigenvector of the Jacobian."""
    triangle, (count, length) = unpacking(order), w.shape
    values, axes = np.linalg.eigh((triangle @ w.T).T.reshape(count, order, order))
    columns, rows = np.tril_indices(order)
    first, second, gains = axes[:, rows], axes[:, columns], np.where(rows == columns, 0.5**0.5, 1)
    vectors = first[..., rows] * second[..., columns] + first[..., columns] * second[..., rows]
    vectors = (vectors * gains * gains[:, None]).swapaxes(1, 2)
    pairs = values[:, [rows, columns]]
    weights = np.nan_to_num(np.maximum(pairs, 0).sum(axis=1) / np.abs(pairs).sum(axis=1))
    parts = (axes * np.maximum(e, 0)[:, None] @ axes.swapaxes(1, 2) for e in (values, -values))
    s, z = ((part.reshape(count, -1) @ triangle).ravel() for part in parts)
    blocks = sp.bsr_array((np.ascontiguousarray(vectors), np.arange(count), np.arange(count + 1)))
    return Moreau(s, z, np.zeros(count * length), sp.csr_array(blocks), weights.ravel())


def _families(sizes: ConeSizes, w: Array) -> Iterator[Moreau]:
    start = sizes.inequalities.stop

    def take(count: int, width: int) -> Array:
        nonlocal start
        start += count * width
        return w[start - count * width : start].reshape(count, width)

    yield _entrywise(w[:start], (w[:start] > 0) & (np.arange(start) >= sizes.zero))
    for length, run in groupby(sizes.second_order):
        yield _second_order(take(len(list(run)), length))
    for order, run in groupby(sizes.semidefinite):
        yield _semidefinite(take(len(list(run)), order * (order + 1) // 2), order)
    if sizes.exponential:
        yield _exponential(take(sizes.exponential, 3))
    if sizes.power:
        yield _power(take(len(sizes.power), 3), np.array(sizes.power))


def moreau(sizes: ConeSizes, w: Array) -> Moreau:
    """For any cones but the general power cone."""
    with np.errstate(all="ignore"):
        s, z, diagonal, vectors, weights = zip(*_families(sizes, w), strict=True)
    joined = sp.block_diag(vectors, format="csr")
    return Moreau(*map(concatenate, (s, z, diagonal)), joined, concatenate(weights))  # type: ignore[call-arg]
