"""Factor changes that each have a volatility of their own, and whose extremes come together."""

from typing import Any, NamedTuple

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


class Copulas(NamedTuple):
    """Laws of tomorrow's changes, one for each entry of the last axis. They answer as `Ellipses` do."""

    df: Array
    root: Array
    mean: Array
    sd: Array
    innovations: Law  # standardised, with the batch (factors, laws)

    def spaced(self, count: int) -> "Copulas":
        return self

    def collapsed_on(self, changes: Sample) -> Array:
        return jnp.bool_(False)  # each filter has judged that for itself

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
        rising = jnp.sort(residuals.masked(x, np.inf))
        return (jnp.searchsorted(rising, x) + jnp.searchsorted(rising, x, side="right") + 1).astype(x.dtype) / 2

    ranks = jax.vmap(of_factor, 1)(residuals.values)
    return Levels(ranks / (residuals.size + 1), (residuals.size + 1 - ranks) / (residuals.size + 1))


def _innovations(fit: Filter, free: Array) -> Law:
    return fit.dynamics.law(free, 0.0, 1.0).with_batch_shape(())


def _tomorrow(fit: Filter, changes: Sample) -> tuple[Array, Array, Law]:
    mean, variance = fit.next_day(changes).state
    return mean, jnp.sqrt(variance), _innovations(fit, fit.free)


def _plausible_tomorrows(fit: Filter, changes: Sample, noise: Array) -> tuple[Array, Array, Law]:
    """The mean and the log volatility move as their linear forms do, so that no draw leaves the stationary region."""
    if not len(fit.free):
        return jax.vmap(lambda _: _tomorrow(fit, changes), 1, -1)(noise)
    steps = matrices.product(root_of(jnp.where(jnp.isfinite(fit.covariance).all(), fit.covariance, 0)), noise)
    (mean, variance), slopes = fit.next_day(changes)
    low, high, _ = np.array(fit.dynamics.coordinates, mean.dtype).T

    def drawn(step: Array) -> tuple[Array, Array, Law]:
        shift, growth = (slopes.mean * step).sum(), (slopes.variance * step).sum() / variance
        sd = jnp.sqrt(variance) * jnp.exp(growth / 2)
        return mean + shift, sd, _innovations(fit, jnp.clip(fit.free + step, low, high))

    return jax.vmap(drawn, 1, -1)(steps)


def _plausible_copulas(found: Any, levels: Levels, changes: Sample, stream: Stream) -> tuple[Array, Array]:
    """Draws of df, and of the correlation's root."""
    df, factors = found.df, len(found.matrix)

    def densities(inverse_df: Array) -> Array:
        y = scores_at(1 / inverse_df, levels)
        return log_copula_density(1 / inverse_df, found.matrix, y)

    information = changes.weighted(jax.jvp(densities, (1 / df,), (jnp.ones_like(df),))[1] ** 2).sum()
    inverse_df = 1 / df + stream.child(0).normal((PLAUSIBLE_DRAWS,), df.dtype) * lax.rsqrt(information + 1)
    # A t law's scatter is as precise as that of fewer normal days (Tyler, 1983).
    days = jnp.maximum(changes.size * (df + factors) / (df + factors + 2), factors)
    roots = matrices.product(
        root_of(found.matrix)[..., None], bartlett(stream.child(1), days, factors, PLAUSIBLE_DRAWS)
    )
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

    reads_time_order, takes_weights = True, False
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

        def of_factor(x: Array) -> tuple[Filter, Any]:
            fit = filter_series(self.volatility, series := changes.with_values(x), forecast_only=True)
            return fit, jax.tree.map(lambda leaf: leaf[..., None], _tomorrow(fit, series))

        (fits, tomorrow), (_, factors) = jax.vmap(of_factor, 1)(changes.values), changes.values.shape
        levels, shares = _levels(changes.with_values(fits.residuals.values.T)), changes.weights / changes.size
        df = dependence.first_df({}, shares.dtype)
        found, converged = dependence.maximise_copula(levels, shares, df, factors > 1, _TOLERANCE)
        predictive = Copulas(jnp.asarray(found.df)[None], root_of(found.matrix)[..., None], *tomorrow)

        def plausible() -> Copulas:
            def drawn(fit: Filter, x: Array, number: Array) -> Any:
                noise = stream.child(0).child(number).normal((len(fit.free), PLAUSIBLE_DRAWS), x.dtype)
                return _plausible_tomorrows(fit, changes.with_values(x), noise)

            margins = jax.vmap(drawn)(fits, changes.values.T, jnp.arange(factors))
            return Copulas(*_plausible_copulas(found, levels, changes, stream.child(1)), *margins)

        status = first_failure(passed(status_and_caveats(fits.result)[0].max()), (converged, Status.FIT_FAILED))
        singular = ~jnp.isfinite(fits.covariance).all(), Caveat.WITHOUT_MODEL_ERROR
        caveats = caveats_where((True, jnp.bitwise_or.reduce(fits.caveats)), singular)
        return Outlook(predictive, plausible, status=status, caveats=caveats)
