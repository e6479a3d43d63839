"""Credit books for `monte_carlo`, with their laws and their true risks. The tests use them too.

Obligor i defaults if loadingsᵢ·systematic + √(1 − ρ)·ownᵢ is above the quantile of its probability of default.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrisk as risk

CORRELATION = 0.2
CHANCES, SIZES = (0.001, 0.005, 0.01, 0.03), (1, 2, 3, 5, 10)


class CreditBook(NamedTuple):
    loadings: np.ndarray  # of shape (obligors, systematic factors)
    thresholds: np.ndarray
    sizes: np.ndarray


def by_obligor(book: CreditBook, x: jax.Array) -> jax.Array:
    systematic, own = jnp.split(x, [book.loadings.shape[1]])
    return book.sizes * (book.loadings @ systematic + (1 - CORRELATION) ** 0.5 * own > book.thresholds)


def total(book: CreditBook, x: jax.Array) -> jax.Array:
    return by_obligor(book, x).sum()


def credit_book(
    obligors: int = 1000, sectors: int = 1, between: float = 0.0, df: float | None = None
) -> tuple[CreditBook, risk.MultivariateNormal | risk.MultivariateT]:
    """Each sector has every chance crossed evenly with every size. The sectors' factors have the correlation `between`."""
    number = np.arange(obligors)
    chances, sizes = np.take(CHANCES, number % 4), np.take(SIZES, number % 5).astype(float)
    values, vectors = np.linalg.eigh(between + (1 - between) * np.eye(sectors))
    loadings = CORRELATION**0.5 * (vectors * values**0.5 @ vectors.T)[number * sectors // obligors]
    variances = np.ones(sectors + obligors)
    if df is None:
        return CreditBook(loadings, stats.norm.isf(chances), sizes), risk.MultivariateNormal(0.0, variances)
    return CreditBook(loadings, stats.t.isf(chances, df), sizes), risk.MultivariateT(df, 0.0, variances)


def true_risks(
    level: float, obligors: int = 1000, sectors: int = 1, between: float = 0.0, df: float | None = None
) -> tuple[float, float]:
    """VaR and ES by quadrature: given the factors the defaults are independent, so their transforms multiply."""
    nodes = np.linspace(-7, 7, 281)
    mass = stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()
    points = 2 ** int(np.ceil(np.log2(obligors * np.mean(SIZES) + 1)))
    waves = np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
    quantiles = stats.norm.isf(CHANCES) if df is None else stats.t.isf(CHANCES, df)

    def of_sector(factor: np.ndarray, shrinkage: float = 1.0) -> np.ndarray:
        chances = special.ndtr((CORRELATION**0.5 * factor[:, None] - shrinkage * quantiles) / (1 - CORRELATION) ** 0.5)
        of_each = np.prod([1 + p[:, None] * (waves**size - 1) for p in chances.T for size in SIZES], 0)
        return of_each ** (obligors // (20 * sectors))

    if df is not None:
        assert sectors == 1
        shrinkages = np.sqrt(stats.chi2.isf(special.ndtr(nodes[::2]), df) / df)
        transform = sum(2 * p * (mass @ of_sector(nodes, s)) for p, s in zip(mass[::2], shrinkages, strict=True))
    else:  # a sector's factor is normal around a common one
        given_common = stats.norm.pdf(nodes[None], between**0.5 * nodes[:, None], (1 - between) ** 0.5)
        transform = mass @ (given_common / given_common.sum(1, keepdims=True) @ of_sector(nodes)) ** sectors
    chances, losses = np.fft.irfft(transform), np.arange(points)
    var = losses[np.searchsorted(np.cumsum(chances), level)]
    return float(var), var + chances @ np.maximum(losses - var, 0) / (1 - level)


BOOKS = {
    "one factor": {},
    "ten correlated sectors": {"sectors": 10, "between": 0.5},
    "ten independent sectors": {"sectors": 10},
    "one factor, Student copula with df 5": {"df": 5.0},
}
