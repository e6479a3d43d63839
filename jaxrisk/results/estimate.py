"""What every estimator returns."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import replace, unchecked
from jaxrisk.core.types import Number
from jaxrisk.data.inputs import as_probability
from jaxrisk.numerics.special.elementary import sqrt_or_zero
from jaxrisk.reporting.named import Named, OneOrNamed
from jaxrisk.reporting.status import (
    NO_STANDARD_ERROR,
    Caveat,
    Status,
    caveats_where,
    diagnosed,
    finite_checks,
    first_failure,
    passed,
    status_and_caveats,
    with_status,
)
from jaxrisk.reporting.tables import Table, number
from jaxrisk.results.intervals import IntervalRule, NormalInterval, ScaledInterval, WidenedInterval
from jaxrisk.results.report import Figures, Report, parameters_at_limit

_SHOWN_DETAILS = ("exceedances", "clusters", "extremal_index", "block", "mcse", "tail_ess")
_MODELS = ("fit", "law", "posterior")


class Estimate(Report):
    """An estimate, its standard error, and whether it can be used. All three have the shape of the sample's columns.

    `reason` says why `ok` is False, and `note` what qualifies an estimate that is `ok`, such as why it has no `stderr`.
    Each estimator adds fields of its own, such as the fitted `law`. A function of your own may return one, so that
    `replicate` can judge its standard error.

    Args:
        value: the measure; positive is a loss.
        stderr: NaN if it was not computed, and inf if the data cannot bound it.
        ok: False where the value must not be used.

    Returns:
        An estimate whose interval is value ± z·stderr. It is a pytree, and prints as a table.

    >>> import jaxrisk as risk
    >>> low, high = risk.Estimate(value=2.0, stderr=0.5).interval(0.95)
    >>> print(f"{low:.2f} {high:.2f}")
    1.02 2.98

    Reference:
        Wald (1943), Tests of statistical hypotheses concerning several parameters when the number of observations is
            large.
    """

    value: Array
    stderr: Array
    _interval: IntervalRule

    def __init__(self, value: Number, stderr: Number = np.nan, ok: Number = True) -> None:
        value = jnp.asarray(value, jnp.result_type(float, value))
        vars(self).update(vars(estimate_of(value, stderr, first_failure((ok, Status.FIT_FAILED)))))

    if TYPE_CHECKING:

        def __getattr__(self, detail: str) -> Any: ...

    def interval(self, confidence: Number = 0.95) -> tuple[Array, Array]:
        """A two-sided interval (low, high); value ± z·stderr unless the estimator documents a better one.

        Args:
            confidence: the probability with which it should hold the truth.

        Returns:
            Its two ends, each shaped like `value`. An end that the data cannot bound is infinite.
        """
        with standard_promotion():
            return self._interval.ends(self.value, self.stderr, as_probability(confidence, "confidence"))

    @property
    def interval_method(self) -> str:
        """What `interval` is, in words, such as "profile likelihood"."""
        return self._interval.name

    def _parameters_at_limit(self) -> dict[str, Array]:
        fit = vars(self).get("fit")
        return super()._parameters_at_limit() | (parameters_at_limit(fit) if isinstance(fit, Report) else {})

    def _model_parameters(self) -> Figures:
        """The parameters to print: those of the first of the estimate's models that has any to show."""
        for name in _MODELS:
            model = vars(self).get(name)
            if model is not None and hasattr(model, "_shown") and (parameters := model._shown()):
                return parameters
        return {}

    def _figures(self) -> Figures:
        low, high = self.interval()
        main: Figures = {"value": self.value, "stderr": self.stderr, "low": low, "high": high}
        details = {name: vars(self)[name] for name in _SHOWN_DETAILS if name in vars(self)}
        others = self._model_parameters() | details
        # A law's parameter may have the name of one of the main figures.
        return main | {f"law_{name}" if name in main else name: figure for name, figure in others.items()}

    def _table(self) -> Table:
        figures = self._figures()
        measure = self._metadata.measure
        shape = np.shape(self.value)
        named_axes = 0
        if measure is not None and np.shape(measure) == shape[len(shape) - np.ndim(measure) :]:
            figures = {"measure": np.broadcast_to(measure, shape), **figures}
        if measure is not None and "measure" in figures:
            named_axes = np.ndim(measure)
        stderr = np.asarray(self.stderr)
        texts = {name: _with_enough_digits(figures[name], stderr) for name in ("value", "low", "high")}
        header, rows = self._rows(figures | texts | {"ok": self.ok}, named_axes)
        header = [{"low": "95% from", "high": "to"}.get(name, name) for name in header]
        notes = []
        if np.any(~np.isnan(np.asarray(figures["high"]))):
            notes.append(f"Interval: {self.interval_method}.")
        return Table(header, rows, title=self._metadata.method or "Estimate", notes=notes + self._remarks())


