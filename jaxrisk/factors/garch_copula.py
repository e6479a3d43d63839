"""Factor changes that each have a volatility of their own, and whose extremes come together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import without_derivative
from jaxrisk.core.pytree import replace
from jaxrisk.data.sample import Sample
from jaxrisk.factors.factor_fit import FitWithMargins, parameters
from jaxrisk.factors.forecast_laws import ForecastLaws, Total, alone, only
from jaxrisk.factors.margins import (
    Margin,
    changes_along,
    checked_volatility,
    filter_each,
    margin_of,
    moved_margins,
    verdict_on,
)
from jaxrisk.factors.model import PLAUSIBLE_DRAWS, FactorModel, Outlook
from jaxrisk.factors.whitening import Whitening, plausible_correlation_roots
from jaxrisk.inference.multivariate import dependence
from jaxrisk.laws.joint.copula import Margins, log_copula_density
from jaxrisk.laws.joint.ellipse import root_of
from jaxrisk.laws.joint.noise import Noise, TabulatedMargins
from jaxrisk.laws.joint.scores import Levels, scores_at
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.status import Status, first_failure, passed
from jaxrisk.timeseries.estimation.filter import Filter
from jaxrisk.timeseries.models.garch import Garch
from jaxrisk.timeseries.models.model import Volatility

_TOLERANCE = 1e-4  # in a correlation and in 1/df; nothing is differentiated, so no more is needed
_NO_DERIVATIVE = "GarchCopula goes by the ranks of its residuals, which have no derivative in the data"


class Copulas(NamedTuple):
    """`PathLaws` whose innovations have a Student copula, and `ForecastLaws` of tomorrow. Each is used alone."""

    df: Array
    root: Array  # of the copula's correlation matrix
    margins: Margin  # with the axes (factors, laws)

    def collapsed_on(self, changes: Sample) -> Array:
        return jnp.bool_(False)  # each volatility filter has checked that for itself

    def noise(self) -> Noise:
        df, root, (mean, sd, innovations, _) = only(self)
        laws = [jax.tree.map(lambda leaf, i=i: leaf[i], innovations) for i in range(len(mean))]
        margins = TabulatedMargins(lambda y: mean[:, None] + sd[:, None] * Margins(laws, df)(y), len(mean), df.dtype)
        return Noise(df, jnp.zeros_like(mean), root, margins)

    def draw(self, stream: Stream, count: int) -> Array:
        noise = self.noise()
        return noise(stream.normal((noise.dimension, count), self.df.dtype))

    def over(self, days: int) -> ForecastLaws:
        return self if days == 1 else Total(self, days)

    def numbers_per_day(self, days: int) -> int:
        return len(self.root) + 1

    def paths(self, z: Array) -> Array:
        standard = replace(self.margins, mean=jnp.zeros_like(self.margins.mean), sd=jnp.ones_like(self.margins.sd))
        innovations = replace(self, margins=standard).noise()
        return changes_along(only(self.margins), jax.vmap(innovations)(z))


def _levels(residuals: Sample) -> Levels:
    """Each factor's mid-ranks over n + 1, from below and from above; of shape (factors, days)."""

    def of_factor(x: Array) -> Array:
        ascending = jnp.sort(residuals.masked(x, np.inf))
        below = jnp.searchsorted(ascending, x)
        at_or_below = jnp.searchsorted(ascending, x, side="right")
        return (below + at_or_below + 1).astype(x.dtype) / 2

    ranks = jax.vmap(of_factor, 1)(residuals.values)
    return Levels(ranks / (residuals.size + 1), (residuals.size + 1 - ranks) / (residuals.size + 1))


def _precision_of(copula: dependence.Shape, levels: Levels, changes: Sample) -> tuple[Array, Array]:
    """The standard error of 1/df, from the sum of its squared scores; and the correlation's worth in normal days."""
    df = copula.df
    assert df is not None
    factors = len(copula.matrix)

    def densities(inverse_df: Array) -> Array:
        y = scores_at(1 / inverse_df, levels)
        return log_copula_density(1 / inverse_df, copula.matrix, y)

    _, scores = jax.jvp(densities, (1 / df,), (jnp.ones_like(df),))
    information = changes.weighted(scores**2).sum()
    # A t law's scatter is as precise as that of fewer normal days (Tyler, 1983).
    return lax.rsqrt(information + 1), changes.size * (df + factors) / (df + factors + 2)


