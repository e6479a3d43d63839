"""Scores that the true forecast minimises, and the comparison of two forecasts by them."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.backtests.alignment import aligned
from jaxrisk.backtests.arguments import ForecastLike, horizon_of, level_of, numbers_of
from jaxrisk.backtests.batches import in_batches
from jaxrisk.backtests.statistics.outcome import Outcome, Statistic, Why, outcome_of, shaped, statistic_of
from jaxrisk.core.lanes import largest_in_batch
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import AnyArray, Data
from jaxrisk.data.inputs import single_probability
from jaxrisk.data.level import Level
from jaxrisk.measures.fissler_ziegel import fissler_ziegel
from jaxrisk.measures.pinball import pinball


def daily_scores(losses: Array, var: Array, es: Array | None, tail: Array) -> Array:
    """The pinball loss; or, with `es`, the scale-free Fissler-Ziegel score of Patton, Ziegel and Chen (2019)."""
    if es is None:
        return pinball(losses, var, 1 - tail, tail, jnp)
    return fissler_ziegel(losses, var, es, tail)


ArrayT = TypeVar("ArrayT", bound=AnyArray)  # NumPy's on the host, JAX's on the device


class _Pair(NamedTuple, Generic[ArrayT]):
    """One series with two forecasts. The days that count come first, and the rest are NaN."""

    losses: ArrayT
    first_var: ArrayT
    second_var: ArrayT
    first_es: ArrayT | None
    second_es: ArrayT | None
    tapered_lags: ArrayT


def _comparison(settings: tuple[Array, Array], pair: _Pair[Array]) -> Statistic:
    """Diebold and Mariano's statistic: the sum of the score differences over the root of its variance.

    Autocovariances count whole as far as the forecasts overlap. Then they taper by Bartlett's weights, as in Newey and
    West (1987), A simple, positive semi-definite, heteroskedasticity and autocorrelation consistent covariance matrix.
    """
    tail, horizon = settings
    used = ~jnp.isnan(pair.losses)
    first = daily_scores(pair.losses, pair.first_var, pair.first_es, tail)
    second = daily_scores(pair.losses, pair.second_var, pair.second_es, tail)
    differences = jnp.where(used, first - second, 0)
    days = used.sum()
    centred = jnp.where(used, differences - differences.sum() / days, 0)
    padded = jnp.concatenate([centred, jnp.zeros_like(centred)])

    def add_lag(lag: Array, variance: Array) -> Array:
        weight = jnp.clip(1 - (lag - horizon + 1) / (pair.tapered_lags + 1), 0, 1)
        return variance + 2 * weight * (centred * lax.dynamic_slice_in_dim(padded, lag, len(centred))).sum()

    variance = lax.fori_loop(1, horizon + largest_in_batch(pair.tapered_lags), add_lag, (centred**2).sum())
    is_usable = (days >= 2 * horizon) & jnp.isfinite(differences).all() & (variance >= 0)
    checks = (is_usable, Why.BAD_SCORES), (differences.any(), Why.SAME_SCORES)
    return statistic_of(differences.sum() / jnp.sqrt(variance), days / horizon - 1, *checks)


def diebold_mariano(
    losses: Data,
    first: ForecastLike,
    second: ForecastLike,
    level: float | None = None,
    *,
    es: tuple[ForecastLike, ForecastLike] | None = None,
    significance: float = 0.05,
    horizon: int = 1,
) -> Outcome:
    """Test whether two VaR forecasts score alike: mean(d)/stderr, where d is the first's score minus the second's.

    The standard error is Newey and West's. Only days that both forecast count.

    Args:
        losses: positive for a loss, with days on axis 0 and series in columns.
        first, second: the VaR forecasts, each numbers or one forecast from `rolling`.
        level: their confidence, a single number such as 0.99. By default that of `first`, if it is from `rolling`.
        es: the pair of their ES forecasts. The score is then Fissler and Ziegel's, in place of the pinball loss.
        significance: the test rejects if its p-value is below this.
        horizon: the days that each forecast covers, as for `backtest`. The standard error allows for their overlap.

    Returns:
        A test with `statistic`, which is negative if it favours the first, the two-sided `pvalue`, `reject`, `defined`
        and `reason`. With several series each is an array over them.

    >>> import numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).normal(size=2000)
    >>> outcome = risk.diebold_mariano(losses, 1.645, 3.0, level=0.95)
    >>> bool(outcome.statistic < 0), outcome.reject
    (True, True)

    Reference:
        Diebold and Mariano (1995), Comparing predictive accuracy.
    """
    from scipy.special import stdtr

    level = level_of(first, level)
    horizon = horizon_of(first, horizon)
    _, tail = Level(level).both()
    significance = single_probability(significance, "significance")
    given = {"first": (first, "VaR"), "second": (second, "VaR")}
    if es is not None:
        given |= {"es[0]": (es[0], "ES"), "es[1]": (es[1], "ES")}
    forecasts = {name: numbers_of(forecast, name, kind, level, horizon) for name, (forecast, kind) in given.items()}
    arrays, used = aligned(losses, forecasts, horizon)
    shape = used.shape[1:]
    used = used.reshape(len(used), -1)
    days = used.sum(0)
    used_first = np.argsort(~used, 0, kind="stable")
    tables = {
        name: np.take_along_axis(np.where(used, array.reshape(used.shape), np.nan), used_first, 0)
        for name, array in zip(["losses", *forecasts], arrays, strict=True)
    }
    tapered_lags = np.minimum((4 * (days / 100) ** (2 / 9)).astype(int), np.maximum(days - 1, 0))  # the usual rule
    pairs = _Pair(
        losses=tables["losses"],
        first_var=tables["first"],
        second_var=tables["second"],
        first_es=tables.get("es[0]"),
        second_es=tables.get("es[1]"),
        tapered_lags=tapered_lags,
    )
    settings = (np.float64(tail), np.int64(horizon))
    test = in_batches(_comparison, settings, pairs, np.arange(len(days)), largest=len(used))
    test = replace(test, pvalue=2 * stdtr(test.degrees, -np.abs(test.value)))
    return shaped(outcome_of(test, significance), shape)
