"""What every estimator returns."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jaxrisk.results.report import Report, parameters_at_limit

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

    def _figures(self) -> dict[str, Any]:
        low, high = self.interval()
        models = [vars(self)[name] for name in _MODELS if hasattr(vars(self).get(name), "_shown")]
        parameters: dict[str, Any] = next(filter(None, (model._shown() for model in models)), {})
        details = {name: vars(self)[name] for name in _SHOWN_DETAILS if name in vars(self)}
        own = {"value": self.value, "stderr": self.stderr, "low": low, "high": high}
        return own | {f"law_{name}" if name in own else name: f for name, f in (parameters | details).items()}

    def _table(self) -> Table:
        figures, (method, measure, *_) = self._figures(), self._metadata
        shape = np.shape(self.value)
        if measure is not None and np.shape(measure) == shape[len(shape) - np.ndim(measure) :]:
            figures = {"measure": np.broadcast_to(measure, shape)} | figures
        texts = {name: _finely(figures[name], np.asarray(self.stderr)) for name in ("value", "low", "high")}
        header, rows = self._rows(
            figures | texts | {"ok": self.ok}, named_axes=np.ndim(measure) * ("measure" in figures)
        )
        header = [{"low": "95% from", "high": "to"}.get(name, name) for name in header]
        interval = [f"Interval: {self.interval_method}."] * bool(np.any(~np.isnan(np.asarray(figures["high"]))))
        return Table(header, rows, method or "Estimate", interval + self._remarks())


Estimates: TypeAlias = OneOrNamed[Estimate]


@np.vectorize
def _finely(figure: float, stderr: float) -> str:
    """With five digits, or as many more as show its error."""
    is_large = math.isfinite(figure) and 0 < stderr < abs(figure)
    return number(float(figure), int(np.clip(3 + math.log10(abs(figure) / stderr), 5, 12)) if is_large else 5)


def estimate_of(
    value: Array,
    stderr: Any = np.nan,
    status: Any = Status.OK,
    caveats: Any = Caveat.NONE,
    interval: IntervalRule | None = None,
    **details: Any,
) -> Estimate:
    """Build from a status and caveats; a NaN value is never ok, and has no standard error."""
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
    """Its interval, after the estimate itself, which has failed where a search for that interval has."""
    low, high = estimate.interval(confidence)
    if interval_rule(estimate).may_fail:
        status, found = status_and_caveats(estimate)[0], ~(jnp.isnan(low) | jnp.isnan(high))
        others = (status == Status.OK.value) | (status == Status.INTERVAL_FAILED.value)
        estimate = with_status(estimate, first_failure((others, status), (found, Status.INTERVAL_FAILED)))
    return estimate, low, high


def widened(estimate: Estimate, further: Array) -> Estimate:
    """With a further independent standard error."""
    interval = WidenedInterval(interval_rule(estimate), estimate.stderr, further)
    return replace(estimate, stderr=standard_error(estimate.stderr**2 + further**2, estimate.value), _interval=interval)


def with_interval(estimate: Estimate, interval: IntervalRule) -> Estimate:
    return replace(estimate, _interval=interval)


def scaled(estimate: Estimate, shift: Array, factor: Array, status: Array, caveats: Array, **details: Any) -> Estimate:
    """shift + factor·estimate, where those come from a fit with this verdict."""
    own_status, own_caveats = status_and_caveats(estimate)
    return estimate_of(
        shift + factor * estimate.value,
        factor * estimate.stderr,
        first_failure(passed(status), passed(own_status)),
        caveats | own_caveats,
        ScaledInterval(interval_rule(estimate), estimate.value, estimate.stderr, shift, factor),
        _at_limit=Named(vars(estimate).get("_at_limit", ())),
        **details,
    )


def blamed_on(estimate: Estimate, x: Array) -> Estimate:
    """With NaN or inf in the sample `x` as the cause of any failure."""
    return with_status(
        estimate, diagnosed(status_and_caveats(estimate)[0], lambda x: first_failure(*finite_checks(x)), x)
    )


def explained(estimate: Estimate, caveat: Caveat = Caveat.NO_DERIVATIVE) -> Estimate:
    """With `caveat` wherever the standard error is NaN and no other caveat says why."""
    unexplained = jnp.isnan(estimate.stderr) & (status_and_caveats(estimate)[1] & jnp.uint32(NO_STANDARD_ERROR) == 0)
    return with_status(estimate, adding=caveats_where((unexplained, caveat)))


def standard_error(variance: Array, value: Array) -> Array:
    """√variance, with a finite derivative at zero; inf for an infinite value."""
    return jnp.where(jnp.isinf(value), jnp.inf, sqrt_or_zero(variance))
