"""Tests of one series' expected shortfall. The forecasts alone choose the days that they use, and the null."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.backtests.statistics.clustering import is_regressor
from jaxrisk.backtests.statistics.hits import Hits, at
from jaxrisk.backtests.statistics.outcome import Statistic, Why, statistic_of
from jaxrisk.backtests.statistics.tail_null import TailNull
from jaxrisk.core.pytree import replace


class RatioTests(NamedTuple):
    """The two one-sided tests of loss/ES on the days that exceed VaR, whose mean is one under a right forecast.

    One is `_residuals`. The other is Z2 of Acerbi and Székely (2014), Backtesting expected shortfall.
    """

    residuals: Statistic
    skew_corrected: Array  # that statistic, transformed so that it has Student's law
    chance: Array  # of so large a mean, under the spread that the forecasts imply
    largest: Array  # of the ratios
    acerbi_szekely: Statistic

    @classmethod
    def of(
        cls, hits: Hits, losses: Array, var: Array, es: Array, used: Array, tail: Array, null: TailNull
    ) -> "RatioTests":
        used &= (es > 0) & (es < jnp.inf)
        present = hits.present & at(used, hits.day)
        days = used.sum(dtype=jnp.int32)
        ratios = jnp.where(present, at(losses, hits.day) / at(es, hits.day), 0)
        has_days = (days > 0, Why.NO_SHORTFALL)
        # The chances of two sums at once: Z2's over all days, and the one given the number of exceedances.
        # A gain that exceeds a negative VaR counts as zero in Z2's p-value, so that no larger loss can raise it.
        totals = jnp.stack([jnp.maximum(ratios, 0).sum(), ratios.sum()])
        shares = null.shares(1 - var / es, used)
        trials = jnp.stack([days, present.sum(dtype=jnp.int32)])
        rates = jnp.stack([tail, jnp.ones_like(tail)])
        pvalue, chance = jax.vmap(null.chance_of_at_least, (0, None, 0, 0))(totals, shares, trials, rates)
        z2 = statistic_of(1 - ratios.sum() / (days.astype(tail.dtype) * tail), jnp.nan, has_days)
        residuals, skew_corrected = _residuals(ratios, present, has_days)
        return cls(
            residuals=residuals,
            skew_corrected=skew_corrected,
            chance=chance,
            largest=ratios.max(),
            acerbi_szekely=replace(z2, pvalue=pvalue),
        )


def _residuals(ratios: Array, present: Array, has_days: tuple[Array, Why]) -> tuple[Statistic, Array]:
    """The t statistic of the exceedance residuals; and a cubic in it that has no skewness, in place of a bootstrap.

    See McNeil and Frey (2000), Estimation of tail-related risk measures for heteroscedastic financial time series; and
    Hall (1992), On the removal of skewness by transformation.
    """
    count = present.sum(dtype=ratios.dtype)
    residuals = jnp.where(present, ratios - 1, 0)
    residuals /= jnp.abs(residuals).max()  # so that no power overflows
    mean = residuals.sum() / count
    second, third = ((jnp.where(present, residuals - mean, 0) ** k).sum() / count for k in (2, 3))
    statistic = mean * jnp.sqrt((count - 1) / second)
    bend = third / second**1.5 / (3 * jnp.sqrt(count))
    differ = jnp.where(present, ratios, -jnp.inf).max() > jnp.where(present, ratios, jnp.inf).min()
    checks = (
        has_days,
        (jnp.isfinite(ratios).all(), Why.INFINITE_LOSS),
        (count > 0, Why.NO_EXCEEDANCES),
        ((count >= 3) & differ, Why.FEW_RATIOS),
    )
    skew_corrected = statistic + bend * statistic**2 + bend**2 * statistic**3 / 3 + bend / 2
    return statistic_of(statistic, count - 1, *checks), skew_corrected


class Shortfalls(NamedTuple):
    """What `es_regression` needs of each day's forecasts."""

    gap: Array  # 1 − VaR/ES; zero where the day is not used
    inverse: Array  # 1/ES over its mean, less 1; the mean is weighted by the squared gaps

    @classmethod
    def of(cls, var: Array, es: Array, used: Array) -> "Shortfalls":
        used &= (es > 0) & (es < jnp.inf) & (es > var) & (var > -jnp.inf)
        inverse = jnp.where(used, 1 / es, 0)
        gap = jnp.where(used, 1 - var * inverse, 0)
        return cls(gap, inverse * ((gap**2).sum() / (gap**2 * inverse).sum()) - 1)


def es_regression(hits: Hits, excesses: Array, days: Shortfalls, tail: Array) -> Statistic:
    """The Wald test that the true ES is 0 + 1·ES, from the `excesses` (loss − VaR)/ES.

    It is the auxiliary regression of Bayer and Dimitriadis (2022), Regression-based expected shortfall backtesting,
    with the quantile held at the VaR forecast. So the response is VaR + (loss − VaR)⁺/tail, and the weights are 1/ES².
    """
    gaps = jnp.where(hits.present, at(days.gap, hits.day), 0)
    excesses = jnp.where(gaps > 0, excesses, 0)
    count = (gaps > 0).sum(dtype=tail.dtype)
    total = excesses.sum()
    # The scores `level` and `slope` are uncorrelated, with variances in proportion to `squares` and `spread`.
    squares = (days.gap**2).sum()
    spread = ((days.gap * days.inverse) ** 2).sum()
    level = total / tail - days.gap.sum()
    slope = (excesses * at(days.inverse, hits.day)).sum() / tail - (days.gap * days.inverse).sum()
    # The excesses' squared coefficient of variation, which no huge loss can inflate beyond their count.
    variation = ((excesses * (gaps.sum() / total) - gaps) ** 2).sum() / (gaps**2).sum()
    variation = (jnp.where(count > 0, count * variation, 0) + 1) / (count + 1)  # an exponential law counts as one more
    has_slope = is_regressor(spread, squares)
    wald = (level**2 / squares + jnp.where(has_slope, slope**2 / spread, 0)) * tail / (variation + 1 - tail)
    return statistic_of(jnp.where(total < jnp.inf, wald, jnp.inf), 1 + has_slope, (squares > 0, Why.NO_GAP))
