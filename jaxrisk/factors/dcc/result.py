"""What `fit` gives for DCC. Its errors and its path of correlations are worked out on demand."""

import functools
from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import cast, derived, is_traced, replace
from jaxrisk.data import padding
from jaxrisk.execution.mapping import over_leading
from jaxrisk.factors.dcc.likelihood import Parameters, as_correlation, log_densities, on_bound
from jaxrisk.factors.dcc.paths import DynamicCorrelations
from jaxrisk.factors.dcc.process import DCCProcess
from jaxrisk.factors.dcc.stages import Stages
from jaxrisk.factors.factor_fit import FitWithMargins, nan_unless
from jaxrisk.factors.forecast_laws import only
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.inference.maximum import covariance_of_means
from jaxrisk.laws.joint.elliptical import Elliptical
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.measures.measure import Measure, as_function_of_law
from jaxrisk.numerics import matrices
from jaxrisk.reporting.named import Named, OneOrNamed, each, parts_of
from jaxrisk.reporting.status import status_and_caveats
from jaxrisk.results.estimate import Estimate, Estimates, estimate_of, explained
from jaxrisk.results.report import Figures, Metadata, labelled, parameters_at_limit
from jaxrisk.timeseries.process import Process

OfJointLaw = Callable[[JointLaw], Array]
_RANGES = {"a": (0.0, 1.0), "b": (0.0, 1.0), "df": (2.0, np.inf)}


def named_parameters(free: Array) -> Named[Array]:
    a, b, df = Parameters.at(free)
    return Named(a=a, b=b) if df is None else Named(a=a, b=b, df=df)


class DCCFit(FitWithMargins, padding.ByObservation):
    """The fit of `factors.DCC`, whose `params` are a, b and any df."""

    _stages: Stages
    _laws: DynamicCorrelations
    _is_day: Array  # for each row of the table

    @derived
    def covariance(self) -> Array:
        """Of `params`, with the errors of the margins and of the target allowed for."""
        return nan_unless(self._is_defined, _covariance_of(self._stages))

    @derived
    def stderr(self) -> dict[str, Array]:
        """For each of `params`; NaN for one on its bound."""
        variances = jnp.diagonal(self.covariance, axis1=-2, axis2=-1)
        return Named(
            (name, jnp.where(self._at_limit[name], jnp.nan, jnp.sqrt(variances[..., i])))
            for i, name in enumerate(self._params)
        )

    @derived
    def loglik(self) -> Array:
        """The joint log likelihood of all factors at the estimates, whichever likelihood gave those."""
        return nan_unless(self._is_defined, _loglik_of(self._stages))

    @property
    def parameter_count(self) -> int:
        """Those of the margins and the target's correlations too."""
        factors = self._stages.likelihood.target.shape[-1]
        return len(self._params) + factors * self._margins.parameter_count + factors * (factors - 1) // 2

    @property
    def correlations(self) -> Array:
        """Each day's matrix, given the days before, of shape (days, *columns, factors, factors); NaN in a gap."""
        paths = nan_unless(self._is_defined, _correlations_of(self._stages))
        return jnp.moveaxis(paths, -3, 0)[: self._is_day.shape[-1]]

    @property
    def next_correlation(self) -> Array:
        """Tomorrow's matrix, of shape (*columns, factors, factors)."""
        return nan_unless(self._is_defined, _next_day_of(self._laws)[0])

    @property
    def law(self) -> Elliptical:
        """The joint law of tomorrow's changes: a `MultivariateNormal` or a `MultivariateT`."""
        return replace(self._or_nan(_next_day_of(self._laws)[1]), names=self._names())

    def _names(self) -> tuple[object, ...] | None:
        return None if self._metadata.factors is None else tuple(self._metadata.factors)

    @property
    def process(self) -> Process:
        """The fitted model as a stationary process of all the factors. `process @ weights` is that of a linear book."""
        if self.n.ndim:
            raise ValueError("a process of several factors has no batch; fit one table at a time")
        if not is_traced(self.ok) and not self.ok:
            raise ValueError(f"the fit has failed, and so has no process: {self.reason}")
        stages = self._stages
        return DCCProcess(self.margins.process, stages.parameters, stages.likelihood.target, self._today, self._names())

    def estimate(self, measure: OfJointLaw | Mapping[str, OfJointLaw], *, interval: str = "best") -> Estimates:
        """A function of tomorrow's joint law, or a dict of them, with the delta method's error from both stages.

        Args:
            measure: such as `lambda law: ES(0.975)(law @ weights)`.
            interval: "delta", which is the "best". The likelihood methods do not apply.
        """
        chosen_interval(interval, no_profile="a model of factors")
        functions = as_function_of_law(measure)  # type: ignore[arg-type]
        if any(isinstance(function, Measure) for function in parts_of(functions)):
            raise TypeError("a measure needs a book; pass a function such as `lambda law: ES(0.975)(law @ weights)`")
        estimates = _estimates_of(self._stages, functions, *status_and_caveats(self), names=self._names())
        at_limit = parameters_at_limit(self)
        estimates = each(lambda estimate: replace(estimate, _at_limit=at_limit, _at_fault=self._at_fault), estimates)
        title = f"{self._metadata.method or self._name}, for the next day"
        return labelled(estimates, functions, Metadata(title, factors=self._metadata.factors))

    def _intervals(self, confidence: float, method: str) -> dict[str, tuple[Array, Array]]:
        intervals = super()._intervals(confidence, method)
        return Named(
            (name, (jnp.clip(low, *_RANGES[name]), jnp.clip(high, *_RANGES[name])))
            for name, (low, high) in intervals.items()
        )

    @property
    def _estimated(self) -> list[str]:
        return list(self._params)

    def _parameters_at_limit(self) -> dict[str, Array]:
        of_margins = {f"a margin's {name}": flags.any(-1) for name, flags in parameters_at_limit(self._margins).items()}
        return dict(self._at_limit) | of_margins

    def _shown(self) -> Figures:
        return dict(self.params)

    def _without_padding(self, padding_rows: int) -> Self:
        margins = padding.trimmed(self._margins, padding_rows)
        return replace(self, _margins=margins, _is_day=padding.shortened(self._is_day, padding_rows))

    def _with_gaps(self, kept: np.ndarray) -> Self:
        return self  # `Revalued` takes gaps, and so never puts them back


