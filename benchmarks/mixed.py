"""Models that mix kinds, or hold cones that a user has written out."""

import cvxpy as cp
import numpy as np

from .kinds import market, measurements, minimize, signal
from .specialists import documents


def entropic_risk(rng):
    R, w, each = market(rng, 4000, 80), cp.Variable(80, nonneg=True), cp.Variable(4000)
    level, heat = cp.Variable(), cp.Variable(nonneg=True)
    cones = cp.ExpCone(-R @ w - level, heat * np.ones(4000), each)
    return minimize(level - heat * np.log(0.05 * 4000), cones, cp.sum(each) <= heat, cp.sum(w) == 1)


def fourth_power_fit(rng):
    X, w = measurements(rng, 2500, 100), cp.Variable(100)
    return minimize(cp.pnorm(X @ w - signal(rng, X), 4) + 0.1 * cp.tv(w))


def ellipsoids(rng):
    x, roots = cp.Variable(200), rng.standard_normal((20, 200, 200)) / 14
    limits = [cp.quad_form(x - 0.05 * M[0], cp.psd_wrap(M.T @ M)) <= 1 for M in roots]
    return minimize(rng.standard_normal(200) @ x, *limits)


def fastest_averaging(rng):
    first, second = np.nonzero(np.triu(rng.random((50, 50)) < 0.2, 1))
    B, w = np.eye(50)[:, first] - np.eye(50)[:, second], cp.Variable(len(first))
    return minimize(cp.sigma_max(np.eye(50) - 1 / 50 - B @ cp.diag(w) @ B.T))


def word_counts(rng):
    (X, y), w = documents(rng, 6000, 5000), cp.Variable(5000)
    return minimize(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w))


def image_denoising(rng):
    clean, image = np.kron(rng.random((8, 8)), np.ones((16, 16))), cp.Variable((128, 128))
    noisy = clean + 0.1 * rng.standard_normal(clean.shape)
    return minimize(cp.sum_squares(image - noisy) + 0.2 * cp.tv(image))


def tail_limit(rng):
    R, w = market(rng, 8000, 120), cp.Variable(120, nonneg=True)
    limit = 0.8 * np.sort(-R.mean(1))[-400:].mean()
    return minimize(-R.mean(0) @ w, cp.sum(w) == 1, cp.cvar(-R @ w, 0.95) <= limit)


def low_rank_median_fit(rng):
    X, W = measurements(rng, 3000, 100), cp.Variable((10, 10))
    return minimize(cp.norm1(X @ cp.vec(W, order="F") - signal(rng, X)) + 50 * cp.normNuc(W))


def dose_limits(rng):
    voxels, x = rng.random((6000, 2)), cp.Variable(200, nonneg=True)
    dose = np.exp(-100 * ((voxels[:, None] - rng.random((200, 2))) ** 2).sum(axis=2))
    target = np.hypot(*(voxels - 0.5).T) < 0.2
    harm = cp.mean(cp.pos(60 - dose[target] @ x)) + 0.3 * cp.mean(cp.pos(dose[~target] @ x - 20))
    return minimize(harm, dose[target] @ x <= 66)


def convex_clustering(rng):
    points, U = (
        rng.standard_normal((500, 5)) + 4 * rng.integers(2, size=(500, 5)),
        cp.Variable((500, 5)),
    )
    first, second = rng.integers(500, size=(2, 2500))
    spread = cp.sum(cp.norm(U[first] - U[second], axis=1))
    return minimize(cp.sum_squares(U - points) + 0.5 * spread)


def unmixing(rng):
    spectra, shares = np.abs(measurements(rng, 300, 50)), cp.Variable((50, 60), nonneg=True)
    seen = spectra @ rng.dirichlet(np.full(50, 0.2), 60).T + rng.standard_normal((300, 60))
    return minimize(cp.norm(spectra @ shares - seen, "fro"), cp.sum(shares, axis=0) == 1)


def smooth_inversion(rng):
    times, rates = np.logspace(-3, 1, 150), np.logspace(-1, 3, 1200)
    decays, density = np.exp(-np.outer(times, rates)), cp.Variable(1200, nonneg=True)
    peaks = np.exp(-8 * (np.log10(rates)[:, None] - rng.uniform(0, 2, 3)) ** 2).sum(axis=1)
    seen = decays @ peaks + 2 * rng.standard_normal(150)
    roughness = cp.sum_squares(cp.diff(density, 2))
    return minimize(cp.sum_squares(decays @ density - seen) + 1e6 * roughness)


def dominance(rng):
    R, w, lead = market(rng, 250, 50), cp.Variable(50, nonneg=True), cp.Variable()
    index = np.sort(R.mean(axis=1))
    tails = [cp.sum_smallest(R @ w, k) / k >= index[:k].mean() + lead for k in range(5, 250, 5)]
    return minimize(-lead, cp.sum(w) == 1, *tails)


def colour_inpainting(rng):
    known, channels = rng.random((72, 72)) < 0.3, [cp.Variable((72, 72)) for _ in range(3)]
    images = np.kron(rng.random((3, 6, 6)), np.ones((12, 12))) + 0.1 * rng.random((3, 72, 72))
    rules = [U[known] == image[known] for U, image in zip(channels, images, strict=True)]
    return minimize(cp.tv(*channels), *rules)


def fewest_words(rng):
    (X, y), w = documents(rng, 5000, 4000), cp.Variable(4000)
    return minimize(cp.norm1(w), cp.mean(cp.logistic(-cp.multiply(y, X @ w))) <= 0.5)


def shared_sources(rng):
    X, W = measurements(rng, 150, 500), cp.Variable((500, 12))
    noise = 0.1 * rng.standard_normal((150, 12))
    misfit = cp.norm(X @ W - X[:, :10] @ rng.standard_normal((10, 12)) - noise, "fro")
    return minimize(cp.sum(cp.norm(W, axis=1)), misfit <= np.linalg.norm(noise))


def robust_outputs(rng):
    X, W = measurements(rng, 600, 80), cp.Variable((80, 12))
    Y = X[:, :10] @ rng.standard_normal((10, 12)) + rng.standard_t(2, (600, 12))
    return minimize(cp.sum(cp.norm(X @ W - Y, axis=1)) + 5 * cp.sum(cp.norm(W, axis=1)))


def dense_dynamics(rng):
    A, B = np.eye(50) + 0.1 * rng.standard_normal((50, 50)), rng.standard_normal((50, 10)) / 5
    A *= 0.99 / np.abs(np.linalg.eigvals(A)).max()
    x, u = cp.Variable((50, 151)), cp.Variable((10, 150))
    rules = [x[:, 0] == 10 * rng.standard_normal(50), x[:, 1:] == A @ x[:, :-1] + B @ u]
    return minimize(cp.sum_squares(x) + cp.sum_squares(u), *rules, cp.abs(u) <= 0.3)


MIXED = {
    build.__name__: build
    for build in (
        entropic_risk,
        fourth_power_fit,
        ellipsoids,
        fastest_averaging,
        word_counts,
        image_denoising,
        tail_limit,
        low_rank_median_fit,
        dose_limits,
        convex_clustering,
        unmixing,
        smooth_inversion,
        dominance,
        colour_inpainting,
        fewest_words,
        shared_sources,
        robust_outputs,
        dense_dynamics,
    )
}
