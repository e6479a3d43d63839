"""GARCH(1,1) with normal shocks, by Fisher scoring from one start. The presample variance is the mean of e²."""

import math

import numba
import numpy as np

from benchmarks.peers.small import kernel, on_all_cores, solve

_DAYS_PER_LOG = 20


@kernel
def _expand(p: np.ndarray, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Twice the log loss of a standardised series, its gradient and the expected information."""
    mu, omega, alpha, beta = p[0], p[1], p[2], p[3]
    if min(omega, alpha, beta) <= 0 or alpha + beta >= 1:
        return 1e300, np.zeros(4), np.zeros((4, 4))
    before = 1 + mu * mu
    variance, d0, d1, d2, d3 = omega + (alpha + beta) * before, 2 * (alpha + beta) * mu, 1.0, before, before
    value = g0 = g1 = g2 = g3 = i00 = i01 = i02 = i03 = i11 = i12 = i13 = i22 = i23 = i33 = 0.0
    for start in range(0, len(z), _DAYS_PER_LOG):
        product = 1.0
        for x in z[start : start + _DAYS_PER_LOG]:
            e, r = x - mu, 1 / variance
            m0, m1, m2, m3, miss = d0 * r, d1 * r, d2 * r, d3 * r, 1 - e * e * r
            product, value = product * variance, value - miss
            g0, g1, g2, g3 = g0 + miss * m0 - 2 * e * r, g1 + miss * m1, g2 + miss * m2, g3 + miss * m3
            i00, i01, i02, i03, i11 = i00 + m0 * m0 + 2 * r, i01 + m0 * m1, i02 + m0 * m2, i03 + m0 * m3, i11 + m1 * m1
            i12, i13, i22, i23, i33 = i12 + m1 * m2, i13 + m1 * m3, i22 + m2 * m2, i23 + m2 * m3, i33 + m3 * m3
            d0, d1, d2, d3 = beta * d0 - 2 * alpha * e, beta * d1 + 1, beta * d2 + e * e, beta * d3 + variance
            variance = omega + alpha * e * e + beta * variance
        value += math.log(product)
    information = ((i00, i01, i02, i03), (0.0, i11, i12, i13), (0.0, 0.0, i22, i23), (0.0, 0.0, 0.0, i33))
    return value, np.array((g0, g1, g2, g3)), np.array(information)


@kernel
def fit_one_garch(x: np.ndarray, start: np.ndarray) -> np.ndarray:
    mean, sd = x.mean(), x.std()
    p, z = start, (x - mean) / sd
    value, gradient, information = _expand(p, z)
    for _ in range(100):
        step = solve(information, gradient)
        if (step * gradient).sum() < 1e-10 * len(z):
            break
        for _ in range(30):
            trial = _expand(p - step, z)
            if trial[0] < value:
                break
            step /= 2
        p, (value, gradient, information) = p - step, trial
    return np.array((mean + sd * p[0], sd * sd * p[1], p[2], p[3]))


@on_all_cores
def fit_garch(series: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Rows of (mu, omega, alpha, beta) for series that are rows, from a `start` in standardised units."""
    fits = np.empty((len(series), 4))
    for i in numba.prange(len(series)):
        fits[i] = fit_one_garch(series[i], start)
    return fits