Estimates: TypeAlias = OneOrNamed[Estimate]


@np.vectorize
def _with_enough_digits(figure: float, stderr: float) -> str:
    """The figure as text, with five digits, or as many more as it takes to show its standard error."""
    digits = 5
    if math.isfinite(figure) and math.isfinite(stderr) and 0 < stderr < abs(figure):
        digits = int(np.clip(3 + math.log10(abs(figure) / stderr), 5, 12))
    return number(float(figure), digits)


def estimate_of(
    value: Array,
    stderr: ArrayLike = np.nan,
    status: ArrayLike = Status.OK,
    caveats: ArrayLike = Caveat.NONE,
    interval: IntervalRule | None = None,
    **details: object,
) -> Estimate:
    """An estimate with a status and caveats, whose `details` become fields.

    A NaN value is never ok, and has no standard error.
    """
    status = first_failure(passed(status), (~jnp.isnan(value), Status.UNDEFINED))
    return unchecked(
        Estimate,
        value=value,
        stderr=jnp.where(jnp.isnan(value), jnp.nan, jnp.asarray(stderr, value.dtype)),
        _status=jnp.broadcast_to(status, value.shape),
        _caveats=jnp.broadcast_to(jnp.asarray(caveats, jnp.uint32), value.shape),
        _interval=interval or NormalInterval(),
        **details,
    )


def interval_rule(estimate: Estimate) -> IntervalRule:
    return estimate._interval


def with_interval_ends(estimate: Estimate, confidence: float) -> tuple[Estimate, Array, Array]:
    """The estimate and the ends of its interval. The estimate is marked as failed where the search for an end has."""
    low, high = estimate.interval(confidence)
    if interval_rule(estimate).may_fail:
        status, _ = status_and_caveats(estimate)
        has_ends = ~(jnp.isnan(low) | jnp.isnan(high))
        # This search's outcome replaces that of an earlier one, but any other failure stands.
        no_other_failure = (status == Status.OK.value) | (status == Status.INTERVAL_FAILED.value)
        estimate = with_status(estimate, first_failure((no_other_failure, status), (has_ends, Status.INTERVAL_FAILED)))
    return estimate, low, high


def widened(estimate: Estimate, further: Array) -> Estimate:
    """The estimate with a `further` independent standard error added to its error and its interval."""
    interval = WidenedInterval(interval_rule(estimate), estimate.stderr, further)
    stderr = standard_error(estimate.stderr**2 + further**2, estimate.value)
    return replace(estimate, stderr=stderr, _interval=interval)


def with_interval(estimate: Estimate, interval: IntervalRule) -> Estimate:
    return replace(estimate, _interval=interval)


def scaled(
    estimate: Estimate, shift: Array, factor: Array, status: Array, caveats: Array, **details: object
) -> Estimate:
    """shift + factor·estimate. `status` and `caveats` are those of the fit that gave the shift and the factor."""
    inner_status, inner_caveats = status_and_caveats(estimate)
    return estimate_of(
        value=shift + factor * estimate.value,
        stderr=factor * estimate.stderr,
        status=first_failure(passed(status), passed(inner_status)),
        caveats=caveats | inner_caveats,
        interval=ScaledInterval(interval_rule(estimate), estimate.value, estimate.stderr, shift, factor),
        _at_limit=Named(vars(estimate).get("_at_limit", ())),
        **details,
    )


def blamed_on(estimate: Estimate, x: Array) -> Estimate:
    """The estimate, with NaN or inf in the sample `x`, if it has any, given as the reason for a failure."""
    status, _ = status_and_caveats(estimate)
    return with_status(estimate, diagnosed(status, lambda x: first_failure(*finite_checks(x)), x))


def explained(estimate: Estimate, caveat: Caveat = Caveat.NO_DERIVATIVE) -> Estimate:
    """The estimate, with `caveat` wherever the standard error is NaN and no other caveat says why."""
    _, caveats = status_and_caveats(estimate)
    unexplained = jnp.isnan(estimate.stderr) & (caveats & jnp.uint32(NO_STANDARD_ERROR) == 0)
    return with_status(estimate, adding=caveats_where((unexplained, caveat)))


def standard_error(variance: Array, value: Array) -> Array:
    """√variance, with a finite derivative at zero; inf for an infinite value."""
    return jnp.where(jnp.isinf(value), jnp.inf, sqrt_or_zero(variance))
