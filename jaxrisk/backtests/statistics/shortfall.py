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
    """The two one-sided tests of loss/ES on the days that exceed VaR, whose mean is one under a right forecast."""

    residuals: Statistic
    straightened: Array  # what has Student's law in the place of that statistic
    chance: Array  # of so large a mean, under the spread that the forecasts imply
    largest: Array
    acerbi_szekely: Statistic

    @classmethod
    def of(
        cls, hits: Hits, losses: Array, var: Array, es: Array, used: Array, tail: Array, null: TailNull
    ) -> "RatioTests":
        used &= (es > 0) & (es < jnp.inf)
        present, days = hits.present & at(used, hits.day), used.sum(dtype=jnp.int32)
        ratios, some = jnp.where(present, at(losses, hits.day) / at(es, hits.day), 0), (days > 0, Why.NO_SHORTFALL)
        # A gain that exceeds a negative VaR counts as zero in Z2's p-value, so that no larger loss can raise it.
        pvalue, chance = jax.vmap(null.chance_of_at_least, (0, None, 0, 0))(
            jnp.stack([jnp.maximum(ratios, 0).sum(), ratios.sum()]),
            null.shares(1 - var / es, used),
            jnp.stack([days, present.sum(dtype=jnp.int32)]),
            jnp.stack([tail, jnp.ones_like(tail)]),
        )
        z2 = statistic_of(
            1 - ratios.sum() / (days.astype(tail.dtype) * tail), jnp.nan, some
        )  # Acerbi and Székely (2014)
        return cls(*_residuals(ratios, present, some), chance, ratios.max(), replace(z2, pvalue=pvalue))


def _residuals(ratios: Array, present: Array, some: tuple[Array, Why]) -> tuple[Statistic, Array]:
    """McNeil and Frey's (2000) t statistic. Hall's (1992) cubic takes out its skewness, in place of a bootstrap."""
    count, residuals = present.sum(dtype=ratios.dtype), jnp.where(present, ratios - 1, 0)
    residuals /= jnp.abs(residuals).max()  # so that no power overflows
    mean = residuals.sum() / count
    second, third = ((jnp.where(present, residuals - mean, 0) ** k).sum() / count for k in (2, 3))
    statistic, bend = mean * jnp.sqrt((count - 1) / second), third / second**1.5 / (3 * jnp.sqrt(count))
    differ = jnp.where(present, ratios, -jnp.inf).max() > jnp.where(present, ratios, jnp.inf).min()
    checks = (
        (jnp.isfinite(ratios).all(), Why.INFINITE_LOSS),
        (count > 0, Why.NO_EXCEEDANCES),
        ((count >= 3) & differ, Why.FEW_RATIOS),
    )
    straightened = statistic + bend * statistic**2 + bend**2 * statistic**3 / 3 + bend / 2
    return statistic_of(statistic, count - 1, some, *checks), straightened


class Shortfalls(NamedTuple):
    """Each day's gap 1 − VaR/ES, zero where it is not used; and 1/ES about its mean, which the squared gaps weigh."""

    gap: Array
    inverse: Array

    @classmethod
    def of(cls, var: Array, es: Array, used: Array) -> "Shortfalls":
        used &= (es > 0) & (es < jnp.inf) & (es > var) & (var > -jnp.inf)
        inverse = jnp.where(used, 1 / es, 0)
        gap = jnp.where(used, 1 - var * inverse, 0)
        return cls(gap, inverse * ((gap**2).sum() / (gap**2 * inverse).sum()) - 1)


def es_regression(hits: Hits, excesses: Array, days: Shortfalls, tail: Array) -> Statistic:
    """Bayer and Dimitriadis's (2022) Wald test that the true ES is 0 + 1·ES, from the `excesses` (loss − VaR)/ES.

    It is their auxiliary regression with the quantile held at the VaR forecast, so that the response is
    VaR + (loss − VaR)⁺/tail and the weights are 1/ES².
    """
    gaps = jnp.where(hits.present, at(days.gap, hits.day), 0)
    excesses, count = jnp.where(gaps > 0, excesses, 0), (gaps > 0).sum(dtype=tail.dtype)
    total, squares, spread = excesses.sum(), (days.gap**2).sum(), ((days.gap * days.inverse) ** 2).sum()
    level = total / tail - days.gap.sum()
    slope = (excesses * at(days.inverse, hits.day)).sum() / tail - (days.gap * days.inverse).sum()
    # The excesses' squared coefficient of variation, which no huge loss can inflate beyond their count.
    variation = ((excesses * (gaps.sum() / total) - gaps) ** 2).sum() / (gaps**2).sum()
    variation = (jnp.where(count > 0, count * variation, 0) + 1) / (count + 1)  # an exponential law counts as one more
    has_slope = is_regressor(spread, squares)
    wald = (level**2 / squares + jnp.where(has_slope, slope**2 / spread, 0)) * tail / (variation + 1 - tail)
    return statistic_of(jnp.where(total < jnp.inf, wald, jnp.inf), 1 + has_slope, (squares > 0, Why.NO_GAP))
