"""What `fit` gives for a joint law."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.compilation.kernels import left_to_xla
from jaxrisk.core.lanes import over_leading
from jaxrisk.core.pytree import cast, derived, replace, unchecked
from jaxrisk.core.types import Data
from jaxrisk.data.columns import Columns, Rules
from jaxrisk.data.inputs import as_probability, as_sample
from jaxrisk.data.labels import by_name
from jaxrisk.data.sample import Sample
from jaxrisk.execution.columns import ColumnTask, map_columns
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.inference.multivariate.joint import JointFitter
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.laws.joint.ellipse import labels_of
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import parameters_of
from jaxrisk.measures.measure import Measure, as_function_of_law
from jaxrisk.reporting.named import Named, each, parts_of
from jaxrisk.reporting.status import status_and_caveats
from jaxrisk.reporting.tables import Table
from jaxrisk.results.estimate import Estimate, Estimates, standard_error
from jaxrisk.results.fit import Fit
from jaxrisk.results.intervals import normal_critical_value
from jaxrisk.results.report import Metadata, labelled, with_metadata

Marginals: TypeAlias = type[Law] | Sequence[type[Law]] | Mapping[str, type[Law]] | None
OfJointLaw: TypeAlias = Callable[[JointLaw], Array]
_MOST_SHOWN = 300  # parameters. The errors of more take seconds, so printing does not ask for them.


class JointFit(Fit):
    """The parameters' `covariance` grows as the fourth power of the factors, so it is worked out on demand."""

    law: JointLaw
    _fitter: JointFitter
    _vector: Array
    _sample: Sample

    def _by_name(self, vector: Array, diagonal: float = 1.0) -> dict[str, Any]:
        law = _laws_at(self._fitter, vector, diagonal=diagonal)
        found = Named((name, value) for name, value in vars(law).items() if value is not None and name != "names")
        if "marginals" in found:
            found["marginals"] = [Named(parameters_of(marginal)) for marginal in law.marginals]
        return found

    @derived
    def params(self) -> dict[str, Any]:
        """The law's parameters by name. A copula's "marginals" are a list of dicts."""
        return self._by_name(self._vector)

    @derived
    def covariance(self) -> Array:
        """Of the parameters, in the order in which they print."""
        return _in_units(*_covariances(self._fitter, self._vector, self._sample))

    def _errors(self) -> Array:
        units, covariance = _covariances(self._fitter, self._vector, self._sample)
        return units * standard_error(jnp.diagonal(covariance, axis1=-2, axis2=-1), self._vector)

    def _parameters_at_limit(self) -> dict[str, Array]:
        return dict(zip(self._fitter.entries(), jnp.moveaxis(self._fitter.on_bound(self._vector), -1, 0), strict=True))

    @derived
    def stderr(self) -> dict[str, Any]:
        """Shaped like `params`; zero for a parameter that is fixed or on its bound."""
        return self._by_name(self._errors(), 0.0)

    def _intervals(self, confidence: float, method: str) -> dict[str, tuple[Any, Any]]:
        chosen_interval(method, no_profile="a joint law")
        margin = normal_critical_value(as_probability(confidence, "confidence")) * self._errors()
        low, high = self._by_name(self._vector - margin), self._by_name(self._vector + margin)
        return Named((name, (low[name], high[name])) for name in low)

    def estimate(self, measure: OfJointLaw | Mapping[str, OfJointLaw], *, interval: str = "best") -> Estimates:
        """A function of the fitted law, or a dict of them, with the delta method's error.

        Args:
            measure: such as `lambda law: ES(0.975)(law @ weights)`.
            interval: "delta", which is the "best". The likelihood methods do not apply.
        """
        chosen_interval(interval, no_profile="a joint law")
        functions = as_function_of_law(measure)  # type: ignore[arg-type]
        if any(isinstance(function, Measure) for function in parts_of(functions)):
            raise TypeError("a measure needs a book; pass a function such as `lambda law: ES(0.975)(law @ weights)`")
        units, covariance = _covariances(self._fitter, self._vector, self._sample)
        fit = ParameterEstimate(self._vector, covariance, *status_and_caveats(self))
        return labelled(_measures_of(self._fitter, fit, units, functions), functions, self._metadata)

    @property
    def _estimated(self) -> list[str]:
        return [name for name, is_estimated in self._fitter.entries().items() if is_estimated]

    @property
    def is_maximum(self) -> bool:
        return not (self._sample.is_weighted or self._fitter.marginals)

    def _entries(self) -> tuple[dict[str, Any], dict[str, Any]]:
        names = self._fitter.entries()
        errors = self._errors() if len(names) <= _MOST_SHOWN else np.full(self._vector.shape, np.nan)
        params, stderr = (
            dict(zip(names, np.moveaxis(np.asarray(v), -1, 0), strict=True)) for v in (self._vector, errors)
        )
        return params, stderr

    def _table(self) -> Table:
        table, count = super()._table(), self._vector.shape[-1]
        left_out = [f"The errors of {count:,} parameters take a while; `stderr` works them out."] * (
            count > _MOST_SHOWN
        )
        return replace(
            table, title=table.title.replace(" losses", " rows"), notes=[*table.notes, *left_out], whole=count <= 40
        )


