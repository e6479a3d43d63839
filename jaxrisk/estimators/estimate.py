"""What every estimator returns."""

import enum
from statistics import NormalDist
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrisk.numerics.inputs import as_probability
from jaxrisk.numerics.pytree import Module, is_traced


class Status(enum.IntEnum):
    OK = 0
    UNDEFINED = 1
    BAD_DATA = 2
    FIT_FAILED = 3
    CHAINS_DISAGREE = 4
    FEW_EFFECTIVE_DRAWS = 5
    BELOW_THRESHOLD = 6
    BAD_FACTORS = 7
    RESAMPLES_FAILED = 8
    ROUNDED_AWAY = 9


_REASONS = {
    Status.OK: "",
    Status.UNDEFINED: "the result is undefined: the sample holds NaN, or a parameter is out of range",
    Status.BAD_DATA: "the sample holds NaN or inf, is constant, or lies outside the model's support",
    Status.FIT_FAILED: "the fit found no solution; the family may not suit the data",
    Status.CHAINS_DISAGREE: "the chains did not converge (R-hat above 1.05); raise warmup and draws",
    Status.FEW_EFFECTIVE_DRAWS: "the chains did not converge (under 100 effective draws); raise draws or thin",
    Status.BELOW_THRESHOLD: "the measure reaches below the threshold; raise the level or lower the threshold",
    Status.BAD_FACTORS: "the factors hold NaN, are not positive under log changes, or have a singular covariance",
    Status.RESAMPLES_FAILED: "the estimator failed on more than 5% of the resamples",
    Status.ROUNDED_AWAY: "float32 rounds the losses away beside the portfolio's value; turn on jax_enable_x64",
}


def first_failure(*checks: tuple[Any, Any]) -> Array:
    """The status of the first pair (holds, status) that does not hold."""
    status = jnp.int8(Status.OK)
    for holds, failure in reversed(checks):
        status = jnp.where(holds, status, jnp.asarray(failure, jnp.int8))
    return status


def normal_critical_value(confidence: Any) -> Any:
    return NormalDist().inv_cdf(0.5 + confidence / 2) if isinstance(confidence, float) else ndtri(0.5 + confidence / 2)


class Estimate(Module):
    """An estimate, its standard error, and whether it can be used. All three have the shape of the sample's columns.

    Values are losses: positive is bad. `stderr` is NaN if it was not computed, and inf if the data cannot bound it.
    A function of your own may return one, so that `replicate` can judge its standard error.

    >>> import jaxrisk as risk
    >>> low, high = risk.Estimate(value=2.0, stderr=0.5).interval(0.95)
    >>> print(f"{low:.2f} {high:.2f}")
    1.02 2.98
    """

    value: Array
    stderr: Array
    _status: Array

    def __init__(self, value: ArrayLike, stderr: ArrayLike = np.nan, ok: ArrayLike = True) -> None:
        value = jnp.asarray(value, jnp.result_type(float, value))
        vars(self).update(vars(self._of(value, stderr, first_failure((ok, Status.FIT_FAILED)))))

    @classmethod
    def _of(cls, value: Array, stderr: Any, status: Any = Status.OK, **details: Any) -> Self:
        """Build from a status; a NaN value is never ok, and has no standard error."""
        status = first_failure((status == Status.OK, status), (~jnp.isnan(value), Status.UNDEFINED))
        stderr = jnp.where(jnp.isnan(value), jnp.nan, jnp.asarray(stderr, value.dtype))
        return cls._unchecked(value=value, stderr=stderr, _status=jnp.broadcast_to(status, value.shape), **details)

    @property
    def ok(self) -> Array:
        """False where the estimate must not be used; `reason` says why."""
        return self._status == 0

    @property
    def reason(self) -> str:
        """Why `ok` is False, with each distinct cause in a batch named once; empty if all is well."""
        return "; ".join(_REASONS[Status(code)] for code in np.unique(np.asarray(self._status)) if code)

    def interval(self, confidence: Any = 0.95) -> tuple[Array, Array]:
        """A two-sided interval (low, high); value ± z·stderr unless the estimator documents a better one."""
        return self._interval(as_probability(confidence, "confidence"))

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        margin = normal_critical_value(confidence) * self.stderr
        return jnp.where(margin == jnp.inf, -jnp.inf, self.value - margin), self.value + margin

    def __repr__(self) -> str:
        if not isinstance(self._status, np.ndarray | Array) or is_traced(self):
            return super().__repr__()
        shown = Module.__repr__(
            Estimate._unchecked(value=self.value, stderr=self.stderr, ok=np.asarray(self._status) == 0)
        )
        return f"{shown[:-1]}, reason={self.reason!r})" if self.reason else shown
