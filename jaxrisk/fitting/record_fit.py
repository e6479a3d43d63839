"""What `fit` gives for losses with covariates, truncation or censoring."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.compilation.jit import largest_input, tuned_jit
from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import Module, cast, derived, replace, unchecked
from jaxrisk.core.types import Data
from jaxrisk.data.columns import Columns, Rules, names_of
from jaxrisk.data.constraints import REAL
from jaxrisk.data.labels import by_rows, is_pandas
from jaxrisk.data.sample import Sample
from jaxrisk.execution.columns import ColumnTask, map_columns
from jaxrisk.execution.mapping import over_leading
from jaxrisk.fitting.family_fit import FamilyFit, without_coordinates
from jaxrisk.inference.covariates.records import CENSORED, LOSS, Design, records_of
from jaxrisk.inference.covariates.regression import RecordSurface, Regression, fit_records
from jaxrisk.inference.family.fitter import Fitter
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval, remarked_interval
from jaxrisk.inference.plugged import measures_of_family
from jaxrisk.inference.product import Part
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import interval_of
from jaxrisk.measures.measure import Measures, as_function_of_law
from jaxrisk.numerics import matrices
from jaxrisk.reporting.named import Named, OneOrNamed, each
from jaxrisk.reporting.status import Caveat, caveats_where
from jaxrisk.results.estimate import Estimate, Estimates
from jaxrisk.results.report import Metadata, labelled, with_metadata

Covariates: TypeAlias = Mapping[str, Data | Mapping[str, Data]] | None
At: TypeAlias = Mapping[str, Data] | Data | None


def _vector_of(model: Regression) -> Array:
    return jnp.stack(list(model.parameters().values()))


def _linked_vector(model: Regression) -> Array:
    return jnp.stack(list(model.linked().values()))


def _measure_at(measure: Callable[[Law], Array], covariates: Array, model: Regression) -> Array:
    return measure(model.law(covariates))


def _law_at(covariates: Array, model: Regression) -> Law:
    return model.law(covariates)


def named_values(at: object, names: tuple[str, ...]) -> dict[str, Data]:
    """A user's `at`, with its names checked. A DataFrame may hold further columns, but a dict may not."""

    def refusal(got: object) -> ValueError:
        if not names:
            return ValueError(f"at must give nothing, as there are no covariates; got {got}")
        return ValueError(f"at must give a value for each of {', '.join(map(repr, names))}; got {got}")

    if at is None:
        given = {}
    elif isinstance(at, Mapping) or is_pandas(at):
        given = {str(name): value for name, value in at.items()}
    else:
        raise refusal(at)
    if not set(names) <= set(given) or (isinstance(at, Mapping) and len(given) > len(names)):
        raise refusal(list(given))
    return {name: given[name] for name in names}


class RecordFit(FamilyFit):
    """A parameter with covariates is given where those are zero, and "loc:Year" is its slope in the column Year.

    For a covariate of classes it is given in the first class, and "loc:zone[B]" is what the class B adds to that.
    """

    _static = ("_fixed", "_weighted")

    _fixed: tuple[str, ...]
    _weighted: bool
    _model: Regression
    _fit: ParameterEstimate
    _surface: RecordSurface

    @derived
    def _covariate_names(self) -> tuple[str, ...]:
        return self._model.design.covariates

    @property
    def _estimated(self) -> list[str]:
        return [name for name in self.params if name not in self._fixed]

    @property
    def is_maximum(self) -> bool:
        return not self._weighted

    def _covariates(self, values: Mapping[str, Data]) -> Array:
        """The design's columns at these values of the covariates, stacked on axis 0."""
        columns = jnp.broadcast_arrays(*self._model.design.columns_at(values))
        if not columns:
            return jnp.zeros(0, self.loglik.dtype)
        return jnp.stack(columns).astype(self.loglik.dtype)

    def _part(self, at: Mapping[str, Data]) -> tuple[Part, Callable[..., Law]]:
        model_at = Partial(Regression.at, self._model)
        to_law = Partial(_law_at, self._covariates(at))
        caveats = self._fit.caveats | caveats_where((self._model.design.is_truncated, Caveat.WHOLE_LOSSES))
        return Part(replace(self._fit, caveats=caveats), self._surface, model_at), to_law

    def law_at(self, at: At) -> Law:
        """The law of a whole loss at these covariates. Its batch is the columns' shape, then that of the values.

        Args:
            at: a number, a class's name or an array of those for each covariate, by name; or a DataFrame.
        """
        return _laws_at(self._model, self._fit.vector, self._covariates(named_values(at, self._covariate_names)))

    @property
    def law(self) -> Law:
        """That of a whole loss, before any deductible and limit, for a unit of exposure. See also `law_at`."""
        if self._model.design.names:
            raise AttributeError("with covariates there is a law for each of their values; use law_at({...})")
        return self.law_at(None)

    def _interval_method(self, interval: str) -> str:
        return chosen_interval(interval, no_rstar="covariates, truncation, censoring or exposure")

    def estimate(self, measure: Measures, *, at: At = None, interval: str = "best") -> Estimates:
        """The `Estimate` of a measure, or a dict of them, of `law_at(at)`.

        Args:
            measure: a measure or any function of a law, or a dict of them.
            at: as for `law_at`.
            interval: "profile", which is the "best", or "delta". r* does not apply.
        """
        measures = as_function_of_law(measure)
        covariates = self._covariates(named_values(at, self._covariate_names))
        of_model = each(lambda measure: Partial(_measure_at, measure, covariates), measures)
        estimates = _estimates(self._model, self._fit, self._surface, of_model, self._interval_method(interval))
        law = self.law_at(at)
        return labelled(each(lambda estimate: replace(estimate, law=law), estimates), measures, self._metadata)

    def _intervals(self, confidence: float, method: str) -> dict[str, tuple[Array, Array]]:
        """They are found on each link's scale, and then mapped back."""
        method = self._interval_method(method)
        estimate = _estimates(self._model, self._fit, self._surface, Partial(_linked_vector), method)
        assert isinstance(estimate, Estimate)
        low, high = remarked_interval(estimate, confidence)
        roles = self._model.coordinates.family.constraints
        ranges = {name: interval_of(roles[name]) if name in roles else REAL for name in self.params}

        def end(ends: Array, i: int, name: str) -> Array:
            return jnp.clip(self._model.unlinked(name, ends[..., i]), *ranges[name])

        return Named((name, (end(low, i, name), end(high, i, name))) for i, name in enumerate(ranges))