@functools.partial(tuned_jit, static_argnames=("diagonal",))
def _laws_at(fitter: JointFitter, vector: Array, diagonal: float) -> Any:
    return over_leading(lambda vector: fitter.law_at(vector, diagonal), vector.shape[:-1], vector)


@tuned_jit
def _covariances(fitter: JointFitter, vector: Array, sample: Sample) -> tuple[Array, Array]:
    """Each parameter's unit, and their covariance in those units."""
    units, covariance = over_leading(fitter.standard_covariance, vector.shape[:-1], vector, sample)
    return units, jnp.where(jnp.isnan(vector)[..., None], jnp.nan, covariance)


def _in_units(units: Array, covariance: Array) -> Array:
    return units[..., :, None] * covariance * units[..., None, :]


def _law_in_units(fitter: JointFitter, units: Array, vector: Array) -> JointLaw:
    return fitter.law_at(units * vector)


@tuned_jit
def _measures_of(fitter: JointFitter, fit: ParameterEstimate, units: Array, functions: Any) -> Estimates:
    def one(fit: ParameterEstimate, units: Array) -> Estimates:
        def of_function(function: Any) -> Estimate:
            law_at: Any = Partial(_law_in_units, fitter, units)
            found = measure_of_fit(function, law_at, replace(fit, vector=fit.vector / units), True)
            gradient = found.gradient / jnp.broadcast_to(units, found.gradient.shape)
            return replace(found, gradient=gradient, covariance=_in_units(units, found.covariance))

        return each(of_function, cast(functions, fit.vector.dtype))

    return over_leading(one, fit.status.shape, fit, units)


def _fit_one(fitter: JointFitter, sample: Sample, _: None) -> JointFit:
    vector, status, caveats = cast(fitter, sample.values.dtype)(sample)
    law = fitter.law_at(vector)
    return unchecked(
        JointFit,
        law=law,
        loglik=sample.weighted(law.log_density(sample.values.T)).sum(),
        n=jnp.asarray(sample.count, jnp.int32),
        _fitter=replace(fitter, fixed=dict.fromkeys(fitter.fixed)),
        _vector=vector,
        _sample=sample,
        _status=status,
        _caveats=caveats,
    )


def fit_joint(
    family: type[JointLaw],
    sample: Data,
    marginals: Marginals,
    covariance: str,
    fixed: Mapping[str, Any] | None,
    weights: Data | None,
    nan_policy: str,
) -> JointFit:
    shape, names = as_sample(sample).shape, labels_of(sample)
    if len(shape) < 2:
        raise ValueError(f"sample must have shape (days, factors) for {family.__name__}, got {shape}")
    fixed = {name: by_name(value, names, name) for name, value in (fixed or {}).items()}
    fitter = JointFitter(family, shape[1], names, by_name(marginals, names, "marginals"), covariance, fixed)
    columns = Columns(sample, "sample", Rules(fitter.fewest, observation_ndim=1), nan_policy, weights).without_gaps()
    if (days := len(columns.values)) < fitter.fewest:
        raise ValueError(f"sample has {days} rows, and {family.__name__} of {shape[1]} factors needs {fitter.fewest}")
    columns = columns.padded()[0]
    work = len(columns.values) * shape[1]
    found = map_columns(
        ColumnTask(_fit_one, fitter), columns, 2 * work, left_to_xla(work) if fitter.marginals else work
    )
    return with_metadata(found, Metadata(fitter.method_name))