def at_limit(free: Array) -> Named[Array]:
    return Named(zip(named_parameters(free), on_bound(free), strict=True))


def _columns_of(stages: Stages) -> tuple[int, ...]:
    return stages.free.shape[:-1]


@tuned_jit
def _covariance_of(stages: Stages) -> Array:
    def of_table(stages: Stages) -> Array:
        slopes = jax.jacfwd(lambda free: jnp.stack(list(named_parameters(free).values())))(stages.free)
        return matrices.sandwich(slopes, covariance_of_means(stages.changes, stages.influence().free))

    return over_leading(of_table, _columns_of(stages), stages)


@tuned_jit
def _loglik_of(stages: Stages) -> Array:
    def of_table(stages: Stages) -> Array:
        likelihood = stages.likelihood
        densities = log_densities(stages.free, likelihood.target, likelihood.residuals)
        return stages.changes.masked(densities - stages.log_volatilities().sum(0)).sum()

    return over_leading(of_table, _columns_of(stages), stages)


@tuned_jit
def _correlations_of(stages: Stages) -> Array:
    def of_table(stages: Stages) -> Array:
        in_place = jax.vmap(jax.vmap(stages.changes.in_place, 1, 1), 2, 2)
        return in_place(stages.correlations())

    return over_leading(of_table, _columns_of(stages), stages)


@tuned_jit
def _next_day_of(laws: DynamicCorrelations) -> tuple[Array, Elliptical]:
    def of_table(laws: DynamicCorrelations) -> tuple[Array, Elliptical]:
        return as_correlation(only(laws).matrix), only(laws).tomorrow()

    return over_leading(of_table, laws.target.shape[:-3], laws)


@functools.partial(tuned_jit, static_argnames=("names",))
def _estimates_of(
    stages: Stages, functions: OneOrNamed[OfJointLaw], status: Array, caveats: Array, names: tuple[object, ...] | None
) -> Estimates:
    def of_table(stages: Stages, status: Array, caveats: Array) -> Estimates:
        influence = stages.influence()

        def of_function(function: OfJointLaw) -> Estimate:
            value, stderr = stages.errors_of(lambda law: function(replace(law, names=names)), influence)
            return explained(estimate_of(jnp.where(status == 0, value, jnp.nan), stderr, status, caveats))

        return each(of_function, cast(functions, stages.free.dtype))

    return over_leading(of_table, status.shape, stages, status, caveats)
