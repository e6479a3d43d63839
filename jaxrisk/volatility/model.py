"""The variance recursion that GARCH and EWMA share, and what a volatility filter returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.core.compilation.jit import tuned_jit
from jaxrisk.core.inputs import as_sample
from jaxrisk.core.labels import require_date_order
from jaxrisk.core.lanes import over_columns
from jaxrisk.core.pytree import Module, cast, is_traced
from jaxrisk.core.status import Caveat, Judged, Status, caveats_where, finite_checks, first_failure, passed
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.law import Law
from jaxrisk.numerics.recurrence import decayed_sums
from jaxrisk.volatility.ties import collapses, ends_in_halt


class Recursion(NamedTuple):
    """σ²ₜ₊₁ = omega + (alpha + gamma·[eₜ > 0])·eₜ² + beta·σ²ₜ, with eₜ = xₜ − mu. Time is on axis 0."""

    mu: Any
    omega: Any
    alpha: Any
    gamma: Any
    beta: Any

    def news(self, shock: Array) -> Array:
        weight = self.alpha if self.gamma is None else self.alpha + jnp.where(shock > 0, self.gamma, 0)
        return self.omega + weight * shock * shock

    def first(self, mean_square: Array) -> Array:
        """Before the sample, σ² and e² are both the mean of e²."""
        return self.omega + (self.alpha + self.beta + (0 if self.gamma is None else self.gamma / 2)) * mean_square

    def step(self, variance: Array, x: Array) -> Array:
        return self.news(x - self.mu) + self.beta * variance

    def variances(self, x: Array) -> tuple[Array, Array]:
        """Each day's variance, and the next day's."""
        shocks = x - self.mu
        return decayed_sums(self.beta, self.first((shocks * shocks).mean(0)), self.news(shocks))

    def simulate(self, variance: Array, residuals: Array) -> Array:
        """The losses that follow from a first variance and these standardised residuals."""

        def step(variance: Array, z: Array) -> tuple[Array, Array]:
            shock = jnp.sqrt(variance) * z
            return self.news(shock) + self.beta * variance, self.mu + shock

        return lax.scan(step, jnp.broadcast_to(variance, residuals.shape[1:]), residuals)[1]


class VolatilityFit(Judged):
    """A filtered series, in the series' own units; see `Garch.fit`."""

    mu: Array
    omega: Array
    alpha: Array
    gamma: Array
    beta: Array
    df: Array
    loglik: Array
    stderr: dict[str, Array]
    volatility: Array
    residuals: Array
    next_volatility: Array
    _covariance: Array  # of the parameters in `stderr`, sorted by name and divided by their `_units`
    _units: Array
    _model_caveats: Array  # those that hold even where the parameters' standard errors are not used

    @classmethod
    def _of(
        cls,
        recursion: Recursion,
        x: Array,
        status: Array,
        *,
        df: Array,
        bounds: ArrayLike = Caveat.NONE,
        forecast_only: bool = False,
        **details: Any,
    ) -> "VolatilityFit":
        """Filter `x`, and judge the result. A fault in the data comes before the model's own `status`."""
        variances, following = recursion.variances(x)
        scales = jnp.sqrt(jnp.append(variances, following) * (1 - 2 / df))
        days = 1 if forecast_only else len(scales)
        info, square = jnp.finfo(x.dtype), (x * x).max()
        status = first_failure(
            *finite_checks(x),
            (x.max() > x.min(), Status.CONSTANT),
            ((square > 1e6 * float(info.tiny)) & (square < 1e-6 * float(info.max)), Status.VARIANCE_OUT_OF_RANGE),
            (~collapses(x, scales, days), Status.VOLATILITY_COLLAPSED),
            passed(status),
            (scales[-days:].min() > 0, Status.VOLATILITY_COLLAPSED),
        )
        caveats = caveats_where((True, bounds), (ends_in_halt(x), Caveat.ENDS_IN_HALT))
        singular = ~jnp.isfinite(details["_covariance"]).all()
        fields = recursion._replace(gamma=0 * recursion.beta if recursion.gamma is None else recursion.gamma)._asdict()
        fields |= details | {
            "df": df,
            "volatility": jnp.sqrt(variances),
            "residuals": (x - recursion.mu) * lax.rsqrt(variances),
            "next_volatility": jnp.sqrt(following),
        }
        return cls._unchecked(
            **jax.tree.map(lambda leaf: jnp.where(status == 0, leaf, jnp.nan), fields),
            _status=status,
            _caveats=caveats | caveats_where((singular, Caveat.SINGULAR_INFORMATION)),
            _model_caveats=caveats,
        )

    def __repr__(self) -> str:
        return self._repr_of("VolatilityFit", **{k: v for k, v in vars(self).items() if not k.startswith("_")})

    def _innovations(self) -> Law:
        """The model's own law of the residuals, with unit variance."""
        zero = jnp.zeros_like(self.df)
        if "df" not in self.stderr:
            return Normal._unchecked(loc=zero, scale=zero + 1)
        return StudentT._unchecked(df=self.df, loc=zero, scale=jnp.sqrt(1 - 2 / self.df))

    def _rerun(self, x: Array) -> "VolatilityFit":
        """With the next day's volatility that these parameters give after the series `x`."""
        return self._replace(next_volatility=jnp.sqrt(self._recursion.variances(x)[1]))

    @property
    def _recursion(self) -> Recursion:
        return Recursion(self.mu, self.omega, self.alpha, self.gamma, self.beta)


class Volatility(Module):
    """A model of how a series' variance moves."""

    _fewest = 2

    def fit(self, series: Any) -> VolatilityFit:
        """Filter a series with days on axis 0; further axes are separate series.

        The result has `mu`, `omega`, `alpha`, `gamma`, `beta`, `df`, `loglik`, `ok`, the dict `stderr` of the fitted
        parameters, and `next_volatility`, each with the columns' shape; and `volatility` and the standardised
        `residuals`, shaped like the series. A fit that failed is NaN, with `ok=False` and a `reason`: NaN in the
        series, ties that collapse the volatility, or no convergence. `note` says what qualifies a fit that is `ok`,
        such as a parameter on its bound. Concrete data that is constant or holds inf raises a `ValueError`.
        """
        require_date_order(series, "series")
        x = as_sample(series, "series")
        if len(x) < self._fewest:
            raise ValueError(f"series has {len(x)} days, and {type(self).__name__} needs at least {self._fewest}")
        if not is_traced(x):
            self._check(np.asarray(x))
        return _fit_columns(self, x)

    def _check(self, x: np.ndarray) -> None:
        for fault, found in (("holds inf", np.isinf(x).any(0)), ("is constant", x.max(0) == x.min(0))):
            if found.any():
                column = f"column {', '.join(map(str, np.argwhere(found)[0]))} of " if found.ndim else ""
                raise ValueError(f"{column}the series {fault}, so its volatility cannot be estimated")

    def _fit(self, x: Array, forecast_only: bool = False) -> VolatilityFit:
        """With `forecast_only`, a fault in the past that cannot reach `next_volatility` is no failure."""
        raise NotImplementedError


@tuned_jit
def _fit_columns(model: Volatility, x: Array) -> VolatilityFit:
    fit = over_columns(cast(model, x.dtype)._fit, x.ndim - 1)(x)
    return fit._replace(volatility=jnp.moveaxis(fit.volatility, -1, 0), residuals=jnp.moveaxis(fit.residuals, -1, 0))