def _plausible_margins(fit: Filter, series: Sample, stream: Stream) -> Margin:
    """For parameters that are drawn from their asymptotic normal law."""
    steps = stream.normal((len(fit.free), PLAUSIBLE_DRAWS), series.values.dtype)
    if len(fit.free):
        covariance = jnp.where(jnp.isfinite(fit.covariance).all(), fit.covariance, 0)
        steps = matrices.product(root_of(covariance), steps)
    return moved_margins(fit, series, steps)


class GarchCopula(FactorModel):
    """Each factor's change is xₜ = mₜ + σₜ·Zₜ under its own volatility model, and the Zₜ have a Student copula.

    The models are fitted first. Then the copula's correlation and df maximise its likelihood at the ranks of the
    residuals. Each Zₜ has the law of its model's innovations.

    Args:
        volatility: the model that is fitted to each factor; by default `Garch(innovations="student")`.

    Returns:
        A model for `Revalued`, which then takes no weights, and has no derivative in the data. The estimate's `stderr`
        draws the parameters of both stages independently, from their asymptotic laws.

    >>> import jaxrisk as risk
    >>> print(risk.factors.GarchCopula().volatility.method_name)
    Garch with Student innovations

    Reference:
        Jondeau and Rockinger (2006), The copula-GARCH model of conditional dependencies.
        Genest, Ghoudi and Rivest (1995), A semiparametric estimation procedure of dependence parameters in multivariate
            families of distributions.
    """

    reads_time_order = True
    takes_weights = False
    is_mostly_searches = True
    fit_type = FitWithMargins

    def __init__(self, volatility: Volatility | None = None) -> None:
        self.volatility = checked_volatility(volatility, Garch(innovations="student"))

    def fewest_changes(self, factors: int) -> int:
        return max(factors + 2, self.volatility.fewest)

    def work(self, days: int, factors: int) -> int:
        return 2 * days * factors**2

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        changes = without_derivative(changes, _NO_DERIVATIVE)
        _, factors = changes.values.shape
        fits = filter_each(self.volatility, changes, forecast_only=True)
        margins = jax.vmap(lambda fit, x: margin_of(fit, changes.with_values(x)))(fits, changes.values.T)
        levels = _levels(changes.with_values(fits.residuals.values.T))
        shares = changes.weights / changes.size
        first_df = dependence.first_df({}, shares.dtype)
        copula, converged = dependence.maximise_copula(levels, shares, first_df, factors > 1, _TOLERANCE)
        df, root = jnp.asarray(copula.df), root_of(copula.matrix)
        inverse_df_error, days = _precision_of(copula, levels, changes)

        def plausible() -> Copulas:
            """1/df is normal, and the correlation is that of a Wishart matrix."""

            def of_factor(fit: Filter, x: Array, number: Array) -> Margin:
                return _plausible_margins(fit, changes.with_values(x), stream.child(0).child(number))

            inverse_df = 1 / df + stream.child(1).child(0).normal((PLAUSIBLE_DRAWS,), df.dtype) * inverse_df_error
            return Copulas(
                df=1 / jnp.clip(inverse_df, 1 / dependence.MOST_DF, 1 / jnp.minimum(df, 2)),
                root=plausible_correlation_roots(root, days, stream.child(1).child(1), PLAUSIBLE_DRAWS),
                margins=jax.vmap(of_factor)(fits, changes.values.T, jnp.arange(factors)),
            )

        status, caveats, at_fault = verdict_on(fits)
        fields = parameters(
            correlation=(copula.matrix, jnp.abs(1 - copula.matrix**2) * lax.rsqrt(days)),
            df=(df, df**2 * inverse_df_error),
        )
        return Outlook(
            predictive=alone(Copulas(df, root, margins)),
            plausible=plausible,
            fields=fields | {"_margins": fits.result},
            status=first_failure(passed(status), (converged, Status.FIT_FAILED)),
            caveats=caveats,
            at_fault=at_fault,
        )
