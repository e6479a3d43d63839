"""Factor changes that each have a volatility of their own, and whose extremes come together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import without_derivative
from jaxrisk.data.sample import Sample
from jaxrisk.factors.factor_model import FactorModel, Outlook, Whitening, bartlett
from jaxrisk.factors.plugin_normal import PLAUSIBLE_DRAWS
from jaxrisk.inference.multivariate import dependence
from jaxrisk.laws.joint.copula import Margins, log_copula_density
from jaxrisk.laws.joint.ellipse import root_of
from jaxrisk.laws.joint.noise import Noise, TabulatedMargins
from jaxrisk.laws.joint.scores import Levels, scores_at
from jaxrisk.laws.law import Law
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.status import Caveat, Status, caveats_where, first_failure, passed, status_and_caveats
from jaxrisk.timeseries.estimation.filter import Filter, filter_series
from jaxrisk.timeseries.models.garch import Garch
from jaxrisk.timeseries.models.model import Volatility

_TOLERANCE = 1e-4  # in a correlation and in 1/df; nothing is differentiated, so no more is needed
_NO_DERIVATIVE = "GarchCopula goes by the ranks of its residuals, which have no derivative in the data"

# A factor's law for tomorrow: its mean, its standard deviation, and the law of its standardised innovation.
_Margin = tuple[Array, Array, Law]


class Copulas(NamedTuple):
    """`ForecastLaws` with a Student copula and margins mean + sd·innovation, one for each entry of the last axis."""

    df: Array
    root: Array  # of the copula's correlation matrix
    mean: Array
    sd: Array
    innovations: Law  # standardised, with the batch (factors, laws)

    def spaced(self, count: int) -> "Copulas":
        return self

    def collapsed_on(self, changes: Sample) -> Array:
        return jnp.bool_(False)  # each volatility filter has checked that for itself

    def noise(self) -> Noise:
        df, root, mean, sd, innovations = jax.tree.map(lambda leaf: leaf[..., 0], self)
        laws = [jax.tree.map(lambda leaf, i=i: leaf[i], innovations) for i in range(len(mean))]
        margins = TabulatedMargins(lambda y: mean[:, None] + sd[:, None] * Margins(laws, df)(y), len(mean), df.dtype)
        return Noise(df, jnp.zeros_like(mean), root, margins)

    def draw(self, stream: Stream, count: int) -> Array:
        noise = self.noise()
        return noise(stream.normal((noise.dimension, count), self.df.dtype))


def _levels(residuals: Sample) -> Levels:
    """Each factor's mid-ranks over n + 1, from below and from above; of shape (factors, days)."""

    def of_factor(x: Array) -> Array:
        ascending = jnp.sort(residuals.masked(x, np.inf))
        below = jnp.searchsorted(ascending, x)
        at_or_below = jnp.searchsorted(ascending, x, side="right")
        return (below + at_or_below + 1).astype(x.dtype) / 2

    ranks = jax.vmap(of_factor, 1)(residuals.values)
    return Levels(ranks / (residuals.size + 1), (residuals.size + 1 - ranks) / (residuals.size + 1))


def _innovations(fit: Filter, free: Array) -> Law:
    return fit.dynamics.law(free, 0.0, 1.0).with_batch_shape(())


def _tomorrow(fit: Filter, changes: Sample) -> _Margin:
    mean, variance = fit.next_day(changes).state
    return mean, jnp.sqrt(variance), _innovations(fit, fit.free)


def _plausible_tomorrows(fit: Filter, changes: Sample, noise: Array) -> _Margin:
    """Margins for parameters drawn from their asymptotic normal law, one for each column of `noise`.

    The mean and the log volatility are linearised in the parameters, so that no draw leaves the stationary region.
    """
    if not len(fit.free):
        return jax.vmap(lambda _: _tomorrow(fit, changes), 1, -1)(noise)
    covariance = jnp.where(jnp.isfinite(fit.covariance).all(), fit.covariance, 0)
    steps = matrices.product(root_of(covariance), noise)
    (mean, variance), slopes = fit.next_day(changes)
    low, high, _ = np.array(fit.dynamics.coordinates, mean.dtype).T

    def drawn(step: Array) -> _Margin:
        shift = (slopes.mean * step).sum()
        growth = (slopes.variance * step).sum() / variance
        sd = jnp.sqrt(variance) * jnp.exp(growth / 2)
        return mean + shift, sd, _innovations(fit, jnp.clip(fit.free + step, low, high))

    return jax.vmap(drawn, 1, -1)(steps)


