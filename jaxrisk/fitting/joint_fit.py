"""What `fit` gives for a joint law."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.compilation.kernels import left_to_xla
from jaxrisk.core.pytree import cast, derived, replace, unchecked
from jaxrisk.core.types import AnyArray, Data, PyTree
from jaxrisk.data.columns import Columns, Rules
from jaxrisk.data.inputs import as_probability, as_sample
from jaxrisk.data.labels import by_name
from jaxrisk.data.sample import Sample
from jaxrisk.execution.columns import ColumnTask, map_columns
from jaxrisk.execution.mapping import over_leading
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.inference.multivariate.joint import JointFitter
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.laws.joint.ellipse import labels_of
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import parameters_of
from jaxrisk.measures.measure import Measure, as_function_of_law
from jaxrisk.reporting.named import Named, OneOrNamed, each, parts_of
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
    """The fit of a joint law. Its `covariance` grows as the fourth power of the factors, so it is found on demand."""

    law: JointLaw
    _fitter: JointFitter
    _vector: Array
    _sample: Sample

    def _by_name(self, vector: Array, diagonal: float = 1.0) -> dict[str, PyTree]:
        """The entries of a vector, arranged like the law's parameters. A correlation matrix gets this `diagonal`."""
        law = _laws_at(self._fitter, vector, diagonal=diagonal)
        params = Named((name, value) for name, value in vars(law).items() if value is not None and name != "names")
        if "marginals" in params:
            params["marginals"] = [Named(parameters_of(marginal)) for marginal in params["marginals"]]
        return params

    @derived
    def params(self) -> dict[str, PyTree]:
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
        on_bound = jnp.moveaxis(self._fitter.on_bound(self._vector), -1, 0)
        return dict(zip(self._fitter.entries(), on_bound, strict=True))

    @derived
    def stderr(self) -> dict[str, PyTree]:
        """Shaped like `params`; zero for a parameter that is fixed or on its bound."""
        return self._by_name(self._errors(), diagonal=0.0)

    def _intervals(self, confidence: float, method: str) -> dict[str, tuple[PyTree, PyTree]]:
        chosen_interval(method, no_profile="a joint law")  # raises for any method but the delta method
        margin = normal_critical_value(as_probability(confidence, "confidence")) * self._errors()
        low = self._by_name(self._vector - margin)
        high = self._by_name(self._vector + margin)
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

    def _entries(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        names = self._fitter.entries()

        def by_entry(vector: AnyArray) -> dict[str, np.ndarray]:
            return dict(zip(names, np.moveaxis(np.asarray(vector), -1, 0), strict=True))

        errors = self._errors() if len(names) <= _MOST_SHOWN else np.full(self._vector.shape, np.nan)
        return by_entry(self._vector), by_entry(errors)

    def _table(self) -> Table:
        table = super()._table()
        count = self._vector.shape[-1]
        notes = list(table.notes)
        if count > _MOST_SHOWN:
            notes.append(f"The errors of {count:,} parameters take a while; `stderr` works them out.")
        return replace(table, title=table.title.replace(" losses", " rows"), notes=notes, whole=count <= 40)


@functools.partial(tuned_jit, static_argnames=("diagonal",))
def _laws_at(fitter: JointFitter, vector: Array, diagonal: float) -> JointLaw:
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
def _measures_of(
    fitter: JointFitter, fit: ParameterEstimate, units: Array, functions: OneOrNamed[OfJointLaw]
) -> Estimates:
    """The delta method in the parameters' `units`, in which `fit` has its covariance, and then back in the data's."""

    def of_column(fit: ParameterEstimate, units: Array) -> Estimates:
        def of_function(function: OfJointLaw) -> Estimate:
            law_at = Partial(_law_in_units, fitter, units)
            estimate = measure_of_fit(function, law_at, replace(fit, vector=fit.vector / units), errors=True)
            gradient = estimate.gradient / jnp.broadcast_to(units, estimate.gradient.shape)
            return replace(estimate, gradient=gradient, covariance=_in_units(units, estimate.covariance))

        return each(of_function, cast(functions, fit.vector.dtype))

    return over_leading(of_column, fit.status.shape, fit, units)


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
    fixed: Mapping[str, Data | None] | None,
    weights: Data | None,
    nan_policy: str,
) -> JointFit:
    shape = as_sample(sample).shape
    names = labels_of(sample)
    if len(shape) < 2:
        raise ValueError(f"sample must have shape (days, factors) for {family.__name__}, got {shape}")
    factors = shape[1]
    fixed = {name: by_name(value, names, name) for name, value in (fixed or {}).items()}
    fitter = JointFitter(
        family,
        factors=factors,
        names=names,
        marginals=by_name(marginals, names, "marginals"),
        covariance=covariance,
        fixed=fixed,
    )
    columns = Columns(sample, "sample", Rules(fitter.fewest, observation_ndim=1), nan_policy, weights).without_gaps()
    days = len(columns.values)
    if days < fitter.fewest:
        raise ValueError(f"sample has {days} rows, and {family.__name__} of {factors} factors needs {fitter.fewest}")
    columns = columns.padded()[0]
    work = len(columns.values) * factors
    inner_work = left_to_xla(work) if fitter.marginals else work
    fit = map_columns(ColumnTask(_fit_one, fitter), columns, 2 * work, inner_work)
    return with_metadata(fit, Metadata(fitter.method_name))
