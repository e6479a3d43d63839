"""The hot paths, at sizes for a GPU. Each is made from the number of times that its work is repeated."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import stats

import jaxrisk as risk
from benchmarks import books
from benchmarks.cold import SIZES, THETAS
from benchmarks.device import plain
from benchmarks.harness import same_in_law

VAR, ES = risk.VaR(0.99), risk.ES(0.99)
KEY = np.zeros(2, np.uint32)


@dataclasses.dataclass
class Work:
    """`ours()` gives numbers that are the same on every device, to within `tolerance` times the root of the precision.

    `plain()` does the same work in plain JAX, and `check(ours, plain)` raises unless the two agree.
    """

    ours: Callable[[], ArrayLike]
    plain: Callable[[], ArrayLike] | None = None
    check: Callable[[np.ndarray, np.ndarray], None] = same_in_law
    tolerance: float = 1.0


def _drawn(law: stats.rv_continuous, *shape: int) -> Array:
    """On the device beforehand, and the same on every device."""
    return jnp.asarray(law.rvs(shape, random_state=np.random.default_rng(0)))


def _garch_series(count: int) -> Array:
    x, variance = np.random.default_rng(0).normal(size=(1000, count)), 1.0
    for day in x:
        day *= variance**0.5
        variance = 0.05 + 0.1 * day**2 + 0.85 * variance
    return jnp.asarray(x)


def _study(estimators: object, law: object, n: int | tuple[int, ...], count: int) -> Callable[[], ArrayLike]:
    def values() -> ArrayLike:
        study = risk.replicate(estimators, law, n=n, replications=count, key=KEY, stderr=False, progress=False)
        return list(study.values.values())

    return values


def table_one(count: int) -> Work:
    var = risk.VaR(0.95)
    estimators = {"bayes": risk.Predictive(var, risk.ExponentialGamma(2.0, 4.0)), "sample": risk.Empirical(var)}
    return Work(_study(estimators, risk.Exponential(THETAS), SIZES, count), plain.table_one(count))


def _entropic(law: risk.Gumbel) -> Array:
    return risk.Entropic(1.0)(-law)


def gumbel_entropic(count: int) -> Work:
    estimator = risk.PlugIn(_entropic, risk.Gumbel, "moments")
    return Work(_study(estimator, risk.Gumbel(1.0, 2.0), 2000, count), plain.gumbel_entropic(count))


def student_shortfall(count: int) -> Work:
    return Work(_study(risk.ES(0.975), risk.StudentT(4.0), 1000, count), plain.student_shortfall(count))


def max_mean(count: int) -> Work:
    return Work(_study(risk.MaxMean(VAR, 50), risk.Normal(), 1000, count))


def _sample_measures(x: Array) -> Work:
    def check(ours: np.ndarray, theirs: np.ndarray) -> None:
        np.testing.assert_allclose(ours, theirs, 100 * np.finfo(x.dtype).eps)

    return Work(lambda: [VAR(x), ES(x)], lambda: plain.var_and_es(x), check)


def many_samples(count: int) -> Work:
    return _sample_measures(_drawn(stats.norm(), 5000, count))


def one_sample(count: int) -> Work:
    return _sample_measures(_drawn(stats.norm(), 100 * (count // 100)))


def gev_fits(count: int) -> Work:
    x = _drawn(stats.genextreme(-0.1), 100, count)
    return Work(lambda: risk.fit(risk.GEV, x).loglik)


def rstar_intervals(count: int) -> Work:
    x = _drawn(stats.genextreme(-0.1), 100, count)
    return Work(lambda: risk.PlugIn(VAR, risk.GEV, interval="rstar")(x).interval(), tolerance=100)


def student_fits(count: int) -> Work:
    x = _drawn(stats.t(4), 1000, count)
    return Work(lambda: risk.fit(risk.StudentT, x).loglik)


def garch_fits(count: int) -> Work:
    x = _garch_series(count)
    return Work(lambda: risk.Garch().fit(x).loglik)


def garch_study(count: int) -> Work:
    estimator = risk.Filtered(VAR, risk.Garch(), parametric=True)
    return Work(_study(estimator, risk.GarchProcess(0.05, 0.1, 0.85), 1000, count), tolerance=100)


def bootstrap(count: int) -> Work:
    x = np.random.default_rng(0).standard_t(4, 2500)

    def check(ours: np.ndarray, theirs: np.ndarray) -> None:
        np.testing.assert_allclose(ours, theirs.std(), 5 / count**0.5)

    estimator = risk.Bootstrap(risk.ES(0.98), resamples=count)
    return Work(lambda: estimator(x, KEY).stderr, plain.bootstrap(x, count), check)


def _quadratic(x: Array) -> Array:
    return -0.5 * jnp.sum(x * x)


def metropolis(count: int) -> Work:
    """One acceptance that rounds the other way changes a chain, and through the warm-up all; so means are compared."""
    starts, schedule = _drawn(stats.norm(), count, 9), {"warmup": 500, "draws": 50, "thin": 10}
    mean_square = jax.jit(lambda draws: jnp.square(draws).mean())
    error = (2 / (9 * count)) ** 0.5  # if each chain gave but one independent draw
    return Work(
        lambda: mean_square(risk.metropolis(_quadratic, starts, key=KEY, **schedule).draws),
        lambda: mean_square(plain.metropolis(_quadratic, starts, **schedule)),
        lambda ours, theirs: np.testing.assert_allclose(ours, theirs, 2 * error),
        tolerance=2 * error / np.finfo(starts.dtype).eps ** 0.5,
    )


def rolling_var(count: int) -> Work:
    x = _drawn(stats.norm(), 5000, count)
    return Work(lambda: risk.rolling(VAR, x, 250, stderr=False, progress=False).value)


def power(count: int) -> Work:
    process, sizes = risk.GarchProcess(0.05, 0.1, 0.85), {"window": 250, "days": 1000, "replications": count}

    def pvalues() -> ArrayLike:
        return risk.power(VAR, process, **sizes, key=KEY, pvalues="asymptotic", progress=False).pvalues["kupiec"]

    return Work(pvalues)


def option_book(count: int) -> Work:
    law = books.stocks(100)
    error = 0.1 / count**0.5  # the relative standard error; the pilot's choices may differ by rounding
    return Work(
        lambda: risk.monte_carlo(ES, books.option_book, law, scenarios=count, key=KEY, progress=False).value,
        tolerance=4 * error / np.finfo(jnp.result_type(float)).eps ** 0.5,
    )


def g_expectations(count: int) -> Work:
    law = risk.GNormal(np.linspace(0.3, 1, count), 1.0)
    return Work(lambda: law.expectation(jnp.cos))


# The name with a place for the count, what makes the work, and the count.
WORKS: dict[str, tuple[str, Callable[[int], Work], int]] = {
    "table-one": ("Table 1: 10 cells × {:,}", table_one, 1_000_000),
    "gumbel": ("Gumbel entropic: {:,} moment fits of 2,000", gumbel_entropic, 500_000),
    "student-es": ("sample ES of {:,} Student samples of 1,000", student_shortfall, 200_000),
    "g-var": ("G-VaR of {:,} normal samples of 1,000", max_mean, 200_000),
    "many-samples": ("VaR and ES of {:,} given samples of 5,000", many_samples, 10_000),
    "one-sample": ("VaR and ES of one sample of {:,}", one_sample, 20_000_000),
    "gev": ("{:,} GEV fits of 100", gev_fits, 200_000),
    "rstar": ("{:,} GEV fits of 100 with r* intervals", rstar_intervals, 100_000),
    "student": ("{:,} Student fits of 1,000", student_fits, 20_000),
    "one-garch": ("{:,} GARCH fit of 1,000 days", garch_fits, 1),
    "garch": ("{:,} GARCH fits of 1,000 days", garch_fits, 10_000),
    "garch-study": ("{:,} GARCH paths of 1,000 days, simulated and fitted", garch_study, 100_000),
    "bootstrap": ("bootstrap of ES: {:,} × 2,500", bootstrap, 200_000),
    "metropolis": ("Metropolis in 9 dimensions: {:,} chains × 1,000 steps", metropolis, 32_768),
    "rolling": ("rolling VaR, window 250: {:,} series of 5,000 days", rolling_var, 2_000),
    "power": ("`power`: {:,} histories of 1,000 forecasts", power, 10_000),
    "monte-carlo": ("ES of an option book on 100 factors, {:,} scenarios", option_book, 1_048_576),
    "g-heat": ("{:,} G-expectations", g_expectations, 10_000),
}