def _plausible_copulas(
    copula: dependence.Shape, levels: Levels, changes: Sample, stream: Stream
) -> tuple[Array, Array]:
    """Draws of df, and of the correlation's root, from the asymptotic laws of their estimates.

    1/df is normal, with the sum of its squared scores as the information. The correlation is that of a Wishart matrix.
    """
    df = copula.df
    assert df is not None
    factors = len(copula.matrix)

    def densities(inverse_df: Array) -> Array:
        y = scores_at(1 / inverse_df, levels)
        return log_copula_density(1 / inverse_df, copula.matrix, y)

    _, scores = jax.jvp(densities, (1 / df,), (jnp.ones_like(df),))
    information = changes.weighted(scores**2).sum()
    inverse_df = 1 / df + stream.child(0).normal((PLAUSIBLE_DRAWS,), df.dtype) * lax.rsqrt(information + 1)
    # A t law's scatter is as precise as that of fewer normal days (Tyler, 1983).
    days = jnp.maximum(changes.size * (df + factors) / (df + factors + 2), factors)
    fitted_root = root_of(copula.matrix)[..., None]
    roots = matrices.product(fitted_root, bartlett(stream.child(1), days, factors, PLAUSIBLE_DRAWS))
    dfs = 1 / jnp.clip(inverse_df, 1 / dependence.MOST_DF, 1 / jnp.minimum(df, 2))
    return dfs, roots * lax.rsqrt((roots**2).sum(1, keepdims=True))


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

    def __init__(self, volatility: Volatility | None = None) -> None:
        if not isinstance(volatility, Volatility | None):
            raise TypeError(f"volatility must be a model such as Garch(), got {volatility!r}")
        self.volatility = Garch(innovations="student") if volatility is None else volatility

    def fewest_changes(self, factors: int) -> int:
        return max(factors + 2, self.volatility.fewest)

    def work(self, days: int, factors: int) -> int:
        return 2 * days * factors**2

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        changes = without_derivative(changes, _NO_DERIVATIVE)

        def of_factor(x: Array) -> tuple[Filter, _Margin]:
            series = changes.with_values(x)
            fit = filter_series(self.volatility, series, forecast_only=True)
            return fit, jax.tree.map(lambda leaf: leaf[..., None], _tomorrow(fit, series))

        _, factors = changes.values.shape
        fits, tomorrow = jax.vmap(of_factor, 1)(changes.values)
        levels = _levels(changes.with_values(fits.residuals.values.T))
        shares = changes.weights / changes.size
        df = dependence.first_df({}, shares.dtype)
        copula, converged = dependence.maximise_copula(levels, shares, df, factors > 1, _TOLERANCE)
        predictive = Copulas(jnp.asarray(copula.df)[None], root_of(copula.matrix)[..., None], *tomorrow)

        def plausible() -> Copulas:
            def drawn(fit: Filter, x: Array, number: Array) -> _Margin:
                noise = stream.child(0).child(number).normal((len(fit.free), PLAUSIBLE_DRAWS), x.dtype)
                return _plausible_tomorrows(fit, changes.with_values(x), noise)

            margins = jax.vmap(drawn)(fits, changes.values.T, jnp.arange(factors))
            dfs, roots = _plausible_copulas(copula, levels, changes, stream.child(1))
            return Copulas(dfs, roots, *margins)

        statuses, _ = status_and_caveats(fits.result)
        status = first_failure(passed(statuses.max()), (converged, Status.FIT_FAILED))
        is_singular = ~jnp.isfinite(fits.covariance).all()
        caveats = caveats_where((True, jnp.bitwise_or.reduce(fits.caveats)), (is_singular, Caveat.WITHOUT_MODEL_ERROR))
        return Outlook(predictive, plausible, status=status, caveats=caveats)
