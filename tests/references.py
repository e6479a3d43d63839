"""The measures from their definitions, with SciPy alone."""

import warnings

import numpy as np
import pytest
from scipy import integrate, optimize, special


def exponential_spectrum(u):
    return 5 * np.e ** (5 * (u - 1)) / (1 - np.e**-5)


def _over_tail(fn, tail):
    """∫ fn(s) ds over (0, tail), in log s."""
    edges = [0, 0.01, 0.1, 1, 3, 10, 30, 100, 300, 600]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pieces = [
            integrate.fixed_quad(lambda y: fn(tail * np.exp(-y)) * tail * np.exp(-y), a, b, n=60)[0]
            for a, b in zip(edges, edges[1:], strict=False)
        ]
    return np.sum([piece for piece in pieces if np.isfinite(piece)])


def _mean(peer, fn):
    return _over_tail(lambda s: fn(peer.isf(s), 1 - s) + fn(peer.ppf(s), s), 0.5)


def _evar(cumulant, tail, largest):
    found = optimize.minimize_scalar(
        lambda t: (cumulant(t) - np.log(tail)) / t, bounds=(1e-3, largest), options={"xatol": 1e-10}
    )
    return found.fun


def of_peer(name, peer, tail=0.05, sign=1, tail_rate=np.inf):
    """`tail_rate` is the θ from which E exp(θX) diverges."""
    upper = peer.isf if sign > 0 else lambda s: -peer.ppf(s)

    def cumulant(theta):
        return np.log(_mean(peer, lambda x, _: np.exp(theta * x)))

    def balance(e):
        return (1 - 2 * tail) * _over_tail(lambda s: peer.isf(s) - e, peer.sf(e)) - tail * (e - peer.mean())

    return {
        "var": lambda: upper(tail),
        "es": lambda: _over_tail(upper, tail) / tail,
        "entropic": lambda: cumulant(0.3) / 0.3 if tail_rate > 0.3 else np.inf,
        "evar": lambda: _evar(cumulant, tail, min(0.93 * tail_rate, 6)) if tail_rate else np.inf,
        "expectile": lambda: optimize.brentq(balance, peer.mean(), peer.isf(1e-4), xtol=1e-13),
        "spectral": lambda: _mean(peer, lambda x, u: x * exponential_spectrum(u)),
    }[name]()


def of_sample(name, x, level=0.95):
    x, n = np.sort(x), len(x)

    def cumulant(theta):
        return special.logsumexp(theta * x) - np.log(n)

    def balance(e):
        return level * np.maximum(x - e, 0).sum() - (1 - level) * np.maximum(e - x, 0).sum()

    return {
        "var": lambda: np.quantile(x, level, method="inverted_cdf"),
        "es": lambda: min(c + np.maximum(x - c, 0).mean() / (1 - level) for c in x),
        "entropic": lambda: cumulant(0.3) / 0.3,
        "evar": lambda: _evar(cumulant, 1 - level, 100),
        "expectile": lambda: optimize.brentq(balance, x[0], x[-1], xtol=1e-14),
        "spectral": lambda: x @ np.diff(np.expm1(5 * np.arange(n + 1) / n)) / np.expm1(5),
    }[name]()


def cases(names, slow):
    """Parameters for a test, of which those that compile slowly are left to the long part."""
    return [pytest.param(name, marks=pytest.mark.exhaustive) if name in slow else name for name in names]