def residuals_of(fit: RecordFit) -> tuple[np.ndarray, np.ndarray]:
    """The Cox-Snell residuals of the observations of one sample, and which of them are censored."""
    surface = fit._surface
    if fit.loglik.ndim or surface.is_discrete:
        raise TypeError("residuals need a fit of one sample, and not of counts")
    present = np.asarray(surface.sample.present)
    records = np.asarray(surface.sample.values)
    return np.asarray(_residuals(surface), float)[present], records[present, CENSORED] > 0


_residuals = tuned_jit(RecordSurface.residuals, work=largest_input)


@functools.partial(tuned_jit, work=largest_input)
def _laws_at(model: Regression, free: Array, covariates: Array) -> Law:
    def of_column(model: Regression, free: Array) -> Law:
        return model.at(free).law(covariates).with_batch_shape(covariates.shape[1:])

    return over_leading(of_column, free.shape[:-1], model, free)


@functools.partial(tuned_jit, work=largest_input, static_argnames=("interval",))
def _estimates(
    model: Regression,
    fit: ParameterEstimate,
    surface: RecordSurface,
    functions: OneOrNamed[Callable[[Regression], Array]],
    interval: str,
) -> Estimates:
    def of_column(model: Regression, fit: ParameterEstimate, surface: RecordSurface) -> Estimates:
        model_at = Partial(Regression.at, model)
        measures = cast(functions, fit.vector.dtype)
        estimates = measures_of_family(measures, model_at, fit, surface, errors=True, interval=interval)
        return each(without_coordinates, estimates)

    return over_leading(of_column, fit.status.shape, model, fit, surface)


class _Task(Module):
    """The settings that the fits of all columns share."""

    _static = ("design",)

    def __init__(self, fitter: Fitter, design: Design) -> None:
        self.fitter = fitter
        self.design = design


@kernel
def _fit_one(task: _Task, sample: Sample, _: None) -> RecordFit:
    model, fit, surface, loglik = fit_records(cast(task.fitter, sample.values.dtype), task.design, sample)
    to_units = jax.jacfwd(lambda free: _vector_of(model.at(free)))(fit.vector)
    covariance = model.coordinates.in_range(matrices.sandwich(to_units, fit.covariance))
    return unchecked(
        RecordFit,
        params=model.at(fit.vector).parameters(),
        covariance=jnp.where(fit.status == 0, covariance, jnp.nan),
        loglik=loglik,
        n=jnp.asarray(sample.count, jnp.int32),
        _weighted=sample.is_weighted,
        _fixed=tuple(task.fitter.fixed),
        _model=model,
        _fit=fit,
        _surface=surface,
        _at_limit=fit.at_limit,
        _status=fit.status,
        _caveats=fit.caveats,
    )


def _method_name(fitter: Fitter, design: Design) -> str:
    features = {
        "covariates": design.slopes,
        "truncation": design.is_truncated,
        "censoring": design.is_censored,
        "exposure": design.exposed,
    }
    used = [name for name, is_used in features.items() if is_used]
    if not used:
        return fitter.method_name
    return f"{fitter.method_name} with {' and '.join(used)}"


def fit_with_records(
    fitter: Fitter,
    sample: Data,
    weights: Data | None,
    nan_policy: str,
    covariates: Covariates,
    truncated_below: Data | None,
    censored: Data | None,
    exposure: Data | None,
) -> RecordFit:
    if fitter.method != "mle":
        raise ValueError("covariates, truncation, censoring and exposure need method='mle'")
    omits = nan_policy == "omit"
    records, design = records_of(fitter, sample, covariates, truncated_below, censored, omits, exposure)
    fewest = fitter.fewest + len(design.slopes)
    weights = by_rows(weights, sample, "weights")
    columns = Columns(records, "sample", Rules(fewest, observation_ndim=1), nan_policy, weights).without_gaps()
    n = len(columns.values)
    if n < fewest:
        raise ValueError(
            f"sample has {n} observations, and this model of {fitter.family.__name__} needs at least {fewest}"
        )
    if columns.is_complete:
        fitter.check(np.asarray(records[:, LOSS]))
    metadata = Metadata(_method_name(fitter, design), columns=names_of(sample, columns.shape))
    columns = columns.padded()[0]
    rows = len(columns.values)
    fit = map_columns(ColumnTask(_fit_one, _Task(fitter, design)), columns, rows * (fewest + 1), rows)
    return with_metadata(fit, metadata)
