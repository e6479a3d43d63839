"""The base class of volatility models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import capability, cast, derived
from jaxrisk.core.shortcuts import withdraw
from jaxrisk.core.types import Data, Number
from jaxrisk.core.user_code.watching import watched
from jaxrisk.data import padding
from jaxrisk.data.columns import Columns, Rules, names_of
from jaxrisk.data.constraints import Constraint, as_interval
from jaxrisk.data.inputs import one_of
from jaxrisk.data.labels import ColumnError, naming_columns, require_date_order
from jaxrisk.data.sample import Later, Sample
from jaxrisk.execution.columns import ColumnTask, map_columns
from jaxrisk.inference.bayes.bayesian import Draws, SeriesModel
from jaxrisk.laws.law import Law
from jaxrisk.mcmc.driver import Schedule
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.results.report import Metadata, with_metadata
from jaxrisk.timeseries.estimation.filter import filter_series
from jaxrisk.timeseries.estimation.posterior import sample_posterior
from jaxrisk.timeseries.estimation.result import VolatilityFit, days_first
from jaxrisk.timeseries.estimation.space import BoxedSpace, Parameters, SearchSpace, starts_like_garch
from jaxrisk.timeseries.innovations import INNOVATIONS, InnovationsLike, known_shape_of, name_of
from jaxrisk.timeseries.recursion import MEANS


class Volatility(SeriesModel):
    """A model xₜ = mₜ + σₜ·Zₜ of a series, where σ²ₜ₊₁ = step(params, σ²ₜ, xₜ − mₜ). To add one, write that step.

    `constraints` maps each parameter to "real", "positive" or a pair (low, high). They are fitted along with those of
    the mean and of Z by maximum likelihood, in the units of the data. Stationarity is not imposed. A model without
    parameters only filters, about a mean of zero.

    Args:
        innovations: the law of Z, with mean zero and unit variance: "normal"; "student", with 2.05 ≤ df ≤ 500; or
            "skew-student", a `SkewStudentT` that also has |skew| ≤ 0.95. The families `Normal`, `StudentT` and
            `SkewStudentT` mean the same. A law such as `StudentT(5.0)` is standardised, and its shape is not fitted.
        mean: "constant" for mₜ = mu; or "ar1" for mₜ = mu + phi·(xₜ₋₁ − mu), with the series' mean before its start.
        covariance: standard errors come from the observed information of the "model", or from the "sandwich".

    Returns:
        A model to `fit` to a series, or to pass to `Filtered` or `Bayesian`.

    >>> import numpy as np, jaxrisk as risk
    >>> class Smoothing(risk.Volatility):
    ...     constraints = {"decay": (0, 1)}
    ...     def step(self, params, variance, shock):
    ...         return params["decay"] * variance + (1 - params["decay"]) * shock**2
    >>> calm_then_wild = np.random.default_rng(0).normal(size=1000) * np.repeat([1.0, 3.0], 500)
    >>> print(Smoothing().fit(calm_then_wild).next_volatility.round())
    3.0

    Reference:
        Engle (1982), Autoregressive conditional heteroscedasticity with estimates of the variance of United Kingdom
            inflation.
    """

    constraints: ClassVar[Mapping[str, Constraint]] = {}
    innovations = "normal"
    mean = "constant"
    covariance = "model"
    known_shape: dict[str, float] | None = None  # the parameters of the innovations, if they are not fitted

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw(cls, Volatility, ["step"], ["first_variance", "variances"])
        withdraw(cls, Volatility, ["constraints"], ["search_space", "known_parameters"])
        for name, constraint in cls.constraints.items():
            as_interval(constraint)
            if name in ("mu", "df"):
                raise ValueError(
                    f"{name!r} is fitted for every model; give the parameter of {cls.__name__} another name"
                )

    @classmethod
    def _wrapped(cls, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        return watched(method, elementwise=name in ("step", "first_variance"))

    def __init__(
        self, *, innovations: InnovationsLike = "normal", covariance: str = "model", mean: str = "constant"
    ) -> None:
        self.innovations = name_of(innovations)
        if isinstance(innovations, Law) and (shape := known_shape_of(innovations)):
            self.known_shape = shape
        self.covariance = one_of(covariance, "covariance", ("model", "sandwich"))
        self.mean = one_of(mean, "mean", MEANS)
        reserved = {}  # a parameter's name, and the option that fits it
        if mean == "ar1":
            reserved["phi"] = mean
        if "skew" in self.innovations:
            reserved["skew"] = self.innovations
        for name, option in reserved.items():
            if name in self.constraints:
                raise ValueError(f"{name!r} is fitted for {option!r}; rename the parameter of {type(self).__name__}")

    def step(self, params: Parameters, variance: Array, shock: Array) -> Array:
        """Tomorrow's variance, from today's and today's shock xₜ − mₜ, which is positive for a loss; elementwise.

        Args:
            params: the model's parameters, by name.
            variance: today's σ²ₜ.
            shock: today's xₜ − mₜ.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(self, params, variance, shock)")

    def fit(self, series: Data, *, nan_policy: str = "propagate") -> VolatilityFit:
        """Filter a series with days on axis 0; further axes are separate series.

        Args:
            series: losses in time order. Concrete data that is constant or holds inf raises a `ValueError`.
            nan_policy: "propagate" or "raise"; or "omit", under which the days around a gap count as neighbours.

        Returns:
            A `Fit`, which prints as a table. Each parameter is a field, and an entry of `params` and of
            `stderr`, where it is zero unless it was fitted. They, `loglik`, `aic`, `bic`, `n`, `next_mean`,
            `next_volatility` and `ok` have the columns' shape. `volatility` and the standardised `residuals` are shaped
            like the series, with NaN in its gaps.
            `estimate(measure)` gives the next day's risk, `interval()` the parameters' intervals, and `covariance`
            their covariance. `simulate(key, (days, paths))` draws from today on, and `process` is the stationary model.
            A fit that failed is NaN, with a `reason`; `note` qualifies one that did not, as for a parameter on a bound.
        """
        require_date_order(series, "series")
        columns = Columns(series, "series", Rules(self.fewest, in_time_order=True), nan_policy)
        days = len(columns.values)
        if days < self.fewest:
            raise ValueError(f"series has {days} days, and {type(self).__name__} needs at least {self.fewest}")
        if columns.is_complete:
            with naming_columns(series):
                check_series(np.asarray(columns.values))
        columns, added_padding = columns.padded()
        work = 2 * len(columns.values)
        fit = map_columns(ColumnTask(_fit_one, self), columns, work, work)
        fit = days_first(padding.trimmed(fit, added_padding))
        return with_metadata(fit, Metadata(self.method_name, columns=names_of(series, columns.shape)))

    @derived
    def fewest(self) -> int:
        return 20 if self.constraints else 2

    @derived
    def method_name(self) -> str:
        features = []
        if self.mean == "ar1":
            features.append("an AR(1) mean")
        if title := INNOVATIONS[self.innovations].title:
            features.append(title)
        name = type(self).__name__
        return f"{name} with {' and '.join(features)}" if features else name

    def check_sample(self, x: np.ndarray) -> None:
        check_series(x)

    def posterior_of(
        self,
        sample: Sample,
        later: Later | None,
        log_prior: Callable[..., Number] | None,
        chains: int,
        schedule: Schedule,
        stream: Stream,
    ) -> Draws:
        return sample_posterior(self, sample, later, log_prior, chains, schedule, stream)

    @capability
    def has_mean_ahead(self) -> bool:
        """Whether losses after the first day have a finite mean under the model's own innovations."""
        return True

    @capability
    def known_parameters(self) -> Mapping[str, Array | float]:
        """Entries of `params` that are not fitted."""
        return {}

    @capability
    def first_variance(self, params: Parameters, mean_square: Array) -> Array:
        """The first day's. By default the day before had the mean squared shock as both variance and squared shock."""
        shock = jnp.sqrt(mean_square)
        return (self.step(params, mean_square, shock) + self.step(params, mean_square, -shock)) / 2

    @capability
    def variances(self, params: Parameters, first: Array, shocks: Array) -> tuple[Array, Array] | None:
        """A faster way than step by step to each day's variance and the next day's; None if there is none."""
        return None

    @capability
    def starts(self, variance: Array) -> Sequence[Parameters]:
        """Where the fit climbs from, for a series of this variance. By default where the step is most like GARCH's."""
        return starts_like_garch(self, variance)

    @capability
    def search_space(self, variance: Array) -> SearchSpace:
        """The box in which the fit moves, and the parameters at each point of it. By default that of `constraints`."""
        return BoxedSpace(self.constraints, self.starts(variance))


def check_series(x: np.ndarray) -> None:
    """Raise if a column holds inf or is constant."""
    largest, smallest = x.max(0), x.min(0)
    is_finite = np.isfinite([largest, smallest]).all()  # the usual case, which needs no further pass over the data
    infinite = np.zeros_like(largest, bool) if is_finite else np.isinf(x).any(0)
    for fault, has_fault in (("holds inf", infinite), ("is constant", largest == smallest)):
        if has_fault.any():
            message = f"the series {fault}, so its volatility cannot be estimated"
            if has_fault.ndim == 1:
                raise ColumnError("column {} of " + message, int(has_fault.argmax()))
            column = f"column {', '.join(map(str, np.argwhere(has_fault)[0]))} of " if has_fault.ndim else ""
            raise ValueError(column + message)


def _fit_one(model: Volatility, sample: Sample, _: None) -> VolatilityFit:
    return filter_series(cast(model, sample.values.dtype), sample).result
