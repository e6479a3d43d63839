"""Books for `monte_carlo`, with their laws. The tests use them too."""

import functools
from collections import Counter
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.fft
import scipy.special

import jaxrisk as risk

STRIKE, VOLATILITY, RATE, YEARS, LATER, MOVE = 100.0, 0.3, 0.05, 0.5, 0.46, 6.0


def options_value(price: Any, years: float, puts: Any, xp: ModuleType = jnp) -> Any:
    """Ten calls and `puts` puts, by Black and Scholes."""
    ndtr = (jax.scipy.special if xp is jnp else scipy.special).ndtr
    spread, discounted = VOLATILITY * years**0.5, STRIKE * float(np.exp(-RATE * years))
    d = xp.log(price / discounted) / spread + spread / 2
    call = price * ndtr(d) - discounted * ndtr(d - spread)
    return (10 + puts) * call + puts * (discounted - price)


def option_book(moves: Any, puts: Any = 5.0, xp: ModuleType = jnp) -> Any:
    """The loss of a short position in those options on each stock. With 14.3 puts it is delta-hedged.

    It is portfolio (a.1) of Glasserman, Heidelberger and Shahabuddin (2000).
    """
    return (options_value(STRIKE + moves, LATER, puts, xp) - options_value(STRIKE, YEARS, puts, xp)).sum(-1)


def stocks(count: int = 10) -> risk.MultivariateNormal:
    return risk.MultivariateNormal(0.0, MOVE**2 * np.eye(count))


def kinked_book(terms: np.ndarray, x: Any, xp: ModuleType = jnp) -> Any:
    """For each factor: a delta, a straddle, a gamma, and the size and the strike of a put and of a digital."""
    delta, straddle, gamma, put, put_strike, digital, strike = terms
    far = put * xp.maximum(put_strike - x, 0) + digital * (x > strike)
    return (delta * x + straddle * xp.abs(x) + gamma * x * x + far).sum(-1)


def terms_of(factors: int = 10, **given: Any) -> np.ndarray:
    """Each is a number for every factor, or a dict from some factors to their numbers."""
    terms = np.zeros((7, factors))
    for row, name in zip(terms, ("delta", "straddle", "gamma", "put", "put_strike", "digital", "strike"), strict=True):
        value = given.get(name, 0.0)
        row[list(value) if isinstance(value, dict) else ...] = (
            list(value.values()) if isinstance(value, dict) else value
        )
    return terms


# Each would mislead a sampler that trusted the gradient at the centre. Their factors are standard normal.
AWKWARD = {
    "losses in both directions": {"straddle": {0: 1.0}},
    "a straddle on every factor": {"straddle": 1.0},
    "long gamma": {"delta": 1.0, "gamma": -0.2},
    "a digital alone": {"digital": {3: 100.0}, "strike": 2.5},
    "a digital beside a linear book": {"delta": {0: 1.0}, "digital": {3: 20.0}, "strike": 2.7},
    "a digital on every factor": {"digital": 1.0, "strike": 1.8},
    "a far put beside a linear book": {"delta": {0: 1.0}, "put": {1: 50.0}, "put_strike": -2.8},
    "a far put beside short gamma": {"delta": 1.0, "gamma": 0.2, "put": {1: 200.0}, "put_strike": -3.0},
    "a far put on every factor": {"delta": 0.1, "put": 20.0, "put_strike": -2.8},
}


def exact_risks(of_factor: list[Any], level: float, step: float) -> tuple[float, float]:
    """VaR and ES of a sum of functions of independent standard normal factors, by convolution on a grid."""
    edges = np.linspace(-8, 8, 800_001)
    mass, z = np.diff(scipy.special.ndtr(edges)), (edges[1:] + edges[:-1]) / 2

    @functools.cache
    def on_grid(fn: Any) -> tuple[np.ndarray, int]:
        places = fn(z) / step
        below = np.floor(places).astype(int)
        first, share = below.min(), places - below
        return np.bincount(np.append(below, below + 1) - first, np.append(mass * (1 - share), mass * share)), first

    laws, firsts = zip(*map(on_grid, of_factor), strict=True)
    size = scipy.fft.next_fast_len(sum(map(len, laws)) + 1, real=True)
    transforms = (scipy.fft.rfft(on_grid(fn)[0], size) ** count for fn, count in Counter(of_factor).items())
    total, lowest = scipy.fft.irfft(functools.reduce(np.multiply, transforms), size), sum(firsts)
    losses = (lowest + np.arange(len(total))) * step
    at = np.searchsorted(below := np.cumsum(total), level)
    is_atom = total[at] > 10 * max(total[at - 1], total[at + 1])
    var = losses[at] + (0.5 - (below[at] - level) / total[at]) * step * (not is_atom)
    return var, var + (total * np.maximum(losses - var, 0)).sum() / (1 - level)


def risks_of_kinked(terms: np.ndarray, level: float) -> tuple[float, float]:
    @functools.cache
    def part(*own: float) -> Any:
        return lambda z: kinked_book(np.array(own)[:, None], z[:, None], np)

    return exact_risks([part(*own) for own in terms.T if own[[0, 1, 2, 3, 5]].any()], level, 2.0**-10)


def risks_of_options(puts: float, level: float, count: int = 10) -> tuple[float, float]:
    return exact_risks([lambda z: option_book(MOVE * z[:, None], puts, np)] * count, level, count / 1280)
