"""DCC(1,1) with normal shocks in two stages, each from one start. The second takes BHHH steps, and then BFGS ones."""

import math

import numba
import numpy as np

from benchmarks.peers.garch import fit_one_garch
from benchmarks.peers.small import kernel, on_all_cores, solve

_DAYS_PER_LOG = 10
ASSETS = 4  # a constant, so that Numba unrolls the loops over them


@kernel
def _residuals(x: np.ndarray, start: np.ndarray, z: np.ndarray) -> None:
    mu, omega, alpha, beta = fit_one_garch(x, start)
    variance = omega + (alpha + beta) * ((x - mu) ** 2).mean()
    for t in range(len(x)):
        e = x[t] - mu
        z[t] = e / math.sqrt(variance)
        variance = omega + alpha * e * e + beta * variance


@kernel
def expand(p: np.ndarray, z: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log loss, its analytic gradient and the outer product of the scores. Matrices keep their lower triangle."""
    a, b, k = p[0], p[1], ASSETS
    if min(a, b) < 0 or a + b >= 1:
        return 1e300, np.zeros(2), np.zeros((2, 2))
    q, by_a, by_b = target.copy(), np.zeros((k, k)), np.zeros((k, k))
    inverse, u, w = np.empty((k, k)), np.empty(k), np.empty(k)
    value = g0 = g1 = i00 = i01 = i11 = 0.0
    product = 1.0
    for t in range(len(z)):
        for i in range(k):
            u[i] = z[t, i] * math.sqrt(q[i, i])
            for j in range(i + 1):
                inverse[i, j] = inverse[j, i] = q[i, j]
        for m in range(k):  # the sweep operator leaves minus the inverse
            pivot = inverse[m, m]
            product *= pivot / q[m, m]
            r = 1 / pivot
            for i in range(k):
                w[i] = inverse[i, m]
            for i in range(k):
                for j in range(k):
                    inverse[i, j] -= w[i] * w[j] * r
            for i in range(k):
                inverse[i, m] = inverse[m, i] = w[i] * r
            inverse[m, m] = -r
        for i in range(k):
            w[i] = 0.0
            for j in range(k):
                w[i] -= inverse[i, j] * u[j]
            value += 0.5 * w[i] * u[i]
        s0 = s1 = 0.0
        for i in range(k):
            for j in range(i + 1):
                slope = -inverse[i, j] - w[i] * w[j]
                if i == j:
                    slope = 0.5 * (slope + (w[i] * u[i] - 1) / q[i, i])
                s0, s1 = s0 + slope * by_a[i, j], s1 + slope * by_b[i, j]
                news, gap = z[t, i] * z[t, j] - target[i, j], q[i, j] - target[i, j]
                by_a[i, j], by_b[i, j] = news + b * by_a[i, j], gap + b * by_b[i, j]
                q[i, j] = target[i, j] + a * news + b * gap
        g0, g1, i00, i01, i11 = g0 + s0, g1 + s1, i00 + s0 * s0, i01 + s0 * s1, i11 + s1 * s1
        if t % _DAYS_PER_LOG == 0:
            value, product = value + 0.5 * math.log(product), 1.0
    return value + 0.5 * math.log(product), np.array((g0, g1)), np.array(((i00, i01), (i01, i11)))


@kernel
def _fit(table: np.ndarray, start: np.ndarray) -> np.ndarray:
    by_asset = np.empty_like(table)
    for i in range(ASSETS):
        _residuals(table[i], start, by_asset[i])
    z, target = by_asset.T.copy(), np.empty((ASSETS, ASSETS))
    for i in range(ASSETS):
        by_asset[i] -= by_asset[i].mean()
        for j in range(i + 1):
            target[i, j] = (by_asset[i] * by_asset[j]).sum() / (len(z) - 1)
    p = np.array((0.02, 0.95))
    value, gradient, curvature = expand(p, z, target)
    for _ in range(100):
        step = solve(curvature, gradient)
        gain = (step * gradient).sum()
        if gain < 1e-10 * len(z):
            break
        for _ in range(30):
            trial = expand(p - step, z, target)
            if trial[0] < value:
                break
            step /= 2
        change, expected = gradient - trial[1], (curvature * step).sum(1)
        if gain < 1 and (change * step).sum() > 0:
            curvature = curvature + np.outer(change, change) / (change * step).sum()
            curvature -= np.outer(expected, expected) / (expected * step).sum()
        else:
            curvature = trial[2]
        p, value, gradient = p - step, trial[0], trial[1]
    return p


@on_all_cores
def fit_dcc(history: np.ndarray, window: int, start: np.ndarray) -> np.ndarray:
    """Rows of (a, b) for each window of a history (assets, days), as `rolling` cuts them."""
    fits = np.empty((history.shape[1] - window, 2))
    for i in numba.prange(len(fits)):
        fits[i] = _fit(history[:, i : i + window].copy(), start)
    return fits
