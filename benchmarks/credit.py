"""Credit books for `monte_carlo`, with their true laws. As a program it rewrites their table in the manual.

Obligor i defaults if loadingsᵢ·systematic + √(1 − ρ)·ownᵢ is above the quantile of its probability of default.
"""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import special, stats

import jaxrisk as risk
from benchmarks.harness import on_all_cores, publish

LEVEL, SCENARIOS, RUNS = 0.999, 8192, 1000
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
    """In each sector the chances are crossed evenly with the sizes. `between` is the sectors' correlation."""
    number = np.arange(obligors)
    chances, sizes = np.take(CHANCES, number % 4), np.take(SIZES, number % 5).astype(float)
    values, vectors = np.linalg.eigh(between + (1 - between) * np.eye(sectors))
    loadings = CORRELATION**0.5 * (vectors * values**0.5 @ vectors.T)[number * sectors // obligors]
    variances = np.ones(sectors + obligors)
    if df is None:
        return CreditBook(loadings, stats.norm.isf(chances), sizes), risk.MultivariateNormal(0.0, variances)
    return CreditBook(loadings, stats.t.isf(chances, df), sizes), risk.MultivariateT(df, 0.0, variances)


def true_law(obligors: int = 1000, sectors: int = 1, between: float = 0.0, df: float | None = None) -> np.ndarray:
    """The chance of each whole loss, by quadrature: given the factors, the obligors' transforms multiply."""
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
    return np.maximum(np.fft.irfft(transform), 0)


def risks_of(chances: np.ndarray, level: float) -> tuple[float, float]:
    """VaR and ES, from the chance of each whole loss."""
    losses = np.arange(len(chances))
    var = losses[np.searchsorted(np.cumsum(chances), level)]
    return float(var), var + chances @ np.maximum(losses - var, 0) / (1 - level)


BOOKS = {
    "one factor": {},
    "ten correlated sectors": {"sectors": 10, "between": 0.5},
    "ten independent sectors": {"sectors": 10},
    "one factor, Student copula with df 5": {"df": 5.0},
}


@jax.jit
def runs(keys: jax.Array, book: CreditBook, law: risk.MultivariateNormal | risk.MultivariateT) -> jax.Array:
    """Of shape (keys, measures, figures): the value, its interval, and whether it is ok without a note."""

    def one(key: jax.Array) -> jax.Array:
        measures = {"var": risk.VaR(LEVEL), "es": risk.ES(LEVEL)}
        found = risk.monte_carlo(measures, Partial(total, book), law, scenarios=SCENARIOS, key=key)
        return jnp.array([[e.value, *e.interval(), e.ok & (e.tail_ess >= 10)] for e in found.values()])

    return jax.lax.map(one, keys)


def plain_squared_errors(chances: np.ndarray) -> np.ndarray:
    """The mean ones of VaR and ES under plain sampling, from 10,000 samples of the true law."""
    samples = np.random.default_rng(0).multinomial(SCENARIOS, chances / chances.sum(), 10_000) / SCENARIOS
    return ((np.array([risks_of(sample, LEVEL) for sample in samples]) - risks_of(chances, LEVEL)) ** 2).mean(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=RUNS, help="another even number only prints")
    count = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    keys, rows = jax.random.split(jax.random.key(0), (2, count // 2)), []
    for name, options in BOOKS.items():
        chances = true_law(**options)
        truth = np.array(risks_of(chances, LEVEL))
        book, law = credit_book(**options)
        found = np.concatenate(on_all_cores(lambda i: np.asarray(runs(keys[i], book, law)), 2))  # noqa: B023
        value, low, high, ok = np.moveaxis(found, -1, 0)
        squares = ((value - truth) ** 2).mean(0)
        pairs = {
            "{:,.1f}": truth,
            "{:,.0f}": plain_squared_errors(chances) / squares,
            "{:.2f}": (value.mean(0) - truth) / np.sqrt(squares),
            "{:.1f}": 100 * ((low <= truth) & (truth <= high)).mean(0),
        }
        shown = [" / ".join(map(form.format, pair)) for form, pair in pairs.items()]
        rows.append([name, *shown, f"{100 * (1 - ok.min(1).mean()):.1f}"])
    publish("monte-carlo.md", "credit", ["book", "truth", "gain", "bias", "covered", "flagged"], rows, count == RUNS)


if __name__ == "__main__":
    main()
